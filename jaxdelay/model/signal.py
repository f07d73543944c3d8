"""What is seen and what is driven: the output C and the noise B."""

from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxdelay.compute.arrays import Flag, matmul, namespace, root_of
from jaxdelay.model.branches import Branches, at_ends, differences
from jaxdelay.model.inputs import Noise, Output, is_output
from jaxdelay.model.parts import Parts
from jaxdelay.model.subspace import Subspace
from jaxdelay.model.system import System


def parts_of(system: System, output: object, noise: object) -> Parts:
    """Those of the system, and the output and the noise unless they are the defaults."""
    return system.parts | {name for name, given in (("output", output), ("noise", noise)) if given is not None}


def screened(output: Output, noise: Noise, subspace: Subspace) -> tuple[Output, Noise, Flag]:
    """Both without the nodes that do not move, and whether they are valid. If not, zeros stand in for them."""
    moving = subspace.moving
    xp = namespace(output, noise, moving)
    is_valid = np.True_
    if output is not None:
        output = xp.where(moving[None, :], output, 0)
        is_valid &= is_output(cast(Array, output), subspace.drifts)
    if noise is not None:
        noise = xp.where(moving if noise.ndim == 1 else moving[:, None], noise, 0)
        is_valid &= xp.isfinite(noise).all()
    output, noise = (None if each is None else xp.where(is_valid, each, 0) for each in (output, noise))
    return output, noise, is_valid


def with_more_noise(noise: Noise, intensities: Float[Any, " n"]) -> Float[Any, "n ..."]:
    """The B of this noise together with another, which is independent at each node."""
    if noise is None or noise.ndim == 1:
        return root_of(intensities + (1 if noise is None else noise**2))
    xp = namespace(noise, intensities)
    return xp.concatenate([noise, xp.diag(root_of(intensities))], axis=1)


class Signal(NamedTuple):
    """L_o = M S Sᵀ M, through which a sum of traces sees the modes. Its methods take NumPy's arrays and JAX's alike.

    Attributes:
        factor: M S, or else the diagonal of S, with zeros at the nodes that do not move.
    """

    factor: Float[Any, "n ..."]
    subspace: Subspace

    @classmethod
    def of(cls, output: Output, noise: Noise, subspace: Subspace, dtype: np.dtype) -> "Signal":
        """S is Cᵀ, or else B: by duality, noise B gives the ρ_ss of unit noise seen through BᵀM."""
        given = noise if output is None else output.T
        if given is None:
            return cls(subspace.moving.astype(dtype), subspace)
        return cls(given * subspace.moving.astype(dtype) if given.ndim == 1 else subspace.project(given), subspace)

    @property
    def is_diagonal(self) -> bool:
        """Whether S is."""
        return self.factor.ndim == 1

    def times(self, columns: Any) -> Any:
        """M S X."""
        return self.subspace.project(
            self.factor[:, None] * columns if self.is_diagonal else matmul(self.factor, columns)
        )

    def seen(self, columns: Any) -> Any:
        """Sᵀ X."""
        return self.factor[:, None] * columns if self.is_diagonal else matmul(self.factor.T, columns)

    def gram(self) -> Any:
        """L_o, as a dense matrix."""
        if self.is_diagonal:
            return self.subspace.centred(namespace(self.factor).diag(self.factor**2))
        return matmul(self.factor, self.factor.T)

    def at_nodes(self) -> Any:
        """The diagonal of L_o; for a diagonal S, before the centring."""
        return self.factor**2 if self.is_diagonal else (self.factor**2).sum(axis=1)

    def across(self, ends: Any) -> Any:
        """bᵀL_o b for each branch."""
        if not self.is_diagonal:
            return (differences(self.factor, ends) ** 2).sum(axis=1)
        return at_ends(self.factor**2, ends).sum(axis=1) * (ends[:, 0] != ends[:, 1]).astype(self.factor.dtype)

    def trace(self) -> Any:
        """Tr L_o."""
        centring = 1 - self.subspace.average(self.factor.dtype) if self.is_diagonal else 1
        return (self.at_nodes() * centring).sum()

    def energy(self, branches: Branches) -> Any:
        """Tr[L_o L]. Its memory does not grow with the rank."""
        if self.is_diagonal:
            return (self.factor**2 * branches.degrees(len(self.factor))).sum()
        return jax.lax.map(jax.checkpoint(branches.energy), self.factor.T[:, :, None]).sum()  # pyright: ignore[reportPrivateImportUsage]


def signals_of(
    output: Output, noise: Noise, subspace: Subspace, dtype: np.dtype
) -> tuple[Signal | None, Signal | None]:
    """That of the output and that of the noise, each None for the default."""
    seen = None if output is None else Signal.of(output, None, subspace, dtype)
    return seen, None if noise is None else Signal.of(None, noise, subspace, dtype)
