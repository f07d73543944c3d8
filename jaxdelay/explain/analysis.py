"""A network at one delay: how good it is, who strays, and what could help."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxdelay.display import data_frame, html_table
from jaxdelay.errors import PrecisionWarning, check_choice
from jaxdelay.explain.advice import Advice, advise, advise_unstable
from jaxdelay.explain.breakdown import Breakdown, break_down, curve_to_break_down
from jaxdelay.explain.delay_curve import DelayCurve
from jaxdelay.explain.gains import Gains, best_gains
from jaxdelay.explain.model import Model, describe, resolve
from jaxdelay.measure.choice import DENSE_LIMIT
from jaxdelay.measure.inputs import ByNode
from jaxdelay.measure.system import Agent
from jaxdelay.network import Network
from jaxdelay.network.delay import Delay

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Analysis:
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

    def __post_init__(self) -> None:
        if self.eigenvalues is None and self.network.n <= DENSE_LIMIT and not self.model_words:
            del vars(self)["eigenvalues"]  # they would cost far more than all the rest

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> np.ndarray:
            if name != "eigenvalues":
                raise AttributeError(f"'Analysis' object has no attribute {name!r}")
            return vars(self).setdefault(name, DelayCurve.of(Model.of(self.network)).values)

    @property
    def model_words(self) -> str:
        """How the model differs from the paper's; empty if it does not."""
        return describe(self.network, self.own_latency, self.agent)

    def columns(self, table: str = "nodes", top: int | None = None) -> dict[str, list]:
        """The table of "nodes" or of "links" by its headings: all rows or the `top` ones, the most telling first."""
        check_choice("table", table, ("nodes", "links"))
        network = self.network
        if table == "nodes":
            if self.variance is None:
                return {"node": [], "variance": [], "share": []}
            keys = [-self.variance] if self.share is None else [-self.variance, -self.share.round(12)]
            rows = np.lexsort(keys)[:top]
            share = [None] * len(rows) if self.share is None else self.share[rows].tolist()
            return {"node": self._names(rows), "variance": self.variance[rows].tolist(), "share": share}
        rows = np.argsort(-np.abs(self.sensitivity * network.weights), kind="stable")[:top]
        numbers = {"weight": network.weights, "sensitivity": self.sensitivity, "latency": network.latency}
        ends = {
            "source": self._names(network.edges[rows, 0]),
            "target": self._names(network.edges[rows, 1]),
        }
        return ends | {name: values[rows].tolist() for name, values in numbers.items() if values is not None}

    def _names(self, positions: np.ndarray) -> list[object]:
        return list(map(self.network.names.__getitem__, positions.tolist()))

    def to_pandas(self, table: str = "nodes") -> pd.DataFrame:
        """The table of "nodes" or of "links", the most telling row first."""
        return data_frame(self.columns(table))

    def _repr_html_(self) -> str:
        names = ("tau", "delay_margin", "stable", "rho_ss", "hard_limit", "settling_rate", "best_gains")
        facts = {"model": self.model_words or None} | {name: getattr(self, name) for name in names}
        title = f"Analysis of {self.network.name or 'a network'}"
        return html_table(title, facts, self.columns() if self.stable else {}, self.notes)


def analyze(
    net: object,
    tau: float | str | Delay,
    *,
    output: ByNode | None = None,
    noise: ByNode | None = None,
    precision: str = "float64",
    own_latency: bool = True,
    agent: Agent | None = None,
    evaluator: str = "auto",
) -> Analysis:
    """Measure a network, stable or not, and say which remedies can help. The arguments are as in `grow`."""
    delay, model = Delay.parse(tau), Model.of(net, output, noise, precision, own_latency, agent, evaluator)
    curve = curve_to_break_down(model)
    tau = resolve(delay, curve.margin)
    rho, limit = float(curve.rho(tau)), model.hard_limit(tau)
    if stable := rho < math.inf:
        found = break_down(model, curve, tau)
        accuracy = math.sqrt(np.finfo(precision).eps) if isinstance(curve, DelayCurve) else 5 * curve.accuracy
        advice = advise(model, found, rho, accuracy)
    else:
        found, advice = _unbounded(model), advise_unstable(model)
    if doubt := curve.warning(tau):
        warnings.warn(doubt, PrecisionWarning, stacklevel=2)
    is_second_order = model.agent is not None and len(model.agent.a) == 3
    gains, about_gains = best_gains(model, model.agent, tau) if model.agent and is_second_order else (None, "")
    return Analysis(
        network=model.network,
        tau=tau,
        delay_margin=curve.margin,
        stable=stable,
        rho_ss=rho,
        rho_tilde=found.rho_tilde,
        hard_limit=(limit or 0.0) if model.follows_the_paper else None,
        delay_slope=found.delay_slope,
        settling_rate=curve.settling_rate(tau),
        eigenvalues=curve.values.astype(precision) if isinstance(curve, DelayCurve) else None,
        variance=None if found.variance is None else found.variance.astype(precision),
        share=None if found.parts is None else (found.parts / (rho if 0 < rho < math.inf else 1)).astype(precision),
        sensitivity=found.sensitivity.astype(precision),
        advice=advice,
        notes=tuple(filter(None, (doubt, *_left_out(model, found), about_gains))),
        best_gains=gains,
        own_latency=model.own_latency,
        agent=model.agent,
    )


def _unbounded(model: Model) -> Breakdown:
    nodes, links = np.full(model.network.n, np.inf), np.full(model.network.m, np.inf)
    surrogate = None if model.hard_limit(0) is None else math.inf
    return Breakdown(surrogate, math.inf, nodes, nodes, links, np.zeros((0, 2), int), np.zeros(0), exhaustive=True)


def _left_out(model: Model, found: Breakdown) -> list[str]:
    network, notes = model.network, []
    if not model.follows_the_paper:
        notes.append("rho_tilde, hard limit, settling rate and eigenvalues are left out: they need the paper's model")
    elif network.n > DENSE_LIMIT:
        notes.append(f"the eigenvalues are left out: they need a dense matrix, limited to {DENSE_LIMIT:,} nodes")
    if found.parts is None:
        what, cause = ("variances", "noise") if found.variance is None else ("shares", "an output")
        notes.append(f"the nodes' {what} are left out: with {cause} they need a dense matrix, which is too large")
    if (blur := np.finfo(float).eps * network.weights.max() / network.weights.min()) > 1e-6:
        notes.append(
            f"the weights span many decades, so the tiny sensitivities of the heaviest links may be off by {blur:.0e} "
            "of themselves"
        )
    if network.latency is not None and not network.speed and found.delay_slope < math.inf:
        notes.append("no new link was tried, since its latency is not known; grow takes one, or read them as distance")
    elif not found.exhaustive:
        notes.append("new links were tried only between a few far-apart nodes; grow searches more widely")
    return notes
