"""A family of built-in networks, such as `ws:N,4,P`, and its members by the values of its parameters."""

import itertools
import re
from collections.abc import Iterator, Mapping

from jaxdelay.errors import InputError
from jaxdelay.sweep.config.schema import Networks

SIZE = "N"
"""The parameter that `sizes` gives."""
Parameters = Mapping[str, float]


def members(entry: Networks) -> Iterator[Parameters]:
    """The values of its parameters for each member: by size, and then by the others in their order."""
    words = _words(entry.source)
    choices = dict(entry.parameters or {})
    for name in choices:
        if not any(_multiple(word, name) for word in words):
            raise InputError(
                f"{entry.source} does not use the parameter {name}; write it in the place of a number, like ws:20,4,P, "
                "or leave it out"
            )
    if entry.sizes is not None:
        if any(name.upper() == SIZE for name in choices):
            raise InputError("sizes and parameters both give N; keep one")
        others = [word for word in words if not any(_multiple(word, name) for name in choices)]
        if SIZE not in "".join(others).upper():
            raise InputError(f"{entry.source} has no N for the sizes to replace; write it like ring:N or gnm:N,3N")
        choices = {SIZE: entry.sizes, **choices}
    return (dict(zip(choices, values, strict=True)) for values in itertools.product(*choices.values()))


def filled(source: str, parameters: Parameters) -> str:
    """`gnm:N,3N` with N = 10 is `gnm:10,30`. Parameters that are not given stay as they are written."""
    family, colon, _ = "".join(source.split()).partition(":")

    def value_of(word: str) -> str:
        for name, value in parameters.items():
            multiple = _multiple(word, name)
            if multiple:
                return _in_digits(int(multiple[1] or 1) * value)
        if SIZE in parameters and re.fullmatch(r"[\d.Nn]+", word):  # the size may stand anywhere among digits
            return re.sub(r"\d{0,9}[Nn]", lambda multiple: value_of(multiple[0]), word)
        return word

    return family.lower() + colon + "".join(map(value_of, _words(source)))


def _words(source: str) -> list[str]:
    """What follows the colon, in parts. The commas are among them, and so is the x of `grid:3xN`."""
    _, _, tail = "".join(source.split()).partition(":")
    # Within a longer name, such as `max_links`, an x parts nothing.
    return re.split(r"(,|(?:(?<=\d)|(?<=\b[a-z])|(?<=\d[a-z]))x(?=\w))", tail, flags=re.IGNORECASE)


def _multiple(word: str, name: str) -> re.Match[str] | None:
    return re.fullmatch(rf"(\d{{0,9}}){re.escape(name)}", word, re.IGNORECASE)


def _in_digits(value: float) -> str:
    """A whole number has no point, since some parameters must be whole."""
    return str(int(value)) if value == int(value) else f"{value:.14g}"
