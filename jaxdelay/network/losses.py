"""The share of its packets that each link loses, from a column of losses or of delivery ratios."""

import re
import shlex
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxdelay.errors import InputError
from jaxdelay.network.attributes import Column
from jaxdelay.network.raw_graph import RawGraph
from jaxdelay.network.rules import OF_LOSSES, Rules
from jaxdelay.network.words import as_number

_IN_PERCENT = re.compile(r"%|percent|(?<![a-z])pct", re.IGNORECASE)
_OF_DELIVERY = re.compile(r"(?<![a-z])(pdr|prr|delivery)(?![a-z])", re.IGNORECASE)
_OF_LOSS = re.compile(r"^((link|packet)[ _-]?)?loss([ _-]?(rate|ratio|pct|percent))?\W*$|^plr\W*$", re.IGNORECASE)


class LossColumn(NamedTuple):
    """What a rule says of it. `keyword` is that rule's name."""

    keyword: str
    name: str
    is_in_percent: bool

    @classmethod
    def of(cls, rules: Rules) -> "LossColumn | None":
        """If the rules name one."""
        for keyword in OF_LOSSES:
            written = getattr(rules, keyword)
            if written:
                name = re.sub(r":\s*%$", "", written)
                return cls(keyword, name, name != written)
        return None

    @property
    def flag(self) -> str:
        """That of its rule."""
        return "--" + self.keyword.replace("_", "-")

    def as_typed(self) -> str:
        """The flag with its value."""
        return f"{self.flag} {shlex.quote(self.name + ':%' * self.is_in_percent)}"

    def losses(self, raw: RawGraph, values: Column, heading: str, rows: NDArray[np.int64], notes: list[str]) -> NDArray:
        """Of the links in these rows of the graph, from the `values` under this heading."""
        says_percent = bool(_IN_PERCENT.search(f"{heading} {raw.units.get(heading, '')}"))
        if says_percent and not self.is_in_percent:
            notes.append(f"read {heading!r} in percent")
        unit = 100 if says_percent or self.is_in_percent else 1
        shares = np.array([_as_share(values[row], unit) for row in rows.tolist()], np.float64)
        has_sign = np.array([_has_percent_sign(values[row]) for row in rows.tolist()], bool)
        is_ambiguous = ~has_sign & (shares > 0) & has_sign.any() & (unit == 1)
        if is_ambiguous.any():
            raise InputError(
                f"{raw.describe(int(rows[is_ambiguous.argmax()]))} has no % in {heading!r}, where others have; write "
                f"them all alike, or give {self.flag} {self.name}:% if all are in percent"
            )
        is_delivery = self.keyword == "link_delivery"
        if is_delivery and unit == 100 and len(rows) and np.all(shares <= 0.01) and not has_sign.any():
            raise InputError(
                f"read in percent, {heading!r} has no link deliver more than 1%; if it holds shares from 0 to 1, take "
                "the % out of the flag and the heading, and if not, write a % after each value"
            )
        losses = np.round(1 - shares, 15) if is_delivery else shares  # so that 0.9 is saved as 0.1
        is_wrong = ~((losses >= 0) & (losses < 1))
        if not is_wrong.any():
            return losses

        first = int(is_wrong.argmax())
        written = values[int(rows[first])]
        what = "delivery ratio" if is_delivery else "loss"
        fault = f"no {what}" if written is None or not str(written).strip() else f"the {what} {str(written)[:40]!r}"
        example = "0.9 or 90%" if is_delivery else "0.1 or 10%"
        remedy = f"give each link a share from 0 to 1, like {example}"
        if np.nanmax(shares, initial=0) > 1 and unit == 1:
            remedy += f", or {self.flag} {self.name}:% if the column is in percent"
        elif losses[first] == 1:
            fault += ", so no packet arrives"
            remedy = f"leave such rows out, as with --where {self.name}!={written}"
        raise InputError(f"{raw.describe(int(rows[first]))} has {fault}; {remedy}")


def seeming_losses(names: list[str]) -> list[LossColumn]:
    """Those of these attributes of the links that seem to hold their losses or their delivery ratios."""
    keywords = {name: "link_delivery" for name in names if _OF_DELIVERY.search(name)}
    keywords |= {name: "link_loss" for name in names if _OF_LOSS.search(name)}
    return [LossColumn(keyword, name, False) for name, keyword in keywords.items()]


def _has_percent_sign(written: object) -> bool:
    return isinstance(written, str) and written.rstrip().endswith("%")


def _as_share(written: object, unit: int) -> float:
    if _has_percent_sign(written):
        return as_number(str(written).rstrip()[:-1].strip().replace(",", ".")) / 100
    return as_number(written) / unit
