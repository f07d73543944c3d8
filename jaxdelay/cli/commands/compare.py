"""The `compare` command."""

from __future__ import annotations

import argparse
import math
from functools import partial
from typing import TYPE_CHECKING

import jaxdelay as jd
from jaxdelay.cli import console, options
from jaxdelay.cli.destinations import draw, write_files
from jaxdelay.cli.wording import Times
from jaxdelay.errors import InputError

if TYPE_CHECKING:
    from jaxdelay.model.model import Model

_CROSSOVERS_SHOWN = 12


def register(commands: options.Commands) -> None:
    """Add the command."""
    parser = options.add_command(commands, "compare", "find which network is quietest at which delay", _run)
    parser.add_argument("networks", nargs="+", metavar="NETWORK", help=f"two or more, each {options.NETWORK_HELP}")
    options.add_shared_options(parser)


def _run(args: argparse.Namespace) -> None:
    if len(args.networks) < 2:
        raise InputError("compare needs two or more networks; for one, use 'jaxdelay analyze'")
    networks = {}
    for place, source in enumerate(args.networks, 1):
        name = source if args.networks.count(source) == 1 else f"{source} ({place})"
        networks[name] = options.load_network(source, args)
    with options.computing(args, "comparing the networks"):
        models = {name: _model_of(name, network, args) for name, network in networks.items()}
        first = next(iter(models.values()))
        if len({network.n for network in networks.values()}) > 1 and first.output is None:
            console.note("the networks differ in size, and rho_ss is a sum over nodes, so smaller ones are favoured")
        comparison = jd.compare(models)
    options.tell(args, *comparison.notes)
    write_files((args.plot, partial(draw, comparison)))
    if args.json:
        console.print_json(comparison.as_json())
    else:
        _show(comparison, Times(any(model.in_seconds for model in models.values()), first.period))


def _model_of(name: str, network: jd.Network, args: argparse.Namespace) -> Model:
    """Each has its own, since nodes are looked up in it, and its file may bring parts."""
    from jaxdelay.model.keywords import as_model

    try:
        return as_model(network, args.precision, **options.model_keywords(network, args))
    except InputError as error:
        raise InputError(f"in {name}: {error}") from None


def _show(comparison: jd.Comparison, times: Times) -> None:
    unstable = "From its margin on" if times.period is None else "Past its margin"
    console.say(f"rho_ss is the steady variance: lower is quieter. {unstable}, a network is unstable.")
    networks = [(*row, times.delay(margin)) for *row, margin in zip(*comparison.columns().values(), strict=True)]
    console.table(networks, ("network", "nodes", "links", "rho_ss at no delay", "delay margin"))
    console.say()
    console.say("The quietest at each delay:")
    winners = [(times.plain(start), times.plain(end), " = ".join(names)) for start, end, names in comparison.intervals]
    last_margin = winners[-1][1] if winners else 0.0
    beyond = "none is stable" if times.period is None else "none is stable past that"
    console.table([*winners, (last_margin, "", beyond)], ("from", "to", "network"))
    console.say()
    if comparison.crossovers:
        console.say("Crossovers, where two networks change places:")
        rows = [
            (times.plain(tau), rho if rho < math.inf else "at margin", *names)
            for tau, rho, *names in comparison.crossovers
        ]
        console.table(rows[:_CROSSOVERS_SHOWN], ("delay", "rho_ss", "quieter before", "quieter after"))
        if len(rows) > _CROSSOVERS_SHOWN:
            console.say(f"  and {len(rows) - _CROSSOVERS_SHOWN} more, which --json lists")
    else:
        console.say("No two curves cross.")
    if len(comparison.networks) == 2:
        for worse, _, start, end in comparison.sufficient_intervals():
            span = f"from {times.plain(start)} to {times.plain(end)}"
            console.say(f"The top mode of {worse} alone proves it the noisier {span}.")
