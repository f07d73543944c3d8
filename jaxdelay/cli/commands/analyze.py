"""The `analyze` command."""

from __future__ import annotations

import argparse
import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import jaxdelay as jd
from jaxdelay.cli import console, options, wording
from jaxdelay.cli.console import number
from jaxdelay.cli.destinations import draw, write_files
from jaxdelay.cli.options import add_flags, given_settings
from jaxdelay.cli.robustness import add_failures_flag, show_failures, wants_failures
from jaxdelay.cli.wording import Times, link_name
from jaxdelay.display import counted, percent, room_in_words
from jaxdelay.settings.lookup import keeps_the_dynamics
from jaxdelay.settings.table import SETTINGS

if TYPE_CHECKING:
    from jaxdelay.explain.advice import Advice

_FEW = 5
_MOST_OUTPUTS = 40
_HEADROOMS = {
    "headroom": "the room on tau that the best gains must leave, like 50% (default: 20% of total room)",
    "total_headroom": "the same, on tau and every latency together",
}
_WHY_NOT = {
    "grow": "no new link lowers rho_ss",
    "sparsify": "no removal lowers rho_ss",
    "reweight": "the weights are the best for their total",
}
_WHY_NOT_KNOWN = {
    "grow": "no link that was tried helps, even at a small weight",
    "sparsify": "no removal that was tried helps",
    "reweight": "no small shift of weight helps",
}


def register(commands: options.Commands) -> None:
    """Add the command."""
    parser = options.add_command(commands, "analyze", "tell how noisy a network is, and what could help", _run)
    options.add_network_and_delay(parser)
    parser.add_argument("--top", type=options.whole_number, default=_FEW, metavar="N", help="nodes and links to show")
    parser.add_argument("--node-table", metavar="FILE", help="write every node's variance, share and failure as CSV")
    parser.add_argument("--link-table", metavar="FILE", help="write every link's sensitivity as CSV")
    for name, about in _HEADROOMS.items():
        add_flags(parser, [replace(SETTINGS[name], help=about)])
    add_failures_flag(parser)
    options.add_shared_options(parser)


def _run(args: argparse.Namespace) -> None:
    network = options.load_network(args.network, args)
    # The warnings that are ignored here are among the notes.
    quietly = warnings.catch_warnings(action="ignore", category=jd.PrecisionWarning)
    is_light = options.is_light_work(network, args)
    with options.computing(args, "analysing the network", is_light=is_light), quietly:
        keywords = options.model_keywords(network, args) | options.design_keywords(network, args)
        analysis = jd.analyze(network, args.tau, precision=args.precision, **keywords)
        options.tell(args, *analysis.notes)
        for failures in analysis.robustness.kinds:
            if not (analysis.stable and wants_failures(args.failures, failures)):
                analysis.skip_failures(failures)
        if args.failures:  # the table of nodes would not wait for them
            analysis.has_values(analysis.robustness.nodes)
        write_files(
            (args.node_table, partial(_write_table, analysis, "nodes")),
            (args.link_table, partial(_write_table, analysis, "links")),
            (args.plot, partial(draw, analysis)),
        )
        if args.json:
            outputs = _output_names(analysis, given_settings(args)) or None
            console.print_json(analysis.as_json(args.top) | {"outputs": outputs})
        else:
            _show(analysis, args)
        options.tell(args, *analysis.notes)  # the parts that are computed when read may add some


def _show(analysis: jd.Analysis, args: argparse.Namespace) -> None:
    """The basic numbers come first, and then the parts that take more work."""
    settings = options.settings_for(analysis.network, args)
    times = Times.of(analysis.model)
    _show_summary(analysis, times)
    if analysis.stable:
        _show_outputs(analysis, settings)
        _show_parts(analysis, args.top, times)
        for failures in analysis.robustness.kinds:
            show_failures({"": failures}, analysis.has_values(failures))
    else:
        margin_scales = analysis.network.latency is None and keeps_the_dynamics(settings)
        _show_instability(analysis, times, margin_scales)
    gains = analysis.best_gains
    if gains:
        columns: dict[str, object] = {"position": gains.position, "velocity": gains.velocity, "rho_ss": gains.rho_ss}
        if analysis.network.latency is not None:
            columns["total room"] = room_in_words(gains.total_room)
        columns["room"] = room_in_words(gains.room)
        console.say()
        console.say("The best gains found for these links")
        console.table([list(columns.values())], list(columns))


def _write_table(analysis: jd.Analysis, table: str, path: str) -> None:
    from jaxdelay.io.writing import write_table

    columns = analysis.columns(table)
    write_table(path, columns, zip(*columns.values(), strict=True))


