"""The N-1 tests in a report: which are worth their time, and a table to each kind of failure."""

from __future__ import annotations

import argparse
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

from jaxdelay.cli import console
from jaxdelay.cli.wording import first_few, link_name, variance
from jaxdelay.errors import InputError

if TYPE_CHECKING:
    from jaxdelay.evaluate.failures import Failures

_CUTS_NAMED = 3


class _Words(NamedTuple):
    """What a table calls the cuts of one kind of failure, and what it says of them."""

    cuts: str
    about_worst: str
    if_all_cut: str
    of_a_cut: str
    if_no_cut: str


_WORDS = {
    "link": _Words(
        "bridges",
        "after one failure that leaves the network connected",
        "every failure cuts the network",
        "each cuts nodes off",
        "no single failure cuts a node off",
    ),
    "node": _Words(
        "cut nodes",
        "of all the nodes that remain, after a loss that cuts none off",
        "every loss cuts the network",
        "each cuts others off",
        "no single loss cuts another node off",
    ),
    "leader": _Words(
        "sole leaders",
        "after one leader becomes a follower",
        "a loss leaves nodes with no leader",
        "each leaves nodes with no leader",
        "every node can follow another leader",
    ),
}


def add_failures_flag(parser: argparse.ArgumentParser) -> None:
    """`--failures` and `--no-failures`."""
    about = (
        "find rho_ss after the loss of each link, node and leader (default: unless that costs far more than the rest)"
    )
    parser.add_argument("--failures", action=argparse.BooleanOptionalAction, help=about)


def wants_failures(asked: bool | None, failures: Failures) -> bool:
    """Whether to evaluate them. If that is not the user's own choice, a note says why not."""
    if asked is not None:
        return asked
    try:
        reason = failures.why_slow
    except InputError as refusal:
        console.note(f"{failures.left_out}: {refusal}")
        return False
    if reason:
        console.note(f"{failures.left_out}, since {reason}; --failures finds it all the same")
    return not reason


def evaluated(cases: Mapping[str, Failures]) -> bool:
    """Evaluate them. Where the model has no way to, a note says so, and the report goes on."""
    for failures in cases.values():
        refusal = failures.try_to_evaluate()
        if refusal:
            console.note(refusal)
            return False
    return True


def show_failures(cases: Mapping[str, Failures], has_values: bool) -> None:
    """A column to each of `cases`, which are of one kind, under its heading. The last has its cuts named."""
    first = next(iter(cases.values()))
    *_, last = cases.values()
    if not any(len(failures.cuts) for failures in cases.values()):  # there are no links to fail
        return
    words = _WORDS[last.WHAT]
    rows = []
    if all(failures.is_unbounded for failures in cases.values()):
        rows.append(("worst rho_ss", *["unbounded"] * len(cases), words.if_all_cut))
    elif has_values:
        about = words.about_worst
        if last.is_unbounded:
            about = words.if_all_cut
        elif last.worst == math.inf > last.intact:
            about = f"UNSTABLE after the loss of {_worst_case(last)}"
        worst = ["unbounded" if failures.is_unbounded else variance(failures.worst) for failures in cases.values()]
        rows.append(("worst rho_ss", *worst, about))
        rows.append((f"worst {last.WHAT}", *map(_worst_case, cases.values()), ""))
    counts = [f"{failures.cuts.sum():,}" for failures in cases.values()]
    more = int(last.cuts.sum() - first.cuts.sum())
    rows.append((words.cuts, *counts, (f"{more:,} more than before; " if more > 0 else "") + _about_cuts(last)))
    console.say()
    console.say(f"Robustness to one failed {last.WHAT} (N-1)")
    console.table(rows, ("", *cases, "") if list(cases) != [""] else ())


def _worst_case(failures: Failures) -> str:
    if failures.intact == math.inf or failures.is_unbounded or not len(failures.cuts):
        return ""
    case = failures.worst_case
    return "no failure raises rho_ss" if case is None else _name(failures, case)


def _about_cuts(failures: Failures) -> str:
    words = _WORDS[failures.WHAT]
    (cases,) = failures.cuts.nonzero()
    if not len(cases):
        return words.if_no_cut
    names = [_name(failures, case) for case in cases[:_CUTS_NAMED].tolist()]
    return f"{words.of_a_cut}: {first_few(names, len(cases))}"


def _name(failures: Failures, case: int) -> str:
    network = failures.model.network
    label = failures.label(case)
    return link_name(network, label) if failures.WHAT == "link" else network.name_of(label)
