"""Which remedies can lower ρ_ss, and where. Slopes rank the links, and only a whole change that helps is named."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxdelay.compute.arrays import Floats
from jaxdelay.explain.breakdown import Breakdown, affordable_changes, has_updates, with_latencies
from jaxdelay.explain.curve import Curve
from jaxdelay.explain.modes import curve_for
from jaxdelay.model.branches import Branches
from jaxdelay.model.model import Model
from jaxdelay.model.parts import CLOSED_FORMS
from jaxdelay.network.network import Network

_Rows = Int[np.ndarray, " rows"]
_LINKS_NAMED = 3
_FEW_VALUES = 8
_WORK_OF_VALUES = 4e7  # in units of n³, where each change costs a value of its own


class Advice(NamedTuple):
    """Whether a remedy can help, and where.

    Attributes:
        can_help: true is sure. False is proven for any number of links, by convexity or because no link may be added
            or removed. None is no verdict: nothing that was tried helps, but that proves nothing.
        links: up to three, as (source, target, dρ_ss/dw), the best first. To add or remove any one of them, whole,
            lowers ρ_ss. For reweighting they are where a small shift of weight helps most.
        gains: for whole links, the fall in ρ_ss from each alone.
        weight: of a new link, which is the one that `grow` would use.
        new_bridges: for removals, how many bridges each would make.
        only_lighter: no whole change helps, but a lighter new link, or less weight on a link, does. Where not all
            were tried, it is false, and `can_help` is true for a new link though none is named.
    """

    can_help: bool | None
    links: tuple[tuple[Hashable, Hashable, float], ...] = ()
    gains: tuple[float, ...] = ()
    weight: float | None = None
    new_bridges: tuple[int, ...] = ()
    only_lighter: bool = False

    def as_json(self, network: Network) -> dict[str, object]:
        """What `--json` prints."""
        links = [network.ends_as_json(source, target) | {"sensitivity": slope} for source, target, slope in self.links]
        for key, values in (("gain", self.gains), ("new_bridges", self.new_bridges)):
            for link, value in zip(links, values, strict=False):  # not every remedy has them
                link[key] = value
        return {"can_help": self.can_help, "links": links, "weight": self.weight, "only_lighter": self.only_lighter}


def advise(model: Model, curve: Curve, breakdown: Breakdown, tau: float) -> dict[str, Advice]:
    """For a stable network. Changes below the breakdown's resolution do not count, and estimates prove nothing."""
    adviser = _Adviser(model, curve, breakdown, tau)
    return {"grow": adviser.on_growing(), "sparsify": adviser.on_removing(), "reweight": adviser.on_reweighting()}


def advise_unstable(model: Model) -> dict[str, Advice]:
    """Light enough weights steady any network of first-order agents. A new link steadies none that has modes."""
    removing_helps = True if CLOSED_FORMS.takes(model.parts) else None
    reweighting_helps = True if model.system.agent.is_the_papers else None
    if model.has_feeds:  # a leader's own gain may be too high, whatever the links
        removing_helps = None
        reweighting_helps = None
    return {
        "grow": Advice(False if CLOSED_FORMS.takes(model.parts) else None),
        "sparsify": Advice(removing_helps if _has_spare_link(model) else False),
        "reweight": Advice(reweighting_helps if model.network.m else False),
    }


