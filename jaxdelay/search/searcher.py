"""The one driver of every discrete search. It runs on the host, where it can report progress and be interrupted."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxdelay.compute.arrays import Floats
from jaxdelay.model.branches import NO_BRANCHES, Branches
from jaxdelay.model.criterion import Rank
from jaxdelay.progress import Progress
from jaxdelay.search.candidates import Candidates
from jaxdelay.search.rule import EXHAUSTED, GOES_ON, NO_GAIN, Rule
from jaxdelay.search.scorer import Chance, Hints, Scorer
from jaxdelay.stopping import time_is_up
from jaxdelay.weights.status import Status

_NO_HINTS = Hints()
_STATUS_OF = {GOES_ON: Status.COMPLETE, NO_GAIN: Status.NO_GAIN, EXHAUSTED: Status.EXHAUSTED}


class Moves(NamedTuple):
    """Links in order with the weight added to each, the measure along the way, and why it ends there."""

    links: Branches
    history: Floats
    status: Status
    counts: tuple[float, float] = (0, 0)

    @property
    def size(self) -> int:
        """How many links change."""
        return self.links.size

    @property
    def rank(self) -> Rank:
        """At the end."""
        return Rank(*self.counts, self.history[-1])

    def then(self, rest: "Moves") -> "Moves":
        """These moves followed by others that start where they end."""
        if not self.size:
            return rest
        return rest._replace(links=self.links.then(rest.links), history=np.r_[self.history[:-1], rest.history])


@dataclass(frozen=True)
class Searcher:
    """Runs searches on one scorer, each from the point where the changes `made` are in place.

    Under packet loss the scorer's values over the share that is `delivered` are those of the mean network.
    If it `needs_no_cuts`, a network that still has one is no design yet.
    """

    scorer: Scorer
    report: Progress
    delivered: float = 1.0
    made: Branches = NO_BRANCHES
    needs_no_cuts: bool = False

    @property
    def candidates(self) -> Candidates:
        """What may change."""
        return self.scorer.task.candidates

    @property
    def size(self) -> int:
        """The number of candidates left, or a bound on it."""
        return self.scorer.size - self.made.size

    def after(self, links: Branches) -> "Searcher":
        """The searcher that starts with these changes made too."""
        return replace(self, made=self.made.then(links)) if links.size else self

    def follow(self, doing: str, rule: Rule, k: int, hints: Hints = _NO_HINTS) -> Moves:
        """The moves that a rule makes in at most k steps. `doing` is its name in reports of progress."""
        moves = self.run(doing, rule, min(k, self.size), hints)
        count = len(moves.history) - 1
        if moves.status is Status.COMPLETE and count < k:
            return moves._replace(status=Status.EXHAUSTED if count == self.size else Status.NO_GAIN)
        return moves

    def run(self, doing: str, rule: Rule, steps: int, hints: Hints, returnable: Branches | None = None) -> Moves:
        """Ask the scorer again and again, until the steps or the time are spent, or no move is left.

        With `returnable` changes, which are made on top of the others and may be taken back, it stays on one shortlist.
        The moves then list all the changes that stand in their place at the end.
        """
        hints = hints._replace(chance=Chance(self.scorer.task.seed))
        changes = NO_BRANCHES if returnable is None else returnable
        histories = []
        status = Status.COMPLETE
        done = 0
        fruitless = 0
        is_cut_short = False
        while True:
            self.report(doing, done, steps)
            if returnable is not None:
                hints = hints._replace(returnable=changes)
            leg = self.scorer.follow(rule, self.made.then(changes), steps - done, hints)
            rule = leg.rule
            touched = leg.touched
            standing = touched if touched.weights.all() else touched.take(touched.weights != 0)
            changes = changes.without(touched).then(standing)
            histories.append(leg.history[:-1])

            # The step on which a rule stops is not spent, since another shortlist may do better.
            done += leg.steps - (leg.verdict != GOES_ON)
            if touched.size or leg.verdict == GOES_ON:
                fruitless = 0
                status = Status.COMPLETE
            else:
                fruitless += 1
                hints = hints._replace(passed_over=hints.passed_over.then(leg.shortlist))
            if status is not Status.NO_GAIN:  # one shortlist with a link that is allowed shows that some are
                status = _STATUS_OF[leg.verdict]

            stops = leg.verdict != GOES_ON and fruitless >= leg.patience
            is_over = stops or done == steps or (returnable is not None and leg.patience > 0)
            # A part with no leader yet makes no design at all.
            unled, cuts = leg.counts
            if not (is_over or unled or (cuts and self.needs_no_cuts)) and time_is_up():
                is_over = True
                is_cut_short = True
                steps = done
            # After moves that have cost digits, one more call gives the last value afresh.
            if is_over and not (leg.stale and touched.size):
                history = np.concatenate([*histories, leg.history[-1:]]) / self.delivered
                return Moves(changes, history, Status.TIME_LIMIT if is_cut_short else status, leg.counts)
            hints = hints._replace(value=float(leg.history[-1]))

    def most_links(self, k: int) -> int:
        """A bound on the moves that k, the candidates and the limits allow."""
        candidates = self.candidates
        most = min(k, self.size)
        if not candidates.is_limited or candidates.removes:
            return most
        most = candidates.most_additions(most)
        if candidates.budget is None or not self.scorer.lays_out_all:
            return most
        prices = self.scorer.listed.prices
        return most if prices is None else min(most, candidates.most_affordable(prices))
