"""Past greedy: exchanges, from its design and from further starts."""

from dataclasses import replace

import numpy as np

from jaxdelay.design.discrete.greedy import by_gain, per_price
from jaxdelay.design.discrete.request import Request
from jaxdelay.design.discrete.searcher import Moves, Searcher, Strategy, is_better
from jaxdelay.design.problem.outcome import Outcome
from jaxdelay.design.problem.proof import highest
from jaxdelay.design.result import Design
from jaxdelay.model.padding import padded, padded_links, padded_nodes
from jaxdelay.search.bridging import BridgeTree
from jaxdelay.search.candidates import NO_LINKS, Floats, Links
from jaxdelay.search.interface import Board, Effort, Rule
from jaxdelay.search.rules import Preferred
from jaxdelay.search.stepwise.trials import network_after
from jaxdelay.search.swaps import Exchange
from jaxdelay.weights.status import Status

_CLOSE_TO_THE_BOUND = 1e-4
_LEAST_PRIORITY = 1e-3
_TIE = 1e-10
_KICKS_A_ROUND = 30
_TEMPERATURE = 0.003  # how much worse a design may be, typically, and still be kicked next


def beat_greedy(searcher: Searcher, lead: Moves, greedy: Moves, request: Request) -> Design:
    """The best design found from several starts. It is never worse than greedy's in exact ρ_ss.

    `lead` holds the moves that every design begins with, and `greedy` those that greedy makes after them.
    """
    problem = searcher.problem
    notes = problem.details
    rest = searcher.after(lead.links)
    k = rest.most_links(request.k - lead.size)
    effort = searcher.scorer.effort(greedy.size)
    moves, outcome = searcher.judged(lead.then(greedy), request)
    notes.append(f"greedy reached {outcome.rho:.6g}")
    if effort.iterations:
        problem.found(outcome)
    shares, bound = _relaxed(searcher, moves.links, searcher.most_links(request.k), effort)

    random = np.random.default_rng(request.seed)
    starts = [greedy.links]
    if shares is not None:
        starts += [_rounded(rest, shares, k, request.exactly, random, number) for number in range(1, effort.starts)]
    elif effort.kicks and searcher.candidates.budget is not None:
        # With no relaxation to round, other trade-offs between gain and price give the further starts.
        starts += [rest.follow(by_gain("choosing links", power, request.exactly), k).links for power in (0, 0.5, 1)]
    if problem.objective == "worst-failure" and not (searcher.candidates.removes or problem.network.directed):
        starts.append(_across_bridges(rest, k))
    found = [_exchanged(rest, start, k, effort.tries, request.exactly) for start in starts]
    # Ties go to the earliest start. If k is exact, a start that fell short of it does not compete.
    values = np.array([np.inf if request.exactly and each.size < greedy.size else each.value for each in found])
    winner = int(np.argmax(values <= values.min() * (1 + _TIE)))
    best, kicks = _kicked(rest, found[winner], k, effort, request.exactly, random)

    count = len(starts) + kicks
    account = "exchanging links" + (f" from {count} starts" if count > 1 else "") + " found nothing better"
    if best.size != greedy.size or len(best.links.without(greedy.links).edges):
        ordered = _in_order(rest, best.links, request.k - lead.size)
        rival_moves, rival = searcher.judged(lead.then(ordered), request)
        if is_better(rival, outcome) and ordered.size == best.size:
            origin = "a further start" if shares is None else "the rounded relaxation"
            origin = origin if winner else "greedy's choice"
            account = f"exchanging links from {origin} reached {rival.rho:.6g}"
            account += f", the best of {count} starts" if count > 1 else ""
            moves = rival_moves
            outcome = rival

    if shares is None and searcher.candidates.gain is None:
        bound = _bound_without_shares(searcher, outcome, moves, request.k)
    if shares is not None and outcome.rho * searcher.delivered > bound * (1 + _CLOSE_TO_THE_BOUND):
        problem.found(outcome)
        by_rank = searcher.scorer.tighter_bound(searcher.most_links(request.k), shares, effort.bounding)
        if by_rank > bound:
            notes.append(f"the rank of so few links proves {by_rank / searcher.delivered:.6g}")
        bound = highest(bound, by_rank)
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


def _bound_without_shares(searcher: Searcher, outcome: Outcome, moves: Moves, k: int) -> float:
    """For a search that had no relaxation of its own: that of ρ_ss itself, or the bound with latencies."""
    plain = searcher.of_rho()
    most = searcher.links_in_bound(k)
    chosen = moves.links.take(slice(most))
    if not most or not plain.scorer.lays_out_all or not plain.scorer.size:
        return 0.0
    if plain.scored.model.has_modes:
        effort = plain.scorer.effort(most)
        if not effort.iterations:
            return 0.0
        searcher.problem.found(outcome)
        shares, bound = _relaxed(plain, chosen, most, effort)
        if shares is None or searcher.problem.objective != "total":  # a worst case lies too far above to repay more
            return bound
        return highest(bound, plain.scorer.tighter_bound(most, shares, effort.bounding))
    if searcher.candidates.removes or searcher.problem.network.directed:
        return 0.0
    from jaxdelay.design.discrete.relaxation import bound_with_latencies  # brings in optax

    searcher.problem.found(outcome)
    return bound_with_latencies(plain, chosen, most)


def _across_bridges(searcher: Searcher, k: int) -> Links:
    """The best link between each pair of groups that mend the most bridges. Greedy's choice may mend fewer."""
    candidates = searcher.candidates
    if candidates.gain is not None:
        return NO_LINKS
    tree = BridgeTree(network_after(candidates, searcher.made), candidates.network)
    board = searcher.first_board
    cells = np.flatnonzero(board.space.weights)
    groups = np.sort(tree.groups[board.edges_at(cells)], axis=1)
    chosen = NO_LINKS
    for pair in tree.best_pairs(k):
        priority = np.zeros(board.space.weights.shape)
        priority.flat[cells] = (groups == pair).all(axis=1)
        # With none of that pair allowed, it falls back on the best link of all.
        mending = Strategy.of("mending bridges", Preferred(priority + _TIE, True, True))
        chosen = chosen.then(searcher.after(chosen).follow(mending, 1).links)
    return chosen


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
    most = min(effort.kicks, effort.fruitless)
    while kicks < most and best.size and searcher.scorer.work_done() < effort.most_work:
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
            most = min(effort.kicks, kicks + effort.fruitless)
    return best, kicks


def _in_order(searcher: Searcher, links: Links, k: int) -> Moves:
    """The moves that apply these links, the most useful first."""
    count = len(links.edges)
    only = replace(searcher, scorer=searcher.scorer.only(searcher.made.then(links)))
    moves = only.follow(by_gain("ordering", 0, True), count)
    if count == k:
        return moves._replace(status=Status.COMPLETE)
    is_exhausted = count == searcher.size or searcher.candidates.is_limited
    return moves._replace(status=Status.EXHAUSTED if is_exhausted else Status.NO_GAIN)
