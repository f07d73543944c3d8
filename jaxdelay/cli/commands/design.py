"""The commands that change a network: improve, grow, sparsify, rewire, reweight and rescale."""

from __future__ import annotations

import argparse
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import jaxdelay as jd
from jaxdelay.cli import console, design_report, options
from jaxdelay.cli.destinations import write_files
from jaxdelay.cli.options import amount, parsed_by, positive_number, whole_number
from jaxdelay.cli.reading_options import reading_options
from jaxdelay.errors import InputError
from jaxdelay.sweep.keywords import METHODS, keywords_of, parse_headroom, parse_latency

if TYPE_CHECKING:
    import numpy as np

# The flags that are keywords of a verb. Where one is absent, the verb's own default serves.
_SETTINGS = (
    *("k", "method", "measure", "seed", "runs", "exactly", "at", "within", "candidates", "max_weight", "max_degree"),
    *("budget", "costs", "lower", "upper", "tolerance", "max_iterations", "headroom"),
)
_RENAMED = {"link_weight": "weights", "link_latency": "latency", "protect_file": "protect", "fixed_file": "fixed"}


def register(commands: options.Commands) -> None:
    """Add the commands."""
    for verb, summary, add_arguments in (
        ("improve", "try every remedy with a modest budget, and keep the best", _add_improve),
        ("grow", "add the links that help most", _add_grow),
        ("sparsify", "remove the links that hurt most", _add_sparsify),
        ("rewire", "move links: drop one and add another, up to K times", _add_rewire),
        ("reweight", "find the best weights within a budget, with a proof", _add_reweight),
        ("rescale", "multiply every weight by the best factor", lambda _: None),
    ):
        parser = options.add_command(commands, verb, summary, partial(_run, verb))
        options.add_network_and_delay(parser)
        add_arguments(parser)
        add, room = parser.add_argument, "keep the delay margin this share above the delay, like 50%%"
        add("--headroom", type=parsed_by(parse_headroom), metavar="H", help=room)
        add("-o", "--out", metavar="FILE", help="write the result: .csv, .edges, .graphml, .gml, .gexf, .mtx")
        options.add_shared_options(parser)


def _run(verb: str, args: argparse.Namespace) -> None:
    if verb in ("grow", "rewire") and args.k is None and args.budget is None and args.max_degree is None:
        raise InputError(f"{verb} needs a limit: give -k, --budget or --max-degree; see 'jaxdelay {verb} --help'")
    network = options.load_network(args.network, args)
    keywords = _keywords(verb, network, args)
    if args.precision != "float64":
        console.note("design runs in float64 whatever --precision says, since its proofs and stability checks need it")
        args.precision = "float64"
    with options.computing(args):
        keywords |= options.load_model(network, args) | options.model_keywords(args)
        with console.progress(verb) as report:
            design = getattr(jd, verb)(network, args.tau, progress=report, **keywords)
        if design.status == "unstable":
            raise InputError(design.notes[-1])
        write_files(
            (args.out, partial(jd.write_network, design.network)),
            (args.plot, partial(_draw, design, keywords["noise"])),
        )
    design_report.show(design, as_json=args.json, has_k="k" in keywords)


def _keywords(verb: str, network: jd.Network, args: argparse.Namespace) -> dict[str, Any]:
    given = {flag: value for flag, value in vars(args).items() if value is not None}
    settings = {_RENAMED.get(flag, flag): given[flag] for flag in (*_SETTINGS, *_RENAMED) if flag in given}
    keywords = keywords_of(verb, settings, network, reading_options(args), console.note)
    return keywords | {name: given[name] + keywords.get(name, []) for name in ("protect", "fixed") if name in given}


def _draw(design: jd.Design, noise: np.ndarray | None, path: str) -> None:
    from jaxdelay.plot.figures import design_figure, improvement_figure
    from jaxdelay.plot.saving import save_figure

    remedies = design.alternatives
    save_figure(improvement_figure(remedies, noise=noise) if remedies else design_figure(design, noise=noise), path)


