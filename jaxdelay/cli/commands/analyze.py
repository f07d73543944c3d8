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
from jaxdelay.display import Columns

_FEW = 5
_HARD_LIMIT = "no network on these nodes does better at this delay"


def register(commands: options.Commands) -> None:
    """Add the command."""
    parser = options.add_command(commands, "analyze", "tell how noisy a network is, and what could help", _run)
    options.add_network_and_delay(parser)
    parser.add_argument("--top", type=options.whole_number, default=_FEW, metavar="N", help="nodes and links to show")
    parser.add_argument("--node-table", metavar="FILE", help="write every node's variance and share as CSV")
    parser.add_argument("--link-table", metavar="FILE", help="write every link's sensitivity as CSV")
    options.add_shared_options(parser)


def _run(args: argparse.Namespace) -> None:
    from jaxdelay.io.writing import write_table

    def write(table: str, path: str) -> None:
        columns = analysis.columns(table)
        write_table(path, columns, zip(*columns.values(), strict=True))

    def draw(path: str) -> None:
        from jaxdelay.plot.figures import analysis_figure

        jd.plot.save_figure(analysis_figure(analysis, model), path)

    network = options.load_network(args.network, args)
    with options.computing(args), warnings.catch_warnings(action="ignore", category=jd.PrecisionWarning):
        model = options.model_keywords(args)
        model.update(options.load_model(network, args), precision=args.precision)
        with console.progress("analysing the network"):
            analysis = jd.analyze(network, args.tau, **model)
        for note in analysis.notes:  # those warnings among them
            console.note(note)
        write_files(
            (args.node_table, partial(write, "nodes")), (args.link_table, partial(write, "links")), (args.plot, draw)
        )
    nodes, links = (analysis.columns(table, args.top if analysis.stable else 0) for table in ("nodes", "links"))
    if args.json:
        console.print_json(_as_json(analysis, nodes, links))
    else:
        _show(analysis, nodes, links)


def _as_json(analysis: jd.Analysis, nodes: Columns, links: Columns) -> dict[str, object]:
    network = analysis.network
    keys = ("tau", "delay_margin", "stable", "rho_ss", "rho_tilde", "hard_limit", "delay_slope", "settling_rate")
    return {
        "nodes": network.n,
        "links": network.m,
        **{key: getattr(analysis, key) for key in keys},
        "top_nodes": [dict(zip(nodes, row, strict=True)) for row in zip(*nodes.values(), strict=True)],
        "top_links": [dict(zip(links, row, strict=True)) for row in zip(*links.values(), strict=True)],
        "advice": {
            remedy: {
                "can_help": advice.can_help,
                "links": [
                    {**options.link_as_json(network, u, v), "sensitivity": slope} for u, v, slope in advice.links
                ],
            }
            for remedy, advice in analysis.advice.items()
        },
        "best_gains": analysis.best_gains and analysis.best_gains._asdict(),
        "notes": analysis.notes,
    }


def _show(analysis: jd.Analysis, nodes: Columns, links: Columns) -> None:
    tau, margin, rate = analysis.tau, analysis.delay_margin, analysis.settling_rate
    console.say(", ".join(filter(None, (options.headline(analysis.network), analysis.model_words))))
    rows: list[tuple[str, object, str]] = [
        ("delay tau", tau, f"{percent(tau / margin)} of the margin" if margin else ""),
        ("delay margin", margin, "stable below this delay" if margin else "not stable even without a common delay"),
    ]
    if analysis.stable:
        rows += [
            ("rho_ss", analysis.rho_ss, "steady variance of the disagreement; lower is better"),
            ("rho_tilde", analysis.rho_tilde, "the paper's surrogate for rho_ss"),
            ("hard limit", analysis.rho_tilde and analysis.hard_limit, _HARD_LIMIT),
            ("settling rate", rate, "without noise, disagreement decays like exp(-rate t)"),
        ]
    else:
        growth = "" if rate is None else f"disagreement grows at rate {number(max(0.0, -rate))}"
        rows.append(("rho_ss", "unbounded", growth))
    console.table(row for row in rows if row[1] is not None)
    if analysis.stable:
        _show_parts(analysis, nodes, links)
    else:
        _show_instability(analysis)
    if gains := analysis.best_gains:
        console.say()
        console.say("The best gains found for these links")
        console.table([gains], gains._fields)


def _show_instability(analysis: jd.Analysis) -> None:
    tau, margin = analysis.tau, analysis.delay_margin
    remedies = (
        "rescale or reweight" if analysis.advice["sparsify"].can_help is False else "rescale, reweight or sparsify"
    )
    console.say()
    if margin == 0:
        console.say(f"UNSTABLE even at tau = 0. Change the weights{' or the gains' * bool(analysis.agent)}.")
    elif tau < 0.999 * margin:
        console.say("UNBOUNDED: followers trail the leaders by their speed, which noise drives without bound.")
        console.say("Give the agents damping, or leave out --fresh-own-state.")
    elif (excess := tau - margin) < 1e-5 * margin:
        console.say("UNSTABLE: the delay is at the margin, or within rounding of it. Lower it, or the weights.")
    else:
        console.say(f"UNSTABLE: the delay is {number(excess)} ({percent(excess / margin)}) past the margin.")
        scales = analysis.network.latency is None and analysis.agent is None  # the margin goes as 1/weight
        weights = f"multiply all weights by less than {number(margin / tau)}" if scales else "change the weights"
        console.say(f"Lower the delay, or {weights}; try jaxdelay {remedies}.")


def _show_parts(analysis: jd.Analysis, nodes: Columns, links: Columns) -> None:
    if nodes["node"]:
        shares = [percent(share) if isinstance(share, float) else "" for share in nodes["share"]]
        console.say()
        console.say("Nodes that stray most")
        header = ("node", "variance", "share of rho_ss" * any(shares))
        console.table(zip(nodes["node"], nodes["variance"], shares, strict=True), header)
    if links["source"]:
        console.say()
        console.say("Links that matter most (more weight helps where the sensitivity is negative)")
        console.table(zip(*links.values(), strict=True), list(links))
    console.say()
    console.say("What can help")
    console.table((remedy, _verdict(analysis.network, remedy, advice)) for remedy, advice in analysis.advice.items())


def _verdict(network: jd.Network, remedy: str, advice: jd.Advice) -> str:
    def name(link: tuple[Hashable, Hashable, float]) -> str:
        return (" -> " if network.directed else " - ").join(network.names[network.index(node)] for node in link[:2])

    if advice.can_help is None and remedy == "grow" and network.latency is not None and not network.speed:
        return "not known: it depends on the new link's latency"
    if advice.can_help is None:
        why = {
            "grow": "no link that was tried helps at a small weight",
            "sparsify": "no small cut in a link's weight helps",
        }
        return f"not known: {why.get(remedy, 'no small shift of weight helps')}"
    if not advice.can_help:
        why = {"grow": "no new link lowers rho_ss", "sparsify": "no removal lowers rho_ss"}
        return f"no: {why.get(remedy, 'the weights are the best for their total')}"
    if remedy == "reweight":
        links = sorted(advice.links, key=lambda link: link[2])
        more = [f"more on {name(links[0])}"] * (links[0][2] < 0)
        less = [f"less on {name(links[-1])}"] * (len(links) > 1 or links[0][2] > 0)
        return "yes: " + ", ".join(more + less)
    return f"yes: {'add' if remedy == 'grow' else 'remove'} " + " or ".join(map(name, advice.links))
