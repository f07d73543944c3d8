"""Past greedy: more starts from the convex relaxation, each improved by exchanging links."""

from dataclasses import replace

import numpy as np

from jaxdelay.design.continuous.minimise import Settings, minimise, on_matrix
from jaxdelay.design.discrete.effort import effort, unpadded_shape
from jaxdelay.design.discrete.greedy import per_price
from jaxdelay.design.discrete.rank_bound import rank_bound
from jaxdelay.design.discrete.request import Request
from jaxdelay.design.discrete.searcher import Moves, Searcher
from jaxdelay.design.problem.links import Floats, Indices
from jaxdelay.design.result import Design
from jaxdelay.measure.padding import padded, padded_links
from jaxdelay.measure.poles import EXACT
from jaxdelay.solvers.continuous.budget import Budget
from jaxdelay.solvers.discrete.rules import Preferred
from jaxdelay.solvers.discrete.swaps import EMPTY, Exchange
from jaxdelay.solvers.status import Status

_RELAXATION_GAP = 1e-5
_LEAST_PRIORITY = 1e-3
_TIE = 1e-10
_KICKS_A_ROUND = 30
_TEMPERATURE = 0.003  # how much worse a design may be, typically, and still be kicked next


def beat_greedy(whole: Searcher, lead: Moves, greedy: Moves, request: Request) -> Design:
    """The best design found from several starts. It is never worse than greedy's in exact ρ_ss.

    `lead` holds the moves that every design begins with, and `greedy` those that greedy makes after them.
    """
    notes, k, exactly, rest = whole.problem.notes, request.k, request.exactly, whole.after(lead.indices)
    moves, left = lead.then(greedy), rest.most_links(k - len(lead.indices))
    outcome, bound, shares = whole.outcome(moves), 0.0, np.zeros_like(whole.weights)
    notes.append(f"greedy reached {outcome.rho:.6g}")
    iterations, starts, tries, kicks, bounding = effort(rest, len(greedy.indices))
    if iterations:
        shares, bound = _relax(whole, moves.indices, whole.most_links(k), iterations)
    else:
        notes.append("skipped the relaxation at this size, so the lower bound is loose")

    random, found = np.random.default_rng(request.seed), [_exchange(rest, greedy.indices, left, tries, exactly)]
    for start in range(1, starts):
        # The first rounding follows the shares; later ones shake them.
        shaken = padded(random.uniform(1 if start == 1 else 0, 1, unpadded_shape(whole)), *shares.shape, fill=1)
        rounded = rest.follow("rounding", Preferred((shares + _LEAST_PRIORITY) * shaken, False, exactly), left)
        found.append(_exchange(rest, rounded.indices, left, tries, exactly))
    # Ties go to the earliest start. If k is exact, a start that fell short of it does not compete.
    values = np.array([value if not exactly or len(links) >= len(greedy.indices) else np.inf for links, value in found])
    winner = int(np.argmax(values <= values.min() * (1 + _TIE)))
    chosen = _kicked(rest, *found[winner], left, tries, kicks, random)

    account = "exchanging links" + f" from {starts + kicks} starts" * (starts > 1) + " found nothing better"
    if set(chosen) != set(greedy.indices):
        rival_moves = lead.then(_in_order(rest, chosen, k - len(lead.indices)))
        rival = whole.outcome(rival_moves)
        if (
            rival.rho < outcome.rho
            and rival.is_feasible
            and len(rival_moves.indices) == len(lead.indices) + len(chosen)
        ):
            origin = "the rounded relaxation" if winner else "greedy's choice"
            account = (
                f"exchanging links from {origin} reached {rival.rho:.6g}"
                + f", the best of {starts + kicks} starts" * (starts > 1)
            )
            moves, outcome = rival_moves, rival
    if not len(whole.candidates.removable) and outcome.rho > bound * (1 + 10 * _RELAXATION_GAP):
        by_rank = rank_bound(whole, whole.most_links(k), shares, bounding)
        notes += [f"the rank of so few links proves {by_rank:.6g}"] * bool(by_rank > bound)
        bound = max(bound, by_rank)
    notes.append(account)
    return whole.conclude(moves, "auto", k, bound, exactly, outcome)


