"""The `analyze` command."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Hashable
from functools import partial

import jaxdelay as jd
from jaxdelay.cli import console, options
from jaxdelay.cli.console import number, percent
from jaxdelay.cli.destinations import write_files
from jaxdelay.cli.flags import given_settings
from jaxdelay.cli.wording import HARD_LIMIT, headline, name_of
from jaxdelay.display import Columns
from jaxdelay.sweep.settings.lookup import keeps_the_dynamics

_FEW = 5
_KEYS = ("tau", "delay_margin", "stable", "rho_ss", "rho_tilde", "hard_limit", "delay_slope", "settling_rate")
_WHY_NOT = {
    "grow": "no new link lowers rho_ss",
    "sparsify": "no removal lowers rho_ss",
    "reweight": "the weights are the best for their total",
}
_WHY_NOT_KNOWN = {
    "grow": "no link that was tried helps at a small weight",
    "sparsify": "no small cut in a link's weight helps",
    "reweight": "no small shift of weight helps",
}


def register(commands: options.Commands) -> None:
    """Add the command."""
    parser = options.add_command(commands, "analyze", "tell how noisy a network is, and what could help", _run)
    options.add_network_and_delay(parser)
    parser.add_argument("--top", type=options.whole_number, default=_FEW, metavar="N", help="nodes and links to show")
    parser.add_argument("--node-table", metavar="FILE", help="write every node's variance and share as CSV")
    parser.add_argument("--link-table", metavar="FILE", help="write every link's sensitivity as CSV")
    options.add_shared_options(parser)


def _run(args: argparse.Namespace) -> None:
    network = options.load_network(args.network, args)
    with (
        options.computing(args, "analysing the network"),
        warnings.catch_warnings(action="ignore", category=jd.PrecisionWarning),
    ):
        keywords = options.model_keywords(network, args)
        analysis = jd.analyze(network, args.tau, precision=args.precision, **keywords)
        for note in analysis.notes:  # the warnings that are ignored above are among them
            console.note(note)
        write_files(
            (args.node_table, partial(_write_table, analysis, "nodes")),
            (args.link_table, partial(_write_table, analysis, "links")),
            (args.plot, partial(_draw, analysis)),
        )
    shown = args.top if analysis.stable else 0
    nodes = analysis.columns("nodes", shown)
    links = analysis.columns("links", shown)
    if args.json:
        console.print_json(_as_json(analysis, nodes, links))
        return
    _show_summary(analysis)
    if analysis.stable:
        _show_parts(analysis, nodes, links)
    else:
        _show_instability(analysis, margin_scales=network.latency is None and keeps_the_dynamics(given_settings(args)))
    if analysis.best_gains:
        console.say()
        console.say("The best gains found for these links")
        console.table([analysis.best_gains], analysis.best_gains._fields)


def _write_table(analysis: jd.Analysis, table: str, path: str) -> None:
    from jaxdelay.io.writing import write_table

    columns = analysis.columns(table)
    write_table(path, columns, zip(*columns.values(), strict=True))


def _draw(analysis: jd.Analysis, path: str) -> None:
    from jaxdelay.plot.figures import analysis_figure

    jd.plot.save_figure(analysis_figure(analysis), path)


def _as_json(analysis: jd.Analysis, nodes: Columns, links: Columns) -> dict[str, object]:
    network = analysis.network
    return {
        "nodes": network.n,
        "links": network.m,
        **{key: getattr(analysis, key) for key in _KEYS},
        "top_nodes": _records(nodes),
        "top_links": _records(links),
        "advice": {remedy: _advice_as_json(network, advice) for remedy, advice in analysis.advice.items()},
        "best_gains": None if analysis.best_gains is None else analysis.best_gains._asdict(),
        "notes": analysis.notes,
    }


def _records(columns: Columns) -> list[dict[str, object]]:
    rows = zip(*columns.values(), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def _advice_as_json(network: jd.Network, advice: jd.Advice) -> dict[str, object]:
    links = [
        {
            "source": source,
            "target": target,
            "source_name": name_of(network, source),
            "target_name": name_of(network, target),
            "sensitivity": sensitivity,
        }
        for source, target, sensitivity in advice.links
    ]
    return {"can_help": advice.can_help, "links": links}


def _show_summary(analysis: jd.Analysis) -> None:
    tau = analysis.tau
    margin = analysis.delay_margin
    rate = analysis.settling_rate
    console.say(headline(analysis.network, analysis.model_words))
    rows: list[tuple[str, object, str]] = [
        ("delay tau", tau, f"{percent(tau / margin)} of the margin" if margin else ""),
        ("delay margin", margin, "stable below this delay" if margin else "not stable even without a common delay"),
    ]
    if analysis.stable:
        rows += [
            ("rho_ss", analysis.rho_ss, "steady variance of the disagreement; lower is better"),
            ("rho_tilde", analysis.rho_tilde, "the paper's surrogate for rho_ss"),
            ("hard limit", analysis.rho_tilde and analysis.hard_limit, HARD_LIMIT),
            ("settling rate", rate, "without noise, disagreement decays like exp(-rate t)"),
        ]
    else:
        growth = "" if rate is None else f"disagreement grows at rate {number(max(0.0, -rate))}"
        rows.append(("rho_ss", "unbounded", growth))
    console.table(row for row in rows if row[1] is not None)


def _show_instability(analysis: jd.Analysis, margin_scales: bool) -> None:
    """`margin_scales` says that the margin is inversely proportional to the weights."""
    tau = analysis.tau
    margin = analysis.delay_margin
    excess = tau - margin
    console.say()
    if margin == 0:
        parts = "the weights" if analysis.agent is None else "the weights or the gains"
        console.say(f"UNSTABLE even at tau = 0. Change {parts}.")
    elif tau < 0.999 * margin:
        console.say("UNBOUNDED: followers trail the leaders by their speed, which noise drives without bound.")
        console.say("Give the agents damping, or leave out --fresh-own-state.")
    elif excess < 1e-5 * margin:
        console.say("UNSTABLE: the delay is at the margin, or within rounding of it. Lower it, or the weights.")
    else:
        console.say(f"UNSTABLE: the delay is {number(excess)} ({percent(excess / margin)}) past the margin.")
        weights = f"multiply all weights by less than {number(margin / tau)}" if margin_scales else "change the weights"
        removals_may_help = analysis.advice["sparsify"].can_help is not False
        remedies = "rescale, reweight or sparsify" if removals_may_help else "rescale or reweight"
        console.say(f"Lower the delay, or {weights}; try jaxdelay {remedies}.")


def _show_parts(analysis: jd.Analysis, nodes: Columns, links: Columns) -> None:
    if nodes["node"]:
        shares = [percent(share) if isinstance(share, float) else "" for share in nodes["share"]]
        console.say()
        console.say("Nodes that stray most")
        header = ("node", "variance", "share of rho_ss" if any(shares) else "")
        console.table(zip(nodes["node"], nodes["variance"], shares, strict=True), header)
    if links["source"]:
        console.say()
        console.say("Links that matter most (more weight helps where the sensitivity is negative)")
        console.table(zip(*links.values(), strict=True), list(links))
    console.say()
    console.say("What can help")
    console.table((remedy, _verdict(analysis.network, remedy, advice)) for remedy, advice in analysis.advice.items())


def _verdict(network: jd.Network, remedy: str, advice: jd.Advice) -> str:
    if advice.can_help is None:
        if remedy == "grow" and network.latency is not None and not network.speed:
            return "not known: it depends on the new link's latency"
        return f"not known: {_WHY_NOT_KNOWN[remedy]}"
    if not advice.can_help:
        return f"no: {_WHY_NOT[remedy]}"
    if remedy == "reweight":
        return f"yes: {_shift_of_weight(network, advice)}"
    action = "add" if remedy == "grow" else "remove"
    return f"yes: {action} " + " or ".join(_link_name(network, link) for link in advice.links)


def _shift_of_weight(network: jd.Network, advice: jd.Advice) -> str:
    links = sorted(advice.links, key=lambda link: link[2])
    least_sensitivity = links[0][2]
    shifts = []
    if least_sensitivity < 0:
        shifts.append(f"more on {_link_name(network, links[0])}")
    if len(links) > 1 or least_sensitivity > 0:
        shifts.append(f"less on {_link_name(network, links[-1])}")
    return ", ".join(shifts)


def _link_name(network: jd.Network, link: tuple[Hashable, Hashable, float]) -> str:
    source, target, _ = link
    joint = "->" if network.directed else "-"
    return f"{name_of(network, source)} {joint} {name_of(network, target)}"
