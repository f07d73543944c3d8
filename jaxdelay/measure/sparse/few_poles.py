"""A measure with fewer poles. Each pole costs an elimination, while the polynomial part costs nothing."""

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdelay.measure.poles import HALF_PI, Measure, TracedMeasure

_POINTS = (HALF_PI * np.sin(np.pi * np.arange(1, 12, 2) / 24) ** 2).tolist()
"""Chebyshev's six points among the stable values of τλ."""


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
