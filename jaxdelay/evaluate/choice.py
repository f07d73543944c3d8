"""The one place where what a network holds, and what is asked of it, decides how it is evaluated."""

import warnings
from dataclasses import replace
from enum import Enum, auto
from typing import Any

import jax
import numpy as np

from jaxdelay.compute.arrays import as_floats, is_traced
from jaxdelay.errors import InputError
from jaxdelay.evaluate.dense.evaluator import Grounding, Spectral, check_dense
from jaxdelay.evaluate.evaluator import Evaluator
from jaxdelay.evaluate.sparse.evaluator import Sparse
from jaxdelay.evaluate.sparse.plan import FillError, Plan, plan_for
from jaxdelay.model.inputs import LaplacianLike, Noise, Output, as_laplacian, as_noise, as_output, kept_sparse
from jaxdelay.model.model import Model
from jaxdelay.model.padding import pad, padded, padded_links
from jaxdelay.model.system import System, has_modes
from jaxdelay.network import Network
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
    FAILURES = auto()
    """What the loss of each of its own links would do."""
    SIMULATING = auto()
    """The one value and the rates that a simulation is checked against."""


# Up to so many nodes, one decomposition takes less time than compiling and running the eliminations.
_DENSE_UP_TO = {
    Purpose.VALUES: 1_500,
    Purpose.EXPLAINING: 3_000,
    Purpose.CURVES: DENSE_LIMIT,
    Purpose.SEARCHING: DENSE_LIMIT,
    Purpose.FAILURES: 1_500,
    Purpose.SIMULATING: 3_000,
}
# The closed form of a link's gain knows an output or noise. Only the integral knows both.
_NEEDS_GAINS = (Purpose.SEARCHING, Purpose.FAILURES)
_ROOM_TO_GROW = 64  # links
# From here on, the several values or the eigenvectors that most questions need add up to minutes.
_SLOW_SECONDS_A_VALUE = 8
_SLOW_DENSE_NODES = 7_000
_NO_WORST_CASE = "a worst case is not offered on estimates, whose errors hide which case is worst"


def choose_evaluator(model: Model, purpose: Purpose = Purpose.VALUES, *, may_estimate: bool = True) -> Evaluator:
    """The evaluator of a verb's model, in the model's precision.

    A dense one holds NumPy's arrays, so that nothing compiles before it must. The integral is padded to the ladder
    of sizes, so that networks share its compiled code. It estimates when asked to, or where no exact way fits.
    A worst case is never estimated, since the worst of many estimates is mostly their error.
    """
    network = model.network
    output = _in_precision(model.output, model)
    noise = _in_precision(model.noise, model)
    if model.evaluator == "estimate":
        if not may_estimate:
            raise InputError(f"{_NO_WORST_CASE}; use the objective total, or leave the evaluator at auto")
        return _estimating(_system_of(model), output, noise, purpose)
    if model.packet_loss:
        return _lossy(_system_of(model), output, noise)
    if not model.has_modes or (purpose in _NEEDS_GAINS and not model.is_convex):
        system = pad(_system_of(model))
        output = None if output is None else padded(output, len(output), system.n)
        noise = None if noise is None else padded(noise, system.n)
        return _by_frequency(system, output, noise)
    try:
        plan = _sparse_plan(network, model.evaluator, output, noise, purpose)
    except FillError:
        if not may_estimate:
            raise InputError(f"this network fills in, and {_NO_WORST_CASE}; use the objective total") from None
        if model.evaluator == "sparse":
            raise
        return _estimating(_system_of(model), output, noise, purpose)
    is_slow = network.n >= _SLOW_DENSE_NODES if plan is None else plan.seconds() >= _SLOW_SECONDS_A_VALUE
    if is_slow and model.is_convex and may_estimate:
        _say_that_it_is_slow()
    if plan is not None:
        return Sparse(output, noise, _system_of(model), plan)
    grounding = None
    if model.leaders is not None:
        grounding = Grounding(_in_precision(network.laplacian(), model), _in_precision(model.leaders, model))
    return Spectral(output, noise, _in_precision(model.matrix(), model), None, grounding, model.clock)


