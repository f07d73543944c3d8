"""A measure is a short list of poles.

With R_p = (pI - τL)⁻¹, G the pseudo-inverse of L and L_o = CᵀC,

    ρ = ½ Tr[L_o G] + τ Σ_p a_p Tr[L_o R_p] + (c0 τ/2) Tr[L_o] + (c1 τ²/2) Tr[L_o L]

Exact ρ_ss, the paper's surrogate ρ̃ and the measure of sampled updates differ only in the numbers. `Clock.measure` binds
them to a delay and a period, once, and every formula takes that `Measure`.

A mode's control effort is λ² times its variance, and x²/(p - x) = p²/(p - x) - p - x. So a weight on the effort changes
only the residues and the polynomial part.
"""

import functools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdelay.arguments import MEASURES
from jaxdelay.compute.arrays import eps_of, namespace
from jaxdelay.compute.pytrees import pytree
from jaxdelay.errors import check_choice
from jaxdelay.model.controller import Blend

HALF_PI = math.pi / 2
Z_STAR = 0.7390851332151607
"""The root of cos z = z. A mode is quietest where τλ equals it."""
CENTRE = 0.75
"""The τλ about which far poles are matched: near the quietest mode, and halfway to the limit."""
_LEAST_DELAY = 1e-7
"""In units of √r for a weight r on the effort. Below it, rounding in the effort's residues would outweigh them."""
_POINTS = (HALF_PI * np.sin(np.pi * np.arange(1, 12, 2) / 24) ** 2).tolist()
"""Chebyshev's six points among the stable values of τλ."""


class Term(NamedTuple):
    """`factor · Tr[L_o (offset·I + slope·L)⁻¹]`. The matrix is positive definite while the network is stable."""

    factor: Any
    offset: Any
    slope: Any


