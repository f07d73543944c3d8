"""What the loss of one link, or of one node, does to the measure."""

from jax.typing import ArrayLike

from jaxdelay.compute.arrays import PerLink, PerNode, is_traced, namespace
from jaxdelay.evaluate.choice import Purpose
from jaxdelay.functions.arguments import array_function, evaluator_for, links_as_system
from jaxdelay.model.inputs import ByNode, LaplacianLike, as_delay


@array_function
def rho_after_failure(
    L: LaplacianLike,
    tau: ArrayLike,
    *,
    output: ByNode | None = None,
    noise: ByNode | None = None,
    feeds: bool = False,
) -> PerLink:
    """ρ_ss after each link of a `Network` or a `System` fails alone, for about the cost of one value.

    It is +inf for a bridge, where the failure destabilises, and everywhere if the network is not stable to begin with.
    Padding leaves ρ_ss as it is. With `feeds`, one more entry to each node follows: ρ_ss after that node loses its
    finite gain to the reference.

    >>> from jaxdelay import System
    >>> [round(float(rho), 4) for rho in rho_after_failure(System(4, [(0, 1), (1, 2), (2, 0), (2, 3)]), 0.0)]
    [1.125, 1.25, 1.25, inf]
    """
    system = links_as_system(L, "rho_after_failure")
    evaluator = evaluator_for(L, output, noise, Purpose.GAINS)
    delay = as_delay(tau, evaluator.dtype)
    if not (evaluator.has_quick_way and is_traced(evaluator.network_arrays)):  # a stack would keep every spectrum
        evaluator = evaluator.sharing_work(delay)
    intact = evaluator.evaluate(delay).reported()
    removals = (system if feeds else system.changed(leaders=None)).branches().negated()
    # A link of weight zero keeps its derivative, which padding and an absent feed have not.
    can_fail = (removals.ends[:, 0] != removals.ends[:, 1]) & (~removals.is_feed | (removals.weights != 0))
    gains = evaluator.gain(delay, removals)
    xp = namespace(can_fail, gains, intact)
    after = intact - xp.where(can_fail, gains, 0)
    return xp.concatenate([after, xp.full(system.n, intact)]) if feeds and system.subspace.drifts else after


@array_function
def rho_after_node_failure(L: LaplacianLike, tau: ArrayLike, *, noise: ByNode | None = None) -> PerNode:
    """ρ_ss of the nodes that remain, after each node is lost alone with its links.

    It is +inf for a cut node, where the loss destabilises, and everywhere if the network is not stable to begin with.
    Padding leaves ρ_ss as it is. In the paper's model all of them cost a few decompositions, for up to 5,000 nodes.
    Other models, and derivatives, take a value for each node.

    >>> from jaxdelay import System
    >>> [round(float(rho), 4) for rho in rho_after_node_failure(System(4, [(0, 1), (1, 2), (2, 0), (2, 3)]), 0.0)]
    [0.6667, 0.6667, inf, 0.3333]
    """
    evaluator = evaluator_for(L, None, noise, Purpose.LOST_NODES)
    return evaluator.after_node_failures(as_delay(tau, evaluator.dtype))
