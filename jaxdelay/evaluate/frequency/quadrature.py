"""One adaptive pass along a contour, which integrates and counts the unstable roots from the same inverses.

It tries the lowest panel that is still to do, and either accepts it or cuts it in two. Going in order lets it follow
the determinant's phase. It serves a network and variants of it at once: in each array of columns, column 0 is the
network, and any others are its variants. Nothing here can be differentiated.

Each root is a singularity of log det with a strength of at least one, however close to the axis and however faint
in the output. So a panel on which log det is smooth hides no root, and how smooth it is tells how fast the Gauss
rule converges there.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxdelay.compute.arrays import Flag, Scalar, eps_of, matmul
from jaxdelay.compute.backend import put, xp
from jaxdelay.compute.loops import either, loop
from jaxdelay.evaluate.frequency.characteristic import Resolvent
from jaxdelay.evaluate.frequency.loop import Contour, Loop
from jaxdelay.evaluate.frequency.panels import ABSCISSAE, NODES, WEIGHTS, Mesh, Panel, frequencies, panel

_STACK_SIZE = 96
_MOST_ROUNDING = 0.1
"""The relative error of a determinant past which its phase says nothing."""
_SMOOTH = 0.03
"""The most roughness that log det may have on a panel. A root anywhere on it leaves at least five times as much."""
_SMOOTH_IN_A_SEARCH = 0.08  # whose result is judged afresh
_ROUGH = 1e-3
_FOLLOWED = 0.25
"""The most where no root can lie, and the phase only has to be followed through the ripples of long delays."""
_TO_LEGENDRE = np.linalg.inv(np.polynomial.legendre.legvander(ABSCISSAE, NODES - 1))
_TO_ENDS = np.polynomial.legendre.legvander([-1, 1], NODES - 1) @ _TO_LEGENDRE


class Samples(NamedTuple):
    """An integrand at the nodes of one panel."""

    values: Float[Array, "s columns"]
    """The network's own, and then how each variant changes it."""
    ratios: Complex[Array, "s columns-1"]
    """Each variant's determinant over the network's."""
    moments: Array | None = None
    """This panel's part of any further integrals, which do not shape the mesh."""

    @classmethod
    def without_variants(cls, nodes: Panel, values: Float[Array, " s"]) -> "Samples":
        """For the network alone."""
        return cls(values[:, None], xp.zeros((len(values), 0), nodes.s.dtype))


Integrand = Callable[[Panel, Any], Samples]
"""Of the nodes, and of the `Loop`'s resolvent at them."""


class Quadrature(NamedTuple):
    """The result of a pass, or of its part so far.

    Attributes:
        sizes: the integral of the network's absolute integrand on each panel.
        total, error: the integrals, and estimates of their absolute errors.
        peak, peak_frequency: the largest of the network's samples, and where it is.
        decided: whether the count of roots can be trusted. If not, `stable` is false.
        moments: the sum of the samples' own.
    """

    mesh: Mesh
    sizes: Float[Array, " capacity"]
    total: Float[Array, " columns"]
    error: Float[Array, " columns"]
    peak: Scalar
    peak_frequency: Scalar
    decided: Bool[Array, " columns"]
    stable: Bool[Array, " columns"]
    moments: Array | None


class _Progress(NamedTuple):
    """`stack[:depth]` holds the panel ends still to come, the next one last. `phase` is that of log det here."""

    found: Quadrature
    stack: Float[Array, " stack"]
    depth: Int[Array, ""]
    phase: Float[Array, " columns"]
    winding: Float[Array, " columns"]


class _Trial(NamedTuple):
    """One panel, evaluated.

    Attributes:
        terms: the values times their weights.
        phases: those of the determinant at its two ends.
        roughness, most_roughness: that of log det, and how much is allowed.
        rounding: the relative error that rounding leaves in the inverse at each node.
        oscillation: how far the longest delay turns the phase, as a share of what the Gauss rule can follow.
        counts_roots: whether it lies on the part of the contour where the phase is followed.
    """

    low: Scalar
    high: Scalar
    omega: Float[Array, " s"]
    values: Float[Array, "s columns"]
    terms: Float[Array, "s columns"]
    log_det: Complex[Array, "s columns"]
    phases: Float[Array, "2 columns"]
    roughness: Float[Array, " columns"]
    most_roughness: Float[Array, " columns"]
    rounding: Float[Array, " s"]
    oscillation: Scalar
    counts_roots: Flag
    moments: Array | None

    @property
    def hides_no_root(self) -> Bool[Array, " columns"]:
        return ~self.counts_roots | (self.roughness < self.most_roughness)


def tolerance(dtype: np.dtype) -> float:
    """The relative error that one panel may add."""
    return 1e-7 if dtype.itemsize == 8 else 1e-5


