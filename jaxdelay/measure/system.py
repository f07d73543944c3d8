"""Links and weights as a pytree, with the latencies, directions and agents that go past the paper's model."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Bool, Float, Int

from jaxdelay.errors import InputError, check_choice, check_count
from jaxdelay.measure.arrays import are_nodes, as_edges, as_floats, is_traced
from jaxdelay.measure.subspace import Subspace
from jaxdelay.network import Network

EVALUATORS = ("auto", "dense", "sparse")
_T = TypeVar("_T")

jax.tree_util.register_static(Network)  # so that a jitted function takes one as an argument


@dataclass(frozen=True, init=False)
class Agent:
    """The dynamics a(d/dt) x = k(d/dt) u of one agent, where u sums its weighted, delayed differences.

    Coefficients come in rising powers of s, and `a` has the higher degree. The paper's is `Agent((0, 1), (1,))`.
    It is a pytree, so the coefficients can be differentiated.
    """

    a: tuple[ArrayLike, ...]
    k: tuple[ArrayLike, ...]

    def __init__(self, a: Sequence[ArrayLike] | ArrayLike, k: Sequence[ArrayLike] | ArrayLike) -> None:
        _set(self, a=_coefficients(a, "a"), k=_coefficients(k, "k"))
        if len(self.a) <= len(self.k):
            raise InputError("an agent's polynomial a must have a higher degree than k; list coefficients from s⁰ up")

    @classmethod
    def second_order(cls, position: ArrayLike, velocity: ArrayLike, damping: ArrayLike = 0.0) -> "Agent":
        """x'' + damping · x' = position · u + velocity · u'."""
        return cls((0.0, damping, 1.0), (position, velocity))


def _coefficients(given: object, name: str) -> tuple[ArrayLike, ...]:
    """Without the zeros that end `a`, which would hide its degree. Those of `k` stay: a gain may be zero."""
    name, parts = f"the agent's {name}", given if isinstance(given, list | tuple) else as_floats(given, name)
    parts = [as_floats(part, name) for part in (parts if getattr(parts, "ndim", 1) else [parts])]
    if not parts or any(part.ndim or not (is_traced(part) or np.isfinite(part)) for part in parts):
        raise InputError(f"{name} must list finite numbers: its coefficients in rising powers of s")
    while name.endswith("a") and len(parts) > 1 and not is_traced(parts[-1]) and float(parts[-1]) == 0:
        parts.pop()
    return tuple(part if is_traced(part) else float(part) for part in parts)


@dataclass(frozen=True, eq=False, init=False)
class System:
    """A network as arrays, for every array function. `dataclasses.replace` works under every transformation.

    Attributes:
        n: the number of nodes, padding included. It fixes shapes, so it is static.
        edges: node positions. If `directed`, row (j, i) means that i listens to j. Row (0, 0) is padding.
        weights, latency: each link's gain, and its delay on top of τ. One number stands for all links.
        own_latency: false for an agent that knows its own state without the link's latency.
        agent: None is the paper's, x' = u.
        evaluator: "dense" or "sparse" forces a way to compute the paper's model; "auto" goes by the planned fill.
        node_count: how many of the first nodes are real; None for all. `stack` sets it.
    """

    n: int
    edges: Int[Array, "*stack m 2"]
    weights: Float[Array, "*stack m"]
    latency: Float[Array, "*stack m"] | None = None
    _: KW_ONLY
    directed: bool = False
    own_latency: bool = True
    agent: Agent | None = None
    evaluator: str = "auto"
    node_count: Int[Array, "*stack"] | None = None

    def __init__(
        self,
        n: int,
        edges: ArrayLike | Sequence[Sequence[int]],
        weights: ArrayLike | Sequence[float] = 1.0,
        latency: ArrayLike | Sequence[float] | None = None,
        *,
        directed: bool = False,
        own_latency: bool = True,
        agent: Agent | None = None,
        evaluator: str = "auto",
        node_count: ArrayLike | None = None,
    ) -> None:
        n = check_count("n", n, 2)
        check_choice("evaluator", evaluator, EVALUATORS)
        pairs = as_edges(edges, n, stacked=True)
        gains = _per_link(weights, pairs, "weights", None)
        lags = None if latency is None else _per_link(latency, pairs, "latency", gains.dtype)
        if latency is not None and not is_traced(latency) and not np.all(np.asarray(latency, float) >= 0):
            raise InputError("each latency must be zero or more; correct the negative or missing ones")
        _set(self, n=n, edges=pairs, weights=gains, latency=lags, directed=bool(directed), agent=as_agent(agent))
        count = np.int32(node_count) if isinstance(node_count, int) else node_count
        _set(self, own_latency=bool(own_latency), evaluator=evaluator, node_count=count)

    @classmethod
    def from_network(
        cls, network: Network, *, own_latency: bool = True, agent: Agent | None = None, evaluator: str = "auto"
    ) -> "System":
        """The network's links, weights, latencies and direction."""
        model = {"directed": network.directed, "own_latency": own_latency, "agent": agent, "evaluator": evaluator}
        return cls(network.n, network.edges, network.weights, network.latency, **model)

    @property
    def follows_the_paper(self) -> bool:
        """Whether links are mutual and equally delayed, and agents of first order: the model with closed forms."""
        return has_modes(self.latency, self.directed, self.agent)

    @property
    def node_mask(self) -> Bool[Array, "*stack n"]:
        """Which nodes are real."""
        if self.node_count is None:
            return jnp.ones((*self.edges.shape[:-2], self.n), bool)
        shape = (*jnp.shape(self.node_count), self.n)
        return jax.lax.broadcasted_iota("int32", shape, len(shape) - 1) < jnp.expand_dims(self.node_count, -1)

    @property
    def subspace(self) -> Subspace:
        """Where the disagreement of one network lives."""
        return Subspace.of_first(self.n, self.node_count)

    @property
    def link_mask(self) -> Bool[Array, "*stack m"]:
        """Which links are real."""
        return jnp.asarray(self.edges[..., 0] != self.edges[..., 1])

    def is_valid(self) -> Bool[Array, ""]:
        """Whether every real link joins real nodes, with a finite weight and a finite latency of zero or more."""
        sound = are_nodes(self.edges, self.n if self.node_count is None else self.node_count) & jnp.isfinite(
            self.weights
        )
        if self.latency is not None:
            sound &= (self.latency >= 0) & (self.latency < jnp.inf)
        return jnp.all(sound | (~self.link_mask & are_nodes(self.edges, self.n)))


