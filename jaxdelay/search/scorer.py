"""A scorer lays out the candidates of one task, all of them or a shortlist, and lets a rule move among them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxdelay.compute.arrays import Floats, Indices
from jaxdelay.model.branches import NO_BRANCHES, Branches
from jaxdelay.model.criterion import Rank
from jaxdelay.model.headroom import Headroom
from jaxdelay.model.measure import Poles
from jaxdelay.model.model import Model
from jaxdelay.model.padding import padded
from jaxdelay.network.merging import rows_among
from jaxdelay.search.candidates import Candidates, cheapness
from jaxdelay.search.grids import as_cells
from jaxdelay.search.rule import Position, Rule

SECOND = 1e9
"""Work is counted in units of about a nanosecond on two cores. It goes by size, so that results repeat."""
Subsets = Int[np.ndarray, "subsets size"]


@dataclass(frozen=True)
class SearchTask:
    """Change these candidates to lower ρ_ss, or its `surrogate`, at the headroom's τ and within that headroom."""

    model: Model
    headroom: Headroom
    candidates: Candidates
    surrogate: Poles | None = None
    seed: int = 0


@dataclass
class Chance:
    """A generator that is made when it is first needed, since most searches need none and it is slow to make."""

    seed: int = 0

    @cached_property
    def random(self) -> np.random.Generator:
        """The one of its search."""
        return np.random.default_rng(self.seed)


class Hints(NamedTuple):
    """What a scorer is told beside the rule.

    Attributes:
        price_power: the rule's priorities are one over this power of the price, and a shortlist goes by them too.
        priority: a further factor on them, one to each of the `listed` candidates.
        is_long: whether the search may take so many steps that it pays to compile with all effort.
        returnable: changes that the rule may take back, so that a shortlist must hold them.
        passed_over: candidates that were shortlisted in vain, and must not keep the rest out.
        value: the measure just now, if it is known.
        chance: that of this search, which the searcher sets.
    """

    price_power: float | None = None
    priority: Floats | None = None
    is_long: bool = False
    returnable: Branches = NO_BRANCHES
    passed_over: Branches = NO_BRANCHES
    value: float | None = None
    chance: Chance | None = None


class Leg(NamedTuple):
    """What a rule did in one call.

    Attributes:
        touched: each candidate that moved, in order, with the weight that it has gained in the end.
        history: the measure at the start and after each move. If `stale`, one more call gives its last entry better.
        steps: how many steps were spent, passes included.
        counts: the first two entries of the `Rank` at the end.
        shortlist: the candidates that it saw, unless those were all.
        patience: after how many shortlists in a row with no move a search should give up.
    """

    rule: Rule
    touched: Branches
    history: Floats
    steps: int
    verdict: int
    stale: bool = False
    counts: tuple[float, float] = (0, 0)
    shortlist: Branches = NO_BRANCHES
    patience: int = 0


class SubsetScorer(NamedTuple):
    """The exact ranks of subsets of some links, given as rows of their positions.

    `prepare()` gives the function that finds them. `work(count, prefixes, size)` is the cost of so many subsets, which
    share so many prefixes: all but their last links. Up to `auto_work`, no other search is better spent.
    """

    prepare: Callable[[], Callable[[Subsets], Rank]]
    work: Callable[[int, int, int], float]
    setup_work: float = 0.0
    auto_work: float = SECOND


class Effort(NamedTuple):
    """How much search past greedy a scorer can afford.

    Attributes:
        tries: the exchanges to try from each start.
        perturbations: further starts near the best design. They and `starts` need every candidate laid out.
        iterations: of the convex relaxation, whose roundings are the `starts` past the first. None if it has none.
        bounding: the work to spend on the bound by rank.
        most_work: no perturbation begins once the scorer's `work_done` is past this.
        fruitless: nor after so many in a row that found nothing better.
    """

    tries: int
    perturbations: int = 0
    starts: int = 1
    iterations: int | None = None
    bounding: float = 0.0
    most_work: float = math.inf
    fruitless: float = math.inf


