"""What a search may do: the network, its candidates, and the limits. It stays fixed through the search."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdelay.measure.arrays import Scalar, Square
from jaxdelay.measure.poles import HALF_PI, Measure, Term
from jaxdelay.measure.spectral.forms import bridge_threshold
from jaxdelay.solvers.discrete.grids import Cells, Grid, Index

_MILD_SPREAD = 100


class Limits(NamedTuple):
    """The price of each new link, the most to spend, and how many more links each node may take."""

    prices: Cells
    budget: Scalar
    ports: Float[Array, " n"]


class Inverses(NamedTuple):
    """The resolvent A behind each of a space's `couplings`, the sandwich A L_o A of each term, and the measure."""

    resolvents: list[Square]
    sandwiches: list[Square]
    value: Scalar


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Space:
    """A stable network, and the signed weight that each link of the grid may gain. Zero is no candidate.

    Attributes:
        L: the Laplacian, whose nodes past `node_count` are padding. Or its `Inverses` on some of the nodes, which
            serve as well for links among those, until rounding asks for a new start.
        longest_delay: for headroom, a longer delay than `tau` at which the network must stay stable too.
        least_tree_ratio, has_skeleton: they tell bridges; see `with_bridge_guard`.
    """

    measure: Measure
    L: Square | Inverses
    node_count: Index
    tau: Scalar
    Lo: Square | None
    grid: Grid
    weights: Cells
    longest_delay: Scalar | None = None
    limits: Limits | None = None
    least_tree_ratio: Scalar | float = 0.0
    has_skeleton: bool = field(default=False, metadata={"static": True})

    def with_bridge_guard(self, n: int, spread: float = np.inf) -> "Space":
        """The same space, safe for negative weights. `spread` is the heaviest weight over the lightest, if known.

        With weights alike, G tells bridges by a wide margin. Otherwise the engine also keeps the G of the skeleton,
        the unweighted network, where no spread of weights can blur them.
        """
        is_mild = spread <= _MILD_SPREAD
        return replace(self, least_tree_ratio=bridge_threshold(n, spread if is_mild else 1), has_skeleton=not is_mild)

    @property
    def term_count(self) -> int:
        """How many of the resolvents belong to the measure."""
        return len(self.measure.poles) + 1

    @property
    def bridge_guard(self) -> int:
        """Which resolvent tells bridges."""
        return -1 if self.has_skeleton else 0

    @property
    def margin_guard(self) -> int:
        """Which resolvent tells stability."""
        return 1 if self.longest_delay is None else self.term_count

    def terms(self) -> list[Term]:
        """The measure's terms, and then one that guards the headroom and counts for nothing."""
        guard = [] if self.longest_delay is None else [Term(0.0, HALF_PI, -self.longest_delay)]
        return self.measure.terms(self.tau) + guard

    def couplings(self, amount: Array) -> list[Array]:
        """The multiple of b bᵀ that adding `amount` to a link adds to the matrix behind each resolvent."""
        return [term.slope * amount for term in self.terms()] + [jnp.sign(amount)] * self.has_skeleton
