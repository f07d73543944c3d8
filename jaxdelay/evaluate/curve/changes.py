"""What one failure, new link or new leader does to ρ_ss, from modes that are at hand. Nothing compiles for it.

Adding w b bᵀ to L takes slope · bᵀR L_o R b / (1/w + slope · bᵀR b) off each term Tr[L_o R] of the measure.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from jaxtyping import Float

from jaxdelay.evaluate.curve.interface import Modes, NodePairs, PerPair
from jaxdelay.evaluate.curve.modes import Basis, product, signals_in_modes
from jaxdelay.evaluate.failures import Failures
from jaxdelay.model.model import Model

_NUMBERS_AT_ONCE = 2**20
_WORK_OF_TRYING = 2e8
_MOST_WORK = 2e9  # past which the evaluator's own updates are quicker, compiling included


def best_next_leader(model: Model, modes: Modes, basis: Basis, tau: float) -> tuple[int, float]:
    """The node that is best made the reference, and ρ_ss then."""
    followers = np.flatnonzero(model.subspace.moving)
    after = _rho_after(model, modes, _signal(model, basis), tau, basis[followers], np.full(len(followers), math.inf))
    return int(followers[after.argmin()]), max(0.0, float(after.min()))


def affordable_changes(model: Model) -> int:
    """How many links can be tried for little beside the decomposition."""
    return int(np.clip(_WORK_OF_TRYING / (model.network.n * _rank(model)), 64, _NUMBERS_AT_ONCE / model.network.n))


def rho_with_links(model: Model, modes: Modes, tau: float, ends: NodePairs, weights: PerPair) -> PerPair:
    """ρ_ss with each of these weights added to its link alone. The end -1 is the reference."""
    assert modes.vectors is not None
    signal = _signal(model, modes.vectors)
    basis = np.vstack([modes.vectors, np.zeros(len(modes.values))])
    rho = np.empty(len(ends))
    for block in np.array_split(np.arange(len(ends)), 1 + len(ends) * len(basis) // _NUMBERS_AT_ONCE):
        vectors = basis[ends[block, 0]] - basis[ends[block, 1]]
        rho[block] = _rho_after(model, modes, signal, tau, vectors, weights[block])
    return rho


def failures_from(model: Model, modes: Modes, tau: float) -> Failures:
    """From the modes' vectors, if they were kept and that is the quicker way."""
    network = model.network
    if modes.vectors is None or modes.are_coupled or network.m * network.n * _rank(model) > _MOST_WORK:
        return Failures(model, tau)
    return _ModalFailures(model, tau, modes=modes)


@dataclass(frozen=True, eq=False)
class _ModalFailures(Failures):
    modes: Modes = field(kw_only=True, repr=False)

    @cached_property
    def rho(self) -> Float[np.ndarray, " cases"]:
        model = self.model
        rho = np.full(len(self.is_bridge), math.inf)
        if self.intact == math.inf:
            return rho
        fed = model.fed_nodes
        ends = np.vstack([model.network.edges, np.column_stack([fed, np.full_like(fed, -1)])])
        weights = np.append(model.network.weights, [] if model.leaders is None else model.leaders[fed])
        cases = np.flatnonzero(~self.is_bridge)
        rho[cases] = rho_with_links(model, self.modes, self.tau, ends[cases], -weights[cases])
        return rho


def _rank(model: Model) -> int:
    signal = model.noise if model.output is None else model.output.T
    return 1 if signal is None else signal.shape[-1]


def _signal(model: Model, basis: Basis) -> np.ndarray | None:
    """The output or the noise in the modes, whichever was given."""
    output, noise = signals_in_modes(model, basis)
    return noise if output is None else output


def _rho_after(
    model: Model,
    modes: Modes,
    signal: np.ndarray | None,
    tau: float,
    vectors: Float[np.ndarray, "changes modes"],
    weights: Float[np.ndarray, " changes"],
) -> Float[np.ndarray, " changes"]:
    """For each vector b in the modes, with its weight. It is +inf where that cuts or destabilises the network."""
    measure, delay = model.closed_form(tau)
    squares = vectors**2
    after = np.full(len(vectors), modes.visibility @ measure.of_mode(modes.values, delay))
    for factor, offset, slope in measure.terms(delay):
        if factor == 0:  # as it is for all terms but the first without delay
            continue
        resolvent = 1 / (offset + slope * modes.values)
        if signal is None:
            biharmonic = squares @ resolvent**2
        else:
            biharmonic = np.sum(product(vectors, (signal * resolvent).T) ** 2, axis=1)
        denominator = 1 / weights + slope * (squares @ resolvent)
        # The term's matrix must stay positive definite, beyond rounding. An infinite gain only takes a row out.
        is_finite = weights < math.inf
        slack = denominator * np.where(is_finite, weights, 0)
        is_lost = is_finite & (slack <= 64 * np.finfo(model.precision).eps)
        after -= np.where(is_lost, -math.inf, factor * slope * biharmonic / np.where(is_lost, 1, denominator))
    return after
