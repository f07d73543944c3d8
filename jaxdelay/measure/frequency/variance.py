"""Steady variances as integrals of the response to the noise."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex, Float

from jaxdelay.measure.arrays import Scalar, matmul
from jaxdelay.measure.frequency.characteristic import Characteristic, Response, power_of_two
from jaxdelay.measure.frequency.panels import Mesh, Panel, refined
from jaxdelay.measure.frequency.reach import adjacency
from jaxdelay.measure.frequency.sweep import Sweep, sweep, tolerance
from jaxdelay.measure.inputs import Noise, Output, rows_sum_to_zero


class Trust(NamedTuple):
    """How far a result holds: its estimated relative error, and whether the count of roots came out."""

    error: Array
    decided: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Channel:
    """A model with its output C and noise B, which are safe to compute with. If not `bounded`, its value is +inf."""

    model: Characteristic
    output: Output
    noise: Noise
    bounded: Bool[Array, ""]

    @classmethod
    def of(cls, model: Characteristic, output: Output, noise: Noise) -> "Channel":
        """Screen the output and the noise, and take padding out of both."""
        real, bounded, noisy = model.real, model.sound, model.real
        if output is not None:
            output = jnp.where(real[None, :], output, 0)
            bounded &= rows_sum_to_zero(output)
            output = jnp.where(bounded, output, 0)
        if noise is not None:
            noise = jnp.where(real if noise.ndim == 1 else real[:, None], noise, 0)
            bounded &= jnp.isfinite(noise).all()
            noise = jnp.where(bounded, noise, 0)
            noisy = (noise != 0).reshape(len(real), -1).any(axis=1)
        if model.directed and not model.own_latency:
            # Followers with a fresh own state trail a leader by its speed, which noise may drive without bound.
            settles = jnp.where(model.a[0] == 0, _is_hurwitz(model.a[1:]), _is_hurwitz(model.a))
            bounded &= settles | ~(model.drifts_freely & model.lagging.any() & (noisy & model.heard[model.root]).any())
        return cls(model, output, noise, bounded)

    def seen(self, matrices: Complex[Array, "s n columns"]) -> Complex[Array, "s rows columns"]:
        """C times each matrix."""
        if self.output is not None:
            return matmul(self.model.lift(self.output)[None], matrices)
        real = self.model.real[None, :, None]
        return jnp.where(real, matrices - matrices.sum(axis=1, keepdims=True) / self.model.lift(real.sum()), 0)

    def driven(self, matrices: Complex[Array, "s rows n"]) -> Complex[Array, "s rows sources"]:
        """Each matrix times B."""
        if self.noise is None:
            return matrices
        noise = self.model.lift(self.noise)
        return matrices * noise[None, None, :] if noise.ndim == 1 else matmul(matrices, noise[None])

    def transfer(self, nodes: Panel, response: Response) -> Complex[Array, "s rows sources"]:
        """C (Δ⁻¹ - shift) B at each node."""
        shift = jnp.where(jnp.diag(self.model.real)[None], nodes.shift[:, None, None], 0)
        return self.driven(self.seen(response.relative - shift))

    def power(self, nodes: Panel, response: Response) -> Float[Array, "s rows"]:
        """The integrand of each output."""
        return squared(self.transfer(nodes, response)).sum(axis=2)

    def pole(self) -> Scalar | None:
        """The shift's pole: near the rate of the nodes that the output sees, so that little cancels."""
        if not (model := self.model).first_order:
            return None
        sizes = adjacency(len(model.real), model.edges, abs(model.weights), directed=False)
        rates = abs(model.a[0]) + abs(model.k[0]) * sizes.sum(axis=1) / (2 if model.directed else 1)
        shares = model.real.astype(rates.dtype) if self.output is None else jnp.sum(self.output**2, axis=0)
        pole = power_of_two(shares.sum() / jnp.sum(jnp.where(shares > 0, shares / rates, 0)) / 2)
        return jnp.where((pole > 0) & (pole < 1), pole, 1)

    def integrate(self) -> Sweep:
        """ρ_ss in the model's units, with its mesh."""

        def probe(nodes: Panel, response: Response) -> tuple[Array, Array]:
            return self.power(nodes, response).sum(axis=1, keepdims=True), nodes.s[:, None][:, :0]

        return self.screened(sweep(self.model, probe, pole=self.pole()))

    def screened(self, found: Sweep) -> Sweep:
        """With no panel to differentiate, unless the value is finite."""
        stable = found.stable & found.stable[0] & self.bounded & jnp.isfinite(found.total)
        return found._replace(stable=stable, mesh=found.mesh._replace(count=jnp.where(stable[0], found.mesh.count, 0)))

    def trust(self, found: Sweep) -> Trust:
        """In the network's own value."""
        error = jnp.where(found.stable[0] & (found.error[0] > 0), found.error[0] / abs(found.total[0]), 0)
        return Trust(error, (found.decided[0] & jnp.isfinite(found.total[0])) | ~self.bounded)

    def mesh_for_derivatives(self, found: Sweep, in_delays: bool, latency: Scalar | float = 0.0) -> Mesh:
        """`latency` is the longest of any link that is not in the model."""
        model = self.model
        delay = jax.lax.stop_gradient(model.tau + jnp.maximum(jnp.max(model.latency, initial=0), latency))
        return refined(found.mesh, found.sizes / abs(found.total[0]), delay, in_delays, 10 * tolerance(delay.dtype))


def squared(values: Array) -> Array:
    """|values|², with a derivative at zero."""
    return values.real**2 + values.imag**2


def _is_hurwitz(coefficients: Array) -> Bool[Array, ""]:
    """Routh's test of a polynomial whose coefficients rise in power and end with 1."""
    falling, passes = list(coefficients[::-1]), jnp.array(True)
    while len(falling) > 1:
        passes &= falling[1] > 0
        ratio, rest = falling[0] / falling[1], [*falling[1:], 0]
        falling = [each - ratio * rest[i + 1] if i % 2 else each for i, each in enumerate(rest[:-1])]
    return passes
