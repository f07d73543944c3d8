"""A measure is a short list of poles.

With R_p = (pI - τL)⁻¹, G the pseudo-inverse of L and L_o = CᵀC,

    ρ = ½ Tr[L_o G] + τ Σ_p a_p Tr[L_o R_p] + (c0 τ/2) Tr[L_o] + (c1 τ²/2) Tr[L_o L]

Exact ρ_ss, the paper's surrogate ρ̃ and the measure of sampled updates differ only in the numbers. `Clock.measure` binds
them to a delay and a period, once, and every formula takes that `Measure`.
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

HALF_PI = math.pi / 2
Z_STAR = 0.7390851332151607
"""The root of cos z = z. A mode is quietest where τλ equals it."""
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
    """Poles, and the τ that goes with them. Its methods take NumPy's arrays and JAX's alike."""

    poles: Poles
    delay: Any

    @property
    def stability_limit(self) -> Any:
        """A mode is stable while τλ is below this: the first pole."""
        return self.poles.pairs[0][0]

    def is_stable(self, largest_eigenvalue: Any) -> Any:
        """Whether τ λ_n is below the limit. Within rounding of it counts as unstable."""
        return self.delay * largest_eigenvalue < self.stability_limit * (1 - 32 * eps_of(largest_eigenvalue))

    def terms(self) -> list[Term]:
        """The term in G, which guards connectivity; the one that guards stability; then the rest."""
        terms = [NO_DELAY]
        for place, residue in self.poles.pairs:
            sign = place / abs(place)  # a negative pole's matrix is negated, to be positive definite
            terms.append(Term(sign * residue * self.delay, abs(place), -sign * self.delay))
        return terms

    def stacked_terms(self) -> Term:
        """The terms as one `Term` of vectors."""
        xp = namespace(self.delay)
        return Term(*(xp.array(column, self.delay.dtype) for column in zip(*self.terms(), strict=True)))

    def polynomial(self, constant: Any, linear: Any) -> Any:
        """The part with no pole, given Tr[L_o] and Tr[L_o L]."""
        return self.delay / 2 * (self.poles.c0 * constant + self.poles.c1 * self.delay * linear)

    def of_mode(self, eigenvalue: Any, order: int = 0) -> Any:
        """f_τ(λ), which is what one stable mode adds to the measure; or its derivative of this order in τ."""
        poles, tau = self
        if order == 0:
            of_poles = NO_DELAY.factor / eigenvalue + tau * poles.fractions(tau * eigenvalue)
            return of_poles if poles is EXACT else of_poles + self.polynomial(1, eigenvalue)
        # Autodiff's form shares its denominators with the value, and XLA then stores each for every delay and mode.
        fractions = sum(a / p**order / (1 - tau / p * eigenvalue) ** (order + 1) for p, a in poles.pairs)
        polynomial = {1: poles.c0 / 2 + poles.c1 * tau * eigenvalue, 2: poles.c1 * eigenvalue}.get(order, 0)
        return math.factorial(order) * eigenvalue ** (order - 1) * fractions + polynomial

    def divided_difference(self, one: Any, other: Any) -> Any:
        """(f_τ(one) - f_τ(other)) / (one - other), in a form that holds where the two are equal."""
        fractions = sum(
            -factor * slope / (offset + slope * one) / (offset + slope * other)
            for factor, offset, slope in self.terms()
        )
        return fractions + self.polynomial(0, 1)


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

    They agree with those others at six points, and so each mode's variance is right to a relative 4e-10.
    """
    poles = measure.poles
    if len(poles.pairs) <= 3:
        return measure
    return measure._replace(poles=_fitted(jnp, poles) if isinstance(poles, TracedPoles) else _fitted_on_host(poles))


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
