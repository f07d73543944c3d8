"""What sets of changes do to a network, by the methods that every evaluator of links has."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxdelay.compute.arrays import as_scalar
from jaxdelay.compute.backend import numpy_standing_in
from jaxdelay.errors import PrecisionWarning
from jaxdelay.evaluate.evaluator import Evaluator, LinkEvaluator
from jaxdelay.evaluate.sparse.evaluator import Sparse
from jaxdelay.model.padding import padded, padded_links
from jaxdelay.network.merging import rows_among
from jaxdelay.search.candidates import Candidates, Floats, Indices, Links, feeds_at
from jaxdelay.search.interface import SECOND
from jaxdelay.search.unled import Parts

Key = frozenset[tuple[int, int, float]]

UNLED = 1e200
"""The value of a network for each of its parts that has no leader yet."""
_MOST_ONE_BY_ONE = 64
_FEWEST_FIRST_LEADERS = 4
_FAINT = 1e-3


def key_of(changes: Links) -> Key:
    """What tells one set of changes from another, in whatever order they were made."""
    first, second = changes.edges.T.tolist()
    return frozenset(zip(first, second, changes.weights.tolist(), strict=True))


@contextmanager
def _evaluating() -> Iterator[None]:
    # Doubts about networks that are only tried do not concern the user: the result is judged afresh.
    with numpy_standing_in(False), warnings.catch_warnings():
        warnings.simplefilter("ignore", PrecisionWarning)
        yield


class Changed(NamedTuple):
    """A network after some changes, which may have cut it: its links, and each node's gain to the reference."""

    links: Links
    leaders: Floats | None

    def branches(self) -> Links:
        """What can fail: the links, and then the feeds of finite gain."""
        if self.leaders is None:
            return self.links
        fed = np.flatnonzero((self.leaders > 0) & (self.leaders < np.inf))
        latency = None if self.links.latency is None else np.zeros(len(fed))
        return self.links.then(Links(feeds_at(fed), self.leaders[fed], None, latency))

    def weakened(self, branch: int, share: float) -> "Changed":
        """With only this share of one branch left."""
        weights = self.links.weights.copy()
        if branch < len(weights) or self.leaders is None:
            weights[branch] *= share
            return self._replace(links=self.links._replace(weights=weights))
        leaders = self.leaders.copy()
        leaders[self.branches().edges[branch, 0]] *= share
        return self._replace(leaders=leaders)


def network_after(candidates: Candidates, changes: Links) -> Changed:
    """With no link of weight zero."""
    network = candidates.network
    own = Links(network.edges, network.weights, None, network.latency)
    if candidates.gain is not None:
        return Changed(own, candidates.leaders_after(changes))
    rows = rows_among(changes.edges, network.edges)
    is_present = rows >= 0
    weights = network.weights.copy()
    weights[rows[is_present]] += changes.weights[is_present]
    new = changes.take(~is_present)
    if network.latency is not None and new.latency is None:
        new = candidates.describe(new.edges, new.weights)
    return Changed(own._replace(weights=weights).take(weights > 0).then(new), candidates.leaders)


