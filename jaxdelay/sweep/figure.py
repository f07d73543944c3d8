"""The sweep's figure: ρ_ss for each family of networks, gathered in memory that does not grow with the family."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxdelay.errors import InputError
from jaxdelay.sweep.cases import Cases, Method, Series, delay_in_words, in_words

if TYPE_CHECKING:
    from jaxdelay.plot.sweep import Band

ByDelay = Float[np.ndarray, " delays"]
_AXES = {"budget": "budget", "k": "links changed, at most", "headroom": "headroom", "max_degree": "ports to a node"}


@dataclass
class Curve:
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
        self.least, self.most = np.fmin(self.least, rho_ss), np.fmax(self.most, rho_ss)

    def summary(self) -> Float[np.ndarray, "5 delays"]:
        """The count, the mean τ, and the mean, least and greatest ρ_ss. They are NaN where every network failed."""
        count = np.where(self.count, self.count, np.nan)
        return np.array([self.count, self.tau_sum / count, self.rho_sum / count, self.least, self.most])


class Curves:
    """A curve for each family of networks, output and method. `against` is what the figure has on its x axis."""

    def __init__(self, cases: Cases, against: str | None) -> None:
        values = {name: {at for each in cases.methods if (at := each.settings.get(name)) is not None} for name in _AXES}
        widest = max(values, key=lambda name: len(values[name]))
        self._against = against or (widest if len(cases.delays) == 1 < len(values[widest]) else "delay")
        if self._against != "delay" and not values[self._against]:
            raise InputError(f"the figure is to be against {against}, which no method sets; set it, or drop against")
        self._cases, self._values = cases, sorted(values.get(self._against, ()))
        self._curves: dict[tuple[str, str, str], tuple[Method, Curve]] = {}

    def add(self, series: Series, tau: ByDelay, rho_ss: ByDelay) -> None:
        """Take in one series."""
        family = f"{series.source.family} {in_words(series.source.options)}".strip()
        key = family, series.view.name, _label(series.method)
        self._curves.setdefault(key, (series.method, Curve()))[1].add(tau, rho_ss)

    def draw(self, path: Path) -> None:
        """Write the figure."""
        from jaxdelay.plot.saving import save_figure
        from jaxdelay.plot.sweep import sweep_figure

        in_shares = all(delay.relative or not delay.amount for delay in self._cases.delays)
        if self._against == "delay":
            figure = sweep_figure(list(self._by_delay(in_shares)), "delay, % of the margin" if in_shares else "delay τ")
        else:
            figure = sweep_figure(list(self._by_setting()), self._setting_in_words())
        save_figure(figure, path)

    def _setting_in_words(self) -> str:
        first, *others = self._cases.delays
        costs = [method.settings.get("costs") for method in self._cases.methods if "budget" in method.settings]
        unit = " in km" * (self._against == "budget" and all(cost == "distance" for cost in costs))
        delay = f", at a delay of {delay_in_words(first)}" + " of the margin" * first.relative
        return _AXES[self._against] + unit + delay * (not others)

    def _by_delay(self, in_shares: bool) -> Iterator["Band"]:
        from jaxdelay.plot.sweep import Band

        shares = [100 * delay.amount for delay in self._cases.delays]
        for (family, view, label), (_, curve) in self._curves.items():
            count, tau, *rho_ss = curve.summary()
            yield Band(family, label + self._of_output(view), int(count.max()), shares if in_shares else tau, *rho_ss)

    def _by_setting(self) -> Iterator["Band"]:
        """A method that lacks the setting is a level line."""
        from jaxdelay.plot.sweep import Band

        lines: dict[tuple[str, str], dict[float, list[float]]] = {}
        for (family, view, _), (method, curve) in self._curves.items():
            label = _label(method, without=self._against) + self._of_output(view)
            places = [method.settings[self._against]] if self._against in method.settings else self._values
            for delay, point in zip(self._cases.delays, curve.summary().T.tolist(), strict=True):
                variant = label + f", delay {delay_in_words(delay)}" * (len(self._cases.delays) > 1)
                lines.setdefault((family, variant), {}).update(dict.fromkeys(places, point))
        for (family, variant), points in lines.items():
            count, _, *rho_ss = np.transpose(list(points.values()))
            yield Band(family, variant, int(count.max()), list(points), *rho_ss)

    def _of_output(self, view: str) -> str:
        return f", output {view}" * (len(self._cases.views) > 1)


def _label(method: Method, without: str = "") -> str:
    settings = in_words({name: value for name, value in method.settings.items() if name != without})
    return f"{method.verb if method.designs else 'as given'} {settings}".strip()
