"""The curve of the sparse evaluator. It knows the two ends of the spectrum, and nothing in between."""

import copy
from functools import cached_property
from typing import cast

import numpy as np

from jaxdelay.evaluate.curve.evaluated import EvaluatedCurve
from jaxdelay.evaluate.curve.interface import Curve, NodePairs, PerPair
from jaxdelay.evaluate.curve.modes import settling_rates
from jaxdelay.evaluate.sparse.evaluator import Sparse


class SparseCurve(EvaluatedCurve):
    """See `Curve`."""

    float64_accuracy = 1e-8
    all_pairs_up_to = 0  # each absent link costs a solve

    @property
    def is_quick_to_trace(self) -> bool:
        return True

    def for_breakdown(self) -> Curve:
        curve = copy.copy(self)
        curve.evaluator = self._sparse.keeping_factors()
        return curve

    @property
    def largest_eigenvalue(self) -> float | None:
        with self._precision():
            return float(self._sparse.fastest())

    def settling_rate(self, tau: float) -> float | None:
        ends = np.array([self._smallest_eigenvalue, self.largest_eigenvalue])
        return float(settling_rates(ends, tau, self.model.clock).min())

    @property
    def _sparse(self) -> Sparse:
        return cast(Sparse, self.evaluator)

    @cached_property
    def _smallest_eigenvalue(self) -> float:
        with self._precision():
            return float(self._sparse.slowest())

    def _sensitivities(self, tau: float, pairs: NodePairs, latency: PerPair) -> tuple[PerPair, PerPair]:
        """In two calls: by themselves, the network's own links come from selected inversion, with no solves."""
        present = self._ask(self.evaluator.sensitivity, tau, self.model.network.edges.astype("int32"))
        absent = self._ask(self.evaluator.sensitivity, tau, pairs.astype("int32"))
        return present, absent