def integrate(
    delta: Loop,
    integrand: Integrand,
    pole: Scalar | None,
    variants: int = 0,
    delay: Scalar | None = None,
    allowed: float | None = None,
    rough: bool = False,
    moments: Array | None = None,
) -> Quadrature:
    """(1/π) ∫ dω of the integrand, and stability.

    `pole` is the shift's, and `delay` the longest in any variant. `allowed` replaces the usual `tolerance`. If it is
    `rough`, the mesh is a coarse one of the network alone, and the variants only ride along. `moments` are zeros in the
    shape of the samples' own, if they have any.
    """
    start = _start(delta, delta.contour.first_ends, pole, 1 + variants, moments)
    delay = delta.longest_delay if delay is None else delay
    return _run(delta, integrand, start, delay, _ROUGH if rough else allowed or tolerance(delta.tau.dtype), rough)


def count_roots(delta: Loop, ends: Float[Array, " ends"], watched: Integrand) -> Quadrature:
    """Stability alone, which takes fewer panels, and the peak of `watched` on the way.

    `ends` are the first panels' upper ends. They fall from where the count ends, and any zeros after them are padding.
    """
    return _run(delta, watched, _start(delta, ends, None, 1), delta.longest_delay, None)


def _start(
    delta: Loop, ends: Float[Array, " ends"], pole: Scalar | None, columns: int, moments: Array | None = None
) -> _Progress:
    dtype = delta.tau.dtype
    capacity = delta.most_panels
    stack = xp.pad(ends, (0, _STACK_SIZE - len(ends)))
    depth = xp.sum(ends > 0)
    lowest = 0
    if pole is not None:
        # The residue panel runs from -1 to the first zero of the stack's padding.
        lowest = -1
        depth += 1

    zeros = xp.zeros(columns, dtype)
    found = Quadrature(
        mesh=Mesh(xp.full(capacity + 1, lowest, dtype), xp.zeros_like(depth), pole),
        sizes=xp.zeros(capacity, dtype),
        total=zeros,
        error=zeros,
        peak=xp.asarray(-np.inf, dtype),
        peak_frequency=xp.asarray(0.5, dtype),
        decided=xp.ones(columns, bool),
        stable=xp.full(columns, delta.valid),
        moments=moments,
    )
    return _Progress(found, stack, depth, phase=zeros, winding=zeros)


def _run(
    delta: Loop, integrand: Integrand, start: _Progress, delay: Scalar, allowed: float | None, rough: bool = False
) -> Quadrature:
    """With no error `allowed`, it only counts the roots."""
    contour = delta.contour
    stable_winding = delta.stable_winding()
    smooth = _SMOOTH_IN_A_SEARCH if (allowed or 0) > tolerance(delta.tau.dtype) else _SMOOTH
    # A network that is known to be stable stays so even if its roots are too many to count.
    known_stable = put(xp.zeros_like(start.found.stable), 0, delta.tau <= delta.dominance_limit)

    def step(state: _Progress) -> _Progress:
        found = state.found
        mesh = found.mesh
        ends = (mesh.ends[mesh.used], state.stack[state.depth - 1])
        trial = _try(delta, contour, integrand, *ends, mesh.pole, delay, smooth)
        if rough:  # a variant counts as smooth, and its phase is not extrapolated
            is_network = np.arange(len(trial.roughness)) == 0
            at_the_ends = xp.where(is_network[None], trial.phases, trial.log_det.imag[np.array([0, -1])])
            trial = trial._replace(roughness=xp.where(is_network, trial.roughness, 0), phases=at_the_ends)

        is_good = trial.hides_no_root
        size = error = found.error  # a count of the roots has no use for them
        if allowed is not None:
            size = abs(_of_each_variant(trial.terms)).sum(axis=0)
            error = _error(trial, size)
            # The last quarter of the panels is kept for the count of roots. The error then shows what was lost.
            is_short_of_panels = mesh.used > mesh.capacity * 3 // 4
            is_good &= ~(error > allowed * _scale_of_errors(trial, size, found.total)) | is_short_of_panels
        cut = _where_to_cut(trial, found.decided)
        is_accepted = (is_good[0] if rough else xp.all(is_good | ~found.decided)) | ~_can_cut(state, trial, cut)

        def accepted() -> _Progress:
            past = _with_roots_counted(state, trial, contour, stable_winding, known_stable)
            added = _with_peak(past.found, trial) if allowed is None else _with_integral(past.found, trial, error)
            return past._replace(found=added)

        def rejected() -> _Progress:
            return state._replace(stack=put(state.stack, state.depth, cut), depth=state.depth + 1)

        after = either(is_accepted, accepted, rejected)
        sizes = found.sizes if allowed is None else put(found.sizes, mesh.used, size[0])

        # The long arrays are written in either case, which spares choosing between two copies of them. What a
        # rejected panel leaves there, the next trial overwrites.
        mesh_ends = put(mesh.ends, mesh.used + 1, trial.high)
        used = xp.where(is_accepted, mesh.used + 1, mesh.used)
        return after._replace(found=after.found._replace(mesh=Mesh(mesh_ends, used, mesh.pole), sizes=sizes))

    return loop(lambda state: (state.depth > 0) & state.found.stable[0], step, start).found


