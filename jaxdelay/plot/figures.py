"""The whole figures that commands write. They bypass pyplot, so they need no display and leave no state behind."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdelay import plot
from jaxdelay.errors import InputError
from jaxdelay.io.atomic import atomic_write
from jaxdelay.network.delay import Delay
from jaxdelay.plot.style import BLUE, GREY, INK, RHO, SKY, add_legend, label_axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from jaxdelay.design.result import Design
    from jaxdelay.explain.comparison import Comparison
    from jaxdelay.explain.simulation import Simulation

FORMATS = ("png", "svg", "pdf", "jpg", "jpeg", "webp", "eps")
_NETWORK_BESIDE_TWO = [["network", "upper"], ["network", "lower"]]


def check_figure_path(path: str | os.PathLike[str]) -> None:
    """Refuse a path that no figure can be written to, before the long work starts."""
    target = Path(path).expanduser()
    if target.suffix[1:].lower() not in FORMATS:
        raise InputError(f"cannot tell a picture format from the name {path}; end it in .png, .svg or .pdf")
    if os.path.isdir(target):  # noqa: PTH112 (unlike Path.is_dir, it never raises)
        raise InputError(f"cannot write {path}: it is a folder; give the name of a file")
    if not os.access(target.parent, os.W_OK | os.X_OK):
        cause = "is not writable" if os.access(target.parent, os.F_OK) else "does not exist"
        raise InputError(f"cannot write {path}: its folder {cause}; fix that or write elsewhere")


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write the figure whole or not at all, in the format that the name ends in."""
    check_figure_path(path)
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=130)


def analysis_figure(network: Any, tau: Any, *, output: Any = None, noise: Any = None) -> Figure:
    """Who strays, ρ_ss against the delay, and the spectrum."""
    from jaxdelay.explain.comparison import compare

    comparison = compare([network], output=output, noise=noise)
    (name, network), *_ = comparison.networks.items()
    tau = Delay.parse(tau).resolve(comparison.margins[name])
    title = _title(network.name, tau, f"{RHO} = {_value(float(comparison.rho_ss(tau)[name]))}")
    figure, axes = _figure(_NETWORK_BESIDE_TWO, title, (11.5, 6.4), width_ratios=(1.25, 1))
    plot.network(network, tau, noise=noise, ax=axes["network"])
    plot.delay_curves(comparison, tau, ax=axes["upper"])
    plot.spectrum(comparison.modes[name], tau, ax=axes["lower"])
    return figure


def design_figure(design: Design, *, noise: Any = None) -> Figure:
    """What changed, the search's progress, and the spectrum before and after."""
    figure, axes = _figure(_NETWORK_BESIDE_TWO, _outcome(design), (11.5, 6.4), width_ratios=(1.25, 1))
    plot.network(design, noise=noise, ax=axes["network"])
    plot.progress(design, ax=axes["upper"])
    plot.spectrum(design, ax=axes["lower"])
    return figure


def improvement_figure(designs: Mapping[str, Design], *, noise: Any = None) -> Figure:
    """The remedies side by side, and the best one's network and spectrum. `designs` go by the verb's name."""
    if not designs:
        raise InputError("there are no designs to draw; give one or more")
    best = min(designs, key=lambda verb: designs[verb].after)
    title = f"{_outcome(designs[best])} by {plain(best)}"
    figure, axes = _figure(_NETWORK_BESIDE_TWO, title, (11.5, 6.4), width_ratios=(1.25, 1))
    plot.network(designs[best], noise=noise, ax=axes["network"])
    _draw_remedies(axes["upper"], designs, best)
    plot.spectrum(designs[best], ax=axes["lower"])
    return figure


def comparison_figure(comparison: Comparison) -> Figure:
    """Each network's ρ_ss against the delay."""
    figure, axes = _figure([["curves"]], "The lowest curve is the quietest network", (8, 5))
    plot.delay_curves(comparison, ax=axes["curves"])
    return figure


def simulation_figure(simulation: Simulation) -> Figure:
    """One simulated path, under the estimate from all."""
    estimate = f"{simulation.estimate:.4g} ± {simulation.standard_error:.2g}"
    verdict = f"{RHO} = {simulation.rho_ss:.4g}, simulated {estimate}" if simulation.stable else "unstable"
    figure, axes = _figure([["paths"]], _title(simulation.network.name, simulation.tau, verdict), (9, 4.8))
    plot.paths(simulation, ax=axes["paths"])
    return figure


def _draw_remedies(ax: Axes, designs: Mapping[str, Design], best: str) -> None:
    values = np.array([designs[best].before, *(design.after for design in designs.values())])
    rows, colours = np.arange(len(values)), [GREY, *(BLUE if verb == best else SKY for verb in designs)]
    bars = ax.barh(rows, np.where(np.isfinite(values), values, 0), color=colours, height=0.65)
    ax.bar_label(bars, [_value(value) for value in values], padding=3, fontsize="small")
    ax.set_yticks(rows, ["as it is", *map(plain, designs)])
    limit = ax.axvline(designs[best].hard_limit, color=INK, linestyle="--", linewidth=1, label="hard limit")
    ax.set_ylim(len(values) + 0.2, -0.6)
    ax.margins(x=0.2)
    label_axes(ax, f"steady variance {RHO}", "")
    add_legend(ax, [limit], loc="lower right")


def _figure(panels: Any, title: str, size: tuple[float, float], **grid: Any) -> tuple[Figure, dict[Any, Axes]]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplot_mosaic(panels, **grid)


def _outcome(design: Design) -> str:
    return _title(design.original.name, design.tau, f"{RHO} from {_value(design.before)} to {_value(design.after)}")


def _title(name: str, tau: float, verdict: str) -> str:
    return f"{plain(name or 'The network')} at τ = {tau:.3g}: {verdict}"


def _value(rho: float) -> str:
    return f"{rho:.4g}" if np.isfinite(rho) else "∞ (unstable)"