NO_DELAY = Term(0.5, 0.0, 1.0)
"""½ Tr[L_o G], which is all of a measure at τ = 0."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Poles:
    """Pairs (p, a_p), of which the first is the limit of stability, and the two polynomial coefficients.

    Attributes:
        quietest_mode: the τλ at which a mode adds least.
        half_tick: half the period of the updates, as a share of τ. It is zero in continuous time.
    """

    pairs: tuple[tuple[Any, Any], ...]
    c0: Any = 0.0
    c1: Any = 0.0
    quietest_mode: Any = Z_STAR
    half_tick: Any = 0.0

    def fractions(self, lag: Any) -> Any:
        """Σ a_p / (p - lag)."""
        if type(lag) is np.ndarray and lag.ndim == 1:  # in one product, since NumPy's time here goes to its calls
            places, residues = self._as_arrays
            return (residues @ (1 / (places - lag))).astype(lag.dtype, copy=False)
        return sum(residue / (place - lag) for place, residue in self.pairs)

    @cached_property
    def least_per_mode(self) -> float:
        """What the quietest mode adds, for each unit of τ."""
        return Measure(self, 1.0).of_mode(self.quietest_mode)

    @cached_property
    def _as_arrays(self) -> tuple[np.ndarray, np.ndarray]:
        places, residues = np.transpose(self.pairs)
        return places[:, None].copy(), residues.copy()


@pytree
class TracedPoles(Poles):
    """Poles whose numbers are arrays, as they are where they depend on a traced delay."""


class Measure(NamedTuple):
    """Poles, the τ that goes with them, and any weight on the effort. It takes NumPy's arrays and JAX's alike."""

    poles: Poles
    delay: Any
    effort: Blend | None = None

    def blended(self, effort: Blend | None) -> "Measure":
        """With these weights. A surrogate's linear part would then be a cubic, so one more pole stands in for it."""
        if effort is None:
            return self
        poles = self.poles
        is_surrogate = len(poles.pairs) == 1 and not (isinstance(poles.c0, float) and poles.c0 == 0)
        return Measure(_with_pole_for_line(poles) if is_surrogate else poles, self.delay, effort)

    @property
    def stability_limit(self) -> Any:
        """A mode is stable while τλ is below this: the first pole."""
        return self.poles.pairs[0][0]

    def is_stable(self, largest_eigenvalue: Any) -> Any:
        """Whether τ λ_n is below the limit. Within rounding of it counts as unstable."""
        return self.delay * largest_eigenvalue < self.stability_limit * (1 - 32 * eps_of(largest_eigenvalue))

    def terms(self) -> list[Term]:
        """The term in G, which guards connectivity; the one that guards stability; then the rest."""
        effort = self.effort
        terms = [NO_DELAY if effort is None else NO_DELAY._replace(factor=effort.of_rho * NO_DELAY.factor)]
        for place, residue in self.poles.pairs:
            sign = place / abs(place)  # a negative pole's matrix is negated, to be positive definite
            weight = self.delay if effort is None else effort.of_rho * self.delay + place**2 * self._effort_over_delay
            terms.append(Term(sign * residue * weight, abs(place), -sign * self.delay))
        return terms

    def stacked_terms(self) -> Term:
        """The terms as one `Term` of vectors."""
        xp = namespace(self.delay)
        return Term(*(xp.array(column, self.delay.dtype) for column in zip(*self.terms(), strict=True)))

    def polynomial(self, constant: Any, linear: Any) -> Any:
        """The part with no pole, given Tr[L_o] and Tr[L_o L]."""
        if self.effort is None:
            return self.delay / 2 * (self.poles.c0 * constant + self.poles.c1 * self.delay * linear)
        of_poles = sum(a * (p * constant + self.delay * linear) for p, a in self.poles.pairs)
        return self.effort.of_effort * NO_DELAY.factor * linear - self._effort_over_delay * of_poles

    def of_mode(self, eigenvalue: Any, order: int = 0) -> Any:
        """f_τ(λ), which is what one stable mode adds to the measure; or its derivative of this order in τ."""
        poles, tau, effort = self
        if effort is not None:
            return (effort.of_rho + effort.of_effort * eigenvalue**2) * Measure(poles, tau).of_mode(eigenvalue, order)
        if order == 0:
            of_poles = NO_DELAY.factor / eigenvalue + tau * poles.fractions(tau * eigenvalue)
            return of_poles if poles is EXACT else of_poles + self.polynomial(1, eigenvalue)
        # Autodiff's form shares its denominators with the value, and XLA then stores each for every delay and mode.
        fractions = sum(a / p**order / (1 - tau / p * eigenvalue) ** (order + 1) for p, a in poles.pairs)
        polynomial = {1: poles.c0 / 2 + poles.c1 * tau * eigenvalue, 2: poles.c1 * eigenvalue}.get(order, 0)
        return math.factorial(order) * eigenvalue ** (order - 1) * fractions + polynomial

    def divided_difference(self, one: Any, other: Any) -> Any:
        """(f_τ(one) - f_τ(other)) / (one - other), in a form that holds where the two are equal."""
        if self.effort is not None:  # by the rule for a product, since its terms would cancel at a short delay
            poles, tau = self.poles, self.delay
            of_rho, of_effort = self.effort
            of_poles = sum(a * tau**2 / (p - tau * one) / (p - tau * other) for p, a in poles.pairs)
            of_square = NO_DELAY.factor + one**2 * of_poles + (one + other) * tau * poles.fractions(tau * other)
            return of_rho * (of_poles - NO_DELAY.factor / one / other) + of_effort * of_square
        fractions = sum(
            -factor * slope / (offset + slope * one) / (offset + slope * other)
            for factor, offset, slope in self.terms()
        )
        return fractions + self.polynomial(0, 1)

    def quietest(self) -> float:
        """On the host: the eigenvalue at which a mode adds least; +inf where higher is always better."""
        without_effort = self.poles.quietest_mode / self.delay if self.delay else math.inf
        if self.effort is None:
            return without_effort
        # The effort only lowers it, and so does the delay.
        low = 0.0
        high = min(without_effort, math.sqrt(self.effort.of_rho / self.effort.of_effort))
        for _ in range(60):
            middle = (low + high) / 2
            if self.divided_difference(middle, middle) < 0:
                low = middle
            else:
                high = middle
        return high

    def least_per_mode(self) -> float:
        """On the host: what the `quietest` mode adds."""
        if self.effort is None:
            return float(self.delay * self.poles.least_per_mode)
        return float(self.of_mode(self.quietest()))

    @property
    def _effort_over_delay(self) -> Any:
        """r/τ, or zero at so short a delay that the effort is that of none."""
        assert self.effort is not None
        of_rho, of_effort = self.effort
        where = namespace(self.delay, of_effort).where
        counts = self.delay**2 > _LEAST_DELAY**2 * of_rho * of_effort
        return where(counts, of_effort / where(counts, self.delay, 1), 0)


SURROGATE = Poles(((HALF_PI, 1 / HALF_PI),), c0=0.18733, c1=-0.01)

# ρ_ss has a pole at every π/2 + 2πk. Five Padé poles stand in for all those with k ≠ 0, to a relative 2e-15.
EXACT = Poles(
    (
        (HALF_PI, 1 / HALF_PI),
        (-115.0295298519336, -1.3870065075536397),
        (-11.955985035390405, -0.1413852841547206),
        (-4.712825616535705, -0.212383015368406),
        (7.860082676301562, 0.1284361354213127),
        (16.68691552934673, 0.1573033847217269),
    )
)


def surrogate_named(measure: str | None) -> Poles | None:
    """From the name of a measure: `SURROGATE`, or None for "exact" and for no name."""
    check_choice("measure", measure or "exact", MEASURES)
    return SURROGATE if measure == "surrogate" else None


