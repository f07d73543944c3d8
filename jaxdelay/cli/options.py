"""The arguments that several commands share, and what they turn into."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import jaxdelay as jd
from jaxdelay.cli import console
from jaxdelay.cli.reading_options import add_reading_options, reading_options
from jaxdelay.compile_cache import keep_compiled_code
from jaxdelay.devices import DEVICES, PRECISIONS, computing_on
from jaxdelay.errors import InputError
from jaxdelay.network.delay import Delay
from jaxdelay.sweep.keywords import noise_levels

if TYPE_CHECKING:
    import numpy as np

T = TypeVar("T")
Commands: TypeAlias = "argparse._SubParsersAction[Any]"
NETWORK_HELP = "a file, - for standard input, or a built-in such as karate, ring:50 or gnm:125,250"


def add_command(
    commands: Commands, name: str, summary: str, run: Callable[[argparse.Namespace], None]
) -> argparse.ArgumentParser:
    """Add a command that `run` carries out, with `--json`."""
    parser = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
    parser.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    parser.set_defaults(run=run)
    return parser


def add_network_and_delay(parser: argparse.ArgumentParser) -> None:
    """NETWORK and `--tau`."""
    parser.add_argument("network", metavar="NETWORK", help=NETWORK_HELP)
    about = "the delay: 0.02, 20ms, or 50%% of the network's delay margin"
    parser.add_argument("--tau", required=True, type=parsed_by(Delay.parse), metavar="T", help=about)


def add_shared_options(parser: argparse.ArgumentParser, *, evaluator: bool = True) -> None:
    """What every command on networks takes: the plot, the model, the reading rules and the device."""
    parser.add_argument("--plot", metavar="FILE", help="draw the result as .png, .svg or .pdf")
    model = parser.add_argument_group("output and noise (by default: all deviations from the average, unit noise)")
    model.add_argument(
        "--observe", nargs="+", action="extend", metavar="NODE", help="these deviations from the average"
    )
    model.add_argument("--pair", nargs=2, action="append", metavar="NODE", help="this difference; repeat for more")
    model.add_argument("--group", nargs="+", action="append", metavar="NODE", help="deviations within this group")
    noise = model.add_mutually_exclusive_group()
    noise.add_argument("--noise", metavar="FILE", help="a table of each node's noise level (a standard deviation)")
    noise.add_argument("--noise-attribute", metavar="NAME", help="the node attribute that holds the noise level")
    add = parser.add_argument_group(
        "the agents (by default: first order, and the whole difference is late)"
    ).add_argument
    add("--fresh-own-state", action="store_true", help="an agent knows its own state without the link's latency")
    add("--second-order", type=_gains, metavar="P,V[,D]", help="gains on position and velocity, and damping")
    add_reading_options(parser)
    device = add_device_options(parser)
    if evaluator:
        device.add_argument("--evaluator", choices=("auto", "dense", "sparse"), help="default: auto, by the network")


def add_device_options(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """`--device` and `--precision`."""
    group = parser.add_argument_group("device")
    group.add_argument("--device", choices=DEVICES, default="auto", help="default: a GPU if there is one")
    group.add_argument("--precision", choices=PRECISIONS, default="float64", help="default: float64")
    return group


def parsed_by(parse: Callable[[str], T]) -> Callable[[str], T]:
    """An argument type that keeps the message of `parse`, which argparse would replace."""

    def convert(text: str) -> T:
        try:
            return parse(text)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def _gains(text: str) -> list[float]:
    gains = [_as_number(word) for word in text.split(",")]
    if len(gains) not in (2, 3) or not all(0 <= gain < math.inf for gain in gains):
        raise argparse.ArgumentTypeError(f"needs two or three numbers, zero or more, like 1,2 or 1,2,0.5, not {text!r}")
    return gains


def whole_number(text: str) -> int:
    """An argument type: 0, 1, 2 and so on."""
    if not text.strip().isdecimal() or len(text) > 1000:
        raise argparse.ArgumentTypeError(f"needs a whole number, zero or more, not {text!r}")
    return int(text)


def positive_number(text: str) -> float:
    """An argument type: a finite number above zero."""
    if not 0 < _as_number(text) < math.inf:
        raise argparse.ArgumentTypeError(f"needs a finite number above zero, not {text!r}")
    return float(text)


def amount(text: str) -> float:
    """An argument type: a finite number, zero or more."""
    if not 0 <= _as_number(text) < math.inf:
        raise argparse.ArgumentTypeError(f"needs a finite number, zero or more, not {text!r}")
    return float(text)


def _as_number(value: str) -> float:
    try:
        return float(value)
    except ValueError:
        return math.nan


@contextmanager
def computing(args: argparse.Namespace) -> Iterator[None]:
    """Start JAX as the arguments ask. Read and check input first: that fails faster without it."""
    keep_compiled_code()
    with computing_on(args.device, args.precision):
        yield


def load_network(source: str, args: argparse.Namespace) -> jd.Network:
    """Read a network, and tell what reading changed or assumed."""
    network = jd.read_network(source, **reading_options(args))
    for line in network.notes:
        console.note(line)
    return network


def load_model(network: jd.Network, args: argparse.Namespace) -> dict[str, np.ndarray | None]:
    """The keywords `output` and `noise` for this network."""
    return {"output": _output(network, args), "noise": noise_levels(network, args.noise, args.noise_attribute)}


def model_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """Those of the keywords `own_latency`, `agent` and `evaluator` that the flags set."""
    keywords = {
        "own_latency": False if args.fresh_own_state else None,
        "agent": args.second_order and jd.Agent.second_order(*args.second_order),
        "evaluator": getattr(args, "evaluator", None),
    }
    return {name: value for name, value in keywords.items() if value is not None}


def _output(network: jd.Network, args: argparse.Namespace) -> np.ndarray | None:
    import numpy as np

    asked = ((jd.node_output, args.observe), (jd.pair_output, args.pair), (jd.group_output, args.group))
    rows = [build(network, nodes) for build, nodes in asked if nodes]
    return np.vstack(rows) if rows else None


def headline(network: jd.Network) -> str:
    """A network's name and size."""
    return f"{network.name or 'network'}: {network.n} nodes, {network.m} link{'s' * (network.m > 1)}"


def link_as_json(network: jd.Network, source: Hashable, target: Hashable) -> dict[str, Hashable]:
    """A link's ends, by the labels that its file uses and by the names that people see."""
    names = [network.names[network.index(node)] for node in (source, target)]
    return {"source": source, "target": target, "source_name": names[0], "target_name": names[1]}
