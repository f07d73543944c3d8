"""The dynamics of the agents: one for all nodes, or one to each."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Bool, Float, Int
from numpy.polynomial import Chebyshev, Hermite, HermiteE, Laguerre, Legendre, Polynomial

from jaxdelay.compute.arrays import as_floats, is_traced, namespace
from jaxdelay.compute.pytrees import STATIC, is_default, register, set_fields
from jaxdelay.errors import InputError
from jaxdelay.model.parts import Parts
from jaxdelay.network import Network
from jaxdelay.network.delay import in_seconds
from jaxdelay.network.words import Words

_Series = Polynomial | Chebyshev | Legendre | Laguerre | Hermite | HermiteE
PerAgent = ArrayLike | Sequence[float] | Mapping[Any, float]
"""One number for all agents, a list in the order of the nodes, or values by label in a mapping or a Series."""
Coefficients = Sequence[PerAgent] | ArrayLike | np.poly1d | _Series
Labels = Sequence[Hashable]


class Columns(NamedTuple):
    """The coefficients as arrays with a column to each agent. Like agents share one."""

    a: Float[Any, "powers agents"]
    k: Float[Any, "gains agents"]
    headway: Float[Any, " agents"]

    @property
    def orders(self) -> Int[Any, " agents"]:
        """The degree of each a. A lag of zero leaves a zero at its end."""
        return _degrees(self.a)

    @property
    def are_neutral(self) -> Bool[Any, " agents"]:
        """Whose headway feeds back the highest derivative of its own state."""
        return (self.headway != 0) & (self.orders <= _degrees(self.k) + 1)

    def are_sound(self, output_derivative: int) -> Bool[Any, " agents"]:
        """Which pass the checks that cannot raise an error under a transformation."""
        xp = namespace(*self)
        is_finite = xp.isfinite(xp.concatenate([self.a, self.k, self.headway[None]])).all(axis=0)
        is_proper = self.orders >= max(len(self.k), 1 + output_derivative)
        has_inertia = (_leading(self.a) > 0) | (len(self.headway) == 1)
        return is_finite & is_proper & has_inertia & (self.headway >= 0) & ~self.are_neutral


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Agent:
    """The dynamics a(d/dt) x = k(d/dt) u of an agent, where u sums its weighted, delayed differences.

    Coefficients come in rising powers of s, and `a` has the higher degree. The paper's is `Agent((0, 1), (1,))`.
    NumPy's polynomials are read as the polynomials that they are. With a time `headway` h, an agent sets x + h x'
    against its neighbours' x.

    Each coefficient, and the headway, is one number or one to each node. Those in a mapping or a Series go by label,
    and so do lists if `nodes` has their labels. It is a pytree, so all of them can be differentiated.

    >>> Agent.second_order(1, 2, inertia=[1.5, 3]).is_unlike
    True
    """

    a: tuple[Any, ...]
    k: tuple[Any, ...]
    headway: Any = 0.0
    nodes: Labels | None = field(default=None, metadata=STATIC)
    is_unlike: bool = field(default=False, init=False, metadata=STATIC)
    """Whether some value is one to each node. It is static, since in a stack the shapes could not tell."""
    is_the_papers: bool = field(default=False, init=False, metadata=STATIC)
    """It is static, since traced coefficients could not pick an evaluator. Only `PAPERS_AGENT` has it."""

    def __init__(self, a: Coefficients, k: Coefficients, headway: PerAgent = 0.0, nodes: Labels | None = None) -> None:
        given_a = _listed(a, "a")
        given_k = _listed(k, "k")
        labels = _labels_among([*given_a, *given_k, headway], nodes)
        dynamics = tuple(_coefficient(each, "a", labels) for each in given_a)
        # Zeros at the end of `a` would hide its degree. Those of `k` stay: a gain may be zero.
        while len(dynamics) > 1 and _is_nothing(dynamics[-1]):
            dynamics = dynamics[:-1]
        gains = tuple(_coefficient(each, "k", labels) for each in given_k)
        time = _time(headway, "the headway", labels)
        if np.ndim(time) == 0 and _is_nothing(time):
            time = 0.0
        counts = {np.size(each) for each in (*dynamics, *gains, time) if np.ndim(each)}
        if labels is not None:
            counts.add(len(labels))
        if len(counts) > 1:
            lengths = " and ".join(map(str, sorted(counts)))
            raise InputError(f"the agents' values come in lists of {lengths}; give one number, or one to each node")
        set_fields(self, a=dynamics, k=gains, headway=time, nodes=labels, is_unlike=bool(counts))
        if len(self.a) <= len(self.k):
            raise InputError("an agent's polynomial a must have a higher degree than k; list coefficients from s⁰ up")
        self._check_inertia()
        self._check_headway()

    @classmethod
    def second_order(
        cls, position: PerAgent, velocity: PerAgent, damping: PerAgent = 0.0, inertia: PerAgent = 1.0
    ) -> "Agent":
        """inertia · x'' + damping · x' = position · u + velocity · u'."""
        if not is_traced(inertia) and not np.all(_numbers(inertia, "the inertia") > 0):
            raise InputError("each inertia must be above zero; correct those that are not, or are missing")
        return cls((0.0, damping, inertia), (position, velocity))

    def with_lag(self, lag: PerAgent) -> "Agent":
        """Behind an actuator with this time constant T: a(s) times (1 + Ts)."""
        labels = _labels_among([lag], self.nodes)
        time = _time(lag, "the actuator's lag", labels)
        if np.ndim(time) and self.count not in (None, len(time)):
            raise InputError(f"there are {len(time)} lags for {self.count} agents; give one number, or one to each")
        shifted = zip((*self.a, 0.0), (0.0, *self.a), strict=True)
        return Agent([own + time * lower for own, lower in shifted], self.k, self.headway, labels)

    def with_headway(self, headway: PerAgent) -> "Agent":
        """With this time headway. Beside a velocity gain, it needs a lag first."""
        return Agent(self.a, self.k, headway, self.nodes)

    def on(self, network: Network) -> "Agent":
        """With its values in the order of this network's nodes, if they go by label."""
        if self.nodes is None:
            return self
        # As elsewhere, pandas' default index counts as positions where those are not the nodes' labels.
        if isinstance(self.nodes, range) and set(self.nodes) != set(network.nodes):
            return Agent(self.a, self.k, self.headway)
        try:
            are_words = isinstance(self.nodes, Words)
            positions = network.positions_of(self.nodes) if are_words else list(map(network.index, self.nodes))
        except InputError as error:
            raise InputError(f"there is an agent at the {error}. Correct its node, or delete it") from None
        uses = np.bincount(positions, minlength=network.n)
        if uses.max() > 1:
            raise InputError(f"node {network.names[uses.argmax()]!r} has two agents; keep one")
        if uses.min() < 1:
            raise InputError(f"node {network.names[uses.argmin()]!r} has no agent; list every node")
        rows = np.argsort(positions)
        return self.rearranged(lambda values: values[rows])

    def rearranged(self, arrange: Callable[[Any], Any]) -> "Agent":
        """With this done to each of its values that is one to each node, and with no labels. It checks nothing."""
        if not self.is_unlike:
            return self
        arranged = jax.tree.map(lambda values: arrange(values) if np.ndim(values) else values, self)
        return set_fields(arranged, nodes=None)

    def for_each_of(self, n: int) -> "Agent":
        """With every value once to each of so many nodes, as the members of a stack need it if any is unlike."""
        spread = jax.tree.map(lambda values: namespace(values).broadcast_to(values, (n,)), self)
        return set_fields(spread, is_unlike=True, is_the_papers=False)

    def with_headway_as_a_leaf(self) -> "Agent":
        """With a headway even if it is zero, as the members of a stack need it if any has one."""
        return set_fields(Agent(self.a, self.k, self.headway), headway=np.asarray(self.headway))

    def simplest(self) -> "Agent":
        """On the host: with one number for each value that all agents share, so that like agents are seen to be."""
        shared = self.rearranged(lambda values: values if np.ptp(np.asarray(values)) else values[0])
        return as_agent(Agent(shared.a, shared.k, shared.headway))

    @property
    def count(self) -> int | None:
        """How many agents it has values for; None if they are alike."""
        lengths = [np.shape(values)[-1] for values in jax.tree.leaves(self) if np.ndim(values)]
        return max(lengths) if self.is_unlike and lengths else None

    @property
    def has_headway(self) -> bool:
        """As an array, even zero counts."""
        return not is_default(self.headway, 0.0)

    @property
    def parts(self) -> Parts:
        """How it differs from like agents that keep no headway."""
        return frozenset(part for part, has in (("unlike", self.is_unlike), ("headway", self.has_headway)) if has)

    def polynomials(self, dtype: DTypeLike = float) -> tuple[Any, Any]:
        """For like agents: the coefficients of a and of k, as two arrays."""
        xp = namespace(*self.a, *self.k)
        return xp.array(self.a, dtype), xp.array(self.k, dtype)

    def columns(self, dtype: DTypeLike = float) -> Columns:
        """For any agents."""
        values = (*self.a, *self.k, self.headway)
        xp = namespace(*values)
        if self.is_unlike:
            values = xp.broadcast_arrays(*(xp.asarray(each, dtype) for each in values))
        table = xp.array(values, dtype).reshape(len(values), -1)
        return Columns(table[: len(self.a)], table[len(self.a) : -1], table[-1])

    def check_velocities(self) -> None:
        """Refuse to look at the velocities of first-order agents, which the white noise makes infinite."""
        is_first_order = len(self.a) == 2 if is_traced(self.a) else _is_zero_from(self.a, 2)
        if np.any(is_first_order):
            raise InputError(
                "first-order agents have no finite velocity, since the noise drives it directly; give them inertia "
                "(--second-order) or a lag (--lag), or leave out output_derivative (--velocity)"
            )

    def _check_inertia(self) -> None:
        if not self.is_unlike or is_traced(self.a):
            return
        a = np.array(np.broadcast_arrays(*self.a)).reshape(len(self.a), -1)
        is_wrong = (_degrees(a) < len(self.k)) | (_leading(a) <= 0)
        if is_wrong.any():
            raise InputError(
                f"{self._name(is_wrong)} has an inertia or a lag that is not positive; each a must end in a "
                "coefficient above zero, at a higher power than k has"
            )

    def _check_headway(self) -> None:
        """What a transformation hides is taken at its best: the top of `a` as there, and the top gain as zero."""
        if not self.has_headway or is_traced(self.k[-1]):
            return
        order = len(self.k) + 1
        lacks_lag = len(self.a) <= order if is_traced(self.a[order:]) else _is_zero_from(self.a, order)
        keeps_one = True if is_traced(self.headway) else self.headway != 0
        is_neutral = np.asarray(lacks_lag & keeps_one & (self.k[-1] != 0))
        if is_neutral.any():
            raise InputError(
                f"a headway feeds back the highest derivative of {self._name(is_neutral)}, which makes the equation "
                "neutral; give it a lag above zero (--lag, with_lag), or take away its headway or its highest gain"
            )

    def _name(self, is_meant: Bool[np.ndarray, "..."]) -> str:
        if is_meant.size == 1:
            return "each agent"
        row = int(is_meant.argmax())
        return f"the agent of node {row if self.nodes is None else self.nodes[row]!r}"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Agent):
            return NotImplemented
        is_shaped_alike = (len(self.a), len(self.k), self.nodes) == (len(other.a), len(other.k), other.nodes)
        pairs = zip((*self.a, *self.k, self.headway), (*other.a, *other.k, other.headway), strict=False)
        return is_shaped_alike and all(np.array_equal(own, others) for own, others in pairs)

    def __hash__(self) -> int:
        return hash((len(self.a), len(self.k), self.nodes))

    def __repr__(self) -> str:
        headway = f", headway={self.headway!r}" if self.has_headway else ""
        nodes = "" if self.nodes is None else f", nodes={self.nodes!r}"
        return f"Agent(a={self.a!r}, k={self.k!r}{headway}{nodes})"

    def __reduce_ex__(self, protocol: Any) -> str | tuple[Any, ...]:
        """A copy of the paper's agent is that agent itself, so that it still counts as no part of a model."""
        return "PAPERS_AGENT" if self.is_the_papers else super().__reduce_ex__(protocol)


