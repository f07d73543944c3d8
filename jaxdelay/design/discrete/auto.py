"""Past greedy: exchanges, from its design and from further starts."""

import numpy as np

from jaxdelay.design.discrete.greedy import by_gain, per_price
from jaxdelay.design.discrete.request import Request
from jaxdelay.design.discrete.searcher import Moves, Searcher, Strategy
from jaxdelay.design.result import Design
from jaxdelay.measure.padding import padded, padded_links, padded_nodes
from jaxdelay.measure.scorer.candidates import NO_LINKS, Floats, Links
from jaxdelay.measure.scorer.interface import Board, Effort, Rule
from jaxdelay.solvers.discrete.rules import Preferred
from jaxdelay.solvers.discrete.swaps import Exchange
from jaxdelay.solvers.status import Status

_CLOSE_TO_THE_BOUND = 1e-4
_LEAST_PRIORITY = 1e-3
_TIE = 1e-10
_KICKS_A_ROUND = 30
_TEMPERATURE = 0.003  # how much worse a design may be, typically, and still be kicked next


def beat_greedy(searcher: Searcher, lead: Moves, greedy: Moves, request: Request) -> Design:
    """The best design found from several starts. It is never worse than greedy's in exact ρ_ss.

    `lead` holds the moves that every design begins with, and `greedy` those that greedy makes after them.
    """
    notes = searcher.problem.notes
    rest = searcher.after(lead.links)
    k = rest.most_links(request.k - lead.size)
    effort = searcher.scorer.effort(greedy.size)
    moves = lead.then(greedy)
    outcome = searcher.outcome(moves.links)
    notes.append(f"greedy reached {outcome.rho:.6g}")
    shares, bound = _relaxed(searcher, moves.links, searcher.most_links(request.k), effort)

    random = np.random.default_rng(request.seed)
    starts = [greedy.links]
    if shares is not None:
        starts += [_rounded(rest, shares, k, request.exactly, random, number) for number in range(1, effort.starts)]
    elif effort.kicks and searcher.candidates.budget is not None:
        # With no relaxation to round, other trade-offs between gain and price give the further starts.
        starts += [rest.follow(by_gain("choosing links", power, request.exactly), k).links for power in (0, 0.5, 1)]
    found = [_exchanged(rest, start, k, effort.tries, request.exactly) for start in starts]
    # Ties go to the earliest start. If k is exact, a start that fell short of it does not compete.
    values = np.array([np.inf if request.exactly and each.size < greedy.size else each.value for each in found])
    winner = int(np.argmax(values <= values.min() * (1 + _TIE)))
    best, kicks = _kicked(rest, found[winner], k, effort, request.exactly, random)

    count = len(starts) + kicks
    account = "exchanging links" + (f" from {count} starts" if count > 1 else "") + " found nothing better"
    if best.size != greedy.size or len(best.links.without(greedy.links).edges):
        rival_moves = lead.then(_in_order(rest, best.links, request.k - lead.size))
        rival = searcher.outcome(rival_moves.links)
        if rival.rho < outcome.rho and rival.is_feasible and rival_moves.size == lead.size + best.size:
            origin = "the rounded relaxation" if winner else "greedy's choice"
            account = f"exchanging links from {origin} reached {rival.rho:.6g}"
            account += f", the best of {count} starts" if count > 1 else ""
            moves = rival_moves
            outcome = rival

    if shares is not None and outcome.rho > bound * (1 + _CLOSE_TO_THE_BOUND):
        searcher.problem.report("tightening the bound", 0, 1)
        by_rank = searcher.scorer.tighter_bound(searcher.most_links(request.k), shares, effort.bounding)
        if by_rank > bound:
            notes.append(f"the rank of so few links proves {by_rank:.6g}")
            bound = by_rank
    notes.append(account)
    return searcher.conclude(moves, request, bound, outcome)


def _relaxed(searcher: Searcher, chosen: Links, k: int, effort: Effort) -> tuple[Floats | None, float]:
    """The relaxation's share of each cell and the bound that it proves, if the scorer can afford one."""
    if effort.iterations == 0:
        searcher.problem.notes.append("skipped the relaxation at this size, so the lower bound is loose")
    if not effort.iterations or not searcher.scorer.size:
        return None, 0.0
    from jaxdelay.design.discrete.relaxation import relax  # brings in optax

    return relax(searcher, chosen, k, effort.iterations)


