"""Time jaxdelay beside its peers, and check that the answers agree.

    python experiments/benchmark.py [CASE ...] [--usual] [--grid FILE] [--roads FILE]

Every row runs in a fresh process with no cache of compiled code. Cold is the first call, with compiling, and warm the
best of the next ones. A ratio is the peer's time over ours. Peak memory is that of our process, before the peer runs.
"""

import argparse
import csv
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import peers

import jaxdelay as jd


class Race(NamedTuple):
    """Two ways to the same number. Where the peer is only a yardstick, `expected` gives the number to check."""

    peer: str
    ours: Callable[[], Any]
    theirs: Callable[[], Any]
    tolerance: float = 1e-8
    expected: Callable[[], float] | None = None


def _random(n: int, degree: int, share: float) -> tuple[nx.Graph, Any, float]:
    graph = peers.connected_gnm(n, n * degree // 2)
    L = peers.dense_laplacian(graph)
    return graph, L, share * np.pi / 2 / np.linalg.eigvalsh(L)[-1]


def grow(n: int) -> Race:
    """100 links, from all absent ones."""
    graph, L, tau = _random(n, 10, 0.5)
    network, absent = jd.Network.from_networkx(graph), np.argwhere(np.triu(L == 0))
    theirs = partial(peers.paper_greedy, L, tau, absent, 1.0, 100)
    return Race("the paper's method in NumPy", lambda: jd.grow(network, tau, 100, method="greedy").after, theirs, 1e-4)


def sparsify(n: int) -> Race:
    """2n links out of 20n."""
    graph, L, tau = _random(n, 40, 0.9)
    network, theirs = (
        jd.Network.from_networkx(graph),
        partial(peers.paper_greedy, L, tau, np.array(graph.edges), -1.0, 2 * n),
    )
    return Race(
        "the paper's method in NumPy", lambda: jd.sparsify(network, tau, 2 * n, method="greedy").after, theirs, 1e-4
    )


def auto(n: int) -> Race:
    """The default method against our own greedy, which it may only beat."""
    graph, _, tau = _random(n, 10, 0.5)
    run = partial(jd.grow, jd.Network.from_networkx(graph), tau, 100)
    return Race("our greedy", lambda: run().after, lambda: run(method="greedy").after, 1e-2)


def delays(n: int) -> Race:
    """Values and slopes at 1000 delays."""
    import jax

    _, L, tau = _random(n, 10, 0.9)
    curve, taus = jax.jit(jax.vmap(jax.value_and_grad(jd.rho_ss, 1), (None, 0))), np.linspace(0, tau, 1000)
    expected = partial(peers.rho_by_eigenvalues, L, tau)
    return Race(
        "one NumPy eigh", lambda: jax.device_get(curve(L, taus))[0][-1], partial(np.linalg.eigh, L), 1e-8, expected
    )


def gradient(n: int) -> Race:
    """The value and its derivatives in 6n weights."""
    import jax

    graph, L, tau = _random(n, 12, 0.5)
    edges = np.array(graph.edges)
    both = jax.jit(jax.value_and_grad(lambda weights: jd.rho_ss(jd.laplacian(n, edges, weights), tau)))

    def along_the_scale() -> float:
        return (peers.rho_by_eigenvalues(L * 1.00001, tau) - peers.rho_by_eigenvalues(L * 0.99999, tau)) / 2e-5

    return Race(
        "one NumPy eigh", lambda: both(np.ones(len(edges)))[1].sum(), partial(np.linalg.eigh, L), 1e-6, along_the_scale
    )


def reweight(solver: str, n: int) -> Race:
    graph, _, tau = _random(n, 8, 0.7)
    network = jd.Network.from_networkx(graph)
    return Race(
        f"the SDP in {solver}",
        lambda: jd.reweight(network, tau).after,
        partial(peers.paper_sdp, graph, tau, solver),
        1e-3,
    )


def pade(n: int) -> Race:
    _, L, tau = _random(n, 8, 0.8)
    return Race("python-control with Padé", partial(jd.rho_ss, L, tau), partial(peers.pade_route, L, tau), 1e-4)


def kirchhoff(n: int) -> Race:
    """ρ_ss at τ = 0, from a graph."""
    graph, _, _ = _random(n, 10, 0)
    return Race(
        "networkx",
        lambda: 2 * n * jd.rho_ss(jd.Network.from_networkx(graph), 0.0),
        partial(nx.effective_graph_resistance, graph),
    )


def _large(source: str | None, stand_in: Callable[[], nx.Graph], verb: Callable[..., jd.Design]) -> Race:
    network = jd.read_network(source or stand_in(), largest_component=True)
    designs: list[jd.Design] = []

    def ours() -> float:
        designs[:] = [verb(network, "50%")]
        return designs[0].after if designs[0].status in ("complete", "optimal") else np.nan

    def expected() -> float:
        return peers.rho_by_eigenvalues(designs[0].network.laplacian(), designs[0].tau)

    return Race("one NumPy eigh", ours, lambda: np.linalg.eigh(network.laplacian()), 1e-8, expected)


def grid(n: int) -> Race:
    """100 links on a network like a power grid."""
    stand_in = partial(nx.newman_watts_strogatz_graph, n, 2, 1 / 3, seed=0)
    return _large(os.environ.get("BENCHMARK_GRID"), stand_in, partial(jd.grow, k=100, method="greedy"))


def roads(n: int) -> Race:
    """Weights certified to 1e-4 on a network like a road map: a lattice with a third of its links gone."""

    def stand_in() -> nx.Graph:
        lattice, random = nx.grid_2d_graph(round(n**0.5), round(n**0.5)), np.random.default_rng(0)
        return nx.Graph(link for link in lattice.edges if random.random() < 2 / 3)

    return _large(os.environ.get("BENCHMARK_ROADS"), stand_in, partial(jd.reweight, tolerance=1e-4))


def sweep(networks: int) -> Race:
    """So many networks of 50 nodes by 100 delays, each side as a whole process. Ours compiles every time."""

    def ours() -> float:
        with tempfile.TemporaryDirectory() as folder:
            config, out = Path(folder, "sweep.toml"), Path(folder, "out")
            delays = "{ start = 0, stop = 0.05, count = 100 }"
            config.write_text(f'networks = {{ source = "gnm:50,200", seeds = {networks} }}\ndelays = {delays}\n')
            subprocess.run(
                [sys.executable, "-m", "jaxdelay", "sweep", config, "-o", out], check=True, capture_output=True
            )
            with (out / "results.csv").open(encoding="utf-8-sig") as table:
                return sum(float(row["rho_ss"]) for row in csv.DictReader(table))

    return Race(
        "a loop over NumPy's eigvalsh",
        ours,
        lambda: subprocess.check_output([sys.executable, peers.__file__, str(networks)]),
    )


CASES: dict[str, tuple[Callable[[int], Race], tuple[int, ...]]] = {
    "grow": (grow, (100, 1000)),
    "sparsify": (sparsify, (80, 800)),
    "auto": (auto, (400, 1000)),
    "delays": (delays, (100, 1000)),
    "gradient": (gradient, (100, 1000)),
    "scs": (partial(reweight, "SCS"), (20, 200)),
    "clarabel": (partial(reweight, "CLARABEL"), (20,)),  # its memory grows like n⁴
    "pade": (pade, (20, 200)),
    "kirchhoff": (kirchhoff, (100, 1000)),
    "sweep": (sweep, (1000, 10000)),
    "grid": (grid, (4941,)),
    "roads": (roads, (2640,)),
}


def _times(job: Callable[[], Any], once_beyond: float = float("inf")) -> tuple[list[float], Any]:
    """Run a job, which may import and compile, then repeat it for two seconds unless it took `once_beyond`."""
    times, result = [], None
    while not times or (times[0] < once_beyond and sum(times[1:]) < 2 and len(times) < 50):
        start = time.perf_counter()
        result = job()
        result = result if isinstance(result, tuple) else float(result)
        times.append(time.perf_counter() - start)
    return times, result


def _peak_megabytes() -> float:
    import resource

    peak = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def run_case(name: str, size: int) -> dict[str, Any]:
    """One row, measured in this process."""
    import jax

    jax.config.update("jax_enable_x64", True)
    race = CASES[name][0](size)
    ours, answer = _times(race.ours)
    peak = _peak_megabytes()
    theirs, reference = _times(race.theirs, once_beyond=15)
    agrees = bool(np.isclose(answer, race.expected() if race.expected else reference, rtol=race.tolerance, atol=0))
    return {
        "peer": race.peer,
        "theirs": min(theirs),
        "cold": ours[0],
        "warm": min(ours[1:]),
        "peak": peak,
        "agrees": agrees,
    }


def main() -> int:
    parser = argparse.ArgumentParser(description="Time jaxdelay beside its peers.")
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"default: all of {', '.join(CASES)}")
    parser.add_argument("--usual", action="store_true", help="only the usual size of each case")
    parser.add_argument("--grid", default="", metavar="FILE", help="a network for the case grid (default: generated)")
    parser.add_argument("--roads", default="", metavar="FILE", help="a network for the case roads (default: generated)")
    parser.add_argument("--size", type=int, help="run one case at this size, in this process, and print JSON")
    args = parser.parse_args()
    if unknown := set(args.cases) - set(CASES):
        parser.error(f"unknown case {unknown.pop()!r}; choose from {', '.join(CASES)}")
    if args.size:
        print(json.dumps(run_case(args.cases[0], args.size)))
        return 0

    environment = os.environ | {"JAXDELAY_CACHE": "", "BENCHMARK_GRID": args.grid, "BENCHMARK_ROADS": args.roads}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print(
        "| Case | Size | Peer | Peer (s) | Cold (s) | Warm (s) | Cold ratio | Warm ratio | Peak (MB) |\n"
        + "|---" * 9
        + "|"
    )
    agreed = True
    for name in args.cases or CASES:
        for size in CASES[name][1][: 1 if args.usual else None]:
            row = json.loads(
                subprocess.check_output([sys.executable, __file__, name, "--size", str(size)], env=environment)
            )
            seconds = [f"{row[key]:.3g}" for key in ("theirs", "cold", "warm")]
            ratios = [f"{float(format(row['theirs'] / row[key], '.2g')):g}×" for key in ("cold", "warm")]
            cells = [name, size, row["peer"], *seconds, *ratios, f"{row['peak']:.0f}"]
            print("| " + " | ".join(map(str, cells)) + " |" + " WRONG ANSWER" * (not row["agrees"]), flush=True)
            agreed &= row["agrees"]
    return int(not agreed)


if __name__ == "__main__":
    sys.exit(main())
