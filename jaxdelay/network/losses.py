"""The share of its packets that each link loses, from a column of losses or of delivery ratios."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxdelay.errors import InputError
from jaxdelay.network.attributes import Column
from jaxdelay.network.raw_graph import RawGraph
from jaxdelay.network.rules import Rules
from jaxdelay.network.words import as_number

_IN_PERCENT = re.compile(r"%|percent|(?<![a-z])pct", re.IGNORECASE)


class LossColumn(NamedTuple):
    """What a flag says of it."""

    flag: str
    name: str
    is_in_percent: bool

    @classmethod
    def of(cls, rules: Rules) -> "LossColumn | None":
        """If the rules name one."""
        flag, written = (
            ("--link-loss", rules.link_loss) if rules.link_loss else ("--link-delivery", rules.link_delivery)
        )
        if not written:
            return None
        name = re.sub(r":\s*%$", "", written)
        return cls(flag, name, name != written)

    def losses(self, raw: RawGraph, values: Column, heading: str, rows: NDArray[np.int64], notes: list[str]) -> NDArray:
        """Of the links in these rows of the graph, from the `values` under this heading."""
        says_percent = bool(_IN_PERCENT.search(f"{heading} {raw.units.get(heading, '')}"))
        if says_percent and not self.is_in_percent:
            notes.append(f"read {heading!r} in percent")
        unit = 100 if says_percent or self.is_in_percent else 1
        shares = np.array([_as_share(values[row], unit) for row in rows.tolist()], np.float64)
        is_delivery = self.flag == "--link-delivery"
        losses = 1 - shares if is_delivery else shares
        is_wrong = ~((losses >= 0) & (losses < 1))
        if not is_wrong.any():
            return losses

        first = int(is_wrong.argmax())
        written = values[int(rows[first])]
        what = "delivery ratio" if is_delivery else "loss"
        fault = f"no {what}" if written is None or not str(written).strip() else f"the {what} {str(written)[:40]!r}"
        remedy = "give each link a share from 0 to 1, like 0.9 or 90%"
        if np.nanmax(shares, initial=0) > 1 and unit == 1:
            remedy += f", or {self.flag} {self.name}:% if the column is in percent"
        elif losses[first] == 1:
            fault += ", so no packet arrives"
            remedy = f"leave such rows out, as with --where {self.name}!={written}"
        raise InputError(f"{raw.describe(int(rows[first]))} has {fault}; {remedy}")


def _as_share(written: object, unit: int) -> float:
    if isinstance(written, str) and written.rstrip().endswith("%"):
        return as_number(written.rstrip()[:-1].strip().replace(",", ".")) / 100
    return as_number(written) / unit
