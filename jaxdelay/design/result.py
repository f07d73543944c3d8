"""What every verb returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxdelay.network import Network


class Status(StrEnum):
    """Why a design ended. It compares equal to its text."""

    OPTIMAL = "optimal"
    """Proven best: by exhaustive search, or by a duality gap within the tolerance."""
    COMPLETE = "complete"
    """All k changes were made."""
    NO_GAIN = "no_gain"
    """No further change helps."""
    EXHAUSTED = "exhausted"
    """No candidate is left that keeps the network stable and connected."""
    ITERATION_LIMIT = "iteration_limit"
    """The iterations ran out. The lower bound holds all the same."""
    STALLED = "stalled"
    """No step made progress, short of the tolerance. The lower bound holds all the same."""
    INACCURATE = "inaccurate"
    """The SDP solver doubts its answer, or the bound does not confirm it."""
    FAILED = "failed"
    """The SDP solver gave no answer."""
    UNSTABLE = "unstable"
    """The network was unstable, and the changes allowed were not enough to mend it."""


class Change(NamedTuple):
    """One link's weight before and after. Zero is no link."""

    source: Any
    target: Any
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

    @cached_property
    def gap(self) -> float:
        """`after` is at most this share above the best possible."""
        if self.after <= self.lower_bound:
            return 0.0
        return self.after / self.lower_bound - 1 if self.lower_bound > 0 else math.inf
