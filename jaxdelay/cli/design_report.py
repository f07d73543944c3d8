"""Prints a `Design`, for people or as JSON."""

from __future__ import annotations

import heapq
import math
from collections import Counter

import jaxdelay as jd
from jaxdelay.cli import console, options
from jaxdelay.cli.console import percent

_MOST_ROWS = 40
_MOST_REWEIGHTED = 10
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
    from jaxdelay.explain.model import describe

    model, delay = describe(design.original, design.own_latency, design.agent), console.number(design.tau)
    console.say(", ".join(filter(None, (options.headline(design.original), model, f"at delay {delay}"))))
    if design.alternatives:
        _show_remedies(design)
    _show_changes(design)
    console.say()
    rows = [
        ("rho_ss", _rho(design.before), _rho(design.after), _effect(design)),
        ("delay margin", design.margin_before, design.margin_after, "stable below this delay"),
        ("room", _room(design.margin_before, design.tau), _room(design.margin_after, design.tau), _about_room(design)),
    ]
    if design.cost is not None:
        rows.append(("cost", "", design.cost, "the total price of the new links"))
    if not design.alternatives:
        gap = f"the result is at most {percent(round(design.gap, 12))} above the best possible"
        rows.append(
            ("lower bound", "", design.lower_bound, gap if design.gap < 10 else "too weak to judge the result by")
        )
    rows.append(("hard limit", "", design.hard_limit, "no network on these nodes does better at this delay"))
    console.table(rows, ("", "before", "after", ""))
    if design.status in _ENDINGS and not design.alternatives:
        console.say()
        console.say(_ENDINGS[design.status] if has_k else _ENDINGS[design.status].replace("Stopped early", "Done"))


def _as_json(design: jd.Design) -> dict[str, object]:
    keys = ("verb", "method", "tau", "before", "after", "lower_bound", "gap", "hard_limit", "status")
    result = {key: getattr(design, key) for key in (*keys, "margin_before", "margin_after", "history", "notes")}
    name = dict(zip(design.original.nodes, design.original.names, strict=True))
    result["changes"] = [
        {
            "action": change.action,
            "source": change.source,
            "target": change.target,
            "source_name": name[change.source],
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
        summary = _summary(design) + (f" for {console.number(design.cost)}" if design.cost else "")
        room, mark = _room(design.margin_after, design.tau), "<- best" * (verb == best.verb and bool(best.changes))
        rows.append((verb, summary, _rho(design.after), _effect(design), design.margin_after, room, mark))
    console.table(rows, ("remedy", "", "rho_ss", "", "delay margin", "room", ""))


def _show_changes(design: jd.Design) -> None:
    console.say()
    console.say(f"{design.verb.capitalize()}: {_summary(design)}")
    if design.scale is not None or not design.changes:
        return
    shown = _show_weights(design) if design.verb == "reweight" else _show_steps(design)
    if hidden := len(design.changes) - shown:
        console.say(f"  and {hidden:,} more; --json lists them all")


def _show_weights(design: jd.Design) -> int:
    largest = heapq.nlargest(_MOST_REWEIGHTED, design.changes, key=lambda change: abs(change.after - change.before))
    rows = [(*_ends(design, change), change.before, change.after) for change in largest]
    console.table(rows, ("source", "target", "weight before", "after"))
    return len(rows)


def _show_steps(design: jd.Design) -> int:
    count, prices, priced = len(design.changes), _prices(design), design.prices is not None
    # A rewiring move is two changes, and the measure is known after both.
    each, uneven = divmod(count, max(len(design.history) - 1, 1))
    # A long list is thinned evenly, so that its last column still shows the whole curve.
    stride = (each or 1) * math.ceil(count / _MOST_ROWS / (each or 1)) if count > _MOST_ROWS else 1
    rows = []
    for place in range(count, 0, -stride)[::-1]:
        change = design.changes[place - 1]
        so_far = "" if uneven or place % each else _rho(design.history[place // each], 4)
        price = [prices[place - 1] if change.after else ""] * priced
        rows.append((place, change.action, *_ends(design, change), change.before or change.after, *price, so_far))
    console.table(rows, ("", "", "source", "target", "weight", *["price"] * priced, "rho so far"))
    return len(rows)


def _ends(design: jd.Design, change: jd.Change) -> list[str]:
    return [design.original.names[design.original.index(node)] for node in (change.source, change.target)]


def _prices(design: jd.Design) -> list[float] | list[None]:
    return [None] * len(design.changes) if design.prices is None else [float(price) for price in design.prices]


def _summary(design: jd.Design) -> str:
    if design.scale is not None:
        return f"multiply every weight by {console.number(design.scale)}"
    done = Counter(change.action for change in design.changes)
    counts = [(action, done[action]) for action in ("add", "remove", "reweight")]
    return ", ".join(f"{action} {count} link{'s' * (count > 1)}" for action, count in counts if count) or "no change"


def _room(margin: float, tau: float) -> str:
    return "none" if margin <= tau else percent(margin / tau - 1) if tau and margin < math.inf else "unlimited"


def _about_room(design: jd.Design) -> str:
    asked = f"; at least {percent(design.headroom)} was asked" if design.headroom else ""
    return f"how much longer the delay may get{asked}"


def _rho(value: float, digits: int = 6) -> str:
    return f"{value:.{digits}g}" if value < math.inf else "unstable"


def _effect(design: jd.Design) -> str:
    if design.before == math.inf:
        return "now stable" * (design.after < math.inf)
    change = design.after / design.before - 1
    return f"{percent(abs(change))} {'higher' if change > 0 else 'lower'}" if change else "unchanged"
