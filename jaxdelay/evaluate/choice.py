"""The one place where what a network holds, and what is asked of it, decides how it is evaluated."""

import warnings
from contextlib import suppress
from dataclasses import replace
from enum import Enum, auto

import jax
import numpy as np

from jaxdelay.compute.arrays import as_scalar, is_traced
from jaxdelay.errors import InputError
from jaxdelay.evaluate.dense.evaluator import Dense, check_dense
from jaxdelay.evaluate.dense.lost_nodes import HUB
from jaxdelay.evaluate.evaluator import Evaluator
from jaxdelay.evaluate.sparse.evaluator import Sparse
from jaxdelay.evaluate.sparse.plan import FillError, Plan, plan_for
from jaxdelay.model.criterion import TOTAL, Criterion
from jaxdelay.model.headroom import room
from jaxdelay.model.inputs import Noise, Output
from jaxdelay.model.measure import Poles
from jaxdelay.model.model import Model
from jaxdelay.model.padding import pad, padded_links
from jaxdelay.model.parts import CLOSED_FORMS, MODES, TRACES, Parts
from jaxdelay.model.signal import parts_of
from jaxdelay.model.system import System
from jaxdelay.network.raw_graph import DENSE_LIMIT
from jaxdelay.progress import report


class Purpose(Enum):
    """What an evaluator is wanted for."""

    VALUES = auto()
    """Values and gradients."""
    EXPLAINING = auto()
    """Many different questions at one delay."""
    CURVES = auto()
    """Values at many delays."""
    SEARCHING = auto()
    """What each of many whole links would do."""
    GAINS = auto()
    """What some given changes would do."""
    FAILURES = auto()
    """What the loss of each of its own links would do."""
    LOST_NODES = auto()
    """What the loss of each node would do."""
    SHOWING = auto()
    """The value and the rates that a simulation is checked against, or a picture shows."""


# Up to so many nodes, one decomposition takes less time than compiling and running the eliminations.
DENSE_UP_TO = {
    Purpose.VALUES: 1_500,
    Purpose.EXPLAINING: 3_000,
    Purpose.CURVES: DENSE_LIMIT,
    Purpose.SEARCHING: DENSE_LIMIT,
    Purpose.GAINS: 1_500,
    Purpose.FAILURES: 1_500,
    Purpose.SHOWING: 3_000,
}
# The closed form of a link's gain knows an output or noise. Only the integral knows both.
_NEEDS_GAINS = (Purpose.GAINS, Purpose.SEARCHING, Purpose.FAILURES)
# The most nodes whose losses are found by updates, by a dense value each, by an integral each, and by one that rings.
_LOST_NODES = (5_000, 1_000, 200, 128)
_LOST_NODES_QUICKLY = (1_500, 200, 50, 24)
_ROOM_TO_GROW = 64  # links
_DENSE_LEADERS_UP_TO = 500  # nodes; past that, eliminations of a thin network repay their compiling
_THIN = 5  # links to a node
# From here on, the several values or the eigenvectors that most questions need add up to minutes.
_SLOW_SECONDS_A_VALUE = 8
SLOW_DENSE_NODES = 7_000
_NO_WORST_CASE = "a worst case is not offered on estimates, whose errors hide which case is worst"


def choose(
    system: System,
    output: Output = None,
    noise: Noise = None,
    purpose: Purpose = Purpose.VALUES,
    *,
    surrogate: Poles | None = None,
    may_estimate: bool = False,
) -> Evaluator:
    """The evaluator that takes these parts and suits the purpose. What none takes is refused by name.

    It estimates when the system asks for that, or where no exact way fits and it `may_estimate`.
    """
    parts = parts_of(system, output, noise)
    if surrogate is not None:
        TRACES.check(parts, "the surrogate", "use the exact measure")
    if purpose is Purpose.LOST_NODES:
        check_lost_nodes(system)
        system = system.changed(evaluator="dense")
    if system.evaluator == "estimate":
        return _estimating(system, output, noise, purpose, surrogate)
    if system.loses_packets and MODES.takes(parts):
        return _lossy(system, output, noise)
    if not (TRACES if purpose in _NEEDS_GAINS else Dense.TAKES).takes(parts):
        return _of_other_dynamics(system, output, noise, purpose, parts)
    try:
        plan = _sparse_plan(system, output, noise, purpose)
    except FillError:
        if not may_estimate or system.evaluator == "sparse":
            raise
        return _estimating(system, output, noise, purpose, surrogate)
    is_slow = system.n >= SLOW_DENSE_NODES if plan is None else plan.seconds() >= _SLOW_SECONDS_A_VALUE
    if is_slow and may_estimate and TRACES.takes(parts):
        _say_that_it_is_slow()
    if plan is None:
        return Dense(system, output, noise, surrogate=surrogate)
    return Sparse(system, output, noise, surrogate=surrogate, plan=plan)