def _rounded(
    searcher: Searcher, shares: Floats, k: int, exactly: bool, random: np.random.Generator, number: int
) -> Links:
    """Whole links from the relaxation's shares. The first rounding follows them, and later ones shake them."""
    shaken = random.uniform(1 if number == 1 else 0, 1, searcher.first_board.used_shape)
    priority = (shares + _LEAST_PRIORITY) * padded(shaken, *shares.shape, fill=1)
    return searcher.follow(Strategy.of("rounding", Preferred(priority, False, exactly)), k).links


def _exchanged(searcher: Searcher, chosen: Links, k: int, tries: int, exactly: bool) -> Moves:
    """The links that local search arrives at from those chosen. It takes as many at a time as fit on a board."""
    group_size = max(1, searcher.scorer.most_returnable)
    settled = NO_LINKS
    while True:
        group = chosen.take(slice(group_size))
        chosen = chosen.take(slice(group_size, None))
        others = settled.then(chosen)
        found = _exchanged_group(searcher.after(others), group, k - len(others.edges), tries, exactly)
        settled = settled.then(found.links)
        if not len(chosen.edges) or not tries:
            return found._replace(links=settled.then(chosen))


def _exchanged_group(searcher: Searcher, group: Links, k: int, tries: int, exactly: bool) -> Moves:
    capacity = padded_links(k, 8 * padded_nodes(searcher.problem.network.n))

    def rule_for(board: Board, last: Rule | None) -> Rule:
        if last is None:
            return Exchange.of(board.indices_of(group.edges), k, tries, exactly, capacity)
        return last

    return searcher.run(Strategy("exchanging", rule_for), tries if k else 0, group)


def _kicked(
    searcher: Searcher, best: Moves, k: int, effort: Effort, exactly: bool, random: np.random.Generator
) -> tuple[Moves, int]:
    """The best design from dropping a few links and filling up in another way, again and again; and how many times.

    One dear link may have to give way to several cheap ones, or a node's ports to go round, which no exchange does.
    """
    here = best
    kicks = 0
    while kicks < effort.kicks and best.size and searcher.scorer.work_done() < effort.most_work:
        kicks += 1
        board = searcher.first_board
        cells = board.indices_of(here.links.edges)
        starts_anew = kicks % _KICKS_A_ROUND == 0
        shuffled = random.permutation(np.argsort(cells))
        kept = here.links.take(shuffled[here.size if starts_anew else random.integers(1, 5) :])
        luck = padded(random.lognormal(0, random.uniform(0, 1), board.used_shape), *board.applied.shape)
        power = random.uniform(0, 1.5)
        priority = per_price(board, 0 if searcher.candidates.budget is None else power) * luck
        priority.flat[cells] *= 1e-3  # the links that were dropped come last
        shaking = Strategy.of("shaking", Preferred(priority, True, exactly))
        refill = searcher.after(kept).follow(shaking, k - len(kept.edges))
        found = _exchanged(searcher, kept.then(refill.links), k, effort.tries, exactly)
        if found.value == np.inf or (exactly and found.size < best.size):
            continue
        if starts_anew or found.value < here.value * (1 + _TEMPERATURE * random.exponential()):
            here = found
        if found.value < best.value * (1 - _TIE):
            best = found
    return best, kicks


def _in_order(searcher: Searcher, links: Links, k: int) -> Moves:
    """The moves that apply these links, the most useful first."""
    count = len(links.edges)
    only = Searcher(searcher.problem, searcher.scorer.only(searcher.made.then(links)), searcher.seed, searcher.made)
    moves = only.follow(by_gain("ordering", 0, True), count)
    if count == k:
        return moves._replace(status=Status.COMPLETE)
    is_exhausted = count == searcher.size or searcher.candidates.is_limited
    return moves._replace(status=Status.EXHAUSTED if is_exhausted else Status.NO_GAIN)
