"""The one place where what a network holds decides how it is evaluated."""

import numpy as np

from jaxdelay.errors import InputError, check_choice
from jaxdelay.measure.arrays import as_floats, is_traced
from jaxdelay.measure.evaluator import Evaluator
from jaxdelay.measure.inputs import LaplacianLike, Noise, Output, as_laplacian, as_noise, as_output
from jaxdelay.measure.padding import pad, padded
from jaxdelay.measure.sparse.evaluator import Sparse
from jaxdelay.measure.sparse.plan import FillError, Plan, plan_for
from jaxdelay.measure.spectral.evaluator import Spectral
from jaxdelay.measure.spectral.matrices import laplacian_of
from jaxdelay.measure.system import EVALUATORS, Agent, System, as_agent
from jaxdelay.network import Network
from jaxdelay.network.raw_graph import DENSE_LIMIT

SPARSE_FROM = 1_500
"""Up to this many nodes, one decomposition takes less time than compiling an elimination."""


def evaluator_for(L: LaplacianLike, output: object = None, noise: object = None, *, dense: str = "") -> Evaluator:
    """The evaluator of a Laplacian, a `Network` or a `System`. `dense` names a question that needs a dense matrix."""
    if not isinstance(L, Network | System):
        matrix = as_laplacian(L)
        n, dtype = len(matrix), matrix.dtype
        return Spectral(as_output(output, n, dtype), as_noise(noise, n, dtype), matrix)
    if L.edges.ndim > 2 or L.weights.ndim > 1 or (L.latency is not None and L.latency.ndim > 1):
        raise InputError("this System is a stack of networks; take it through jax.vmap")
    return _chosen(L, output, noise, dense)


def evaluator_of(
    network: Network,
    output: object = None,
    noise: object = None,
    *,
    own_latency: bool = True,
    agent: Agent | None = None,
    evaluator: str = "auto",
) -> Evaluator:
    """The evaluator for a verb. A `Spectral` holds NumPy arrays, and a `Frequency` is padded to share compiled code."""
    check_choice("evaluator", evaluator, EVALUATORS)
    if network.latency is None and not network.directed and as_agent(agent) is None:
        return _chosen(network, output, noise, "", evaluator)
    system = pad(System.from_network(network, own_latency=own_latency, agent=agent, evaluator=evaluator))
    C, B = as_output(output, network, system.weights.dtype), as_noise(noise, network, system.weights.dtype)
    return _chosen(
        system, None if C is None else padded(C, len(C), system.n), None if B is None else padded(B, system.n), ""
    )


def _chosen(source: Network | System, output: object, noise: object, dense: str, forced: str = "auto") -> Evaluator:
    is_system = isinstance(source, System)
    dtype, forced = as_floats(source.weights, "weights").dtype, source.evaluator if is_system else forced
    signals = (
        as_output(output, source.n if is_system else source, dtype),
        as_noise(noise, source.n if is_system else source, dtype),
    )
    if source.latency is not None or source.directed or (is_system and source.agent is not None):
        from jaxdelay.measure.frequency.evaluator import Frequency

        if forced == "sparse":
            raise InputError(
                "the sparse evaluator and sketch know no latencies, directions or agents; leave both at auto"
            )
        return Frequency(*signals, source if is_system else System.from_network(source))
    if not dense and output is not None and noise is not None:
        dense = "an output together with noise"
    if not dense and (plan := _sparse_plan(source, forced, *signals)) is not None:
        return Sparse(*signals, source if is_system else System.from_network(source), plan)
    if source.n > DENSE_LIMIT:
        raise InputError(
            f"{dense or 'the dense evaluator'} needs a dense matrix, which is limited to {DENSE_LIMIT:,} nodes, not "
            f"{source.n:,}; rho_ss, delay_margin, node_variance, sensitivity and link_gain run on the sparse evaluator"
        )
    if is_system:
        return Spectral(*signals, laplacian_of(source), source.node_count)
    return Spectral(*signals, as_floats(source.laplacian(), "L", dtype))


def _sparse_plan(source: Network | System, forced: str, output: Output, noise: Noise) -> Plan | None:
    """The plan, if the sparse evaluator is forced, or is the only one that fits, or is clearly the cheaper."""
    n, hidden = source.n, is_traced(source.edges)
    if forced == "dense":
        return None
    if forced == "sparse" or n > DENSE_LIMIT:
        if hidden:
            raise InputError(
                "the sparse evaluator plans from the links, which this transformation hides; close over the edges "
                "and pass only the weights, as in lambda w: rho_ss(System(n, edges, w), tau)"
            )
        return plan_for(n, np.asarray(source.edges))
    solves = len(output) if output is not None else noise.shape[1] if noise is not None and noise.ndim == 2 else 0
    if n <= SPARSE_FROM or hidden or solves > n / 8:
        return None
    try:
        return plan_for(n, np.asarray(source.edges), most_work=(n / 3) ** 3)
    except FillError:
        return None


def spectral_for(what: str, L: LaplacianLike, output: object = None) -> Spectral:
    """The evaluator for a question that only the paper's closed forms answer."""
    evaluator = evaluator_for(L, output, dense=what)
    if not isinstance(evaluator, Spectral):
        raise InputError(
            f"{what} has no meaning with latencies, directions or other agents, since it rests on the modes of a "
            "symmetric Laplacian; rho_ss, delay_margin, sensitivity and link_gain take these models"
        )
    return evaluator
