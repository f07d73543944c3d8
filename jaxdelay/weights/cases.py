"""The cases of a worst case, from any evaluator: each node's variance, and ρ_ss after each failure."""

import math
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdelay.compute.arrays import Floats, Indices, Scalar, namespace
from jaxdelay.compute.loops import mapped
from jaxdelay.compute.pytrees import pytree
from jaxdelay.evaluate.evaluator import Evaluator, Taylor, quietly
from jaxdelay.model.model import bridges_of
from jaxdelay.weights.objective import Expansion, Variables
from jaxdelay.weights.total import Total
from jaxdelay.weights.worst import SOFTNESS_OF_FAILURES, SOFTNESS_OF_NODES, PerCase, Pull, WorstCase


@pytree
class Nodes(WorstCase):
    """From an evaluator's answers alone. A mix of the nodes' variances is the ρ_ss of one output."""

    first_softness = SOFTNESS_OF_NODES

    def values(self, x: Variables) -> PerCase:
        evaluator = self.intact.at(x)
        with quietly():
            variances = evaluator.node_variance(self.intact.tau)
        moving = evaluator.system.subspace.moving
        return namespace(variances, moving).where(moving, variances, -math.inf)

    def cases(self, x: Variables) -> tuple[PerCase, Pull]:
        """On the host."""

        def pull(given: PerCase) -> Variables:
            shares = np.asarray(given)
            if not shares.any():
                return np.zeros(len(x))
            # One row or all, so that few shapes are compiled.
            rows = np.diag(np.sqrt(shares))
            seen = self._seeing(x, rows[shares > 0] if np.count_nonzero(shares) == 1 else rows)
            return self.intact.with_slopes(seen, self.intact.tau)[1]

        return self.values(x), pull

    def expand(self, x: Variables, shares: PerCase) -> Expansion:
        intact = self.intact
        xp = namespace(x, shares)

        def of_node(row: Array) -> tuple[Scalar, Variables]:
            return intact.with_slopes(self._seeing(x, row[None]), intact.tau)

        rows = xp.eye(len(shares), dtype=x.dtype)
        values, gradients = mapped(of_node, rows, stage="weighing each node", shared=(self, x))
        values = namespace(values, shares).where(intact.evaluator.system.subspace.moving, values, -math.inf)
        hessian = intact.expanded(self._seeing(x, xp.diag(xp.sqrt(shares))), intact.tau).hessian
        return Expansion(values, gradients, hessian, intact.resistances(x), intact.guard_slack(x))

    def _seeing(self, x: Variables, rows: Float[Any, "rows n"]) -> Evaluator:
        """With an output of these sums of the nodes' deviations."""
        evaluator = self.intact.at(x)
        return evaluator.seeing(evaluator.system.subspace.project(rows.T).T, evaluator.noise)


@pytree
class Failures(WorstCase):
    """From an evaluator's answers alone. One pass gives every case's value, but each takes one more for its gradient.

    The cases are the failures of these `rows` of the branches, if they count. In a row past the last, nothing fails.
    """

    rows: Int[Any, " cases"]
    is_case: Bool[Any, " cases"]

    first_softness = SOFTNESS_OF_FAILURES

    def values(self, x: Variables) -> PerCase:
        tau = self.intact.tau
        evaluator = self.intact.at(x).sharing_work(tau)
        branches = evaluator.system.branches()
        # What has not failed is a change of nothing to the first branch.
        fails = self.is_case & (self.rows < branches.size)
        where = namespace(x, tau, fails, branches.weights).where
        removals = branches.take(where(fails, self.rows, 0)).negated()
        removals = removals._replace(weights=where(fails, removals.weights, 0))
        with quietly():
            falls = where(removals.weights == 0, 0, evaluator.gain(tau, removals))
            return where(self.is_case, evaluator.value(tau) - falls, -math.inf)

    def cases(self, x: Variables) -> tuple[PerCase, Pull]:
        """On the host."""
        x = np.asarray(x)

        def gradient_after(case: int) -> Floats:
            failed, survives = self._failed(x, self.rows[case])
            return survives * np.asarray(self.intact.with_slopes(failed, self.intact.tau)[1])

        def pull(given: PerCase) -> Variables:
            shares = np.asarray(given)
            return sum(
                (shares[case] * gradient_after(case) for case in np.flatnonzero(shares).tolist()), np.zeros(len(x))
            )

        return self.values(x), pull

    def expand(self, x: Variables, shares: PerCase) -> Expansion:
        intact = self.intact

        def of_case(row: Array) -> Taylor:
            failed, survives = self._failed(x, row)
            value, slopes, hessian = intact.expanded(failed, intact.tau)
            return Taylor(value, survives * slopes, survives[:, None] * hessian * survives[None, :])

        rows = namespace(self.is_case).where(self.is_case, self.rows, np.iinfo("int32").max)
        values, gradients, hessians = mapped(of_case, rows, stage="failing each link", shared=(self, x))
        values = namespace(values).where(self.is_case, values, -math.inf)
        hessian = (shares[:, None, None] * hessians).sum(axis=0)
        return Expansion(values, gradients, hessian, intact.resistances(x), intact.guard_slack(x))

    def _failed(self, x: Variables, row: Any) -> tuple[Evaluator, Variables]:
        """The evaluator without this branch, and a 1 at each variable that still counts."""
        evaluator = self.intact.at(x)
        branches = evaluator.system.branches()
        survives = (np.arange(branches.size, dtype="int32") != row).astype(x.dtype)
        failed = evaluator.system.with_branch_weights(survives * branches.weights)
        return evaluator.with_system(failed), survives[: len(x)]


def failure_cases(intact: Total) -> Indices:
    """On the host: the rows of the branches whose failure the other usable ones can make up for, and one past the last.

    They are fixed once. Weights that would make a bridge of one of them have an infinite worst case.
    """
    usable = intact.evaluator.system.changed(weights=1.0 * (intact.unit != 0))
    weights = usable.branches().weights
    return np.append(np.flatnonzero(weights)[~bridges_of(usable)], len(weights)).astype("int32")
