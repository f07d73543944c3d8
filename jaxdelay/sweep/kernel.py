"""ρ_ss of a batch of networks of one size, for several outputs and delays, from one decomposition each."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.typing import NDArray

from jaxdelay.measure.poles import EXACT, HALF_PI
from jaxdelay.measure.spectral.spectrum import decompose, is_stable


class Measured(NamedTuple):
    """For each network: its margin, and ρ_ss by output and delay. A margin of NaN says that neither can be trusted."""

    margin: Any
    rho_ss: Any


def _measure_one(L: Array, grams: list[Array | None], amounts: Array, relative: Array) -> Measured:
    # A `Network` is valid and connected, so the checks of `screen`, which take long to compile, are not needed.
    spectrum = decompose(L)
    largest = spectrum.values[-1]
    margin = jnp.where(spectrum.values[0] > jnp.finfo(L.dtype).eps * largest, HALF_PI / largest, jnp.nan)
    tau = jnp.where(relative, amounts * margin, amounts)
    per_mode = EXACT.of_mode(spectrum.values[None, :], tau[:, None])
    totals = jnp.stack([jnp.sum(per_mode * spectrum.seen_by(Lo).visibility[None, :], axis=1) for Lo in grams])
    return Measured(margin, jnp.where(is_stable(largest, tau)[None, :], totals, jnp.inf))


measure_batch = jax.jit(jax.vmap(_measure_one, in_axes=(0, 0, None, None)))
"""Takes Laplacians, a stack of CᵀC (or None) for each output, the delays, and which are shares of the margin."""


def measure_on(
    devices: list[Any], laplacians: NDArray[Any], grams: list[NDArray[Any] | None], delays: NDArray[np.float64]
) -> Measured:
    """Share the batch evenly among `devices`, and bring the results back. `delays` has rows (amount, relative)."""
    sharding = NamedSharding(Mesh(np.array(devices), ("networks",)), PartitionSpec("networks"))
    batch = jax.device_put((laplacians, grams), sharding)
    return jax.device_get(measure_batch(*batch, delays[:, 0].astype(laplacians.dtype), delays[:, 1] != 0))
