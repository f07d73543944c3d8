"""What people call the columns of an edge list."""

import re
from collections.abc import Sequence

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
)
# Nodes are called these too, so they make a header only if they appear nowhere else.
_SHORT_END_NAMES = (
    ("u", "v"),
    ("i", "j"),
    ("node1", "node2"),
    ("nodea", "nodeb"),
    ("node0", "node1"),
    ("id1", "id2"),
    ("bus0", "bus1"),
    ("bus1", "bus2"),
    ("vertex1", "vertex2"),
    ("var1", "var2"),
    ("v1", "v2"),
)
WEIGHT_NAMES = ("weight", "weights", "w", "gain", "coupling", "value", "strength", "freq")
_FILLER = re.compile(r"(?:node|bus|vertex)?(?:id|name)?$")


def end_columns(row: Sequence[str], *, short_names: bool = False) -> tuple[int, int] | None:
    """The two columns that `row` names as the ends of a link, if it does. `FromNodeId` counts as `from`."""
    names = [re.sub(r"[\W_]", "", cell[:40].casefold()) for cell in row[:200]]
    for spelled in (names, [_FILLER.sub("", name).removeprefix("node") for name in names]):
        for source, target in _END_NAMES + (_SHORT_END_NAMES if short_names else ()):
            if source in spelled and target in spelled:
                return spelled.index(source), spelled.index(target)
    return None
