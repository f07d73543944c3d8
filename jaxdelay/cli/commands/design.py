"""The commands that change a network, one to each verb in the table, and their report."""

from __future__ import annotations

import argparse
import heapq
import math
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import jaxdelay as jd
from jaxdelay.cli import console, options, wording
from jaxdelay.cli.console import number
from jaxdelay.cli.destinations import draw, write_files
from jaxdelay.cli.options import add_flags, given_settings
from jaxdelay.cli.robustness import add_failures_flag, evaluated, show_failures, wants_failures
from jaxdelay.cli.wording import Times, variance
from jaxdelay.display import counted, percent, room_in_words
from jaxdelay.errors import InputError
from jaxdelay.settings.lookup import design_settings
from jaxdelay.settings.table import SETTINGS, VERBS

if TYPE_CHECKING:
    from jaxdelay.evaluate.failures import Failures

Row = tuple[object, ...]

_MOST_ROWS = 40
_MOST_REWEIGHTED = 10
_WIDEST_GAP = 10  # past this, a bound says nothing worth printing
# These are computed when read, so not for every alternative.
_COMPARED = ("rho_one_period_later", "rho_of_all_nodes", "control_effort", "gains")
_OBJECTIVES = {
    "total": "rho_ss",
    "worst-failure": "worst failure",
    "worst-node": "worst node",
    "worst-leader": "worst leader loss",
}
_ENDINGS = {
    "optimal": "Proven optimal.",
    "stationary": "No small change of the weights helps, but a quite different design may be better.",
    "no_gain": "Stopped early: no further link helps.",
    "exhausted": "Stopped early: no link is left that keeps the network stable, connected and within its limits.",
    "iteration_limit": "The iterations ran out before the gap closed; the lower bound holds all the same.",
    "time_limit": "The time ran out, so this is the best design so far; the lower bound holds all the same.",
    "stalled": "Progress stalled before the gap closed; the lower bound holds all the same.",
    "inaccurate": "The SDP solver's answer is in doubt; the lower bound holds all the same.",
    "failed": "The SDP solver failed, so this is only the starting point.",
}
_ENDINGS_OF_TUNE = {
    "stationary": "No small change of the gains helps.",
    "iteration_limit": "The search had not settled, so better gains may exist.",
    "time_limit": "The time ran out, so these are the best gains so far.",
}
_ENDINGS_OF_PIN = {
    "no_gain": "Stopped early: no further leader helps.",
    "exhausted": "Stopped early: no candidate is left that keeps the network stable and within its limits.",
}


def register(commands: options.Commands) -> None:
    """Add the commands."""
    for name, verb in VERBS.items():
        parser = options.add_command(commands, name, verb.summary, _run)
        options.add_network_and_delay(parser)
        only_limit = verb.limits[0] if len(verb.limits) == 1 else None
        add_flags(parser, design_settings(name), required=only_limit)
        about = "write the result: .csv, .edges, .graphml, .gml, .gexf, .mtx"
        parser.add_argument("-o", "--out", metavar="FILE", help=about)
        parser.add_argument("-v", "--verbose", action="store_true", help="tell how the search went, too")
        add_failures_flag(parser)
        options.add_shared_options(parser)


def _run(args: argparse.Namespace) -> None:
    verb = args.command
    _check_limit(verb, args)
    network = options.load_network(args.network, args)
    keywords = options.design_keywords(network, args)
    if args.precision != "float64":
        console.note("design runs in float64 whatever --precision says, since its proofs and stability checks need it")
        args.precision = "float64"
    with options.computing(args, f"preparing to {verb}", is_light=options.is_light_work(network, args)):
        keywords |= options.model_keywords(network, args)
        if args.out:
            _check_room_for_the_model(args.out, network, keywords)
        design = getattr(jd, verb)(network, args.tau, **keywords)
        if design.status == "unstable":
            raise InputError(design.notes[-1])
        write_files((args.out, partial(jd.write_network, design)), (args.plot, partial(draw, design)))
        if args.out and design.model.system.has_sensor_noise and design.model.noise is not None:
            console.note(f"{args.out} records the sensors' noise, but not the agents' own; give that with it again")
        _show(design, args)


def _check_room_for_the_model(path: str, network: jd.Network, keywords: dict[str, Any]) -> None:
    """Before the work, since a large plant does not fit into every format."""
    from jaxdelay.io.writing import check_writable
    from jaxdelay.network.mark import saved_model

    plant = saved_model({part: keywords.get(part) for part in ("agent", "physical")}, network.nodes)
    check_writable(path, network.recording(plant, None))


