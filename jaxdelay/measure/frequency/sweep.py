"""One adaptive walk up the frequency axis, which integrates and counts the unstable roots at once.

Roots are counted by the argument principle, from the phase of the determinant. Each root is a singularity of
log det with a strength of at least one, however close to the axis and however faint in the output. So a panel on
which log det is smooth hides no root, and how smooth it is tells how fast the Gauss rule converges there.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float, Int

from jaxdelay.measure.arrays import Scalar
from jaxdelay.measure.frequency.backend import (
    loop,
    matmul,
    put,
    xp,
)
from jaxdelay.measure.frequency.characteristic import Characteristic, Points, Response
from jaxdelay.measure.frequency.panels import ABSCISSAE, CAPACITY, NODES, WEIGHTS, Mesh, Panel, frequencies, panel

_DEPTH = 96
_ROUGH = 0.03
"""A root anywhere on a panel leaves log det at least five times as rough."""
_TO_LEGENDRE = np.linalg.inv(np.polynomial.legendre.legvander(ABSCISSAE, NODES - 1))
_TO_ENDS = np.polynomial.legendre.legvander([-1, 1], NODES - 1) @ _TO_LEGENDRE

Probe = Callable[[Panel, Response], tuple[Float[Array, "s columns"], Complex[Array, "s columns-1"]]]
"""The network's integrand, then how each variant of it changes that; and the variants' determinants over its own."""


class Sweep(NamedTuple):
    """The state of the walk, and its result. Column 0 is the network, and any others are its variants."""

    mesh: Mesh
    ahead: Float[Array, " depth"]
    """A stack of the panel ends still to come, of which `depth` are in use."""
    depth: Int[Array, ""]
    samples: Float[Array, "capacity s"]
    """The network's integrand on each panel."""
    sizes: Float[Array, " capacity"]
    total: Float[Array, " columns"]
    error: Float[Array, " columns"]
    phase: Float[Array, " columns"]
    winding: Float[Array, " columns"]
    decided: Bool[Array, " columns"]
    """Whether the count of roots can be trusted."""
    stable: Bool[Array, " columns"]


def tolerance(dtype: np.dtype) -> float:
    """The relative error that one panel may add."""
    return 1e-7 if dtype.itemsize == 8 else 1e-5


