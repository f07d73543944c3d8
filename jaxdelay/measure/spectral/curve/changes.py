"""What one failure or one more leader does to ρ_ss, from modes that are at hand. Nothing compiles for it.

Adding w b bᵀ to L takes slope · bᵀR L_o R b / (1/w + slope · bᵀR b) off each term Tr[L_o R] of the measure.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from jaxtyping import Float

from jaxdelay.measure.curve.interface import Modes
from jaxdelay.measure.failures import Failures
from jaxdelay.measure.model import Model
from jaxdelay.measure.spectral.curve.modes import Basis, product, signals_in_modes

_NUMBERS_AT_ONCE = 2**20
_MOST_WORK = 2e9  # past which the evaluator's own updates are quicker, compiling included


def best_next_leader(model: Model, modes: Modes, basis: Basis, tau: float) -> tuple[int, float]:
    """The node that is best made the reference, and ρ_ss then."""
    followers = np.flatnonzero(model.subspace.moving)
    after = _rho_after(model, modes, _signal(model, basis), tau, basis[followers], np.full(len(followers), math.inf))
    return int(followers[after.argmin()]), max(0.0, float(after.min()))


def failures_from(model: Model, modes: Modes, tau: float) -> Failures:
    """From the modes' vectors, if they were kept and that is the quicker way."""
    network = model.network
    signal = model.noise if model.output is None else model.output.T
    rank = 1 if signal is None else signal.shape[-1]
    if modes.vectors is None or modes.are_coupled or network.m * network.n * rank > _MOST_WORK:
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
        assert self.modes.vectors is not None
        signal = _signal(model, self.modes.vectors)
        # A feed is a link to the reference, whose row of zeros comes last.
        basis = np.vstack([self.modes.vectors, np.zeros(len(self.modes.values))])
        fed = model.fed_nodes
        ends = np.vstack([model.network.edges, np.column_stack([fed, np.full_like(fed, -1)])])
        weights = np.append(model.network.weights, [] if model.leaders is None else model.leaders[fed])
        cases = np.flatnonzero(~self.is_bridge)
        for block in np.array_split(cases, 1 + len(cases) * len(basis) // _NUMBERS_AT_ONCE):
            vectors = basis[ends[block, 0]] - basis[ends[block, 1]]
            rho[block] = _rho_after(model, self.modes, signal, self.tau, vectors, -weights[block])
        return rho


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
    """For each vector b in the modes, with its weight. Neither a removal nor an infinite gain can destabilise."""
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
        # A link that is a bridge but for rounding leaves nothing of it.
        is_cut = (weights < 0) & (denominator * weights <= 64 * np.finfo(model.precision).eps)
        after -= np.where(is_cut, -math.inf, factor * slope * biharmonic / np.where(is_cut, 1, denominator))
    return after
