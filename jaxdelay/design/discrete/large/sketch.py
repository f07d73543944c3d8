"""The discrete verbs on a large network, with no dense matrix."""

from dataclasses import replace

import numpy as np

from jaxdelay.design.discrete.large.rounds import NODES, Adder, Remover
from jaxdelay.design.discrete.request import Request
from jaxdelay.design.discrete.stabilise import lead_in, still_unstable
from jaxdelay.design.problem.candidates import Candidates
from jaxdelay.design.problem.problem import Problem
from jaxdelay.design.result import Design
from jaxdelay.errors import InputError
from jaxdelay.measure.arrays import as_scalar
from jaxdelay.measure.sparse.evaluator import Sparse
from jaxdelay.network.raw_graph import DENSE_LIMIT
from jaxdelay.solvers.discrete.rules import Best
from jaxdelay.solvers.discrete.space import Space
from jaxdelay.solvers.status import Status


def by_sketch(problem: Problem, candidates: Candidates, request: Request) -> Design:
    """The design of `grow` or `sparsify`."""
    (k, method, measure, exactly, *_), n = request, problem.network.n
    if not isinstance(problem.evaluator, Sparse):
        raise InputError("the method sketch runs on the sparse evaluator; leave evaluator at auto")
    if request.swaps or method not in ("auto", "sketch" if problem.verb == "grow" else "greedy"):
        what = "rewire" if request.swaps else f"the method {method}"
        remedy = {"grow": "the method sketch", "sparsify": "the method greedy"}.get(problem.verb, "grow and sparsify")
        if n > DENSE_LIMIT:
            raise InputError(f"{what} needs a dense matrix, limited to {DENSE_LIMIT:,} nodes, not {n:,}; use {remedy}")
        raise InputError(f"{what} needs a dense matrix; leave evaluator at auto, or use {remedy}")
    signal = np.asarray(problem.evaluator.screened(as_scalar(0)).signal)
    space = Space(measure, None, np.int32(n), np.float64(problem.tau), signal, None, None)  # pyright: ignore[reportArgumentType]
    if problem.verb == "sparsify":  # which never narrows the margin
        searcher = Remover(problem, candidates, space.with_bridge_guard(n), np.zeros(0, np.int64))
    else:
        space = replace(space, longest_delay=problem.guarded_delay)
        searcher = Adder(problem, candidates, space, np.zeros(0, np.int64))
    lead = lead_in(searcher, k, Best(True), 1)
    if lead.status is Status.UNSTABLE:
        return still_unstable(searcher, lead, k, "sketch")
    powers = range(1 + (candidates.budget is not None))
    rests = [replace(searcher, taken=lead.indices, seed=request.seed, power=power) for power in powers]
    tried = [rest.follow("choosing links", Best(exactly), k - len(lead.indices)) for rest in rests]
    moves = lead.then(min(tried, key=lambda moves: moves.history[-1]))
    if (
        moves.status is not Status.COMPLETE
        and n > NODES
        and (candidates.edges is None or len(candidates.edges) > NODES)
    ):
        problem.notes.append("the search ended when its shortlists held no more links that fit and help")
    return searcher.conclude(moves, "sketch", k, forced=exactly)
