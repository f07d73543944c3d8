"""The inverses that the update engine starts from. One source serves NumPy and JAX."""

from dataclasses import field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxdelay.compute.backend import on_host, xp
from jaxdelay.compute.pytrees import STATIC, pytree
from jaxdelay.evaluate.dense.evaluator import Dense
from jaxdelay.evaluate.dense.matrices import resolvent, sandwich, unweighted, with_degrees
from jaxdelay.evaluate.resolvents import bridge_threshold
from jaxdelay.model.measure import HALF_PI, NO_DELAY, Measure, Poles, Term
from jaxdelay.model.padding import padded
from jaxdelay.model.subspace import Subspace
from jaxdelay.search.grids import Cells, Grid, Matrix, Number
from jaxdelay.search.scorer import SearchTask

_MILD_SPREAD = 100
_NEAR_THE_MARGIN = 0.98
# The pole at the margin, so heavy that nothing else counts: lowering this measure pushes the top eigenvalues down.
_BARRIER = Poles(((HALF_PI, 1e12),))


@pytree
class Tracked:
    """Which resolvents a search keeps: one to each term of the measure, and then those that only guard.

    Attributes:
        ceiling: for headroom, what λ_n must stay below.
        least_tree_ratio, has_skeleton: they tell bridges; see `with_bridge_guard`.
    """

    measure: Measure
    ceiling: Number | None = None
    least_tree_ratio: Number | None = None
    has_skeleton: bool = field(default=False, metadata=STATIC)

    @classmethod
    def of(cls, task: SearchTask, surrogate: Poles | None) -> "Tracked":
        """With the task's delay and headroom."""
        clock = task.model.clock
        ceiling = np.float64(task.headroom.ceiling(clock)) if task.headroom.is_asked else None
        return cls(task.model.system.measure(np.float64(task.headroom.tau), surrogate), ceiling)

    def with_bridge_guard(self, n: int, spread: float = np.inf) -> "Tracked":
        """The same, safe for negative weights. `spread` is the heaviest weight over the lightest, if known.

        With weights alike, G tells bridges by a wide margin. Otherwise the engine also keeps the G of the skeleton,
        the unweighted network, where no spread of weights can blur them.
        """
        is_mild = spread <= _MILD_SPREAD
        return replace(self, least_tree_ratio=bridge_threshold(n, spread if is_mild else 1), has_skeleton=not is_mild)

    def barrier_at(self, largest_eigenvalue: float) -> "Tracked":
        """With a measure whose only pole lies just above this λ_n."""
        tau = _NEAR_THE_MARGIN * HALF_PI / largest_eigenvalue
        return replace(self, measure=Measure(_BARRIER, np.float64(tau)), ceiling=None)

    @property
    def term_count(self) -> int:
        """How many of the resolvents belong to the measure."""
        return len(self.measure.poles.pairs) + 1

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
        return self.measure.terms() + guard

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
    def of(cls, evaluator: Dense, Lo: Matrix | None) -> "Matrices":
        """The evaluator's network, as this L_o sees it."""
        return cls(evaluator.of_links(), evaluator.system.leaders, Lo, evaluator.system.subspace)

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
        # Degrees are summed anew, so that a heavy link that is removed leaves no residue.
        links = xp.diag(self.laplacian.diagonal()) - self.laplacian
        return self._replace(laplacian=with_degrees(links + grid.adjacency(amounts, self.n)))

    def skeleton(self) -> "Matrices":
        """With the same links and leaders, each of weight 1."""
        leaders = None if self.leaders is None else xp.sign(self.leaders)
        return self._replace(laplacian=unweighted(self.laplacian), leaders=leaders)

    def padded(self, size: int) -> "Matrices":
        """With padding nodes, on the host."""
        leaders = None if self.leaders is None else padded(self.leaders, size)
        Lo = None if self.Lo is None else padded(self.Lo, size, size)
        subspace = replace(self.subspace, moving=padded(self.subspace.moving, size))
        return Matrices(padded(self.laplacian, size, size), leaders, Lo, subspace)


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
        resolvents = [resolvent(L, term, subspace) for term in terms]
    else:  # one after another: side by side, the factorisations fight for the same threads
        stacked = Term(*(xp.array(column, L.dtype) for column in zip(*terms, strict=True)))
        resolvents = list(jax.lax.map(lambda term: resolvent(L, term, subspace), stacked))
    if tracked.has_skeleton:
        resolvents.append(resolvent(matrices.skeleton().L, NO_DELAY, subspace))
    counted = resolvents[: tracked.term_count]
    value = sum(term.factor * subspace.seen(inverse, Lo) for term, inverse in zip(terms, counted, strict=False))
    power = subspace.mode_count.astype(L.dtype) if Lo is None else Lo.trace()
    value += tracked.measure.polynomial(power, subspace.seen(L, Lo))
    sandwiches = [sandwich(inverse, Lo) for inverse in counted]
    # The engine's default output counts both ends of every link, which is wrong at a node that is the reference.
    if Lo is None and not subspace.drifts and not (on_host() and subspace.moving.all()):
        Lo = xp.diag(subspace.moving.astype(L.dtype))
    return Inverses(resolvents, sandwiches, Lo, value)
