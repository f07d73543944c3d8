"""A network's links without their weights: which matrix a vector of conductances stands for."""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxdelay.compute.arrays import Edges, PerNode, Scalar
from jaxdelay.compute.backend import quick_jit
from jaxdelay.evaluate.sparse.factor import Factor, factorise
from jaxdelay.evaluate.sparse.plan import Plan
from jaxdelay.model.subspace import Subspace

PerBranch = Float[Array, " branches"]
"""One number to each link and then, with leaders, one to each node's feed from the reference."""
_Values = TypeVar("_Values", Array, np.ndarray)


def differences(values: _Values, edges: Edges | np.ndarray) -> _Values:
    """bᵀ · values for each link."""
    return values[edges[:, 0]] - values[edges[:, 1]]  # pyright: ignore[reportReturnType]


class Layout(NamedTuple):
    """A node that does not move is part of the ground. So a link to it, like a feed, is a conductance to the ground."""

    plan: Plan
    edges: Edges
    subspace: Subspace

    @property
    def moving(self) -> Bool[Array, " n"]:
        """Which nodes have a state."""
        return jnp.asarray(self.subspace.moving)

    def branches(self, of_links: Array, of_feeds: Array) -> Array:
        """The two in one array. Without leaders there are no feeds."""
        return of_links if self.subspace.drifts else jnp.concatenate([of_links, of_feeds])

    def across(self, values: Array) -> Array:
        """bᵀ · values for each branch, where the values are zero at the nodes that do not move."""
        return self.branches(differences(values, self.edges), values)

    def degrees(self, conductances: PerBranch) -> PerNode:
        """The diagonal of the matrix."""
        links = conductances[: len(self.edges)]
        return self._at_nodes(conductances, jnp.stack([links, links], axis=1))

    def factor(self, conductances: PerBranch, offset: Scalar) -> Factor:
        """Of offset·I + the Laplacian of the conductances."""
        return factorise(self.plan, *self.grounded(conductances, offset))

    @quick_jit
    def grounded(self, conductances: PerBranch, offset: Scalar) -> tuple[Float[Array, " m"], PerNode]:
        """That matrix, as the conductances between nodes that move and those from each to the ground."""
        grounds = jnp.where(self.moving, offset, 0)
        if self.subspace.drifts:
            # With no offset the matrix is singular. One node is then grounded, which M Z M does not show.
            degrees = self.degrees(lax.stop_gradient(conductances))
            is_root = jnp.arange(len(degrees)) == degrees.argmax()
            return conductances, jnp.where(is_root & (offset == 0), degrees, grounds)
        links = conductances[: len(self.edges)]
        is_inner = self.moving[self.edges].all(axis=1)
        outer = jnp.where(is_inner, 0, links)
        return jnp.where(is_inner, links, 0), grounds + self._at_nodes(conductances, jnp.stack([outer, outer], axis=1))

    @quick_jit
    def resistances(self, of_links: Float[Array, " m"], diagonal: PerNode) -> PerBranch:
        """bᵀZ b for each branch, from what `Factor.resistances` gives."""
        if self.subspace.drifts:
            return of_links
        diagonal = jnp.where(self.moving, diagonal, 0)
        is_inner = self.moving[self.edges].all(axis=1)
        return self.branches(jnp.where(is_inner, of_links, diagonal[self.edges].sum(axis=1)), diagonal)

    def is_definite(self, factor: Factor) -> Bool[Array, ""]:
        """Whether every pivot is positive."""
        return factor.rank == self.subspace.node_count

    def times(self, conductances: PerBranch, columns: Float[Array, "n columns"]) -> Float[Array, "n columns"]:
        """The Laplacian of the conductances, times columns that are zero at the nodes that do not move."""
        currents = conductances[:, None] * self.across(columns)
        links = currents[: len(self.edges)]
        return self._at_nodes(currents, jnp.stack([links, -links], axis=1))

    def _at_nodes(self, of_branches: Array, at_ends: Array) -> Array:
        """For each node that moves, the sum of `at_ends` over its links, and its feed's entry in `of_branches`."""
        shape = (len(self.moving), *of_branches.shape[1:])
        total = jnp.zeros(shape, of_branches.dtype) if self.subspace.drifts else of_branches[len(self.edges) :]
        total = total.at[self.edges].add(at_ends)
        return jnp.where(jnp.expand_dims(self.moving, range(1, total.ndim)), total, 0)
