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

from jaxdelay.display import data_frame, html_table
from jaxdelay.errors import InputError, PrecisionWarning, check_choice
from jaxdelay.evaluate.choice import Purpose
from jaxdelay.evaluate.curve.choosing import curve_for, curve_with_modes, has_spectrum
from jaxdelay.evaluate.curve.interface import Breakdown
from jaxdelay.evaluate.evaluator import resolved
from jaxdelay.evaluate.failures import Failures
from jaxdelay.explain.advice import Advice, advise, advise_unstable
from jaxdelay.explain.gains import Gains, best_gains
from jaxdelay.explain.losses import Span, better_radio, stable_losses
from jaxdelay.explain.notes import left_out, next_leader, string_instability
from jaxdelay.explain.room import Headroom, little_room, total_room
from jaxdelay.model.agent import Agent
from jaxdelay.model.model import Model, ModelKeywords, NetworkLike, takes_model
from jaxdelay.network import Network
from jaxdelay.network.delay import Delay
from jaxdelay.network.saved import about_share
from jaxdelay.progress import Progress, report, reporting_to

if TYPE_CHECKING:
    import pandas as pd


class _FieldsOnDemand:
    """A field of a dataclass may be a property of its base class. These fill themselves in when they are read.

    The best gains, and the eigenvalues after a sparse evaluation, would cost far more than all the rest of an analysis.
    """

    if TYPE_CHECKING:

        @property
        def posed_model(self) -> Model: ...

        @cached_property
        def _searched_gains(self) -> Gains | None: ...

    def _read_best_gains(self) -> Gains | None:
        return vars(self).get("best_gains") or self._searched_gains

    def _store_best_gains(self, gains: Gains | None) -> None:
        vars(self)["best_gains"] = gains

    def _read_eigenvalues(self) -> Float[np.ndarray, " modes"] | None:
        stored = vars(self).get("eigenvalues")
        if stored is None and has_spectrum(self.posed_model):
            plain = replace(self.posed_model, output=None, noise=None, precision="float64")
            _, modes = curve_with_modes(plain, "eigenvalues")
            stored = modes.values
            vars(self)["eigenvalues"] = stored
        return stored

    def _store_eigenvalues(self, values: Float[np.ndarray, " modes"] | None) -> None:
        vars(self)["eigenvalues"] = values

    eigenvalues: Any = property(_read_eigenvalues, _store_eigenvalues)
    best_gains: Any = property(_read_best_gains, _store_best_gains)


