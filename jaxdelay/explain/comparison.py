"""Which of several networks has the least variance at which delay."""

from __future__ import annotations

import itertools
import math
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from jaxdelay.bounds.limits import hard_limit
from jaxdelay.display import data_frame, html_table, records
from jaxdelay.errors import InputError, PrecisionWarning, check_choice
from jaxdelay.evaluate.choice import Purpose
from jaxdelay.explain.curve import Curve, PerDelay
from jaxdelay.explain.modes import ModalCurve, curve_for, modal_curve
from jaxdelay.explain.ranking import Crossover, Interval, below_margin, delays_to_show, fails_first, rank
from jaxdelay.model.inputs import check_delays
from jaxdelay.model.keywords import ModelKeywords, NetworkLike, as_model, noting_saved, record_of, takes_model
from jaxdelay.model.measure import HALF_PI
from jaxdelay.model.model import Model
from jaxdelay.network import Network
from jaxdelay.network.saved_plant import are_same
from jaxdelay.progress import report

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
        delays, curves: ρ_ss of each network at these delays; +inf from its margin on. With a period, the delays are
            whole numbers of it, each value holds for the period before, and the margin is the last stable delay.
        hard_limit: at these delays, no network of one of these sizes has a lower ρ_ss.
        evaluated: each network's curve at any delay.
        notes: what the networks' files brought, and the warnings that the comparison gave.
    """

    networks: dict[str, Network]
    margins: dict[str, float]
    crossovers: tuple[Crossover, ...]
    intervals: tuple[Interval, ...]
    delays: PerDelay = field(repr=False)
    curves: dict[str, PerDelay] = field(repr=False)
    hard_limit: PerDelay = field(repr=False)
    evaluated: dict[str, Curve] = field(repr=False)
    notes: tuple[str, ...] = ()

    @property
    def period(self) -> float | None:
        """The width of the curves' steps; None in continuous time."""
        return next(iter(self.evaluated.values())).period

    def rho_ss(self, tau: ArrayLike) -> dict[str, PerDelay]:
        """Each network's ρ_ss at other delays, with no new decomposition."""
        check_delays(tau)
        return {name: curve.rho(tau) for name, curve in self.evaluated.items()}

    def sufficient_interval(self, worse: str, better: str) -> tuple[float, float] | None:
        """`crossover_interval` for two of the networks. None where the theorem does not apply or gives nothing."""
        for name in (worse, better):
            check_choice("network", name, self.networks)
        one = self.evaluated[worse]
        other = self.evaluated[better]
        if not isinstance(one, ModalCurve) or not isinstance(other, ModalCurve) or one.modes.are_coupled:
            return None
        if self.period is not None or not fails_first(one, other):
            return None
        start, end = _sufficient_interval(one, other)
        return (start, end) if start < end else None

    def sufficient_intervals(self) -> list[tuple[str, str, float, float]]:
        """The worse, the better, and their `sufficient_interval`, for each pair that has one."""
        intervals = {pair: self.sufficient_interval(*pair) for pair in itertools.permutations(self.networks, 2)}
        return [(worse, better, *interval) for (worse, better), interval in intervals.items() if interval]

    def as_json(self) -> dict[str, object]:
        """What `--json` prints."""
        networks = [
            {
                "name": name,
                "nodes": net.n,
                "links": net.m,
                "delay_margin": self.margins[name],
                "rho_ss": self.curves[name],
            }
            for name, net in self.networks.items()
        ]
        keys = ("worse", "better", "start", "end")
        return {
            "networks": networks,
            "delays": self.delays,
            "crossovers": records(self.columns("crossovers")),
            "intervals": records(self.columns("intervals")),
            "sufficient_intervals": [dict(zip(keys, each, strict=True)) for each in self.sufficient_intervals()],
            "notes": self.notes,
        }

    def columns(self, table: str = "networks") -> dict[str, list[object]]:
        """A table by its headings: "networks", "intervals", "crossovers" or "curves"."""
        check_choice("table", table, ("networks", "intervals", "crossovers", "curves"))
        rows = []
        if table == "networks":
            header = ("network", "nodes", "links", "rho_ss_at_no_delay", "delay_margin")
            for name, network in self.networks.items():
                rows.append((name, network.n, network.m, float(self.curves[name][0]), self.margins[name]))
        elif table == "curves":
            header = ("network", "tau", "rho_ss")
            for name, values in self.curves.items():
                rows += zip(itertools.repeat(name), self.delays.tolist(), values.tolist())
        elif table == "intervals":
            header = Interval._fields
            rows = self.intervals
        else:
            header = Crossover._fields
            rows = self.crossovers
        return {name: [row[place] for row in rows] for place, name in enumerate(header)}

    def to_pandas(self, table: str = "networks") -> pd.DataFrame:
        """The table of "networks", "intervals", "crossovers" or "curves"."""
        return data_frame(self.columns(table))

    def _repr_html_(self) -> str:
        winners = {f"least variance up to τ = {end:.6g}": " = ".join(names) for _, end, names in self.intervals[:8]}
        return html_table("Comparison", winners, self.columns(), self.notes)