def with_few_poles(measure: Measure) -> Measure:
    """The first pole, and two with a linear part in the place of all the others.

    They agree with those others at six points, and so each mode's variance is right to a relative 4e-10. With a weight
    on the effort, a third pole takes the place of the linear part, where the poles can be seen.
    """
    poles = measure.poles
    if len(poles.pairs) <= 3:
        return measure
    if measure.effort is not None:
        return measure if isinstance(poles, TracedPoles) else measure._replace(poles=_with_three_far_poles(poles))
    return measure._replace(poles=_fitted(jnp, poles) if isinstance(poles, TracedPoles) else _fitted_on_host(poles))


def gauss_rule(nodes: np.ndarray, weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """So many nodes and weights to stand in for these, which are positive. Lanczos's iteration finds them."""
    basis = np.sqrt(weights / weights.sum())[None]
    while len(basis) < count:
        fresh = nodes * basis[-1]
        for _ in range(2):  # once leaves rounding errors that grow
            fresh = fresh - (basis @ fresh) @ basis
        basis = np.vstack([basis, fresh / np.linalg.norm(fresh)])
    gauss_nodes, vectors = np.linalg.eigh((basis * nodes) @ basis.T)
    return gauss_nodes, weights.sum() * vectors[0] ** 2


@functools.lru_cache(maxsize=64)
def _with_three_far_poles(poles: Poles) -> Poles:
    places, residues = np.transpose(poles.pairs[1:])
    if len(places) <= 3:
        return poles
    nodes, weights = gauss_rule(1 / (places - CENTRE), residues / (places - CENTRE), 3)
    far = zip((CENTRE + 1 / nodes).tolist(), (weights / nodes).tolist(), strict=True)
    return replace(poles, pairs=(poles.pairs[0], *far))


def _with_pole_for_line(poles: Poles) -> Poles:
    """One that touches the line at the centre. It is Gauss's rule of one node, so it lies below the far poles too."""
    height = (poles.c0 + poles.c1 * CENTRE) / 2
    is_flat = poles.c1 == 0  # an update with no delay has no far pole, and so a line of no height
    distance = (2 * height - 10 * is_flat) / (poles.c1 + is_flat)
    return replace(poles, pairs=(*poles.pairs, (CENTRE + distance, height * distance)), c0=0.0, c1=0.0)


@functools.lru_cache(maxsize=64)
def _fitted_on_host(poles: Poles) -> Poles:
    fitted = _fitted(np, poles)
    return replace(fitted, pairs=jax.tree.map(float, fitted.pairs), c0=float(fitted.c0), c1=float(fitted.c1))


def _fitted(xp: Any, poles: Poles) -> Poles:
    """Padé's approximant at several points. Its poles are the nodes of Gauss's rule for the weights a_p / ω(p)."""
    places = xp.stack([place for place, _ in poles.pairs[1:]])
    residues = xp.stack([residue for _, residue in poles.pairs[1:]])
    # A delay of few periods has no more than two far poles, and spare ones of no weight. It needs no fit.
    needs_fit = residues[2] != 0
    weights = xp.where(needs_fit, residues, 1 / places) / _vanishing(places)
    # The two nodes are the roots of the quadratic that is orthogonal to 1 and p, which these four moments give.
    m0, m1, m2, m3 = (xp.sum(weights * places**power) for power in range(4))
    determinant = xp.where(needs_fit, m1 * m1 - m0 * m2, 1)
    mean = (m1 * m2 - m0 * m3) / determinant / 2
    product = (m2 * m2 - m1 * m3) / determinant
    spread = xp.sqrt(xp.where(needs_fit, mean**2 - product, 1))
    nodes = xp.stack([mean - spread, mean + spread])
    others = nodes[::-1]
    new_residues = _vanishing(nodes) * (m1 - others * m0) / (nodes - others)
    nodes = xp.where(needs_fit, nodes, places[:2])
    new_residues = xp.where(needs_fit, new_residues, residues[:2])

    def left_over(lag: float) -> Any:
        return xp.sum(residues / (places - lag)) - xp.sum(new_residues / (nodes - lag))

    slope = (left_over(_POINTS[-1]) - left_over(_POINTS[0])) / (_POINTS[-1] - _POINTS[0])
    constant = left_over(_POINTS[0]) - slope * _POINTS[0]
    pairs = (poles.pairs[0], *zip(nodes, new_residues, strict=True))
    return replace(poles, pairs=pairs, c0=poles.c0 + 2 * constant, c1=poles.c1 + 2 * slope)


def _vanishing(lag: Any) -> Any:
    """ω, the polynomial whose roots are the six points."""
    return functools.reduce(lambda product, point: product * (lag - point), _POINTS, 1)
