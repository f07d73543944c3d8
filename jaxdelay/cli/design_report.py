"""Prints a `Design`, for people or as JSON."""

from __future__ import annotations

import heapq
import math
from collections import Counter

import jaxdelay as jd
from jaxdelay.cli import console
from jaxdelay.cli.console import number, percent
from jaxdelay.cli.wording import HARD_LIMIT, headline, link_count, name_of

_MOST_ROWS = 40
_MOST_REWEIGHTED = 10
_WIDEST_GAP = 10  # past this, a bound says nothing worth printing
_KEYS = (
    *("verb", "method", "tau", "before", "after", "lower_bound", "gap", "hard_limit", "status"),
    *("margin_before", "margin_after", "history", "notes"),
)
_ENDINGS = {
    "optimal": "Proven optimal.",
    "stationary": "No small change of the weights helps. The problem is not convex, so a better design may exist.",
    "no_gain": "Stopped early: no further link helps.",
    "exhausted": "Stopped early: no link is left that keeps the network stable, connected and within its limits.",
    "iteration_limit": "The iterations ran out before the gap closed; the lower bound holds all the same.",
    "stalled": "Progress stalled before the gap closed; the lower bound holds all the same.",
    "inaccurate": "The SDP solver's answer is in doubt; the lower bound holds all the same.",
    "failed": "The SDP solver failed, so this is only the starting point.",
}


def show(design: jd.Design, as_json: bool, has_k: bool) -> None:
    """Print the design on standard output, and its notes on standard error. With no k, no search stops early."""
    for line in design.notes:
        console.note(line)
    if as_json:
        console.print_json(_as_json(design))
        return
    console.say(headline(design.original, design.posed_model.describe(), f"at delay {number(design.tau)}"))
    if design.alternatives:
        _show_remedies(design)
    _show_changes(design)
    _show_outcome(design)
    if design.status in _ENDINGS and not design.alternatives:
        ending = _ENDINGS[design.status]
        console.say()
        console.say(ending if has_k else ending.replace("Stopped early", "Done"))


def _show_outcome(design: jd.Design) -> None:
    room_before = _room(design.margin_before, design.tau)
    room_after = _room(design.margin_after, design.tau)
    rows = [
        ("rho_ss", _rho(design.before), _rho(design.after), _effect(design)),
        ("delay margin", design.margin_before, design.margin_after, "stable below this delay"),
        ("room", room_before, room_after, _about_room(design)),
    ]
    if design.cost is not None:
        rows.append(("cost", "", design.cost, "the total price of the new links"))
    if not design.alternatives:
        rows.append(("lower bound", "", design.lower_bound, _about_gap(design.gap)))
    rows.append(("hard limit", "", design.hard_limit, HARD_LIMIT))
    console.say()
    console.table(rows, ("", "before", "after", ""))


def _as_json(design: jd.Design) -> dict[str, object]:
    result = {key: getattr(design, key) for key in _KEYS}
    name = dict(zip(design.original.nodes, design.original.names, strict=True))
    result["changes"] = [
        {
            "action": change.action,
            "source": change.source,
            "target": change.target,
            "source_name": name.get(change.source),
            "target_name": name[change.target],
            "before": change.before,
            "after": change.after,
            "price": price,
        }
        for change, price in zip(design.changes, _prices(design), strict=True)
    ]
    result |= {"room": design.room, "headroom": design.headroom, "cost": design.cost}
    if design.scale is not None:
        result["scale"] = design.scale
    if design.alternatives:
        result["alternatives"] = {verb: _as_json(other) for verb, other in design.alternatives.items()}
    return result