def as_agent(agent: object) -> Agent:
    """`PAPERS_AGENT` for None, and for that agent however it is written."""
    if agent is None:
        return PAPERS_AGENT
    if not isinstance(agent, Agent):
        remedy = "such as Agent.second_order(1, 2) or the result of read_agents"
        raise InputError(f"agent must be an Agent, {remedy}, not {agent!r}")
    is_plain = all(isinstance(value, float) for value in (*agent.a, *agent.k, agent.headway))
    if is_plain and (agent.a, agent.k, agent.headway) == (PAPERS_AGENT.a, PAPERS_AGENT.k, 0):
        return PAPERS_AGENT
    return Agent(agent.a, agent.k) if agent.is_the_papers else agent  # a transformation may have changed it


def _degrees(polynomials: Float[Any, "powers agents"]) -> Int[Any, " agents"]:
    """That of zero is -1."""
    powers = np.arange(len(polynomials), dtype="int32")[:, None]
    return namespace(polynomials).where(polynomials != 0, powers, -1).max(axis=0)


def _leading(polynomials: Float[Any, "powers agents"]) -> Float[Any, " agents"]:
    """The last coefficient of each that is not zero."""
    return namespace(polynomials).take_along_axis(polynomials, _degrees(polynomials)[None], axis=0)[0]


