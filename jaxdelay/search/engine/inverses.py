"""The inverses that the update engine starts from. One source serves NumPy and JAX."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.linalg import blas, lapack

from jaxdelay.compute.backend import matmul, on_host, xp
from jaxdelay.evaluate.dense.evaluator import Spectral
from jaxdelay.evaluate.dense.resolvents import resolvent
from jaxdelay.evaluate.forms import bridge_threshold
from jaxdelay.model.measure import EXACT, NO_DELAY, Measure, Term
from jaxdelay.model.padding import padded
from jaxdelay.model.subspace import Subspace
from jaxdelay.search.grids import Cells, Grid, Matrix, Number
from jaxdelay.search.interface import SearchTask

_MILD_SPREAD = 100
_NEAR_THE_MARGIN = 0.98
# The pole at the margin, so heavy that nothing else counts: lowering this measure pushes the top eigenvalues down.
_BARRIER = Measure(((EXACT.stability_limit, 1e12),))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tracked:
    """Which resolvents a search keeps: one to each term of the measure, and then those that only guard.

    Attributes:
        tau: the delay that goes with the measure's poles.
        ceiling: for headroom, what λ_n must stay below.
        least_tree_ratio, has_skeleton: they tell bridges; see `with_bridge_guard`.
    """

    measure: Measure
    tau: Number
    ceiling: Number | None = None
    least_tree_ratio: Number = 0.0
    has_skeleton: bool = field(default=False, metadata={"static": True})

    @classmethod
    def of(cls, task: SearchTask, measure: Measure) -> "Tracked":
        """For this measure, with the task's delay and headroom."""
        poles, delay = task.model.closed_form(task.tau, measure)
        ceiling = None if task.longest_delay is None else np.float64(task.ceiling)
        return cls(poles, np.float64(delay), ceiling)

    def with_bridge_guard(self, n: int, spread: float = np.inf) -> "Tracked":
        """The same, safe for negative weights. `spread` is the heaviest weight over the lightest, if known.

        With weights alike, G tells bridges by a wide margin. Otherwise the engine also keeps the G of the skeleton,
        the unweighted network, where no spread of weights can blur them.
        """
        is_mild = spread <= _MILD_SPREAD
        return replace(self, least_tree_ratio=bridge_threshold(n, spread if is_mild else 1), has_skeleton=not is_mild)

    def barrier_at(self, largest_eigenvalue: float) -> "Tracked":
        """With a measure whose only pole lies just above this λ_n."""
        tau = _NEAR_THE_MARGIN * _BARRIER.stability_limit / largest_eigenvalue
        return replace(self, measure=_BARRIER, tau=np.float64(tau), ceiling=None)

    @property
    def term_count(self) -> int:
        """How many of the resolvents belong to the measure."""
        return len(self.measure.poles) + 1

    @property
    def bridge_guard(self) -> int:
        """Which resolvent tells bridges."""
        return self.term_count + (self.ceiling is not None) if self.has_skeleton else 0

    @property
    def margin_guard(self) -> int:
        """Which resolvent tells stability."""
        return 1 if self.ceiling is None else self.term_count

    def terms(self) -> list[Term]:
        """The measure's terms, and then one that guards the headroom and counts for nothing."""
        guard = [] if self.ceiling is None else [Term(0.0, 1.0, -1 / self.ceiling)]
        return self.measure.terms(self.tau) + guard

    def couplings(self, amount: Any) -> list[Any]:
        """The multiple of b bᵀ that adding `amount` to a link adds to the matrix behind each resolvent."""
        skeleton = [xp.sign(amount)] if self.has_skeleton else []
        return [term.slope * amount for term in self.terms()] + skeleton


class Matrices(NamedTuple):
    """A network as dense matrices: the Laplacian of its links, over the fixed base of the leaders' gains if any.

    `Lo` is None for the default output.
    """

    laplacian: Matrix
    leaders: Float[Any, " n"] | None
    Lo: Matrix | None
    subspace: Subspace

    @classmethod
    def of(cls, evaluator: Spectral, Lo: Matrix | None, subspace: Subspace) -> "Matrices":
        """The evaluator's network, as this L_o sees it."""
        if evaluator.grounding is None:
            return cls(evaluator.L, None, Lo, subspace)
        return cls(evaluator.grounding.laplacian, evaluator.grounding.leaders, Lo, subspace)

    @property
    def n(self) -> int:
        """The number of nodes, padding included."""
        return len(self.laplacian)

    @property
    def L(self) -> Matrix:
        """The matrix of x' = -L x."""
        return self.subspace.grounded(self.laplacian, self.leaders)

    def changed(self, grid: Grid, amounts: Cells) -> "Matrices":
        """With `amounts` added to the grid's links."""
        return self._with_links(self._links() + grid.adjacency(amounts, self.n))

    def skeleton(self) -> "Matrices":
        """With the same links and leaders, each of weight 1."""
        leaders = None if self.leaders is None else xp.sign(self.leaders)
        return self._with_links((self._links() != 0).astype(self.laplacian.dtype))._replace(leaders=leaders)

    def padded(self, size: int) -> "Matrices":
        """With padding nodes, on the host."""
        leaders = None if self.leaders is None else padded(self.leaders, size)
        Lo = None if self.Lo is None else padded(self.Lo, size, size)
        return Matrices(padded(self.laplacian, size, size), leaders, Lo, self.subspace.padded(size))

    def _links(self) -> Matrix:
        return xp.diag(self.laplacian.diagonal()) - self.laplacian

    def _with_links(self, links: Matrix) -> "Matrices":
        # Degrees are summed anew, so that a heavy link that is removed leaves no residue.
        return self._replace(laplacian=xp.diag(links.sum(axis=1)) - links)


