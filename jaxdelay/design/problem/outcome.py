"""What every verb ends with: the changed network, judged afresh, as a `Design`."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxdelay.arguments import PRUDENT_ROOM
from jaxdelay.compute.arrays import as_scalar
from jaxdelay.design.problem.problem import Problem
from jaxdelay.design.problem.proof import with_bound
from jaxdelay.design.result import Change, Design
from jaxdelay.evaluate.choice import choose_evaluator
from jaxdelay.evaluate.evaluator import Assessment
from jaxdelay.model.model import Model
from jaxdelay.network import Network
from jaxdelay.network.mark import saved_model
from jaxdelay.network.merging import rows_among
from jaxdelay.network.words import counted
from jaxdelay.search.candidates import Floats, Links
from jaxdelay.weights.status import Status

_ROUNDING = 1e-9
_OF_WEIGHTS = ("reweight", "rescale")


class Outcome(NamedTuple):
    """A changed network, and how good it is."""

    problem: Problem
    network: Network
    changes: tuple[Change, ...]
    found: Assessment
    prices: tuple[float, ...] | None = None
    leaders: np.ndarray | None = None
    """Each node's gain to the reference, where the verb changed any."""

    @classmethod
    def unchanged(cls, problem: Problem, *, priced: bool = False) -> "Outcome":
        """The network as given."""
        return cls(problem, problem.network, (), problem.start, () if priced else None)

    @classmethod
    def of(cls, problem: Problem, links: Links, found: Assessment | None = None) -> "Outcome":
        """The network with `links` set to their weights, where zero or less removes. `found` is its own, if known."""
        network = problem.network
        rows = rows_among(links.edges, network.edges)
        was = np.where(rows < 0, 0, network.weights[rows])
        weights = np.maximum(links.weights, 0)
        differs = weights != was
        if not differs.all():
            links = links.take(differs)
            rows = rows[differs]
            was = was[differs]
            weights = weights[differs]
        if not len(rows):
            return cls.unchanged(problem, priced=links.prices is not None)

        new = rows < 0
        updated = network.weights.copy()
        updated[rows[~new]] = weights[~new]
        latency = network.latency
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
        """Its objective, which by default is its exact ρ_ss."""
        return self.found.objective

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
        budget_price: float | None = None,
        headroom_price: float | None = None,
    ) -> Design:
        """The verb's answer. `bound` is any proven lower bound."""
        problem = self.problem
        final_model = problem.model.on(self.network)
        if self.leaders is not None:
            final_model = final_model.with_leaders(self.leaders)
        found = problem.between_the_ends(self.found, final_model) if self.changes else self.found
        if (problem.needs_room or problem.least_stretch is not None) and not problem.accepts(found):
            remedies = "other bounds" if problem.verb in _OF_WEIGHTS else "a larger k, reweight or rescale"
            raise problem.lack_of_room(found, f"that is after {problem.verb}", remedies)
        if found.objective > self.rho * (1 + _ROUNDING):
            problem.notes.append("the worst loss lies inside the range, where the search looked only at its ends")
        self._tell_of_new_bridges(final_model)
        stretch = found.stretch
        if stretch is None and self.network.latency is not None and found.rho < math.inf:
            stretch = float(choose_evaluator(final_model).stretch(as_scalar(problem.tau)).value)
        self._warn_of_little_room(stretch)
        if found.standard_error is not None and status is Status.OPTIMAL:  # no estimate proves the last digit
            status = Status.STATIONARY if problem.verb in _OF_WEIGHTS else Status.COMPLETE
        hard_limit = problem.hard_limit
        if final_model.leaders is not None and problem.limit_with_new_leaders is not None:
            hard_limit = problem.limit_with_new_leaders
        trivial_bound = problem.share_of_total * problem.shortest_delay_bound(self.network.latency)
        design = Design(
            network=self._with_record(final_model),
            original=problem.network,
            tau=problem.tau,
            method=method,
            status=status,
            before=problem.before,
            after=found.objective,
            lower_bound=0.0,
            hard_limit=hard_limit,
            margin_before=problem.start.margin,
            margin_after=found.margin,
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
            final_model=final_model,
            objective=problem.objective,
            intact_rho=found.own_rho,
            rho_ss_before=problem.start.own_rho,
            stable=found.rho < math.inf,
            least_loss=problem.least_loss,
            total_headroom=problem.total_headroom,
            standard_error=found.standard_error,
            stretch=stretch,
            details=tuple(problem.details),
            budget_price=budget_price,
            headroom_price=headroom_price,
            has_useful_bound=problem.model.is_convex or bool(bound > trivial_bound * (1 + 1e-9)),
        )
        return with_bound(design, float(bound))

    def _with_record(self, final_model: Model) -> Network:
        """The result of a network that brought its model and its delay brings its own, for the next verb."""
        given = self.problem.network
        if given.saved_model is None and given.saved_tau is None:
            return self.network
        return self.network.recording(saved_model(final_model.keywords()), self.problem.tau)

    def _tell_of_new_bridges(self, final_model: Model) -> None:
        """Only a removal, or the feed of a new leader, can make one."""
        if self.leaders is None and all(change.after for change in self.changes):
            return
        before = int(self.problem.model.bridges().sum())
        after = int(final_model.bridges().sum())
        if after > before:
            note = f"the result has {counted(after, 'bridge')}, where the start has {before:,}"
            remedy = (
                "" if self.problem.objective == "worst-failure" else "; --objective worst-failure guards against that"
            )
            self.problem.notes.append(f"{note}, so more single failures cut it{remedy}")

    def _warn_of_little_room(self, stretch: float | None) -> None:
        problem = self.problem
        margin = self.found.margin
        if stretch is not None and 1 < stretch < (1 + max(PRUDENT_ROOM, problem.headroom)) * (1 - 1e-6):
            problem.notes.append(
                f"the result is unstable if tau and the latencies all grow by {100 * (stretch - 1):.2g}%; "
                "--total-headroom asks for more room on the whole delay"
            )
        elif problem.tau == margin == 0 and self.found.rho < math.inf:
            problem.notes.append("the result is unstable at any delay above zero; give the longest that it must bear")
        elif problem.tau <= margin < (1 + PRUDENT_ROOM) * problem.tau * (1 - 1e-6):
            growth = f"by {100 * (margin / problem.tau - 1):.2g}%"
            if problem.model.period is not None:  # the margin itself is then still stable
                growth = f"past {round(margin / problem.model.period)} × the period"
            problem.notes.append(f"the result is unstable if the delay grows {growth}; --headroom asks for more room")
