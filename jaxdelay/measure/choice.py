"""The one place where what a network holds decides how it is evaluated."""


from jaxdelay.errors import InputError, check_choice
from jaxdelay.measure.arrays import as_floats
from jaxdelay.measure.evaluator import Evaluator
from jaxdelay.measure.inputs import LaplacianLike, as_laplacian, as_noise, as_output
from jaxdelay.measure.padding import pad, padded
from jaxdelay.measure.spectral.evaluator import Spectral
from jaxdelay.measure.spectral.matrices import laplacian_of
from jaxdelay.measure.system import EVALUATORS, Agent, System, as_agent
from jaxdelay.network import Network

DENSE_LIMIT = 10_000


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
            raise InputError("the sparse evaluator knows no latencies, directions or agents; leave evaluator at auto")
        return Frequency(*signals, source if is_system else System.from_network(source))
    if source.n > DENSE_LIMIT:
        raise InputError(f"{dense or 'this'} needs a dense matrix, which is limited to {DENSE_LIMIT:,} nodes")
    if is_system:
        return Spectral(*signals, laplacian_of(source), source.node_count)
    return Spectral(*signals, as_floats(source.laplacian(), "L", dtype))


def spectral_for(what: str, L: LaplacianLike, output: object = None) -> Spectral:
    """The evaluator for a question that only the paper's closed forms answer."""
    evaluator = evaluator_for(L, output, dense=what)
    if not isinstance(evaluator, Spectral):
        raise InputError(
            f"{what} has no meaning with latencies, directions or other agents, since it rests on the modes of a "
            "symmetric Laplacian; rho_ss, delay_margin, sensitivity and link_gain take these models"
        )
    return evaluator
