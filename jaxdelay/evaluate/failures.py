"""What the loss of one link, one node or one leader does: the N-1 tests."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxdelay.compute.arrays import Floats, Indices, Mask
from jaxdelay.errors import InputError
from jaxdelay.evaluate.choice import Purpose, check_lost_nodes, evaluator_of, lost_nodes_fit
from jaxdelay.evaluate.evaluator import Evaluator
from jaxdelay.model.branches import Branches
from jaxdelay.model.model import Model, sole_leaders_of
from jaxdelay.network.connectivity import cut_nodes
from jaxdelay.network.delay import Delay
from jaxdelay.progress import report

_MOST_LOSSY_LINKS = 100
_MOST_BY_INTEGRAL = 200
_FEW_LEADERS = 12
# The leaders times the nodes, up to which a value to each leader takes seconds: in closed form, and otherwise.
_LEADERS_WORK = (200_000, 5_000)


@dataclass(frozen=True, eq=False)
class Failures(ABC):
    """Every single failure of one kind, for a model at one delay. Each part is computed when it is first read.

    Attributes:
        evaluator: the model's own, if one that knows the gains of links is at hand.
        known: its ρ_ss, if that is at hand.
        is_estimate: whether its values are estimates.
    """

    model: Model
    tau: float
    evaluator: Evaluator | None = None
    known: float | None = None
    is_estimate: bool = False

    WHAT: ClassVar[str]
    """The thing that fails."""
    JSON_KEYS: ClassVar[tuple[str, str, str]]
    """Of `worst`, of the failure that gives it, and of `cut_labels`."""

    def __getstate__(self) -> dict[str, object]:
        """Without an evaluator, whose arrays would come back in whatever precision JAX is set to then."""
        return {name: value for name, value in self.__dict__.items() if not isinstance(value, Evaluator)}

    @abstractmethod
    def label(self, case: int) -> Any:
        """What fails in this case, by the labels of the nodes."""

    @property
    @abstractmethod
    def why_slow(self) -> str:
        """Why `rho` costs far more than ρ_ss, if it does. A network past the limit of size is refused."""

    @abstractmethod
    def _find_cuts(self) -> Mask: ...

    @abstractmethod
    def _evaluate(self) -> Floats:
        """The value of each case that is no cut."""

    @cached_property
    def cuts(self) -> Bool[np.ndarray, " cases"]:
        """Which failures leave the nodes unable to agree, whatever the weights."""
        return self._find_cuts()

    @cached_property
    def intact(self) -> float:
        """ρ_ss with no failure."""
        if self.known is not None:
            return self.known
        if self.model.lacks_leaders:
            return math.inf
        with jax.enable_x64(True):
            return self._evaluator.assess(Delay(self.tau)).rho

    @cached_property
    def rho(self) -> Float[np.ndarray, " cases"]:
        """ρ_ss after each failure; +inf for a cut, and for one that destabilises."""
        if self.cuts.all() or self.intact == math.inf:
            return np.full(len(self.cuts), math.inf)
        report(f"failing each {self.WHAT}")
        with jax.enable_x64(True):
            return np.where(self.cuts, math.inf, self._evaluate())

    def try_to_evaluate(self) -> str:
        """Read `rho`. Where the model has no way to, return a note that says so."""
        try:
            _ = self.rho
        except InputError as refusal:
            return f"{self.left_out}: {refusal}"
        return ""

    @property
    def are_known(self) -> bool:
        """Whether `rho` has been read."""
        return "rho" in self.__dict__

    @property
    def worst(self) -> float:
        """The worst ρ_ss among the intact network and the failures that are no cuts."""
        case = self.worst_case
        return self.intact if case is None else float(self.rho[case])

    @property
    def worst_case(self) -> int | None:
        """The position of the failure that gives `worst`; None if none is worse than the intact network."""
        rho = np.where(self.cuts, -math.inf, self.rho)
        return int(rho.argmax()) if rho.max(initial=-math.inf) > self.intact else None

    @property
    def is_unbounded(self) -> bool:
        """Whether the cuts alone tell that there is no finite `worst` to speak of."""
        return bool(self.cuts.all() and len(self.cuts))

    @property
    def left_out(self) -> str:
        """How a note begins that says why `rho` is not shown."""
        return f"rho_ss after a {self.WHAT}'s failure is left out"

    @property
    def cut_labels(self) -> list[Any]:
        """The `label` of each cut."""
        return [self.label(case) for case in np.flatnonzero(self.cuts).tolist()]

    def as_json(self, has_values: bool) -> dict[str, object]:
        """The worst value is null where it is unbounded or left out. Only in the first case is a failure named."""
        case = self.worst_case if has_values else None
        values = (self.worst if has_values else None, None if case is None else self.label(case), self.cut_labels)
        return dict(zip(self.JSON_KEYS, values, strict=True))

    @cached_property
    def _evaluator(self) -> Evaluator:
        return self.evaluator or evaluator_of(self.model)

    @cached_property
    def _evaluator_of_gains(self) -> Evaluator:
        evaluator = self.evaluator or evaluator_of(self.model, Purpose.FAILURES)
        return evaluator.sharing_work(evaluator.scalar(self.tau))

    def _after_removing(self, branches: Branches) -> Floats:
        """ρ_ss without each of these alone, for about the cost of one value."""
        evaluator = self._evaluator_of_gains
        removals = branches.negated().astype(evaluator.dtype)
        return self.intact - np.asarray(evaluator.gain(evaluator.scalar(self.tau), removals))


class LinkFailures(Failures):
    """Of each of the model's `branches`. Its cuts are the bridges."""

    WHAT = "link"
    JSON_KEYS = ("worst_failure", "worst_link", "bridges")

    def label(self, case: int) -> tuple[Hashable, Hashable]:
        """A link's ends. A feed runs from None, the reference, to its leader."""
        return self.model.labels_of(self.model.branches.ends[case])

    @property
    def why_slow(self) -> str:
        model = self.model
        if self.is_estimate:
            return "its estimates are rough and cost far more than the value"
        if model.worst_loss and model.network.m > _MOST_LOSSY_LINKS:
            return "under packet loss each link costs a whole evaluation"
        is_coupled = model.has_modes and model.output is not None and model.noise is not None
        if is_coupled and model.network.n > _MOST_BY_INTEGRAL:
            return "with both an output and noise it has no closed form"
        return ""

    @cached_property
    def _evaluator(self) -> Evaluator:
        return self._evaluator_of_gains

    def _find_cuts(self) -> Mask:
        return self.model.bridges()

    def _evaluate(self) -> Floats:
        return self._after_removing(self.model.branches)


