"""The commands that change a network: one to each verb in the table."""

from __future__ import annotations

import argparse
from functools import partial

import jaxdelay as jd
from jaxdelay.cli import console, design_report, options
from jaxdelay.cli.destinations import draw, write_files
from jaxdelay.cli.options import add_flags, given_settings
from jaxdelay.cli.wording import add_failures_flag
from jaxdelay.errors import InputError
from jaxdelay.settings.lookup import design_settings
from jaxdelay.settings.table import SETTINGS, VERBS


def register(commands: options.Commands) -> None:
    """Add the commands."""
    for name, verb in VERBS.items():
        parser = options.add_command(commands, name, verb.summary, _run)
        options.add_network_and_delay(parser)
        only_limit = verb.limits[0] if len(verb.limits) == 1 else None
        add_flags(parser, design_settings(name), required=only_limit)
        about = "write the result: .csv, .edges, .graphml, .gml, .gexf, .mtx"
        parser.add_argument("-o", "--out", metavar="FILE", help=about)
        parser.add_argument("-v", "--verbose", action="store_true", help="tell how the search went, too")
        add_failures_flag(parser)
        options.add_shared_options(parser)


def _run(args: argparse.Namespace) -> None:
    verb = args.command
    _check_limit(verb, args)
    network = options.load_network(args.network, args)
    keywords = options.design_keywords(network, args)
    if args.precision != "float64":
        console.note("design runs in float64 whatever --precision says, since its proofs and stability checks need it")
        args.precision = "float64"
    with options.computing(args, f"preparing to {verb}", is_light=options.is_light_work(network, args)):
        keywords |= options.model_keywords(network, args)
        design = getattr(jd, verb)(network, args.tau, **keywords)
        if design.status == "unstable":
            raise InputError(design.notes[-1])
        write_files((args.out, partial(jd.write_network, design)), (args.plot, partial(draw, design)))
        design_report.show(design, args)


def _check_limit(verb: str, args: argparse.Namespace) -> None:
    limits = VERBS[verb].limits
    if limits and given_settings(args).keys().isdisjoint(limits):
        *others, last = [SETTINGS[name].flag for name in limits]
        raise InputError(f"{verb} needs a limit: give {', '.join(others)} or {last}; see 'jaxdelay {verb} --help'")
