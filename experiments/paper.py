"""Reproduce the five examples and the figures of Ghaedsharaf, Siami, Somarakis and Motee (arXiv 1810.08287).

    python experiments/paper.py [-o FOLDER]

Examples 2 to 4 use random graphs of the paper's kind and size, not its own, so those figures are close, not equal.
"""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxdelay as jd

Z_STAR = 0.7390851332151607  # the root of cos z = z

Row = tuple[str, str, object]
"""What is compared, the paper's figure, and ours."""

BLUE = "#0072B2"
ORANGE = "#D55E00"
GREY = "#555555"


def one_mode(ax: Axes) -> Iterator[Row]:
    """A single link of weight λ/2 has the one mode λ."""
    x = np.linspace(0.03, 1.54, 400)
    ax.plot(x, _of_mode(jd.rho_ss, x), color=BLUE)
    ax.axvline(Z_STAR, color=GREY, linestyle="--", label="z*")
    ax.set(xlabel="τλ", ylabel="f_τ(λ) / τ", ylim=(0, 15), title="What one mode adds to ρ_ss")
    yield from ()


def surrogate_error(ax: Axes) -> Iterator[Row]:
    x = np.linspace(1e-4, np.pi / 2 - 1e-4, 400)
    error = 1 - _of_mode(jd.rho_tilde, x) / _of_mode(jd.rho_ss, x)
    ax.plot(x, 1e4 * error, color=BLUE, label="(ρ_ss − ρ̃) / ρ_ss")
    ax.set(xlabel="τλ", ylabel="relative error × 10⁴", title="The surrogate's error")
    yield "largest relative error of the surrogate", "2e-4", error.max()


def example_1(ax: Axes) -> Iterator[Row]:
    links = [(0, 1), (0, 4), (1, 2), (1, 4), (1, 5), (2, 3), (3, 4)]
    graphs = {"as it is": links, "with 0–2": [*links, (0, 2)], "with 1–3": [*links, (1, 3)]}
    comparison = jd.compare({name: nx.Graph(edges) for name, edges in graphs.items()})
    jd.plot.delay_curves(comparison, ax=ax).set_title("Example 1: where a link goes matters")
    values = {name: jd.rho_ss(jd.laplacian(6, np.array(edges)), 0.235) for name, edges in graphs.items()}
    yield "ranking at τ = 0.235", "0–2, none, 1–3", ", ".join(sorted(values, key=lambda name: float(values[name])))
    turn = next(c.tau for c in comparison.crossovers if (c.better_before, c.better_after) == ("with 1–3", "as it is"))
    yield "delay from which 1–3 hurts", "0.2", turn


def example_2(ax: Axes) -> Iterator[Row]:
    graph = nx.gnm_random_graph(125, 250, seed=2)
    tau = 0.017
    greedy = jd.grow(graph, tau, 7500, method="greedy")
    random = jd.grow(graph, tau, 3000, method="random", runs=1)
    budgets = [10, 30, 100, 300, 1000, 2437]
    relaxed = [jd.relax_growth(graph, tau, k, form="budget", tolerance=1e-4).after for k in budgets]
    ax.plot(greedy.history, color=BLUE, label="Simple Greedy")
    ax.plot(random.history, color=ORANGE, linestyle="--", label="Random Greedy, k = 3000")
    ax.plot(budgets, relaxed, "ko", label="relaxation with this total weight")
    ax.axhline(greedy.hard_limit, color=GREY, linestyle=":", label="hard limit")
    ax.set(
        xlabel="links added",
        ylabel="ρ_ss",
        xscale="symlog",
        xlim=(0, 3000),
        title="Example 2: greedy and the relaxation",
    )
    yield "ρ_ss before", "29.28", greedy.before
    yield "after Simple Greedy", "3.27", greedy.after
    yield "links added", "2439", len(greedy.changes)
    yield "hard limit (the paper's is a slip)", "3.237", greedy.hard_limit


