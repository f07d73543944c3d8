"""Stand-ins for a network that has no finite measure, so that no NaN arises in a value or a derivative."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from jaxdelay.compute.arrays import Scalar, Square
from jaxdelay.evaluate.dense.spectrum import Count, Spectrum, as_subspace, decompose, is_stable
from jaxdelay.model.inputs import is_laplacian
from jaxdelay.model.measure import EXACT, Measure
from jaxdelay.model.subspace import Subspace


class Safe(NamedTuple):
    """A Laplacian and a delay to compute with. Unless they are `finite`, the results are thrown away."""

    L: Square
    tau: Scalar
    finite: Bool[Array, ""]

    def or_else(self, value: Array, otherwise: float = jnp.inf) -> Array:
        """`value` for a stable and connected network."""
        return jnp.where(self.finite, value, otherwise)


def checked_spectrum(
    L: Square, nodes: Count | Subspace, *, values_suffice: bool = False
) -> tuple[Square, Spectrum, Bool[Array, ""]]:
    """L and its spectrum, or those of no links if it is no Laplacian; and whether it is one."""
    subspace = as_subspace(len(L), nodes)
    valid = is_laplacian(jax.lax.stop_gradient(L), subspace.drifts)
    L = jnp.where(valid, L, 0)
    return L, decompose(L, subspace, values_suffice=values_suffice), valid


def screen(
    L: Square, tau: Scalar, nodes: Count | Subspace = None, measure: Measure = EXACT, *, values_suffice: bool = False
) -> tuple[Safe, Spectrum]:
    """Decompose L and judge it. Only the verdict depends on τ, so a batch of delays shares the decomposition."""
    L, spectrum, valid = checked_spectrum(L, nodes, values_suffice=values_suffice)
    connected = valid & spectrum.is_resolved()
    finite = connected & (tau >= 0) & is_stable(spectrum.values[-1], tau, measure)
    safe = Safe(jnp.where(connected, L, 0), jnp.where(finite, tau, 0), finite)
    return safe, spectrum._replace(values=jnp.where(connected, spectrum.values, 1))
