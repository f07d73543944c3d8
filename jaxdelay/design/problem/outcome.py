"""What every verb ends with: the changed network, judged afresh, as a `Design`."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxdelay.arguments import PRUDENT_ROOM
from jaxdelay.bounds.limits import hard_limit
from jaxdelay.compute.arrays import Floats
from jaxdelay.design.problem.problem import Problem, Standing
from jaxdelay.design.result import Change, Design
from jaxdelay.display import counted
from jaxdelay.errors import ProofWarning
from jaxdelay.evaluate.choice import evaluator_of, total_room
from jaxdelay.evaluate.failures import LeaderFailures
from jaxdelay.model.branches import Branches
from jaxdelay.model.criterion import WORST_FAILURE
from jaxdelay.model.headroom import room
from jaxdelay.model.keywords import record_of
from jaxdelay.model.model import Model
from jaxdelay.network import Network
from jaxdelay.network.delay import Delay
from jaxdelay.network.merging import rows_among
from jaxdelay.weights.status import DROPPED, OUR_FAULT, Status, highest, is_credible

_ROUNDING = 1e-9
_MOST_NAMED = 10
_ROUNDING_OF_A_BOUND = 1e-8  # a result may also use a little more room than its headroom leaves
_ROUNDING_OF_AN_INTEGRAL = 1e-6
_STANDARD_ERRORS = 5
_OF_WEIGHTS = ("reweight", "rescale")


class Outcome(NamedTuple):
    """A changed network, and how good it is."""

    problem: Problem
    model: Model
    changes: tuple[Change, ...]
    found: Standing
    prices: tuple[float, ...] | None = None

    @classmethod
    def unchanged(cls, problem: Problem, *, priced: bool = False) -> "Outcome":
        """The network as given."""
        return cls(problem, problem.model, (), problem.start, () if priced else None)

    @classmethod
    def of(cls, problem: Problem, links: Branches) -> "Outcome":
        """The network with `links` set to their weights, where zero or less removes."""
        network = problem.network
        rows = rows_among(links.ends, network.edges)
        was = np.append(network.weights, 0)[rows]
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
        whole = Branches.of(network)._replace(weights=updated).then(links._replace(weights=weights).take(new))
        changed = problem.model.on(network.with_links(whole.ends, whole.weights, whole.latency, whole.loss))

        sources, targets = (map(network.nodes.__getitem__, ends) for ends in links.ends.T.tolist())
        changes = tuple(map(Change, sources, targets, was.tolist(), weights.tolist()))
        prices = None if links.prices is None else tuple(links.prices.tolist())
        return cls(problem, changed, changes, problem.assess(changed), prices)

    @classmethod
    def with_feeds(cls, problem: Problem, feeds: Branches) -> "Outcome":
        """The network with these new leaders."""
        changed = problem.model.after(feeds)
        changes = tuple(
            Change(*changed.labels_of(ends), 0.0, float(gain)) for ends, gain in zip(*feeds[:2], strict=True)
        )
        prices = None if feeds.prices is None else tuple(feeds.prices.tolist())
        return cls(problem, changed, changes, problem.assess(changed), prices)

    def announce(self) -> None:
        """Tell of it before the work on its proof begins."""
        network = self.model.network

        def in_words(change: Change) -> str:
            ends = [network.name_of(node) for node in change[:2] if node is not None]
            sign = {"add": "+", "remove": "-", "reweight": "~"}[change.action]
            return f"{sign}({' - '.join(ends)})"

        found = f"found {self.problem.before:.6g} → {self.rho:.6g}"
        if 0 < len(self.changes) <= _MOST_NAMED:
            found += " with " + ", ".join(map(in_words, self.changes))
        self.problem.report(f"{found}; proving a bound", 0, 1)

    def is_better(self, other: "Outcome") -> bool:
        """Whether it is feasible, and ranks before the other."""
        return self.is_feasible and (self.found.rank < other.found.rank or not other.is_feasible)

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
        found = self.found
        if self.model is not problem.model:
            found = found.between_the_ends(self.model, problem.criterion, problem.headroom)
        if problem.headroom.is_asked and not problem.accepts(found):
            remedies = "other bounds" if problem.verb in _OF_WEIGHTS else "a larger k, reweight or rescale"
            raise problem.lack_of_room(found, f"that is after {problem.verb}", remedies)
        peaks_inside = found.objective > self.rho * (1 + _ROUNDING)
        if peaks_inside:
            problem.notes.append("the worst loss lies inside the range, where the search looked only at its ends")
        self._tell_of_new_bridges()
        stretch = found.stretch
        if stretch is None and self.model.network.latency is not None and found.rho < math.inf:
            ends = problem.criterion.ends(self.model)
            stretch = 1 + min(total_room(end, problem.tau, found.margin) for end in ends)
        self._warn_of_little_room(stretch)
        if problem.criterion.over_leaders and self.model.gains.any() and found.objective < math.inf:
            self._warn_of_little_room_after_a_loss()
        # No estimate proves the last digit, and no search of the ends what lies between them.
        if (found.standard_error is not None or peaks_inside) and status is Status.OPTIMAL:
            status = Status.STATIONARY if problem.verb in _OF_WEIGHTS else Status.COMPLETE
        limit = problem.limit_with_new_leaders
        if limit is None or self.model.subspace.drifts:
            limit = hard_limit(problem.model, problem.tau)
        design = Design(
            network=self._with_record(),
            original=problem.network,
            tau=problem.tau,
            method=method,
            status=status,
            before=problem.before,
            after=found.objective,
            lower_bound=0.0,
            hard_limit=limit * problem.share_of_total,
            margin_before=problem.start.margin,
            margin_after=found.margin,
            changes=self.changes,
            history=np.asarray(history, float),
            bound_history=bound_history,
            notes=tuple(problem.notes),
            verb=problem.verb,
            scale=scale,
            headroom=problem.headroom.on_tau,
            prices=self.prices,
            model=problem.model.without_effort(),
            final_model=self.model.without_effort(),
            effort_weight=0.0 if problem.model.system.effort is None else float(problem.model.system.effort.of_effort),
            criterion=problem.criterion,
            rho_ss=_rho_alone(self.model, found),
            rho_ss_before=_rho_alone(problem.model, problem.start),
            stable=found.rho < math.inf,
            total_headroom=problem.headroom.total,
            standard_error=found.standard_error,
            stretch=stretch,
            details=tuple(problem.details),
            budget_price=budget_price,
            headroom_price=headroom_price,
            has_useful_bound=problem.model.is_convex
            or bool(bound > problem.trivial_bound(self.model.network.latency) * (1 + 1e-9)),
        )
        return with_bound(design, float(bound))

    def _with_record(self) -> Network:
        """The result of a network that brought its model and its delay brings its own, for the next verb."""
        given = self.problem.network
        if given.saved_model is None and given.saved_tau is None:
            return self.model.network
        return self.model.network.recording(record_of(self.model), self.problem.tau)

    def _tell_of_new_bridges(self) -> None:
        """Only a removal, or the feed of a new leader, can make one."""
        if all(change.after and change.source is not None for change in self.changes):
            return
        before = int(self.problem.model.bridges().sum())
        after = int(self.model.bridges().sum())
        if after > before:
            note = f"the result has {counted(after, 'bridge')}, where the start has {before:,}"
            remedy = (
                ""
                if self.problem.criterion.over_failures
                else f"; --objective {WORST_FAILURE.name} guards against that"
            )
            self.problem.notes.append(f"{note}, so more single failures cut it{remedy}")

    def _warn_of_little_room(self, stretch: float | None) -> None:
        problem = self.problem
        margin = self.found.margin
        if stretch is not None and 1 < stretch < (1 + max(PRUDENT_ROOM, problem.headroom.on_tau)) * (1 - 1e-6):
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

    def _warn_of_little_room_after_a_loss(self) -> None:
        """A headroom is that of the intact network, and an output may hide how near a lost leader brings the margin."""
        problem = self.problem
        failures = LeaderFailures(self.model, problem.tau)
        margin, case = failures.least_margin()
        left = room(problem.tau, margin)
        if left < min(room(problem.tau, self.found.margin), max(PRUDENT_ROOM, problem.headroom.on_tau)) - 1e-6:
            leader = self.model.network.name_of(failures.label(case))
            problem.notes.append(
                f"once the leader {leader} has failed, the result is unstable if the delay grows by more than "
                f"{100 * max(round(left, 6), 0):.2g}%; a headroom is that of the intact network, so for more room "
                "design at a longer delay"
            )


def _rho_alone(model: Model, found: Standing) -> float:
    """At the model's own loss, and without the effort."""
    if model.system.effort is None or found.own_rho == math.inf:
        return found.own_rho
    return evaluator_of(model.without_effort()).assess(Delay(found.tau)).rho


