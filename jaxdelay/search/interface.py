"""What a search asks of an evaluator.

A `Scorer` lays out a `Board`: all the candidates, or a shortlist of them. On it a `Rule` picks moves by their `Scores`,
as many in one call as suits the board. Rules are written once, with `xp`, and run compiled or on the host.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from jaxtyping import Float, Int

from jaxdelay.model.measure import Measure
from jaxdelay.model.model import Model
from jaxdelay.search.candidates import NO_LINKS, Candidates, Edges, Floats, Indices, Links
from jaxdelay.search.grids import Cells, Index, Number
from jaxdelay.search.space import Limits, Space

GOES_ON = 0
NO_GAIN = 1
EXHAUSTED = 2
"""The verdicts on a move: take it; stop, since it does not help; stop, since none is allowed."""

SECOND = 1e9
"""Work is counted in units of about a nanosecond on two cores. It goes by size, so that results repeat."""

Subsets = Int[np.ndarray, "subsets size"]


@dataclass(frozen=True)
class SearchTask:
    """Change these candidates to lower a measure at the delay τ, and stay stable at `longest_delay` if there is one.

    With a `least_stretch`, also stay stable while τ and the latencies grow by that factor. `spare` is as in `Clock`.
    """

    model: Model
    tau: float
    measure: Measure
    candidates: Candidates
    longest_delay: float | None = None
    least_stretch: float | None = None
    spare: float = 1.0

    @property
    def room(self) -> tuple[float | None, float | None, float]:
        """The three fields that say what the headrooms ask."""
        return self.longest_delay, self.least_stretch, self.spare

    @property
    def ceiling(self) -> float:
        """With modes, the λ_n to stay below."""
        return self.model.ceiling(self.longest_delay or self.tau) / self.spare


class Scores(Protocol):
    """What each move would do to the measure just now. A move that is not allowed has a change of +inf."""

    @property
    def negligible(self) -> Number:
        """A change counts as a gain only beyond this."""
        ...

    def changes(self, amounts: Cells) -> Cells:
        """The change from adding each of `amounts` alone; +inf where it is zero."""
        ...

    def swap_changes(self, index: Index, amount: Number, amounts: Cells) -> Cells:
        """The change from adding `amount` to one link together with each of `amounts`, which have the other sign."""
        ...

    def undo_change(self, index: Index, amount: Number) -> Number:
        """The change from adding `amount` to one link, which takes back an earlier move."""
        ...

    def slopes(self) -> Cells:
        """The derivative in each link's weight."""
        ...

    def best_weight(self, index: Index, cap: Number) -> tuple[Number, Number]:
        """The best weight for one new link, up to `cap`, and its change."""
        ...

    def drop_order(self, removals: Cells) -> Cells:
        """Keys by which to try these removals in a swap, the least first; +inf for those not worth a try."""
        ...


class Move(NamedTuple):
    """Amounts to add to one link or two, the change in the measure, and the verdict."""

    indices: Int[Any, " links"]
    amounts: Float[Any, " links"]
    change: Number
    verdict: Index


class Position(NamedTuple):
    """Where a search stands in its space: the weight `applied` to each link, and what is `left` of the limits."""

    space: Space
    applied: Cells
    left: Limits | None

    def open_weights(self) -> Cells:
        """The weights of the candidates that may still move."""
        return self.space.open_weights(self.applied, self.left)


class Rule(Protocol):
    """How a search picks. It is a pytree, so its settings and its memory are data and cause no recompiling."""

    def choose(self, position: Position, scores: Scores) -> tuple[Move, Self]:
        """The next move, and the rule for the step after. A move of zero amounts passes the step."""
        ...


class Played(NamedTuple):
    """What a rule did on a board.

    Attributes:
        indices: the cells of each move. A move of one link has it twice.
        applied: the weight on each cell at the end.
        history: the measure at the start and after each move. If `stale`, a new board gives its last entry better.
        steps: how many steps were spent, passes included.
    """

    rule: Rule
    indices: Int[np.ndarray, "moves 2"]
    applied: Floats
    history: Floats
    steps: int
    verdict: int
    stale: bool = False


