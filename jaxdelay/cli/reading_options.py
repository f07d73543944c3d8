"""The flags that say how to read a network, shared by every command."""

import argparse
from typing import Any

from jaxdelay.io.formats import FORMATS

_KEYWORDS = ("format", "weight", "weight_is_resistance", "unweighted", "parallel", "symmetrize", "largest_component")


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags as one group."""
    add = parser.add_argument_group("reading the network").add_argument
    add("--format", metavar="NAME", help=f"the file's format, if its content does not tell: {', '.join(FORMATS)}")
    add("--weight", metavar="NAME", help="the column, link attribute or matrix variable that holds the weights")
    add("--weight-is-resistance", action="store_true", help="invert the weights, which are otherwise coupling gains")
    add("--unweighted", action="store_true", help="give every link the weight 1")
    add("--parallel", choices=("sum", "max", "mean"), help="how to merge the weights of a repeated link")
    add("--symmetrize", action="store_true", help="make one-way arcs mutual, and average opposite weights")
    add("--largest-component", action="store_true", help="keep only the largest connected part")


def reading_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `read_network` that the flags stand for."""
    return {keyword: getattr(args, keyword) for keyword in _KEYWORDS}