def with_bound(design: Design, bound: float) -> Design:
    """With the better of this bound and its hard limit, unless its result refutes one of them.

    That is a fault, so it is told and never trimmed to fit.
    """
    rounding = _ROUNDING_OF_A_BOUND if design.model.has_modes else _ROUNDING_OF_AN_INTEGRAL
    if design.standard_error:
        rounding += _STANDARD_ERRORS * design.standard_error / design.after

    def holds(claim: float) -> bool:
        # Exhaustive search may prove that some failure destabilises every design.
        return claim == design.after or (math.isfinite(claim) and is_credible(claim, design.after, rounding))

    refuted = [claim for claim in (bound, design.hard_limit) if not holds(claim)]
    if not refuted:
        best = highest(bound, design.hard_limit)
        # One that is above the result all the same is the same number, computed in another way.
        return replace(design, lower_bound=design.after if best > design.after else best)

    message = f"{DROPPED}. {OUR_FAULT}, with the bound {refuted[0]:.12g} and the result {design.after:.12g}"
    warnings.warn(message, ProofWarning, stacklevel=1)
    limit = design.hard_limit if design.hard_limit <= design.after and holds(design.hard_limit) else 0.0
    return replace(
        design,
        status=Status.INACCURATE if design.status is Status.OPTIMAL else design.status,
        lower_bound=limit,
        hard_limit=limit,
        bound_history=None,
        has_useful_bound=False,
        budget_price=None,
        headroom_price=None,
        notes=(*design.notes, message),
    )