def _try(
    delta: Loop,
    contour: Contour,
    integrand: Integrand,
    low: Scalar,
    high: Scalar,
    pole: Scalar | None,
    delay: Scalar,
    smooth: float,
) -> _Trial:
    nodes = panel(low, high, pole)
    resolvent = delta.resolvent(nodes.s)
    samples = integrand(nodes, resolvent)
    log_det = _unwrapped_log_det(resolvent, samples.ratios)
    is_network = np.arange(log_det.shape[1]) == 0
    return _Trial(
        low=low,
        high=high,
        omega=nodes.s.imag,
        values=samples.values,
        terms=nodes.weight[:, None] * samples.values,
        log_det=log_det,
        phases=_at_both_ends(log_det.imag),
        roughness=_roughness(log_det),
        most_roughness=xp.where(is_network & (low >= delta.root_free_from), _FOLLOWED, smooth).astype(low.dtype),
        rounding=eps_of(low) * delta.condition(nodes.s, resolvent),
        oscillation=(high - low) * delay / (2 * NODES),
        counts_roots=(low >= 0) & (high <= contour.counted_to),
        moments=samples.moments,
    )


def _with_roots_counted(
    state: _Progress, trial: _Trial, contour: Contour, stable_winding: Scalar, known_stable: Bool[Array, " columns"]
) -> _Progress:
    """The state past this panel, with the phase followed along it. Where the count ends, that settles stability."""
    first_phase, last_phase = trial.phases
    # Panels meet, so their phases differ there by whole turns and a small error of extrapolation, which is kept.
    mismatch = xp.where(trial.low > 0, _principal(first_phase - state.phase), 0)
    wound = state.winding + xp.where(trial.counts_roots, last_phase - first_phase + mismatch, 0)

    is_clear = trial.hides_no_root & (~trial.counts_roots | (trial.rounding.max() < _MOST_ROUNDING))
    # A variant is counted relative to the network, so it needs both to be clear.
    decided = (state.found.decided & is_clear & is_clear[0]) | known_stable

    # Past |s| = 1 a variant's ratio stays near 1. So if it adds no root, it winds by just its principal phase.
    # Along the circle it then winds not at all.
    expected = put(0 * wound if contour.is_circle else _principal(last_phase), 0, stable_winding)
    has_no_root = (abs(expected - wound) < xp.pi / 2) | known_stable
    stable = decided & xp.where(trial.high == contour.counted_to, has_no_root, state.found.stable)
    found = state.found._replace(decided=decided, stable=stable)
    return _Progress(found, state.stack, state.depth - 1, last_phase, wound)


def _with_integral(found: Quadrature, trial: _Trial, error: Float[Array, " columns"]) -> Quadrature:
    total = found.total + trial.terms.sum(axis=0)
    rounding = xp.sum(trial.rounding * abs(trial.terms[:, 0]))
    # The rule's errors on different panels have unrelated signs, so they add as squares do.
    error = xp.hypot(found.error, error) + rounding
    # A root that was not resolved may be a resonance of any size, so then no digit is promised.
    error = xp.where(trial.hides_no_root[0], error, xp.maximum(found.error, abs(total)))
    moments = None if found.moments is None or trial.moments is None else found.moments + trial.moments
    return found._replace(total=total, error=error, moments=moments)


def _with_peak(found: Quadrature, trial: _Trial) -> Quadrature:
    highest = trial.values[:, 0].argmax()
    is_higher = trial.values[highest, 0] > found.peak
    return found._replace(
        peak=xp.where(is_higher, trial.values[highest, 0], found.peak),
        peak_frequency=xp.where(is_higher, trial.omega[highest], found.peak_frequency),
    )


def _error(trial: _Trial, size: Float[Array, " columns"]) -> Float[Array, " columns"]:
    """An estimate of the Gauss rule's error. The residue panel has none."""
    weights = xp.asarray(WEIGHTS, trial.terms.dtype)
    tail = _roughness(_of_each_variant(trial.terms) / weights[:, None])
    # The rule is exact to twice the degree of the last coefficients, so these fall by as much again. How far they
    # have fallen is judged by the worst of three signs: the nearest root, the integrand itself, and the delay.
    decay = xp.maximum(trial.roughness, 10 * tail / size)
    decay = xp.maximum(decay, xp.minimum(trial.oscillation, 1) ** NODES)
    return xp.where((trial.low >= 0) & (tail > 0), tail * xp.where(decay < 1, decay, 1), 0)