def evaluator_of(model: Model, purpose: Purpose = Purpose.VALUES, criterion: Criterion = TOTAL) -> Evaluator:
    """That of a verb's model, in its precision. A worst case is never estimated: the worst of many is mostly error."""
    if model.system.evaluator == "estimate" and not criterion.is_total:
        raise InputError(f"{_NO_WORST_CASE}; use the objective total, or leave the evaluator at auto")
    try:
        evaluator = choose(*model.in_precision(), purpose, may_estimate=criterion.is_total)
    except FillError:
        if criterion.is_total:
            raise
        raise InputError(f"this network fills in, and {_NO_WORST_CASE}; use the objective total") from None
    return evaluator.padded() if evaluator.REPAYS_PADDING else evaluator


def lost_nodes_fit(system: System, *, quickly: bool = False) -> bool:
    """Whether the loss of each node can be evaluated: in minutes at most, or `quickly`, in seconds."""
    n = system.n
    by_updates, by_values, by_integrals, by_resonances = _LOST_NODES_QUICKLY if quickly else _LOST_NODES
    if system.may_ring:
        return n <= by_resonances
    if not CLOSED_FORMS.takes(system.parts):
        from jaxdelay.evaluate.agents.evaluator import Modal

        return n <= (by_values if MODES.takes(system.parts) or Modal.TAKES.takes(system.parts) else by_integrals)
    if n > by_updates or is_traced(system.edges):
        return n <= by_updates
    # An update grows with the cube of the degree, until it costs as much as a value.
    degrees = np.bincount(np.asarray(system.edges)[np.asarray(system.edges[:, 0] != system.edges[:, 1])].ravel())
    return np.sum(np.minimum(HUB * degrees, float(n)) ** 3) <= by_values**4


def check_lost_nodes(system: System) -> None:
    """Refuse a network for which they do not fit."""
    if not lost_nodes_fit(system):
        by_updates, by_values, by_integrals, by_resonances = _LOST_NODES
        raise InputError(
            f"the loss of each node is limited to {by_updates:,} nodes; to {by_values:,} if they are densely linked, "
            f"with packet loss or with like agents; to {by_integrals:,} with latencies, directions, sensors or a "
            f"plant; and to {by_resonances:,} with inertia on a physical layer. This network has {system.n:,}; delete "
            "the nodes of interest, and evaluate what remains"
        )


def for_leaders(evaluator: Evaluator) -> Evaluator:
    """This evaluator, or one that is quicker at many sets of leaders."""
    system = evaluator.system
    is_open = system.evaluator == "auto" and isinstance(evaluator, Dense) and TRACES.takes(evaluator.parts)
    if is_open and system.n > _DENSE_LEADERS_UP_TO and len(system.edges) < _THIN * system.n:
        with suppress(FillError):
            return choose(system.changed(evaluator="sparse"), evaluator.output, evaluator.noise)
    return evaluator


def _of_other_dynamics(system: System, output: Output, noise: Noise, purpose: Purpose, parts: Parts) -> Evaluator:
    from jaxdelay.evaluate.agents.evaluator import Modal
    from jaxdelay.evaluate.frequency.evaluator import Frequency, check_integral
    from jaxdelay.evaluate.frequency.lossy import LossyFrequency
    from jaxdelay.evaluate.sensing import Sensing

    by_integral = LossyFrequency if system.loses_packets else Frequency
    by_integral.TAKES.check(parts, "rho_ss")
    if system.evaluator == "sparse":
        TRACES.check(parts, "the sparse evaluator, or the method sketch,", "leave both at auto")
    in_modes = Sensing if system.has_sensor_noise else Modal
    has_modes = in_modes.TAKES.takes(parts) and not (system.has_sensor_noise and purpose in _NEEDS_GAINS)
    if not has_modes or purpose is Purpose.SEARCHING:  # a search scores every pair of nodes at each step
        check_integral(system.n)
    if not has_modes:
        return by_integral(system, output, noise)
    if system.n > DENSE_LIMIT:
        raise InputError(
            f"other agents and sensor noise need a dense matrix, which is limited to {DENSE_LIMIT:,} nodes, not "
            f"{system.n:,}; use a part of the network"
        )
    return in_modes(system, output, noise)


