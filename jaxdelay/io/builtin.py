"""Networks that have a name, such as `karate` or `gnm:125,250`.

Their links come in the order, and from the random draws, that networkx gives them.
"""

import math
import random
import re
from array import array
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from numbers import Real
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxdelay.errors import InputError, check_count, suggestion
from jaxdelay.io.limits import LINK_LIMIT
from jaxdelay.network import Network
from jaxdelay.network.attributes import Attributes
from jaxdelay.network.connectivity import component_labels
from jaxdelay.network.delay import Delay, has_unit
from jaxdelay.network.merging import sorted_pairs
from jaxdelay.network.raw_graph import check_size
from jaxdelay.network.words import as_number
from jaxdelay.progress import report

MOST_DRAWS = 1000
_SEED_STRIDE = 10**8  # between the draws of one seed, so that neighbouring seeds never end on the same graph
_MOST_DRAWN = 2_000_000  # nodes and links over all the draws, so that a hopeless request ends in seconds


class Drawn(NamedTuple):
    """Links between `n` nodes that count from 0, and the attributes of the nodes."""

    n: int
    edges: NDArray[np.int64]
    attributes: dict[Hashable, Attributes] | None = None


def path(n: int) -> Drawn:
    return Drawn(n, np.arange(n - 1)[:, None] + [0, 1])


def ring(n: int) -> Drawn:
    return Drawn(n, np.insert(path(n).edges, 1, [0, n - 1], axis=0))


def star(n: int) -> Drawn:
    return Drawn(n, np.arange(1, n)[:, None] * [0, 1])


def complete(n: int) -> Drawn:
    return Drawn(n, np.column_stack(np.triu_indices(n, 1)))


