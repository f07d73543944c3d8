"""The `simulate` command."""

from __future__ import annotations

import argparse
import math
from functools import partial
from typing import TYPE_CHECKING

import jaxdelay as jd
from jaxdelay.cli import console, options
from jaxdelay.cli.destinations import draw, write_files
from jaxdelay.cli.options import given_settings
from jaxdelay.cli.wording import EFFORT, Times, headline, show_leaders
from jaxdelay.display import counted, percent
from jaxdelay.errors import InputError

if TYPE_CHECKING:
    import numpy as np


def register(commands: options.Commands) -> None:
    """Add the command."""
    parser = options.add_command(commands, "simulate", "run the noisy network, and check the closed form", _run)
    options.add_network_and_delay(parser)
    add = parser.add_argument_group("the run").add_argument
    positive = options.positive_number
    add("--horizon", type=positive, metavar="TIME", help="how long each path runs; default: until the error is met")
    add("--error", type=positive, default=0.008, metavar="SHARE", help="the standard error to aim at; default: 0.008")
    add("--paths", type=options.whole_number, metavar="N", help="default: 64, and fewer on large networks")
    add("--step", type=positive, metavar="TIME", help="default: short enough that its bias is below the error")
    add("--seed", type=options.whole_number, default=0, metavar="N", help="default: 0")
    add("--initial", metavar="STATE", help="'random', or a table of each node's value at time zero; default: zero")
    add("--no-noise", action="store_true", help="watch the initial state alone, which is then random by default")
    options.add_shared_options(parser, without=["evaluator"])


def _run(args: argparse.Namespace) -> None:
    if args.no_noise and given_settings(args).keys() & {"noise", "noise_attribute", "sensor_noise"}:
        raise InputError("--no-noise contradicts the noise levels given; leave one of them out")
    network = options.load_network(args.network, args)
    keywords = options.model_keywords(network, args)
    if args.no_noise:
        keywords |= {"noise": 0.0, "sensor_noise": 0.0}
    initial = _initial(network, args)
    with options.computing(args, "simulating"):
        simulation = jd.simulate(
            network,
            args.tau,
            initial=initial,
            horizon=args.horizon,
            paths=args.paths,
            step=args.step,
            error=args.error,
            keep=1 if args.plot else 0,
            seed=args.seed,
            precision=args.precision,
            **keywords,
        )
    options.tell(args, *simulation.notes)
    write_files((args.plot, partial(draw, simulation)))
    if args.json:
        console.print_json(simulation.as_json() | {"seed": args.seed})
    else:
        _show(simulation, Times.of(simulation.model))


def _initial(network: jd.Network, args: argparse.Namespace) -> np.ndarray | None:
    import numpy as np

    from jaxdelay.io.listed import read_node_values

    if args.initial and args.initial != "random":
        return read_node_values(args.initial, network, signed=True)
    if args.initial or args.no_noise:
        return np.random.default_rng(args.seed).normal(size=network.n)
    return None


def _show(run: jd.Simulation, times: Times) -> None:
    paths = counted(run.paths, "path")
    model = run.model
    console.say(headline(run.network, model.describe(), f"at delay {times.delay(run.tau)}"))
    show_leaders(run.network, model.leaders_by_label)
    console.say(f"{paths} to time {times.plain(run.horizon, 4)}, in {run.steps:,} steps of {times.plain(run.step, 3)}")
    if not run.stable:
        _show_transient(run)
        console.say("The network is unstable at this delay, so it has no steady variance; 'jaxdelay improve' mends it.")
    elif run.rho_ss == 0:
        _show_transient(run)
        console.say("No noise reaches the output, so its steady variance is zero.")
    else:
        _show_estimate(run, times)


def _show_transient(run: jd.Simulation) -> None:
    rows = []
    if run.settling_rate is not None and run.stable:
        rows.append(("settling rate", abs(run.settling_rate), "errors decay like exp(-rate t)"))
    elif run.settling_rate is not None:
        rows.append(("growth rate", abs(run.settling_rate), "errors grow like exp(rate t)"))
    spread = float(run.final[0].max() - run.final[0].min())
    rows.append(("final spread", spread, "highest node less lowest, on one path"))
    console.table(rows)


def _show_estimate(run: jd.Simulation, times: Times) -> None:
    # The modes give the settling rate, the closed form and a proven bias together. A sampled network has no bias.
    is_proven = run.settling_rate is not None
    rows = [
        ("simulated", run.estimate, f"the mean square of the output from time {times.plain(run.warmup, 3)} on"),
        ("standard error", f"{run.standard_error:.2g}", "from the scatter between paths"),
        ("step bias", f"{run.step_bias:.2g}", "at most" if is_proven else "as a rule, at most"),
        ("closed form" if run.model.has_modes else "integral", run.rho_ss, "rho_ss, which the simulation does not use"),
    ]
    simulated = "" if run.effort_estimate is None else f"; simulated {run.effort_estimate:.4g}"
    rows.append(("control effort", run.control_effort, EFFORT + simulated))
    console.table(row for row in rows if row[0] != "step bias" or times.period is None)
    if 0 < run.standard_error < math.inf:
        errors = abs(run.estimate - run.rho_ss) / run.standard_error
        apart = percent(abs(run.estimate / run.rho_ss - 1))
        console.say(f"They differ by {apart}, or {errors:.1f} standard errors; chance explains up to about 3.")