def _estimating(system: System, output: Output, noise: Noise, purpose: Purpose, surrogate: Poles | None) -> Evaluator:
    from jaxdelay.evaluate.probes.evaluator import Probes

    if purpose is Purpose.SEARCHING:  # so that it shares its compiled code with networks that grow from it
        system = pad(system, system.n, padded_links(len(system.edges) + _ROOM_TO_GROW))
    evaluator = replace(Probes.of(system, output, noise), surrogate=surrogate)
    return evaluator.for_searching(0) if purpose in (Purpose.SEARCHING, Purpose.FAILURES) else evaluator


def _say_that_it_is_slow() -> None:
    report("the exact way may take minutes; --evaluator estimate is quicker")
    warnings.warn(
        'the exact way may take minutes on this network; if it has no small cuts, evaluator="estimate" '
        "(--evaluator estimate) takes seconds, and gives a standard error",
        stacklevel=1,  # one place, so that it is said once
    )


def _lossy(system: System, output: Output, noise: Noise) -> Evaluator:
    from jaxdelay.evaluate.lossy import NODE_LIMIT, Lossy

    if system.n > NODE_LIMIT or system.evaluator not in ("auto", "dense"):
        raise InputError(
            f"packet loss needs the dense evaluator, and is limited to {NODE_LIMIT:,} nodes; for a lower bound, leave "
            "out packet_loss and multiply the weights and gains by 1 - packet_loss"
        )
    return Lossy(system, output, noise)


def _sparse_plan(system: System, output: Output, noise: Noise, purpose: Purpose) -> Plan | None:
    """The plan, if the sparse evaluator is forced, or is the only one that fits, or is clearly the cheaper."""
    n = system.n
    forced = system.evaluator
    if output is not None and (noise is not None or system.effort is not None):
        check_dense(n, "an output together with noise or a weight on the effort")
        return None
    if forced == "dense":
        check_dense(n, "the dense evaluator")
        return None
    if forced == "sparse" or n > DENSE_LIMIT:
        if is_traced(system.edges):
            raise InputError(
                "the sparse evaluator plans from the links, which this transformation hides; close over the edges "
                "and pass only the weights, as in lambda w: rho_ss(System(n, edges, w), tau)"
            )
        return plan_for(n, np.asarray(system.edges))
    if purpose is Purpose.EXPLAINING and (output is not None or noise is not None):
        return None  # the nodes' shares and variances then need the dense matrix
    if n <= DENSE_UP_TO[purpose] or is_traced(system.edges) or _solves(output, noise) > n / 8:
        return None
    try:
        return plan_for(n, np.asarray(system.edges), most_work=(n / 3) ** 3)
    except FillError:
        return None


def _solves(output: Output, noise: Noise) -> int:
    """How many solves each elimination would be followed by."""
    if output is not None:
        return len(output)
    return noise.shape[1] if noise is not None and noise.ndim == 2 else 0


def total_room(model: Model, tau: float, margin: float) -> float:
    """The share by which τ and every latency may grow together, given the model's delay margin."""
    if model.network.latency is None and (tau or margin):
        return room(tau, margin)
    with jax.enable_x64(True):
        return float(evaluator_of(replace(model, precision="float64")).stretch(as_scalar(tau)).value) - 1


def effort_of(model: Model, tau: float) -> float:
    """The control effort of a verb's model, in float64. Any doubt has come with its ρ_ss."""
    with jax.enable_x64(True):
        evaluator = evaluator_of(replace(model, output=None, precision="float64"))
        return float(evaluator.effort(as_scalar(tau)).value)