def _add_improve(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-k", type=whole_number, help="links to add, remove or move (default: 1 in 20, at most 10)")
    _add_prices(parser)


def _add_grow(parser: argparse.ArgumentParser) -> None:
    _add_search(parser, "grow", "links to add")
    _add_new_links(parser)
    add = parser.add_argument
    add("--max-weight", type=positive_number, metavar="W", help="cap the weights that sensitivity picks")
    add("--seed", type=whole_number, help="for the methods random, sketch and auto (default: 0)")
    add("--runs", type=whole_number, help="how many runs of random to take the best of (default: 8)")


def _add_sparsify(parser: argparse.ArgumentParser) -> None:
    _add_search(parser, "sparsify", "links to remove")
    _add_link_list(parser, "protect", "keep this link")
    parser.add_argument("--at", nargs="+", action="extend", metavar="NODE", help="remove only links at these nodes")
    parser.add_argument("--exactly", action="store_true", help="remove all K even where that hurts, and show the curve")
    parser.add_argument("--seed", type=whole_number, help="for the method auto (default: 0)")


def _add_rewire(parser: argparse.ArgumentParser) -> None:
    _add_search(parser, "rewire", "moves")
    _add_new_links(parser)
    _add_link_list(parser, "protect", "keep this link")


def _add_reweight(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--budget", type=positive_number, metavar="W", help="the most that the weights may cost (default: as today)")
    add("--method", choices=METHODS["reweight"], help="default: gradient; sdp is the paper's, for small networks")
    add("--measure", choices=("exact", "surrogate"), help="what the gradient method minimises (default: exact)")
    for name, about in (
        ("lower", "the least weight"),
        ("upper", "the greatest weight"),
        ("costs", "the cost of a unit of weight"),
    ):
        add(
            f"--{name}",
            type=_number_or_text,
            metavar="X",
            help=f"{about}: one number, or a file of links with one each",
        )
    _add_link_list(parser, "fixed", "hold this link's weight")
    add("--candidates", metavar="FILE", help="absent links that may gain weight")
    _add_link_latency(parser)
    add("--tolerance", type=positive_number, metavar="GAP", help="the relative gap to stop at (default: 1e-6)")
    add("--max-iterations", type=whole_number, metavar="N", help="default: 5000")


def _add_search(parser: argparse.ArgumentParser, verb: str, what: str) -> None:
    needed = verb == "sparsify"
    about = f"the most {what}" + "; optional with --budget or --max-degree" * (not needed)
    parser.add_argument("-k", type=whole_number, required=needed, help=about)
    parser.add_argument("--method", choices=METHODS[verb], help="default: auto; greedy is the paper's")
    parser.add_argument("--measure", choices=("surrogate", "exact"), help="what to score by (default: surrogate)")


def _add_new_links(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--candidates", metavar="FILE", help="the links that may be added, with or without weights (default: all)")
    add("--link-weight", type=positive_number, metavar="W", help="the weight of a new link (default: the median)")
    add("--at", nargs="+", action="extend", metavar="NODE", help="add only links at these nodes")
    add("--within", type=whole_number, metavar="H", help="add only links between nodes at most H hops apart")
    _add_prices(parser)


def _add_prices(parser: argparse.ArgumentParser) -> None:
    add, about = parser.add_argument, "a new link's price: a file of links with one each, distance (km), or a number"
    add("--costs", type=_number_or_text, metavar="FILE|distance", help=about)
    add("--budget", type=amount, metavar="B", help="the most to spend on new links")
    add("--max-degree", type=whole_number, metavar="D", help="no node gains a link that takes it past D")
    _add_link_latency(parser)


def _add_link_latency(parser: argparse.ArgumentParser) -> None:
    about = "a new link's latency: a time like 5ms, distance, or a file (default: as --latency finds it)"
    parser.add_argument("--link-latency", type=parsed_by(parse_latency), metavar="T", help=about)


def _add_link_list(parser: argparse.ArgumentParser, name: str, about: str) -> None:
    parser.add_argument(f"--{name}", nargs=2, action="append", metavar="NODE", help=f"{about}; repeat for more")
    parser.add_argument(f"--{name}-file", metavar="FILE", help="the same, for every link in a file")


def _number_or_text(text: str) -> float | str:
    with suppress(ValueError):
        return float(text)
    return text
