"""A measure is a short list of poles.

With R_p = (pI - τL)⁻¹, G the pseudo-inverse of L and L_o = CᵀC,

    ρ = ½ Tr[L_o G] + τ Σ_p a_p Tr[L_o R_p] + (c0 τ/2) Tr[L_o] + (c1 τ²/2) Tr[L_o L]

Exact ρ_ss, the paper's surrogate ρ̃ and the measure of sampled updates (`clock.py`) differ only in the numbers.
"""

import functools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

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
class Measure:
    """Pairs (p, a_p), of which the first is the limit of stability, and the two polynomial coefficients.

    Its methods take NumPy's arrays and JAX's alike.

    Attributes:
        quietest_mode: the τλ at which a mode adds least.
        half_tick: half the period of the updates, as a share of τ. It is zero in continuous time.
    """

    poles: tuple[tuple[Any, Any], ...]
    c0: Any = 0.0
    c1: Any = 0.0
    quietest_mode: Any = Z_STAR
    half_tick: Any = 0.0

    @property
    def stability_limit(self) -> float:
        """A mode is stable while τλ is below this: the first pole."""
        return self.poles[0][0]

    @cached_property
    def least_per_mode(self) -> float:
        """What the quietest mode adds, per unit of delay."""
        return self.of_mode(self.quietest_mode, 1.0)

    def terms(self, tau: Any) -> list[Term]:
        """The term in G, which guards connectivity; the one that guards stability; then the rest."""
        terms = [NO_DELAY]
        for place, residue in self.poles:
            sign = place / abs(place)  # a negative pole's matrix is negated, to be positive definite
            terms.append(Term(sign * residue * tau, abs(place), -sign * tau))
        return terms

    def stacked_terms(self, tau: jax.Array) -> Term:
        """The terms as one `Term` of vectors."""
        columns = zip(*self.terms(tau), strict=True)
        return Term(*(jnp.array(column, tau.dtype) for column in columns))

    def polynomial(self, tau: Any, constant: Any, linear: Any) -> Any:
        """The part with no pole, given Tr[L_o] and Tr[L_o L]."""
        return tau / 2 * (self.c0 * constant + self.c1 * tau * linear)

    def of_mode(self, eigenvalue: Any, tau: Any) -> Any:
        """f_τ(λ): what one stable mode adds to the measure."""
        return (
            NO_DELAY.factor / eigenvalue + tau * self._fractions(tau * eigenvalue) + self.polynomial(tau, 1, eigenvalue)
        )

    def _fractions(self, lag: Any) -> Any:
        """Σ a_p / (p - lag)."""
        if type(lag) is np.ndarray and lag.ndim == 1:  # in one product, since NumPy's time here goes to its calls
            places, residues = self._as_arrays
            return (residues @ (1 / (places - lag))).astype(lag.dtype, copy=False)
        return sum(residue / (place - lag) for place, residue in self.poles)

    @cached_property
    def _as_arrays(self) -> tuple[np.ndarray, np.ndarray]:
        places, residues = np.transpose(self.poles)
        return places[:, None].copy(), residues.copy()

    def delay_derivative(self, eigenvalue: Any, tau: Any, order: int) -> Any:
        """The derivative of f_τ(λ) in τ; order 0 is f_τ."""
        if order == 0:
            return self.of_mode(eigenvalue, tau)
        # Autodiff's form shares its denominators with the value, and XLA then stores each for every delay and mode.
        fractions = sum(a / p**order / (1 - tau / p * eigenvalue) ** (order + 1) for p, a in self.poles)
        polynomial = {1: self.c0 / 2 + self.c1 * tau * eigenvalue, 2: self.c1 * eigenvalue}.get(order, 0)
        return math.factorial(order) * eigenvalue ** (order - 1) * fractions + polynomial

    def divided_difference(self, one: Any, other: Any, tau: Any) -> Any:
        """(f_τ(one) - f_τ(other)) / (one - other), in a form that holds where the two are equal."""
        fractions = sum(
            -factor * slope / (offset + slope * one) / (offset + slope * other)
            for factor, offset, slope in self.terms(tau)
        )
        return fractions + self.polynomial(tau, 0, 1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TracedMeasure(Measure):
    """A measure whose numbers are arrays, as they are where they depend on a traced delay."""


SURROGATE = Measure(((HALF_PI, 1 / HALF_PI),), c0=0.18733, c1=-0.01)

# ρ_ss has a pole at every π/2 + 2πk. Five Padé poles stand in for all those with k ≠ 0, to a relative 2e-15.
EXACT = Measure(
    (
        (HALF_PI, 1 / HALF_PI),
        (-115.0295298519336, -1.3870065075536397),
        (-11.955985035390405, -0.1413852841547206),
        (-4.712825616535705, -0.212383015368406),
        (7.860082676301562, 0.1284361354213127),
        (16.68691552934673, 0.1573033847217269),
    )
)

_BY_NAME = {"exact": EXACT, "surrogate": SURROGATE}


def as_measure(measure: "str | Measure") -> Measure:
    """The measure called "exact" or "surrogate"."""
    if isinstance(measure, Measure):
        return measure
    check_choice("measure", measure, _BY_NAME)
    return _BY_NAME[measure]


def with_few_poles(measure: Measure) -> Measure:
    """The first pole, and two with a linear part in the place of all the others.

    They agree with those others at six points, and so each mode's variance is right to a relative 4e-10.
    """
    if len(measure.poles) <= 3:
        return measure
    return _fitted(jnp, measure) if isinstance(measure, TracedMeasure) else _fitted_on_host(measure)


@functools.lru_cache(maxsize=64)
def _fitted_on_host(measure: Measure) -> Measure:
    fitted = _fitted(np, measure)
    return replace(fitted, poles=jax.tree.map(float, fitted.poles), c0=float(fitted.c0), c1=float(fitted.c1))


def _fitted(xp: Any, measure: Measure) -> Measure:
    """Padé's approximant at several points. Its poles are the nodes of Gauss's rule for the weights a_p / ω(p)."""
    places = xp.stack([place for place, _ in measure.poles[1:]])
    residues = xp.stack([residue for _, residue in measure.poles[1:]])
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
    poles = (measure.poles[0], *zip(nodes, new_residues, strict=True))
    return replace(measure, poles=poles, c0=measure.c0 + 2 * constant, c1=measure.c1 + 2 * slope)


def _vanishing(lag: Any) -> Any:
    """ω, the polynomial whose roots are the six points."""
    return functools.reduce(lambda product, point: product * (lag - point), _POINTS, 1)
