"""A network at one delay, with stand-ins for whatever is invalid, and what follows from the readings of its terms."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxdelay.compute.arrays import Edges, PerLink, PerNode, Scalar
from jaxdelay.compute.backend import quick_jit
from jaxdelay.evaluate.sparse.layout import Layout, PerBranch, differences
from jaxdelay.evaluate.sparse.plan import Plan
from jaxdelay.evaluate.sparse.resolvents import Reading, Signal, Terms, change_of_traces, traces_in
from jaxdelay.model.inputs import Noise, Output, rows_sum_to_zero
from jaxdelay.model.measure import Measure, with_few_poles
from jaxdelay.model.system import System


class Screened(NamedTuple):
    """What is safe to compute with. Unless the input is `sound` and each term definite, results are thrown away.

    `tau` is the delay that goes with `measure`: with a period, that of the clock's closed form.
    """

    layout: Layout
    terms: Terms
    signal: Signal
    tau: Scalar
    sound: Bool[Array, ""]
    measure: Measure

    @property
    def weights(self) -> PerBranch:
        """The links' weights and the finite gains, which are the conductances of the first term."""
        return self.terms.conductances[0]

    def seen(self, edges: Edges) -> PerLink:
        """bᵀL_o b for these pairs."""
        if self.signal.ndim == 2:
            return jnp.sum(differences(self.signal, edges) ** 2, axis=1)
        return jnp.where(edges[:, 0] == edges[:, 1], 0, self.signal[edges].sum(axis=1))

    def seen_at_nodes(self) -> PerNode:
        """The diagonal of L_o; for a vector, before the centring."""
        return self.signal if self.signal.ndim == 1 else jnp.sum(self.signal**2, axis=1)

    def seen_on_branches(self) -> PerBranch:
        """bᵀL_o b for each branch."""
        return self.layout.branches(self.seen(self.layout.edges), self.seen_at_nodes())

    def is_finite(self, reading: Reading) -> Bool[Array, ""]:
        """Whether the network is valid, connected and stable."""
        return self.sound & reading.definite.all()

    @quick_jit
    def total(self, traces: Float[Array, " terms"]) -> Scalar:
        """The measure, from the trace of each term."""
        constant = self.seen_at_nodes().sum()
        if self.signal.ndim == 1 and self.layout.subspace.drifts:
            constant *= 1 - 1 / self.layout.subspace.node_count.astype(constant.dtype)
        linear = jnp.sum(self.weights * self.seen_on_branches())
        total = jnp.sum(self.measure.stacked_terms(self.tau).factor * traces)
        total += self.measure.polynomial(self.tau, constant, linear)
        return jnp.where(self.sound & (traces[0] >= 0), total, jnp.inf)

    @quick_jit
    def variance(self, reading: Reading) -> PerNode:
        """Of each node under unit noise, from a reading for any signal that is a vector."""
        subspace = self.layout.subspace
        constant = self.layout.moving.astype(self.tau.dtype) - subspace.average(self.tau.dtype)
        variance = jnp.sum(self.measure.stacked_terms(self.tau).factor[:, None] * reading.response, axis=0)
        variance += self.measure.polynomial(self.tau, constant, self.layout.degrees(self.weights))
        return jnp.where(self.is_finite(reading), variance, jnp.inf)

    @quick_jit
    def delay_slope(self, reading: Reading) -> Scalar:
        """dρ/dτ in continuous time, from a reading with forms."""
        traces = traces_in(reading, self.signal)
        # Each term's matrix is its slope times the Laplacian, so τ moves them all along the weights.
        along_weights = change_of_traces(reading, self.weights[None], 0 * self.signal)

        def linearised(tau: Scalar) -> Scalar:
            slopes = self.measure.stacked_terms(tau).slope
            return self._replace(tau=tau).total(traces + along_weights * (slopes - lax.stop_gradient(slopes)))

        _, slope = jax.jvp(linearised, (self.tau,), (jnp.ones_like(self.tau),))
        return jnp.where(self.is_finite(reading), slope, jnp.inf)

    @quick_jit
    def curvature(self, reading: Reading) -> PerLink:
        """∂²ρ/∂w² for each link."""
        factor, _, slope = self.measure.stacked_terms(self.tau)
        total = 2 * jnp.sum((factor * slope**2)[:, None] * reading.resistance * reading.biharmonic, axis=0)
        return jnp.where(self.is_finite(reading), jnp.maximum(total, 0), jnp.inf)[: len(self.layout.edges)]


@quick_jit
def branches_of(system: System, plan: Plan) -> tuple[Layout, PerBranch, Bool[Array, ""]]:
    """The layout, the weights and finite gains, and whether the system is valid. If it is not, they are all zero."""
    valid = system.is_valid()
    # Given a million links as constants, XLA would spend minutes folding sums over them.
    layout = lax.optimization_barrier(Layout(plan, jnp.asarray(system.edges), system.subspace))
    weights = jnp.where(system.link_mask, system.weights, 0)
    if system.leaders is not None:
        weights = layout.branches(weights, jnp.where(layout.moving, system.leaders, 0).astype(weights.dtype))
    return layout, jnp.where(valid, weights, 0), valid


@quick_jit
def screen(system: System, plan: Plan, output: Output, noise: Noise, tau: Scalar, measure: Measure) -> Screened:
    """The terms of the measure at this delay, and the signal. By duality, noise B counts as the output BᵀM."""
    layout, weights, sound = branches_of(system, plan)
    moving = layout.moving
    signal = moving.astype(weights.dtype)
    if output is not None:
        signal = jnp.where(moving[:, None], output.T, 0)
        if layout.subspace.drifts:
            sound &= rows_sum_to_zero(signal.T)
    elif noise is not None:
        signal = jnp.where(moving if noise.ndim == 1 else moving[:, None], noise, 0)
    sound &= jnp.isfinite(signal).all()

    measure, tau = system.clock.closed_form(tau, measure)
    measure = with_few_poles(measure)
    if measure.poles:  # λ_n is at least the largest degree; the test keeps a huge delay from overflowing
        sound &= (tau >= 0) & (tau * layout.degrees(weights).max() < measure.stability_limit)
    tau = jnp.where(sound, tau, 0).astype(weights.dtype)
    signal = jnp.where(sound, signal, 0)
    signal = signal**2 if signal.ndim == 1 else layout.subspace.project(signal)

    _, offsets, slopes = measure.stacked_terms(tau)
    conductances = slopes[:, None] * weights[None, :]
    # Only negative conductances can cancel. Within rounding of a singular matrix must count as singular.
    rounding = 16 * float(jnp.finfo(weights.dtype).eps)
    conductances = jnp.where(conductances < 0, conductances * (1 + rounding), conductances)
    return Screened(layout, Terms(conductances, offsets), signal, tau, sound, measure)
