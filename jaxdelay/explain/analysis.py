"""A network at one delay: how good it is, where its variance lies, how robust it is, and what could help."""

from __future__ import annotations

import math
import warnings
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from jaxtyping import Float

from jaxdelay.arguments import parse_headroom
from jaxdelay.bounds.limits import hard_limit
from jaxdelay.compute.arrays import Floats, Indices
from jaxdelay.display import data_frame, html_table, records
from jaxdelay.errors import PrecisionWarning, check_choice
from jaxdelay.evaluate.choice import Purpose, total_room
from jaxdelay.evaluate.evaluator import resolved
from jaxdelay.evaluate.failures import Failures, LinkFailures, Robustness
from jaxdelay.evaluate.probes.evaluator import Probes
from jaxdelay.evaluate.probes.probes import WIDTH
from jaxdelay.explain.advice import Advice, advise, advise_unstable
from jaxdelay.explain.breakdown import Breakdown, break_down, has_updates
from jaxdelay.explain.gains import Gains, best_gains
from jaxdelay.explain.modes import ModalCurve, curve_for, has_spectrum
from jaxdelay.explain.notes import (
    Span,
    better_radio,
    left_out,
    little_room,
    next_leader,
    stable_losses,
)
from jaxdelay.explain.strings import (
    drifting_gaps,
    form_chains,
    is_chain,
    least_headway,
    string_gain,
    string_instability,
)
from jaxdelay.model.headroom import Headroom, room
from jaxdelay.model.keywords import ModelKeywords, NetworkLike, model_at_delay, takes_model
from jaxdelay.model.model import Model
from jaxdelay.network import Network
from jaxdelay.network.delay import Delay
from jaxdelay.network.mark import about_share
from jaxdelay.progress import Progress, report, reporting_to

if TYPE_CHECKING:
    import pandas as pd


_JSON_KEYS = (
    *("tau", "delay_margin", "stable", "rho_ss", "rho_tilde", "hard_limit", "delay_slope", "settling_rate"),
    *("standard_error", "rms_error", "total_room", "output_variance", "rho_one_period_later", "stable_losses"),
    *("room", "rho_of_all_nodes", "string_gain", "least_headway", "control_effort"),
)


@dataclass
class _Later:
    """What an analysis needs for the parts that it computes when they are read, and what those add to it."""

    notes: list[str]
    eigenvalues: Floats | None
    listener: Progress | None
    gains: Gains | None = None
    left_out: set[str] = field(default_factory=set)
    """The kinds of failure that are not evaluated."""

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"listener": None}  # which may not be storable