def sweep(
    model: Characteristic,
    probe: Probe,
    *,
    variants: int = 0,
    delay: Scalar | None = None,
    pole: Scalar | None = None,
    cuts: Float[Array, " cuts"] | None = None,
) -> Sweep:
    """Integrate `probe` and count roots. Nothing here can be differentiated.

    `delay` is the longest in any variant, and `pole` that of the shift. With `cuts`, which are first panel ends in
    (0, 1], the walk only counts, and stops at 1.
    """
    dtype, columns, counting = model.tau.dtype, 1 + variants, cuts is not None
    eps, delay = float(xp.finfo(dtype).eps), model.longest_delay if delay is None else delay
    expected = model.stable_winding()

    def step(state: Sweep) -> Sweep:
        (ends, count, _), depth = state.mesh, state.depth
        low, high = ends[count], state.ahead[depth - 1]
        nodes = panel(low, high, pole)
        response = model.respond(nodes.s)
        values, ratios = probe(nodes, response)
        log_det = _unwrapped(response, ratios)
        rounding = eps * abs(response.matrix.diagonal(0, 1, 2) * response.inverse.diagonal(0, 1, 2)).sum(axis=1)
        terms = nodes.weight[:, None] * values
        total = state.total + terms.sum(axis=0)

        counts, size = (low >= 0) & (high <= 1), abs(_whole(terms)).sum(axis=0)
        roughness, turns = _roughness(log_det), (high - low) * delay / (2 * NODES)
        smooth = ~counts | (roughness < _ROUGH)
        tail = _roughness(_whole(terms) / xp.asarray(WEIGHTS, dtype)[:, None])
        # The rule is exact to twice the degree of the last coefficients, so these fall by as much again.
        decay = xp.maximum(xp.maximum(roughness, 10 * tail / size), xp.minimum(turns, 1) ** NODES)
        error = xp.where((low >= 0) & (tail > 0), tail * xp.where(decay < 1, decay, 1), 0)
        # Many narrow panels may be left with a ripple. They share what one wide panel is allowed.
        allowed = tolerance(dtype) * xp.where(turns > 1, xp.minimum(1, xp.log(high / low)), 1)
        scale = xp.maximum(abs(_whole(total)), xp.maximum(size / 100, total[0] / 1000))
        precise = ~(error > allowed * scale) | counting | (count > CAPACITY * 3 // 4)

        cut = _cut(low, high, log_det, xp.where(state.decided, roughness, 0), turns)
        can_cut = (low >= 0) & (cut - low > 32 * eps * cut) & (cut > eps**3) & (count + depth < CAPACITY)
        done = xp.all(~state.decided | (smooth & precise)) | ~can_cut | (depth == _DEPTH) | ~(rounding.min() < 0.1)

        begin, end = matmul(xp.asarray(_TO_ENDS, dtype), log_det.imag)
        turned = end - begin + xp.where(low > 0, _wrapped(begin - state.phase), 0)
        winding = state.winding + xp.where(counts, turned, 0)
        decided = state.decided & smooth & (~counts | (rounding.max() < 0.1))
        missing = put(_wrapped(end), 0, expected) - winding
        accepted = Sweep(
            *(Mesh(put(ends, count + 1, high), count + 1, pole), state.ahead, depth - 1),
            *(state.samples, state.sizes, total, state.error + error + xp.sum(rounding * abs(terms[:, 0]))),
            *(end, winding, decided, decided & xp.where(high == 1, abs(missing) < xp.pi / 2, state.stable)),
        )
        rejected = state._replace(ahead=put(state.ahead, depth % _DEPTH, cut), depth=depth + 1)
        state = jax.tree.map(lambda a, b: a if a is b else xp.where(done, a, b), accepted, rejected)
        return state._replace(samples=put(state.samples, count, values[:, 0]), sizes=put(state.sizes, count, size[0]))

    first = xp.asarray([np.inf, 1, 1 / 4, 1 / 32, 1 / 256], dtype) if cuts is None else cuts
    depth = xp.sum(first > 0) + int(pole is not None)
    ends = put(xp.full(CAPACITY + 1, np.inf, dtype), 0, 0 if pole is None else -1)
    zeros, sound = xp.zeros(columns, dtype), xp.full(columns, model.sound)
    state = Sweep(
        *(Mesh(ends, xp.zeros_like(depth), pole), xp.pad(first, (0, _DEPTH - len(first))), depth),
        *(xp.zeros((CAPACITY, NODES), dtype), xp.zeros(CAPACITY, dtype), zeros, zeros, zeros, zeros),
        *(xp.ones(columns, bool), sound),
    )
    return loop(lambda state: (state.depth > 0) & state.stable[0], step, state)


def _whole(values: Array) -> Array:
    """Each variant's own values, from its changes."""
    return xp.concatenate([values[..., :1], values[..., :1] + values[..., 1:]], axis=-1)


def _wrapped(angle: Array) -> Array:
    return angle - 2 * xp.pi * xp.round(angle / (2 * xp.pi))


def _unwrapped(response: Response, ratios: Complex[Array, "s variants"]) -> Complex[Array, "s columns"]:
    """log det with a continuous phase. A wrong guess of the branch leaves a jump, and so the panel is cut."""
    logs = xp.concatenate([response.log_det[:, None], xp.log(ratios)], axis=1)
    # With many nodes the phase moves by more than π from point to point. d log det = Tr[Δ⁻¹ dΔ] tells how far.
    inverses, changes = response.inverse[1:] + response.inverse[:-1], xp.diff(response.matrix, axis=0)
    guess = xp.einsum("sji,sij->s", inverses, changes).imag[:, None] / 2
    guess = xp.where(np.arange(logs.shape[1])[None] == 0, guess, 0)
    steps = guess + _wrapped(xp.diff(logs.imag, axis=0) - guess)
    phase = matmul(xp.tri(NODES, dtype=steps.dtype), xp.concatenate([_wrapped(logs.imag[:1]), steps]))
    return (logs.real - logs.real[:1]).astype(logs.dtype) + 1j * phase.astype(logs.dtype)


def _roughness(values: Array) -> Float[Array, " columns"]:
    """The size of the last Legendre coefficients."""
    return abs(matmul(xp.asarray(_TO_LEGENDRE[-4:], values.dtype), values)).sum(axis=0)


def _cut(low: Scalar, high: Scalar, log_det: Points, roughness: Array, turns: Scalar) -> Scalar:
    """Where to part a panel: by the nearest root if one stands out, which closes in on it faster than halving."""
    x = xp.asarray(ABSCISSAE, low.dtype)
    slopes = xp.diff(log_det[:, roughness.argmax()]) / xp.diff(x).astype(log_det.dtype)
    steepest = ((x[1:] + x[:-1]) / 2)[abs(slopes - slopes.mean()).argmax()]
    place = xp.where((roughness.max() > 1e-3) & (turns < 0.5), xp.clip(steepest, -0.75, 0.75), 0)
    return frequencies(low, high, xp.where(high == xp.inf, 0.5, place))[0]