class Scorer(ABC):
    """Scores the moves of one task.

    Attributes:
        lays_out_all: whether each of its positions holds every candidate.
        sketches: whether its greedy search is the method "sketch", which takes shortlists where it must.
        has_surrogate: whether it scores by the task's surrogate. If not, it scores by exact ρ_ss.
        most_returnable: how many changes that may be taken back fit in one position.
    """

    task: SearchTask
    lays_out_all: bool = True
    sketches: bool = False
    has_surrogate: bool = True
    most_returnable: int = 2**31

    @abstractmethod
    def follow(self, rule: Rule, changes: Branches, steps: int, hints: Hints) -> Leg:
        """From the feasible network with these changes, for at most so many steps. It may be asked again."""

    @abstractmethod
    def subset_scorer(self, links: Branches, size: int, is_feasible: bool) -> SubsetScorer:
        """For up to `size` of these candidates, all of one sign, on the unchanged network that `is_feasible` or not."""

    @abstractmethod
    def only(self, links: Branches) -> "Scorer":
        """With no candidates but these."""

    @abstractmethod
    def barely_stable(self, changes: Branches) -> "Scorer":
        """Of a nearby model in which the network with these changes is just stable.

        The least stable modes then outweigh the rest, so the best move there does most to make this one feasible.
        """

    @abstractmethod
    def effort(self, moves: int) -> Effort:
        """What to spend after a greedy search that made so many moves."""

    @cached_property
    def size(self) -> int:
        """The number of candidates, or a bound on it."""
        candidates = self.task.candidates
        network = candidates.network
        pairs = network.n * (network.n - 1) // (1 if network.directed else 2)
        additions = pairs - network.m if candidates.edges is None else len(candidates.edges)
        return additions + len(candidates.removable)

    def work_done(self) -> float:
        """The work so far, if it cannot be told beforehand how much a search takes."""
        return 0.0

    def swap_width(self) -> int:
        """How many links a swap should try dropping."""
        return len(self.task.candidates.removable)

    def runs_at_once(self) -> int:
        """How many independent searches are worth running as a batch."""
        return 1

    @cached_property
    def listed(self) -> Branches:
        """The candidates in the order of their cells; or else a first shortlist."""
        return self.task.candidates.listed()

    @cached_property
    def start(self) -> Position:
        """Before any change."""
        candidates = self.task.candidates
        return Position.of(self.listed, candidates.limits if candidates.is_limited else None)

    @property
    def used_shape(self) -> tuple[int, int]:
        """The part of the grid that holds candidates."""
        return as_cells(self.listed.weights).shape

    def cells_of(self, ends: Indices) -> Indices:
        """Those of these candidates."""
        return rows_among(ends, self.listed.ends)

    def drawn(self, draw: Callable[[tuple[int, int]], Floats]) -> Floats:
        """A random number to each of the `listed`. Chance goes by `used_shape`, so that padding changes no design."""
        weights = self.start.weights
        return padded(draw(self.used_shape), *weights.shape)[weights != 0]

    def position_after(self, changes: Branches, hints: Hints) -> Position:
        """Where all candidates are laid out."""
        start = self.start
        if not changes.size:
            return prioritised(start, hints)
        cells = self.cells_of(changes.ends)
        applied = np.zeros(start.weights.shape)
        applied.flat[cells] = changes.weights
        left = start.left
        if left is not None and start.prices is not None:
            left = left.less(changes._replace(prices=start.prices.ravel()[cells]))
        return prioritised(start._replace(applied=applied, left=left), hints)


def prioritised(position: Position, hints: Hints) -> Position:
    """With the priorities that the hints ask for, if any."""
    if hints.price_power is None:
        return position
    prices = position.prices
    priority = (
        cheapness(prices, hints.price_power)
        if prices is not None and hints.price_power
        else np.ones_like(position.weights)
    )
    if hints.priority is not None:
        priority[position.weights != 0] *= hints.priority
    return position._replace(priority=priority)