@dataclass
class Trials:
    """ρ_ss at τ after some changes, or +inf unless the network is stable at the `longest_delay` too.

    Attributes:
        least_stretch: a factor on τ and the latencies at which it must be stable too.
        spare: as in `Clock`.
        latency_factor: by which the latencies of the network that it judges are stretched already.
        work: the effort so far.
    """

    evaluator: Evaluator
    candidates: Candidates
    tau: float
    longest_delay: float | None = None
    least_stretch: float | None = None
    spare: float = 1.0
    latency_factor: float = 1.0
    work: float = field(default=0.0, init=False)
    _values: dict[Key, float] = field(default_factory=dict, init=False)
    _margins: dict[Key, float] = field(default_factory=dict, init=False)
    _stretches: dict[Key, float] = field(default_factory=dict, init=False)

    is_hopeful: ClassVar[bool] = False
    """Whether `gains` may promise too much."""

    @property
    def scores_undoing(self) -> bool:
        """Whether `gains` tells exactly what each removal does, and each change taken back."""
        return self.candidates.gain is None

    @property
    def cannot_mend(self) -> bool:
        """Whether it is sure that no further candidate makes an infeasible network feasible."""
        return False

    @property
    def work_of_a_value(self) -> float:
        """Going by an integral over dense inverses, or by eliminations where it scores leaders on a network's modes."""
        network = self.candidates.network
        n = self.evaluator.n
        seconds = 1e-2 + 3e-5 * n**2 + 2e-7 * n**3
        if self.candidates.gain is not None and isinstance(self.evaluator, Sparse):
            seconds = 1e-2 + 1e-5 * network.m
        return (1 + len(self._guards)) * seconds * SECOND

    def work_to_score(self, links: int) -> float:
        """The work of finding so many gains at once."""
        return self.work_of_a_value * (1.5 + links / (100 + self.evaluator.n**2 / 4))

    def cases_at_once(self, links: int) -> int:
        """How many rows of `failures_with` or `variances_with` cost hardly more than one."""
        return 1

    def value(self, changes: Links) -> float:
        """ρ_ss with these changes."""
        key = key_of(changes)
        if key not in self._values:
            unled = self.unled_parts(changes)
            self.work += 0 if unled else self.work_of_a_value
            self._values[key] = unled * UNLED if unled else self._judge(changes)
        return self._values[key]

    def unled_parts(self, changes: Links) -> int:
        """Where the candidates are feeds: how many parts of the network still need a leader."""
        return 0 if self.candidates.gain is None else self._parts.count_unled(self.candidates.leaders_after(changes))

    def margin(self, changes: Links) -> float:
        """The delay margin with these changes."""
        key = key_of(changes)
        if key not in self._margins:
            with _evaluating():
                self._margins[key] = float(self._changed(changes).find_margin().value)
        return self._margins[key]

    def has_total_room(self, changes: Links) -> bool:
        """Whether it stays stable all the way to the `least_stretch`."""
        if self.least_stretch is None:
            return True
        key = key_of(changes)
        if key not in self._stretches:
            with _evaluating():
                self._stretches[key] = float(self._changed(changes).stretch(as_scalar(self.tau)).value)
        return self._stretches[key] >= self.least_stretch

    def is_feasible(self, changes: Links) -> bool:
        """A network can lose stability at one delay and regain it at a longer one, so only its margin shows room."""
        value = self.value(changes)
        if value >= UNLED:  # one that still waits for a leader cannot be judged yet
            return value < math.inf
        has_room = self.longest_delay is None or self.margin(changes) >= self.longest_delay
        return has_room and self.has_total_room(changes)

    def gains(self, changes: Links, further: Links) -> Floats:
        """The fall in ρ_ss from each of the `further` links, on top of these changes; -inf if it is not allowed."""
        self.work += self.work_to_score(len(further.edges))
        further = self.at_true_gains(further)
        with _evaluating():
            changed = self._changed(changes)
            falls = _falls(changed, self.tau, _with_latencies(further, self.latency_factor))
            for delay, factor in self._guards:
                there = _falls(_stretched(changed, factor), delay, _with_latencies(further, factor))
                falls = np.where(there > -np.inf, falls, -np.inf)
        return falls

    def one_by_one(self, changes: Links, further: Links, thorough: bool) -> Floats:
        """The value after each of the `further` links, where `gains` has no feasible network to start from.

        Unless `thorough`, it judges only the likeliest first leaders, and none of many links.
        """
        values = np.full(len(further.edges), np.inf)
        rows = np.arange(len(values))
        most = len(rows)
        unled = self.unled_parts(changes)
        if unled:
            nodes = further.edges[:, 0]
            rows = rows[self._parts.unled(self.candidates.leaders_after(changes))[nodes]]
            rows = rows[np.argsort(self._parts.variances[nodes[rows]], kind="stable")]
            most = most if thorough else max(_FEWEST_FIRST_LEADERS, int(SECOND / 2 / self.work_of_a_value))
        elif self.cannot_mend or (not thorough and most > _MOST_ONE_BY_ONE):
            return values
        values[rows[:most]] = [self.value(changes.then(further.take(np.array([row])))) for row in rows[:most]]
        # What has no value of its own keeps its place in the order.
        ranked = rows if unled > 1 else rows[most:]
        last = values.max(where=values < np.inf, initial=0) or UNLED / 2
        values[ranked] = last * (1 + np.arange(1, len(ranked) + 1) / (1e3 * max(len(rows), 1)))
        return values

    def slopes(self, changes: Links, links: Links) -> Floats:
        """dρ_ss/dw of each of `links`, with these changes."""
        edges, _, latency = _padded_columns(_with_latencies(links, self.latency_factor))
        with _evaluating():
            slopes = self._changed(changes).sensitivity(as_scalar(self.tau), edges, latency)
        return np.asarray(slopes)[: len(links.edges)]

    def after_failures(self, changes: Links) -> Floats:
        """ρ_ss after the failure of each branch."""
        branches = network_after(self.candidates, changes).branches()
        with _evaluating():
            falls = _falls(self._changed(changes), self.tau, branches._replace(weights=-branches.weights))
        return self.value(changes) - falls

    def failures_with(self, changes: Links, branches: Indices, further: Links) -> Floats:
        """A row to each of these failures: ρ_ss with each of the `further` links too; 0 where that is not known."""
        network = network_after(self.candidates, changes)
        further = self.at_true_gains(further)

        def values_without(branch: int) -> Floats:
            # A trace of a bridge keeps the network connected, for a new link to stand in for it. The values are then
            # rough, so they are lowered: a search survives ones that are too low, and not ones that are too high.
            for share in (0.0, _FAINT):
                failed = self._evaluator_of(network.weakened(branch, share))
                value = float(failed.value(as_scalar(self.tau)))
                if value < math.inf:
                    return (value - _falls(failed, self.tau, further)) * (1 - 10 * share)
            return np.zeros(len(further.edges))

        with _evaluating():
            return np.array([values_without(branch) for branch in branches.tolist()])

    def variances(self, changes: Links) -> Floats:
        """Of each node."""
        with _evaluating():
            return np.asarray(self._changed(changes).node_variance(as_scalar(self.tau)))[: self.candidates.network.n]

    def variances_with(self, changes: Links, nodes: Indices, further: Links) -> Floats:
        """A row to each of these nodes: its variance with each of the `further` links too."""
        rows = []
        with _evaluating():
            changed = self._changed(changes)
            for node in nodes:
                output = np.asarray(changed.subspace.project(1.0 * (np.arange(changed.n) == node)))
                seen = replace(changed, output=output[None])
                falls = _falls(seen, self.tau, self.at_true_gains(further))
                rows.append(float(seen.value(as_scalar(self.tau))) - falls)
        return np.array(rows)

    def at_true_gains(self, links: Links) -> Links:
        """A search counts each new feed as 1, since its gain may be infinite."""
        gain = self.candidates.gain
        return links if gain is None else links._replace(weights=gain * links.weights)

    @cached_property
    def _guards(self) -> list[tuple[float, float]]:
        """Each further delay at which it must be stable, and the factor on the latencies or the period there."""
        guards = [] if self.longest_delay is None else [(self.spare * self.longest_delay, self.spare)]
        return guards if self.least_stretch is None else [*guards, (self.least_stretch * self.tau, self.least_stretch)]

    @cached_property
    def _parts(self) -> Parts:
        return Parts(self.candidates.network)

    def _judge(self, changes: Links) -> float:
        with _evaluating():
            changed = self._changed(changes)
            if any(_stretched(changed, factor).value(as_scalar(delay)) == math.inf for delay, factor in self._guards):
                return math.inf
            return float(changed.value(as_scalar(self.tau)))

    def _changed(self, changes: Links) -> LinkEvaluator:
        return self._evaluator_of(network_after(self.candidates, changes))

    def _evaluator_of(self, network: Changed) -> LinkEvaluator:
        """It works on the system, since a `Network` would refuse changes that disconnect it."""
        evaluator = self.evaluator
        assert isinstance(evaluator, LinkEvaluator)
        fields: dict[str, Any] = {}
        if network.leaders is not None:
            fields["leaders"] = padded(network.leaders, evaluator.n)
        # While only the leaders change, the evaluator's plan of its links stays good.
        if network.links.weights is not self.candidates.network.weights:
            fields |= zip(("edges", "weights", "latency"), _padded_columns(network.links, 64), strict=True)
        return _stretched(replace(evaluator, system=replace(evaluator.system, **fields)), self.latency_factor)


