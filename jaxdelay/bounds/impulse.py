"""A lower bound on ρ_ss that is convex in the weights, for mutual links with any latencies and most agents.

ρ_ss = ∫ ‖g‖², where g is the impulse response. Projecting g on orthogonal functions u_k v_kᵀ e^{-s_k t} gives

    ρ_ss ≥ Σ_k 2 s_k (q_kᵀ Δ(s_k)⁻¹ q_k)² / ‖v_k‖²,    where q_k = Cᵀu_k = B v_k

for every stable network, by Bessel's inequality. At a real s > 0, Δ(s) is positive definite and linear in the weights,
so each term is convex. A first-order agent's response is constant until the shortest delay has passed. That part is
counted exactly, and the exponentials start after it.

Δ(s) stays symmetric with unlike a, a headway and a physical layer, but not with unlike gains. For velocities, each
Δ(s)⁻¹ is multiplied by s. Sensors and the effort only add to the value, so it holds with them too.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jaxdelay.bounds.limits import dead_time
from jaxdelay.compute.arrays import Floats, PerLink, Scalar, matmul
from jaxdelay.compute.backend import eager_or_compiled, on_host, put, xp
from jaxdelay.compute.linalg import inverse_and_log_det
from jaxdelay.compute.pytrees import pytree
from jaxdelay.evaluate.dense.evaluator import Dense
from jaxdelay.evaluate.dense.spectrum import spectrum_of
from jaxdelay.evaluate.frequency.loop import by_horner
from jaxdelay.model.branches import NO_BRANCHES, Branches
from jaxdelay.model.model import Model
from jaxdelay.model.padding import padded, padded_links
from jaxdelay.model.parts import PLANT, Support
from jaxdelay.progress import Progress
from jaxdelay.stopping import while_there_is_time
from jaxdelay.weights.driver import Settings, minimise
from jaxdelay.weights.objective import Evaluation, Expansion, Objective, Traits, Variables
from jaxdelay.weights.solver.budget import Budget
from jaxdelay.weights.status import highest
from jaxdelay.weights.task import WeightTask

IMPULSE = Support(f"latency own_latency agent {PLANT} sensor_noise effort leaders output noise")

_Either = Array | np.ndarray
_MOST_WORK = 3e7
"""Modes share their rates, so that the solves of one evaluation take about so many operations."""
_FEWEST_RATES = 6
_REFITS = 3
_MOST_FOR_NEWTON = 12_000  # nodes times links; the work of its Hessian is the square of that
_MOST_WORK_IN_ALL = 2e10
_ROUNDING = 1e-9
_USELESS = 0.1
_RATES_TRIED = np.geomspace(1 / 16, 16, 161)


class _Dynamics(NamedTuple):
    """What Δ(s) is made of, but for the weights. The fixed links follow the task's."""

    edges: Int[_Either, "m 2"]
    latency: Float[_Either, " m"]
    own_latency: Float[_Either, " m"]
    gains: Float[_Either, " n"]
    moving: Float[_Either, " n"]
    tau: Scalar | np.float64
    a: Float[_Either, "terms agents"]
    k: Float[_Either, " terms"]
    headway: Float[_Either, " n"]
    physical: Float[_Either, "n n"]
    output_derivative: Scalar | np.float64

    @eager_or_compiled
    def decays(self, rates: Float[_Either, " rates"]) -> tuple[Array, Array, Array, Array]:
        """What one unit adds to Δ(s) at each rate: of a gain, of a link at each of its ends, and (negated) between."""
        coupling = (xp.polyval(self.k[::-1], rates) * xp.exp(-rates * self.tau))[:, None]
        ahead = 1 + rates[:, None] * self.headway[None, :]
        own = coupling * xp.exp(-rates[:, None] * self.own_latency[None, :])
        mutual = coupling * xp.exp(-rates[:, None] * self.latency[None, :])
        first, second = self.edges.T
        return coupling * ahead, own * ahead[:, first], own * ahead[:, second], mutual

    @eager_or_compiled
    def matrices(self, rates: Inexact[Any, " rates"], weights: PerLink) -> Float[Array, "rates n n"]:
        """Δ(s), with the identity at the nodes that do not move."""
        n = len(self.moving)
        of_gains, *of_ends, mutual = self.decays(rates)
        first, second = self.edges.T
        half = put(
            xp.zeros((len(rates), n, n), rates.dtype), (slice(None), first, second), mutual * weights[None, :], "add"
        )
        diagonal = by_horner(xp.asarray(self.a)[:, None], rates[:, None]) + of_gains * self.gains[None, :]
        for end, own in zip((first, second), of_ends, strict=True):
            diagonal = put(diagonal, (slice(None), end), own * weights[None, :], "add")
        diagonal = xp.where(self.moving[None, :] > 0, diagonal, 1)
        among_moving = (self.physical[None] - half - half.mT) * self.moving[None, :, None] * self.moving[None, None, :]
        return diagonal[:, :, None] * xp.eye(n)[None] + among_moving


