"""Which of several networks is quietest at which delay."""

from __future__ import annotations

import itertools
import math
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxdelay.display import data_frame, html_table
from jaxdelay.errors import InputError, PrecisionWarning, check_choice
from jaxdelay.explain.curve import Curve, curve_of, modes_of
from jaxdelay.explain.delay_curve import DelayCurve, PerDelay
from jaxdelay.explain.model import Model
from jaxdelay.explain.ranking import Crossover, Interval, below_margin, delays_to_show, fails_first, rank
from jaxdelay.measure.choice import DENSE_LIMIT
from jaxdelay.measure.inputs import ByNode, check_delays
from jaxdelay.measure.system import Agent
from jaxdelay.network import Network

if TYPE_CHECKING:
    import pandas as pd

MOST_NETWORKS = 500


@dataclass(frozen=True, eq=False)
class Comparison:
    """The outcome of `compare`. Networks go by name.

    Attributes:
        margins: each network's delay margin.
        crossovers: of every pair, by rising delay.
        intervals: who wins, from zero to the largest margin.
        delays, curves: ρ_ss of each network at these delays; +inf from its margin on.
        hard_limit: at these delays, the least that any network of one of these sizes can reach. None if both the
            output and the noise are given, or past the paper's model.
        modes: each network's curve. After a dense decomposition it holds the eigenvalues, and how much each counts.
        notes: the warnings that the comparison gave.
    """

    networks: dict[str, Network]
    margins: dict[str, float]
    crossovers: tuple[Crossover, ...]
    intervals: tuple[Interval, ...]
    delays: PerDelay = field(repr=False)
    curves: dict[str, PerDelay] = field(repr=False)
    hard_limit: PerDelay | None = field(repr=False)
    modes: dict[str, Curve] = field(repr=False)
    notes: tuple[str, ...] = ()

    def rho_ss(self, tau: ArrayLike) -> dict[str, PerDelay]:
        """Each network's ρ_ss at other delays, with no new decomposition."""
        check_delays(tau)
        return {name: modes.rho(tau) for name, modes in self.modes.items()}

    def sufficient_interval(self, worse: str, better: str) -> tuple[float, float] | None:
        """`crossover_interval` for two of the networks. None where the theorem does not apply or gives nothing."""
        for name in (worse, better):
            check_choice("network", name, self.networks)
        one, other = self.modes[worse], self.modes[better]
        if not (isinstance(one, DelayCurve) and isinstance(other, DelayCurve)):
            return None
        if one.loudness.ndim > 1 or not fails_first(one, other):
            return None
        start, end = _sufficient_interval(one, other)
        return (start, end) if start < end else None

    def columns(self, table: str = "networks") -> dict[str, list[object]]:
        """A table by its headings: "networks", "intervals", "crossovers" or "curves"."""
        check_choice("table", table, ("networks", "intervals", "crossovers", "curves"))
        if table == "networks":
            header = ("network", "nodes", "links", "rho_ss_at_no_delay", "delay_margin")
            rows = [
                (name, net.n, net.m, float(self.curves[name][0]), self.margins[name])
                for name, net in self.networks.items()
            ]
        elif table == "curves":
            header = ("network", "tau", "rho_ss")
            rows = [(name, *point) for name, rho in self.curves.items() for point in np.c_[self.delays, rho].tolist()]
        else:
            header, rows = (Interval if table == "intervals" else Crossover)._fields, getattr(self, table)
        return {name: [row[place] for row in rows] for place, name in enumerate(header)}

    def to_pandas(self, table: str = "networks") -> pd.DataFrame:
        """The table of "networks", "intervals", "crossovers" or "curves"."""
        return data_frame(self.columns(table))

    def _repr_html_(self) -> str:
        winners = {f"quietest up to τ = {end:.6g}": " = ".join(names) for _, end, names in self.intervals[:8]}
        return html_table("Comparison", winners, self.columns(), self.notes)


def compare(
    networks: Iterable[object],
    *,
    output: ByNode | Mapping[str, ByNode | None] | None = None,
    noise: ByNode | Mapping[str, ByNode | None] | None = None,
    precision: str = "float64",
    own_latency: bool = True,
    agent: Agent | None = None,
    evaluator: str = "auto",
) -> Comparison:
    """Set networks against each other over all delays: from one decomposition each, where they have one.

    Args:
        networks: a list of `Network`s or networkx graphs, or a dict of them by name.
        output, noise: C and B as in `rho_ss`: one for all the networks, or a dict of one to each name.
    """
    named = _named(networks)
    outputs, noises = _for_each(named, output), _for_each(named, noise)
    models = {
        name: Model.of(net, outputs[name], noises[name], precision, own_latency, agent, evaluator)
        for name, net in named.items()
    }
    comparison = compare_models(models, DENSE_LIMIT)
    for note in comparison.notes:
        warnings.warn(note, PrecisionWarning, stacklevel=2)
    return comparison


