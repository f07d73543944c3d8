"""The `simulate` command."""

from __future__ import annotations

import argparse
import math
from typing import TYPE_CHECKING

import jaxdelay as jd
from jaxdelay.cli import console, options
from jaxdelay.cli.destinations import write_files
from jaxdelay.errors import InputError

if TYPE_CHECKING:
    import numpy as np

_KEYS = (
    *("tau", "stable", "estimate", "standard_error", "rho_ss", "step_bias", "settling_rate"),
    *("paths", "step", "steps", "horizon", "warmup", "notes"),
)


def register(commands: options.Commands) -> None:
    """Add the command."""
    parser = options.add_command(commands, "simulate", "run the noisy network, and check the closed form", _run)
    options.add_network_and_delay(parser)
    add, positive = parser.add_argument_group("the run").add_argument, options.positive_number
    add("--horizon", type=positive, metavar="TIME", help="how long each path runs; default: until the error is met")
    add("--error", type=positive, default=0.008, metavar="SHARE", help="the standard error to aim at; default: 0.008")
    add("--paths", type=options.whole_number, metavar="N", help="default: 64, and fewer on large networks")
    add("--step", type=positive, metavar="TIME", help="default: short enough that its bias is below the error")
    add("--seed", type=options.whole_number, default=0, metavar="N", help="default: 0")
    add("--initial", metavar="STATE", help="'random', or a table of each node's value at time zero; default: zero")
    add("--no-noise", action="store_true", help="watch the initial state alone, which is then random by default")
    options.add_shared_options(parser, evaluator=False)


def _run(args: argparse.Namespace) -> None:
    if args.no_noise and (args.noise or args.noise_attribute):
        raise InputError("--no-noise contradicts the noise levels given; leave one of them out")
    network = options.load_network(args.network, args)
    model = options.load_model(network, args)
    initial = _initial(args.initial or ("random" if args.no_noise else None), network, args.seed)
    with options.computing(args), console.progress("simulating") as report:
        simulation = jd.simulate(
            network,
            args.tau,
            output=model["output"],
            noise=0.0 if args.no_noise else model["noise"],
            initial=initial,
            keep=1 if args.plot else 0,
            progress=report,
            **options.model_keywords(args),
            **{key: getattr(args, key) for key in ("horizon", "error", "paths", "step", "seed", "precision")},
        )
    write_files((args.plot, lambda path: _draw(simulation, path)))
    if args.json:
        console.print_json({key: getattr(simulation, key) for key in _KEYS} | {"seed": args.seed})
    else:
        _show(simulation)


def _draw(simulation: jd.Simulation, path: str) -> None:
    from jaxdelay.plot.figures import simulation_figure

    jd.plot.save_figure(simulation_figure(simulation), path)


def _initial(source: str | None, network: jd.Network, seed: int) -> np.ndarray | None:
    import numpy as np

    from jaxdelay.io.reading import read_node_values

    if source == "random":
        return np.random.default_rng(seed).normal(size=network.n)
    return None if source is None else read_node_values(source, network, signed=True)


def _show(run: jd.Simulation) -> None:
    paths = "1 path" if run.paths == 1 else f"{run.paths} paths"
    console.say(
        f"{run.network.name or 'The network'} at tau = {console.number(run.tau)}: "
        f"{paths} to time {run.horizon:.4g}, in {run.steps:,} steps of {run.step:.3g}"
    )
    spread = ("final spread", float(run.final[0].max() - run.final[0].min()), "highest node less lowest, on one path")
    rate = ("settling rate", "dies like exp(-rate t)") if run.stable else ("growth rate", "grows like exp(rate t)")
    rates = [] if run.settling_rate is None else [(rate[0], abs(run.settling_rate), f"disagreement {rate[1]}")]
    if not run.stable:
        console.table([*rates, spread])
        console.say("The network is unstable at this delay, so it has no steady variance; 'jaxdelay improve' mends it.")
    elif run.rho_ss == 0:
        console.table([*rates, spread])
        console.say("No noise reaches the output, so its steady variance is zero.")
    else:
        console.table(
            [
                ("simulated", run.estimate, f"the mean square of disagreement from time {run.warmup:.3g} on"),
                ("standard error", f"{run.standard_error:.2g}", "from the scatter between paths"),
                ("step bias", f"{run.step_bias:.2g}", "at most" if rates else "as a rule, at most"),
                ("closed form" if rates else "integral", run.rho_ss, "rho_ss, which the simulation does not use"),
            ]
        )
        if 0 < run.standard_error < math.inf:
            errors = abs(run.estimate - run.rho_ss) / run.standard_error
            apart = console.percent(abs(run.estimate / run.rho_ss - 1))
            console.say(f"They differ by {apart}, or {errors:.1f} standard errors; chance explains up to about 3.")
