"""The sweep's figure: ρ_ss for each family of networks, gathered in memory that does not grow with the family."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxdelay.errors import InputError
from jaxdelay.network.delay import Delay, time_in_words
from jaxdelay.sweep.cases import Cases, Method, Series, delay_in_words, in_words

if TYPE_CHECKING:
    from jaxdelay.plot.sweep import Band

ByDelay = Float[np.ndarray, " delays"]
_AXES = {
    "budget": "budget",
    "k": "links changed, at most",
    "headroom": "headroom",
    "max_degree": "ports to a node",
    "total_headroom": "total headroom",
    "period": "period of the updates (s)",
    "packet_loss": "chance that a packet is lost",
    "lag": "actuator's lag (s)",
}


@dataclass
class FamilyCurve:
    """Running sums and extremes, with one entry to a delay. Errors are left out; an unstable network counts as inf."""

    count: ByDelay | int = 0
    tau_sum: ByDelay | float = 0.0
    rho_sum: ByDelay | float = 0.0
    least: ByDelay | float = np.nan
    most: ByDelay | float = np.nan

    def add(self, tau: ByDelay, rho_ss: ByDelay) -> None:
        """Take in one network. An error is NaN."""
        known = ~np.isnan(rho_ss)
        self.count = self.count + known
        self.tau_sum = self.tau_sum + np.where(known, tau, 0)
        self.rho_sum = self.rho_sum + np.where(known, rho_ss, 0)
        self.least = np.fmin(self.least, rho_ss)
        self.most = np.fmax(self.most, rho_ss)

    def summary(self) -> Float[np.ndarray, "5 delays"]:
        """The count, the mean τ, and the mean, least and greatest ρ_ss. They are NaN where every network failed."""
        count = np.where(self.count, self.count, np.nan)
        return np.array([self.count, self.tau_sum / count, self.rho_sum / count, self.least, self.most])


class Curves:
    """A curve for each family of networks, output and method. `against` is what the figure has on its x axis."""

    def __init__(self, cases: Cases, against: str | None) -> None:
        self._cases = cases
        self._against = against or _default_axis(cases)
        self._values = _values_of(self._against, cases)
        if self._against != "delay" and not self._values:
            raise InputError(
                f"the figure is to be against {against}, which no method sets; give it a finite value, or drop against"
            )
        self._curves: dict[tuple[str, str, str], tuple[Method, FamilyCurve]] = {}

    def add(self, series: Series, tau: ByDelay, rho_ss: ByDelay) -> None:
        """Take in one series."""
        family = f"{series.source.family} {in_words(series.source.options)}".strip()
        key = family, series.view.name, _label(series.method)
        _, curve = self._curves.setdefault(key, (series.method, FamilyCurve()))
        curve.add(tau, rho_ss)

    def draw(self, path: Path) -> None:
        """Write the figure."""
        from jaxdelay.plot.saving import save_figure
        from jaxdelay.plot.sweep import sweep_figure

        delays = self._cases.delays
        in_shares = bool(delays) and all(delay.relative or not delay.amount for delay in delays)
        if self._against == "delay":
            in_time = "delay τ (s)" if self._cases.in_seconds else "delay τ"
            figure = sweep_figure(list(self._by_delay(in_shares)), "delay, % of the margin" if in_shares else in_time)
        else:
            figure = sweep_figure(list(self._by_setting()), self._setting_in_words())
        save_figure(figure, path)

    def _setting_in_words(self) -> str:
        words = _AXES[self._against]
        counting = {method.verb for method in self._cases.methods if "k" in method.settings}
        if self._against == "k" and "pin" in counting:
            words = "leaders added, at most" if counting == {"pin"} else "links changed or leaders added, at most"
        costs = [method.settings.get("costs") for method in self._cases.methods if "budget" in method.settings]
        if self._against == "budget" and all(cost == "distance" for cost in costs):
            words += " in km"
        if len(self._cases.delays) == 1:
            (delay,) = self._cases.delays
            words += f", at a delay of {self._in_words(delay)}"
            if delay.relative:
                words += " of the margin"
        return words

    def _by_delay(self, in_shares: bool) -> Iterator["Band"]:
        from jaxdelay.plot.sweep import Band

        shares = [100 * delay.amount for delay in self._cases.delays]
        for (family, view, label), (_, curve) in self._curves.items():
            count, tau, *rho_ss = curve.summary()
            yield Band(family, label + self._of_output(view), int(count.max()), shares if in_shares else tau, *rho_ss)

    def _by_setting(self) -> Iterator["Band"]:
        """A method that lacks the setting, or has no limit in it, is a level line."""
        from jaxdelay.plot.sweep import Band

        lines: dict[tuple[str, str], dict[float, list[float]]] = {}
        for (family, view, _), (method, curve) in self._curves.items():
            has_place = method.settings.get(self._against, math.inf) < math.inf
            label = _label(method, without=self._against if has_place else "") + self._of_output(view)
            places = [method.settings[self._against]] if has_place else self._values
            delays = self._cases.delays
            for row, point in enumerate(curve.summary().T.tolist()):
                variant = f"{label}, delay {self._in_words(delays[row])}" if len(delays) > 1 else label
                points = lines.setdefault((family, variant), {})
                for place in places:
                    points[place] = point
        for (family, variant), points in lines.items():
            count, _, *rho_ss = np.transpose(list(points.values()))
            yield Band(family, variant, int(count.max()), list(points), *rho_ss)

    def _in_words(self, delay: Delay) -> str:
        return delay_in_words(delay) if delay.relative else time_in_words(delay.amount, self._cases.in_seconds)

    def _of_output(self, view: str) -> str:
        return f", output {view}" if len(self._cases.views) > 1 else ""


def _values_of(setting: str, cases: Cases) -> list[float]:
    """The finite values that the methods give a setting, in rising order."""
    return sorted({method.settings.get(setting, math.inf) for method in cases.methods} - {math.inf})


def _default_axis(cases: Cases) -> str:
    """The delay, unless there is only one and some setting has several values."""
    counts = {setting: len(_values_of(setting, cases)) for setting in _AXES}
    widest = max(counts, key=counts.__getitem__)
    return widest if len(cases.delays) <= 1 and counts[widest] > 1 else "delay"


def _label(method: Method, without: str = "") -> str:
    settings = in_words({name: value for name, value in method.settings.items() if name != without})
    return f"{method.verb if method.designs else 'as given'} {settings}".strip()