def _show_remedies(best: jd.Design) -> None:
    console.say()
    rows = [("as it is", "", _rho(best.before), "", best.margin_before, _room(best.margin_before, best.tau), "")]
    for verb, design in best.alternatives.items():
        summary = _summary(design)
        if design.cost:
            summary += f" for {number(design.cost)}"
        room = _room(design.margin_after, design.tau)
        mark = "<- best" if verb == best.verb and best.changes else ""
        rows.append((verb, summary, _rho(design.after), _effect(design), design.margin_after, room, mark))
    console.table(rows, ("remedy", "", "rho_ss", "", "delay margin", "room", ""))


def _show_changes(design: jd.Design) -> None:
    console.say()
    console.say(f"{design.verb.capitalize()}: {_summary(design)}")
    if design.scale is not None or not design.changes:
        return
    shown = _show_weights(design) if design.verb == "reweight" else _show_steps(design)
    hidden = len(design.changes) - shown
    if hidden:
        console.say(f"  and {hidden:,} more; --json lists them all")


def _show_weights(design: jd.Design) -> int:
    largest = heapq.nlargest(_MOST_REWEIGHTED, design.changes, key=lambda change: abs(change.after - change.before))
    rows = [(*_ends(design, change), change.before, change.after) for change in largest]
    console.table(rows, ("source", "target", "weight before", "after"))
    return len(rows)


def _show_steps(design: jd.Design) -> int:
    count = len(design.changes)
    prices = _prices(design)
    # A rewiring move is two changes, and the measure is known after both.
    moves = max(len(design.history) - 1, 1)
    per_move, left_over = divmod(count, moves)
    rows = []
    for place in _places_shown(count, max(per_move, 1)):
        change = design.changes[place - 1]
        row = [place, change.action, *_ends(design, change), change.before or change.after]
        if design.prices is not None:
            row.append(prices[place - 1] if change.after else "")
        ends_a_move = not left_over and place % per_move == 0
        row.append(_rho(design.history[place // per_move], digits=4) if ends_a_move else "")
        rows.append(row)
    price = [] if design.prices is None else ["price"]
    console.table(rows, ("", "", "source", "target", "weight", *price, "rho so far"))
    return len(rows)


def _places_shown(count: int, per_move: int) -> range:
    """Counted from 1. A long list is thinned evenly, so that its last column still shows the whole curve."""
    stride = 1
    if count > _MOST_ROWS:
        stride = per_move * math.ceil(count / _MOST_ROWS / per_move)
    return range(count, 0, -stride)[::-1]


def _ends(design: jd.Design, change: jd.Change) -> tuple[str, str]:
    return name_of(design.original, change.source), name_of(design.original, change.target)


def _prices(design: jd.Design) -> list[float] | list[None]:
    return [None] * len(design.changes) if design.prices is None else [float(price) for price in design.prices]


def _summary(design: jd.Design) -> str:
    if design.scale is not None:
        return f"multiply every weight by {number(design.scale)}"
    done = Counter(change.action for change in design.changes)
    parts = [f"{action} {link_count(done[action])}" for action in ("add", "remove", "reweight") if done[action]]
    return ", ".join(parts) or "no change"


def _room(margin: float, tau: float) -> str:
    if margin <= tau:
        return "none"
    if tau == 0 or margin == math.inf:
        return "unlimited"
    return percent(margin / tau - 1)


def _about_gap(gap: float) -> str:
    if gap < _WIDEST_GAP:
        return f"the result is at most {percent(round(gap, 12))} above the best possible"
    return "too weak to judge the result by"


def _about_room(design: jd.Design) -> str:
    asked = f"; at least {percent(design.headroom)} was asked" if design.headroom else ""
    return f"how much longer the delay may get{asked}"


def _rho(value: float, digits: int = 6) -> str:
    return f"{value:.{digits}g}" if value < math.inf else "unstable"


def _effect(design: jd.Design) -> str:
    if design.before == math.inf:
        return "now stable" if design.after < math.inf else ""
    change = design.after / design.before - 1
    if change == 0:
        return "unchanged"
    direction = "higher" if change > 0 else "lower"
    return f"{percent(abs(change))} {direction}"