def _is_zero_from(coefficients: tuple[Any, ...], power: int) -> Bool[np.ndarray, "..."]:
    """For each agent, whether it has no term of this power or a higher one."""
    return np.asarray(sum(abs(np.asarray(each)) for each in coefficients[power:]) == 0)


def _is_nothing(values: Any) -> bool:
    return not is_traced(values) and not np.any(values)


def _listed(given: object, polynomial: str) -> list[Any]:
    """Its coefficients in rising powers."""
    if isinstance(given, np.poly1d):  # which lists the highest power first
        given = given.coeffs[::-1]
    if isinstance(given, _Series):  # which may have another basis, or a domain of its own
        given = given.convert(domain=Polynomial.domain, kind=Polynomial, window=Polynomial.window).coef
    if not isinstance(given, list | tuple):
        array = _numbers(given, f"the agent's {polynomial}")
        given = list(array) if array.ndim else [array]
    if not given:
        raise InputError(f"the agent's {polynomial} must list finite numbers: its coefficients in rising powers of s")
    return list(given)


def _labels_among(values: list[Any], given: Labels | None) -> Labels | None:
    """Those that are given, or else those of the first values that go by label."""
    if given is not None:
        return given if isinstance(given, range | Words) else tuple(given)
    labelled = next(filter(_is_labelled, values), None)
    if labelled is None:
        return None
    labels = tuple(label for label, _ in labelled.items())
    only_counts = not isinstance(labelled, Mapping) and labels == tuple(range(len(labels)))
    return range(len(labels)) if only_counts else labels


