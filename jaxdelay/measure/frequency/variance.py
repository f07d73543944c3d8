"""Steady variances as integrals of the response to the noise."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
from jax import Array
from jaxtyping import Bool, Complex, Float

from jaxdelay.measure.arrays import Scalar
from jaxdelay.measure.frequency.backend import (
    held,
    matmul,
    xp,
)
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
            output = xp.where(real[None, :], output, 0)
            bounded &= rows_sum_to_zero(output)
            output = xp.where(bounded, output, 0)
        if noise is not None:
            noise = xp.where(real if noise.ndim == 1 else real[:, None], noise, 0)
            bounded &= xp.isfinite(noise).all()
            noise = xp.where(bounded, noise, 0)
            noisy = (noise != 0).reshape(len(real), -1).any(axis=1)
        if model.directed and not model.own_latency:
            # Followers with a fresh own state trail a leader by its speed, which noise may drive without bound.
            settles = xp.where(model.a[0] == 0, _is_hurwitz(model.a[1:]), _is_hurwitz(model.a))
            bounded &= settles | ~(model.drifts_freely & model.lagging.any() & (noisy & model.heard[model.root]).any())
        return cls(model, output, noise, bounded)

    def seen(self, matrices: Complex[Array, "s n columns"]) -> Complex[Array, "s rows columns"]:
        """C times each matrix."""
        if self.output is not None:
            return matmul(self.model.lift(self.output)[None], matrices)
        real = self.model.real[None, :, None]
        return xp.where(real, matrices - matrices.sum(axis=1, keepdims=True) / self.model.lift(real.sum()), 0)

    def driven(self, matrices: Complex[Array, "s rows n"]) -> Complex[Array, "s rows sources"]:
        """Each matrix times B."""
        if self.noise is None:
            return matrices
        noise = self.model.lift(self.noise)
        return matrices * noise[None, None, :] if noise.ndim == 1 else matmul(matrices, noise[None])

    def transfer(self, nodes: Panel, response: Response) -> Complex[Array, "s rows sources"]:
        """C (Δ⁻¹ - shift) B at each node."""
        shift = xp.where(xp.diag(self.model.real)[None], nodes.shift[:, None, None], 0)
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
        shares = model.real.astype(rates.dtype) if self.output is None else xp.sum(self.output**2, axis=0)
        pole = power_of_two(shares.sum() / xp.sum(xp.where(shares > 0, shares / rates, 0)) / 2)
        return xp.where((pole > 0) & (pole < 1), pole, 1)

    def integrate(self) -> Sweep:
        """ρ_ss in the model's units, with its mesh."""

        def probe(nodes: Panel, response: Response) -> tuple[Array, Array]:
            return self.power(nodes, response).sum(axis=1, keepdims=True), nodes.s[:, None][:, :0]

        return self.screened(sweep(self.model, probe, pole=self.pole()))

    def is_stable(self) -> Bool[Array, ""]:
        """By the count of roots alone, which takes fewer panels than the integral."""

        def probe(nodes: Panel, _: Response) -> tuple[Array, Array]:
            return nodes.weight[:, None], nodes.s[:, None][:, :0]

        model = replace(self.model, apart=self.model.directed)
        return sweep(model, probe, cuts=xp.asarray([1, 1 / 4, 1 / 32], model.tau.dtype)).stable[0]

    def screened(self, found: Sweep) -> Sweep:
        """With no panel to differentiate, unless the value is finite."""
        stable = found.stable & found.stable[0] & self.bounded & xp.isfinite(found.total)
        return found._replace(stable=stable, mesh=found.mesh._replace(used=xp.where(stable[0], found.mesh.used, 0)))

    def value(self, found: Sweep) -> Scalar:
        """ρ_ss in the system's units."""
        return xp.where(found.stable[0], abs(found.total[0]) * self.model.loudness, xp.inf)

    def trust(self, found: Sweep) -> Trust:
        """In the network's own value."""
        error = xp.where(found.stable[0] & (found.error[0] > 0), found.error[0] / abs(found.total[0]), 0)
        return Trust(error, (found.decided[0] & xp.isfinite(found.total[0])) | ~self.bounded)

    def mesh_for_derivatives(self, found: Sweep, in_delays: bool, latency: Scalar | float = 0.0) -> Mesh:
        """`latency` is the longest of any link that is not in the model."""
        model = self.model
        delay = held(model.tau + xp.maximum(xp.max(model.latency, initial=0), latency))
        return refined(found.mesh, found.sizes / abs(found.total[0]), delay, in_delays, 10 * tolerance(delay.dtype))

    def delay_slope(self, nodes: Panel, response: Response) -> Float[Array, " s"]:
        """The integrand's derivative in τ, from dΔ⁻¹/dτ = s Δ⁻¹ (I - a Δ⁻¹)."""
        G, s, own = response.relative, nodes.s[:, None, None], self.model.own(nodes.s)[:, None, None]
        change = self.driven(self.seen(s * (G - own * matmul(G, G + response.common[:, None, :]))))
        return 2 * xp.sum(self.transfer(nodes, response).conj() * change, axis=(1, 2)).real


def squared(values: Array) -> Array:
    """|values|², with a derivative at zero."""
    return values.real**2 + values.imag**2


def _is_hurwitz(coefficients: Array) -> Bool[Array, ""]:
    """Routh's test of a polynomial whose coefficients rise in power and end with 1."""
    falling, passes = list(coefficients[::-1]), xp.array(True)
    while len(falling) > 1:
        passes = passes & (falling[1] > 0)
        ratio, rest = falling[0] / falling[1], [*falling[1:], 0]
        falling = [each - ratio * rest[i + 1] if i % 2 else each for i, each in enumerate(rest[:-1])]
    return passes
