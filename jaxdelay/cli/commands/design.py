"""The commands that change a network: improve, grow, sparsify, rewire, reweight and rescale."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import jaxdelay as jd
from jaxdelay.cli import console, design_report, options
from jaxdelay.cli.destinations import write_files
from jaxdelay.cli.options import positive_number, whole_number
from jaxdelay.errors import InputError

_Keywords = Callable[[argparse.Namespace, "jd.Network"], dict[str, Any]]


def register(commands: Any) -> None:
    """Add the commands."""
    for verb, summary, add_arguments, keywords in (
        ("improve", "try every remedy with a modest budget, and keep the best", _add_improve, _improve),
        ("grow", "add the links that help most", _add_grow, _grow),
        ("sparsify", "remove the links that hurt most", _add_sparsify, _sparsify),
        ("rewire", "move links: drop one and add another, up to K times", _add_rewire, _rewire),
        ("reweight", "find the best weights within a budget, with a proof", _add_reweight, _reweight),
        ("rescale", "multiply every weight by the best factor", lambda _: None, lambda *_: {}),
    ):
        parser = options.add_command(commands, verb, summary, partial(_run, verb, keywords))
        options.add_network_and_delay(parser)
        add_arguments(parser)
        parser.add_argument(
            "-o", "--out", metavar="FILE", help="write the result: .csv, .edges, .graphml, .gml, .gexf, .mtx"
        )
        options.add_shared_options(parser)


def _run(verb: str, keywords: _Keywords, args: argparse.Namespace) -> None:
    network = options.load_network(args.network, args)
    settings = keywords(args, network) | options.model_keywords(args)
    if args.precision != "float64":
        console.note("design runs in float64 whatever --precision says, since its proofs and stability checks need it")
        args.precision = "float64"
    with options.computing(args):
        model = options.load_model(network, args)
        with console.progress(verb) as report:
            design = getattr(jd, verb)(network, args.tau, progress=report, **settings, **model)
        if design.status == "unstable":
            raise InputError(design.notes[-1])
        write_files(
            (args.out, partial(jd.write_network, design.network)), (args.plot, partial(_draw, design, model["noise"]))
        )
    design_report.show(design, as_json=args.json)


def _draw(design: jd.Design, noise: Any, path: str) -> None:
    from jaxdelay.plot.figures import design_figure, improvement_figure, save_figure

    figure = (
        improvement_figure(design.alternatives, noise=noise)
        if design.alternatives
        else design_figure(design, noise=noise)
    )
    save_figure(figure, path)


def _add_improve(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-k", type=whole_number, help="links to add, remove or move (default: 1 in 20, at most 10)")


def _add_grow(parser: argparse.ArgumentParser) -> None:
    _add_search(parser, "links to add", ("auto", "greedy", "random", "sensitivity", "exhaustive"))
    _add_new_links(parser)
    parser.add_argument(
        "--max-weight", type=positive_number, metavar="W", help="cap the weights that sensitivity picks"
    )
    parser.add_argument("--seed", type=whole_number, help="for the methods random and auto (default: 0)")
    parser.add_argument("--runs", type=whole_number, help="how many runs of random to take the best of (default: 8)")


def _add_sparsify(parser: argparse.ArgumentParser) -> None:
    _add_search(parser, "links to remove", ("auto", "greedy", "exhaustive"))
    _add_link_list(parser, "protect", "keep this link")
    parser.add_argument("--at", nargs="+", action="extend", metavar="NODE", help="remove only links at these nodes")
    parser.add_argument("--exactly", action="store_true", help="remove all K even where that hurts, and show the curve")
    parser.add_argument("--seed", type=whole_number, help="for the method auto (default: 0)")


def _add_rewire(parser: argparse.ArgumentParser) -> None:
    _add_search(parser, "moves", ("auto", "greedy"))
    _add_new_links(parser)
    _add_link_list(parser, "protect", "keep this link")


def _add_reweight(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--budget", type=positive_number, metavar="W", help="the most that the weights may cost (default: as today)")
    add("--method", choices=("gradient", "sdp"), help="default: gradient; sdp is the paper's, for small networks")
    add("--measure", choices=("exact", "surrogate"), help="what the gradient method minimises (default: exact)")
    for name, about in (
        ("lower", "the least weight"),
        ("upper", "the greatest weight"),
        ("costs", "the cost of a unit of weight"),
    ):
        add(f"--{name}", metavar="X", help=f"{about}: one number, or a file of links with one each")
    _add_link_list(parser, "fixed", "hold this link's weight")
    add("--candidates", metavar="FILE", help="absent links that may gain weight")
    add("--tolerance", type=positive_number, metavar="GAP", help="the relative gap to stop at (default: 1e-6)")
    add("--max-iterations", type=whole_number, metavar="N", help="default: 5000")


def _add_search(parser: argparse.ArgumentParser, what: str, methods: tuple[str, ...]) -> None:
    parser.add_argument("-k", type=whole_number, required=True, help=f"the most {what}")
    parser.add_argument("--method", choices=methods, help="default: auto; greedy is the paper's")
    parser.add_argument("--measure", choices=("surrogate", "exact"), help="what to score by (default: surrogate)")


def _add_new_links(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--candidates", metavar="FILE", help="the links that may be added, with or without weights (default: all)")
    add("--link-weight", type=positive_number, metavar="W", help="the weight of a new link (default: the median)")
    add("--at", nargs="+", action="extend", metavar="NODE", help="add only links at these nodes")
    add("--within", type=whole_number, metavar="H", help="add only links between nodes at most H hops apart")


def _add_link_list(parser: argparse.ArgumentParser, name: str, about: str) -> None:
    parser.add_argument(f"--{name}", nargs=2, action="append", metavar="NODE", help=f"{about}; repeat for more")
    parser.add_argument(f"--{name}-file", metavar="FILE", help="the same, for every link in a file")


def _given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The arguments among `names` that the user gave. The verb's own defaults serve for the rest."""
    return {name: value for name in names if (value := getattr(args, name)) is not None}


