"""What sets of changes do to a network, by the methods that every evaluator of links has."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from jaxdelay.errors import PrecisionWarning
from jaxdelay.measure.arrays import as_scalar
from jaxdelay.measure.evaluator import LinkEvaluator
from jaxdelay.measure.padding import padded, padded_links
from jaxdelay.measure.scorer.candidates import Candidates, Floats, Links
from jaxdelay.measure.scorer.interface import SECOND
from jaxdelay.measure.scorer.on_host import numpy_standing_in
from jaxdelay.network.merging import rows_among

Key = frozenset[tuple[int, int, float]]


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


@dataclass
class Trials:
    """ρ_ss at τ after some changes, or +inf unless the network is stable at the `longest_delay` too.

    `work` counts the effort so far.
    """

    evaluator: LinkEvaluator
    candidates: Candidates
    tau: float
    longest_delay: float | None = None
    work: float = field(default=0.0, init=False)
    _values: dict[Key, float] = field(default_factory=dict, init=False)
    _margins: dict[Key, float] = field(default_factory=dict, init=False)

    @property
    def work_of_a_value(self) -> float:
        """Going by an integral over dense inverses."""
        n = self.evaluator.n
        delays = 1 if self.longest_delay is None else 2
        return delays * (1e-2 + 3e-5 * n**2 + 2e-7 * n**3) * SECOND

    def work_to_score(self, links: int) -> float:
        """The work of finding so many gains at once."""
        return self.work_of_a_value * (1.5 + links / (100 + self.evaluator.n**2 / 4))

    def value(self, changes: Links) -> float:
        """ρ_ss with these changes."""
        key = key_of(changes)
        if key not in self._values:
            self.work += self.work_of_a_value
            with _evaluating():
                changed = self._changed(changes)
                has_room = self.longest_delay is None or changed.value(as_scalar(self.longest_delay)) < math.inf
                self._values[key] = float(changed.value(as_scalar(self.tau))) if has_room else math.inf
        return self._values[key]

    def margin(self, changes: Links) -> float:
        """The delay margin with these changes."""
        key = key_of(changes)
        if key not in self._margins:
            with _evaluating():
                self._margins[key] = float(self._changed(changes).find_margin().value)
        return self._margins[key]

    def is_feasible(self, changes: Links) -> bool:
        """A network can lose stability at one delay and regain it at a longer one, so only its margin shows room."""
        if self.value(changes) == math.inf:
            return False
        return self.longest_delay is None or self.margin(changes) >= self.longest_delay

    def gains(self, changes: Links, further: Links) -> Floats:
        """The fall in ρ_ss from each of the `further` links, on top of these changes; -inf if it is not allowed."""
        count = len(further.edges)
        self.work += self.work_to_score(count)
        edges, weights, latency = _padded_columns(further)
        with _evaluating():
            changed = self._changed(changes)
            falls = np.asarray(changed.link_gain(as_scalar(self.tau), edges, weights, latency))
            if self.longest_delay is not None:
                at_longest = np.asarray(changed.link_gain(as_scalar(self.longest_delay), edges, weights, latency))
                falls = np.where(at_longest > -np.inf, falls, -np.inf)
        return falls[:count]

    def slopes(self, changes: Links, links: Links) -> Floats:
        """dρ_ss/dw of each of `links`, with these changes."""
        edges, _, latency = _padded_columns(links)
        with _evaluating():
            slopes = self._changed(changes).sensitivity(as_scalar(self.tau), edges, latency)
        return np.asarray(slopes)[: len(links.edges)]

    def _changed(self, changes: Links) -> LinkEvaluator:
        """It works on the system, since a `Network` would refuse changes that disconnect it."""
        network = self.candidates.network
        rows = rows_among(changes.edges, network.edges)
        is_present = rows >= 0
        weights = network.weights.copy()
        weights[rows[is_present]] += changes.weights[is_present]
        new = changes.take(~is_present)
        if network.latency is not None and new.latency is None:
            new = self.candidates.describe(new.edges, new.weights)
        edges, weights, latency = _padded_columns(Links(network.edges, weights, None, network.latency).then(new), 64)
        system = replace(self.evaluator.system, edges=edges, weights=weights, latency=latency)
        return replace(self.evaluator, system=system)


def _padded_columns(links: Links, least: int = 8) -> tuple:
    """The edges, weights and latencies, padded so that an accelerator compiles for few shapes."""
    size = padded_links(len(links.edges), least)
    latency = None if links.latency is None else padded(links.latency, size)
    return padded(links.edges.astype("int32"), size), padded(links.weights, size), latency
