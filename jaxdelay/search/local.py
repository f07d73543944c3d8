"""Local search: the rules that move two links a step, one in and one out, and the starts that they run from."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jaxdelay.compute.arrays import Flag, Floats
from jaxdelay.compute.backend import put, xp
from jaxdelay.compute.loops import loop, select
from jaxdelay.model.branches import NO_BRANCHES, Branches
from jaxdelay.model.model import system_after
from jaxdelay.model.padding import padded_links, padded_nodes
from jaxdelay.network.merging import rows_among
from jaxdelay.search.connectivity import BridgeTree
from jaxdelay.search.greedy import Preferred, by_gain
from jaxdelay.search.grids import Cells, Index, Number, at, least
from jaxdelay.search.rule import EXHAUSTED, GOES_ON, NO_GAIN, Move, Position, Scores, verdict_on
from jaxdelay.search.scorer import Effort, Hints
from jaxdelay.search.searcher import Moves, Searcher
from jaxdelay.stopping import time_is_up, whatever_the_time
from jaxdelay.weights.status import Status

EMPTY = -1
TIE = 1e-10
_LEAST_PRIORITY = 1e-3
_PERTURBATIONS_A_ROUND = 30
_TEMPERATURE = 0.003  # how much worse a design may be, typically, and still be perturbed next


class _Drops(NamedTuple):
    """How many removals are tried, the keys of the rest, the next with its key, and the best move so far."""

    tried: Index
    keys: Cells
    upcoming: Index
    key: Number
    best: Move


class Rewire(NamedTuple):
    """Drop one link and add another: the best such pair, over the `width` links that are most worth dropping.

    A pair ranks by its gain, times the priority of its new link if there are any.
    """

    width: Index

    def choose(self, position: Position, scores: Scores) -> tuple[Move, "Rewire"]:
        removals = xp.minimum(position.open_weights(), 0)

        def priority_of(move: Move) -> Number:
            return 1 if position.priority is None else at(position.priority, move.indices[0])

        def goes_on(drops: _Drops) -> Flag:
            return (drops.tried < self.width) & (drops.key < xp.inf)

        def try_next(drops: _Drops) -> _Drops:
            move = _best_swap(position, scores, drops.upcoming, at(removals, drops.upcoming))
            to_beat = drops.best.change * priority_of(drops.best)
            is_better = (move.change + scores.negligible) * priority_of(move) < to_beat
            keys = put(drops.keys, xp.divmod(drops.upcoming, drops.keys.shape[1]), xp.inf)
            return _Drops(drops.tried + 1, keys, *least(keys), select(is_better, move, drops.best))

        keys = scores.drop_order(removals)
        start = _Drops(np.int32(0), keys, *least(keys), _no_move(keys.dtype, EXHAUSTED))
        return loop(goes_on, try_next, start).best, self


class Exchange(NamedTuple):
    """Local search: go round the chosen links, and trade each for the best unused one if that lowers ρ.

    Each of the first `open_slots` of `slots` holds a chosen link's index or EMPTY, and at most k ever open. Unless
    the count is `fixed`, a link may also be taken back alone, and an empty slot filled. The search ends after a
    round with no gain, or when its `tries` are spent.
    """

    slots: Int[Any, " capacity"]
    open_slots: Index
    k: Index
    tries: Index
    fixed: Flag
    cursor: Index

    @classmethod
    def of(cls, chosen: Int[np.ndarray, " count"], k: int, tries: int, fixed: bool, capacity: int) -> "Exchange":
        """From these cells, with room for k. Searches of one `capacity` share their compiled code."""
        slots = np.full(capacity, EMPTY, "int32")
        slots[: len(chosen)] = chosen
        open_slots = max(1, min(k, len(chosen) + 1))
        return cls(slots, np.int32(open_slots), np.int32(k), np.int32(min(tries, 2**30)), fixed, np.int32(0))

    def choose(self, position: Position, scores: Scores) -> tuple[Move, "Exchange"]:
        def keeps_looking(state: tuple[Index, Move]) -> Flag:
            tried, move = state
            return (move.verdict != GOES_ON) & (tried < xp.minimum(self.open_slots, self.tries))

        def try_slot(state: tuple[Index, Move]) -> tuple[Index, Move]:
            tried, _ = state
            chosen = self.slots[(self.cursor + tried) % self.open_slots]
            index = xp.maximum(chosen, 0)
            undo = xp.where(chosen == EMPTY, 0, -at(position.applied, index))
            trade = _best_swap(position, scores, index, undo)
            alone = scores.undo_change(index, undo)
            take_back = Move(xp.stack([index, index]), xp.stack([undo, 0 * undo]), alone, verdict_on(alone, scores))
            return tried + 1, select(xp.logical_not(self.fixed) & (alone < trade.change), take_back, trade)

        tried, move = loop(keeps_looking, try_slot, (np.int32(0), _no_move(position.applied.dtype, NO_GAIN)))
        slot = (self.cursor + tried - 1) % self.open_slots
        arrives = (move.amounts != 0) & (move.indices != xp.asarray(self.slots)[slot])
        slots = put(xp.asarray(self.slots), slot, xp.where(arrives, move.indices, EMPTY).max())
        # Filling the last open slot opens one more.
        open_slots = xp.minimum(self.k, self.open_slots + (slot == self.open_slots - 1).astype("int32"))
        return move, self._replace(slots=slots, open_slots=open_slots, tries=self.tries - tried, cursor=slot + 1)


def _best_swap(position: Position, scores: Scores, index: Index, amount: Number) -> Move:
    """With the best partner of the other sign. The addition comes first, so the network is connected in between."""
    priority = position.priority
    amounts = position._replace(left=position.left_after(index, amount)).open_weights()
    amounts = xp.where(xp.sign(amounts) == xp.sign(amount), 0, amounts)
    changes = scores.swap_changes(index, amount, amounts)
    partner, change = least(changes if priority is None else changes * priority)
    if priority is not None:
        change = at(changes, partner)
    indices = xp.stack([index, partner])
    both = xp.stack([amount, at(position.weights, partner)])
    indices = xp.where(amount < 0, indices[::-1], indices)
    both = xp.where(amount < 0, both[::-1], both)
    return Move(indices, both, change, verdict_on(change, scores))


def _no_move(dtype: np.dtype, verdict: int) -> Move:
    return Move(xp.zeros(2, "int32"), xp.zeros(2, dtype), xp.array(xp.inf, dtype), np.int32(verdict))


def exchanged(searcher: Searcher, chosen: Branches, k: int, tries: int, exactly: bool) -> Moves:
    """The links that local search arrives at from those chosen. It takes as many at a time as fit in a position."""
    scorer = searcher.scorer
    settled = NO_BRANCHES
    while True:
        group = chosen.take(slice(scorer.most_returnable))
        chosen = chosen.take(slice(scorer.most_returnable, None))
        others = settled.then(chosen)
        room = k - others.size
        capacity = padded_links(room, 8 * padded_nodes(searcher.candidates.network.n))
        rule = Exchange.of(scorer.cells_of(group.ends), room, tries, exactly, capacity)
        found = searcher.after(others).run("exchanging", rule, tries if room else 0, Hints(), group)
        settled = settled.then(found.links)
        if not chosen.size or not tries or time_is_up():
            return found._replace(links=settled.then(chosen))


def perturbed(
    searcher: Searcher, best: Moves, k: int, effort: Effort, exactly: bool, random: np.random.Generator
) -> tuple[Moves, int]:
    """Iterated local search: drop a few links and fill up in another way, again and again. Also, how many times.

    One costly link may have to give way to several cheap ones, or a node's ports to go round, which no exchange does.
    """
    scorer = searcher.scorer
    here = best
    count = 0
    most = min(effort.perturbations, effort.fruitless)
    while count < most and best.size and scorer.work_done() < effort.most_work and not time_is_up():
        count += 1
        rows = rows_among(here.links.ends, scorer.listed.ends)
        starts_anew = count % _PERTURBATIONS_A_ROUND == 0
        shuffled = random.permutation(np.argsort(rows))
        kept = here.links.take(shuffled[here.size if starts_anew else random.integers(1, 5) :])
        luck = scorer.drawn(partial(random.lognormal, 0, random.uniform(0, 1)))
        luck[rows] *= 1e-3  # the links that were dropped come last
        power = random.uniform(0, 1.5)
        hints = Hints(0 if searcher.candidates.budget is None else power, luck)
        refill = searcher.after(kept).follow("shaking", Preferred(True, exactly), k - kept.size, hints)
        found = exchanged(searcher, kept.then(refill.links), k, effort.tries, exactly)
        if found.rank.unled or (exactly and found.size < best.size):
            continue
        if starts_anew or found.rank < here.rank.times(1 + _TEMPERATURE * random.exponential()):
            here = found
        if found.rank < best.rank.times(1 - TIE):
            best = found
            most = min(effort.perturbations, count + effort.fruitless)
    return best, count


def rounded(
    searcher: Searcher, shares: Floats, k: int, exactly: bool, random: np.random.Generator, first: bool
) -> Moves:
    """Whole links from a relaxation's shares. The `first` rounding follows them, and later ones shake them."""
    shaken = searcher.scorer.drawn(partial(random.uniform, 1 if first else 0, 1))
    return searcher.follow("rounding", Preferred(False, exactly), k, Hints(0, (shares + _LEAST_PRIORITY) * shaken))


