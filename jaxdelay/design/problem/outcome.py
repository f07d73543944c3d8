"""What every verb ends with: the changed network, judged afresh, as a `Design`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxdelay.design.problem.candidates import Links
from jaxdelay.design.problem.links import Floats
from jaxdelay.design.problem.problem import Assessment, Problem
from jaxdelay.design.result import Change, Design
from jaxdelay.network import Network
from jaxdelay.network.merging import rows_among
from jaxdelay.solvers.status import Status

_LITTLE_ROOM = 0.2


class Outcome(NamedTuple):
    """A changed network, and how good it is."""

    problem: Problem
    network: Network
    changes: tuple[Change, ...]
    found: Assessment
    prices: tuple[float, ...] | None = None

    @classmethod
    def unchanged(cls, problem: Problem, *, priced: bool = False) -> "Outcome":
        """The network as given."""
        return cls(problem, problem.network, (), problem.start, () if priced else None)

    @classmethod
    def of(cls, problem: Problem, links: Links, found: Assessment | None = None) -> "Outcome":
        """The network with `links` set to their weights, where zero or less removes. `found` is its own, if known."""
        network = problem.network
        rows = rows_among(links.edges, network.edges)
        was, weights = np.where(rows < 0, 0, network.weights[rows]), np.maximum(links.weights, 0)
        if not (differs := weights != was).all():
            links, rows, was, weights = links.take(differs), rows[differs], was[differs], weights[differs]
        if not len(rows):
            return cls.unchanged(problem, priced=links.prices is not None)
        updated, new, latency = network.weights.copy(), rows < 0, network.latency
        updated[rows[~new]] = weights[~new]
        if latency is not None and links.latency is not None:
            latency = np.concatenate([latency, links.latency[new]])
        edges = np.concatenate([network.edges, links.edges[new]])
        changed = network.with_links(edges, np.concatenate([updated, weights[new]]), latency)
        sources, targets = (map(network.nodes.__getitem__, ends) for ends in links.edges.T.tolist())
        changes = tuple(map(Change, sources, targets, was.tolist(), weights.tolist()))
        prices = None if links.prices is None else tuple(links.prices.tolist())
        return cls(problem, changed, changes, found or problem.assess(changed), prices)

    @property
    def rho(self) -> float:
        """Its exact ρ_ss."""
        return self.found.rho

    @property
    def is_feasible(self) -> bool:
        """Whether it is stable, with the headroom."""
        return self.problem.accepts(self.found)

    def design(
        self,
        method: str,
        status: Status,
        history: Sequence[float] | Floats,
        bound: float = 0.0,
        *,
        bound_history: Floats | None = None,
        scale: float | None = None,
    ) -> Design:
        """The verb's answer. `bound` is any proven lower bound."""
        problem, margin = self.problem, self.found.margin
        if problem.needs_room and not self.is_feasible:
            remedies = "other bounds" if problem.verb in ("reweight", "rescale") else "a larger k, reweight or rescale"
            raise problem.lack_of_room(self.found, f"that is after {problem.verb}", remedies)
        if problem.tau < margin < (1 + _LITTLE_ROOM) * problem.tau * (1 - 1e-6):
            room = f"{100 * (margin / problem.tau - 1):.2g}%"
            problem.notes.append(f"the result is unstable if the delay grows by {room}; --headroom asks for more room")
        return Design(
            network=self.network,
            original=problem.network,
            tau=problem.tau,
            method=method,
            status=status,
            before=problem.before,
            after=self.rho,
            lower_bound=min(max(float(bound), problem.hard_limit), self.rho),
            hard_limit=problem.hard_limit,
            margin_before=problem.start.margin,
            margin_after=margin,
            changes=self.changes,
            history=np.asarray(history, float),
            bound_history=bound_history,
            notes=tuple(problem.notes),
            verb=problem.verb,
            scale=scale,
            headroom=problem.headroom,
            prices=self.prices,
            own_latency=problem.model.own_latency,
            agent=problem.model.agent,
            model=problem.model,
        )
