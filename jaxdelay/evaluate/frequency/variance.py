"""Steady variances as integrals of the response to the noise."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxdelay.compute.arrays import Flag, PerNode, Scalar, Square, is_traced, matmul, root_of
from jaxdelay.compute.backend import put, stop_gradient, xp
from jaxdelay.compute.pytrees import pytree
from jaxdelay.evaluate.frequency.characteristic import Characteristic, Resolvent
from jaxdelay.evaluate.frequency.connectivity import adjacency
from jaxdelay.evaluate.frequency.loop import Loop, power_of_two_above, where_it_outweighs
from jaxdelay.evaluate.frequency.panels import Mesh, Panel, refined
from jaxdelay.evaluate.frequency.quadrature import Quadrature, Samples, integrate, tolerance
from jaxdelay.evaluate.frequency.ripple import Ripple
from jaxdelay.model.controller import sensed_power
from jaxdelay.model.inputs import Noise, Output
from jaxdelay.model.signal import screened, with_more_noise
from jaxdelay.model.system import System

Responses = Complex[Array, "s rows n"]
"""How each row answers unit noise at each node."""


class Accuracy(NamedTuple):
    """The estimated relative error of one result or of many, and whether each count of roots came out."""

    error: Array
    decided: Array

    def doubt(self) -> str:
        """Why the results may be wrong, if they may. Under a transformation that cannot be seen."""
        if is_traced(self):
            return ""
        if not np.all(np.asarray(self.decided)):
            reason = "a root lies within rounding of the axis, or the delays or weights span too many decades"
            return f"stability could not be shown, and is taken as lost: {reason}"
        errors = np.asarray(self.error)
        promised = 1e-6 if errors.dtype.itemsize == 8 else 1e-3
        worst = errors.max(initial=0)
        if worst > promised:
            reason = "the network is very near its margin, or its delays or weights span many decades"
            return f"the integral may be off by a relative {worst:.0e}: {reason}"
        return ""


@dataclass(frozen=True)
class Transfer(ABC):
    """The transfer C Δ⁻¹ B from the noise to the output, safe to compute with. If not `bounded`, ρ_ss is +inf."""

    delta: Loop
    bounded: Flag

    @abstractmethod
    def power(self, nodes: Panel, resolvent: Any) -> Float[Array, "s parts"]:
        """The integrand, in parts that add up."""

    @abstractmethod
    def shift_pole(self) -> Scalar | None:
        """The shift's pole: near the rate of the nodes that the output sees, so that little cancels."""

    def integrate(self, allowed: float | None = None) -> Quadrature:
        """ρ_ss in scaled units, with its mesh. A panel is `allowed` so much relative error, if not the usual."""

        def integrand(nodes: Panel, resolvent: Any) -> Samples:
            return Samples.without_variants(nodes, self.power(nodes, resolvent).sum(axis=1))

        return self.screened(integrate(self.delta, integrand, self.shift_pole(), allowed=allowed))

    def screened(self, found: Quadrature) -> Quadrature:
        """Stable only where the value is finite, and else with no panel to differentiate."""
        stable = found.stable & found.stable[0] & self.bounded & xp.isfinite(found.total)
        mesh = found.mesh._replace(used=xp.where(stable[0], found.mesh.used, 0))
        return found._replace(stable=stable, mesh=mesh)

    def value(self, found: Quadrature) -> Scalar:
        """ρ_ss in the system's units."""
        # The residues may leave a value of zero a little below it.
        return xp.where(found.stable[0], abs(found.total[0]) * self.delta.variance_unit, xp.inf)

    def accuracy(self, found: Quadrature) -> Accuracy:
        """That of the network's own value."""
        error = xp.where(found.stable[0] & (found.error[0] > 0), found.error[0] / abs(found.total[0]), 0)
        decided = found.decided[0] & xp.isfinite(found.total[0])
        return Accuracy(error, decided | ~self.bounded)