def _check_limit(verb: str, args: argparse.Namespace) -> None:
    limits = VERBS[verb].limits
    if limits and given_settings(args).keys().isdisjoint(limits):
        *others, last = [SETTINGS[name].flag for name in limits]
        raise InputError(f"{verb} needs a limit: give {', '.join(others)} or {last}; see 'jaxdelay {verb} --help'")


def _show(design: jd.Design, args: argparse.Namespace) -> None:
    """Print the design on standard output, and its notes on standard error. The slowest part comes last."""
    options.tell(args, *design.notes, *(design.details if args.verbose else ()))
    if not args.json:
        times = Times.of(design.model)
        _show_design(design, times, has_k="k" in given_settings(args))
    with_values = []
    for cases, is_objective in _failures(design):
        has_values = wants_failures(is_objective or args.failures, cases["after"]) and evaluated(cases)
        if has_values:
            with_values.append(cases["after"].WHAT)
        if not args.json:
            show_failures(cases, has_values)
    if args.json:
        before = design.robustness_before.as_json(with_values, "_before")
        before |= {f"{key}_before": getattr(design.unchanged, key) for key in _COMPARED}
        after = {key: getattr(design, key) for key in _COMPARED}
        console.print_json(design.as_json() | after | design.robustness.as_json(with_values) | before)
        if design.robustness.leaders is not None and design.robustness.leaders.are_known:  # a table would have told it
            options.tell(args, design.robustness.leaders.warning)


def _failures(design: jd.Design) -> Iterator[tuple[dict[str, Failures], bool]]:
    """Each kind by its columns, and whether the design was made against it. The start may have no leaders."""
    criterion = design.criterion
    are_objectives = (criterion.over_failures, False, criterion.over_leaders)
    for before, after, is_objective in zip(design.robustness_before, design.robustness, are_objectives, strict=True):
        if after is not None:
            yield ({"after": after} if before is None else {"before": before, "after": after}), is_objective


def _show_design(design: jd.Design, times: Times, has_k: bool) -> None:
    """With no k, no search stops early."""
    model = design.final_model
    console.say(wording.headline(design.original, model.describe(), f"at delay {times.delay(design.tau)}"))
    wording.show_leaders(design.network, design.leaders)
    if design.alternatives:
        _show_remedies(design, times)
    _show_changes(design)
    console.say()
    console.table([*_measures(design), *_robustness(design, times), *_limits(design)], ("", "before", "after", ""))
    _show_prices(design)
    if design.is_held_back and design.status in ("no_gain", "exhausted"):
        console.say()
        console.say("Stopped by the headroom: further links would help, but would not leave that room.")
    elif design.status in _ENDINGS and (design.status == "time_limit" or not design.alternatives):
        ending = _ENDINGS[design.status]
        ending = {"pin": _ENDINGS_OF_PIN, "tune": _ENDINGS_OF_TUNE}.get(design.verb, {}).get(design.status, ending)
        console.say()
        console.say(ending if has_k else ending.replace("Stopped early", "Done"))


def _measures(design: jd.Design) -> list[Row]:
    """The objective, and beside it the intact network's ρ_ss and what that means for a node."""
    before = _objective(design, design.before)
    after = variance(design.after, design.standard_error)
    rho_before = design.rho_ss_before
    intact = (variance(rho_before), variance(design.rho_ss))
    loss = percent(design.most_loss)
    at_loss = f"at {loss} loss" if design.network.link_loss is None else "at the links' own losses"
    remark = "; ".join(filter(None, (_effect(design), design.about_losses())))
    rows: list[Row] = [(_name(design), before, after, remark)]
    if design.worst_ignoring_bridges is not None:
        price = percent(design.after / design.worst_ignoring_bridges - 1)
        about = f"with --ignore-bridges; putting bridges first makes it {price} higher"
        rows.append(("ignoring bridges", "", design.worst_ignoring_bridges, about))
    if not design.criterion.is_total or design.effort_weight:
        about = "without the effort" if design.criterion.is_total else "the total, with no failure"
        rows.append(("rho_ss", *intact, f"{about}, {at_loss}" if design.criterion.spans_losses else about))
    elif design.criterion.spans_losses:
        rows.append((at_loss, *intact, "rho_ss at that loss alone" if design.network.link_loss is None else "rho_ss"))
    both = (design.unchanged, design)
    rows.append(("control effort", *(variance(each.control_effort) for each in both), wording.EFFORT))
    if design.rho_of_all_nodes is not None:
        rows.append(("all nodes", *(variance(each.rho_of_all_nodes or 0) for each in both), wording.ALL_NODES))
    if design.rho_one_period_later is not None:
        later = [variance(each.rho_one_period_later or 0) for each in both]
        rows.append(("one period later", *later, wording.ONE_PERIOD_LATER))
    start = design.model
    end = design.final_model
    if start.output is None:
        errors = [(rho_before, start), (design.rho_ss, end)]
        rms = [variance(math.sqrt(rho / model.subspace.node_count), digits=4) for rho, model in errors]
        rows.append(("RMS error", *rms, "of a node" if _changes_the_output(design) else wording.about_rms(end)))
    return rows