class Inverses(NamedTuple):
    """Each tracked resolvent A, the sandwich A L_o A of each term, L_o itself, and the measure.

    Their rows and columns at some of the nodes serve as well as the whole, for links among those nodes.
    """

    resolvents: list[Matrix]
    sandwiches: list[Matrix]
    Lo: Matrix | None
    value: Number


def invert(matrices: Matrices, tracked: Tracked, grid: Grid | None = None, amounts: Cells | None = None) -> Inverses:
    """The inverses of the network, with `amounts` added to the links of a grid if there is one."""
    if grid is not None:
        matrices = matrices.changed(grid, amounts)
    L = matrices.L
    Lo = matrices.Lo
    subspace = matrices.subspace
    terms = tracked.terms()
    if on_host():
        resolvents = [_resolvent(L, term, subspace) for term in terms]
    else:  # one after another: side by side, the factorisations fight for the same threads
        stacked = Term(*(xp.array(column, L.dtype) for column in zip(*terms, strict=True)))
        resolvents = list(jax.lax.map(lambda term: _resolvent(L, term, subspace), stacked))
    if tracked.has_skeleton:
        resolvents.append(_resolvent(matrices.skeleton().L, NO_DELAY, subspace))
    counted = resolvents[: tracked.term_count]
    count = subspace.node_count.astype(L.dtype)

    def seen(matrix: Matrix) -> Number:
        """Tr[L_o X], for an X that is zero at the nodes that do not move."""
        if Lo is not None:
            return xp.sum(Lo * matrix)
        return matrix.trace() - matrix.sum() / count if subspace.drifts else matrix.trace()

    value = sum(term.factor * seen(inverse) for term, inverse in zip(terms, counted, strict=False))
    value += tracked.measure.polynomial(
        tracked.tau, count - int(subspace.drifts) if Lo is None else Lo.trace(), seen(L)
    )
    sandwiches = [_gram(inverse.T) if Lo is None else _product(inverse, _product(Lo, inverse)) for inverse in counted]
    # The engine's default output counts both ends of every link, which is wrong at a node that is the reference.
    if Lo is None and not subspace.drifts and not (on_host() and subspace.moving.all()):
        Lo = xp.diag(subspace.moving.astype(L.dtype))
    return Inverses(resolvents, sandwiches, Lo, value)


# On the host these three go through SciPy's BLAS alone. NumPy has its own, whose threads would fight with it.


def _resolvent(L: Matrix, term: Term, subspace: Subspace) -> Matrix:
    """`resolvent`, which on the host works in place. It is NaN unless the term is definite."""
    if not on_host():
        return resolvent(L, term, subspace)
    matrix = term.slope * L
    if subspace.drifts and term.offset == 0:
        matrix += L.trace() / len(L) ** 2
    # On the host there is no padding, and the reference has only zeros off the diagonal.
    diagonal = slice(None, None, len(L) + 1)
    matrix.flat[diagonal] += term.offset if subspace.drifts else np.where(subspace.moving, term.offset, 1)
    factor, failed = _LAPACK.dpotrf(matrix.T, lower=1, overwrite_a=1)
    if failed:
        return np.full_like(factor, np.nan)
    inverse, _ = _LAPACK.dtrtri(factor, lower=1, overwrite_c=1)
    if not subspace.drifts:
        inverse.flat[diagonal] *= subspace.moving
    return _gram(inverse)


def _gram(matrix: Matrix) -> Matrix:
    """XᵀX."""
    if not on_host():
        return matmul(matrix.T, matrix)
    upper = _BLAS.dsyrk(1.0, matrix, trans=1)
    upper.flat[:: len(upper) + 1] /= 2
    return np.add(upper.T, upper, order="C")


def _product(left: Matrix, right: Matrix) -> Matrix:
    return _BLAS.dgemm(1.0, right.T, left.T).T if on_host() else matmul(left, right)


# SciPy makes these modules' functions as it loads, so they have no declared types.
_BLAS: Any = blas
_LAPACK: Any = lapack