def _relax(searcher: Searcher, chosen: Indices, k: int, iterations: int) -> tuple[Floats, float]:
    """Give each link a share in [0, 1], summing to at most k. Return the shares and the bound that they prove."""
    problem, start = searcher.problem, (searcher.cells_of(chosen) != 0).astype(float)
    objective = on_matrix(problem, replace(searcher.space, measure=EXACT), searcher.weights, _RELAXATION_GAP)
    budget = Budget(np.float64(k), 0 * start, (searcher.weights != 0).astype(float), np.ones_like(start))
    relaxing = replace(problem, report=lambda gap, *of: problem.report(f"relaxing, {gap}", *of))
    minimum = minimise(relaxing, objective, start, budget, Settings(_RELAXATION_GAP, iterations))
    problem.notes.append(
        f"the relaxation ran {len(minimum.history)} iterations and proves {max(minimum.bounds[-1], 0):.6g}"
    )
    return minimum.x if objective.penalty is None else minimum.last, float(minimum.bounds[-1])


def _exchange(searcher: Searcher, held: Indices, k: int, tries: int, exactly: bool) -> tuple[Indices, float]:
    """The links that local search arrives at from those `held`, and their measure."""
    capacity = padded_links(k, 8 * len(searcher.space.L))
    open_slots, most, left, cursor = np.array([max(1, min(k, len(held) + 1)), k, min(tries, 2**30), 0], "int32")
    rule = Exchange(padded(held.astype("int32"), capacity, fill=EMPTY), open_slots, most, left, exactly, cursor)  # pyright: ignore[reportArgumentType]
    _, applied, history, _ = searcher.after(held).run("exchanging", rule, tries if k else 0)
    return np.setdiff1d(np.flatnonzero(applied), searcher.taken), history[-1]


def _kicked(
    searcher: Searcher, best: Indices, lowest: float, k: int, tries: int, kicks: int, random: np.random.Generator
) -> Indices:
    """The best design from dropping a few links and filling up in another way, again and again.

    One dear link may have to give way to several cheap ones, or a node's ports to go round, which no exchange does.
    """
    here, level = best, lowest
    for kick in range(kicks if len(best) else 0):
        starts_anew = kick % _KICKS_A_ROUND == _KICKS_A_ROUND - 1
        kept = random.permutation(here)[len(here) if starts_anew else random.integers(1, 5) :]
        luck = padded(random.lognormal(0, random.uniform(0, 1), unpadded_shape(searcher)), *searcher.weights.shape)
        priority = per_price(searcher, random.uniform(0, 1.5)) * luck
        priority.ravel()[here] *= 1e-3
        refill = searcher.after(kept).follow("shaking", Preferred(priority, True, False), k - len(kept))
        links, value = _exchange(searcher, np.concatenate([kept, refill.indices]), k, tries, False)
        if starts_anew or value < level * (1 + _TEMPERATURE * random.exponential()):
            here, level = links, value
        if value < lowest * (1 - _TIE):
            best, lowest = links, value
    return best


def _in_order(searcher: Searcher, indices: Indices, k: int) -> Moves:
    """The moves that apply these links, the most useful first."""
    only = searcher.changed(weights=searcher.cells_of(np.concatenate([searcher.taken, indices])))
    moves = only.follow("ordering", Preferred(np.ones_like(searcher.weights), True, True), len(indices))
    status = Status.EXHAUSTED if len(indices) == searcher.size or searcher.candidates.is_limited else Status.NO_GAIN
    return moves._replace(status=Status.COMPLETE if len(indices) == k else status)