@pytree
class ImpulseBound(Objective):
    """The bound as an objective, for one choice of the vectors and the rates.

    Attributes:
        fixed: the weights of the links that do not vary.
        vectors: the q_k/‖v_k‖^½, in groups that share a rate.
        dead_time: how long the response is known to be constant.
        known: what that time adds to ρ_ss.
    """

    dynamics: _Dynamics
    fixed: PerLink
    rates: Float[Array, " rates"]
    vectors: Float[Array, "rates n group"]
    dead_time: Scalar
    known: Scalar

    def value(self, x: Variables) -> Scalar:
        return self._terms(x)[0]

    def read(self, x: Variables, barrier: Scalar) -> Evaluation:
        value, gradient, _ = self._terms(x)
        return Evaluation(value, value, gradient)

    @eager_or_compiled
    def expand(self, x: Variables, shares: Array) -> Expansion:
        value, gradient, _ = self._terms(x)
        inverses, solved, shift, late = self._responses(x)
        # What one unit of each variable adds to Δ(s), times each solution: rates × vectors × nodes × variables.
        first, second = self.dynamics.edges[: len(x)].T
        of_first, of_second, mutual = (
            self.unit[None, None, :] * decay[:, None, : len(x)] for decay in self.dynamics.decays(self.rates)[1:]
        )
        at_first = of_first * solved.mT[:, :, first] - mutual * solved.mT[:, :, second]
        at_second = of_second * solved.mT[:, :, second] - mutual * solved.mT[:, :, first]
        nodes = xp.arange(len(self.dynamics.moving))[:, None]
        is_first, is_second = ((nodes == end[None, :]) * self.dynamics.moving[:, None] for end in (first, second))
        currents = is_first[None, None] * at_first[:, :, None] + is_second[None, None] * at_second[:, :, None]

        # Each term is 2 s late², and `late` is linear in a quadratic form of Δ(s)⁻¹.
        factor = 4 * self.rates[:, None] * (late > 0)
        falls = (shift[:, :, None] * xp.sum(solved.mT[:, :, :, None] * currents, axis=2)).reshape(-1, len(x))
        responses = (2 * factor * late * shift)[:, :, None, None] * matmul(inverses[:, None], currents)
        hessian = matmul(falls.T * factor.reshape(1, -1), falls)
        hessian += matmul(currents.reshape(-1, len(x)).T, responses.reshape(-1, len(x)))
        return Expansion(value[None], gradient[None], hessian, xp.zeros_like(x))

    def curvature(self, x: Variables, barrier: Scalar) -> Variables:
        return self._terms(x)[2]

    def load(self, x: Variables) -> float:
        return 0.0

    def work(self) -> float:
        return len(self.rates) * self.vectors.shape[1] ** 3

    def _responses(self, x: Variables) -> tuple[Array, Array, Array, Array]:
        """Δ(s)⁻¹, that times the vectors, a factor for the dead time or for velocities, and the late response."""
        rates = self.rates[:, None]
        matrices = self.dynamics.matrices(self.rates, xp.concatenate([self.unit * x, self.fixed]))
        inverses = xp.linalg.inv(matrices) if on_host() else inverse_and_log_det(matrices)[0]
        solved = matmul(inverses, self.vectors)
        shift = xp.exp(rates * self.dead_time) * rates**self.dynamics.output_derivative
        early = xp.sum(self.vectors**2, axis=1) * -xp.expm1(-rates * self.dead_time) / rates
        # Where it is negative, 0 is the convex choice.
        return inverses, solved, shift, shift * xp.maximum(xp.sum(self.vectors * solved, axis=1) - early, 0)

    @eager_or_compiled
    def _terms(self, x: Variables) -> tuple[Scalar, Variables, Variables]:
        """The value, its gradient, and roughly its curvature."""
        dynamics = self.dynamics
        rates = self.rates[:, None]
        inverses, solved, shift, late = self._responses(x)
        value = self.known + xp.sum(2 * rates * late**2)

        pull = matmul(solved * (4 * rates * shift * late)[:, None, :], solved.mT)
        first, second = dynamics.edges[: len(x)].T
        of_first, of_second, mutual = (decay[:, : len(x)] for decay in dynamics.decays(self.rates)[1:])

        def across(matrices: Array) -> Array:
            at_ends = of_first * matrices[:, first, first] + of_second * matrices[:, second, second]
            return at_ends - 2 * mutual * matrices[:, first, second]

        falls = across(pull)
        resistances = across(inverses * dynamics.moving[None, :, None])
        return value, -self.unit * falls.sum(axis=0), 3 * self.unit**2 * xp.sum(falls * resistances, axis=0)