@takes_model
def compare(networks: Iterable[Any], *, precision: str = "float64", **model: Unpack[ModelKeywords]) -> Comparison:
    """Set networks against each other over all delays: from one decomposition each, where they have one.

    Args:
        networks: a list of `Network`s or networkx graphs, or a dict of them by name.
        output, noise: C and B as in `rho_ss`: one for all the networks, or a dict of one to each name.
        leaders: as in `grow`, by the same labels in every network; or a dict of such to each name.
    """
    named = _named(networks)
    settings = {keyword: _for_each(named, model.get(keyword)) for keyword in ("output", "noise") if keyword in model}
    if "leaders" in model:
        settings["leaders"] = _leaders_for_each(named, model["leaders"])
    models = {}
    for name, net in named.items():
        keywords: dict[str, Any] = {**model, **{keyword: by_name[name] for keyword, by_name in settings.items()}}
        models[name] = noting_saved(as_model(net, precision, **keywords))
    curves = {name: curve_for(each, Purpose.CURVES) for name, each in models.items()}
    comparison = comparison_of(curves)
    for note in comparison.notes:
        warnings.warn(note, PrecisionWarning, stacklevel=3)  # past `takes_model`
    notes = _about_files(models.values())
    if any(each.period is not None and each.network.latency is not None for each in models.values()):
        notes.append(
            "the networks are compared at whole periods of tau; with latencies, rho_ss may be lower between them"
        )
    return replace(comparison, notes=(*notes, *comparison.notes))


def _about_files(models: Collection[Model]) -> list[str]:
    """What the networks' files brought, and whether that leaves them unlike."""
    notes = [note for model in models for note in model.notes]
    records = [record_of(model) for model in models]
    if notes and not all(are_same(record, records[0]) for record in records):
        notes.append("the networks run under different models; give the flags that make them alike, to compare links")
    return notes


def comparison_of(curves: dict[str, Curve]) -> Comparison:
    """`compare`, given each model's curve."""
    models = {name: curve.model for name, curve in curves.items()}
    if len({model.period for model in models.values()}) > 1:
        raise InputError(
            "compare takes one period for all networks, and these bring different ones; give one period (--period), "
            "or run a sweep to vary it"
        )
    margins = {}
    for name, curve in curves.items():
        report("finding the delay margins", len(margins), len(curves))
        margins[name] = curve.margin
    for name, margin in margins.items():
        if margin == math.inf:
            raise InputError(f"{name} is stable at every delay, so its curve has no end; analyze it at chosen delays")
    delays = delays_to_show(list(curves.values()), max(model.network.n for model in models.values()))
    for done, curve in enumerate(curves.values()):
        if not curve.is_cheap:  # it remembers its values
            for place, tau in enumerate(delays):
                report("tracing the curves", done * len(delays) + place, len(curves) * len(delays))
                below_margin(curve, tau)
    report("finding the crossovers")
    crossovers, intervals = rank(curves, delays)
    delays = np.union1d(delays, [crossover.tau for crossover in crossovers])
    doubts = {name: curve.warning(0.0) for name, curve in curves.items()}
    return Comparison(
        networks={name: model.network for name, model in models.items()},
        margins=margins,
        crossovers=crossovers,
        intervals=intervals,
        delays=delays,
        curves={name: below_margin(curve, delays) for name, curve in curves.items()},
        hard_limit=_hard_limit(list(models.values()), delays),
        evaluated=curves,
        notes=tuple(f"{name}: {doubt}" for name, doubt in doubts.items() if doubt),
    )