class NodeFailures(Failures):
    """Of each node, with its links of both layers. Its values are of all the nodes that remain, whatever the output."""

    WHAT = "node"
    JSON_KEYS = ("worst_node_failure", "worst_lost_node", "cut_nodes")

    def label(self, case: int) -> Hashable:
        return self.model.network.nodes[case]

    @property
    def why_slow(self) -> str:
        check_lost_nodes(self.model.system)
        return "" if self.are_at_hand else "at this size it may take minutes"

    @property
    def are_at_hand(self) -> bool:
        """Whether `rho` has been read, or takes only seconds."""
        return self.are_known or lost_nodes_fit(self.model.system, quickly=True)

    @property
    def worst_case(self) -> int | None:
        """The intact network does not count, since its ρ_ss is a sum over more nodes."""
        return None if self.intact == math.inf else int(np.where(self.cuts, -math.inf, self.rho).argmax())

    def _find_cuts(self) -> Mask:
        network = self.model.coupling
        leaders = None if self.model.subspace.drifts else self.model.gains
        return cut_nodes(network.n, network.edges, network.directed, leaders)

    def _evaluate(self) -> Floats:
        evaluator = evaluator_of(replace(self.model, output=None), Purpose.LOST_NODES)
        return np.asarray(evaluator.after_node_failures(evaluator.scalar(self.tau)), float)[: self.model.network.n]


