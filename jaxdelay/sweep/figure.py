"""The sweep's figure: ρ_ss for each family of networks, gathered in memory that does not grow with the family."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdelay.errors import InputError, check_choice
from jaxdelay.network.delay import Delay, time_in_words
from jaxdelay.sweep.cases import GAINS, Cases, Method, Series, delay_in_words, in_words
from jaxdelay.sweep.families import SIZE
from jaxdelay.sweep.sources import Source

if TYPE_CHECKING:
    from jaxdelay.plot.sweep import Band

ByDelay = Float[np.ndarray, " delays"]
_OF_METHODS = {
    "budget": "budget",
    "k": "links changed, at most",
    "headroom": "headroom",
    "max_degree": "ports to a node",
    "total_headroom": "total headroom",
    "period": "period of the updates (s)",
    "packet_loss": "chance that a packet is lost",
    "lag": "actuator's lag (s)",
    "headway": "time headway (s)",
    "position_gain": "gain on position",
    "velocity_gain": "gain on velocity",
    "damping": "damping",
    "sensor_noise": "level of the sensors' noise",
    "effort_weight": "weight on the control effort",
}
_EFFORT = ("control_effort", "effort")
_BY_NAME = ("model", "family")
_TIMES = ("period", "lag", "headway")
_SHARES = ("packet_loss", "least_loss", "headroom", "total_headroom")


@dataclass
class FamilyCurve:
    """Running sums and extremes, with one entry to a delay. Errors are left out; an unstable network counts as inf."""

    count: ByDelay | int = 0
    tau_sum: ByDelay | float = 0.0
    rho_sum: ByDelay | float = 0.0
    least: ByDelay | float = np.nan
    most: ByDelay | float = np.nan
    effort_sum: ByDelay | float = 0.0

    def add(self, tau: ByDelay, rho_ss: ByDelay, effort: ByDelay) -> None:
        """Take in one network. An error is NaN."""
        known = ~np.isnan(rho_ss)
        self.count = self.count + known
        self.tau_sum = self.tau_sum + np.where(known, tau, 0)
        self.rho_sum = self.rho_sum + np.where(known, rho_ss, 0)
        self.effort_sum = self.effort_sum + np.where(known, effort, 0)
        self.least = np.fmin(self.least, rho_ss)
        self.most = np.fmax(self.most, rho_ss)

    def summary(self) -> Float[np.ndarray, "6 delays"]:
        """The count, the mean τ and effort, and the mean, least and greatest ρ_ss; NaN where every network failed."""
        count = np.where(self.count, self.count, np.nan)
        means = [total / count for total in (self.tau_sum, self.effort_sum, self.rho_sum)]
        return np.array([self.count, *means, self.least, self.most])


class _Line(NamedTuple):
    """What tells a line from the others, apart from the x axis. The `words` are of its method and its output."""

    family: str
    model: str
    words: tuple[str, ...]
    is_level: bool


def check_axis(cases: Cases, against: str | None) -> None:
    """Refuse a name that no figure can have on its x axis."""
    sizes = [SIZE] if _values_of(SIZE, cases) else []
    names = ["delay", *_EFFORT, *_OF_METHODS, *_BY_NAME, "nodes", *sizes, *cases.parameters]
    check_choice("against", against or "delay", names)


class Curves:
    """A line for each family of networks, model, method and output. `against` is what the figure has on its x axis.

    Against the control effort, a line runs along whatever the sweep varies: as a rule, the weight on that effort.
    """

    def __init__(self, cases: Cases, against: str | None) -> None:
        self._cases = cases
        self._against = against or _default_axis(cases)
        self._shows_effort = against in _EFFORT or (against is None and self._against == "effort_weight")
        if against in _EFFORT:
            self._against = "effort_weight" if len(_values_of("effort_weight", cases)) > 1 else _default_axis(cases)
        self._implied = _implied_by_names(cases.methods)
        first, *others = (source.options for source in cases.sources)
        self._shared_options = {
            name: first[name] for name in first if all(first[name] == each.get(name) for each in others)
        }
        # For each line, its curve at each place on the x axis. One that has no place there has it at None.
        self._lines: dict[_Line, dict[Any, FamilyCurve]] = defaultdict(lambda: defaultdict(FamilyCurve))
        if self._against in _OF_METHODS and not _values_of(self._against, cases):
            raise InputError(
                f"the figure is to be against {against}, which no method sets; give it a finite value, or drop against"
            )
        if self._against == "model" and not cases.methods[0].model:
            raise InputError(
                "the figure is to be against the model, and there are no models; list some, or drop against"
            )

    def add(self, series: Series, nodes: int | None, tau: ByDelay, rho_ss: ByDelay, effort: ByDelay) -> None:
        """Take in one series, whose network has so many nodes if it could be made."""
        against = self._against
        method = series.method
        family = self._family_of(series.source)
        places = {
            **method.amounts(),
            **series.source.parameters,
            "nodes": nodes,
            "model": method.model,
            "family": family,
        }
        place = places.get(against)
        if place == math.inf:
            place = None
        if against == "nodes" and place is None:
            return
        words = self._words_of(method, "" if place is None else against)
        if len(self._cases.views) > 1:
            words += (f"output {series.view.name}",)
        line = _Line(
            "" if against == "family" else family, "" if against == "model" else method.model, words, place is None
        )
        self._lines[line][place].add(tau, rho_ss, effort)

    def draw(self, path: Path) -> None:
        """Write the figure. What all lines have in common stands once, in its title."""
        from jaxdelay.plot.saving import save_figure
        from jaxdelay.plot.sweep import sweep_figure

        lines = list(self._lines)
        shared = [word for word in (lines[0].words if lines else ()) if all(word in line.words for line in lines)]
        is_nameless = [not line.model and len(line.words) == len(shared) for line in lines]
        if any(is_nameless) and len({line._replace(family="") for line in lines}) > 1:
            shared = shared[1:]  # the verb, which then names that line
        bands = [band for line in lines for band in self._bands(line, shared)]
        title = ", ".join(filter(None, (*shared, in_words(self._shared_options))))
        save_figure(sweep_figure(bands, self._axis_in_words(), title), path)

    def _family_of(self, source: Source) -> str:
        varied = SIZE if self._against == "nodes" else self._against
        own = {name: value for name, value in source.options.items() if name not in self._shared_options}
        return f"{source.line(varied)} {in_words(own)}".strip()

    def _words_of(self, method: Method, without: str) -> tuple[str, ...]:
        """Its verb, and the settings that neither the x axis nor its model's name stands for."""
        settings = {**method.settings, **method.amounts()}
        if GAINS[0] in settings:
            del settings["agent"]
        told = [name for name in settings if name != without and (method.model, name) not in self._implied]
        return method.verb if method.designs else "as given", *(_in_words(name, settings[name]) for name in told)

    @property
    def _in_shares(self) -> bool:
        delays = self._cases.delays
        return bool(delays) and all(delay.relative or not delay.amount for delay in delays)

    def _axis_in_words(self) -> str:
        cases = self._cases
        against = self._against
        if against == "delay" and self._shows_effort:
            return "control effort"
        if against == "delay":
            return "delay, % of the margin" if self._in_shares else "delay τ (s)" if cases.in_seconds else "delay τ"
        against = "control effort" if self._shows_effort else against
        words = _OF_METHODS.get(against, against)
        counting = {method.verb for method in cases.methods if "k" in method.settings}
        if against == "k" and "pin" in counting:
            words = "leaders added, at most" if counting == {"pin"} else "links changed or leaders added, at most"
        costs = [method.settings.get("costs") for method in cases.methods if "budget" in method.settings]
        if against == "budget" and all(cost == "distance" for cost in costs):
            words += " in km"
        if len(cases.delays) == 1:
            (delay,) = cases.delays
            words += f", at a delay of {self._delay_in_words(delay)}"
            if delay.relative:
                words += " of the margin"
        return words

    def _bands(self, line: _Line, shared: list[str]) -> Iterator["Band"]:
        """Against anything but the delay, one to each delay. A line that has no place on the x axis is level."""
        from jaxdelay.plot.sweep import Band

        delays = self._cases.delays
        curves = self._lines[line]
        words = [word for word in line.words if word not in shared]
        if self._against == "delay":
            count, tau, effort, mean, least, most = curves[None].summary()
            places = [100 * delay.amount for delay in delays] if self._in_shares else tau
            places = effort if self._shows_effort else places
            yield Band(line.family, ", ".join(words), int(count.max()), places, mean, least, most, line.model)
            return
        if line.is_level and not self._shows_effort:
            words += [f"no {self._against}"] if line._replace(is_level=False) in self._lines else []
            everywhere = dict.fromkeys(place for other in self._lines.values() for place in other if place is not None)
            curves = dict.fromkeys(everywhere, curves[None])
        summaries = np.array([curve.summary() for curve in curves.values()])
        for row, (count, _, effort, mean, least, most) in enumerate(summaries.T):
            of_delay = [f"delay {self._delay_in_words(delays[row])}"] if len(delays) > 1 else []
            variant = ", ".join(words + of_delay)
            places = effort if self._shows_effort else list(curves)
            yield Band(line.family, variant, int(count.max()), places, mean, least, most, line.model)

    def _delay_in_words(self, delay: Delay) -> str:
        return delay_in_words(delay) if delay.relative else time_in_words(delay.amount, self._cases.in_seconds)


