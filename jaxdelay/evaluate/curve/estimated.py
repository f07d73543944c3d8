"""The curve of estimates. The same probes serve every delay."""

import math
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from jaxdelay.evaluate.curve.evaluated import EvaluatedCurve
from jaxdelay.evaluate.curve.interface import Breakdown, NodePairs, PerDelay, PerNode, PerPair
from jaxdelay.evaluate.evaluator import Assessment
from jaxdelay.evaluate.probes.evaluator import Stochastic
from jaxdelay.evaluate.probes.probes import WIDTH
from jaxdelay.network.delay import Delay

_SURE = 4
"""So many standard errors make a difference sure."""


class EstimatedCurve(EvaluatedCurve):
    """See `Curve`."""

    all_pairs_up_to = 0  # each absent link costs a solve

    @property
    def margin_uncertainty(self) -> float:
        lower, upper = self._ends
        return max(1 - lower / upper, super().margin_uncertainty)

    @property
    def largest_eigenvalue(self) -> float | None:
        return self._ends[1]

    def standard_error(self, tau: float) -> float | None:
        return self._assessed(tau).standard_error

    def rho_with_uncertainty(self, tau: ArrayLike) -> tuple[PerDelay, PerDelay]:
        errors = [self.standard_error(delay) or 0.0 for delay in np.ravel(tau).tolist()]
        return self.rho(tau), _SURE * np.reshape(errors, np.shape(tau))

    def warning(self, tau: float) -> str:
        doubts = [self._assessed(tau).doubt, self._margin_with_doubt[1]]
        if tau in self._broken_down:
            error = 100 / math.sqrt(WIDTH * self._stochastic.entry_batches)
            doubts.insert(1, f"a single node's or link's figures, and the advice, may be off by {error:.0f}% or so")
        return "; ".join(doubt for doubt in doubts if doubt)

    def node_variances(self, tau: float) -> PerNode:
        variances = super().node_variances(tau)
        rho = float(self.rho(tau))
        if self.model.output is not None or rho == math.inf:
            return variances
        return variances * (rho / variances.sum())  # they come from other probes than their sum does

    def breakdown(self, tau: float) -> Breakdown:
        self._broken_down.add(tau)
        return super().breakdown(tau)

    @property
    def _stochastic(self) -> Stochastic:
        return cast(Stochastic, self.evaluator)

    @cached_property
    def _ends(self) -> tuple[float, float]:
        with self._precision():
            lower, upper = self._stochastic.largest_eigenvalue()
        return float(lower), float(upper)

    @cached_property
    def _assessments(self) -> dict[float, Assessment]:
        return {}

    @cached_property
    def _broken_down(self) -> set[float]:
        return set()

    def _assessed(self, tau: float) -> Assessment:
        if self.period is not None:  # all the delays of one step share a value
            tau = float(self.model.clock.periods_in(tau)) * self.period
        if tau not in self._assessments:
            with self._precision():
                self._assessments[tau] = self.evaluator.assess(self.model, Delay(tau))
        return self._assessments[tau]

    def _value_with_doubt(self, tau: float) -> tuple[float, str]:
        found = self._assessed(tau)
        return found.rho, found.doubt

    def _sensitivities(self, tau: float, pairs: NodePairs, latency: PerPair) -> tuple[PerPair, PerPair]:
        """The absent links are few, and get a solve each. So do the links that the advice is likely to name."""
        network = self.model.network
        edges: Any = np.asarray(self._stochastic.system.edges)
        present = self._ask(self.evaluator.sensitivity, tau, edges)[: network.m].copy()
        order = np.argsort(present, kind="stable")
        extremes = np.r_[order[: WIDTH // 2], order[-WIDTH // 2 :]]
        solved = self._ask(self.evaluator.sensitivity, tau, np.vstack([edges[extremes], pairs]).astype("int32"))
        present[extremes] = solved[: len(extremes)]
        return present, solved[len(extremes) :]
