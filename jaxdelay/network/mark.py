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
        held = ["directed"] * self.directed + ["latency"] * self.latency + [f"speed={self.speed!r}"] * bool(self.speed)
        return " ".join([f"jaxdelay format {FORMAT_VERSION if held else 1}", *held])

    @classmethod
    def find(cls, *texts: object) -> "Mark | None":
        """The first mark among `texts`. One of a later version is refused."""
        for text in map(str, texts):
            if found := re.match(r"[#% \t]*jaxdelay format (\d{1,9})\b", text):
                if int(found[1]) > FORMAT_VERSION:
                    raise InputError(
                        f"it is in jaxdelay's format {found[1]}, newer than this release reads; upgrade jaxdelay"
                    )
                speed = re.search(r"\bspeed=(\d+(?:\.\d+)?(?:e[-+]\d+)?)", text)
                return cls(" directed" in text, " latency" in text, float(speed[1]) if speed else None)
        return None