@takes_model
def crossover_interval(L1: NetworkLike, L2: NetworkLike, **model: Unpack[ModelKeywords]) -> tuple[float, float]:
    """Delays [start, end) on which L1 is proven noisier than L2, given that λ_n(L1) > λ_n(L2).

    `end` is L1's margin, and `start` is π p̂ / (2 p̂ λ_n + Δ_n), where p̂ is L2's ρ_ss at `end` and Δ_n is how much
    the output sees of L1's whole top eigenspace. If it sees none, the two are equal. The curves may cross earlier.
    It holds with leaders, and with an output or noise.
    """
    first = as_model(L1, **model)
    second = as_model(L2, **model)
    if first.period is not None or second.period is not None:
        raise InputError(
            "crossover_interval rests on rho_ss growing without bound towards the margin, which it does not with a "
            "period; compare gives the crossovers"
        )
    one = modal_curve(first, "crossover_interval")
    other = modal_curve(second, "crossover_interval")
    if one.modes.are_coupled:
        raise InputError("crossover_interval takes an output or noise, but not both; compare gives the crossovers")
    if not fails_first(one, other):
        raise InputError(
            f"L1 must have the smaller delay margin, but it has {one.margin:.6g} against {other.margin:.6g}; "
            "swap them, or use compare if the margins are equal"
        )
    return _sufficient_interval(one, other)


def _sufficient_interval(one: ModalCurve, other: Curve) -> tuple[float, float]:
    modes = one.modes
    largest = modes.values[-1]
    level = float(other.rho(one.margin))
    is_top = modes.values >= largest - 4 * modes.blur
    seen = modes.visibility[is_top].sum()
    if seen <= np.finfo(float).eps * modes.visibility.sum():
        return one.margin, one.margin
    return float(2 * HALF_PI * level / (2 * level * largest + seen)), one.margin


def _hard_limit(models: list[Model], delays: PerDelay) -> PerDelay:
    """The lowest of the models' hard limits. Those of one kind differ only by the noise that their outputs see."""
    quietest = min(models, key=lambda model: hard_limit(model, 1.0))
    return np.array([hard_limit(quietest, tau) for tau in delays.tolist()])


def _named(networks: object) -> dict[str, Any]:
    """Each network under a name of its own."""
    is_one_graph = hasattr(networks, "adj")
    if isinstance(networks, str) or is_one_graph or not isinstance(networks, Iterable):
        raise InputError(f"compare takes a list or a dict of networks, not one {type(networks).__name__}")
    # An iterator may never end, so no more are taken than show that there are too many.
    given = list(itertools.islice(networks.values() if isinstance(networks, Mapping) else networks, MOST_NETWORKS + 1))
    if not given:
        raise InputError("there are no networks to compare; give one or more")
    if len(given) > MOST_NETWORKS:
        raise InputError(f"compare has a limit of {MOST_NETWORKS} networks, since it pairs them all; run a sweep")
    if isinstance(networks, Mapping):
        names = [str(name) for name in networks]
    else:
        names = [getattr(net, "name", "") or f"network {place}" for place, net in enumerate(given, 1)]
    uses = Counter(names)
    unique = [name if uses[name] == 1 else f"{name} ({place})" for place, name in enumerate(names, 1)]
    return dict(zip(unique, given, strict=True))


def _leaders_for_each(networks: Mapping[str, Any], leaders: object) -> Mapping[str, object]:
    """A dict of gains goes by node, and a dict of anything else by network."""
    if isinstance(leaders, Iterator):
        leaders = list(leaders)
    if isinstance(leaders, Mapping) and any(
        isinstance(each, Collection) and not isinstance(each, str) for each in leaders.values()
    ):
        return _for_each(networks, leaders)
    return dict.fromkeys(networks, leaders)


def _for_each(networks: Mapping[str, Any], setting: object) -> Mapping[str, object]:
    """One output or noise to each name. A dict of numbers goes by node, unless its keys are the networks' names."""
    if not isinstance(setting, Mapping):
        return dict.fromkeys(networks, setting)
    by_name = {str(key): value for key, value in setting.items()}
    if all(isinstance(value, Real) for value in by_name.values()):
        if not by_name.keys() <= networks.keys():
            return dict.fromkeys(networks, setting)
        if all(by_name.keys() == set(map(str, as_model(net).network.nodes)) for net in networks.values()):
            raise InputError("the dict's keys name both the networks and their nodes; rename the networks")
    for name in networks:
        if name not in by_name:
            raise InputError(f"a dict of outputs, noises or leaders needs an entry for each network; add {name!r}")
    return by_name
