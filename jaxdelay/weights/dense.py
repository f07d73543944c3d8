"""The measure as a function of some links' weights, from one dense decomposition at each point."""

import math
from dataclasses import dataclass, field, replace
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from jaxdelay.compute.arrays import Edges, Scalar, Square, matmul
from jaxdelay.compute.backend import quick_jit
from jaxdelay.devices import check_memory
from jaxdelay.evaluate.dense.covariance import steady_covariance
from jaxdelay.evaluate.dense.derivatives import evaluate
from jaxdelay.evaluate.dense.evaluator import Spectral
from jaxdelay.evaluate.dense.host import laplacian_on_host, spectrum_of
from jaxdelay.evaluate.dense.resolvents import inverse_cholesky, link_curvature, resolvent
from jaxdelay.evaluate.dense.screening import screen
from jaxdelay.evaluate.dense.spectrum import Spectrum
from jaxdelay.model.measure import Measure
from jaxdelay.model.padding import padded, padded_links, padded_nodes
from jaxdelay.model.subspace import Subspace
from jaxdelay.weights.objective import (
    SOFTNESS_OF_HEADROOM,
    Ceiling,
    Columns,
    HostVariables,
    Objective,
    Ray,
    Reading,
    Variables,
    WeightTask,
    with_barrier,
)

PLAIN_STEPS = 100  # most problems end within these


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DenseObjective(Objective):
    """Its nodes and links are padded to the ladder of sizes.

    Attributes:
        base: the matrix with no variable added.
        gram: L_o, or None for the default.
        drive: M B Bᵀ M, if there is noise as well as an output.
        delay: the one to use with `measure`.
        height: the ceiling of λ_n, which is a constraint of its own if it `needs_room`.
        spread: λ_n/λ_2 of the network as given. The rounding in a gradient grows with it.
    """

    base: Square
    subspace: Subspace
    edges: Edges
    gram: Square | None
    drive: Square | None
    measure: Measure
    delay: Scalar
    height: Scalar
    spread: Scalar
    needs_room: bool = field(metadata={"static": True})

    compiling = "quick"  # a step's time goes to LAPACK

    def matrix(self, x: Variables) -> Square:
        """The base with the links added."""
        is_diagonal = jnp.eye(len(self.base), dtype=bool)
        half = jnp.zeros_like(self.base).at[self.edges[:, 0], self.edges[:, 1]].add(self.unit * x, mode="drop")
        adjacency = jnp.where(is_diagonal, 0, half + half.T - self.base)
        # Degrees are summed anew, so that removing a heavy link leaves no residue.
        degrees = adjacency.sum(axis=1)
        if not self.subspace.drifts:
            degrees += self.base.sum(axis=1)
        moving = self.subspace.moving
        return jnp.where(moving[:, None] & moving[None, :], jnp.diag(degrees) - adjacency, 0)

    @quick_jit
    def value(self, x: Variables) -> Scalar:
        return self._value_and_guard(x)[0]

    @quick_jit
    def read(self, x: Variables, barrier: Scalar) -> Reading:
        def merit_of(x: Variables) -> tuple[Scalar, Scalar]:
            value, guard = self._value_and_guard(x)
            merit = with_barrier(value, guard, barrier) if self.traits.has_guard else value
            return merit, value

        (merit, value), gradient = jax.value_and_grad(merit_of, has_aux=True)(x)
        return Reading(value, merit, gradient)

    def curvature(self, x: Variables, barrier: Scalar) -> Variables:
        # The terms that guard connection and stability hold nearly all of it.
        terms = self.measure.terms(self.delay)[:2]
        L = self.matrix(x)
        inverses = [resolvent(L, term, self.subspace) for term in terms]
        seen = self.gram
        if seen is not None:
            projector = self.subspace.projector(L.dtype)
            guard = sum(
                term.factor * jnp.sum(projector * inverse) for term, inverse in zip(terms, inverses, strict=True)
            )
            seen = seen + barrier / guard * projector
        return self.unit**2 * link_curvature(terms, inverses, seen, self.edges)

    def load(self, x: HostVariables) -> float:
        return float(self.spectrum(x).values[-1] / self.height)

    def work(self) -> float:
        return 0.15 * len(self.base) ** 3 + 250 * len(self.unit)

    def ceilings(self) -> tuple[Ceiling, ...]:
        return (_Headroom(self),) if self.needs_room else ()

    def ray(self, x: HostVariables) -> Ray:
        if not self.traits.is_convex:
            return Ray(self, x)
        return _RayOfModes(self, x) if self.traits.is_homogeneous else _RayOfSpectra(self, x)

    def rounding(self) -> float:
        return min(1e-16 * float(self.spread), 1e-7)

    def spectrum(self, x: HostVariables, gram: Square | None = None, *, vectors: bool = False) -> Spectrum:
        """On the host, where nothing compiles for it: the modes, as `gram` sees them."""
        moving = np.asarray(self.subspace.moving)
        n = int(np.flatnonzero(moving)[-1]) + 1
        size = len(self.base)
        edges = np.minimum(np.asarray(self.edges, np.int64), size - 1)  # padding has no weight
        L = np.asarray(self.base) + laplacian_on_host(size, edges, np.asarray(self.unit) * x)
        subspace = replace(self.subspace, moving=moving[:n])
        grounded = L[:n, :n] * np.outer(subspace.moving, subspace.moving)
        return spectrum_of(grounded, None if gram is None else np.asarray(gram)[:n, :n], subspace, vectors=vectors)

    def _value_and_guard(self, x: Variables) -> tuple[Scalar, Scalar]:
        safe, spectrum = screen(self.matrix(x), self.delay, self.subspace, self.measure)
        if self.gram is not None and self.drive is not None:
            value = jnp.sum(self.gram * steady_covariance(safe, spectrum, self.drive, self.measure))
        else:
            value = evaluate(self.measure, 0, spectrum, safe.L, safe.tau, self.gram)
        guard = evaluate(self.measure, 0, spectrum, safe.L, safe.tau, None)
        return safe.or_else(value), safe.or_else(guard)


