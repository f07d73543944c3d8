"""The `analyze` command."""

from __future__ import annotations

import argparse
from typing import Any

import jaxdelay as jd
from jaxdelay.cli import console, options
from jaxdelay.cli.console import number, percent

_FEW = 5


def register(commands: Any) -> None:
    """Add the command."""
    parser = options.add_command(commands, "analyze", "tell how noisy a network is, and what could help", _run)
    options.add_network_and_delay(parser)
    parser.add_argument("--top", type=options.whole_number, default=_FEW, metavar="N", help="nodes and links to show")
    parser.add_argument("--node-table", metavar="FILE", help="write every node's variance and share as CSV")
    parser.add_argument("--link-table", metavar="FILE", help="write every link's sensitivity as CSV")
    options.add_shared_options(parser)


def _run(args: argparse.Namespace) -> None:
    from jaxdelay.io.writing import write_table

    network = options.load_network(args.network, args)
    options.check_destinations(args.plot, tables=(args.node_table, args.link_table))
    with options.computing(args):
        model = options.load_model(network, args)
        with console.progress("decomposing the network"):
            analysis = jd.analyze(network, args.tau, precision=args.precision, **model)
        nodes, links = _node_rows(analysis), _link_rows(analysis)
        if args.json:
            console.print_json(_as_json(analysis, nodes[: args.top], links[: args.top]))
        else:
            _show(analysis, nodes[: args.top], links[: args.top])
        for path, header, rows in ((args.node_table, _NODE, nodes), (args.link_table, _LINK, links)):
            if path:
                write_table(path, header, rows)
                console.note(f"wrote {path}")
        if args.plot:
            from jaxdelay.plot.figures import analysis_figure

            options.save_plot(analysis_figure(network, analysis.tau, **model), args.plot)


_NODE = ("node", "variance", "share")
_LINK = ("source", "target", "weight", "sensitivity")


def _node_rows(analysis: jd.Analysis) -> list[tuple[Any, ...]]:
    rows = zip(analysis.network.names, analysis.variance.tolist(), analysis.share.tolist(), strict=True)
    return sorted(rows, key=lambda row: (-round(row[2], 12), -row[1]))


def _link_rows(analysis: jd.Analysis) -> list[tuple[Any, ...]]:
    network, names = analysis.network, analysis.network.names
    links = zip(network.edges.tolist(), network.weights.tolist(), analysis.sensitivity.tolist(), strict=True)
    rows = [(names[i], names[j], weight, slope) for (i, j), weight, slope in links]
    return sorted(rows, key=lambda row: -abs(row[2] * row[3]))


def _as_json(analysis: jd.Analysis, nodes: list[tuple[Any, ...]], links: list[tuple[Any, ...]]) -> dict[str, Any]:
    network = analysis.network
    keys = ("tau", "delay_margin", "stable", "rho_ss", "rho_tilde", "hard_limit", "delay_slope", "settling_rate")
    return {
        "nodes": network.n,
        "links": network.m,
        **{key: getattr(analysis, key) for key in keys},
        "top_nodes": [dict(zip(_NODE, row, strict=True)) for row in nodes if analysis.stable],
        "top_links": [dict(zip(_LINK, row, strict=True)) for row in links if analysis.stable],
        "advice": {
            remedy: {
                "can_help": advice.can_help,
                "links": [
                    {**options.link_as_json(network, u, v), "sensitivity": slope} for u, v, slope in advice.links
                ],
            }
            for remedy, advice in analysis.advice.items()
        },
    }


def _show(analysis: jd.Analysis, nodes: list[tuple[Any, ...]], links: list[tuple[Any, ...]]) -> None:
    tau, margin = analysis.tau, analysis.delay_margin
    console.say(options.headline(analysis.network))
    rows = [
        ("delay tau", tau, f"{percent(tau / margin)} of the margin"),
        ("delay margin", margin, "stable below this delay"),
    ]
    if not analysis.stable:
        console.table(
            [*rows, ("rho_ss", "unbounded", f"disagreement grows at rate {number(max(0.0, -analysis.settling_rate))}")]
        )
        console.say()
        if (excess := tau - margin) < 1e-5 * margin:
            console.say("UNSTABLE: the delay is at the margin, or within rounding of it. Lower it, or the weights.")
            return
        console.say(f"UNSTABLE: the delay is {number(excess)} ({percent(excess / margin)}) past the margin.")
        remedies = "rescale, reweight or sparsify" if analysis.advice["sparsify"].can_help else "rescale or reweight"
        console.say(
            f"Lower the delay, or multiply all weights by less than {number(margin / tau)}; try jaxdelay {remedies}."
        )
        return
    rows.append(("rho_ss", analysis.rho_ss, "steady variance of the disagreement; lower is better"))
    if analysis.rho_tilde is not None:
        rows.append(("rho_tilde", analysis.rho_tilde, "the paper's surrogate for rho_ss"))
        rows.append(("hard limit", analysis.hard_limit, "no network on these nodes does better at this delay"))
    rows.append(("settling rate", analysis.settling_rate, "without noise, disagreement decays like exp(-rate t)"))
    console.table(rows)
    if nodes:
        console.say()
        console.say("Nodes that stray most")
        console.table(
            [(name, variance, percent(share)) for name, variance, share in nodes], (*_NODE[:2], "share of rho_ss")
        )
        console.say()
        console.say("Links that matter most (more weight helps where the sensitivity is negative)")
        console.table(links, _LINK)
    console.say()
    console.say("What can help")
    console.table((remedy, _verdict(analysis.network, remedy, advice)) for remedy, advice in analysis.advice.items())


def _verdict(network: jd.Network, remedy: str, advice: jd.Advice) -> str:
    def name(link: tuple[Any, Any, float]) -> str:
        return " - ".join(network.names[network.index(node)] for node in link[:2])

    if not advice.can_help:
        why = {"grow": "no new link lowers rho_ss", "sparsify": "no removal lowers rho_ss"}
        return f"no: {why.get(remedy, 'the weights are the best for their total')}"
    if remedy == "reweight":
        links = sorted(advice.links, key=lambda link: link[2])
        more = [f"more on {name(links[0])}"] * (links[0][2] < 0)
        less = [f"less on {name(links[-1])}"] * (len(links) > 1 or links[0][2] > 0)
        return "yes: " + ", ".join(more + less)
    return f"yes: {'add' if remedy == 'grow' else 'remove'} " + " or ".join(map(name, advice.links))