@dataclass(frozen=True, eq=False)
class Analysis:
    """A network at one delay. If it is unstable, the measures and the arrays are +inf.

    What has no meaning for the model, or needs a dense matrix that is too large, is None, and `notes` says so.
    The properties and all that concerns failures are computed when first read, and may then add a note.

    Attributes:
        control_effort: Σ E[u_i²], the steady variance of all the commands.
        hard_limit: no network on these nodes has a lower ρ_ss.
        settling_rate: how fast disagreement dies without noise. It is negative for an unstable network.
        variance: of each node's deviation from the average; with leaders, of its error from the reference.
        share: each node's part of ρ_ss, (L_o Σ)_ii / ρ_ss. They sum to 1.
        sensitivity: dρ_ss/dw of each link, in the order of `network.edges`.
        advice: for "grow", "sparsify" and "reweight".
        model: all that `analyze` was given about the network.
        robustness: what the failure of each link, node and leader does: the N-1 tests.
        string_gain: for a chain, the most by which an agent amplifies the error ahead. Above 1, errors grow along it.
        least_headway: for a chain, the least that brings that down to 1, if all agents keep it. +inf is none.
        standard_error: of `rho_ss`, where that is an estimate.
        output_variance: of each row of a chosen output. They sum to `rho_ss`.
        asked: the headroom, if one of either kind was given, if only as zero.
    """

    network: Network
    tau: float
    delay_margin: float
    stable: bool
    rho_ss: float
    rho_tilde: float | None
    hard_limit: float
    delay_slope: float
    settling_rate: float | None
    variance: Float[np.ndarray, " n"] | None = field(repr=False)
    share: Float[np.ndarray, " n"] | None = field(repr=False)
    sensitivity: Float[np.ndarray, " m"] = field(repr=False)
    advice: dict[str, Advice] = field(repr=False)
    model: Model = field(repr=False)
    robustness: Robustness = field(repr=False)
    string_gain: float | None
    least_headway: float | None
    control_effort: float
    standard_error: float | None
    output_variance: Float[np.ndarray, " rows"] | None = field(repr=False)
    asked: Headroom | None = field(repr=False)
    _later: _Later = field(repr=False)

    @property
    def notes(self) -> tuple[str, ...]:
        """What it says in words."""
        return tuple(dict.fromkeys(filter(None, self._later.notes)))

    @cached_property
    def eigenvalues(self) -> Float[np.ndarray, " modes"] | None:
        """λ_2 … λ_n; with leaders, all of the grounded Laplacian."""
        if self._later.eigenvalues is not None or not has_spectrum(self.model):
            return self._later.eigenvalues
        return ModalCurve(replace(self.model.seeing_all(), precision="float64")).modes.values

    @cached_property
    def best_gains(self) -> Gains | None:
        """For agents with gains on position and velocity: within the headrooms, or else with 20% of room."""
        with reporting_to(self._later.listener):
            self._later.gains, notes = best_gains(self.model, self.tau, self.asked)
        self._later.notes += notes
        return self._later.gains

    def skip_failures(self, failures: Failures) -> None:
        """Leave ρ_ss after these failures out of the results, where it would cost too much."""
        self._later.left_out.add(failures.WHAT)

    @property
    def rms_error(self) -> float | None:
        """The root of a node's mean variance. Nodes that are the reference do not count."""
        model = self.model
        if model.output is None:
            return math.sqrt(self.rho_ss / model.subspace.node_count)
        return None if self.variance is None else math.sqrt(self.variance.sum() / model.subspace.node_count)

    @property
    def rho_of_all_nodes(self) -> float | None:
        """ρ_ss with the default output, where the output is another."""
        return None if self.model.output is None or self.variance is None else float(self.variance.sum())

    @property
    def room(self) -> float:
        """The share by which τ alone may grow before the network is unstable."""
        return room(self.tau, self.delay_margin)

    @cached_property
    def total_room(self) -> float:
        """The share by which τ and every latency may grow together before the network is unstable."""
        return total_room(self.model, self.tau, self.delay_margin)

    @cached_property
    def rho_one_period_later(self) -> float | None:
        """ρ_ss if the delay grows by one period; None in continuous time."""
        model = self.model
        if model.period is None:
            return None
        return float(curve_for(model, Purpose.VALUES).rho(self.tau + model.period)) if self.stable else math.inf

    @cached_property
    def stable_losses(self) -> tuple[Span, ...] | None:
        """Under packet loss, the least and the greatest `packet_loss` of each span in which it is stable, to 0.1%."""
        if not self.model.packet_loss:
            return None
        with reporting_to(self._later.listener):
            report("trying other losses")
            return stable_losses(self.model, self.tau)

    @property
    def failures(self) -> LinkFailures:
        """What the failure of each link does."""
        return self.robustness.links

    @property
    def worst_failure(self) -> float | None:
        """The worst ρ_ss after the failure of one link that leaves the network connected, or of none."""
        return self.failures.worst if self.has_values(self.failures) else None

    @property
    def bridges(self) -> list[tuple[Hashable, Hashable]]:
        """The links whose failure would cut the network."""
        return self.failures.cut_labels

    @property
    def worst_node_failure(self) -> float | None:
        """The worst ρ_ss of all the nodes that remain, after the loss of one that is no cut node."""
        return self.robustness.nodes.worst if self.has_values(self.robustness.nodes) else None

    @property
    def cut_nodes(self) -> list[Hashable]:
        """The nodes whose loss would cut the rest apart, or off from every leader."""
        return self.robustness.nodes.cut_labels

    @property
    def worst_leader_failure(self) -> float | None:
        """The worst ρ_ss after one leader becomes a follower; +inf if that is unstable, or leaves nodes with none."""
        failures = self.robustness.leaders
        if failures is None or not (failures.is_unbounded or self.has_values(failures)):
            return None
        self._later.notes.append(failures.warning)
        return failures.worst

    def has_values(self, failures: Failures) -> bool:
        """Evaluate these failures, unless they are left out. If they are refused, a note says why."""
        if failures.WHAT in self._later.left_out:
            return False
        with reporting_to(self._later.listener):
            refusal = failures.try_to_evaluate()
        if refusal:
            self._later.notes.append(refusal)
            self.skip_failures(failures)
        return not refusal

    def columns(self, table: str = "nodes", top: int | None = None) -> dict[str, list]:
        """The table of "nodes" or of "links" by its headings: all rows or the `top` ones, the most telling first."""
        check_choice("table", table, ("nodes", "links"))
        if table == "links":
            return self._link_columns(top)
        rows = self._node_rows()[:top]
        return self._node_columns(rows) | {"rho_after_failure": self._after_node_failures(rows)}

    def to_pandas(self, table: str = "nodes") -> pd.DataFrame:
        """The table of "nodes" or of "links", the most telling row first."""
        return data_frame(self.columns(table))

    def as_json(self, top: int | None = None) -> dict[str, object]:
        """What `--json` prints, with so many of the most telling nodes and links."""
        network = self.network
        shown = top if self.stable else 0
        with_values = [failures.WHAT for failures in self.robustness.kinds if self.has_values(failures)]
        return {
            "nodes": network.n,
            "links": network.m,
            **{key: getattr(self, key) for key in _JSON_KEYS},
            **self.model.leaders_as_json(),
            **self.robustness.as_json(with_values),
            "worst_leader_failure": self.worst_leader_failure,  # which adds its note
            "top_nodes": records(self.columns("nodes", shown)),
            "top_links": records(self.columns("links", shown)),
            "advice": {remedy: advice.as_json(network) for remedy, advice in self.advice.items()},
            "best_gains": None if self.best_gains is None else self.best_gains._asdict(),
            "notes": self.notes,
        }

    def _node_rows(self) -> Indices:
        if self.variance is None:
            return np.zeros(0, int)
        keys = [-self.variance]
        if self.share is not None:
            keys.append(-self.share.round(12))  # the last key sorts first, and the variance breaks its ties
        return np.lexsort(keys)

    def _node_columns(self, rows: Indices) -> dict[str, list]:
        return {"node": self._names(rows), "variance": _at(self.variance, rows), "share": _at(self.share, rows)}

    def _after_node_failures(self, rows: Indices) -> list:
        """A table does not wait minutes for them, unless they were read before."""
        failures = self.robustness.nodes
        is_shown = len(rows) and failures.are_at_hand and self.has_values(failures)
        if len(rows) and not is_shown and failures.WHAT not in self._later.left_out:
            self._later.notes.append(f"{failures.left_out} of the table at this size, until worst_node_failure is read")
        return _at(failures.rho if is_shown else None, rows)

    def _link_columns(self, top: int | None) -> dict[str, list]:
        network = self.network
        rows = np.argsort(-np.abs(self.sensitivity * network.weights), kind="stable")[:top]
        columns = {
            "source": self._names(network.edges[rows, 0]),
            "target": self._names(network.edges[rows, 1]),
            "weight": network.weights[rows].tolist(),
            "sensitivity": self.sensitivity[rows].tolist(),
        }
        if network.latency is not None:
            columns["latency"] = network.latency[rows].tolist()
        failures = self.failures
        columns["rho_after_failure"] = _at(failures.rho if len(rows) and self.has_values(failures) else None, rows)
        return columns

    def _names(self, positions: np.ndarray) -> list[object]:
        names = self.network.names
        return [names[position] for position in positions.tolist()]

    def _repr_html_(self) -> str:
        names = "tau", "delay_margin", "stable", "rho_ss", "standard_error", "rms_error", "hard_limit", "settling_rate"
        facts = {"model": self.model.describe() or None} | {name: getattr(self, name) for name in names}
        facts["best_gains"] = self._later.gains  # showing starts no search
        facts["control_effort"] = self.control_effort
        facts["string_gain"] = self.string_gain
        facts["least_headway"] = self.least_headway
        if self.robustness.leaders is not None and not self.robustness.leaders.why_slow:
            facts["worst_leader_failure"] = self.worst_leader_failure
        title = f"Analysis of {self.network.name or 'a network'}"
        return html_table(title, facts, self._node_columns(self._node_rows()) if self.stable else {}, self.notes)