def impulse_bound(task: WeightTask, x: Variables) -> ImpulseBound | None:
    """The bound that is about the tightest at these variables. None where the model has none, as with arcs."""
    model = task.model
    network = model.network
    system = model.system
    a, k, headway = system.agent.columns()
    # Coefficients of one sign make a(s) and k(s) positive at every rate.
    if not IMPULSE.takes(model.parts) or min(a.min(), k.min()) < 0 or not k.any() or np.ptp(k, axis=1).any():
        return None

    count = task.links.size
    size = padded_links(count, 64)
    unit = padded(task.links.weights, size)
    kept = Branches.of(network) if task.keeps_links else NO_BRANCHES
    old_latency = np.zeros(kept.size) if kept.latency is None else kept.latency
    new_latency = np.zeros(count) if task.links.latency is None else task.links.latency
    latency = np.concatenate([padded(new_latency, size), old_latency])
    edges = np.concatenate([padded(task.links.ends, size), kept.ends])
    weights = np.concatenate([unit * padded(x, size), kept.weights])
    moving = np.asarray(model.subspace.moving)
    gains = np.where(moving, model.gains, 0)
    tau = task.headroom.tau
    physical = np.zeros((network.n, network.n)) if model.physical is None else model.physical.laplacian()
    plant = (a, k[:, 0], headway * np.ones(network.n), physical, np.float64(system.output_derivative))
    dynamics = _Dynamics(edges, latency, latency * system.own_latency, gains, 1.0 * moving, np.float64(tau), *plant)

    L = np.asarray(Dense(system.changed(edges=edges, weights=weights)).matrix())
    directions = _directions(model, L + model.subspace.centred(physical))
    if directions is None:
        return None
    dead = np.float64(dead_time(model, tau, np.concatenate([new_latency, old_latency])))
    rates, vectors = _with_rates(dynamics, weights, *directions, dead)
    arrays: tuple = (unit, dynamics, kept.weights, rates, vectors, dead, dead * model.noise_power)
    return ImpulseBound(Traits(is_convex=True, has_guard=False), *arrays)


def least_impulse_bound(task: WeightTask, budget: Budget, x: Floats, progress: Progress, reached: float = 0) -> float:
    """No variables within the budget give a stable network a lower ρ_ss. It is 0 where no bound is known.

    The bound is fitted at x and minimised, and then fitted again at the mean of x and the minima so far. Every round
    is a proof. `reached` is the value of the design that it is for.
    """
    if task.criterion.over_nodes or not budget.is_bounded():
        return 0.0

    def report(_stage: str, done: int, total: int) -> None:
        progress("proving a bound", done, total)

    method = "newton" if task.model.network.n * task.links.size <= _MOST_FOR_NEWTON else "gradient"
    best = 0.0
    start = x
    for done in while_there_is_time(range(_REFITS)):
        bound = impulse_bound(task, x)
        # Real exponentials catch next to nothing of a response that rings, and minimising only lowers the bound.
        if bound is None or (task.model.system.may_ring and bound.value(bound.pad(x)) < _USELESS * reached):
            break
        iterations = int(np.clip(_MOST_WORK_IN_ALL / _REFITS / bound.work(), 3, 150))
        minimum = minimise(bound, start, budget, Settings(1e-4, iterations, method), report)
        best = highest(best, minimum.bound)
        start = minimum.x
        x = x + (minimum.x - x) / (done + 2)
    return best * (1 - _ROUNDING)