def _falls(evaluator: Evaluator, tau: float, links: Links) -> Floats:
    """The fall in ρ_ss from each link or feed alone."""
    falls = np.empty(len(links.edges))
    is_feed = links.edges[:, 0] == links.edges[:, 1]
    if not is_feed.all():
        found = evaluator.link_gain(as_scalar(tau), *_padded_columns(links.take(~is_feed)))
        falls[~is_feed] = np.asarray(found)[: np.count_nonzero(~is_feed)]
    if is_feed.any():  # every node is asked, most with no gain, so that one shape serves
        nodes = links.edges[is_feed, 0]
        every_node: Any = np.arange(evaluator.n, dtype="int32")
        gains: Any = np.bincount(nodes, links.weights[is_feed], evaluator.n)
        falls[is_feed] = np.asarray(evaluator.feed_gain(as_scalar(tau), every_node, gains))[nodes]
    return falls


def _stretched(evaluator: LinkEvaluator, factor: float) -> LinkEvaluator:
    return evaluator if factor == 1 else evaluator.stretched(factor)


def _with_latencies(links: Links, factor: float) -> Links:
    return links if links.latency is None else links._replace(latency=factor * links.latency)


def _padded_columns(links: Links, least: int = 8) -> tuple:
    """The edges, weights and latencies, padded so that an accelerator compiles for few shapes."""
    size = padded_links(len(links.edges), least)
    latency = None if links.latency is None else padded(links.latency, size)
    return padded(links.edges.astype("int32"), size), padded(links.weights, size), latency
