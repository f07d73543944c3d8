"""Prints a `Design`, for people or as JSON."""

from __future__ import annotations

import math
from typing import Any

import jaxdelay as jd
from jaxdelay.cli import console, options
from jaxdelay.cli.console import percent

_MOST_ROWS = 40
_MOST_REWEIGHTED = 10
_ENDINGS = {
    "optimal": "Proven optimal.",
    "no_gain": "Stopped early: no further link helps.",
    "exhausted": "Stopped early: no link is left that keeps the network stable and connected.",
    "iteration_limit": "The iterations ran out before the gap closed; the lower bound holds all the same.",
    "stalled": "Progress stalled before the gap closed; the lower bound holds all the same.",
    "inaccurate": "The SDP solver's answer is in doubt; the lower bound holds all the same.",
    "failed": "The SDP solver failed, so this is only the starting point.",
}


def show(design: jd.Design, as_json: bool) -> None:
    """Print the design on standard output, and its notes on standard error."""
    for line in design.notes:
        console.note(line)
    if as_json:
        console.print_json(_as_json(design))
        return
    console.say(f"{options.headline(design.original)}, at delay {console.number(design.tau)}")
    if design.alternatives:
        _show_remedies(design)
    _show_changes(design)
    console.say()
    rows = [
        ("rho_ss", _rho(design.before), _rho(design.after), _effect(design)),
        ("delay margin", design.margin_before, design.margin_after, "stable below this delay"),
    ]
    if not design.alternatives:
        gap = (
            f"the result is at most {percent(round(design.gap, 12))} above the best possible"
            if design.gap < math.inf
            else ""
        )
        rows.append(("lower bound", "", design.lower_bound, gap))
    rows.append(("hard limit", "", design.hard_limit, "no network on these nodes does better at this delay"))
    console.table(rows, ("", "before", "after", ""))
    if design.status in _ENDINGS and not design.alternatives:
        console.say()
        console.say(_ENDINGS[design.status])


def _as_json(design: jd.Design) -> dict[str, Any]:
    keys = ("verb", "method", "tau", "before", "after", "lower_bound", "gap", "hard_limit", "status")
    result = {key: getattr(design, key) for key in (*keys, "margin_before", "margin_after", "history", "notes")}
    result["changes"] = [
        {
            "action": change.action,
            **options.link_as_json(design.original, *change[:2]),
            "before": change.before,
            "after": change.after,
        }
        for change in design.changes
    ]
    if design.scale is not None:
        result["scale"] = design.scale
    if design.alternatives:
        result["alternatives"] = {verb: _as_json(other) for verb, other in design.alternatives.items()}
    return result


def _show_remedies(best: jd.Design) -> None:
    console.say()
    rows = [
        (
            verb,
            _summary(design),
            _rho(design.after),
            _effect(design),
            design.margin_after,
            "<- best" * (verb == best.verb and bool(best.changes)),
        )
        for verb, design in best.alternatives.items()
    ]
    console.table(
        [("as it is", "", _rho(best.before), "", best.margin_before, ""), *rows],
        ("remedy", "", "rho_ss", "", "delay margin", ""),
    )


def _show_changes(design: jd.Design) -> None:
    console.say()
    summary = _summary(design)
    console.say(f"{design.verb.capitalize()}: {summary}")
    if design.scale is not None or not design.changes:
        return
    network, changes = design.original, design.changes
    ends = [[network.names[network.index(node)] for node in change[:2]] for change in changes]
    if design.verb == "reweight":
        rows = sorted(
            ([*names, c.before, c.after] for names, c in zip(ends, changes, strict=True)),
            key=lambda row: -abs(float(row[3]) - float(row[2])),
        )
        console.table(rows[:_MOST_REWEIGHTED], ("source", "target", "weight before", "after"))
        hidden = len(rows) - _MOST_REWEIGHTED
    else:
        # A rewiring move is two changes, and the measure is known after both.
        each = len(changes) // (len(design.history) - 1)
        steps = [
            _rho(design.history[count // each], 4) if count % each == 0 else "" for count in range(1, len(changes) + 1)
        ]
        rows = [
            (count, c.action, *names, c.before or c.after, step)
            for count, (c, names, step) in enumerate(zip(changes, ends, steps, strict=True), 1)
        ]
        # A long list is thinned evenly, so that its last column still shows the whole curve.
        stride = each * math.ceil(len(rows) / _MOST_ROWS / each) if len(rows) > _MOST_ROWS else 1
        shown = rows[::-stride][::-1]
        console.table(shown, ("", "", "source", "target", "weight", "rho so far"))
        hidden = len(rows) - len(shown)
    if hidden > 0:
        console.say(f"  and {hidden} more; --json lists them all")


def _summary(design: jd.Design) -> str:
    if design.scale is not None:
        return f"multiply every weight by {console.number(design.scale)}"
    actions = [change.action for change in design.changes]
    counts = [(action, actions.count(action)) for action in ("add", "remove", "reweight")]
    return ", ".join(f"{action} {count} link{'s' * (count > 1)}" for action, count in counts if count) or "no change"


def _rho(value: float, digits: int = 6) -> str:
    return f"{value:.{digits}g}" if value < math.inf else "unstable"


def _effect(design: jd.Design) -> str:
    if design.before == math.inf:
        return "now stable" * (design.after < math.inf)
    change = design.after / design.before - 1
    return f"{percent(abs(change))} {'higher' if change > 0 else 'lower'}" if change else "unchanged"
