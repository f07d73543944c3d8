"""The mark on what this package saves: a version, and what the file holds that others' files need flags for.

Format 1 is an undirected network. Format 2 adds arcs and latencies. Every release reads all earlier versions.
"""

import re
from typing import NamedTuple

from jaxdelay.errors import InputError

FORMAT_VERSION = 2
MARK_KEY = "jaxdelay"  # where a format has attributes for the whole graph


class Mark(NamedTuple):
    """With `latency`, the link attribute of that name holds seconds."""

    directed: bool = False
    latency: bool = False
    speed: float | None = None

    def __str__(self) -> str:
        features = []
        if self.directed:
            features.append("directed")
        if self.latency:
            features.append("latency")
        if self.speed:
            features.append(f"speed={self.speed!r}")
        # The earliest version that can hold the network, so that older releases read all they can.
        version = FORMAT_VERSION if features else 1
        return " ".join([f"jaxdelay format {version}", *features])

    @classmethod
    def find(cls, *texts: object) -> "Mark | None":
        """The first mark among `texts`. One of a later version is refused."""
        for text in map(str, texts):
            found = re.match(r"[#% \t]*jaxdelay format (\d{1,9})\b", text)
            if not found:
                continue
            if int(found[1]) > FORMAT_VERSION:
                raise InputError(
                    f"it is in jaxdelay's format {found[1]}, newer than this release reads; upgrade jaxdelay"
                )
            stated_speed = re.search(r"\bspeed=(\d+(?:\.\d+)?(?:e[-+]\d+)?)", text)
            speed = float(stated_speed[1]) if stated_speed else None
            return cls(directed=" directed" in text, latency=" latency" in text, speed=speed)
        return None