def _scale_of_errors(trial: _Trial, size: Float[Array, " columns"], total_before: Array) -> Float[Array, " columns"]:
    total = total_before + trial.terms.sum(axis=0)
    # The integral so far sets the scale, unless its terms cancel or a variant removes nearly all of it.
    scale = xp.maximum(abs(_of_each_variant(total)), xp.maximum(size / 100, total[0] / 1000))
    # Many narrow panels may be left with a ripple. They share what one wide panel is allowed.
    share = xp.where(trial.oscillation > 1, xp.minimum(1, xp.log(trial.high / trial.low)), 1)
    return share * scale


def _where_to_cut(trial: _Trial, decided: Bool[Array, " columns"]) -> Scalar:
    """By the nearest root if one stands out, which closes in on it faster than halving does."""
    roughness = xp.where(decided, trial.roughness, 0)
    root = _nearest_root(trial.log_det[:, roughness.argmax()])
    stands_out = (roughness.max() > 1e-3) & (trial.oscillation < 0.5)
    x = xp.where(stands_out, xp.clip(root, -0.75, 0.75), 0)
    x = xp.where(trial.high == xp.inf, 0.5, x)  # the tail is cut at four times its start
    return frequencies(trial.low, trial.high, x)[0]


def _can_cut(state: _Progress, trial: _Trial, cut: Scalar) -> Flag:
    """Whether there is room for another panel, and rounding would not swamp what it shows."""
    eps = eps_of(cut)
    mesh = state.found.mesh
    has_room = (mesh.used + state.depth < mesh.capacity) & (state.depth < _STACK_SIZE)
    is_wide_enough = (trial.low >= 0) & (cut - trial.low > 32 * eps * cut) & (cut > eps**3)
    return has_room & is_wide_enough & (trial.rounding.min() < _MOST_ROUNDING)


def _of_each_variant(values: Array) -> Array:
    """Each variant's own values, from its changes to the network's."""
    network = values[..., :1]
    return xp.concatenate([network, network + values[..., 1:]], axis=-1)


def _principal(angle: Array) -> Array:
    """The same angle, between -π and π."""
    return angle - 2 * xp.pi * xp.round(angle / (2 * xp.pi))


def _unwrapped_log_det(resolvent: Resolvent, ratios: Complex[Array, "s variants"]) -> Complex[Array, "s 1+variants"]:
    """The logarithms of the determinant and of `ratios`, with continuous phases, up to a real constant each.

    A wrong guess of the branch leaves a jump, which is rough, and so the panel is cut.
    """
    # A complex logarithm takes many times as long as its two parts do.
    moduli = xp.concatenate([resolvent.log_det.real[:, None], xp.log(abs(ratios))], axis=1)
    angles = xp.concatenate([resolvent.log_det.imag[:, None], xp.angle(ratios)], axis=1)

    # With many nodes the phase moves by more than π from point to point. A ratio comes from a change of low rank, and
    # needs no such help.
    predicted = resolvent.turns()
    is_determinant = np.arange(angles.shape[1]) == 0
    predicted = xp.where(is_determinant[None], predicted[:, None], 0)
    steps = predicted + _principal(xp.diff(angles, axis=0) - predicted)

    # This running sum compiles faster than cumsum.
    phase = matmul(xp.tri(NODES, dtype=steps.dtype), xp.concatenate([_principal(angles[:1]), steps]))
    return (moduli - moduli[:1]).astype(ratios.dtype) + 1j * phase.astype(ratios.dtype)


def _roughness(values: Array) -> Float[Array, " columns"]:
    """The size of the last four Legendre coefficients of values at a panel's nodes."""
    return abs(matmul(xp.asarray(_TO_LEGENDRE[-4:], values.dtype), values)).sum(axis=0)


def _at_both_ends(values: Float[Array, "s columns"]) -> Float[Array, "2 columns"]:
    """Values at a panel's nodes, extrapolated to its two ends."""
    return matmul(xp.asarray(_TO_ENDS, values.dtype), values)


def _nearest_root(log_det: Complex[Array, " s"]) -> Float[Array, ""]:
    """Where in (-1, 1) the slope of log det stands out most, as it does beside a root."""
    x = xp.asarray(ABSCISSAE, log_det.real.dtype)
    slopes = xp.diff(log_det) / xp.diff(x).astype(log_det.dtype)
    midpoints = (x[1:] + x[:-1]) / 2
    return midpoints[abs(slopes - slopes.mean()).argmax()]