def _name(design: jd.Design) -> str:
    """Of what was minimised."""
    name = _OBJECTIVES[design.objective]
    return f"{name} + {number(design.effort_weight)} × effort" if design.effort_weight else name


def _objective(design: jd.Design, value: float, digits: int = 6) -> str:
    """A leader's loss may leave a network that is not unstable, but follows nobody."""
    return "unbounded" if design.criterion.over_leaders and value == math.inf else variance(value, digits=digits)


def _robustness(design: jd.Design, times: Times) -> list[Row]:
    """With latencies the total room comes first, since τ may be the least part of the delay."""
    start = design.unchanged
    rows: list[Row] = []
    has_latencies = design.network.latency is not None
    if has_latencies:
        totals = [room_in_words(each.total_room) if each.stable else "none" for each in (start, design)]
        rows.append(("total room", *totals, wording.TOTAL_ROOM + _asked(design.total_headroom)))
    rows.append(("delay margin", times.delay(start.margin_after), times.delay(design.margin_after), times.about_margin))
    if has_latencies:
        about = wording.ROOM + _asked(design.headroom)
    else:
        about = "how much longer the delay may get" + _asked(max(design.headroom, design.total_headroom))
    return [*rows, ("room", _room(start), _room(design), about)]


def _limits(design: jd.Design) -> list[Row]:
    rows: list[Row] = []
    if design.cost is not None:
        things = "leaders" if design.verb == "pin" else "links"
        rows.append(("cost", "", design.cost, f"the total price of the new {things}"))
    if not design.alternatives:
        if design.has_useful_bound and design.gap < _WIDEST_GAP:
            about = f"the result is at most {percent(round(design.gap, 12))} above the best possible"
            rows.append(("lower bound", "", design.lower_bound, about))
        else:
            rows.append(("lower bound", "", "", "no useful bound is known"))
    if design.hard_limit > 0 and design.model.has_modes and design.has_useful_bound:
        rows.append(("hard limit", "", design.hard_limit, wording.HARD_LIMIT))
    return rows


def _show_prices(design: jd.Design) -> None:
    name = _name(design)
    rows = []
    if design.budget_price is not None:
        about = f"change in {name} per unit of weight" if design.budget_price else "more weight would not help"
        rows.append(("budget", f"{design.budget_price + 0:.4g}", about))
    if design.headroom_price is not None and (design.headroom or design.total_headroom):
        about = f"change in {name} per 1% more" if design.headroom_price else "it costs nothing here"
        rows.append(("headroom", f"{design.headroom_price / 100 + 0:.4g}", about))
    if rows:
        console.say()
        console.say("Shadow prices")
        console.table(rows)


def _changes_the_output(design: jd.Design) -> bool:
    """The first leaders turn deviations from the average into errors from the reference."""
    return design.model.subspace.drifts and bool(design.leaders)


def _show_remedies(best: jd.Design, times: Times) -> None:
    has_latencies = best.network.latency is not None

    def row(remedy: str, summary: str, design: jd.Design, effect: str = "", mark: str = "") -> tuple[str, ...]:
        room = room_in_words(design.total_room) if has_latencies and design.stable else _room(design)
        value = variance(design.after, design.standard_error)
        return remedy, summary, value, effect, times.plain(design.margin_after), room, mark

    rows = [row("as it is", "", best.unchanged)]
    for verb, design in best.alternatives.items():
        summary = _summary(design)
        if design.cost:
            summary += f" for {number(design.cost)}"
        mark = "<- best" if verb == best.verb and best.changes else ""
        if verb in best.short_of_room:
            mark = f"{mark} (short of room)".strip()
        rows.append(row(verb, summary, design, _effect(design), mark))
    console.say()
    room = "total room" if has_latencies else "room"
    console.table(rows, ("remedy", "", _name(best), "", "delay margin", room, ""))


