"""The phase of the determinant along one panel, from which the argument principle counts the unstable roots.

Each root is a singularity of log det with a strength of at least one, however close to the axis and however faint
in the output. So a panel on which log det is smooth hides no root, and how smooth it is tells how fast the Gauss
rule converges there.
"""

import numpy as np
from jax import Array
from jaxtyping import Complex, Float

from jaxdelay.compute.arrays import matmul
from jaxdelay.compute.backend import einsum, xp
from jaxdelay.evaluate.frequency.characteristic import Resolvent
from jaxdelay.evaluate.frequency.panels import ABSCISSAE, NODES

SMOOTH = 0.03
"""The most roughness that log det may have on a panel. A root anywhere on it leaves at least five times as much."""
_TO_LEGENDRE = np.linalg.inv(np.polynomial.legendre.legvander(ABSCISSAE, NODES - 1))
_TO_ENDS = np.polynomial.legendre.legvander([-1, 1], NODES - 1) @ _TO_LEGENDRE


def principal(angle: Array) -> Array:
    """The same angle, between -π and π."""
    return angle - 2 * xp.pi * xp.round(angle / (2 * xp.pi))


def unwrapped_log_det(resolvent: Resolvent, ratios: Complex[Array, "s variants"]) -> Complex[Array, "s 1+variants"]:
    """The logarithms of the determinant and of `ratios`, with continuous phases, up to a real constant each.

    A wrong guess of the branch leaves a jump, which is rough, and so the panel is cut.
    """
    logs = xp.concatenate([resolvent.log_det[:, None], xp.log(ratios)], axis=1)

    # With many nodes the phase moves by more than π from point to point. The trapezoid rule on
    # d log det = Tr[Δ⁻¹ dΔ] tells how far. A ratio comes from a change of low rank, and needs no such help.
    inverse_sums = resolvent.inverse[1:] + resolvent.inverse[:-1]
    predicted = einsum("sji,sij->s", inverse_sums, xp.diff(resolvent.matrix, axis=0)).imag / 2
    is_determinant = np.arange(logs.shape[1]) == 0
    predicted = xp.where(is_determinant[None], predicted[:, None], 0)
    steps = predicted + principal(xp.diff(logs.imag, axis=0) - predicted)

    # This running sum compiles faster than cumsum.
    phase = matmul(xp.tri(NODES, dtype=steps.dtype), xp.concatenate([principal(logs.imag[:1]), steps]))
    log_modulus = logs.real - logs.real[:1]
    return log_modulus.astype(logs.dtype) + 1j * phase.astype(logs.dtype)


def roughness(values: Array) -> Float[Array, " columns"]:
    """The size of the last four Legendre coefficients of values at a panel's nodes."""
    return abs(matmul(xp.asarray(_TO_LEGENDRE[-4:], values.dtype), values)).sum(axis=0)


def at_both_ends(values: Float[Array, "s columns"]) -> Float[Array, "2 columns"]:
    """Values at a panel's nodes, extrapolated to its two ends."""
    return matmul(xp.asarray(_TO_ENDS, values.dtype), values)


def nearest_root(log_det: Complex[Array, " s"]) -> Float[Array, ""]:
    """Where in (-1, 1) the slope of log det stands out most, as it does beside a root."""
    x = xp.asarray(ABSCISSAE, log_det.real.dtype)
    slopes = xp.diff(log_det) / xp.diff(x).astype(log_det.dtype)
    midpoints = (x[1:] + x[:-1]) / 2
    return midpoints[abs(slopes - slopes.mean()).argmax()]
