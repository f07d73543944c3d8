"""A sparse network after some changes: its evaluator, and the inverses that a search tracks."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxdelay.compute.arrays import as_scalar
from jaxdelay.compute.backend import numpy_standing_in
from jaxdelay.evaluate.sparse.evaluator import Sparse
from jaxdelay.evaluate.sparse.inverse import Inverse
from jaxdelay.evaluate.sparse.plan import plan_for
from jaxdelay.evaluate.sparse.resolvents import Terms
from jaxdelay.model.padding import padded
from jaxdelay.network import Network
from jaxdelay.network.merging import rows_among
from jaxdelay.search.candidates import NO_LINKS, Floats, Indices, Links
from jaxdelay.search.engine.inverses import Inverses, Tracked

_MOST_CORRECTED = 1024
_MOST_FLOATS = 2**27


@dataclass
class ChangedNetwork:
    """It remembers the last inverses. New links correct those, until there are enough to plan anew."""

    network: Network
    evaluator: Sparse
    tracked: Tracked
    _changes: Links = NO_LINKS
    _inverses: list[Inverse] = field(default_factory=list)
    _corrected: int = 0

    @cached_property
    def signal(self) -> Floats:
        """What stands for L_o: its diagonal before centring, or its factor."""
        return np.asarray(self.evaluator.screened(as_scalar(0)).signal)

    def links_after(self, changes: Links) -> Links:
        """The network's links, at a weight of zero if they are removed, and then the new ones."""
        removed = rows_among(changes.edges[changes.weights < 0], self.network.edges)
        weights = self.network.weights.copy()
        weights[removed] = 0
        return Links(self.network.edges, weights).then(changes.take(changes.weights > 0))

    def evaluator_after(self, changes: Links) -> Sparse:
        """Only new links need a new plan."""
        links = self.links_after(changes)
        if len(links.edges) == self.network.m:
            return self.evaluator.with_weights(jax.device_put(links.weights))
        system = replace(self.evaluator.system, edges=links.edges, weights=links.weights)
        return replace(self.evaluator, system=system, plan=plan_for(self.network.n, np.asarray(system.edges)))

    def inverses_after(self, changes: Links) -> list[Inverse]:
        """One to each of the tracked couplings."""
        undone = self._changes.without(changes)
        step = changes.without(self._changes).then(undone._replace(weights=-undone.weights))
        count = len(step.edges)
        most = min(_MOST_CORRECTED, _MOST_FLOATS / self.network.n / len(self.tracked.terms()))
        # A removal cancels digits in a correction, and it needs no new plan anyway.
        removes = (changes.weights < 0).any() or (undone.weights < 0).any()
        if not self._inverses or (count and (removes or self._corrected + count > most or count > len(changes.edges))):
            self._inverses = self._factorised(changes)
            self._corrected = 0
        elif count:
            with numpy_standing_in(True):
                couplings = self.tracked.couplings(step.weights)
            pairs = zip(self._inverses, couplings, strict=True)
            self._inverses = [inverse.with_links(step.edges, coupling) for inverse, coupling in pairs]
            self._corrected += count
        self._changes = changes
        return self._inverses

    def inverses_on(self, changes: Links, nodes: Indices, size: int, value: float) -> Inverses:
        """The rows and columns of the inverses at these nodes, padded to `size`."""
        signal = self.signal

        def block(matrix: Floats) -> Floats:
            return padded((matrix + matrix.T) / 2, size, size)

        resolvents = []
        sandwiches = []
        for inverse in self.inverses_after(changes):
            columns = inverse.at(nodes)
            resolvents.append(block(columns[nodes]))
            if len(sandwiches) < self.tracked.term_count:
                seen = np.sqrt(signal)[:, None] * columns if signal.ndim == 1 else signal.T @ columns
                sandwiches.append(block(seen.T @ seen))
        Lo = np.diag(signal[nodes]) if signal.ndim == 1 else signal[nodes] @ signal[nodes].T
        return Inverses(resolvents, sandwiches, block(Lo), np.float64(value))

    def _factorised(self, changes: Links) -> list[Inverse]:
        evaluator = self.evaluator_after(changes)
        safe = evaluator.screened(as_scalar(0))
        with numpy_standing_in(True):  # of the links, and then of any feeds
            conductances: Any = np.array(self.tracked.couplings(np.asarray(safe.weights)))
        offsets: Any = np.array([term.offset for term in self.tracked.terms()] + [0.0] * self.tracked.has_skeleton)
        return Inverse.of_each(safe.layout, Terms(conductances, offsets))
