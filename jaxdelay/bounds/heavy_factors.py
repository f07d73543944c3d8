"""A lower bound on ρ_ss for every large factor κ on the weights, stable or not.

With latencies, a network that has lost its stability may regain it at a larger factor. No count of roots is needed to
allow for that. For the paper's agent with no feeds, Δ(s) = s I + κ K(s). Take any s = σ + iω with σ > 0, and an
eigenpair K(s) x = μ x. The response to x is constant until the dead time d, and has the transform x/(s + κμ). So by
Cauchy and Schwarz, every stable network has

    ρ_ss ≥ d ‖C B‖² + 2σ (‖C x‖² / ‖B⁻¹x‖²) |1 - κ μ (e^{sd} - 1)/s|² / |s + κμ|²

That exceeds a target on whole intervals of κ, whose ends solve a quadratic equation. Every s gives a proof. One near an
unstable root covers the factors near its own, so the walk follows such a root. A real one covers all past some factor.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxdelay.bounds.impulse import ImpulseBound, gram_and_levels
from jaxdelay.model.model import Model
from jaxdelay.model.parts import Support

HEAVY_FACTORS = Support("latency own_latency leaders output noise")
"""Of the leaders, only those that are the reference."""

_MOST_DECOMPOSITIONS = 600
_NEWTON_STEPS = 3
_MOST_MISSES = 12
_FAR_LAGS = (1, 2, 4, 8)  # the real s that are tried, times the dead time
_MOST_LEFT = 8
_SEEDS = 10
_LEAST_PROGRESS = 1.005
_STRIDE = 1.03
_RESOLUTION = 1e-8  # an eigenvalue below this share of the largest may be mostly rounding
_SAFETY = 1.01  # on the target, against the rounding of the eigenpairs


class Beyond(NamedTuple):
    """No stable network with a factor of at least `factor` has a ρ_ss below `bound`."""

    factor: float
    bound: float


class _Root(NamedTuple):
    """An estimate of a root of det Δ, and how far it may be off."""

    s: complex
    error: float

    @staticmethod
    def rightmost(roots: Iterable["_Root | None"]) -> "_Root | None":
        """The one that is most surely far to the right, if there is any."""
        return max(filter(None, roots), key=lambda root: root.s.real - root.error, default=None)


class _Modes(NamedTuple):
    """The eigenvalues μ of K(s), their derivatives in s, and ‖C x‖² / ‖B⁻¹x‖² for each eigenvector."""

    s: complex
    values: Complex[np.ndarray, " modes"]
    slopes: Complex[np.ndarray, " modes"]
    visibility: Float[np.ndarray, " modes"]

    def reach(self, factor: float, dead_time: float, excess: float) -> Float[np.ndarray, " modes"]:
        """The factor up to which, from this one on, each mode proves that ρ_ss exceeds d ‖C B‖² by `excess`."""
        s = self.s
        coupling = factor * self.values
        drop = coupling * np.expm1(s * dead_time) / s
        strength = 2 * s.real * self.visibility / (_SAFETY * excess)
        # At the factor (1 + u) times this one, the proof holds where a u² + 2 b u + c > 0.
        a = strength * abs(drop) ** 2 - abs(coupling) ** 2
        b = -(strength * (1 - drop) * drop.conj() + (s + coupling) * coupling.conj()).real
        c = strength * abs(1 - drop) ** 2 - abs(s + coupling) ** 2
        denominator = np.sqrt(b**2 - a * c) - b
        first_root = np.where(denominator > 0, c / denominator, math.inf)  # there is none if the square root is NaN
        return factor * (1 + np.where((c > 0) & np.isfinite(b**2 - a * c), first_root, 0))

    def only(self, mode: int) -> "_Modes":
        """This one of them."""
        return _Modes(self.s, self.values[[mode]], self.slopes[[mode]], self.visibility[[mode]])

    def rightmost_root(self, factor: float) -> _Root | None:
        """By one step of Newton's method. A long step counts against a root, as it may be as far off."""
        steps = (self.s + factor * self.values) / (1 + factor * self.slopes)
        return _Root.rightmost(_Root(self.s - step, abs(step)) for step in steps if abs(step) < 0.4 * abs(self.s))


