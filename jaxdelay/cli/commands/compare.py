"""The `compare` command."""

from __future__ import annotations

import argparse
import itertools
from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING

import jaxdelay as jd
from jaxdelay.cli import console, options
from jaxdelay.cli.destinations import write_files
from jaxdelay.errors import InputError

if TYPE_CHECKING:
    from jaxdelay.measure.inputs import ByNode

_CROSSOVERS_SHOWN = 12


def register(commands: options.Commands) -> None:
    """Add the command."""
    parser = options.add_command(commands, "compare", "find which network is quietest at which delay", _run)
    parser.add_argument("networks", nargs="+", metavar="NETWORK", help=f"two or more, each {options.NETWORK_HELP}")
    options.add_shared_options(parser)


def _run(args: argparse.Namespace) -> None:
    if len(args.networks) < 2:
        raise InputError("compare needs two or more networks; for one, use 'jaxdelay analyze'")
    uses = Counter(args.networks)
    networks = {
        source if uses[source] == 1 else f"{source} ({place})": options.load_network(source, args)
        for place, source in enumerate(args.networks, 1)
    }
    models = {name: _load_model(name, network, args) for name, network in networks.items()}
    output, noise = ({name: model[key] for name, model in models.items()} for key in ("output", "noise"))
    if len({network.n for network in networks.values()}) > 1 and not (args.observe or args.pair or args.group):
        console.note("the networks differ in size, and rho_ss is a sum over nodes, so smaller ones are favoured")
    with options.computing(args):
        comparison = jd.compare(
            networks, output=output, noise=noise, precision=args.precision, **options.model_keywords(args)
        )
    write_files((args.plot, lambda path: _draw(comparison, path)))
    if args.json:
        console.print_json(_as_json(comparison))
    else:
        _show(comparison)


def _draw(comparison: jd.Comparison, path: str) -> None:
    from jaxdelay.plot.figures import comparison_figure

    jd.plot.save_figure(comparison_figure(comparison), path)


def _load_model(name: str, network: jd.Network, args: argparse.Namespace) -> Mapping[str, ByNode | None]:
    try:
        return options.load_model(network, args)
    except InputError as error:
        raise InputError(f"in {name}: {error}") from None


def _proven(comparison: jd.Comparison) -> list[tuple[str, str, float, float]]:
    """The paper's sufficient interval for each pair that has one."""
    return [
        (worse, better, *interval)
        for worse, better in itertools.permutations(comparison.networks, 2)
        if (interval := comparison.sufficient_interval(worse, better))
    ]


def _as_json(comparison: jd.Comparison) -> dict[str, object]:
    return {
        "networks": [
            {
                "name": name,
                "nodes": network.n,
                "links": network.m,
                "delay_margin": comparison.margins[name],
                "rho_ss": comparison.curves[name],
            }
            for name, network in comparison.networks.items()
        ],
        "delays": comparison.delays,
        "crossovers": [crossover._asdict() for crossover in comparison.crossovers],
        "intervals": [interval._asdict() for interval in comparison.intervals],
        "sufficient_intervals": [
            dict(zip(("worse", "better", "start", "end"), each, strict=True)) for each in _proven(comparison)
        ],
        "notes": comparison.notes,
    }


def _show(comparison: jd.Comparison) -> None:
    console.say(
        "rho_ss is the steady variance of disagreement: lower is quieter. From its margin on, a network is unstable."
    )
    console.table(
        zip(*comparison.columns().values(), strict=True),
        ("network", "nodes", "links", "rho_ss at no delay", "delay margin"),
    )
    console.say()
    console.say("The quietest at each delay:")
    winners = [(start, end, " = ".join(names)) for start, end, names in comparison.intervals]
    console.table([*winners, (winners[-1][1] if winners else 0.0, "", "none is stable")], ("from", "to", "network"))
    console.say()
    if crossovers := comparison.crossovers:
        console.say("Crossovers, where two networks change places:")
        rows = [(tau, rho if rho < float("inf") else "at margin", *names) for tau, rho, *names in crossovers]
        console.table(rows[:_CROSSOVERS_SHOWN], ("delay", "rho_ss", "quieter before", "quieter after"))
        if len(rows) > _CROSSOVERS_SHOWN:
            console.say(f"  and {len(rows) - _CROSSOVERS_SHOWN} more, which --json lists")
    else:
        console.say("No two curves cross.")
    if len(comparison.networks) == 2:
        for worse, _, start, end in _proven(comparison):
            span = f"from {console.number(start)} to {console.number(end)}"
            console.say(f"The top mode of {worse} alone proves it the noisier {span}.")