def grid(rows: int, columns: int) -> Drawn:
    nodes = np.arange(rows * columns)
    y, x = np.divmod(nodes, columns)
    # Each node's link to the one below and to the one on its right, where there is one.
    below_and_right = nodes[:, None, None] + [[0, columns], [0, 1]]
    exists = np.column_stack([y < rows - 1, x < columns - 1])
    places: dict[Hashable, Attributes] = {k: {"x": k % columns, "y": k // columns} for k in range(len(nodes))}
    return Drawn(len(nodes), below_and_right[exists], places)


def preferential(n: int, m: int, seed: int) -> Drawn:
    """Barabási–Albert: from a star, each new node links to m others, drawn in proportion to their degrees."""
    draw_bits = random.Random(seed).getrandbits
    stubs = array("i", [0] * m + list(range(1, m + 1)))  # each node once to each of its links
    for node in range(m + 1, n):
        count = len(stubs)
        bits = count.bit_length()
        chosen: set[int] = set()
        while len(chosen) < m:
            place = draw_bits(bits)  # the draws of `random.choice`, without the cost of calling it
            if place < count:
                chosen.add(stubs[place])
        stubs.fromlist([*chosen] + [node] * m)
    # The stubs come in blocks: the m earlier ends of a node's links, then their m later ends.
    blocks = np.array(stubs, np.int64).reshape(-1, 2, m)
    return Drawn(n, sorted_pairs(blocks.swapaxes(1, 2).reshape(-1, 2)))


def geometric(n: int, radius: float, seed: int) -> Drawn:
    from scipy.spatial import KDTree

    draw = random.Random(seed).random
    points = [(draw(), draw()) for _ in range(n)]
    edges = KDTree(points).query_pairs(radius, output_type="ndarray").astype(np.int64)
    return Drawn(n, sorted_pairs(edges), {k: {"x": x, "y": y} for k, (x, y) in enumerate(points)})


def by_networkx(generator: str, *parameters: float, **seed: int) -> Drawn:
    import networkx as nx

    graph: nx.Graph = getattr(nx, generator)(*parameters, **seed)
    edges = np.fromiter(chain.from_iterable(graph.edges), dtype=np.int64).reshape(-1, 2)
    return Drawn(len(graph), edges, {node: found for node, found in graph.nodes(data=True) if found})


@dataclass(frozen=True)
class _Family:
    """`build` takes the parameters and, if `random`, a seed. The other functions take the parameters."""

    parameters: str
    build: Callable[..., Drawn]
    needs: str = "N ≥ 2"
    valid: Callable[..., bool] = lambda n=2: n >= 2
    nodes: Callable[..., int] = lambda n=0, *_: n
    links: Callable[..., float] = lambda n=0, *_: n
    random: bool = False


_FAMILIES = {
    "karate": _Family("", lambda: by_networkx("karate_club_graph")),
    "petersen": _Family("", lambda: by_networkx("petersen_graph")),
    "ring": _Family("N", ring, "N ≥ 3", lambda n: n >= 3),
    "path": _Family("N", path),
    "star": _Family("N", star),
    "complete": _Family("N", complete, links=lambda n: n * (n - 1) / 2),
    "grid": _Family(
        "R,C", grid, "R·C ≥ 2", lambda r, c: r * c >= 2, nodes=lambda r, c: r * c, links=lambda r, c: 2 * r * c
    ),
    "tree": _Family("N", lambda n, seed: by_networkx("random_labeled_tree", n, seed=seed), random=True),
    "gnm": _Family(
        "N,M",
        lambda n, m, seed: by_networkx("gnm_random_graph", n, m, seed=seed),
        "1 ≤ N−1 ≤ M ≤ N(N−1)/2",
        lambda n, m: 1 <= n - 1 <= m <= n * (n - 1) // 2,
        links=lambda n, m: m,
        random=True,
    ),
    "ba": _Family(
        "N,M", preferential, "1 ≤ M < N", lambda n, m: 1 <= m < n, links=lambda n, m: (n - m) * m, random=True
    ),
    "ws": _Family(
        "N,K,P",
        lambda n, k, p, seed: by_networkx("watts_strogatz_graph", n, k, p, seed=seed),
        "an even K with 2 ≤ K < N, and P ≤ 1",
        lambda n, k, p: 2 <= k < n and k % 2 == 0 and p <= 1,
        links=lambda n, k, p: n * k / 2,
        random=True,
    ),
    "regular": _Family(
        "N,D",
        lambda n, d, seed: by_networkx("random_regular_graph", d, n, seed=seed),
        "2 ≤ D ≤ N/2 + 1, D < N, and N·D even",  # denser ones take networkx too long
        lambda n, d: 2 <= d <= n / 2 + 1 and d < n and n * d % 2 == 0,
        links=lambda n, d: n * d / 2,
        random=True,
    ),
    "geometric": _Family(
        "N,RADIUS",
        geometric,
        "N ≥ 2 and RADIUS > 0",
        lambda n, radius: n >= 2 and radius > 0,
        links=lambda n, radius: n * (n - 1) / 2 * min(1, 3.2 * radius * radius),
        random=True,
    ),
}
_FRACTIONAL = ("P", "RADIUS")

BUILTIN_FORMS = {name: f"{name}:{family.parameters}".rstrip(":") for name, family in _FAMILIES.items()}


def is_builtin(text: object) -> bool:
    """Whether `text` asks for a built-in network, with the right parameters or not."""
    return isinstance(text, str) and text.partition(":")[0].strip().lower() in _FAMILIES


def latency_range(written: object) -> tuple[float, float] | None:
    """The least and the most of `5ms` or `1ms..5ms`, in seconds. None for what starts with no number, like a name."""
    is_a_list = isinstance(written, list | tuple) and all(isinstance(each, str | Real) for each in written)
    if not (is_a_list or (isinstance(written, str | Real) and re.match(r"\s*[-+]?\.?\d", str(written)))):
        return None
    ends = str(written).split("..")
    with suppress(InputError):
        times = [Delay.parse(end) for end in ends]
        has_one_unit = len({has_unit(end) for end, time in zip(ends, times, strict=True) if time.amount}) < 2
        is_plain = len(times) <= 2 and "..." not in str(written) and not any(time.relative for time in times)
        if is_plain and has_one_unit and times[0] <= times[-1]:
            return times[0].amount, times[-1].amount
    raise InputError(
        f"the latency of a built-in network is one time like 5ms, or a rising range like 1ms..5ms, not {written!r}"
    )


def builtin_network(
    text: str, seed: int = 0, allow_parts: bool = False, latency: tuple[float, float] | None = None
) -> Network:
    """The network that `text` names. What is random in it uses the seed after its parameters, or else `seed`.

    One in several parts is drawn again. If every draw is, `allow_parts` takes the first. Each link's latency is drawn
    evenly from the range `latency`.
    """
    is_drawn = latency is not None and latency[0] < latency[1]
    family, values, seed = _parse(text, seed, takes_seed=is_drawn)
    network = _connected(text, family, values, seed, allow_parts)
    if latency is None:
        return network
    least, most = latency
    draw = random.Random(f"latency {seed}").random  # apart from the draws of the links
    shares = np.fromiter((draw() for _ in range(network.m)), float)
    return replace(network, latency=least + (most - least) * shares)


def _connected(text: str, family: _Family, values: list[float], seed: int, allow_parts: bool) -> Network:
    nodes = family.nodes(*values)
    check_size(nodes)
    links = family.links(*values)
    if links > LINK_LIMIT:
        raise InputError(f"{text} has about {links:,.0f} links, past the limit of {LINK_LIMIT:,}; ask for fewer")
    if links > _MOST_DRAWN / 10:
        report("building the network")
    affordable = int(_MOST_DRAWN / (1 + nodes + links))
    draws = max(3, min(MOST_DRAWS, affordable))
    for drawn in range(seed, seed + draws * _SEED_STRIDE, _SEED_STRIDE):
        graph = family.build(*values, drawn) if family.random else family.build(*values)
        if not component_labels(graph.n, graph.edges).any():
            notes = (f"used seed {drawn}, since the graph of seed {seed} is not connected",) if drawn > seed else ()
            return _as_network(graph, text, notes).known_to_be_connected()
    if allow_parts:
        return _as_network(family.build(*values, seed), text, ())
    raise InputError(f"{text} was not connected in {draws} draws; ask for more links, or give each part --leaders")


def _as_network(drawn: Drawn, name: str, notes: tuple[str, ...]) -> Network:
    """Generated graphs are simple and count from 0, so the cleaning rules would only cost a sweep time."""
    n, edges, attributes = drawn
    return Network(range(n), edges, np.ones(len(edges)), attributes or {}, notes=notes, name=name, allow_parts=True)


def _parse(text: str, seed: int, takes_seed: bool) -> tuple[_Family, list[float], int]:
    name, _, tail = (part.strip() for part in text.lower().partition(":"))
    if name not in _FAMILIES:
        forms = " ".join(BUILTIN_FORMS.values())
        raise InputError(f"unknown built-in network {text!r}{suggestion(name, _FAMILIES)}; choose from {forms}")
    family = _FAMILIES[name]
    letters = family.parameters.split(",") if family.parameters else []
    words = [word.strip() for word in tail.replace("x", ",").split(",")] if tail else []
    takes_seed |= family.random
    if takes_seed and len(words) == len(letters) + 1:
        letters.append("SEED")
    values = [_parameter(letter, word) for letter, word in zip(letters, words, strict=False)]
    if len(words) != len(letters) or not all(value >= 0 for value in values):  # NaN fails too
        form = BUILTIN_FORMS[name] + ("[,SEED]" if takes_seed else "")
        raise InputError(f"cannot read {text!r}; write it as {form}" + (", with numbers" if letters else ""))
    if "SEED" in letters:
        seed = int(values.pop())
    if not family.valid(*values):
        raise InputError(f"there is no connected {text}; {BUILTIN_FORMS[name]} needs {family.needs}")
    return family, values, check_count("seed", seed, most=math.inf)


def _parameter(letter: str, word: str) -> float:
    """Its value, or one that is not zero or more if `word` does not fit."""
    if letter in _FRACTIONAL:
        return as_number(word)
    return int(word) if word.isdecimal() and len(word) < 1000 else -1
