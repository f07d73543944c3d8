"""A family of built-in networks, such as `ws:N,4,P`, and its members by the values of its parameters."""

import itertools
import re
from collections.abc import Collection, Iterator, Mapping

from jaxdelay.errors import InputError
from jaxdelay.sweep.config.schema import Networks

SIZE = "N"
"""The parameter that `sizes` gives."""
Parameters = Mapping[str, float]


def members(entry: Networks) -> Iterator[Parameters]:
    """The values of its parameters for each member: by size, and then by the others in their order."""
    choices = dict(entry.parameters or {})
    if entry.sizes is not None:
        if any(name.upper() == SIZE for name in choices):
            raise InputError("sizes and parameters both give N; keep one")
        choices = {SIZE: entry.sizes, **choices}
    _, tail = _parts(entry.source)
    used = {found["name"].upper() for found in _uses_of(choices).finditer(tail)}
    for name in choices:
        if name == SIZE and name not in used and entry.sizes:
            raise InputError(f"{entry.source} has no N for the sizes to replace; write it like ring:N or gnm:N,3N")
        if name.upper() not in used:
            raise InputError(
                f"{entry.source} does not use the parameter {name}; write it in the place of a number, like ws:20,4,P, "
                "or leave it out"
            )
    return (dict(zip(choices, values, strict=True)) for values in itertools.product(*choices.values()))


def filled(source: str, parameters: Parameters, but: str = "") -> str:
    """`gnm:N,3N` with N = 10 is `gnm:10,30`. The parameter `but` stays as it is written."""
    values = {name.upper(): value for name, value in parameters.items()}

    def in_digits(found: re.Match[str]) -> str:
        name = found["name"].upper()
        if name == but.upper():
            return found[0]
        value = int(found["factor"] or 1) * values[name]
        return str(int(value)) if value == int(value) else f"{value:.14g}"  # some must be whole, with no point

    family, tail = _parts(source)
    return family + _uses_of(parameters).sub(in_digits, tail)


def _parts(source: str) -> tuple[str, str]:
    """The family with its colon, and the rest."""
    family, colon, tail = "".join(source.split()).partition(":")
    return family.lower() + colon, tail


def _uses_of(names: Collection[str]) -> re.Pattern[str]:
    """A name with any whole factor. It starts and ends at a comma, or at the x of `grid:RxC`; N may stand anywhere."""
    longest_first = sorted(names, key=len, reverse=True)
    forms = [name if name == SIZE else rf"(?<![a-wyz_.]){name}(?![^,x])" for name in longest_first]
    return re.compile(rf"(?P<factor>\d{{0,9}})(?P<name>{'|'.join(forms) or '(?!)'})", re.IGNORECASE)
