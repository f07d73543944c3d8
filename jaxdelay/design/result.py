"""What every verb returns."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxdelay.compute.arrays import as_scalar
from jaxdelay.display import data_frame, html_table, percent
from jaxdelay.evaluate.choice import effort_of, evaluator_of, total_room
from jaxdelay.evaluate.failures import LinkFailures, Robustness
from jaxdelay.model.agent import Agent
from jaxdelay.model.criterion import INFEASIBLE, Criterion, Rank
from jaxdelay.model.headroom import room
from jaxdelay.model.keywords import record_of
from jaxdelay.model.model import Model
from jaxdelay.network import Network
from jaxdelay.weights.status import Status  # pickles name it here

if TYPE_CHECKING:
    import pandas as pd


_JSON_KEYS = (
    *("verb", "method", "tau", "before", "after", "lower_bound", "gap", "hard_limit", "status"),
    *("margin_before", "margin_after", "history", "notes"),
    *("room", "headroom", "cost", "objective", "rho_ss", "standard_error", "total_room", "total_headroom"),
    *("has_useful_bound", "details", "least_loss", "effort_weight", "control_effort", "gains"),
)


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
        before, after: the objective of the two, computed afresh; +inf if unstable. By default that is ρ_ss,
            and with an `effort_weight` r, ρ_ss + r times the control effort.
            Under packet loss they, and the margins, are the worst over the losses from `least_loss` up.
        stable: whether the result is, at each of those losses.
        rho_ss, rho_ss_before: of the two with no failure and at the model's own `packet_loss`, whatever the objective.
        lower_bound: proven for every design within the same constraints; at worst `hard_limit`.
        changes: the links that differ. Discrete verbs list them in the order of `history`.
        history: the measure that the search scored by, at the start and after each change or iteration.
        bound_history: for iterative solvers, the lower bound at each entry of `history`.
        status: why the search ended. `notes` tells in sentences what it did.
        scale: for `rescale`, the factor κ*.
        alternatives: for `improve`, the design of each remedy tried, by its verb.
        short_of_room: those of them that could not keep the default room, and so rank last.
        headroom: the least `room` that was asked for.
        prices: if links had prices, that of each of `changes`; 0 for a removal.
        model: all that the verb was given about `original`.
        final_model: the same for `network`, with any new leaders.
        criterion: what was minimised. `lower_bound` and `gap` are of it too.
        total_headroom: the least `total_room` that was asked for.
        standard_error: of `after`, where that is an estimate.
        stretch: behind `total_room`.
        is_held_back: for `grow`, whether the headroom kept out links that would have helped.
        worst_ignoring_bridges: where bridges came first at a price, the `after` that was found without that rule.
        details: notes on the search's inner workings.
        budget_price, headroom_price: for `reweight`, the derivatives of `after` in the budget and in the headroom.
        has_useful_bound: false where `lower_bound` says only that no link acts before its delay has passed.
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
    rho_ss: float = field(repr=False)
    rho_ss_before: float = field(repr=False)
    model: Model = field(repr=False)
    final_model: Model = field(repr=False)
    criterion: Criterion = field(repr=False)
    bound_history: NDArray[np.float64] | None = field(default=None, repr=False)
    notes: tuple[str, ...] = ()
    verb: str = ""
    scale: float | None = None
    alternatives: Mapping[str, "Design"] = field(default_factory=dict, repr=False)
    headroom: float = 0.0
    prices: tuple[float, ...] | None = field(default=None, repr=False)
    total_headroom: float = 0.0
    standard_error: float | None = None
    stretch: float | None = field(default=None, repr=False)
    details: tuple[str, ...] = field(default=(), repr=False)
    budget_price: float | None = field(default=None, repr=False)
    headroom_price: float | None = field(default=None, repr=False)
    has_useful_bound: bool = field(default=True, repr=False)
    stable: bool = field(default=True, repr=False)
    is_held_back: bool = field(default=False, repr=False)
    worst_ignoring_bridges: float | None = field(default=None, repr=False)
    short_of_room: tuple[str, ...] = field(default=(), repr=False)
    effort_weight: float = field(default=0.0, repr=False)

    @property
    def objective(self) -> str:
        """The name of what was minimised."""
        return self.criterion.name

    @property
    def least_loss(self) -> float:
        """The lowest chance of loss at which it was judged."""
        return self.most_loss if self.criterion.least_loss is None else float(self.criterion.least_loss)

    @property
    def most_loss(self) -> float:
        """Where that range of losses ends: at the lossiest branch of the start or the result."""
        return max(self.model.worst_loss, self.final_model.worst_loss)

    def about_losses(self) -> str:
        """That range in words, for a report or a figure; nothing if it is one loss."""
        if self.least_loss >= self.most_loss:
            return ""
        return f"the worst at losses from {percent(self.least_loss)} to {percent(self.most_loss)}"

    @property
    def agent(self) -> Agent:
        """The result's agents. Only `tune` changes them."""
        return self.final_model.system.agent

    @property
    def gains(self) -> list[Any]:
        """The coefficients of their k: each one number, or a list in the order of the nodes."""
        return [np.asarray(gain).tolist() for gain in self.agent.k]

    @cached_property
    def control_effort(self) -> float:
        """The result's Σ E[u_i²], with no failure and at the model's own loss, as `rho_ss` is."""
        return math.inf if self.rho_ss == math.inf else effort_of(self.final_model, self.tau)

    @cached_property
    def rho_one_period_later(self) -> float | None:
        """The result's ρ_ss if the delay grows by one period, at the worse end of the losses; None with no period."""
        period = self.model.period
        return None if period is None else self._worst_rho(self.final_model, self.tau + period)

    @cached_property
    def rho_of_all_nodes(self) -> float | None:
        """The result's ρ_ss with the default output, at the worse end of the losses; None if it was made for that."""
        model = self.final_model
        return None if model.output is None else self._worst_rho(replace(model, output=None), self.tau)

    def _worst_rho(self, model: Model, tau: float) -> float:
        if self.rho_ss == math.inf:  # it may lack a leader, and then has no evaluator
            return math.inf
        with jax.enable_x64(True):
            return max(float(evaluator_of(end).value(as_scalar(tau))) for end in self.criterion.ends(model))

    @cached_property
    def unchanged(self) -> "Design":
        """The design that changes nothing. Its figures are those of the start."""
        return replace(
            self,
            network=self.original,
            final_model=self.model,
            changes=(),
            after=self.before,
            rho_ss=self.rho_ss_before,
            stable=self.before < math.inf or (self.margin_before >= self.tau > 0 and self.rho_ss_before < math.inf),
            margin_after=self.margin_before,
            stretch=None,
            standard_error=None,
        )

    def saved_network(self) -> Network:
        """The result, with the model and the delay that it was designed for."""
        model = self.final_model
        network = self.network.recording(record_of(model), self.tau)
        return network.timed_in_seconds() if model.in_seconds else network

    @property
    def leaders(self) -> dict[Hashable, float]:
        """The gain of each of the result's leaders, by label."""
        return self.final_model.leaders_by_label

    @cached_property
    def robustness(self) -> Robustness:
        """What each single failure does to the result. It is computed when first read."""
        return Robustness.of(self.final_model, self.tau, is_estimate=self.standard_error is not None)

    @cached_property
    def robustness_before(self) -> Robustness:
        """The same for `original`."""
        return Robustness.of(self.model, self.tau, is_estimate=self.standard_error is not None)

    @property
    def failures(self) -> LinkFailures:
        """What the failure of each link does."""
        return self.robustness.links

    @property
    def worst_failure(self) -> float:
        """The result's worst ρ_ss after the failure of one link that leaves it connected, or of none."""
        return self.failures.worst

    @property
    def bridges(self) -> list[tuple[Hashable, Hashable]]:
        """The links whose failure would cut the result."""
        return self.failures.cut_labels

    @property
    def worst_node_failure(self) -> float:
        """The worst ρ_ss of all the nodes that remain, after the result loses one that is no cut node."""
        return self.robustness.nodes.worst

    @property
    def cut_nodes(self) -> list[Hashable]:
        """The nodes whose loss would cut the rest of the result apart, or off from every leader."""
        return self.robustness.nodes.cut_labels

    @property
    def worst_leader_failure(self) -> float | None:
        """The result's worst ρ_ss after one leader becomes a follower; None without leaders.

        It is +inf if that is unstable, or leaves nodes with no leader.
        """
        return None if self.robustness.leaders is None else self.robustness.leaders.worst

    @property
    def total_room(self) -> float:
        """The share by which τ and every latency may grow together before the result is unstable."""
        if self.stretch is not None:
            return self.stretch - 1
        if self.network.latency is None:
            return self.room
        return min(total_room(end, self.tau, self.margin_after) for end in self.criterion.ends(self.final_model))

    @cached_property
    def gap(self) -> float:
        """`after` is at most this share above the best possible."""
        if self.after <= self.lower_bound:
            return 0.0
        return self.after / self.lower_bound - 1 if self.lower_bound > 0 else math.inf

    @property
    def rank(self) -> Rank:
        """Among designs for one problem, the lower is the better."""
        if not self.stable:
            return INFEASIBLE
        return Rank(0, len(self.bridges) if self.criterion.counts_bridges else 0, self.after)

    @property
    def room(self) -> float:
        """The share by which the delay may grow before the result is unstable."""
        return room(self.tau, self.margin_after)

    @property
    def cost(self) -> float | None:
        """The total price of the new links, if they had prices."""
        return None if self.prices is None else math.fsum(self.prices)

    def to_pandas(self) -> "pd.DataFrame":
        """A row to each change."""
        return data_frame(self._columns())

    def as_json(self) -> dict[str, object]:
        """What `--json` prints, but for the failures and the figures of the start that are computed when read."""
        result = {key: getattr(self, key) for key in _JSON_KEYS} | self.final_model.leaders_as_json()
        prices = self.prices or [None] * len(self.changes)
        result["changes"] = [
            {"action": change.action, **self.original.ends_as_json(*change[:2]), **change._asdict(), "price": price}
            for change, price in zip(self.changes, prices, strict=True)
        ]
        for key in ("scale", "budget_price", "headroom_price", "worst_ignoring_bridges"):
            if getattr(self, key) is not None:
                result[key] = getattr(self, key)
        if self.alternatives:
            result["alternatives"] = {verb: other.as_json() for verb, other in self.alternatives.items()}
        return result

    def _repr_html_(self) -> str:
        names = ("status", "tau", "before", "after", "lower_bound", "control_effort", "margin_after", "room", "cost")
        names += ("gains",) * (self.verb == "tune")
        network = self.original
        columns = self._columns()
        columns |= {end: [network.name_of(node) for node in columns[end]] for end in ("source", "target")}
        title = f"{self.verb}: {network.name or 'network'}"
        facts = {name: getattr(self, name) for name in names}
        leaders = self.robustness.leaders
        if leaders is None or leaders.why_slow:
            return html_table(title, facts, columns, self.notes)
        notes = tuple(filter(None, (*self.notes, leaders.warning)))
        return html_table(title, facts | {"worst_leader_failure": leaders.worst}, columns, notes)

    def _columns(self) -> dict[str, list]:
        columns = {name: [getattr(change, name) for change in self.changes] for name in ("action", *Change._fields)}
        return columns if self.prices is None else columns | {"price": list(self.prices)}