class LeaderFailures(Failures):
    """Of each leader, which follows from then on. Its cuts are the sole leaders of some nodes."""

    WHAT = "leader"
    JSON_KEYS = ("worst_leader_failure", "worst_leader", "sole_leaders")

    @cached_property
    def nodes(self) -> Indices:
        """The leader of each case."""
        return np.flatnonzero(self.model.gains)

    def label(self, case: int) -> Hashable:
        return self.model.network.nodes[self.nodes[case]]

    @property
    def why_slow(self) -> str:
        count = np.count_nonzero(~self._by_update)
        in_closed_form, otherwise = _LEADERS_WORK
        most = (in_closed_form if self.model.is_convex else otherwise) / self.model.network.n
        return f"each of its {count:,} leaders costs a whole evaluation" if count > max(most, _FEW_LEADERS) else ""

    @property
    def is_unbounded(self) -> bool:
        """One sole leader is enough: unlike a bridge, it is not counted apart."""
        return bool(self.cuts.any())

    @property
    def worst(self) -> float:
        return math.inf if self.is_unbounded else super().worst

    @property
    def worst_case(self) -> int | None:
        return int(self.cuts.argmax()) if self.is_unbounded else super().worst_case

    @property
    def warning(self) -> str:
        """In words, if a network that is stable does not survive the loss of each leader."""
        case = self.worst_case
        if case is None or self.worst < math.inf or self.intact == math.inf:
            return ""
        outcome = "some nodes are left with no leader" if self.is_unbounded else "the network is unstable"
        remedy = "pin adds leaders" if self.is_unbounded else "--objective worst-leader designs against that"
        return f"{outcome} if the leader {self.model.network.name_of(self.label(case))} fails; {remedy}"

    def least_margin(self) -> tuple[float, int]:
        """The least delay margin after a loss, and the case that has it."""
        with jax.enable_x64(True):
            margins = [float(self._evaluator.without_leader(node).margin()) for node in self.nodes]
        return min(margins), int(np.argmin(margins))

    @property
    def _by_update(self) -> Mask:
        """A leader of finite gain loses only its feed. Where there are many, one pass takes them all."""
        has_feed = self.model.gains[self.nodes] < math.inf
        return has_feed & (np.count_nonzero(has_feed) > _FEW_LEADERS)

    def _find_cuts(self) -> Mask:
        return sole_leaders_of(self.model.system)[self.nodes]

    def _evaluate(self) -> Floats:
        values = np.full(len(self.nodes), math.inf)
        if self._by_update.any():
            branches = self.model.branches
            values[self._by_update] = self._after_removing(branches.take(branches.is_feed))
        evaluator = self._evaluator
        cases = np.flatnonzero(~(self._by_update | self.cuts))
        for done, case in enumerate(cases.tolist()):
            report("failing each leader", done, len(cases))
            demoted = evaluator.without_leader(self.nodes[case])
            values[case] = demoted.evaluate(evaluator.scalar(self.tau)).reported()
        return values


class Robustness(NamedTuple):
    """The three kinds of failure. `leaders` is None for a network that has none."""

    links: LinkFailures
    nodes: NodeFailures
    leaders: LeaderFailures | None

    @classmethod
    def of(
        cls,
        model: Model,
        tau: float,
        evaluator: Evaluator | None = None,
        known: float | None = None,
        is_estimate: bool = False,
    ) -> "Robustness":
        """The arguments are as in `Failures`."""
        given = (model, tau, evaluator, known, is_estimate)
        return cls(LinkFailures(*given), NodeFailures(*given), LeaderFailures(*given) if model.gains.any() else None)

    @property
    def kinds(self) -> list[Failures]:
        """Those that the network has."""
        return [failures for failures in self if failures is not None]

    def as_json(self, with_values: Collection[str], suffix: str = "") -> dict[str, object]:
        """Every kind's keys. Those of the kinds named in `with_values` are evaluated."""
        of_leaders = dict(zip(LeaderFailures.JSON_KEYS, (None, None, []), strict=True))
        found = {key: value for each in self.kinds for key, value in each.as_json(each.WHAT in with_values).items()}
        return {key + suffix: value for key, value in (of_leaders | found).items()}
