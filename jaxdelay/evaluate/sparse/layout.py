"""A network's links without their weights: which matrix a vector of conductances stands for."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxdelay.compute.arrays import Edges, Flag, PerNode, Scalar
from jaxdelay.compute.backend import quick_jit
from jaxdelay.evaluate.evaluator import PerBranch
from jaxdelay.evaluate.sparse.factor import Factor, factorise
from jaxdelay.evaluate.sparse.plan import Plan
from jaxdelay.model.branches import Branches, at_ends
from jaxdelay.model.subspace import Subspace
from jaxdelay.model.system import System


class Layout(NamedTuple):
    """A node that does not move is part of the ground. So a link to it, like a feed, is a conductance to the ground."""

    plan: Plan
    ends: Edges
    subspace: Subspace

    @property
    def moving(self) -> Bool[Array, " n"]:
        """Which nodes have a state."""
        return jnp.asarray(self.subspace.moving)

    @property
    def edges(self) -> Edges:
        """The ends of the links, which come before the feeds."""
        return self.ends[: len(self.plan.links)]

    def degrees(self, conductances: PerBranch) -> PerNode:
        """The diagonal of the matrix."""
        return jnp.where(self.moving, Branches(self.ends, conductances).degrees(len(self.moving)), 0)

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
        is_inner = at_ends(self.moving, self.ends).all(axis=1)
        to_ground = self.degrees(jnp.where(is_inner, 0, conductances))
        return jnp.where(is_inner, conductances, 0)[: len(self.edges)], grounds + to_ground

    @quick_jit
    def resistances(self, of_links: Float[Array, " m"], diagonal: PerNode) -> PerBranch:
        """bᵀZ b for each branch, from what `Factor.resistances` gives."""
        if self.subspace.drifts:
            return of_links
        diagonal = jnp.where(self.moving, diagonal, 0)
        is_inner = self.moving[self.edges].all(axis=1)
        return jnp.concatenate([jnp.where(is_inner, of_links, diagonal[self.edges].sum(axis=1)), diagonal])

    def is_definite(self, factor: Factor) -> Flag:
        """Whether every pivot is positive."""
        return factor.rank == self.subspace.node_count


@quick_jit
def laid_out(system: System, plan: Plan) -> tuple[Layout, PerBranch, Flag]:
    """The layout, the weights of the branches, and whether the system is valid. If it is not, they are all zero."""
    valid = system.is_valid()
    branches = system.branches()
    # Given a million links as constants, XLA would spend minutes folding sums over them.
    layout = lax.optimization_barrier(Layout(plan, jnp.asarray(branches.ends), system.subspace))
    return layout, jnp.where(valid, branches.weights, 0), valid