def gram_and_levels(model: Model) -> tuple[np.ndarray | None, np.ndarray | None] | None:
    """L_o, and a level of noise above zero to each node, that give the model's ρ_ss. None where there are none."""
    noise = model.noise
    # Where the centring commutes with Δ, noise acts as an output does.
    commutes = model.parts.isdisjoint({"own_latency", "unlike", "headway"}) or not model.subspace.drifts
    if model.output is None and commutes:
        return model.gram, None
    if noise is not None and (noise.ndim > 1 or not noise.all()):
        return None
    return None if model.output is None else model.gram, noise


def _directions(model: Model, L: Float[np.ndarray, "n n"]) -> tuple[np.ndarray, np.ndarray] | None:
    """The scaled q_k as columns, which lie near the modes of L, and the eigenvalue that goes with each."""
    signals = gram_and_levels(model)
    if signals is None:
        return None
    gram, noise = signals

    spectrum = spectrum_of(L, model.subspace, vectors=True)
    values = np.maximum(np.asarray(spectrum.values), 1e-12 * float(spectrum.values[-1]))
    modes = np.asarray(spectrum.vectors)
    vectors = modes
    if gram is not None:  # the u_k are the principal axes of the output's covariance without delay
        strengths, axes = np.linalg.eigh(gram)
        seen = strengths > 1e-12 * strengths[-1]
        output = axes[:, seen] * np.sqrt(strengths[seen])
        in_modes = modes.T @ output
        vectors = output @ np.linalg.eigh(in_modes.T @ (in_modes / values[:, None]))[1]
    shares = (modes.T @ vectors) ** 2
    typical_values = shares.sum(axis=0) / (shares / values[:, None]).sum(axis=0)
    lengths = np.linalg.norm(vectors if noise is None else vectors / noise[:, None], axis=0)
    return model.subspace.project(vectors) / np.sqrt(lengths), typical_values


def _with_rates(
    dynamics: _Dynamics, weights: np.ndarray, vectors: np.ndarray, values: np.ndarray, dead_time: float
) -> tuple[np.ndarray, np.ndarray]:
    """Groups of neighbouring vectors, and the rate that suits each group if its vectors were modes of Δ."""
    n, count = vectors.shape
    group = -(-count // int(np.clip(_MOST_WORK / n**3, _FEWEST_RATES, None)))
    order = np.argsort(values)
    grouped = padded(vectors[:, order].T, -(-count // group) * group).reshape(-1, group, n).mT
    first, second = dynamics.edges.T
    rates = []
    for members, value in zip(grouped, values[order][::group], strict=True):
        squares = np.sum(members**2, axis=1)
        lines = np.sum(members * (dynamics.physical @ members)) / squares.sum()
        a = dynamics.a @ squares / squares.sum() if dynamics.a.shape[1] > 1 else dynamics.a[:, 0]
        # The mode's own speed, without delay, centres the rates that are tried.
        speeds = abs(np.roots(np.polyadd(np.polyadd(a[::-1], lines), max(value - lines, 0) * dynamics.k[::-1])))
        tried = _RATES_TRIED * speeds[speeds > 0].min(initial=speeds.max() or 1)
        if dead_time:  # at higher rates the shift would cancel digits
            tried = np.minimum(tried, 8 / dead_time)
        of_gains, of_first, of_second, mutual = dynamics.decays(tried)
        stiffness = of_first @ (weights * squares[first]) + of_second @ (weights * squares[second])
        stiffness += of_gains @ (dynamics.gains * squares)
        stiffness -= 2 * mutual @ (weights * np.sum(members[first] * members[second], axis=1))
        response = tried**dynamics.output_derivative / (np.polyval(a[::-1], tried) + lines + stiffness / squares.sum())
        late = np.exp(tried * dead_time) * (response + np.expm1(-tried * dead_time) / tried)
        rates.append(tried[np.argmax(tried * np.maximum(late, 0) ** 2)])
    return np.array(rates), grouped
