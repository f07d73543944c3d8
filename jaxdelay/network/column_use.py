"""What each column of a table was taken for, so that none is passed over in silence."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxdelay.network.words import listed

_MOST_KINDS = 3


class ColumnUse(NamedTuple):
    """`roles` has the columns, from 0, that gave "the ends" or the like. `hint` names a flag to overrule a guess."""

    header: Sequence[str]
    columns: Sequence[Sequence[str]]
    roles: Mapping[str, Sequence[int]]
    hint: str = ""

    def notes(self, weights: str | None = None, latencies: str | None = None, losses: str | None = None) -> list[str]:
        """The one note, given the columns of a link's values. A table read whole and without a guess has none."""
        place = {name or str(k + 1): k for k, name in enumerate(self.header or [""] * len(self.columns))}
        values = {"the weights": weights, "the latencies": latencies, "the losses": losses}
        roles = {**self.roles, **{role: [place[name]] for role, name in values.items() if name in place}}
        used = {k for columns in roles.values() for k in columns}
        left = [k for k, column in enumerate(self.columns) if k not in used and any(column)]
        if not (left or self.hint):
            return []
        taken = [f"{role} from {' and '.join(map(self._called, some))}" for role, some in roles.items() if some]
        parts = [f"took {', '.join(taken)}"]
        kinds = {k: self._kinds(k) for k in left}
        if left:
            parts.append("left " + ", ".join(self._called(k) + (f" ({kinds[k]})" if kinds[k] else "") for k in left))
        if any(kinds.values()):
            parts.append("--where COLUMN=VALUE keeps only such rows")
        return ["; ".join(filter(None, [*parts, self.hint]))]

    def _called(self, k: int) -> str:
        return repr(self.header[k]) if self.header and self.header[k] else f"column {k + 1}"

    def _kinds(self, k: int) -> str:
        """The values of a column that has so few that it may sort the rows."""
        kinds = dict.fromkeys(self.columns[k])
        return listed(kind[:40] for kind in kinds) if 2 <= len(kinds) <= _MOST_KINDS else ""