def _show_summary(analysis: jd.Analysis, times: Times) -> None:
    model = analysis.model
    tau = analysis.tau
    margin = analysis.delay_margin
    rate = analysis.settling_rate
    console.say(wording.headline(analysis.network, analysis.model.describe()))
    wording.show_leaders(analysis.network, model.leaders_by_label)
    rows: list[tuple[str, object, str]] = [
        ("delay tau", times.delay(tau), f"{percent(tau / margin)} of the margin" if 0 < margin < math.inf else "")
    ]
    if analysis.stable and analysis.network.latency is not None:
        rows.append(("total room", room_in_words(analysis.total_room), wording.TOTAL_ROOM))
    has_margin = margin > 0 or analysis.stable
    rows.append(("delay margin", times.delay(margin), times.about_margin if has_margin else "no delay is tolerated"))
    if analysis.stable:
        later = analysis.rho_one_period_later
        settling = None if rate is None else times.rate(rate)
        rows += [
            ("rho_ss", wording.variance(analysis.rho_ss, analysis.standard_error), wording.about_rho(model)),
            ("all nodes", analysis.rho_of_all_nodes, wording.ALL_NODES),
            ("one period later", None if later is None else wording.variance(later), wording.ONE_PERIOD_LATER),
            ("RMS error", analysis.rms_error, wording.about_rms(model)),
            ("control effort", analysis.control_effort, wording.EFFORT),
            ("string gain", analysis.string_gain, "the most by which an agent amplifies the error ahead; keep it to 1"),
            ("rho_tilde", analysis.rho_tilde, "the paper's surrogate for rho_ss"),
            ("hard limit", analysis.hard_limit or None, wording.HARD_LIMIT),
            ("settling rate", settling, "without noise, errors decay like exp(-rate t)"),
        ]
    else:
        growth = "" if rate is None else f"errors grow at rate {times.rate(max(0.0, -rate))}"
        rows.append(("rho_ss", "unbounded", growth))
    if analysis.least_headway is not None:
        headway = "none" if analysis.least_headway == math.inf else times.plain(analysis.least_headway)
        rows.append(("least headway", headway, "the least that makes the string stable, if all agents keep it"))
    if analysis.stable_losses is not None:
        from jaxdelay.explain.notes import losses_in_words

        rows.append(("stable at losses", losses_in_words(analysis.stable_losses), "at this delay, with these weights"))
    console.table(row for row in rows if row[1] is not None)


def _show_instability(analysis: jd.Analysis, times: Times, margin_scales: bool) -> None:
    """`margin_scales` says that the margin is inversely proportional to the weights."""
    model = analysis.model
    tau = analysis.tau
    margin = analysis.delay_margin
    excess = tau - margin
    console.say()
    if model.period is not None and model.has_modes:
        cause = "this period and this packet loss" if model.packet_loss else "this period"
        console.say(f"UNSTABLE: the weights are too high for this delay with {cause}.")
        console.say("Shorten the period or the delay, or lower the weights; try jaxdelay rescale or reweight.")
    elif model.period is not None:
        console.say(f"UNSTABLE at this delay with this period{' and these losses' * bool(model.worst_loss)}.")
        console.say(
            "Shorten the period or the delay, or change the gains or the weights; try jaxdelay tune or reweight."
        )
    elif margin == 0:
        parts = "the weights" if model.system.agent.is_the_papers else "the weights or the gains"
        parts = parts if model.network.m else "the agents' damping"
        console.say(f"UNSTABLE even at tau = 0. Change {parts}.")
    elif tau < 0.999 * margin:
        console.say(
            "UNBOUNDED: the common velocity drifts without bound, and the latencies turn it into position errors."
        )
        console.say("Give the agents damping, name --leaders, or leave out --fresh-own-state.")
    elif excess < 1e-5 * margin:
        console.say("UNSTABLE: the delay is at the margin, or within rounding of it. Lower it, or the weights.")
    else:
        console.say(f"UNSTABLE: the delay is {times.plain(excess)} ({percent(excess / margin)}) past the margin.")
        weights = f"multiply all weights by less than {number(margin / tau)}" if margin_scales else "change the weights"
        removals_may_help = analysis.advice["sparsify"].can_help is not False
        remedies = "rescale, reweight or sparsify" if removals_may_help else "rescale or reweight"
        console.say(f"Lower the delay, or {weights}; try jaxdelay {remedies}.")


def _output_names(analysis: jd.Analysis, settings: Mapping[str, Any]) -> list[str]:
    """What each row of the chosen output is."""
    name = analysis.network.name_of
    origin = "average" if analysis.model.subspace.drifts else "reference"
    names = [f"{name(node)} - {origin}" for node in settings.get("observe", ())]
    names += [f"{name(one)} - {name(other)}" for one, other in settings.get("pairs", ())]
    for place, group in enumerate(settings.get("groups", ()), 1):
        names += [f"{name(node)} - average of group {place}" for node in group]
    if settings.get("gaps"):
        from jaxdelay.functions.outputs import gap_rows

        network = analysis.network
        names += [f"{network.names[i]} - {network.names[j]}" for i, j in network.edges[gap_rows(network)].tolist()]
    return names