def _implied_by_names(methods: list[Method]) -> set[tuple[str, str]]:
    """Each model's name with the settings that it gives one value."""
    values = defaultdict(set)
    for method in methods:
        own = method._replace(settings={name: method.settings[name] for name in method.of_model})
        for name, value in {**own.settings, **own.amounts()}.items():
            values[method.model, name].add(repr(value))
    return {key for key, distinct in values.items() if len(distinct) == 1}


def _in_words(name: str, value: Any) -> str:
    """One setting, as a legend shows it."""
    if name == "method":
        return str(value)
    shown = value
    if isinstance(value, Mapping):
        shown = f"({in_words(value)})"
    elif name in _TIMES and value:
        shown = time_in_words(value, is_in_seconds=True, digits=10).replace(" ", "")  # so that no line ends within it
    elif name in _SHARES:
        shown = f"{100 * value:.10g}%"
    elif isinstance(value, float):
        shown = f"{value:.10g}"
    return f"{name}={shown}"


def _values_of(name: str, cases: Cases) -> set[float]:
    """The finite values that the methods give a setting, or the networks a parameter."""
    methods = [method.on(source) for source in cases.sources if source.saved_model for method in cases.methods]
    given = [method.amounts() for method in cases.methods + methods] + [source.parameters for source in cases.sources]
    return {values.get(name, math.inf) for values in given} - {math.inf}


def _default_axis(cases: Cases) -> str:
    """The delay, unless there is only one. Then whatever takes most values, or else the size, or the model."""
    if len(cases.delays) > 1:
        return "delay"
    counts = {name: len(_values_of(name, cases)) for name in (*_OF_METHODS, *cases.parameters)}
    widest = max(counts, key=counts.__getitem__)
    if counts[widest] > 1:
        return widest
    if len(_values_of(SIZE, cases)) > 1:
        return "nodes"
    return "model" if len({method.model for method in cases.methods}) > 1 else "delay"
