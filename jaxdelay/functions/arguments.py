"""From the arguments of an array function to its evaluator, and back to JAX's arrays."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import jax
import numpy as np
from jax import Array

from jaxdelay.errors import InputError
from jaxdelay.evaluate.choice import Purpose, check_lost_nodes, choose
from jaxdelay.evaluate.dense.evaluator import Dense, check_dense
from jaxdelay.evaluate.evaluator import Evaluator
from jaxdelay.evaluate.sparse.plan import FillError
from jaxdelay.model.inputs import LaplacianLike, Noise, Output, as_laplacian, as_noise, as_output, kept_sparse
from jaxdelay.model.measure import Poles
from jaxdelay.model.parts import CLOSED_FORMS, MODES, TRACES
from jaxdelay.model.system import System, bare_system
from jaxdelay.network.network import Network

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def array_function(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Its results are JAX's arrays, whichever library computed them."""

    @functools.wraps(function)
    def call(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        return jax.tree.map(
            lambda leaf: leaf if isinstance(leaf, Array) else jax.device_put(leaf), function(*args, **keywords)
        )

    return call


def links_as_system(L: LaplacianLike, function: str) -> System:
    """One system, for a function that needs the links."""
    source = kept_sparse(L)
    if not isinstance(source, Network | System):
        raise InputError(f"{function} needs the links, so give a Network or a System in the place of a matrix")
    system = source if isinstance(source, System) else System.from_network(source)
    if system.edges.ndim > 2 or system.weights.ndim > 1 or (system.latency is not None and system.latency.ndim > 1):
        raise InputError("this System is a stack of networks; take it through jax.vmap")
    return system


def signals_for(L: object, system: System, output: object, noise: object) -> tuple[Output, Noise]:
    """The output and the noise, by the labels of a `Network` if that is what was given."""
    dtype = system.weights.dtype
    drifts = system.subspace.drifts
    if isinstance(L, Network):
        return as_output(output, L, dtype, drifts=drifts), as_noise(noise, L, dtype)
    return as_output(output, system, dtype, drifts=drifts), as_noise(noise, system.n, dtype)


def evaluator_for(
    L: LaplacianLike,
    output: object = None,
    noise: object = None,
    purpose: Purpose = Purpose.VALUES,
    *,
    surrogate: Poles | None = None,
    dense: str = "",
    new_latencies: bool = False,
    new_losses: bool = False,
) -> Evaluator:
    """The evaluator of a Laplacian, a `Network` or a `System`. It never estimates unasked.

    `dense` names a question that needs a dense matrix. `new_latencies` and `new_losses` say that the links in question
    have those.
    """
    L = kept_sparse(L)
    if not isinstance(L, Network | System):
        matrix = as_laplacian(L)
        system = bare_system(len(matrix), matrix.dtype)
        evaluator = Dense(system, *signals_for(L, system, output, noise), surrogate=surrogate, laplacian=matrix)
        if surrogate is not None:
            TRACES.check(evaluator.parts, "the surrogate", "use the exact measure")
        if purpose is Purpose.LOST_NODES:
            check_lost_nodes(system)
        if new_latencies or new_losses or not (purpose is Purpose.VALUES or TRACES.takes(evaluator.parts)):
            raise InputError(
                "a link's latency or loss, or both an output and noise, need a Network or a System, not a matrix"
            )
        return evaluator

    system = links_as_system(L, "")
    if new_latencies and system.latency is None:
        system = system.changed(latency=np.zeros(len(system.edges), system.weights.dtype))
    if new_losses and system.link_loss is None:
        system = system.changed(link_loss=np.zeros(len(system.edges), system.weights.dtype))
        system.check_parts()
    if dense and MODES.takes(system.parts):
        check_dense(system.n, dense)
        system = system.changed(evaluator="dense")
    try:
        return choose(system, *signals_for(L, system, output, noise), purpose, surrogate=surrogate)
    except FillError as error:
        raise FillError(f"{error}, or jaxdelay.estimate") from None


def closed_forms_for(
    what: str, L: LaplacianLike, output: object = None, *, surrogate: Poles | None = None, continuous: bool = False
) -> Dense:
    """The evaluator for a question that only the closed forms answer, and perhaps only in `continuous` time."""
    if isinstance(L, Network | System):
        system = links_as_system(L, what)
        if continuous and system.period is not None:
            raise InputError(f"{what} has a meaning only in continuous time; leave out the period")
        if system.loses_packets:
            raise InputError(
                f"{what} has no closed form under packet loss; for the mean network, leave out packet_loss and "
                "link_loss, and multiply each weight and gain by the share that is delivered"
            )
        remedy = "it rests on the modes of a symmetric Laplacian, and rho_ss, sensitivity and link_gain do not"
        CLOSED_FORMS.check(system.parts, what, remedy)
    return cast(Dense, evaluator_for(L, output, surrogate=surrogate, dense=what))
