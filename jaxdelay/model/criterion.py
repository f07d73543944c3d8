"""What a design minimises: the worst of a set of cases, of which the total is the simplest."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxdelay.compute.arrays import is_traced
from jaxdelay.errors import InputError, check_choice
from jaxdelay.model.model import Model


class Rank(NamedTuple):
    """The lower is the better design: that with fewer parts that lack a leader, then fewer bridges, then by value.

    Where it is leaders that fail, the sole leaders of some nodes take the place of the bridges.
    """

    unled: Any
    bridges: Any
    value: Any

    @classmethod
    def of(cls, value: Any) -> "Rank":
        """For values with nothing to count beside them. An infinite one is of a network that is not feasible."""
        nothing = np.where(value < math.inf, 0, math.inf)[()]
        return cls(nothing, nothing, value)

    def times(self, factor: float) -> "Rank":
        """With its value multiplied, to compare within a tolerance."""
        return self._replace(value=factor * self.value)

    def argmin(self, tie: float = 0.0) -> int:
        """For arrays: the position of the best. Values within the share `tie` are equal, and the first wins."""
        rows = self.unled == self.unled.min()
        rows &= self.bridges == self.bridges[rows].min()
        least = self.value[rows].min()
        return int(np.argmax(rows & (self.value <= max(least, least * (1 + tie)))))


INFEASIBLE = Rank(math.inf, math.inf, math.inf)


@dataclass(frozen=True)
class Criterion:
    """The cases are the product of these sets.

    Attributes:
        over_failures: the network as it is, and after the failure of each branch that is no bridge.
        ignores_bridges: whether designs then rank by the worst of those alone, however many bridges they have.
        over_leaders: the network as it is, and after each leader has become a follower.
        over_nodes: each node's variance, in the place of ρ_ss.
        least_loss: every radio from one that loses no more than this on any branch, to the model's. None is that
            one alone.
    """

    name: str
    over_failures: bool = False
    ignores_bridges: bool = False
    over_leaders: bool = False
    over_nodes: bool = False
    least_loss: float | None = None

    @classmethod
    def named(cls, objective: str, output: object) -> "Criterion":
        """At one loss, if it goes with this output."""
        check_choice("objective", objective, _BY_NAME)
        criterion = _BY_NAME[objective]
        if criterion.over_nodes and output is not None:
            raise InputError(f"the objective {objective} looks at every node's own variance; leave out the output")
        return criterion

    @classmethod
    def of(
        cls, model: Model, objective: str, least_loss: float, ignore_bridges: bool = False, adds_loss: bool = False
    ) -> "Criterion":
        """From the keywords of a verb. If it `adds_loss`, new links may lose more than any of the model's."""
        criterion = cls.named(objective, model.output)
        if ignore_bridges and not criterion.over_failures:
            raise InputError(
                f"ignore_bridges (--ignore-bridges) is for the objective {WORST_FAILURE.name}, the only one that puts "
                "bridges first; give that objective, or leave it out"
            )
        criterion = replace(criterion, ignores_bridges=bool(ignore_bridges))
        if least_loss > model.packet_loss and model.network.link_loss is None:
            raise InputError(
                f"least_loss is {100 * least_loss:.6g}%, above the packet loss of {100 * model.packet_loss:.6g}%; "
                "give the worst loss as packet_loss (--packet-loss)"
            )
        return replace(criterion, least_loss=least_loss) if adds_loss or least_loss < model.worst_loss else criterion

    @property
    def is_total(self) -> bool:
        """Whether it is ρ_ss itself, at each of its losses."""
        return not (self.over_failures or self.over_leaders or self.over_nodes)

    @property
    def counts_bridges(self) -> bool:
        """Whether fewer bridges come before a lower value."""
        return self.over_failures and not self.ignores_bridges

    def check_leaders(self, count: int | np.integer, remedy: str) -> None:
        """Refuse a design that has at most so many leaders, if it must survive the loss of one."""
        if self.over_leaders and count < 2:
            raise InputError(
                f"the objective {self.name} needs two or more leaders, and there would be {count or 'none'}: once a "
                f"sole leader fails, no node follows the reference; {remedy}"
            )

    @property
    def spans_losses(self) -> bool:
        """Whether it has more than one chance of loss."""
        return self.least_loss is not None

    def at_one_loss(self) -> "Criterion":
        """The same cases at the model's own loss alone."""
        return replace(self, least_loss=None)

    def ends(self, model: Model) -> list[Model]:
        """The model, and the same at the other end of the range of losses if there is one."""
        return [model] if self.least_loss is None else [model, model.losing_at_most(self.least_loss)]

    def share_of_total(self, model: Model) -> float:
        """It is at least this share of ρ_ss: no worst node beats the average, and no worst failure none."""
        return 1 / int(model.subspace.node_count) if self.over_nodes else 1.0

    def keeps_convexity(self, noise: Any) -> bool:
        """A node's variance counts as an output, so with uneven noise it is not known to be convex."""
        if not self.over_nodes or noise is None:
            return True
        return not is_traced(noise) and bool(noise.ndim == 1 and np.ptp(np.asarray(noise)) == 0)


TOTAL = Criterion("total")
WORST_FAILURE = Criterion("worst-failure", over_failures=True)
WORST_NODE = Criterion("worst-node", over_nodes=True)
WORST_LEADER = Criterion("worst-leader", over_leaders=True)
_BY_NAME = {criterion.name: criterion for criterion in (TOTAL, WORST_FAILURE, WORST_NODE, WORST_LEADER)}
