"""The discrete verbs past the paper's model, where no closed form updates the measure: one integral to a step."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxdelay.design.discrete.general.steps import (
    NEGLIGIBLE,
    Step,
    Swaps,
    any_of_the_best,
    best_link,
    exchanged,
    follow,
    repair,
    steepest,
)
from jaxdelay.design.discrete.general.trials import Chosen, Trials
from jaxdelay.design.discrete.request import Request
from jaxdelay.design.discrete.subsets import Subsets, affordable_subsets, all_subsets
from jaxdelay.design.problem.candidates import Candidates
from jaxdelay.design.problem.problem import Problem
from jaxdelay.design.result import Design
from jaxdelay.errors import InputError
from jaxdelay.solvers.status import Status

_AUTO_WORK, _EXHAUSTIVE_WORK = 4.0, 600.0
_FRUITLESS_KICKS = 16


def step_by_step(problem: Problem, candidates: Candidates, request: Request) -> Design:
    """The design that the request's method finds. Every method scores by exact ρ_ss."""
    trials, (k, method, _, exactly, swaps, seed, runs) = Trials.of(problem, candidates), request
    if method == "sketch":
        raise InputError("the method sketch knows no latencies, directions or agents; use the method greedy or auto")
    if method in ("auto", "exhaustive") and not swaps and (best := _by_exhaustion(trials, request)) is not None:
        return _conclude(trials, best, request, Status.OPTIMAL)

    size, powers = k * (1 + swaps), (0, 1)[: 1 + (candidates.budget is not None)]
    rules: list[Step] = [Swaps(power) if swaps else best_link(power, exactly) for power in powers]
    lead = repair(trials, Swaps(0, forced=True) if swaps else best_link(0, True), size)
    if not trials.is_feasible(lead):
        return _conclude(trials, lead, request, Status.UNSTABLE)
    if lead:
        aim = "wins the headroom" if problem.needs_room else "restores stability"
        problem.notes.append(f"{'changing' if swaps else 'removing'} the first {len(lead)} of these links {aim}")
    if method == "sensitivity":
        trials = replace(trials, links=trials.links._replace(weights=trials.links.weights.copy()))
        rules = [steepest]
    if method == "random":
        most = min(candidates.most_additions(k), int(trials.allows(()).sum()))
        rules = [any_of_the_best(most, np.random.default_rng([seed, run])) for run in range(runs)]
    designs = [follow(trials, rule, lead, size) for rule in rules]
    if method == "random":
        finals = list(map(trials.value, designs))
        problem.notes.append(f"kept the best of {runs} runs, which ended from {min(finals):.6g} to {max(finals):.6g}")
    best = min(designs, key=trials.value)
    if method == "auto" and not swaps:
        best = _beyond_greedy(trials, best, request)
    if len(best) == size:
        return _conclude(trials, best, request, Status.COMPLETE)
    is_open = trials.allows(best).any() if swaps or method == "sensitivity" else (trials.scores(best) < np.inf).any()
    return _conclude(trials, best, request, Status.NO_GAIN if is_open else Status.EXHAUSTED)


def _beyond_greedy(trials: Trials, best: Chosen, request: Request) -> Chosen:
    """Exchanges, and then more of them from random starts near the best design."""
    k, exactly, rng = request.k, request.exactly, np.random.default_rng(request.seed)
    limit = trials.work + max(_AUTO_WORK, trials.work)
    best, fruitless = exchanged(trials, best, k, exactly, limit), 0
    while best and trials.work < limit and fruitless < _FRUITLESS_KICKS * (1 + trials.candidates.is_limited):
        trials.problem.report("trying other starts", int(100 * trials.work / limit), 100)
        kept = tuple(rng.permutation(best)[rng.integers(min(2, len(best)), min(4, len(best)) + 1) :].tolist())
        scores, fruitless = trials.scores(kept).copy(), fruitless + 1
        scores[list(best)] = np.inf
        if len(others := np.argsort(scores)[: min(np.sum(scores < np.inf), 2 + 2 * fruitless)]):
            power = rng.integers(3) / 2 * (trials.candidates.budget is not None)
            start = follow(trials, best_link(power, exactly), (*kept, int(rng.choice(others))), k)
            found = exchanged(trials, start, k, exactly, limit)
            is_better = trials.value(found) < trials.value(best) * (1 - NEGLIGIBLE)
            if is_better and (len(found) >= len(best) or not exactly) and trials.is_feasible(found):
                best, fruitless = found, 0
    return best


def _by_exhaustion(trials: Trials, request: Request) -> Chosen | None:
    """The best of all subsets; None if none is feasible, or if there are too many for the method auto."""
    problem, candidates, m = trials.problem, trials.candidates, len(trials.links.edges)
    k, is_auto = min(request.k, m), request.method == "auto"
    most = (_AUTO_WORK if is_auto else _EXHAUSTIVE_WORK) / trials.work_to_score
    most /= 1 if problem.accepts(problem.start) else max(1, m / 8)

    def stems() -> Iterator[Chosen]:
        """Each subset but for its last link, which one integral tries all of."""
        batches: Iterator[Subsets] = iter(())
        if k > 1 and candidates.is_limited:
            budget = math.inf if candidates.budget is None else candidates.budget
            batches = affordable_subsets(trials.links, k - 1, budget, candidates.ports)
        elif k > 1:
            batches = all_subsets(m, range(k - 1 if request.exactly else 1, k))
        yield from [()] * (k == 1 or (k > 1 and not request.exactly))
        rows = (tuple(row.tolist()) for batch in batches for row in batch)
        yield from (stem for stem in rows if trials.allows(stem)[stem[-1] + 1 :].any())

    if len(listed := list(itertools.islice(stems(), int(most) + 2))) > max(most, 1):
        if is_auto:
            return None
        raise InputError(
            f"exhaustive search over {k} of {m:,} links is past its limit of {int(most):,} frequency integrals at this "
            "size; lower k, narrow the candidates, or use the method auto"
        )
    best = () if problem.accepts(problem.start) and not (request.exactly and k) else None
    lowest, total = math.inf if best is None else problem.before, 0
    for done, stem in enumerate(listed):
        problem.report("trying every subset", done, len(listed))
        scores, first = trials.scores(stem, thorough=True), max(stem, default=-1) + 1
        total += int(trials.allows(stem)[first:].sum())
        for row in (first + np.argsort(scores[first:], kind="stable")).tolist():
            if not scores[row] < lowest * (1 - NEGLIGIBLE):
                break
            if trials.is_feasible((*stem, row)):
                best, lowest = (*stem, row), scores[row]
    problem.notes.append(f"tried all {total:,} subsets" if best is not None else f"none of {total:,} subsets will do")
    return best


def _conclude(trials: Trials, chosen: Chosen, request: Request, status: Status) -> Design:
    problem, outcome, stride = trials.problem, trials.outcome(chosen), 1 + request.swaps
    along = replace(trials, delays=trials.delays[:1]) if problem.needs_room else trials
    history = [along.value(chosen[:count]) for count in range(0, len(chosen), stride)]
    if status is Status.UNSTABLE:
        remedy = "raise k" if len(chosen) == request.k * stride else "no link is left to change, so lower the delay"
        problem.notes.append(f"these changes were not enough to restore stability; {remedy}, or rescale or reweight")
    bound = outcome.rho
    if status is not Status.OPTIMAL:
        old, new = problem.network.latency, trials.links.latency
        bound = problem.shortest_delay_bound(None if old is None else np.r_[old, new])
    return outcome.design("greedy" if request.swaps else request.method, status, [*history, outcome.rho], bound)
