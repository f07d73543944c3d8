"""The method "auto": past greedy by exchanges, from its design and from further starts."""

from collections.abc import Iterator

import numpy as np

from jaxdelay.compute.arrays import Floats
from jaxdelay.design.discrete.choice import Choice
from jaxdelay.design.problem.outcome import Outcome
from jaxdelay.design.result import Design
from jaxdelay.evaluate.dense.evaluator import Dense
from jaxdelay.model.branches import Branches
from jaxdelay.model.criterion import INFEASIBLE, Rank
from jaxdelay.search.greedy import by_gain
from jaxdelay.search.local import TIE, across_bridges, exchanged, in_order, perturbed, rounded
from jaxdelay.search.scorer import Effort
from jaxdelay.search.searcher import Moves, Searcher
from jaxdelay.stopping import time_is_up, while_there_is_time
from jaxdelay.weights.status import highest

_CLOSE_TO_THE_BOUND = 1e-4


def beat_greedy(choice: Choice, lead: Moves, greedy: Moves) -> Design:
    """The best design found from several starts. It is never worse than greedy's in exact ρ_ss.

    `lead` holds the moves that every design begins with, and `greedy` those that greedy makes after them.
    """
    request = choice.request
    searcher = choice.searcher
    notes = choice.problem.details
    rest = searcher.after(lead.links)
    k = rest.most_links(request.k - lead.size)
    effort = searcher.scorer.effort(greedy.size)
    moves, outcome = choice.judged(lead.then(greedy))
    notes.append(f"greedy reached {outcome.rho:.6g}")
    if time_is_up():
        return choice.conclude(moves, 0.0, outcome)
    if effort.iterations:
        outcome.announce()
    shares, bound = _relaxed(choice, moves.links, searcher.most_links(request.k), effort)

    random = np.random.default_rng(request.seed)
    starts = while_there_is_time(_further_starts(choice, rest, k, shares, effort, random))
    found = [exchanged(rest, greedy.links, k, effort.tries, request.exactly)]
    found += [exchanged(rest, start, k, effort.tries, request.exactly) for start in starts]
    # Ties go to the earliest start. If k is exact, a start that fell short of it does not compete.
    ranks = [INFEASIBLE if request.exactly and each.size < greedy.size else each.rank for each in found]
    winner = Rank(*np.transpose(ranks)).argmin(TIE)
    best, perturbations = perturbed(rest, found[winner], k, effort, request.exactly, random)

    count = len(found) + perturbations
    account = "exchanging links" + (f" from {count} starts" if count > 1 else "") + " found nothing better"
    if best.size != greedy.size or best.links.without(greedy.links).size:
        ordered = in_order(rest, best.links, request.k - lead.size)
        rival_moves, rival = choice.judged(lead.then(ordered))
        if rival.is_better(outcome) and ordered.size == best.size:
            origin = "a further start" if shares is None else "the rounded relaxation"
            origin = origin if winner else "greedy's choice"
            account = f"exchanging links from {origin} reached {rival.rho:.6g}"
            account += f", the best of {count} starts" if count > 1 else ""
            moves = rival_moves
            outcome = rival
    if shares is None and choice.candidates.gain is None and not time_is_up():
        bound = _bound_without_shares(choice, outcome, moves)
    if shares is not None and outcome.rho * searcher.delivered > bound * (1 + _CLOSE_TO_THE_BOUND):
        outcome.announce()
        by_rank = _by_rank(choice, shares, searcher.most_links(request.k), effort)
        if by_rank > bound:
            notes.append(f"the rank of so few links proves {by_rank / searcher.delivered:.6g}")
        bound = highest(bound, by_rank)
    notes.append(account)
    return choice.conclude(moves, bound, outcome)


def _further_starts(
    choice: Choice, rest: Searcher, k: int, shares: Floats | None, effort: Effort, random: np.random.Generator
) -> Iterator[Branches]:
    """Other choices than greedy's to exchange links from."""
    exactly = choice.request.exactly
    if shares is not None:
        yield from (rounded(rest, shares, k, exactly, random, number == 1).links for number in range(1, effort.starts))
    elif effort.perturbations and choice.candidates.budget is not None:
        # With no relaxation to round, other trade-offs between gain and price give the further starts.
        yield from (by_gain(rest, k, power, exactly).links for power in (0, 0.5, 1))
    if choice.problem.criterion.counts_bridges and not (choice.candidates.removes or choice.problem.network.directed):
        yield across_bridges(rest, k)


def _relaxed(choice: Choice, chosen: Branches, k: int, effort: Effort) -> tuple[Floats | None, float]:
    """The relaxation's share of each candidate and the bound that it proves, if the scorer can afford one."""
    if effort.iterations == 0:
        choice.problem.notes.append("skipped the relaxation at this size, so the lower bound is loose")
    if not effort.iterations or not choice.searcher.scorer.size:
        return None, 0.0
    from jaxdelay.design.discrete.relaxation import relax  # brings in optax

    return relax(choice, chosen, k, effort.iterations)


def _by_rank(choice: Choice, shares: Floats, k: int, effort: Effort) -> float:
    from jaxdelay.bounds.rank import rank_bound  # brings in SciPy's optimisers

    scorer = choice.searcher.scorer
    evaluator = choice.scored.evaluator
    if choice.candidates.removes or not isinstance(evaluator, Dense) or time_is_up():
        return 0.0
    return rank_bound(
        evaluator, scorer.task.headroom, scorer.listed, shares, k, choice.candidates.limits, effort.bounding
    )


def _bound_without_shares(choice: Choice, outcome: Outcome, moves: Moves) -> float:
    """For a search that had no relaxation of its own: that of ρ_ss itself, or the bound with latencies."""
    easier = choice.with_perfect_sensors()
    if easier is not None:
        return _bound_without_shares(easier, outcome, moves) / easier.searcher.delivered
    plain = choice.of_rho(outcome)
    scorer = plain.searcher.scorer
    most = choice.links_in_bound(choice.request.k)
    chosen = moves.links.take(slice(most))
    if not most or not scorer.lays_out_all or not scorer.size:
        return 0.0
    if plain.scored.model.has_modes:
        effort = scorer.effort(most)
        if not effort.iterations:
            return 0.0
        outcome.announce()
        shares, bound = _relaxed(plain, chosen, most, effort)
        if shares is None or not choice.problem.criterion.is_total:  # a worst case lies too far above to repay more
            return bound
        return highest(bound, _by_rank(plain, shares, most, effort))
    if choice.candidates.removes or choice.problem.network.directed or choice.problem.model.period:
        return 0.0
    from jaxdelay.design.discrete.relaxation import bound_with_latencies  # brings in optax

    outcome.announce()
    return bound_with_latencies(plain, chosen, most, outcome.rho)