def _improve(args: argparse.Namespace, _: jd.Network) -> dict[str, Any]:
    return _given(args, "k")


def _grow(args: argparse.Namespace, network: jd.Network) -> dict[str, Any]:
    return _given(args, "k", "method", "measure", "max_weight", "seed", "runs") | _new_links(args, network)


def _sparsify(args: argparse.Namespace, network: jd.Network) -> dict[str, Any]:
    return _given(args, "k", "method", "measure", "at", "exactly", "seed") | _link_list(args, network, "protect")


def _rewire(args: argparse.Namespace, network: jd.Network) -> dict[str, Any]:
    return _given(args, "k", "method", "measure") | _new_links(args, network) | _link_list(args, network, "protect")


def _reweight(args: argparse.Namespace, network: jd.Network) -> dict[str, Any]:
    keywords = _given(args, "budget", "method", "measure", "tolerance", "max_iterations")
    for name, text in _given(args, "lower", "upper", "costs").items():
        try:
            keywords[name] = float(text)
        except ValueError:
            pairs, values, _ = options.load_links(text, network, args, keep_zeros=True)
            if values is None:
                raise InputError(f"{text} gives no values for --{name}; add a third column") from None
            keywords[name] = dict(zip(pairs, values, strict=True))
    if args.candidates:
        keywords["candidates"] = options.load_links(args.candidates, network, args, keep_zeros=True).pairs
    return keywords | _link_list(args, network, "fixed")


def _new_links(args: argparse.Namespace, network: jd.Network) -> dict[str, Any]:
    keywords = {"weights": args.link_weight, "at": args.at, "within": args.within}
    if args.candidates:
        rules = _given(args, "weight", "weight_is_resistance", "unweighted")
        keywords["candidates"], weights, _ = options.load_links(args.candidates, network, args, **rules)
        if weights is not None and (args.link_weight or args.method == "sensitivity"):
            console.note(f"the weights in {args.candidates} are not used")
        elif weights is not None:
            keywords["weights"] = weights
    return keywords


def _link_list(args: argparse.Namespace, network: jd.Network, name: str) -> dict[str, Any]:
    path = getattr(args, f"{name}_file")
    listed = options.load_links(path, network, args, keep_zeros=True).pairs if path else []
    return {name: (getattr(args, name) or []) + listed}