def evaluator_for(
    L: LaplacianLike,
    output: object = None,
    noise: object = None,
    purpose: Purpose = Purpose.VALUES,
    *,
    dense: str = "",
    new_latencies: bool = False,
) -> Evaluator:
    """The evaluator of an array function's Laplacian, `Network` or `System`.

    `dense` names a question that needs a dense matrix. `new_latencies` says that the links in question have one.
    """
    L = kept_sparse(L)
    closed_forms_suffice = not new_latencies and (purpose not in _NEEDS_GAINS or output is None or noise is None)
    if not isinstance(L, Network | System):
        if not closed_forms_suffice:
            raise InputError("a link's latency, or both an output and noise, need a Network or a System, not a matrix")
        matrix = as_laplacian(L)
        n = len(matrix)
        return Spectral(as_output(output, n, matrix.dtype), as_noise(noise, n, matrix.dtype), matrix)
    if L.edges.ndim > 2 or L.weights.ndim > 1 or (L.latency is not None and L.latency.ndim > 1):
        raise InputError("this System is a stack of networks; take it through jax.vmap")

    dtype = as_floats(L.weights, "weights").dtype
    nodes = L if isinstance(L, Network) else L.n
    output = as_output(output, L, dtype, drifts=isinstance(L, Network) or L.leaders is None)
    noise = as_noise(noise, nodes, dtype)
    if isinstance(L, System) and L.evaluator == "estimate" and not (dense and L.follows_the_paper):
        if new_latencies:
            raise InputError("an estimate is not offered for a link with a latency; leave the evaluator at auto")
        return _estimating(L, output, noise, Purpose.VALUES)
    if isinstance(L, System) and L.loses_packets and not new_latencies:
        return _lossy(L, output, noise)
    agent = L.agent if isinstance(L, System) else None
    if not (has_modes(L.latency, L.directed, agent) and closed_forms_suffice):
        return _by_frequency(_as_system(L), output, noise)
    if dense:
        check_dense(L.n, dense)
    else:
        try:
            plan = _sparse_plan(L, L.evaluator if isinstance(L, System) else "auto", output, noise, Purpose.VALUES)
        except FillError as error:  # an array function never estimates unasked
            raise FillError(f"{error}, or jaxdelay.estimate") from None
        if plan is not None:
            return Sparse(output, noise, _as_system(L), plan)
    if isinstance(L, System):
        return Spectral.of(L, output, noise)
    return Spectral(output, noise, as_floats(L.laplacian(), "L", dtype))


def spectral_for(what: str, L: LaplacianLike, output: object = None, *, continuous: bool = False) -> Spectral:
    """The evaluator for a question that only the closed forms answer, and perhaps only in `continuous` time."""
    if isinstance(L, System) and continuous and L.period is not None:
        raise InputError(f"{what} has a meaning only in continuous time; leave out the period")
    if isinstance(L, System) and L.loses_packets:
        raise InputError(
            f"{what} has no closed form under packet loss; for the mean network, leave out packet_loss and multiply "
            "the weights and gains by 1 - packet_loss"
        )
    evaluator = evaluator_for(L, output, dense=what)
    if not isinstance(evaluator, Spectral):
        raise InputError(
            f"{what} has no meaning with latencies, directions or other agents, since it rests on the modes of a "
            "symmetric Laplacian; rho_ss, delay_margin, sensitivity and link_gain take these models"
        )
    return evaluator


def _by_frequency(system: System, output: Output, noise: Noise) -> Evaluator:
    from jaxdelay.evaluate.frequency.evaluator import Frequency

    if system.period is not None:
        raise InputError(
            "with a period, a link's gain is not offered for a link with a latency, nor with both an output and noise; "
            "leave out one of them"
        )
    if system.evaluator == "sparse":
        raise InputError(
            "the sparse evaluator and sketch know no latencies, directions or agents, nor a link's gain with both an "
            "output and noise; leave both at auto"
        )
    return Frequency(output, noise, system)


def _estimating(system: System, output: Output, noise: Noise, purpose: Purpose) -> Evaluator:
    from jaxdelay.evaluate.probes.evaluator import Stochastic

    if purpose is Purpose.SEARCHING:  # so that the network shares its compiled code with those that grow from it
        system = pad(system, system.n, padded_links(len(system.edges) + _ROOM_TO_GROW))
    evaluator = Stochastic.of(system, output, noise)
    return evaluator.for_searching(0) if purpose in _NEEDS_GAINS else evaluator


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
    return Lossy(output, noise, system)


def _sparse_plan(source: Network | System, forced: str, output: Output, noise: Noise, purpose: Purpose) -> Plan | None:
    """The plan, if the sparse evaluator is forced, or is the only one that fits, or is clearly the cheaper."""
    n = source.n
    if output is not None and noise is not None:
        check_dense(n, "an output together with noise")
        return None
    if forced == "dense":
        check_dense(n, "the dense evaluator")
        return None
    if forced == "sparse" or n > DENSE_LIMIT:
        if is_traced(source.edges):
            raise InputError(
                "the sparse evaluator plans from the links, which this transformation hides; close over the edges "
                "and pass only the weights, as in lambda w: rho_ss(System(n, edges, w), tau)"
            )
        return plan_for(n, np.asarray(source.edges))
    if purpose is Purpose.EXPLAINING and (output is not None or noise is not None):
        return None  # the nodes' shares and variances then need the dense matrix
    if n <= _DENSE_UP_TO[purpose] or is_traced(source.edges) or _solves(output, noise) > n / 8:
        return None
    try:
        return plan_for(n, np.asarray(source.edges), most_work=(n / 3) ** 3)
    except FillError:
        return None


def _solves(output: Output, noise: Noise) -> int:
    """How many solves each elimination would be followed by."""
    if output is not None:
        return len(output)
    return noise.shape[1] if noise is not None and noise.ndim == 2 else 0


def _as_system(source: Network | System) -> System:
    return source if isinstance(source, System) else System.from_network(source)


def _system_of(model: Model) -> System:
    """In the model's precision, whatever JAX's global flag says."""
    with jax.enable_x64(True):
        system = model.system()
        if model.precision == "float64":
            return system
        return replace(system, weights=_in_precision(model.network.weights, model))


def _in_precision(array: np.ndarray | None, model: Model) -> Any:
    return None if array is None else array.astype(model.precision, copy=False)