def _show_changes(design: jd.Design) -> None:
    console.say()
    console.say(f"{design.verb.capitalize()}: {_summary(design)}")
    if design.verb == "tune":
        _show_gains(design)
    if design.scale is not None or not design.changes:
        return
    shown = _show_weights(design) if design.verb == "reweight" else _show_steps(design)
    hidden = len(design.changes) - shown
    if hidden:
        console.say(f"  and {hidden:,} more; --json lists them all")


def _show_gains(design: jd.Design) -> None:
    def shown(gain: float | list[float]) -> str:
        return f"{number(min(gain))} to {number(max(gain))}" if isinstance(gain, list) else number(gain)

    before = design.unchanged.gains
    names = ["position", "velocity", "acceleration", *(f"derivative {power}" for power in range(3, len(before)))]
    rows = zip(names, map(shown, before), map(shown, design.gains), strict=False)
    console.table(rows, ("gain on", "before", "after"))


def _show_weights(design: jd.Design) -> int:
    """A link that is gone can matter far more than its weight tells, so those come first."""
    removed = [change for change in design.changes if not change.after]
    kept = [change for change in design.changes if change.after]
    largest = heapq.nlargest(_MOST_REWEIGHTED, kept, key=lambda change: abs(change.after - change.before))
    shown = heapq.nlargest(_MOST_ROWS, removed, key=lambda change: change.before) + largest
    rows = [(*_ends(design, change), change.before, change.after or "removed") for change in shown]
    console.table(rows, ("source", "target", "weight before", "after"))
    return len(rows)


def _show_steps(design: jd.Design) -> int:
    count = len(design.changes)
    # A rewiring move is two changes, and the measure is known after both.
    moves = max(len(design.history) - 1, 1)
    per_move, left_over = divmod(count, moves)
    rows = []
    for place in _places_shown(count, max(per_move, 1)):
        change = design.changes[place - 1]
        if design.verb == "pin":
            row = [place, design.original.name_of(change.target), change.after]
        else:
            row = [place, change.action, *_ends(design, change), change.before or change.after]
        if design.prices is not None:
            row.append(design.prices[place - 1] if change.after else "")
        ends_a_move = not left_over and place % per_move == 0
        row.append(_objective(design, design.history[place // per_move], digits=4) if ends_a_move else "")
        rows.append(row)
    price = [] if design.prices is None else ["price"]
    what = ("leader", "gain") if design.verb == "pin" else ("", "source", "target", "weight")
    so_far = "worst so far"
    if design.criterion.is_total:
        so_far = "sum so far" if design.effort_weight else "rho so far"
    console.table(rows, ("", *what, *price, so_far))
    return len(rows)


def _places_shown(count: int, per_move: int) -> range:
    """Counted from 1. A long list is thinned evenly, so that its last column still shows the whole curve."""
    stride = 1
    if count > _MOST_ROWS:
        stride = per_move * math.ceil(count / _MOST_ROWS / per_move)
    return range(count, 0, -stride)[::-1]


def _ends(design: jd.Design, change: jd.Change) -> tuple[str, str]:
    return design.original.name_of(change.source), design.original.name_of(change.target)


def _summary(design: jd.Design) -> str:
    if design.scale is not None:
        return f"multiply every weight by {number(design.scale)}"
    if design.verb == "tune" and design.agent != design.model.system.agent:
        return "new gains"
    if design.verb == "pin" and design.changes:
        return f"add {counted(len(design.changes), 'leader')}"
    done = Counter(change.action for change in design.changes)
    parts = [f"{action} {counted(done[action], 'link')}" for action in ("add", "remove", "reweight") if done[action]]
    return ", ".join(parts) or "no change"


def _room(design: jd.Design) -> str:
    return room_in_words(design.room, is_stable=design.stable and design.margin_after > 0)


def _asked(headroom: float) -> str:
    return f"; at least {percent(headroom)} was asked" if headroom else ""


def _effect(design: jd.Design) -> str:
    if design.before == math.inf:
        mended = "now finite" if design.rho_ss_before < math.inf and design.criterion.over_leaders else "now stable"
        return mended if design.after < math.inf else ""
    if _changes_the_output(design):
        return "different outputs: from the average, then from the reference"
    change = design.after / design.before - 1
    if abs(change) < 1e-12:
        return "unchanged"
    direction = "higher" if change > 0 else "lower"
    return f"{percent(abs(change))} {direction}"