def _is_labelled(values: object) -> bool:
    return isinstance(values, Mapping) or (hasattr(values, "loc") and np.ndim(values) == 1)  # pyright: ignore[reportArgumentType]


def _in_order(values: Any, labels: Labels | None) -> Any:
    if labels is None or not _is_labelled(values):
        return values
    by_label = dict(values.items())
    if len(values) != len(labels) or by_label.keys() != set(labels):
        raise InputError("the agents' values go by their labels, and each must name the same nodes once")
    return [by_label[label] for label in labels]


def _numbers(values: Any, name: str) -> Any:
    """Those that can be seen are kept whole, whatever precision JAX is in."""
    if _is_labelled(values):
        values = [value for _, value in values.items()]
    if is_traced(values):
        return as_floats(values, name)
    return as_floats(np.asarray(values) if isinstance(values, jax.Array) else values, name, np.float64)


def _as_stored(numbers: Any) -> Any:
    if is_traced(numbers):
        return numbers
    return numbers.copy() if numbers.ndim else float(numbers)


def _coefficient(given: Any, polynomial: str, labels: Labels | None) -> Any:
    name = f"the agent's {polynomial}"
    numbers = _numbers(_in_order(given, labels), name)
    if numbers.ndim > 1 or not (is_traced(numbers) or np.isfinite(numbers).all()):
        raise InputError(
            f"{name} must list finite numbers: its coefficients in rising powers of s, each one number or one to each "
            "node"
        )
    return _as_stored(numbers)


def _time(given: Any, name: str, labels: Labels | None) -> Any:
    times = _numbers(in_seconds(_in_order(given, labels)), name)
    if times.ndim > 1 or not (is_traced(times) or np.all((times >= 0) & (times < np.inf))):
        raise InputError(f"{name} must be one time, or one to each node, zero or more, like 0.2, not {given!r}")
    return _as_stored(times)


register(Agent)
PAPERS_AGENT = set_fields(object.__new__(Agent), a=(0.0, 1.0), k=(1.0,), is_the_papers=True)
"""x' = u."""
