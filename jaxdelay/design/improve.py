"""Try every remedy, and keep the best."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Unpack

from jaxdelay.arguments import PRUDENT_ROOM
from jaxdelay.design.grow import grow
from jaxdelay.design.problem.candidates import LinkValues, new_links
from jaxdelay.design.problem.problem import DesignKeywords, Problem, design_verb
from jaxdelay.design.rescale import rescale
from jaxdelay.design.result import Design
from jaxdelay.design.reweight import reweight
from jaxdelay.design.rewire import rewire
from jaxdelay.design.sparsify import sparsify
from jaxdelay.display import percent
from jaxdelay.errors import InputError, check_count
from jaxdelay.model.criterion import Rank
from jaxdelay.model.keywords import NetworkLike
from jaxdelay.stopping import limited_to, seconds_left

_MOST_LINKS = 10
_GAP = 1e-4
_ITERATIONS = 200
_ROOM_IN_WORDS = f"{percent(PRUDENT_ROOM)} of total room"


@design_verb
def improve(
    net: NetworkLike,
    tau: float | str | None = None,
    k: int | None = None,
    *,
    costs: LinkValues | str | None = None,
    budget: float | None = None,
    max_degree: int | None = None,
    latency: LinkValues | str | None = None,
    new_link_loss: LinkValues | None = None,
    **keywords: Unpack[DesignKeywords],
) -> Design:
    """The best of growing, sparsifying, rewiring, reweighting and rescaling, each with a modest effort.

    The discrete remedies run greedily with k links: by default one for every 20 there are, from 1 to 10. Reweighting
    may spend today's total, or that of rescaling if it is larger. The remedies share a `time_limit`. The result's
    `verb` names the winner and `alternatives` holds every remedy's design.
    `lower_bound` holds for any one remedy within those budgets. A remedy that does not apply is skipped, with a note.

    Unless a headroom of either kind is given, each remedy keeps 20% of total room. One that cannot runs without it, and
    ranks below those that can. `headroom=0` asks for none. The other arguments are as in `grow`.
    """
    room_is_ours = keywords.get("headroom") is None and keywords.get("total_headroom") is None
    if room_is_ours:
        keywords["total_headroom"] = PRUDENT_ROOM
    problem = Problem.pose(
        "improve", net, tau, keywords, adds_latency=latency is not None, adds_loss=new_link_loss is not None
    )
    k = min(max(round(problem.network.m / 20), 1), _MOST_LINKS) if k is None else check_count("k", k)
    greedy = {"k": k, "method": "greedy"}
    new = {
        "costs": costs,
        "budget": budget,
        "max_degree": max_degree,
        "latency": latency,
        "new_link_loss": new_link_loss,
    }
    remedies: dict[Callable[..., Design], Mapping[str, object]] = {
        grow: greedy | new,
        sparsify: greedy,
        rewire: greedy | new,
        rescale: {},
        reweight: {"tolerance": _GAP, "max_iterations": _ITERATIONS},
    }
    if any(value is not None for value in new.values()):  # a mistake in these is no reason to skip a remedy
        new_links(replace(problem, notes=[]), None, **new)
    posings = [problem, problem.with_room(0.0, 0.0)] if room_is_ours else [problem]
    designs = {}
    refusals = {}
    for done, (verb, settings) in enumerate(remedies.items()):
        if verb is reweight and "rescale" in designs:  # or it could not match that
            totals = (problem.network.weights.sum(), designs["rescale"].network.weights.sum())
            settings = {**settings, "budget": float(max(totals))}
        try:
            with limited_to(seconds_left() / (len(remedies) - done)):
                designs[verb.__name__] = _first_that_applies(verb, posings, settings)
        except InputError as error:
            refusals[verb.__name__] = error
    if not designs:
        raise refusals["reweight" if problem.network.m else "grow"]
    cramped = [name for name, design in designs.items() if _lacks_room(design, problem)]

    def rank(name: str) -> tuple[bool, bool, Rank]:
        return not designs[name].stable, name in cramped, designs[name].rank

    winner = min(designs, key=rank)
    best = designs[winner]
    bound = min(design.lower_bound for name, design in designs.items() if winner in cramped or name not in cramped)
    notes = [*problem.notes, *best.notes, *(f"{name} was skipped: {error}" for name, error in refusals.items())]
    if room_is_ours and best.after > problem.before and not problem.accepts(problem.start):
        notes.append(f"the network as it is lacks {_ROOM_IN_WORDS}, and winning that costs more than any remedy gains")
    if cramped:
        notes.append(_about_cramped(cramped, is_all=winner in cramped))
    told = tuple(dict.fromkeys(notes))
    return replace(best, alternatives=designs, short_of_room=tuple(cramped), lower_bound=bound, notes=told)


def _first_that_applies(verb: Callable[..., Design], posings: list[Problem], settings: Mapping[str, object]) -> Design:
    """The remedy's design for the first of these problems that it does not refuse."""
    problem, *others = posings

    def report(what: str, done: int, total: int) -> None:
        problem.report(f"{verb.__name__}: {what}", done, total)

    try:
        return verb(problem, problem.tau, progress=report, **settings)
    except InputError:
        if not others:
            raise
    return _first_that_applies(verb, others, settings)


def _lacks_room(design: Design, problem: Problem) -> bool:
    """A remedy that was not held to the room may have come to it all the same."""
    return design.total_headroom < problem.headroom.total and not problem.accepts(problem.assess(design.final_model))


def _about_cramped(remedies: list[str], *, is_all: bool) -> str:
    if is_all:
        return f"no remedy can keep {_ROOM_IN_WORDS}, so they are ranked without it"
    return f"ranked last, since they cannot keep {_ROOM_IN_WORDS}: {', '.join(remedies)}; --headroom 0 asks for none"