@np.errstate(all="ignore")
def beyond(model: Model, fitted: ImpulseBound, factor: float, bound: float) -> Beyond | None:
    """Nearly this `bound`, from nearly this `factor` on, if that can be shown. `fitted` is of the model's links."""
    dead_time = float(fitted.dead_time)
    known = float(fitted.known)
    if not (dead_time > 0 and bound > known):
        return None
    far = [_modes_at(model, fitted, lag / dead_time) for lag in _FAR_LAGS]
    excess = bound - known
    uncovered = factor
    frontier = factor
    root = None
    misses = 0
    work = 0
    while all(modes.reach(frontier, dead_time, excess).max() < math.inf for modes in far):
        if root is None:
            root = _seed(model, fitted, frontier)
            work += _SEEDS
        work += 1
        if work > _MOST_DECOMPOSITIONS:
            return None
        modes = _modes_at(model, fitted, root.s)
        reaches = modes.reach(frontier, dead_time, excess)
        reached = reaches.max()
        if reached == math.inf:
            break
        if reached > _LEAST_PROGRESS * frontier:
            # A root a little ahead still covers the frontier.
            root = modes.only(int(reaches.argmax())).rightmost_root(reached * min(reached / frontier, 2) ** 0.4)
            frontier = reached
            misses = 0
            continue
        misses += 1
        if misses % _NEWTON_STEPS == 0 or root.error == math.inf:
            # These factors are left to the caller, whose own bound falls about in proportion.
            frontier *= _STRIDE
            excess *= uncovered / frontier
            uncovered = frontier
        # This root may have turned stable while another has not.
        root = modes.rightmost_root(frontier) if misses % _MOST_MISSES else None
    return Beyond(uncovered, known + excess)


def _seed(model: Model, fitted: ImpulseBound, factor: float) -> _Root:
    """Near the rightmost root. An unstable one is no faster than the gain, and the longest delay turns it far."""
    network = model.network
    slowest = 1 / _longest_delay(fitted)
    fastest = 2 * factor * np.bincount(network.edges.ravel(), network.weights.repeat(2)).max()
    starts = (0.1 + 1j) * np.geomspace(slowest, max(fastest, slowest), _SEEDS)
    found = _Root.rightmost(_modes_at(model, fitted, start).rightmost_root(factor) for start in starts)
    return found or _Root(starts[0], math.inf)


def _longest_delay(fitted: ImpulseBound) -> float:
    return float(fitted.dynamics.tau + np.max(fitted.dynamics.latency))


def _modes_at(model: Model, fitted: ImpulseBound, s: complex) -> _Modes:
    # Far to the left, the longest delay's term would overflow.
    s = complex(max(s.real, -_MOST_LEFT / _longest_delay(fitted)), s.imag)
    moving = np.asarray(model.subspace.moving)
    nudge = 1e-7 * abs(s)
    points = np.array([s, s + nudge], complex)
    without_agents = fitted.dynamics._replace(a=np.zeros((1, 1)))
    here, nudged = np.asarray(without_agents.matrices(points, fitted.unit))[:, moving][:, :, moving]
    values, vectors = np.linalg.eig(here)
    is_resolved = abs(values) > _RESOLUTION * abs(values).max()
    values = values[is_resolved]
    vectors = vectors[:, is_resolved]
    # K is symmetric, so an eigenvector's transpose is its left eigenvector.
    slopes = np.sum(vectors * ((nudged - here) @ vectors), axis=0) / np.sum(vectors**2, axis=0) / nudge

    signals = gram_and_levels(model)
    assert signals is not None
    gram, levels = signals
    states = np.zeros((len(moving), len(values)), complex)
    states[moving] = vectors
    seen = model.subspace.project(states) if gram is None else gram @ states
    driving = states if levels is None else states / levels[:, None]
    return _Modes(s, values, slopes, np.sum(states.conj() * seen, axis=0).real / np.sum(abs(driving) ** 2, axis=0))