@dataclass(frozen=True)
class _Adviser:
    model: Model
    curve: Curve
    breakdown: Breakdown
    tau: float

    def on_growing(self) -> Advice:
        network = self.model.network
        breakdown = self.breakdown
        weight = network.median_weight
        pairs, latency = with_latencies(network, breakdown.pairs)
        links = Branches(pairs, np.full(len(pairs), weight), latency=None if network.latency is None else latency)
        rows, gains = self._best(links, breakdown.slopes)
        if len(rows):
            return Advice(True, self._named(links.ends[rows], breakdown.slopes[rows]), gains, weight)
        if (breakdown.slopes < -self._least_slope).any():
            has_tried_all = breakdown.exhaustive and breakdown.lists_all and self._tries_all(links, breakdown.slopes)
            return Advice(True, weight=weight, only_lighter=bool(has_tried_all))
        if not breakdown.exhaustive:
            return Advice(None)
        return Advice(self._where_no_slope_helps if len(pairs) else False)

    def on_removing(self) -> Advice:
        model = self.model
        network = model.network
        if not _has_spare_link(model):
            return Advice(False)
        slopes = self.breakdown.sensitivity
        is_harmful = slopes > self._least_slope
        if model.is_convex and not is_harmful.any():  # which spares a large network the search for its bridges
            return Advice(self._where_no_slope_helps)
        is_bridge = model.bridges()
        spare = np.flatnonzero(~is_bridge[: network.m])
        links = Branches.of(network).negated().take(spare)
        rows, gains = self._best(links, slopes[spare])
        if len(rows):
            after = [model.after(links.take(row)).bridges() for row in rows[:, None]]
            new_bridges = tuple(int(each.sum() - is_bridge.sum()) for each in after)
            return Advice(True, self._named(links.ends[rows], slopes[spare[rows]]), gains, new_bridges=new_bridges)
        if is_harmful[spare].any():  # several removals together may still help
            return Advice(None, only_lighter=self._tries_all(links, slopes[spare]))
        return Advice(self._where_no_slope_helps)

    def on_reweighting(self) -> Advice:
        network = self.model.network
        if not network.m:
            return Advice(False)
        slopes = self.breakdown.sensitivity
        # The duality gap: what moving all the weight to the steepest link, or dropping it, gains to first order.
        gap = slopes @ network.weights - network.weights.sum() * min(0, slopes.min())
        if gap <= max(1e-6, self.breakdown.resolution) * self._rho:
            return Advice(self._where_no_slope_helps)
        rows = np.unique([slopes.argmin(), slopes.argmax()])
        return Advice(True, self._named(network.edges[rows], slopes[rows]))

    @cached_property
    def _rho(self) -> float:
        return float(self.curve.rho(self.tau))

    @property
    def _least_slope(self) -> float:
        return self.breakdown.resolution * self._rho / (self.model.network.weights.sum() or 1.0)

    @property
    def _where_no_slope_helps(self) -> bool | None:
        return False if self.model.is_convex and self.curve.standard_error(self.tau) is None else None

    def _named(self, pairs: Int[np.ndarray, "rows 2"], slopes: Floats) -> tuple[tuple[Hashable, Hashable, float], ...]:
        nodes = self.model.network.nodes
        rows = zip(pairs.tolist(), slopes.tolist(), strict=True)
        return tuple((nodes[source], nodes[target], slope) for (source, target), slope in rows)

    def _best(self, links: Branches, slopes: Floats) -> tuple[_Rows, tuple[float, ...]]:
        """The few changes that help most, and their gains."""
        if self._rho == 0:  # no noise, or none that the output sees
            return np.zeros(0, int), ()
        least_gains = self._least_slope * np.abs(links.weights)
        order = self._worth_trying(links, slopes)
        for rows in np.split(order, self._counts_to_try())[:-1]:
            if not len(rows):
                break
            gains = self.curve.gains(self.tau, links.take(rows))
            # Rounding must not decide between links that are alike.
            ranking = np.argsort(-np.round(gains / self._rho, 12), kind="stable")
            helpful = ranking[gains[ranking] > least_gains[rows[ranking]]]
            best = helpful[self._bear_a_better_radio(links.take(rows[helpful]))][:_LINKS_NAMED]
            if len(best):
                return rows[best], tuple(gains[best].tolist())
        return order[:0], ()

    def _worth_trying(self, links: Branches, slopes: Floats) -> _Rows:
        """The steepest first. Where ρ_ss is convex, no change gains more than its slope says."""
        hopes = -slopes * links.weights
        order = np.argsort(-hopes, kind="stable")
        return order[hopes[order] > self._least_slope * np.abs(links.weights[order])] if self.model.is_convex else order

    def _tries_all(self, links: Branches, slopes: Floats) -> bool:
        return len(self._worth_trying(links, slopes)) <= self._counts_to_try()[-1]

    def _counts_to_try(self) -> list[int]:
        """Where each change costs a value of its own, more than a few are tried only if none of those helps."""
        model = self.model
        if has_updates(model):
            return [affordable_changes(self.curve)]
        if not model.has_modes:  # each is an integral
            return [_FEW_VALUES, 3 * _FEW_VALUES]
        return [_FEW_VALUES, _FEW_VALUES + int(_WORK_OF_VALUES / (model.network.n**3 + 4e4))]

    def _bear_a_better_radio(self, links: Branches) -> np.ndarray:
        """Which changes lower the worse of ρ_ss as it is and with no loss, by which the design verbs judge."""
        all_do = np.ones(links.size, bool)
        if not (self.model.worst_loss and links.size):
            return all_do
        curve = self._lossless
        rho = float(curve.rho(self.tau))
        if rho == math.inf:
            return all_do
        return rho - curve.gains(self.tau, links.losing_at_most(None)) < max(rho, self._rho)

    @cached_property
    def _lossless(self) -> Curve:
        return curve_for(self.model.on(self.model.network.with_link_loss(None)).changed(packet_loss=0.0))


def _has_spare_link(model: Model) -> bool:
    return model.network.m > 0 and model.spare_links > 0
