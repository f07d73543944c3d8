"""The version that marks whatever this package adds to a format. Every release reads all earlier versions."""

import re

from jaxdelay.errors import InputError

FORMAT_VERSION = 1
MARK = f"jaxdelay format {FORMAT_VERSION}"


def has_mark(text: str) -> bool:
    """Whether `text` is the mark of a version that this release reads. A later one is refused."""
    found = re.match(r"jaxdelay format (\d{1,9})\b", text)
    if found and int(found[1]) > FORMAT_VERSION:
        raise InputError(f"it is in jaxdelay's format {found[1]}, newer than this release reads; upgrade jaxdelay")
    return found is not None