@pytree
class Channel(Transfer):
    """By dense inverses. A weight on the effort gives its output a further row to each node's command.

    Attributes:
        noise: with that of the sensors in it, and scaled as the equations are.
        levels, sensed: with sensors, the scaled noise that a unit of q w² brings each node, and all that it gets.
        on_rho, on_commands: with a weight on the effort, the factors on the two kinds of rows.
    """

    delta: Characteristic
    output: Output
    noise: Noise
    levels: PerNode | None
    sensed: PerNode | None
    on_rho: Scalar | None
    on_commands: PerNode | None
    ripple: Ripple | None

    @classmethod
    def of(cls, delta: Characteristic, system: System, output: Output, noise: Noise) -> "Channel":
        """Screen the output and the noise, and take the nodes that do not move out of both."""
        moving = delta.moving
        dtype = delta.tau.dtype
        output, noise, is_valid = screened(output, noise, delta.subspace)
        bounded = delta.valid & is_valid
        drive = xp.ones(delta.n, dtype) if delta.drive is None else xp.where(delta.valid, delta.drive, 1)
        if delta.drive is not None:
            noise = drive if noise is None else noise * (drive if noise.ndim == 1 else drive[:, None])
        levels = sensed = None
        if system.has_sensor_noise:
            counts = bounded & moving
            levels = xp.where(counts, drive**2 * sensed_power(system.agent, system.sensor_noise, dtype), 0)
            sensed = xp.where(counts, drive**2 * system.sensed_noise(), 0)
            noise = with_more_noise(noise, sensed)
        is_noisy = moving if noise is None else moving & (noise != 0).reshape(delta.n, -1).any(axis=1)
        if delta.drifts and delta.directed and not delta.own_latency:
            bounded = bounded & ~_followers_fall_behind(delta, is_noisy)
        channel = cls(delta, bounded, output, noise, levels, sensed, None, None, None)
        if system.effort is None:
            return channel

        # A command is scaled as its equation is, and a state is not.
        of_effort = system.effort.of_effort * delta.frequency_unit / delta.variance_unit
        on_commands = xp.where(bounded & moving, root_of(of_effort) / drive, 0)
        channel = replace(channel, on_rho=root_of(xp.asarray(system.effort.of_rho)), on_commands=on_commands)
        answers_at_once = len(delta.a) - len(delta.k) <= 1 + (delta.headway is not None)
        if system.period is None and system.latency is not None and answers_at_once:
            return replace(channel, ripple=Ripple.of(delta, on_commands, channel.drive))
        return channel

    @property
    def is_plain(self) -> bool:
        """Whether the weights act on its integrand through Δ alone."""
        return self.levels is None and self.ripple is None and self.noise_prices is None

    @property
    def drive(self) -> Square:
        """B Bᵀ."""
        noise = self.delta.moving.astype(self.delta.tau.dtype) if self.noise is None else xp.asarray(self.noise)
        return xp.diag(noise**2) if noise.ndim == 1 else matmul(noise, noise.T)

    @property
    def noise_prices(self) -> PerNode | None:
        """Under packet loss, the slope of the value in the noise that a lost term adds at each node."""
        return None

    @property
    def price_of_scatter(self) -> PerNode:
        """What a unit of noise in each node's command adds to the effort by itself. Only a held one counts."""
        contour = self.delta.contour
        if self.on_commands is None or not contour.is_circle:
            return xp.zeros(self.delta.n, self.delta.tau.dtype)
        return self.on_commands**2 * contour.counted_to / xp.pi

    @property
    def effort_of_sensors(self) -> Scalar | float:
        """What that comes to for the sensors, in the system's units."""
        return 0.0 if self.sensed is None else matmul(self.price_of_scatter, self.sensed) * self.delta.variance_unit

    def value(self, found: Quadrature) -> Scalar:
        return super().value(found) + self.effort_of_sensors

    def with_more_noise(self, intensities: PerNode) -> "Channel":
        """At each node, in the units of the scaled equations."""
        return replace(self, noise=with_more_noise(self.noise, intensities))

    def times_output(self, matrices: Complex[Array, "s n columns"]) -> Complex[Array, "s rows columns"]:
        """C times each matrix."""
        if self.output is None:
            return self.delta.disagreement(matrices)
        return matmul(self.delta.as_complex(self.output)[None], matrices)

    def times_noise(self, matrices: Complex[Array, "s rows n"]) -> Complex[Array, "s rows sources"]:
        """Each matrix times B."""
        if self.noise is None:
            return matrices
        noise = self.delta.as_complex(self.noise)
        return matrices * noise[None, None, :] if noise.ndim == 1 else matmul(matrices, noise[None])

    def responses(self, nodes: Panel, resolvent: Resolvent, *, is_shifted: bool) -> Responses:
        """C (Δ⁻¹ - shift), and the commands T. Unless it `is_shifted`, only their parts that are multiples of Δ⁻¹."""
        delta = self.delta
        identity = xp.diag(delta.moving)[None]
        observed = delta.observed(nodes.s, resolvent)
        rows = self.times_output(
            observed - xp.where(identity, nodes.shift[:, None, None], 0) if is_shifted else observed
        )
        if self.on_commands is None:
            return rows
        commands = delta.commands(nodes.s, resolvent)
        if not is_shifted:
            commands = commands - delta.as_complex(identity)
        of_commands = delta.as_complex(self.on_commands)[None, :, None] * commands
        return xp.concatenate([delta.as_complex(xp.asarray(self.on_rho)) * rows, of_commands], axis=1)

    def transfer(self, nodes: Panel, resolvent: Resolvent) -> Complex[Array, "s rows sources"]:
        """Its shifted `responses` to the noise."""
        return self.times_noise(self.responses(nodes, resolvent, is_shifted=True))

    def power(self, nodes: Panel, resolvent: Resolvent) -> Float[Array, "s rows"]:
        """The integrand of each row."""
        power = squared_modulus(self.transfer(nodes, resolvent)).sum(axis=2)
        if self.ripple is None:
            return power
        return xp.concatenate([power, self.ripple.at(nodes.s, self.drive)[:, None]], axis=1)

    def power_of_sources(self, nodes: Panel, responses: Responses) -> Float[Array, "s n"]:
        """The integrand under unit noise at each node alone."""
        power = squared_modulus(responses).sum(axis=1)
        return power if self.ripple is None else power + self.ripple.of_sources(nodes.s)

    def power_slope(self, nodes: Panel, resolvent: Resolvent) -> Float[Array, " s"]:
        """The whole integrand's derivative in τ, from dΔ⁻¹/dτ = s Δ⁻¹ T."""
        T = self.delta.complementary(nodes.s, resolvent)
        slopes = resolvent._replace(relative=nodes.s[:, None, None] * matmul(resolvent.relative, T))
        transfer_slope = self.times_noise(self.times_output(self.delta.observed(nodes.s, slopes)))
        return 2 * xp.sum(self.transfer(nodes, resolvent).conj() * transfer_slope, axis=(1, 2)).real

    def shift_pole(self) -> Scalar | None:
        delta = self.delta
        if len(delta.a) > 2 + delta.output_derivative or delta.contour.is_circle:
            return None
        degrees = adjacency(delta.n, delta.edges, abs(delta.weights), directed=False).sum(axis=1)
        if delta.directed:
            degrees = degrees / 2  # the mean of in and out, since a root may listen to none
        if delta.feeds is not None:
            degrees = degrees + delta.feeds
        coupling = abs(delta.k) * degrees[None, :]
        if delta.lines is not None:
            coupling = put(coupling, 0, abs(delta.lines).sum(axis=1), "add")
        rates = where_it_outweighs(delta.a, coupling)
        shares = delta.moving.astype(rates.dtype) if self.output is None else xp.sum(self.output**2, axis=0)
        harmonic_mean = shares.sum() / xp.sum(xp.where(shares > 0, shares / rates, 0))
        pole = power_of_two_above(harmonic_mean / 2)
        return xp.where((pole > 0) & (pole < 1), pole, 1)

    def mesh_for_derivatives(
        self, found: Quadrature, in_delays: bool, latency: Scalar | float = 0.0, allowed: float | None = None
    ) -> Mesh:
        """`latency` is the longest of any link that is not in the network."""
        # A link of weight zero counts too, since it has a derivative.
        longest_latency = xp.maximum(xp.max(self.delta.latency, initial=0), latency)
        delay = stop_gradient(self.delta.tau + longest_latency)
        shares = found.sizes / abs(found.total[0])
        return refined(found.mesh, shares, delay, in_delays, 10 * (allowed or tolerance(delay.dtype)))