def example_3(ax: Axes) -> Iterator[Row]:
    graph = nx.gnm_random_graph(10, 15, seed=0)
    tau = 0.05
    greedy = jd.grow(graph, tau, 16, method="greedy", measure="exact").history
    best = [jd.grow(graph, tau, k, method="exhaustive").after for k in range(1, 7)]
    bounds = [jd.relax_growth(graph, tau, k).lower_bound for k in range(1, 17)]
    ax.plot(greedy, color=BLUE, label="Simple Greedy")
    ax.plot(range(1, 7), best, "ko", fillstyle="none", label="exhaustive search")
    ax.plot(range(1, 17), bounds, color=ORANGE, linestyle="--", label="lower bound")
    ax.set(xlabel="links added", ylabel="ρ_ss", title="Example 3: greedy and exhaustive search")
    yield "greedy's largest excess, up to 6 links", "near-optimal", f"{max(greedy[1:7] / np.array(best)) - 1:.2%}"


def example_4(ax: Axes) -> Iterator[Row]:
    graph = nx.gnm_random_graph(800, 20000, seed=0)
    best = jd.sparsify(graph, 0.019, 6000, method="greedy")
    ax.plot(jd.sparsify(graph, 0.019, 6000, method="greedy", exactly=True).history, color=BLUE, label="Simple Greedy")
    ax.plot(len(best.changes), best.after, "ko", label="best point")
    ax.axhline(best.hard_limit, color=GREY, linestyle=":", label="hard limit")
    ax.set(xlabel="links removed", ylabel="ρ_ss", title="Example 4: sparsification")
    yield "ρ_ss before", "27", best.before
    yield "after", "23.7", best.after
    yield "links removed", "4461", len(best.changes)
    yield "hard limit", "23.2", best.hard_limit


def example_5(ax: Axes) -> Iterator[Row]:
    """The paper states τ = 0.01852, where its result lies below the hard limit. Its figures fit τ = z*/40."""
    graph = nx.complete_graph(range(2, 40))
    graph.add_edges_from([(1, 2), (39, 40)])
    pairs = list(nx.non_edges(graph))
    weights = [40 if set(pair) == {1, 40} else 1 for pair in pairs]
    designs = {
        method: jd.grow(graph, Z_STAR / 40, len(pairs), candidates=pairs, weights=weights, method=method)
        for method in ("greedy", "random", "auto")
    }
    for (method, design), colour, line in zip(designs.items(), (BLUE, ORANGE, "black"), ("-", "--", "-."), strict=True):
        ax.plot(design.history, color=colour, linestyle=line, marker="o", markevery=[-1], label=method)
    ax.set(xlabel="links added", ylabel="ρ_ss", title="Example 5: one heavy link traps greedy")
    yield "ρ_ss before", "2.0686", designs["greedy"].before
    yield "after Simple Greedy", "1.5195", designs["greedy"].after
    yield "after Random Greedy", "down to 1.1038", designs["random"].after
    yield "after auto", "", designs["auto"].after
    yield "proven lower bound", "", designs["auto"].lower_bound


def _of_mode(measure: Callable[..., jax.Array], eigenvalues: np.ndarray) -> np.ndarray:
    """At τ = 1."""

    def of_one_link(eigenvalue: jax.Array) -> jax.Array:
        return measure(jd.laplacian(2, np.array([[0, 1]]), eigenvalue / 2), 1.0)

    return np.asarray(jax.vmap(of_one_link)(jax.numpy.asarray(eigenvalues)))


PARTS = (one_mode, surrogate_error, example_1, example_2, example_3, example_4, example_5)


def main() -> None:
    parser = argparse.ArgumentParser(description="Reproduce the paper's examples and figures.")
    parser.add_argument("-o", "--out", type=Path, default=Path("out/paper"), help="default: out/paper")
    parser.add_argument("--only", nargs="+", choices=[part.__name__ for part in PARTS], help="default: all")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    args.out.mkdir(parents=True, exist_ok=True)
    print(f"{'':17}{'':42}{'paper':16}jaxdelay")
    for part in PARTS:
        if args.only and part.__name__ not in args.only:
            continue
        figure = Figure(figsize=(6.4, 4.2), layout="constrained")
        ax = figure.subplots()
        for what, theirs, ours in part(ax):
            shown = f"{ours:.6g}" if isinstance(ours, float) else ours
            print(f"{part.__name__:17}{what:42}{theirs:16}{shown}", flush=True)
        if ax.get_legend() is None:
            ax.legend(frameon=False)
        jd.plot.save_figure(figure, args.out / f"{part.__name__}.png")
    print(f"figures are in {args.out}")


if __name__ == "__main__":
    main()