def _at(values: Floats | None, rows: Indices) -> list:
    return [None] * len(rows) if values is None else values[rows].tolist()


@takes_model
def analyze(
    net: NetworkLike,
    tau: float | str | Delay | None = None,
    *,
    precision: str = "float64",
    headroom: float | str | None = None,
    total_headroom: float | str | None = None,
    progress: Progress | None = None,
    **model: Unpack[ModelKeywords],
) -> Analysis:
    """Measure a network, stable or not, and say which remedies can help. The arguments are as in `grow`.

    The best gains keep to the headrooms, and a note says if the network itself falls short of them. If neither is
    given, the gains keep 20% of total room.
    """
    is_asked = headroom is not None or total_headroom is not None
    shares = (parse_headroom(headroom), parse_headroom(total_headroom)) if is_asked else None
    with reporting_to(progress):
        return _analysis_of(*model_at_delay(net, tau, precision, **model), shares, progress)


def _analysis_of(model: Model, delay: Delay, shares: tuple[float, float] | None, progress: Progress | None) -> Analysis:
    report("preparing the network")
    curve = curve_for(model)
    report("finding the delay margin")
    tau = resolved(model.on_tick(delay), curve.margin)
    asked = Headroom.of(model.system, tau, *shares or ())
    report("finding rho_ss")
    curve.share_work(tau)
    rho = float(curve.rho(tau))
    stable = rho < math.inf
    breakdown = break_down(curve, tau) if stable else _unbounded(model)
    standard_error = curve.standard_error(tau) if stable else None
    doubt = curve.warning(tau)
    if stable and isinstance(curve.evaluator, Probes):
        error = 100 / math.sqrt(WIDTH * curve.evaluator.entry_batches)
        doubt += f"; a single node's or link's figures, and the advice, may be off by {error:.0f}% or so"
    if doubt:
        warnings.warn(doubt, PrecisionWarning, stacklevel=4)  # at the caller of `analyze`
    notes = [*model.notes, about_share(model.network, delay, tau), doubt, *left_out(model, breakdown)]
    along_the_string = math.inf if is_chain(model) else None
    if along_the_string is None and form_chains(model):
        notes.append("the string gain and the least headway are left out: they are not offered with a period")
    headway = least_headway(model, tau)
    notes.append("" if stable else drifting_gaps(model))
    if stable:
        along_the_string = string_gain(model, tau)
        notes.append(better_radio(model, tau))
        notes.append(string_instability(model, tau, along_the_string, headway, breakdown.variance))
        notes.append(next_leader(model, breakdown, rho))
        notes.extend(little_room(model, tau, curve.margin, asked))
    report("finding what can help")

    share = breakdown.parts
    if share is not None and 0 < rho < math.inf:
        share = share / rho
    eigenvalues = curve.modes.values.astype(model.precision) if isinstance(curve, ModalCurve) else None
    own_evaluator = curve.evaluator if has_updates(model) else None
    return Analysis(
        network=model.network,
        tau=tau,
        delay_margin=curve.margin,
        stable=stable,
        rho_ss=rho,
        rho_tilde=breakdown.rho_tilde,
        hard_limit=hard_limit(model, tau),
        delay_slope=breakdown.delay_slope,
        settling_rate=curve.settling_rate(tau),
        variance=None if breakdown.variance is None else breakdown.variance.astype(model.precision),
        share=None if share is None else share.astype(model.precision),
        sensitivity=breakdown.sensitivity.astype(model.precision),
        advice=advise(model, curve, breakdown, tau) if stable else advise_unstable(model),
        model=model,
        robustness=Robustness.of(model, tau, own_evaluator, rho, is_estimate=standard_error is not None),
        string_gain=along_the_string,
        least_headway=headway,
        control_effort=curve.effort(tau) if stable else math.inf,
        standard_error=standard_error,
        output_variance=breakdown.output_variance,
        asked=None if shares is None else asked,
        _later=_Later(notes, eigenvalues, progress),
    )


def _unbounded(model: Model) -> Breakdown:
    """What stands for the breakdown of an unstable network."""
    per_node = np.full(model.network.n, np.inf)
    return Breakdown(
        rho_tilde=math.inf if model.is_convex else None,
        delay_slope=math.inf,
        variance=per_node,
        parts=per_node,
        sensitivity=np.full(model.network.m, np.inf),
        pairs=np.zeros((0, 2), int),
        slopes=np.zeros(0),
        exhaustive=True,
        resolution=0.0,
        output_variance=None if model.output is None else np.full(len(model.output), np.inf),
    )
