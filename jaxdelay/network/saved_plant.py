"""What a file records of the agents and the physical layer, in the types of JSON, and the flags that say the same.

Nodes go by the text of their labels, since a file that is read again may list them in another order.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from itertools import chain
from typing import Any

GAIN_TERMS = ("position_gain", "velocity_gain")
TERMS = ("inertia", "damping", *GAIN_TERMS, "lag", "headway")
"""Those of an agent with a = (m s² + d s)(1 + T s), or with a = s (1 + T s) if it has only a gain on position."""

Record = dict[str, Any]
_ROUNDING = 1e-11


class Summarised(dict[str, Any]):
    """A record that is too long to show, and is shown by a few words."""

    def __str__(self) -> str:
        return f"({len(self['links']):,} links)" if "links" in self else f"({len(self['nodes']):,} agents)"


def agent_record(agent: Any, nodes: Sequence[Hashable] | None) -> Record:
    """Of an `Agent` on these nodes, or of its record. Each value is one number, or a list with one to each node."""
    given = agent if isinstance(agent, Mapping) else vars(agent)
    labels = list(map(str, given.get("nodes") or nodes or ()))

    def numbers(values: Any) -> float | list[float]:
        if not (isinstance(values, list | tuple) or getattr(values, "ndim", 0)):
            return float(values)
        each = [float(value) for _, value in sorted(zip(labels, values, strict=True))]
        return each if len(set(each)) > 1 else each[0]

    record: Record = {name: list(map(numbers, given[name])) for name in ("a", "k")}
    headway = numbers(given.get("headway", 0.0))
    if headway:
        record["headway"] = headway
    if is_per_node(record):
        record["nodes"] = sorted(labels)
    return record


def is_per_node(agent: Mapping[str, Any]) -> bool:
    """Whether a table of an agent's coefficients has a list in the place of some number."""
    polynomials = [agent[name] for name in ("a", "k") if isinstance(agent.get(name), list)]
    return any(isinstance(values, list) for values in (*chain(*polynomials), agent.get("headway")))


def physical_record(physical: Any) -> Record:
    """Of a `Network`, or of its record: rows of two nodes and a weight."""
    if isinstance(physical, Mapping):
        links = physical["links"]
    else:
        ends = ([physical.nodes[end] for end in row] for row in physical.edges.tolist())
        links = [[*row, weight] for row, weight in zip(ends, physical.weights.tolist(), strict=True)]
    return {"links": sorted([*sorted([str(one), str(other)]), float(weight)] for one, other, weight in links)}


def are_same(one: Any, other: Any) -> bool:
    """Whether two records differ by rounding at most."""
    if isinstance(one, Mapping) and isinstance(other, Mapping):
        return one.keys() == other.keys() and all(are_same(one[key], other[key]) for key in one)
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(are_same, one, other))
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=_ROUNDING)
    return one == other


def terms_of(a: Sequence[float], k: Sequence[float]) -> dict[str, float] | None:
    """The `TERMS` of one agent, but for its headway. None if it is of neither kind."""
    if a[0] != 0:
        return None
    if len(k) == 1 and len(a) <= 3 and a[1] == 1:
        return {"position_gain": k[0], "lag": a[2] if len(a) == 3 else 0.0}
    if len(k) != 2 or len(a) not in (3, 4):
        return None
    # a = (0, d, m + dT, mT), and T is taken as the shorter of its two time constants.
    _, damping, middle, top = [*a, 0.0][:4]
    discriminant = middle**2 - 4 * damping * top
    if min(middle, top) < 0 or middle == 0 or discriminant < -_ROUNDING * middle**2:
        return None
    lag = 2 * top / (middle + math.sqrt(max(discriminant, 0)))
    return {
        "inertia": middle - damping * lag,
        "damping": damping,
        "position_gain": k[0],
        "velocity_gain": k[1],
        "lag": lag,
    }


def gains_and_lag(agent: Mapping[str, list[float]]) -> tuple[dict[str, Any] | None, float]:
    """Like agents as the gains of one of second order, or None for the paper's, and their actuator's lag.

    A lag T gives a = (0, 1, T) to one of first order, and a = (0, D, 1 + DT, T) to one of second order. Any other agent
    comes back as it is, with no lag.
    """
    a = list(agent["a"])
    k = list(agent["k"])
    if len(a) == 3 and a[:2] == [0, 1] and a[2] > 0 and len(k) == 1:
        return None if k == [1] else {"a": [0, 1], "k": k}, a[2]
    if len(a) in (3, 4) and a[0] == 0 and len(k) == 2:
        damping = a[1]
        lag = a[3] if len(a) == 4 else 0.0
        if lag >= 0 and math.isclose(a[2], 1 + damping * lag):
            return {"position": k[0], "velocity": k[1]} | ({"damping": damping} if damping else {}), lag
    return {"a": a, "k": k}, 0.0


def agent_settings(record: Mapping[str, Any]) -> dict[str, Any]:
    """The settings `agent`, `lag`, `headway` and `agents` that give these agents, so that each can be overruled."""
    if "nodes" not in record:
        gains, lag = gains_and_lag(record)
        settings = {"agent": gains, "lag": lag, "headway": record.get("headway")}
        return {name: value for name, value in settings.items() if value}

    def at(row: int, values: Any) -> float:
        return values[row] if isinstance(values, list) else values

    rows = []
    for row in range(len(record["nodes"])):
        terms = terms_of(*([at(row, values) for values in record[name]] for name in ("a", "k")))
        if terms is None:
            return {"agent": Summarised(record)}
        rows.append(terms | {"headway": at(row, record.get("headway", 0.0))})
    table = {name: [terms[name] for terms in rows] for name in rows[0]}
    shared = {name for name, column in table.items() if are_same(column, column[:1] * len(column))}

    settings = {name: table.pop(name)[0] for name in ("lag", "headway") if name in shared}
    if shared.issuperset(GAIN_TERMS):
        settings["agent"] = {"position": table.pop("position_gain")[0], "velocity": table.pop("velocity_gain")[0]}
    return {name: value for name, value in settings.items() if value} | {
        "agents": Summarised(nodes=record["nodes"], **table)
    }


def agent_flags(record: Mapping[str, Any]) -> list[str]:
    """Those that give these agents. What has no flag is named by its Python keyword."""
    settings = agent_settings(record)
    gains = settings.get("agent", {})
    flags = [f"--agents {settings['agents']}"] if "agents" in settings else []
    if "nodes" in gains:
        flags.append(f"agent={gains}")
    elif "a" in gains:
        flags.append(f"agent=Agent({gains['a']}, {gains['k']})")
    elif gains:
        flags.append("--second-order " + ",".join(f"{gain:.12g}" for gain in gains.values()))
    return flags + [f"--{name} {settings[name]:.12g}" for name in ("lag", "headway") if name in settings]