def across_bridges(searcher: Searcher, k: int) -> Branches:
    """The best link between each pair of groups that mend the most bridges. Greedy's choice may mend fewer."""
    if searcher.candidates.gain is not None:
        return NO_BRANCHES
    tree = BridgeTree(system_after(searcher.candidates.model.system, searcher.made))
    groups = np.sort(tree.groups[searcher.scorer.listed.ends], axis=1)
    chosen = NO_BRANCHES
    for pair in tree.best_pairs(k):
        # With none of that pair allowed, it falls back on the best link of all.
        hints = Hints(0, (groups == pair).all(axis=1) + TIE)
        chosen = chosen.then(searcher.after(chosen).follow("mending bridges", Preferred(True, True), 1, hints).links)
    return chosen


def in_order(searcher: Searcher, links: Branches, k: int) -> Moves:
    """The moves that apply these links, the most useful first."""
    only = replace(searcher, scorer=searcher.scorer.only(searcher.made.then(links)))
    with whatever_the_time():
        moves = by_gain(only, links.size, 0, True, "ordering")
    if links.size == k:
        return moves._replace(status=Status.COMPLETE)
    is_exhausted = links.size == searcher.size or searcher.candidates.is_limited
    return moves._replace(status=Status.EXHAUSTED if is_exhausted else Status.NO_GAIN)