def compare_models(models: Mapping[str, Model], dense_up_to: int) -> Comparison:
    """`compare`, once its input is checked. A spectrum answers all delays at once, so it pays up to a large size."""
    modes = {name: curve_of(model, dense_up_to=dense_up_to) for name, model in models.items()}
    margins = {name: each.margin for name, each in modes.items()}
    if endless := [name for name, margin in margins.items() if margin == math.inf]:
        raise InputError(f"{endless[0]} is stable at every delay, so its curve has no end; analyze it at chosen delays")
    delays = delays_to_show(list(modes.values()), max(model.network.n for model in models.values()))
    crossovers, intervals = rank(modes, delays)
    delays = np.union1d(delays, [each.tau for each in crossovers])
    curves = {name: below_margin(each, delays) for name, each in modes.items()}
    limits = [limit for model in models.values() if (limit := model.hard_limit(1.0)) is not None]
    limit = delays * min(limits) if len(limits) == len(models) else None
    notes = tuple(f"{name}: {doubt}" for name, each in modes.items() if (doubt := each.warning(0.0)))
    networks = {name: model.network for name, model in models.items()}
    return Comparison(networks, margins, crossovers, intervals, delays, curves, limit, modes, notes)


def crossover_interval(L1: object, L2: object, *, output: ByNode | None = None) -> tuple[float, float]:
    """Delays [start, end) on which L1 is proven noisier than L2, given that λ_n(L1) > λ_n(L2).

    `end` is L1's margin, and `start` is π p̂ / (2 p̂ λ_n + Δ_n), where p̂ is L2's ρ_ss at `end` and Δ_n is how much
    the output sees of L1's whole top eigenspace. If it sees none, the two are equal. The curves may cross earlier.
    """
    one, other = (modes_of(Model.of(L, output), "crossover_interval") for L in (L1, L2))
    if not fails_first(one, other):
        raise InputError(
            f"L1 must have the smaller delay margin, but it has {one.margin:.6g} against {other.margin:.6g}; "
            "swap them, or use compare if the margins are equal"
        )
    return _sufficient_interval(one, other)


def _sufficient_interval(one: DelayCurve, other: DelayCurve) -> tuple[float, float]:
    top, level = one.values[-1], float(other.rho(one.margin))
    seen = one.loudness[one.values >= top - 4 * one.blur].sum()
    if seen <= np.finfo(float).eps * one.loudness.sum():
        return one.margin, one.margin
    return float(math.pi * level / (2 * level * top + seen)), one.margin


def _named(networks: object) -> dict[str, object]:
    if isinstance(networks, str) or hasattr(networks, "adj") or not isinstance(networks, Iterable):
        raise InputError(f"compare takes a list or a dict of networks, not one {type(networks).__name__}")
    given = list(itertools.islice(networks.values() if isinstance(networks, Mapping) else networks, MOST_NETWORKS + 1))
    if not given:
        raise InputError("there are no networks to compare; give one or more")
    if len(given) > MOST_NETWORKS:
        raise InputError(f"compare has a limit of {MOST_NETWORKS} networks, since it pairs them all; run a sweep")
    names = [getattr(net, "name", "") or f"network {place}" for place, net in enumerate(given, 1)]
    names = list(map(str, networks)) if isinstance(networks, Mapping) else names
    uses = Counter(names)
    unique = [name if uses[name] == 1 else f"{name} ({place})" for place, name in enumerate(names, 1)]
    return dict(zip(unique, given, strict=True))


def _for_each(networks: Mapping[str, object], setting: object) -> Mapping[str, object]:
    """One output or noise to each name. A dict of numbers goes by node, unless its keys are the networks' names."""
    if not isinstance(setting, Mapping):
        return dict.fromkeys(networks, setting)
    by_name = {str(key): value for key, value in setting.items()}
    if all(isinstance(value, Real) for value in by_name.values()):
        if not by_name.keys() <= networks.keys():
            return dict.fromkeys(networks, setting)
        if all(by_name.keys() == set(map(str, Model.of(net).network.nodes)) for net in networks.values()):
            raise InputError("the dict's keys name both the networks and their nodes; rename the networks")
    if missing := [name for name in networks if name not in by_name]:
        raise InputError(f"a dict of outputs or noises needs an entry for each network; add {missing[0]!r}")
    return by_name