class _Headroom(NamedTuple):
    """L over its ceiling. Its multiplier has full rank."""

    objective: DenseObjective

    @property
    def least_softness(self) -> float:
        return SOFTNESS_OF_HEADROOM

    def solve_below(self, x: Variables, level: Scalar, columns: Columns) -> tuple[Bool[Array, ""], Columns]:
        slack = level * jnp.eye(len(columns), dtype=x.dtype) - self.objective.matrix(x) / self.objective.height
        factor = inverse_cholesky(slack)
        return (factor.diagonal() > 0).all(), matmul(factor.T, matmul(factor, columns))

    def load_on(self, x: Variables, columns: Columns) -> Scalar:
        return jnp.sum(self.objective.matrix(x) * matmul(columns, columns.T)) / self.objective.height

    def leverage(self) -> Variables:
        return abs(self.objective.unit) / self.objective.height

    def probes(self) -> Columns:
        projector = self.objective.subspace.projector(self.objective.unit.dtype)
        return projector / jnp.linalg.norm(projector)


class _RayOfModes(Ray):
    """One spectrum serves for every multiple."""

    def __init__(self, objective: DenseObjective, x: HostVariables) -> None:
        super().__init__(objective, x)
        self.spectrum = objective.spectrum(x, objective.gram)
        self.measure = objective.measure
        self.delay = float(objective.delay)
        self.height = float(objective.height)

    def value(self, scale: float) -> float:
        return self.spectrum.scaled(scale).rho(self.delay, self.measure)

    def elasticity(self, scale: float) -> float:
        value = self.value(scale)
        if value == math.inf:
            return math.nan
        values = scale * np.asarray(self.spectrum.values)
        slopes = self.measure.divided_difference(values, values, self.delay)
        return float((self.spectrum.visibility * values) @ slopes) / value

    def load(self, scale: float) -> float:
        return scale * float(self.spectrum.values[-1]) / self.height


class _RayOfSpectra(Ray):
    """Finite gains do not scale with the weights, so each multiple has a spectrum of its own. Nothing compiles."""

    objective: DenseObjective

    def __init__(self, objective: DenseObjective, x: HostVariables) -> None:
        super().__init__(objective, x)
        self.spectrum_at = cache(lambda scale: objective.spectrum(scale * x, objective.gram))

    def value(self, scale: float) -> float:
        return self.spectrum_at(scale).rho(float(self.objective.delay), self.objective.measure)

    def elasticity(self, scale: float) -> float:
        objective = self.objective
        delay = float(objective.delay)
        spectrum = objective.spectrum(scale * self.x, objective.gram, vectors=True)
        value = spectrum.rho(delay, objective.measure)
        if value == math.inf:
            return math.nan
        values = np.asarray(spectrum.values)
        vectors = np.asarray(spectrum.vectors)
        n = len(vectors)
        scaling_part = np.diag(values) - vectors.T @ np.asarray(objective.base)[:n, :n] @ vectors
        if objective.gram is None:
            return float(objective.measure.divided_difference(values, values, delay) @ scaling_part.diagonal()) / value
        gram = vectors.T @ np.asarray(objective.gram)[:n, :n] @ vectors
        slopes = objective.measure.divided_difference(values[:, None], values[None, :], delay)
        return float(np.sum(slopes * gram * scaling_part)) / value

    def load(self, scale: float) -> float:
        return float(self.spectrum_at(scale).values[-1] / self.objective.height)


def dense_objective(evaluator: Spectral, task: WeightTask) -> Objective:
    """The objective on a dense matrix. Its arrays are NumPy's, so that nothing compiles before it must."""
    model = task.model
    check_memory(14 * evaluator.n**2 + 30 * len(task.edges), "use the sparse evaluator, or fewer candidates")
    size = padded_nodes(evaluator.n)
    count = padded_links(len(task.edges), max(512, 8 * size))
    drive = None if model.is_convex else replace(model, output=None).gram
    measure, delay = model.closed_form(task.tau, task.measure)
    eigenvalues = evaluator.modes(model).values
    arrays: dict = {
        "spread": np.float64(eigenvalues[-1] / eigenvalues[0] if eigenvalues[0] > 0 else np.inf),
        "unit": padded(task.unit, count),
        "base": padded(task.fixed_matrix(), size, size),
        "edges": padded(task.edges.astype(np.int32), count, fill=size),
        "gram": None if model.gram is None else padded(model.gram, size, size),
        "drive": None if drive is None else padded(drive, size, size),
        "delay": np.float64(delay),
        "height": np.float64(task.ceiling),
    }
    traits = task.traits_of_modes(PLAIN_STEPS)
    return DenseObjective(
        traits, subspace=model.subspace.padded(size), measure=measure, needs_room=task.needs_room, **arrays
    )
