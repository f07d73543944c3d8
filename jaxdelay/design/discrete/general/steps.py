"""The rules by which a search past the paper's model picks its next move."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from jaxdelay.design.discrete.general.trials import Chosen, Trials
from jaxdelay.design.problem.links import Floats
from jaxdelay.design.problem.pricing import cheapness
from jaxdelay.measure.arrays import as_scalar

Step = Callable[[Trials, Chosen], Iterable[Chosen]]
"""The designs one move on, best first. The search takes the first that proves feasible."""

NEGLIGIBLE = 1e-8
_FEWEST_DROPS, _WORK_TO_A_SWAP = 8, 0.5
_REPAIRS_TRIED = 8


def follow(trials: Trials, step: Step, chosen: Chosen, size: int) -> Chosen:
    """Make moves until `size` links have changed, or the rule has none left."""
    while len(chosen) < size:
        trials.problem.report("choosing links", len(chosen), min(size, len(trials.links.edges)))
        if (following := next(filter(trials.is_feasible, step(trials, chosen)), None)) is None:
            break
        chosen = following
    return chosen


def repair(trials: Trials, step: Step, size: int) -> Chosen:
    """The moves that make the network feasible, or as many as `size` allows. `step` must move even at a loss."""
    chosen: Chosen = ()
    while not trials.is_feasible(chosen) and len(chosen) < size:
        trials.problem.report("winning room" if trials.problem.needs_room else "restoring stability", len(chosen), size)
        calmed = trials.barely_stable(chosen)
        if not (options := list(itertools.islice(filter(calmed.is_feasible, step(calmed, chosen)), _REPAIRS_TRIED))):
            break
        chosen = min(options, key=trials.value)
    return chosen


def _ranked(trials: Trials, scores: Floats, now: float, power: float, forced: bool) -> tuple[list[int], Floats]:
    """The links that help, by gain over a power of their price, and that merit. If `forced`, all that are allowed."""
    merit, prices = now - scores if now < math.inf else -scores, trials.links.prices
    if power and prices is not None:
        merit = merit * cheapness(prices, power)
    rows = np.flatnonzero(scores < (math.inf if forced else now * (1 - NEGLIGIBLE)))
    return rows[np.argsort(-merit[rows], kind="stable")].tolist(), merit


def best_link(power: float, forced: bool) -> Step:
    """The paper's greedy, by gain over a power of the price."""
    return lambda trials, chosen: (
        (*chosen, row) for row in _ranked(trials, trials.scores(chosen), trials.value(chosen), power, forced)[0]
    )


def any_of_the_best(k: int, rng: np.random.Generator) -> Step:
    """The paper's Random Greedy: each of k turns draws one of the k best links, and passes if it does not help."""
    turns = iter(range(k))

    def step(trials: Trials, chosen: Chosen) -> Iterator[Chosen]:
        options = list(itertools.islice(best_link(0, False)(trials, chosen), k))
        return (options[draw] for _ in turns if (draw := rng.integers(k)) < len(options))

    return step


def steepest(trials: Trials, chosen: Chosen) -> Iterator[Chosen]:
    """The link of most negative sensitivity. Its weight in `trials`, a cap so far, becomes the best one."""
    (edges, weights, _, latency), now = trials.links, trials.value(chosen)
    if not (allowed := trials.allows(chosen)).any():
        return
    slopes = np.asarray(trials.evaluator(chosen).slopes(as_scalar(trials.delays[0]), edges, latency)[1])  # pyright: ignore[reportArgumentType]
    row = int(np.where(allowed, slopes, np.inf).argmin())
    cap, typical = weights[row], float(np.median(trials.problem.network.weights))

    @functools.cache
    def value(octave: float) -> float:
        weights[row] = min(cap, typical * 2**octave)
        return trials.measure(trials.evaluator((*chosen, row)))

    octave = min(0.0, math.log2(cap / typical))
    while value(octave) == math.inf and octave > -30:
        octave -= 2
    for stride in 0.5 ** np.arange(6):
        while abs(octave) < 30 and value(near := min(octave - stride, octave + stride, key=value)) < value(octave):
            octave = near
    weights[row] = min(cap, typical * 2**octave)
    if value(octave) < now * (1 - NEGLIGIBLE):
        yield (*chosen, row)


@dataclass
class Swaps:
    """The best pair of a link to drop and one to add. Where there are many to drop, the most promising are tried."""

    power: float
    forced: bool = False
    promise: dict[int, float] = field(default_factory=dict)

    def __call__(self, trials: Trials, chosen: Chosen) -> Iterator[Chosen]:
        now, drops = trials.value(chosen), np.flatnonzero(trials.allows(chosen) & ~trials.is_new).tolist()
        width = max(_FEWEST_DROPS, int(_WORK_TO_A_SWAP / trials.work_to_score)) * (1 if self.promise else 4)
        if len(drops) > width:
            note, missed = "each move tried dropping only the most promising links", trials.scores(chosen)
            trials.problem.notes.extend({note} - set(trials.problem.notes))
            least_missed = sorted(drops, key=missed.__getitem__)[: width // 2]
            drops.sort(key=lambda drop: (drop not in least_missed, -self.promise.get(drop, -math.inf), missed[drop]))
        options = []
        for drop in drops[:width]:
            rows, merit = _ranked(trials, trials.scores(chosen, drop), now, self.power, self.forced)
            self.promise[drop] = merit.max()
            options += [(-merit[row], drop, row) for row in rows[:_REPAIRS_TRIED]]
        moved = ((*chosen, drop, row) for _, drop, row in sorted(options))
        return (design for design in moved if self.forced or trials.value(design) < now * (1 - NEGLIGIBLE))


def exchanged(trials: Trials, chosen: Chosen, k: int, exactly: bool, most_work: float) -> Chosen:
    """Give up each link in turn for a better one, or for none, until that helps nowhere or the work is spent."""
    unchanged = 0
    while unchanged < len(chosen) and trials.work < most_work:
        trials.problem.report("exchanging links", unchanged, len(chosen))
        rest, now = chosen[:unchanged] + chosen[unchanged + 1 :], trials.value(chosen)
        options = [(*rest, row) for row in _ranked(trials, trials.scores(rest), now, 0, False)[0][:_REPAIRS_TRIED]]
        options += [] if exactly else [rest]
        better = (each for each in options if trials.value(each) < now * (1 - NEGLIGIBLE) and trials.is_feasible(each))
        found = next(better, None)
        chosen, unchanged = (
            (chosen, unchanged + 1) if found is None else (follow(trials, best_link(0, exactly), found, k), 0)
        )
    return chosen
