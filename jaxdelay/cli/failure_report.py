"""The N-1 test in a report: the worst single failure, and the bridges."""

from __future__ import annotations

import argparse
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

from jaxdelay.cli import console
from jaxdelay.cli.wording import first_few, link_name, variance
from jaxdelay.errors import InputError
from jaxdelay.progress import report

if TYPE_CHECKING:
    from jaxdelay.evaluate.failures import Failures
    from jaxdelay.model.model import Model

_MOST_LOSSY_LINKS = 100
_MOST_BY_INTEGRAL = 200
_BRIDGES_NAMED = 3


def add_failures_flag(parser: argparse.ArgumentParser) -> None:
    """`--failures` and `--no-failures`."""
    about = "find rho_ss after each single failure (default: unless that costs far more than the answer)"
    parser.add_argument("--failures", action=argparse.BooleanOptionalAction, help=about)


def wants_failures(asked: bool | None, model: Model, is_estimate: bool) -> bool:
    """Whether to evaluate them. If that is not the user's own choice, a note says why not."""
    if asked is not None:
        return asked
    if is_estimate:
        reason = "its estimates are rough and cost far more than the value"
    elif model.packet_loss and model.network.m > _MOST_LOSSY_LINKS:
        reason = "under packet loss each link costs a whole evaluation"
    elif (
        model.has_modes and model.output is not None and model.noise is not None and model.network.n > _MOST_BY_INTEGRAL
    ):
        reason = "with both an output and noise it has no closed form"
    else:
        return True
    console.note(f"rho_ss after a failure is left out, since {reason}; --failures finds it all the same")
    return False


def evaluated(cases: Mapping[str, Failures]) -> bool:
    """Evaluate them. Where the model has no way to, a note says so, and the report goes on."""
    try:
        for done, failures in enumerate(cases.values()):
            report("failing each link", done, len(cases))
            _ = failures.rho
    except InputError as refusal:
        console.note(f"rho_ss after a failure is left out: {refusal}")
        return False
    return True


def failures_as_json(failures: Failures, has_values: bool, suffix: str = "") -> dict[str, object]:
    """`worst_failure` is null where it is unstable or left out. Only in the first case has it a link."""
    case = failures.worst_case if has_values else None
    return {
        f"worst_failure{suffix}": failures.worst if has_values else None,
        f"worst_link{suffix}": None if case is None else failures.ends(case),
        f"bridges{suffix}": failures.bridges,
    }


def show_failures(cases: Mapping[str, Failures], has_values: bool) -> None:
    """A column to each of `cases`, under its heading. The last is the one whose bridges are named."""
    first = next(iter(cases.values()))
    *_, last = cases.values()
    rows = []
    if all(failures.is_bridge.all() for failures in cases.values()):
        rows.append(("worst rho_ss", *["unbounded"] * len(cases), "every failure cuts the network"))
    elif has_values:
        worst = ["" if failures.is_bridge.all() else variance(failures.worst) for failures in cases.values()]
        rows.append(("worst rho_ss", *worst, "after one failure that leaves the network connected"))
        rows.append(("worst link", *map(_worst_link, cases.values()), ""))
    counts = [f"{failures.is_bridge.sum():,}" for failures in cases.values()]
    more = int(last.is_bridge.sum() - first.is_bridge.sum())
    rows.append(("bridges", *counts, (f"{more:,} more than before; " if more > 0 else "") + _about_bridges(last)))
    console.say()
    console.say("Robustness to one failed link (N-1)")
    console.table(rows, ("", *cases, "") if len(cases) > 1 else ())


def _worst_link(failures: Failures) -> str:
    if failures.intact == math.inf:
        return ""
    if failures.is_bridge.all():
        return "every failure cuts the network"
    case = failures.worst_case
    return "no failure raises rho_ss" if case is None else link_name(failures.model.network, failures.ends(case))


def _about_bridges(failures: Failures) -> str:
    (cases,) = failures.is_bridge.nonzero()
    if not len(cases):
        return "no single failure cuts a node off"
    names = [link_name(failures.model.network, failures.ends(case)) for case in cases[:_BRIDGES_NAMED].tolist()]
    return f"each cuts nodes off: {first_few(names, len(cases))}"
