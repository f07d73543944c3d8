"""A network at one delay: how good it is, who strays, and what could help."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from jaxtyping import Float

from jaxdelay.display import data_frame, html_table
from jaxdelay.errors import PrecisionWarning, check_choice
from jaxdelay.explain.advice import Advice, advise, advise_unstable
from jaxdelay.explain.gains import Gains, best_gains
from jaxdelay.measure.curve import Breakdown, curve_for, curve_with_modes, has_closed_form, has_spectrum
from jaxdelay.measure.evaluator import resolved
from jaxdelay.measure.model import Model, ModelKeywords, NetworkLike, takes_model
from jaxdelay.measure.system import Agent
from jaxdelay.network import Network
from jaxdelay.network.delay import Delay
from jaxdelay.network.raw_graph import DENSE_LIMIT

if TYPE_CHECKING:
    import pandas as pd


class _EigenvaluesOnDemand:
    """A field of a dataclass may be a property of its base class. This one fills itself in when it is read.

    After a sparse evaluation, the eigenvalues would cost far more than all the rest of an analysis.
    """

    @property
    def posed_model(self) -> Model:
        raise NotImplementedError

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


@dataclass(frozen=True, eq=False)
class Analysis(_EigenvaluesOnDemand):
    """A network at one delay. If it is unstable, the measures and the arrays are +inf.

    What has no meaning for the model, or needs a dense matrix that is too large, is None, and `notes` says so.

    Attributes:
        hard_limit: the least ρ_ss on these nodes; 0 with both an output and uneven noise, where none is known.
        settling_rate: how fast disagreement dies without noise. It is negative for an unstable network.
        eigenvalues: λ_2 … λ_n. After a sparse evaluation they are computed when first read.
        variance: of each node's deviation from the average.
        share: each node's part of ρ_ss, (L_o Σ)_ii / ρ_ss. They sum to 1.
        sensitivity: dρ_ss/dw of each link, in the order of `network.edges`.
        advice: for "grow", "sparsify" and "reweight".
        best_gains: for second-order agents.
        model: all that `analyze` was given about the network. `own_latency` and `agent` repeat two of its fields.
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
    best_gains: Gains | None = None
    own_latency: bool = True
    agent: Agent | None = None
    model: Model | None = field(default=None, repr=False)

    @property
    def posed_model(self) -> Model:
        """Its model. An analysis that was stored without one knows only its agents."""
        return self.model or Model(self.network, own_latency=self.own_latency, agent=self.agent)

    @property
    def model_words(self) -> str:
        """How the model differs from the paper's; empty if it does not."""
        return self.posed_model.describe()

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
        return columns

    def _names(self, positions: np.ndarray) -> list[object]:
        names = self.network.names
        return [names[position] for position in positions.tolist()]

    def _repr_html_(self) -> str:
        names = ("tau", "delay_margin", "stable", "rho_ss", "hard_limit", "settling_rate", "best_gains")
        facts = {"model": self.model_words or None} | {name: getattr(self, name) for name in names}
        title = f"Analysis of {self.network.name or 'a network'}"
        return html_table(title, facts, self.columns() if self.stable else {}, self.notes)


@takes_model
def analyze(
    net: NetworkLike, tau: float | str | Delay, *, precision: str = "float64", **model: Unpack[ModelKeywords]
) -> Analysis:
    """Measure a network, stable or not, and say which remedies can help. The arguments are as in `grow`."""
    delay = Delay.parse(tau)
    return _analysis_of(Model.of(net, precision, **model), delay)


def _analysis_of(model: Model, delay: Delay) -> Analysis:
    curve = curve_for(model).for_breakdown()
    tau = resolved(delay, curve.margin)
    rho = float(curve.rho(tau))
    stable = rho < math.inf
    breakdown = curve.breakdown(tau) if stable else _unbounded(model)
    doubt = curve.warning(tau)
    if doubt:
        warnings.warn(doubt, PrecisionWarning, stacklevel=4)  # at the caller of `analyze`
    gains, about_gains = best_gains(model, tau)
    notes = [doubt, *_left_out(model, breakdown), about_gains]

    share = breakdown.parts
    if share is not None and 0 < rho < math.inf:
        share = share / rho
    hard_limit = model.hard_limit(tau)
    if hard_limit is None and model.has_modes:
        hard_limit = 0.0
    return Analysis(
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
        advice=advise(model, breakdown, rho) if stable else advise_unstable(model),
        notes=tuple(note for note in notes if note),
        best_gains=gains,
        own_latency=model.own_latency,
        agent=model.agent,
        model=model,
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
    )


def _left_out(model: Model, breakdown: Breakdown) -> list[str]:
    """A note on each thing that the analysis does not tell, or tells roughly."""
    network = model.network
    notes = []
    if not model.has_modes:
        notes.append("rho_tilde, hard limit, settling rate and eigenvalues are left out: they need the paper's model")
    elif not has_closed_form(model):
        notes.append("rho_tilde, settling rate and eigenvalues are left out: lost packets mix the modes")
    elif not has_spectrum(model):
        notes.append(f"the eigenvalues are left out: they need a dense matrix, limited to {DENSE_LIMIT:,} nodes")
    if breakdown.variance is None:
        notes.append("the nodes' variances are left out: with noise they need a dense matrix, which is too large")
    elif breakdown.parts is None:
        notes.append("the nodes' shares are left out: with an output they need a dense matrix, which is too large")
    rounding = np.finfo(float).eps * network.weights.max() / network.weights.min()
    if rounding > 1e-6:
        notes.append(
            "the weights span many decades, so the tiny sensitivities of the heaviest links may be off by "
            f"{rounding:.0e} of themselves"
        )
    is_stable = breakdown.delay_slope < math.inf
    if is_stable and network.latency is not None and not network.speed:
        notes.append("no new link was tried, since its latency is not known; grow takes one, or read them as distance")
    elif not breakdown.exhaustive:
        notes.append("new links were tried only between a few far-apart nodes; grow searches more widely")
    return notes