class SubsetScorer(NamedTuple):
    """Exact ρ_ss of subsets of some links, as rows of their positions; +inf where that is not feasible.

    `prepare()` gives the function that finds them. `work(count, stems, size)` is the cost of so many subsets, which
    share so many stems: all but their last links.
    """

    prepare: Callable[[], Callable[[Subsets], Floats]]
    work: Callable[[int, int, int], float]
    setup_work: float = 0.0
    auto_work: float = SECOND
    """Up to this much work, no other search is better spent."""


class Board(ABC):
    """Candidates that a rule can move among, on the network with some changes made.

    Attributes:
        applied: the weight of those changes on each cell.
        patience: for a shortlist, after how many in a row with no move a search should give up. 0 for all candidates.
    """

    space: Space
    applied: Floats
    patience: int = 0

    @property
    def is_whole(self) -> bool:
        """Whether it holds every candidate, so that what is best on it is best."""
        return self.patience == 0

    @property
    def used_shape(self) -> tuple[int, int]:
        """The part of the grid that holds candidates. Chance goes by it, so that padding changes no design."""
        width = self.space.weights.shape[1]
        return max(1, -(-int(np.count_nonzero(self.space.weights)) // width)), width

    @abstractmethod
    def edges_at(self, indices: Indices) -> Edges:
        """The pairs of nodes in these cells."""

    @abstractmethod
    def indices_of(self, edges: Edges) -> Indices:
        """The cells of these candidates."""

    @abstractmethod
    def play(self, rule: Rule, steps: int) -> Played:
        """Follow the rule for at most so many steps. It may take fewer, to be asked again."""

    @abstractmethod
    def subset_scorer(self, links: Links, size: int, is_feasible: bool) -> SubsetScorer:
        """For up to `size` of these candidates, all of one sign, on the unchanged network that `is_feasible` or not."""

    def links(self) -> Links:
        """Its candidates, in the order of their cells."""
        indices = np.flatnonzero(self.space.weights)
        prices = None if self.space.prices is None else self.space.prices.ravel()[indices]
        return Links(self.edges_at(indices), self.space.weights.ravel()[indices], prices)


class Focus(NamedTuple):
    """What a board is for.

    Attributes:
        random: the source of chance of this search.
        price_power: gains are ranked over this power of the price.
        returnable: changes that the rule may take back, so that they must be on the board.
        passed_over: candidates that were shortlisted in vain, and must not keep the rest out.
        value: the measure just now, if it is known.
        is_long: whether the search may take so many steps that it pays to compile with all effort.
    """

    random: Callable[[], np.random.Generator]
    price_power: float = 0.0
    returnable: Links = NO_LINKS
    passed_over: Links = NO_LINKS
    value: float | None = None
    is_long: bool = False


class Effort(NamedTuple):
    """How much search past greedy a scorer can afford.

    Attributes:
        tries: the exchanges to try from each start.
        kicks: further starts near the best design. They and `starts` need a whole board.
        iterations: of the convex relaxation, whose roundings are the `starts` past the first. None if it has none.
        bounding: the work to spend on `Scorer.tighter_bound`.
        most_work: no kick begins once the scorer's `work_done` is past this.
        fruitless: nor after so many in a row that found nothing better.
    """

    tries: int
    kicks: int = 0
    starts: int = 1
    iterations: int | None = None
    bounding: float = 0.0
    most_work: float = math.inf
    fruitless: float = math.inf


class Scorer(ABC):
    """Scores the moves of one task.

    Attributes:
        lays_out_all: whether each of its boards holds every candidate.
        sketches: whether its greedy search is the method "sketch", which takes shortlists where it must.
        has_surrogate: whether it scores by the task's measure. If not, it scores by exact ρ_ss.
        most_returnable: how many changes that may be taken back fit on one board.
    """

    task: SearchTask
    lays_out_all: bool = True
    sketches: bool = False
    has_surrogate: bool = True
    most_returnable: int = 2**31

    @abstractmethod
    def board(self, changes: Links, focus: Focus) -> Board:
        """A board on the network with these changes, which must be feasible for a rule to move."""

    @abstractmethod
    def only(self, links: Links) -> "Scorer":
        """With no candidates but these."""

    @abstractmethod
    def barely_stable(self, changes: Links) -> "Scorer":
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

    def bound(self, k: int) -> float:
        """A quick lower bound on ρ_ss after at most k moves."""
        return 0.0

    def tighter_bound(self, k: int, shares: Floats, work: float) -> float:
        """A lower bound for about this much work, given the relaxation's share of each cell of the whole board."""
        return 0.0
