"""The measure of a large network as a function of its weights, with no dense matrix."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from jaxdelay.compute.arrays import Scalar
from jaxdelay.evaluate.sparse.evaluator import Sparse
from jaxdelay.model.measure import SURROGATE, Measure
from jaxdelay.model.padding import padded
from jaxdelay.weights.objective import (
    SOFTNESS_OF_HEADROOM,
    Ceiling,
    Columns,
    HostVariables,
    Objective,
    Placement,
    Reading,
    Variables,
    WeightTask,
    place,
    with_barrier,
)

MULTIPLIER_RANK = 16  # modes that lie far apart can share a column


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseObjective(Objective):
    """λ_n must stay under `height`. `probes` is None without headroom."""

    placement: Placement
    measure: Measure
    tau: Scalar
    height: Scalar
    probes: Columns | None

    compiling = "tuned"  # a step's time goes to compiled loops

    def at(self, x: Variables) -> Sparse:
        """The evaluator at these variables."""
        evaluator = self.placement.adding(self.unit * x)
        assert isinstance(evaluator, Sparse)
        return evaluator

    def value(self, x: Variables) -> Scalar:
        return self.at(x).value(self.tau, self.measure)

    def read(self, x: Variables, barrier: Scalar) -> Reading:
        def merit_of(x: Variables) -> tuple[Scalar, Scalar]:
            value = self.value(x)
            if not self.traits.has_guard:
                return value, value
            return with_barrier(value, self._seeing_all(x).value(self.tau, SURROGATE), barrier), value

        (merit, value), gradient = jax.value_and_grad(merit_of, has_aux=True)(x)
        return Reading(value, merit, gradient)

    def curvature(self, x: Variables, barrier: Scalar) -> Variables:
        total = self.at(x).curvature(self.tau)
        if self.traits.has_guard:
            guard = self._seeing_all(x)
            total += barrier * guard.curvature(self.tau) / guard.value(self.tau, SURROGATE)
        return self.unit**2 * self.placement.pick(total)

    def load(self, x: HostVariables) -> float:
        return float(self.at(jax.device_put(x)).fastest()) / float(self.height)

    def rounding(self) -> float:
        return 1e-9  # for the evaluator's few poles

    def work(self) -> float:
        return 5e3 * len(self.unit)

    def ceilings(self) -> tuple[Ceiling, ...]:
        return () if self.probes is None else (_Headroom(self),)

    def _seeing_all(self, x: Variables) -> Sparse:
        return replace(self.at(x), output=None, noise=None)


class _Headroom(NamedTuple):
    """L over its ceiling. Its multiplier has a few columns."""

    objective: SparseObjective

    @property
    def least_softness(self) -> float:
        return SOFTNESS_OF_HEADROOM

    def solve_below(self, x: Variables, level: Scalar, columns: Columns) -> tuple[Bool[Array, ""], Columns]:
        height = self.objective.height
        return self.objective.at(x).solve_below(level * height, height * columns)

    def load_on(self, x: Variables, columns: Columns) -> Scalar:
        system = self.objective.at(x).system
        moving = jnp.asarray(system.subspace.moving)
        columns = jnp.where(moving[:, None], columns, 0)
        stretches = columns[system.edges[:, 0]] - columns[system.edges[:, 1]]
        load = jnp.sum(system.weights[:, None] * stretches**2)
        if system.leaders is not None:
            load += jnp.sum(jnp.where(moving, system.leaders, 0)[:, None] * columns**2)
        return load / self.objective.height

    def leverage(self) -> Variables:
        return abs(self.objective.unit) / self.objective.height

    def probes(self) -> Columns:
        assert self.objective.probes is not None
        return self.objective.probes


def sparse_objective(evaluator: Sparse, task: WeightTask) -> Objective:
    """The objective on the evaluator's plan, if that holds the task's links."""
    placement = place(evaluator, task)
    assert placement is not None
    probes = None
    if task.needs_room:
        probes = np.random.default_rng(0).normal(size=(evaluator.n, MULTIPLIER_RANK))
        probes = jax.device_put(probes / np.linalg.norm(probes))
    return SparseObjective(
        task.traits_of_modes(),
        unit=jax.device_put(padded(task.unit, len(placement.rows))),
        placement=placement,
        measure=task.measure,
        tau=jax.device_put(np.float64(task.tau)),
        height=jax.device_put(np.float64(task.ceiling)),
        probes=probes,
    )