def squared_modulus(values: Array) -> Array:
    """|values|², with a derivative at zero."""
    return values.real**2 + values.imag**2


def speed_is_bounded(delta: Characteristic) -> Flag:
    """Whether noise leaves the speed of the first agent, without links, a finite variance."""
    a = delta.a[:, 0]
    return xp.where(a[0] == 0, is_hurwitz(a[1:]), is_hurwitz(a))


def _followers_fall_behind(delta: Characteristic, is_noisy: Bool[Array, " n"]) -> Flag:
    """Followers with a fresh own state trail the roots by their speed, which noise may drive without bound."""
    roots_are_noisy = (is_noisy & delta.reaches[delta.root]).any()
    return ~speed_is_bounded(delta) & delta.drift.is_free & delta.has_latency.any() & roots_are_noisy


def is_hurwitz(coefficients: Array) -> Flag:
    """Routh's test of a polynomial whose coefficients rise in power and end with 1."""
    falling = list(coefficients[::-1])
    passes = xp.array(True)
    while len(falling) > 1:
        passes = passes & (falling[1] > 0)
        # The list interleaves two rows of Routh's table. The next row is the upper less a multiple of the lower.
        ratio = falling[0] / falling[1]
        falling = falling[1:]
        for position in range(1, len(falling) - 1, 2):
            falling[position] = falling[position] - ratio * falling[position + 1]
    return passes
