"""What people call the columns of an edge list."""

import re
from collections.abc import Iterator, Sequence

from jaxdelay.io.tables.cells import counts_up
from jaxdelay.network.words import bare

# In order of preference.
_PAIRS = """source-target from-to src-dst src-dest src-tgt src-trg source-destination source-dest origin-destination
    origin-dest sender-receiver fbus-tbus ego-alter parent-child initnode-termnode init-term tail-head start-end
    upstream-downstream"""
_END_NAMES = [pair.split("-") for pair in _PAIRS.split()]
WEIGHT_NAMES = ("weight", "weights", "w", "gain", "coupling", "value", "strength", "freq")
NODE_NAMES = ("id", "node", "name", "label", "bus", "agent", "vertex")
FIRM, LIKELY, LOOSE = range(3)
_FILLER = re.compile(r"(?:node|bus|vertex)?(?:id|name)?$")
# Nodes are called so too, so these do not make a row a header.
_ONCE_A_HEADER = {"a": ("b", "z"), "anode": ("bnode",), "aend": ("bend", "zend"), "row": ("col", "column")}
_NODE = re.compile("node|bus|vert|station|city|router|site|host|junction|stop|agent|person|gene|protein|level|var1")
_ATTRIBUTE = re.compile(r"year|date|time|coord|(?:^|from|start|source)(?:[xyz]|lat\w*|lon\w*|lng)(?:\d|from|start|$)")
_LENGTH = re.compile(r"[kcm]?m|ft|in|yd|mi|deg|rad")
_SPELLED = {"met(?:er|re)s?": "m", "kilo": "k", "centi": "c", "milli": "m", "feet|foot": "ft", "inch(?:es)?": "in"}
_SPELLED |= {"yards?": "yd", "miles?": "mi", "(?:°|degrees?)(?:[ _]?(?:north|east|n|e))?": "deg", "radians?": "rad"}


def length_unit(word: str) -> str:
    """The unit of a coordinate that a word such as `Metres` is, by its symbol, or nothing."""
    word = word.casefold()
    for spelling, symbol in _SPELLED.items():
        word = re.sub(spelling, symbol, word)
    return word if _LENGTH.fullmatch(word) else ""


def end_columns(row: Sequence[str], *, loosely: bool = False) -> tuple[int, int] | None:
    """The two columns that `row` names as the ends of a link, if it does. `FromNodeId` counts as `from`.

    `loosely` admits names that nodes could have too, such as `u, v` and `city1, city2`.
    """
    names = [bare(cell[:40]) for cell in row[:200]]
    pairs = _firm_pairs(names)
    if loosely:
        pairs += [(k, names.index(v)) for k, u in enumerate(names) for v in _partners(u) if v in names]
    return pairs[0] if pairs else None


def _firm_pairs(names: list[str]) -> list[tuple[int, int]]:
    spellings = (names, list(map(_without_filler, names)))
    return [(each.index(u), each.index(v)) for each in spellings for u, v in _END_NAMES if u in each and v in each]


def named_pairs(header: Sequence[str]) -> dict[tuple[int, int], int]:
    """Each two columns whose names go together, and how firmly these say that they are ends: 0 is the most."""
    names = [bare(cell[:40]) for cell in header]
    pairs = dict.fromkeys(_firm_pairs(names), FIRM)
    for k, name in enumerate(names):
        for partner in (*_partners(name), *_ONCE_A_HEADER.get(name, ())):
            if partner in names and not _ATTRIBUTE.search(name):
                is_node = name in ("u", "i", *_ONCE_A_HEADER) or _NODE.search(name)
                pairs.setdefault((k, names.index(partner)), LIKELY if is_node else LOOSE)
    return pairs


def are_automatic(names: Sequence[str]) -> bool:
    """Whether the names only count, as those do that pandas, R and spreadsheets give to columns without one."""
    return counts_up([re.sub(r"^(?:[vx]|col|column|field)[ _]?", "", name.casefold()) for name in names])


def _without_filler(name: str) -> str:
    """Such as `from` for `fromnodeid` and for `nodefrom`."""
    return _FILLER.sub("", name).removeprefix("node")


def stem(name: str) -> str:
    """What `city1` and `city2`, or `node_a` and `node_b`, have in common."""
    return re.sub(r"(?:\d+|[a-z])$", "", name.casefold())


def _partners(name: str) -> Iterator[str]:
    """What the second end may be called if the first is called `name`."""
    if name == "u":
        yield "v"
    if name == "i":
        yield "j"
    for source, target in _END_NAMES:
        if name.startswith(source):
            yield target + name.removeprefix(source)
        if name.endswith(source):
            yield name.removesuffix(source) + target
    # A last sign may count on, as in `bus1` or `nodea`. A letter needs a longer stem, or `la` would pair with `lb`.
    shortest = 3 if name[-1:].isalpha() else 2
    if name[:1].isalpha() and len(name) >= shortest and name[-1] in "01aiu":
        yield name[:-1] + chr(ord(name[-1]) + 1)
