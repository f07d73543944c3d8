"""What people call the columns of an edge list."""

import re
from collections.abc import Iterator, Sequence

# In order of preference.
_END_NAMES = (
    ("source", "target"),
    ("from", "to"),
    ("src", "dst"),
    ("src", "dest"),
    ("src", "tgt"),
    ("src", "trg"),
    ("source", "destination"),
    ("source", "dest"),
    ("origin", "destination"),
    ("origin", "dest"),
    ("sender", "receiver"),
    ("fbus", "tbus"),
    ("ego", "alter"),
    ("parent", "child"),
    ("tail", "head"),
    ("start", "end"),
    ("upstream", "downstream"),
)
WEIGHT_NAMES = ("weight", "weights", "w", "gain", "coupling", "value", "strength", "freq")
_FILLER = re.compile(r"(?:node|bus|vertex)?(?:id|name)?$")


def end_columns(row: Sequence[str], *, loosely: bool = False) -> tuple[int, int] | None:
    """The two columns that `row` names as the ends of a link, if it does. `FromNodeId` counts as `from`.

    `loosely` admits names that nodes could have too, such as `u, v` and `city1, city2`.
    """
    names = [re.sub(r"[\W_]", "", cell[:40].casefold()) for cell in row[:200]]
    for spelled in (names, [_FILLER.sub("", name).removeprefix("node") for name in names]):
        for source, target in _END_NAMES:
            if source in spelled and target in spelled:
                return spelled.index(source), spelled.index(target)
    for name in names if loosely else ():
        if partners := [partner for partner in _partners(name) if partner in names]:
            return names.index(name), names.index(partners[0])
    return None


def stem(name: str) -> str:
    """What `city1` and `city2`, or `node_a` and `node_b`, have in common."""
    return re.sub(r"(?:\d+|[a-z])$", "", name.casefold())


def _partners(name: str) -> Iterator[str]:
    """What the second end may be called if the first is called `name`."""
    yield from {"u": "v", "i": "j"}.get(name, "")
    for source, target in _END_NAMES:
        if name.startswith(source):
            yield target + name.removeprefix(source)
        if name.endswith(source):
            yield name.removesuffix(source) + target
    if name[:1].isalpha() and len(name) > 1 + name[-1].isalpha() and name[-1] in "01aiu":
        yield name[:-1] + chr(ord(name[-1]) + 1)