@dataclass(frozen=True, eq=False)
class Analysis(_FieldsOnDemand):
    """A network at one delay. If it is unstable, the measures and the arrays are +inf.

    What has no meaning for the model, or needs a dense matrix that is too large, is None, and `notes` says so.
    `best_gains`, the properties, and all that concerns failures are computed when first read, and may then add a note.

    Attributes:
        hard_limit: the least ρ_ss on these nodes; 0 with both an output and uneven noise, where none is known.
        settling_rate: how fast disagreement dies without noise. It is negative for an unstable network.
        eigenvalues: λ_2 … λ_n; with leaders, all of the grounded Laplacian. After a sparse evaluation they are
            computed when first read.
        variance: of each node's deviation from the average; with leaders, of its error from the reference.
        share: each node's part of ρ_ss, (L_o Σ)_ii / ρ_ss. They sum to 1.
        sensitivity: dρ_ss/dw of each link, in the order of `network.edges`.
        advice: for "grow", "sparsify" and "reweight".
        best_gains: for agents with gains on position and velocity, within the headrooms, or else with 20% of room.
        model: all that `analyze` was given about the network. `own_latency` and `agent` repeat two of its fields.
        standard_error: of `rho_ss`, where that is an estimate.
        output_variance: of each row of a chosen output. They sum to `rho_ss`.
        headroom, total_headroom: the least room that was asked for, on τ and on all delays together.
        has_headroom: whether either was given, if only as zero.
    """

    network: Network
    tau: float
    delay_margin: float
    stable: bool
    rho_ss: float
    rho_tilde: float | None
    hard_limit: float | None
    delay_slope: float
    settling_rate: float | None
    eigenvalues: Float[np.ndarray, " modes"] | None = field(repr=False)
    variance: Float[np.ndarray, " n"] | None = field(repr=False)
    share: Float[np.ndarray, " n"] | None = field(repr=False)
    sensitivity: Float[np.ndarray, " m"] = field(repr=False)
    advice: dict[str, Advice] = field(repr=False)
    notes: tuple[str, ...] = ()
    best_gains: Gains | None = field(default_factory=lambda: None, repr=False)  # a default would hide the property
    own_latency: bool = True
    agent: Agent | None = None
    model: Model | None = field(default=None, repr=False)
    standard_error: float | None = None
    output_variance: Float[np.ndarray, " rows"] | None = field(default=None, repr=False)
    headroom: float = field(default=0.0, repr=False)
    total_headroom: float = field(default=0.0, repr=False)
    has_headroom: bool = field(default=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        # A listener may not be storable, and failures hold an evaluator's arrays.
        return {name: value for name, value in vars(self).items() if name not in ("_listener", "failures")}

    @property
    def posed_model(self) -> Model:
        """Its model. An analysis that was stored without one knows only its agents."""
        return self.model or Model(self.network, own_latency=self.own_latency, agent=self.agent)

    @property
    def model_words(self) -> str:
        """How the model differs from the paper's; empty if it does not."""
        return self.posed_model.describe()

    @property
    def rms_error(self) -> float | None:
        """The root of a node's mean variance. Nodes that are the reference do not count."""
        model = self.posed_model
        if model.output is None:
            return math.sqrt(self.rho_ss / model.subspace.node_count)
        return None if self.variance is None else math.sqrt(self.variance.sum() / model.subspace.node_count)

    @cached_property
    def total_room(self) -> float:
        """The share by which τ and every latency may grow together before the network is unstable."""
        return total_room(self.posed_model, self.tau, self.delay_margin)

    @cached_property
    def rho_one_period_later(self) -> float | None:
        """ρ_ss if the delay grows by one period; None in continuous time."""
        model = self.posed_model
        if model.period is None:
            return None
        return float(curve_for(model, Purpose.VALUES).rho(self.tau + model.period)) if self.stable else math.inf

    @cached_property
    def stable_losses(self) -> tuple[Span, ...] | None:
        """Under packet loss, the least and the greatest loss of each span in which it is stable, to 0.1%."""
        if not self.posed_model.packet_loss:
            return None
        with reporting_to(vars(self).get("_listener")):
            report("trying other losses")
            return stable_losses(self.posed_model, self.tau)

    @cached_property
    def failures(self) -> Failures:
        """What each single failure does: the N-1 test."""
        return Failures(self.posed_model, self.tau)

    def skip_failures(self) -> None:
        """Leave ρ_ss after each failure out of the tables and pictures, where it would cost too much."""
        vars(self)["_rho_after_failure"] = None

    @property
    def worst_failure(self) -> float | None:
        """The worst ρ_ss after one failure that leaves the network connected, or none."""
        return None if self._rho_after_failure is None else self.failures.worst

    @property
    def bridges(self) -> list[tuple[Hashable, Hashable]]:
        """The links whose failure would cut the network."""
        return self.failures.bridges

    @cached_property
    def _rho_after_failure(self) -> Float[np.ndarray, " cases"] | None:
        with reporting_to(vars(self).get("_listener")):
            report("failing each link")
            try:
                return self.failures.rho
            except InputError as refusal:
                self._add_notes([f"rho_ss after a failure is left out: {refusal}"])
                return None

    @cached_property
    def _searched_gains(self) -> Gains | None:
        with reporting_to(vars(self).get("_listener")):
            asked = Headroom(self.headroom, self.total_headroom) if self.has_headroom else None
            gains, notes = best_gains(self.posed_model, self.tau, asked)
        self._add_notes(notes)
        return gains

    def _add_notes(self, notes: list[str]) -> None:
        vars(self)["notes"] = (*self.notes, *(note for note in notes if note and note not in self.notes))

    def columns(self, table: str = "nodes", top: int | None = None) -> dict[str, list]:
        """The table of "nodes" or of "links" by its headings: all rows or the `top` ones, the most telling first."""
        check_choice("table", table, ("nodes", "links"))
        return self._node_columns(top) if table == "nodes" else self._link_columns(top)

    def to_pandas(self, table: str = "nodes") -> pd.DataFrame:
        """The table of "nodes" or of "links", the most telling row first."""
        return data_frame(self.columns(table))

    def _node_columns(self, top: int | None) -> dict[str, list]:
        if self.variance is None:
            return {"node": [], "variance": [], "share": []}
        keys = [-self.variance]
        if self.share is not None:
            keys.append(-self.share.round(12))  # the last key sorts first, and the variance breaks its ties
        rows = np.lexsort(keys)[:top]
        share = [None] * len(rows) if self.share is None else self.share[rows].tolist()
        return {"node": self._names(rows), "variance": self.variance[rows].tolist(), "share": share}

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
        after = self._rho_after_failure if len(rows) else None
        columns["rho_after_failure"] = [None] * len(rows) if after is None else after[rows].tolist()
        return columns

    def _names(self, positions: np.ndarray) -> list[object]:
        names = self.network.names
        return [names[position] for position in positions.tolist()]

    def _repr_html_(self) -> str:
        names = (
            "tau",
            "delay_margin",
            "stable",
            "rho_ss",
            "standard_error",
            "rms_error",
            "hard_limit",
            "settling_rate",
        )
        facts = {"model": self.model_words or None} | {name: getattr(self, name) for name in names}
        facts["best_gains"] = vars(self).get("best_gains") or vars(self).get(
            "_searched_gains"
        )  # showing starts no search
        title = f"Analysis of {self.network.name or 'a network'}"
        return html_table(title, facts, self.columns() if self.stable else {}, self.notes)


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
    asked = Headroom.of(headroom, total_headroom)
    with reporting_to(progress):
        analysis = _analysis_of(*Model.at_delay(net, tau, precision, **model), asked)
    vars(analysis)["_listener"] = progress
    return analysis


def _analysis_of(model: Model, delay: Delay, given: Headroom | None) -> Analysis:
    asked = given or Headroom()
    report("preparing the network")
    curve = curve_for(model).for_breakdown()
    report("finding the delay margin")
    tau = resolved(model.on_tick(delay), curve.margin)
    report("finding rho_ss")
    rho = float(curve.rho(tau))
    stable = rho < math.inf
    breakdown = curve.breakdown(tau) if stable else _unbounded(model)
    standard_error = curve.standard_error(tau) if stable else None
    doubt = curve.warning(tau)
    if doubt:
        warnings.warn(doubt, PrecisionWarning, stacklevel=4)  # at the caller of `analyze`
    notes = [*model.notes, about_share(model.network, delay, tau), doubt, *left_out(model, breakdown)]
    if stable:
        notes.append(better_radio(model, tau))
        notes.append(string_instability(model, tau, breakdown.variance))
        notes.append(next_leader(model, breakdown, rho))
        notes.extend(little_room(model, tau, curve.margin, asked))
    report("finding what can help")

    share = breakdown.parts
    if share is not None and 0 < rho < math.inf:
        share = share / rho
    hard_limit = model.hard_limit(tau)
    if hard_limit is None and model.has_modes:
        hard_limit = 0.0
    analysis = Analysis(
        network=model.network,
        tau=tau,
        delay_margin=curve.margin,
        stable=stable,
        rho_ss=rho,
        rho_tilde=breakdown.rho_tilde,
        hard_limit=hard_limit,
        delay_slope=breakdown.delay_slope,
        settling_rate=curve.settling_rate(tau),
        eigenvalues=None if curve.modes is None else curve.modes.values.astype(model.precision),
        variance=None if breakdown.variance is None else breakdown.variance.astype(model.precision),
        share=None if share is None else share.astype(model.precision),
        sensitivity=breakdown.sensitivity.astype(model.precision),
        advice=advise(model, curve, breakdown, tau) if stable else advise_unstable(model),
        notes=tuple(note for note in notes if note),
        own_latency=model.own_latency,
        agent=model.agent,
        model=model,
        standard_error=standard_error,
        output_variance=breakdown.output_variance,
        headroom=asked.on_tau,
        total_headroom=asked.total,
        has_headroom=given is not None,
    )
    # The failures start from what is known already.
    failures = curve.failures(model, tau)
    vars(failures)["intact"] = rho
    vars(analysis)["failures"] = failures
    return analysis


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
