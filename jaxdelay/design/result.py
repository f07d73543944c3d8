"""What every verb returns."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxdelay.display import data_frame, html_table
from jaxdelay.network import Network
from jaxdelay.solvers.status import Status  # pickles name it here

if TYPE_CHECKING:
    import pandas as pd

    from jaxdelay.measure.model import Model
    from jaxdelay.measure.system import Agent


class Change(NamedTuple):
    """One link's weight before and after. Zero is no link."""

    source: Hashable
    target: Hashable
    before: float
    after: float

    @property
    def action(self) -> str:
        """One of "add", "remove" and "reweight"."""
        return "add" if self.before == 0 else "remove" if self.after == 0 else "reweight"


@dataclass(frozen=True, eq=False)
class Design:
    """A changed network, and how good it is.

    Attributes:
        network: the result. `original` is what the verb was given.
        before, after: exact ρ_ss of the two, computed afresh; +inf if unstable.
        lower_bound: proven for every design within the same constraints; at worst `hard_limit`.
        changes: the links that differ. Discrete verbs list them in the order of `history`.
        history: the measure that the search scored by, at the start and after each change or iteration.
        bound_history: for iterative solvers, the lower bound at each entry of `history`.
        status: why the search ended. `notes` tells in sentences what it did.
        scale: for `rescale`, the factor κ*.
        alternatives: for `improve`, the design of each remedy tried, by its verb.
        headroom: the least `room` that was asked for.
        prices: if links had prices, that of each of `changes`; 0 for a removal.
        model: all that the verb was given about `original`. `own_latency` and `agent` repeat two of its fields.
    """

    network: Network
    original: Network
    tau: float
    method: str
    status: Status
    before: float
    after: float
    lower_bound: float
    hard_limit: float
    margin_before: float
    margin_after: float
    changes: tuple[Change, ...] = field(repr=False)
    history: NDArray[np.float64] = field(repr=False)
    bound_history: NDArray[np.float64] | None = field(default=None, repr=False)
    notes: tuple[str, ...] = ()
    verb: str = ""
    scale: float | None = None
    alternatives: Mapping[str, "Design"] = field(default_factory=dict, repr=False)
    headroom: float = 0.0
    prices: tuple[float, ...] | None = field(default=None, repr=False)
    own_latency: bool = field(default=True, repr=False)
    agent: "Agent | None" = field(default=None, repr=False)
    model: "Model | None" = field(default=None, repr=False)

    @property
    def posed_model(self) -> "Model":
        """The model of `original`. A design that was stored without one knows only its agents."""
        from jaxdelay.measure.model import Model

        return self.model or Model(self.original, own_latency=self.own_latency, agent=self.agent)

    @cached_property
    def gap(self) -> float:
        """`after` is at most this share above the best possible."""
        if self.after <= self.lower_bound:
            return 0.0
        return self.after / self.lower_bound - 1 if self.lower_bound > 0 else math.inf

    @property
    def room(self) -> float:
        """The share by which the delay may grow before the result is unstable."""
        return self.margin_after / self.tau - 1 if self.tau else math.inf

    @property
    def cost(self) -> float | None:
        """The total price of the new links, if they had prices."""
        return None if self.prices is None else math.fsum(self.prices)

    def to_pandas(self) -> "pd.DataFrame":
        """A row to each change."""
        return data_frame(self._columns())

    def _repr_html_(self) -> str:
        names = ("status", "tau", "before", "after", "lower_bound", "margin_after", "room", "cost")
        network, columns = self.original, self._columns()
        columns |= {end: [network.names[network.index(node)] for node in columns[end]] for end in ("source", "target")}
        title = f"{self.verb or 'design'}: {network.name or 'network'}"
        return html_table(title, {name: getattr(self, name) for name in names}, columns, self.notes)

    def _columns(self) -> dict[str, list]:
        columns = {name: [getattr(change, name) for change in self.changes] for name in ("action", *Change._fields)}
        return columns if self.prices is None else columns | {"price": list(self.prices)}
