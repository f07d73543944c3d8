"""Add links."""

from collections.abc import Hashable, Iterable
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxdelay.design.discrete.choose import choose
from jaxdelay.design.discrete.searcher import Plan, Searcher
from jaxdelay.design.problem.candidates import additions
from jaxdelay.design.problem.links import Pairs, PerLink
from jaxdelay.design.problem.problem import Problem, Progress, in_float64
from jaxdelay.design.result import Design
from jaxdelay.errors import InputError, check_choice, check_count, check_positive
from jaxdelay.measure.poles import as_measure
from jaxdelay.solvers.discrete.engine import Task
from jaxdelay.solvers.discrete.rules import AnyOfTheBest, Steepest
from jaxdelay.solvers.discrete.search import Walk, begin, search

METHODS = ("auto", "greedy", "random", "sensitivity", "exhaustive")
_FLOATS_IN_A_BATCH = 2**27


@in_float64
def grow(
    net: Any,
    tau: float | str,
    k: int,
    *,
    candidates: Pairs | None = None,
    weights: PerLink | None = None,
    method: str = "auto",
    output: ArrayLike | None = None,
    seed: int = 0,
    noise: ArrayLike | None = None,
    measure: str = "surrogate",
    at: Iterable[Hashable] | None = None,
    within: int | None = None,
    runs: int = 8,
    max_weight: float | None = None,
    progress: Progress | None = None,
) -> Design:
    """Add at most k links to a stable network, to lower ρ_ss. The result is stable.

    Args:
        net: a `Network` or a networkx graph.
        tau: the delay, as a number or as text like "20ms" or "50%" of the margin.
        candidates: pairs of node labels. By default, every absent link.
        weights: one number, or one to a candidate. By default, the network's median weight.
        method: "greedy" and "random" are the paper's Algorithms 1 and 2. "sensitivity" chooses the weights too.
            "exhaustive" tries every subset. "auto" improves on greedy and bounds the optimum.
        output, noise: C or B, as in `rho_ss`, but not both.
        measure: what the search scores by, "surrogate" or "exact". Exhaustive search is always exact.
        at, within: keep only candidates with an end at these nodes, or with their ends within so many hops.
        runs: for "random", how many seeds to run as a batch. The best is kept.
        max_weight: for "sensitivity", a cap on each weight. It is needed at τ = 0.
        progress: called now and then with (what, done, total).

    >>> import networkx as nx
    >>> grow(nx.path_graph(4), 0.01, 1, method="greedy").changes
    (Change(source=0, target=3, before=0.0, after=1.0),)
    """
    check_choice("method", method, METHODS)
    k, seed, runs, scored_by = (
        check_count("k", k),
        check_count("seed", seed),
        check_count("runs", runs, 1),
        as_measure(measure),
    )
    if method == "sensitivity" and weights is not None:
        raise InputError(
            "the method sensitivity chooses the weights itself; give max_weight (--max-weight) to cap them"
        )
    if method != "sensitivity" and max_weight is not None:
        raise InputError(
            "max_weight (--max-weight) is for the method sensitivity; the others take weights (--link-weight)"
        )
    problem = Problem.pose("grow", net, tau, output, noise, progress)
    problem.require_stable()

    cap = None
    if method == "sensitivity":
        if max_weight is None and problem.tau == 0:
            raise InputError("at tau = 0 a heavier link is always better; give max_weight (--max-weight)")
        cap = np.inf if max_weight is None else check_positive("max_weight", max_weight)
    searcher = Searcher.of(problem, additions(problem, candidates, weights, at, within, cap), scored_by)
    if method == "sensitivity":
        return searcher.conclude(searcher.follow("choosing links", Steepest(), k), method, k)
    if method == "random":
        return searcher.conclude(_best_random_run(searcher, k, seed, runs), method, k)
    return choose(searcher, k, method, seed=seed)


def _best_random_run(searcher: Searcher, k: int, seed: int, runs: int) -> Plan:
    turns, batch = min(k, searcher.size), min(runs, max(1, _FLOATS_IN_A_BATCH // searcher.floats))
    plans = []
    for first in range(0, runs, batch):
        searcher.problem.report("random runs", first, runs)
        numbers = np.arange(first, first + batch)
        walks = jax.device_get(
            _random_runs(searcher.task, jax.random.key(seed), numbers, turns, searcher.capacity(turns))
        )
        plans += [searcher.plan(jax.tree.map(lambda leaf, run=run: leaf[run], walks), k) for run in range(batch)]
    finals = [plan.history[-1] for plan in plans[:runs]]
    searcher.problem.notes.append(
        f"kept the best of {runs} runs, which ended from {min(finals):.6g} to {max(finals):.6g}"
    )
    return plans[int(np.argmin(finals))]


@jax.jit(static_argnames="capacity")
def _random_runs(task: Task, key: jax.Array, numbers: jax.Array, k: int, capacity: int) -> Walk:
    def run(number: jax.Array) -> Walk:
        rule = AnyOfTheBest(jax.random.fold_in(key, number), k)
        return search(task, begin(task, rule, k, capacity))._replace(rule=None)

    return jax.vmap(run)(numbers)
