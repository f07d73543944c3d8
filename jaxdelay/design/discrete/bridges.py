"""What it costs that a design for the worst failure puts bridges first."""

from dataclasses import replace

from jaxdelay.design.discrete.choice import Request
from jaxdelay.design.discrete.methods import design_by
from jaxdelay.design.problem.problem import Problem
from jaxdelay.design.result import Design
from jaxdelay.display import counted
from jaxdelay.search.candidates import Candidates
from jaxdelay.stopping import seconds_left
from jaxdelay.weights.status import Status

_ROUNDING = 1e-6


def with_price_of_bridges(design: Design, problem: Problem, candidates: Candidates, request: Request) -> Design:
    """With the worst failure that the search reaches when it ignores bridges, if that is lower."""
    if not (problem.criterion.counts_bridges and design.stable and seconds_left() > 0):
        return design
    if len(design.bridges) >= problem.model.bridges().sum():
        return design
    criterion = replace(problem.criterion, ignores_bridges=True)
    free = replace(problem, criterion=criterion, start=problem.start._replace(bridge_count=0), notes=[], details=[])
    # Greedy is enough to show a price, unless every subset was tried.
    method = "auto" if design.status is Status.OPTIMAL else "greedy"
    rival = design_by(free, candidates, request._replace(method=method))
    if not rival.after < design.after * (1 - _ROUNDING):
        return design
    note = (
        f"bridges came first: the result has {len(design.bridges):,} and a worst failure of {design.after:.6g}, where "
        f"{rival.after:.6g} can be had with {counted(len(rival.bridges), 'bridge')}; --ignore-bridges ranks by the "
        "worst failure alone"
    )
    return replace(design, worst_ignoring_bridges=rival.after, notes=(*design.notes, note))