def has_modes(latency: object, directed: bool, agent: Agent | None) -> bool:
    """Whether links are mutual and equally delayed, and agents of first order. That model has closed forms."""
    return latency is None and not directed and agent is None


def as_agent(agent: object) -> Agent | None:
    """None for the paper's agent, however it is written."""
    if agent is not None and not isinstance(agent, Agent):
        raise InputError(f"agent must be an Agent, such as Agent.second_order(1, 2), not {agent!r}")
    leaves = jax.tree.leaves(agent)
    return None if all(isinstance(leaf, float) for leaf in leaves) and leaves == [0, 1, 1] else agent


def _per_link(values: object, edges: Array, name: str, dtype: DTypeLike | None) -> Array:
    array, m = as_floats(values, name, dtype), edges.shape[-2]
    if array.shape[-1:] not in ((), (m,)):
        raise InputError(f"{name} must be one number or one to each of the {m} links, not of shape {array.shape}")
    array = array if array.ndim else array.reshape(1).repeat(edges.size // 2).reshape(edges.shape[:-1])
    return array if isinstance(array, Array) else jax.device_put(array)


def _set(frozen: _T, **fields: object) -> _T:
    for name, value in fields.items():
        object.__setattr__(frozen, name, value)
    return frozen


def _register(cls: type, data: tuple[str, ...], static: tuple[str, ...] = ()) -> None:
    """As a pytree that is rebuilt unchecked, since transformations put anything in the place of its arrays."""

    def flatten(node: object) -> tuple[list[tuple[object, object]], tuple[object, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in data]
        return list(children), tuple(getattr(node, name) for name in static)

    def unflatten(fixed: Any, children: Iterable[object]) -> object:
        return _set(object.__new__(cls), **dict(zip((*data, *static), (*children, *fixed), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)  # pyright: ignore[reportArgumentType]


_register(Agent, ("a", "k"))
_register(System, ("edges", "weights", "latency", "agent", "node_count"), ("n", "directed", "own_latency", "evaluator"))
