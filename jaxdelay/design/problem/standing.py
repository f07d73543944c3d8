"""How good a network is by a criterion, and whether it has its headroom."""

import math
from typing import NamedTuple

import numpy as np

from jaxdelay.evaluate.choice import evaluator_of
from jaxdelay.evaluate.evaluator import Assessment, Evaluator, has_spare
from jaxdelay.evaluate.failures import Failures
from jaxdelay.model.branches import Branches
from jaxdelay.model.criterion import INFEASIBLE, Criterion, Rank
from jaxdelay.model.headroom import ROUNDING, Headroom
from jaxdelay.model.model import Model
from jaxdelay.network.delay import Delay
from jaxdelay.network.network import Network
from jaxdelay.search.unled import SourceGroups

_LOSSES_BETWEEN = 3


class Standing(NamedTuple):
    """An `Assessment`, with what the criterion and the headroom ask beside ρ_ss.

    Attributes:
        worst, bridge_count: if the criterion is a worst case, and if that counts failures.
        stretch: found only where the headroom is on the latencies too.
        lacks_spare: whether it is short of the half period that a headroom keeps to spare.
        rho_at_most_loss: where the other fields are the worst over a range of losses, ρ_ss at the model's own.
    """

    tau: float
    margin: float
    rho: float
    doubt: str = ""
    standard_error: float | None = None
    worst: float | None = None
    bridge_count: int = 0
    stretch: float | None = None
    lacks_spare: bool = False
    rho_at_most_loss: float | None = None

    @classmethod
    def of(
        cls, found: Assessment, model: Model, evaluator: Evaluator, criterion: Criterion, headroom: Headroom
    ) -> "Standing":
        """From the assessment by the model's evaluator. Over a range of losses, it is the worse of both ends."""
        standing = cls(*found)
        tau = evaluator.scalar(found.tau)
        if headroom.stretch is not None:
            standing = standing._replace(stretch=float(evaluator.stretch(tau).value))
        if headroom.spare is not None and found.margin >= found.tau:
            standing = standing._replace(lacks_spare=not has_spare(evaluator, headroom.less_rounding()))
        if criterion.over_nodes:
            standing = standing._replace(worst=float(np.max(evaluator.node_variance(tau))))
        if criterion.over_failures:
            failures = Failures(model, found.tau, known=found.rho)
            standing = standing._replace(worst=failures.worst, bridge_count=int(failures.is_bridge.sum()))
        if criterion.least_loss is None:
            return standing
        return standing._or_worse(model.at_loss(criterion.least_loss), criterion, headroom)

    def between_the_ends(self, model: Model, criterion: Criterion, headroom: Headroom) -> "Standing":
        """With a few losses inside the range counted too. The worst is not proven to lie at an end of it."""
        standing = self
        if criterion.least_loss is not None and self.rho < math.inf:
            for loss in np.linspace(criterion.least_loss, model.packet_loss, _LOSSES_BETWEEN + 2)[1:-1].tolist():
                standing = standing._or_worse(model.at_loss(loss), criterion, headroom)
        return standing

    def _or_worse(self, model: Model, criterion: Criterion, headroom: Headroom) -> "Standing":
        """Field by field the worse of it and of the same network at this model's lower loss."""
        evaluator = evaluator_of(model)
        other = Standing.of(evaluator.assess(Delay(self.tau)), model, evaluator, criterion.at_one_loss(), headroom)
        return self._replace(
            margin=min(self.margin, other.margin),
            rho=max(self.rho, other.rho),
            worst=None if self.worst is None else max(self.worst, other.objective),
            lacks_spare=self.lacks_spare or other.lacks_spare,
            rho_at_most_loss=self.own_rho,
        )

    def has_room(self, headroom: Headroom) -> bool:
        """Whether it keeps the headroom, to within rounding."""
        longest_delay = headroom.longest_delay
        stretch = headroom.stretch
        if longest_delay is not None and (self.margin < longest_delay * (1 - ROUNDING) or self.lacks_spare):
            return False
        return stretch is None or (self.stretch or 0) >= stretch * (1 - ROUNDING)

    @property
    def own_rho(self) -> float:
        """ρ_ss of the model itself."""
        return self.rho if self.rho_at_most_loss is None else self.rho_at_most_loss

    @property
    def objective(self) -> float:
        """What a design minimises."""
        return self.rho if self.worst is None else self.worst

    @property
    def rank(self) -> Rank:
        """The lower is the better design."""
        return INFEASIBLE if self.rho == math.inf else Rank(0, self.bridge_count, self.objective)


def margin_in_parts(model: Model) -> float:
    """The delay margin where some groups of nodes follow no leader: the least of theirs alone, and that of the rest."""
    network = model.network
    groups = SourceGroups(network)
    is_unled = groups.unled(model.gains)
    rest = model.seeing_all().with_leaders(np.where(is_unled, np.inf, model.gains))
    parts = [rest] if rest.subspace.node_count else []
    labels, sizes = np.unique(groups.labels[is_unled], return_counts=True)
    for label in labels[sizes > 1]:
        members = np.flatnonzero(groups.labels == label)
        links = Branches.of(network).among(members)
        ends = np.searchsorted(members, links.ends)
        alone = Network(range(len(members)), ends, links.weights, latency=links.latency, directed=network.directed)
        parts.append(rest.changed(leaders=None).on(alone))
    return min((float(evaluator_of(part).margin()) for part in parts), default=math.inf)