def _show_outputs(analysis: jd.Analysis, settings: Mapping[str, Any]) -> None:
    if analysis.output_variance is None:
        return
    variances = analysis.output_variance.tolist()
    names = _output_names(analysis, settings)
    rows = [(name, value, math.sqrt(max(value, 0))) for name, value in zip(names, variances, strict=True)]
    console.say()
    console.say("The chosen outputs")
    console.table(rows[:_MOST_OUTPUTS], ("output", "variance", "RMS"))
    if len(rows) > _MOST_OUTPUTS:
        console.say(f"  and {len(rows) - _MOST_OUTPUTS:,} more; --json lists them all")


def _show_parts(analysis: jd.Analysis, top: int, times: Times) -> None:
    nodes = analysis.columns("nodes", top)
    if nodes["node"]:
        shares = [percent(share) if isinstance(share, float) else "" for share in nodes["share"]]
        console.say()
        console.say("Nodes that contribute most")
        del nodes["share"]
        if any(shares):
            nodes["share of rho_ss"] = shares
        _show_with_failures(nodes)
    links = analysis.columns("links", top)
    if links["source"]:
        if "latency" in links:
            links["latency"] = [times.plain(latency) for latency in links["latency"]]
        console.say()
        console.say("Links that matter most (more weight helps where the sensitivity is negative)")
        _show_with_failures(links)
    console.say()
    console.say("What can help")
    rows = []
    for remedy, advice in analysis.advice.items():
        first, *others = _verdict(analysis, remedy, advice)
        rows += [(remedy, first), *(("", line) for line in others)]
    console.table(rows)


def _show_with_failures(columns: dict[str, list]) -> None:
    """A table of nodes or of links. Their failures come last, if they are known."""
    after_failure = columns.pop("rho_after_failure")
    if None not in after_failure:
        columns["rho_ss if it fails"] = [value if value < math.inf else "unbounded" for value in after_failure]
    console.table(zip(*columns.values(), strict=True), list(columns))


def _verdict(analysis: jd.Analysis, remedy: str, advice: Advice) -> list[str]:
    """A line, or one to each link that it names."""
    network = analysis.network
    if remedy == "grow" and advice.can_help and not advice.links:
        weight = f"helps at the weight {advice.weight:.6g}"
        if advice.only_lighter:
            return [f"only a lighter link: none {weight}; grow --method sensitivity chooses the weight"]
        return [f"a lighter link does: none that was tried {weight}, but grow tries more"]
    if advice.only_lighter:
        return ["only a lighter link: no single removal helps, but less weight does; see reweight"]
    if remedy != "grow" and not network.m:
        return ["no: there are no links yet"]
    if advice.can_help is None:
        if remedy == "grow" and network.link_loss is not None:
            return ["not known: it depends on the new link's loss"]
        if remedy == "grow" and network.latency is not None and not network.speed:
            return ["not known: it depends on the new link's latency"]
        return [f"not known: {_WHY_NOT_KNOWN[remedy]}"]
    if not advice.can_help:
        return [f"no: {_WHY_NOT[remedy]}"]
    if remedy == "reweight":
        return [f"yes: {_shift_of_weight(network, advice)}"]
    return [
        ("  or " if place else "yes: ") + _whole_change(analysis, advice, place) for place in range(len(advice.links))
    ]


def _whole_change(analysis: jd.Analysis, advice: Advice, place: int) -> str:

    link = link_name(analysis.network, advice.links[place][:2])
    gain = advice.gains[place]
    effect = f"lowers rho_ss by {gain:.4g} ({percent(gain / analysis.rho_ss)})"
    if advice.weight is not None:
        return f"add {link} at the weight {number(advice.weight)}, which {effect}"
    bridges = advice.new_bridges[place]
    warning = f", but makes {counted(bridges, 'bridge')}" if bridges else ""
    return f"remove {link}, which {effect}{warning}"


def _shift_of_weight(network: jd.Network, advice: Advice) -> str:
    links = sorted(advice.links, key=lambda link: link[2])
    least_sensitivity = links[0][2]
    shifts = []
    if least_sensitivity < 0:
        shifts.append(f"more on {link_name(network, links[0][:2])}")
    if len(links) > 1 or least_sensitivity > 0:
        shifts.append(f"less on {link_name(network, links[-1][:2])}")
    return ", ".join(shifts)
