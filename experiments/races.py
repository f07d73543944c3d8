"""The benchmark's cases: a job for jaxdelay, and a peer's way to the same number."""

import csv
import itertools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import peers

import jaxdelay as jd

_MACHINES = ((0.08, 0.27), (0.02, 0.05))  # the spans of their inertias and their dampings


class Race(NamedTuple):
    """Two ways to the same number. Where the peer is only a yardstick, `expected` gives the number to check."""

    peer: str
    ours: Callable[[], Any]
    theirs: Callable[[], Any]
    tolerance: float = 1e-8
    expected: Callable[[], float] | None = None
    planning: Callable[[], float] | None = None


def _random(n: int, degree: int, share: float) -> tuple[nx.Graph, Any, float]:
    graph = peers.connected_gnm(n, n * degree // 2)
    L = peers.dense_laplacian(graph)
    return graph, L, share * np.pi / 2 / np.linalg.eigvalsh(L)[-1]


def grow(n: int) -> Race:
    """100 links, from all absent ones."""
    graph, L, tau = _random(n, 10, 0.5)
    network = jd.Network.from_networkx(graph)
    absent = np.argwhere(np.triu(L == 0))
    theirs = partial(peers.paper_greedy, L, tau, absent, 1.0, 100)
    return Race("the paper's method in NumPy", lambda: jd.grow(network, tau, 100, method="greedy").after, theirs, 1e-4)


def sparsify(n: int) -> Race:
    """2n links out of 20n."""
    graph, L, tau = _random(n, 40, 0.9)
    network = jd.Network.from_networkx(graph)
    theirs = partial(peers.paper_greedy, L, tau, np.array(graph.edges), -1.0, 2 * n)
    return Race(
        "the paper's method in NumPy", lambda: jd.sparsify(network, tau, 2 * n, method="greedy").after, theirs, 1e-4
    )


def _ten_links(L: peers.Matrix) -> float:
    """By the paper's method, at half the margin."""
    return peers.paper_greedy(L, np.pi / 4 / np.linalg.eigvalsh(L)[-1], np.argwhere(np.triu(L == 0)), 1.0, 10)


def collection(count: int) -> Race:
    """Ten links for each of so many networks, from 8 to 200 nodes and mostly small, like backbones."""
    sizes = np.random.default_rng(0).lognormal(3.3, 0.7, count).astype(int).clip(8, 200).tolist()
    graphs = [nx.newman_watts_strogatz_graph(n, 2, 0.3, seed=seed) for seed, n in enumerate(sizes)]
    networks = [jd.Network.from_networkx(graph) for graph in graphs]
    laplacians = [peers.dense_laplacian(graph) for graph in graphs]

    def ours() -> float:
        return sum(jd.grow(network, "50%", 10, method="greedy").after for network in networks)

    return Race("the paper's method in NumPy", ours, lambda: sum(map(_ten_links, laplacians)), 2e-3)


def auto(n: int) -> Race:
    """The default method against our own greedy, which it may only beat."""
    graph, _, tau = _random(n, 10, 0.5)
    run = partial(jd.grow, jd.Network.from_networkx(graph), tau, 100)
    return Race("our greedy", lambda: run().after, lambda: run(method="greedy").after, 1e-2)


def delays(n: int) -> Race:
    """Values and slopes at 1000 delays."""
    import jax

    _, L, tau = _random(n, 10, 0.9)
    curve = jax.jit(jax.vmap(jax.value_and_grad(jd.rho_ss, 1), (None, 0)))
    taus = np.linspace(0, tau, 1000)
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


def latency(n: int) -> Race:
    """One ρ_ss with a latency to each link. They are all alike, so that the closed form can check it."""
    graph, L, tau = _random(n, 4, 0.25)
    system = jd.System(n, np.array(graph.edges), 1.0, tau)
    expected = partial(peers.rho_by_eigenvalues, L, 2 * tau)
    inverses = partial(peers.complex_inverses, L, 400)
    return Race("400 NumPy inverses", partial(jd.rho_ss, system, tau), inverses, 1e-6, expected)


def _like_a_grid(n: int) -> nx.Graph:
    return nx.newman_watts_strogatz_graph(n, 2, 1 / 3, seed=0)


def _like_roads(n: int) -> nx.Graph:
    """A lattice with a third of its links gone."""
    side = round(n**0.5)
    lattice = nx.grid_2d_graph(side, side)
    random = np.random.default_rng(0)
    return nx.Graph(link for link in lattice.edges if random.random() < 2 / 3)


def sparse(peer: str, trace: Callable[[int, peers.Edges], float], tolerance: float, n: int) -> Race:
    """ρ_ss at τ = 0, which is all that the peers can do, on a network like a power grid."""
    import jax

    network = jd.read_network(_like_a_grid(n))
    turns = itertools.count(1)

    def planning() -> float:
        """Links in a new order need a new plan, and tracing computes nothing."""
        system = jd.System(network.n, np.roll(network.edges, next(turns), axis=0), 1.0)
        return jax.eval_shape(partial(jd.rho_ss, system), 0.0).size

    theirs = partial(trace, network.n, network.edges)
    return Race(peer, lambda: 2 * jd.rho_ss(network, 0.0), theirs, tolerance, planning=planning)


def mesh(side: int) -> Race:
    """One ρ_ss with delay on a square lattice, whose eigenvalues are known."""
    network = jd.read_network(f"grid:{side},{side}")
    along_a_side = 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    modes = np.add.outer(along_a_side, along_a_side).ravel()[1:]
    expected = partial(np.sum, np.cos(0.1 * modes) / (1 - np.sin(0.1 * modes)) / modes / 2)
    theirs = peers.cholmod_factorisation(network.n, network.edges)
    return Race("one factorisation by CHOLMOD", partial(jd.rho_ss, network, 0.1), theirs, 1e-8, expected)


def loss(n: int) -> Race:
    """One ρ_ss when a tenth of the packets are lost. It lies a little above that of the mean network."""
    graph, _, tau = _random(n, 8, 0.4)
    mean = jd.System(n, np.array(graph.edges), 0.9, period=tau / 2)
    lossy = replace(mean, weights=1.0, packet_loss=0.1)
    return Race("our value without loss", partial(jd.rho_ss, lossy, tau), lambda: float(jd.rho_ss(mean, tau)), 0.1)


def front(points: int) -> Race:
    """The best ρ_ss of the karate club at so many pairs of a budget and a headroom."""
    import jax

    network = jd.read_network("karate")
    side = round(points**0.5)
    budgets = np.linspace(60, 150, side).repeat(side)
    headrooms = np.tile(np.linspace(0.1, 1, side), side)

    def best(budget: jax.Array, headroom: jax.Array) -> jax.Array:
        return jd.optimal_weights(network, 0.04, budget, headroom=headroom).value

    def by_scs() -> float:
        graph = network.to_networkx()
        return sum(peers.paper_sdp(graph, 0.04, "SCS", *pair) for pair in zip(budgets, headrooms, strict=True))

    whole_front = jax.jit(jax.vmap(best))
    return Race("the SDP in SCS", lambda: whole_front(budgets, headrooms).sum(), by_scs, 2e-3)


def formation(n: int) -> Race:
    """The value and its derivatives in 3n weights, for second-order agents."""
    import jax

    graph, L, tau = _random(n, 6, 0.2)
    system = jd.System(n, np.array(graph.edges), agent=jd.Agent.second_order(1.0, 2.0))
    both = jax.jit(jax.value_and_grad(lambda weights: jd.rho_ss(replace(system, weights=weights), tau)))
    values = np.linalg.eigvalsh(L)[1:]

    def power(omega: float) -> float:
        return np.sum(abs(values * (1 + 2j * omega) * np.exp(-1j * omega * tau) - omega**2) ** -2)

    def ours() -> jax.Array:
        return jax.block_until_ready(both(system.weights))[0]

    return Race("one NumPy eigh", ours, partial(np.linalg.eigh, L), 1e-6, partial(peers.rho_by_quadrature, power, 1.0))


def late_reweight(n: int) -> Race:
    """The best weights of a backbone across 4,000 km, whose latencies may grow by half."""
    graph = nx.connected_watts_strogatz_graph(n, 3, 0.4, seed=0)
    graph.add_edges_from((node, (node + 5) % n) for node in range(0, n, 2))
    edges = np.array(graph.edges)
    places = 0.02 * np.random.default_rng(0).random((n, 2))
    network = jd.Network(range(n), edges, np.full(len(edges), 6.0), latency=np.hypot(*np.subtract(*places[edges.T]).T))
    solve = partial(jd.reweight, network, 1e-3, budget=1e4, total_headroom=0.5, tolerance=1e-3)

    def of_the_result() -> float:
        tuned = solve().network
        incidence = np.subtract(*np.eye(n)[tuned.edges.T])

        def power(omega: float) -> float:
            gains = tuned.weights * np.exp(-1j * omega * (1e-3 + np.asarray(tuned.latency)))
            response = np.linalg.solve(1j * omega * np.eye(n) + incidence.T * gains @ incidence, np.eye(n) - 1 / n)
            return np.sum(abs(response) ** 2)

        return peers.rho_by_quadrature(power, 100.0)

    inverses = partial(peers.complex_inverses, network.laplacian(), 100_000)
    return Race("100,000 NumPy inverses", lambda: solve().after, inverses, 1e-4, of_the_result)


def training(n: int) -> Race:
    """The training loss and its gradient with a latency to each link. The cold time is what matters."""
    import jax

    graph, L, tau = _random(n, 4, 0.25)
    system = jd.System(n, np.array(graph.edges), 1.0, tau)
    both = jax.jit(jax.value_and_grad(lambda weights: jd.training_loss(replace(system, weights=weights), tau)))
    expected = partial(peers.rho_by_eigenvalues, L, 2 * tau)
    inverses = partial(peers.complex_inverses, L, 400)
    return Race("400 NumPy inverses", lambda: jax.block_until_ready(both(system.weights))[0], inverses, 1e-6, expected)


def batch(count: int) -> Race:
    """The best weights of so many networks of 20 nodes and 50 links."""
    import jax

    graphs = [peers.connected_gnm(20, 50, seed) for seed in range(count)]
    stack = jd.stack(graphs)
    solve = jax.jit(jax.vmap(lambda system: jd.optimal_weights(system, 0.08, 50.0).value))

    def by_slsqp() -> float:
        return sum(peers.reweight_by_slsqp(20, np.array(graph.edges), 0.08) for graph in graphs)

    return Race("a loop over SciPy's SLSQP", lambda: solve(stack).sum(), by_slsqp, 1e-5)


def _stack_of(count: int) -> tuple[jd.System, peers.Matrix]:
    """Networks of 32 nodes and 96 links, and their Laplacians."""
    graphs = [peers.connected_gnm(32, 96, seed) for seed in range(count)]
    return jd.stack(graphs), np.array([peers.dense_laplacian(graph) for graph in graphs])


def stack_gradient(count: int) -> Race:
    """The value of each network, and its derivatives in the weights."""
    import jax

    stack, laplacians = _stack_of(count)

    def both(system: jd.System) -> jax.Array:
        value, slopes = jax.value_and_grad(lambda w: jd.rho_ss(replace(system, weights=w), 0.04))(system.weights)
        return value + slopes.sum() / 2

    of_all = jax.jit(jax.vmap(both))
    edges = np.asarray(stack.edges)

    def by_eigh() -> float:
        values, slopes = peers.values_and_slopes(laplacians, edges, 0.04)
        return values.sum() + slopes.sum() / 2

    return Race("NumPy's batched eigh", lambda: np.sum(of_all(stack)), by_eigh)


def stack_greedy(count: int) -> Race:
    """Ten links for each network."""
    import jax

    stack, laplacians = _stack_of(count)
    pairs = np.transpose(np.triu_indices(stack.n, 1))
    of_all = jax.jit(jax.vmap(lambda system: jd.greedy(system, 0.04, pairs, 1.0, 10).history[-1]))

    def in_a_loop() -> float:
        return sum(peers.paper_greedy(L, 0.04, pairs, 1.0, 10) for L in laplacians)

    return Race("the paper's method in NumPy", lambda: np.sum(of_all(stack)), in_a_loop, 1e-3)


def stack_leaders(count: int) -> Race:
    """Three leaders for each network."""
    import jax

    stack, _ = _stack_of(count)
    networks = [jd.read_network(peers.connected_gnm(32, 96, seed)) for seed in range(count)]
    of_all = jax.jit(jax.vmap(lambda system: jd.greedy_leaders(system, 0.04, 3).history[-1]))

    def in_a_loop() -> float:
        return sum(jd.pin(network, 0.04, 3, method="greedy").after for network in networks)

    return Race("a loop over our pin", lambda: np.sum(of_all(stack)), in_a_loop)


def lost_nodes(n: int) -> Race:
    """The worst ρ_ss after the loss of one node, in a network that has hubs."""
    graph = nx.barabasi_albert_graph(n, 3, seed=0)
    L = peers.dense_laplacian(graph)
    tau = np.pi / 4 / np.linalg.eigvalsh(L)[-1]
    network = jd.Network.from_networkx(graph)

    def ours() -> np.ndarray:
        return np.nan_to_num(jd.rho_after_node_failure(network, tau), posinf=0)  # a cut node does not count

    def without_the_worst() -> float:
        rest = nx.restricted_view(graph, [int(ours().argmax())], [])
        return peers.rho_by_eigenvalues(peers.dense_laplacian(nx.convert_node_labels_to_integers(rest)), tau)

    return Race("one NumPy eigh", lambda: ours().max(), partial(np.linalg.eigh, L), 1e-8, without_the_worst)


def worst_failure(side: int) -> Race:
    """Two links against the worst failure, by the default method, on a lattice of nearly 1,000 nodes."""
    network = jd.read_network(f"grid:{side},{side + 1}")
    designs: list[jd.Design] = []

    def ours() -> float:
        designs[:] = [jd.grow(network, "50%", 2, objective="worst-failure")]
        return designs[0].after

    def without_the_worst() -> float:
        grown = designs[0].network
        weights = grown.weights * (np.arange(grown.m) != designs[0].failures.worst_case)
        return peers.rho_by_eigenvalues(grown.with_links(grown.edges, weights).laplacian(), designs[0].tau)

    return Race("our grow by ρ_ss", ours, lambda: jd.grow(network, "50%", 2).after, 1e-8, without_the_worst)


def unlike(n: int) -> Race:
    """One ρ_ss of second-order agents that differ in inertia, damping and gains, beside like ones with latencies."""
    graph, _, tau = _random(n, 4, 0.2)
    edges = np.array(graph.edges)
    draw = partial(np.random.default_rng(0).uniform, size=n)
    agents = jd.Agent.second_order(draw(0.5, 1), draw(1, 2), draw(0.1, 0.7), draw(0.7, 2))
    system = jd.System(n, edges, agent=agents)
    latency = np.random.default_rng(0).uniform(0, tau / 2, len(edges))
    late = jd.System(n, edges, 1.0, latency, agent=jd.Agent.second_order(0.75, 1.5, 0.4))
    expected = partial(_by_pade, system, tau)
    return Race(
        "our value with latencies", partial(jd.rho_ss, system, tau), partial(jd.rho_ss, late, tau), 1e-6, expected
    )


def sampled(most_loss: float, n: int) -> Race:
    """One ρ_ss of second-order agents with latencies and a period, beside the same in continuous time."""
    graph, _, tau = _random(n, 4, 0.2)
    edges = np.array(graph.edges)
    draw = partial(np.random.default_rng(0).uniform, 0, size=len(edges))
    latency = draw(tau / 2)
    losses = draw(most_loss)
    period = 0.55 * tau
    gains = (0.75, 1.5)
    continuous = jd.System(n, edges, 1.0, latency, agent=jd.Agent.second_order(*gains))
    system = replace(continuous, period=period, link_loss=losses if most_loss else None)
    periods = np.ceil((tau + latency) / period).astype(int)
    expected = partial(peers.sampled_formation, n, edges, gains, periods, period, losses)
    theirs = partial(jd.rho_ss, continuous, tau)
    return Race("our value in continuous time", partial(jd.rho_ss, system, tau), theirs, 1e-6, expected)


def tune(n: int) -> Race:
    """The gains of second-order agents with noisy sensors, a period and lost packets, beside 100 of its values."""
    graph, _, tau = _random(n, 4, 0.2)
    model = {"period": tau / 2, "packet_loss": 0.15, "sensor_noise": (0.6, 0.2)}
    edges = np.array(graph.edges)
    start = jd.System(n, edges, agent=jd.Agent.second_order(1, 1), **model)
    design = partial(jd.tune, start, tau, least_loss=0.15, headroom=0)

    def by_a_scan() -> float:
        gains = np.array(design().gains)
        factors = itertools.product((0.97, 1, 1.03), repeat=2)
        tried = (replace(start, agent=jd.Agent.second_order(*gains * each)) for each in factors)
        return min(float(jd.rho_ss(each, tau)) for each in tried)

    def values() -> float:
        return max(float(jd.rho_ss(start, tau)) for _ in range(100))

    return Race("100 of our values", lambda: design().after, values, 1e-4, by_a_scan)


def machines(n: int) -> Race:
    """Five links of wide-area damping, by the default method, among lightly damped machines on a power grid."""
    path = os.environ.get("BENCHMARK_MACHINES")
    random = np.random.default_rng(0)
    if path:
        lines = jd.read_network(path)
        table = Path(path).read_text("utf-8").partition("mpc.gen = [")[2].partition("];")[0]
        buses = list(dict.fromkeys(int(row.split()[0]) for row in table.strip().splitlines()))
    else:
        lines = jd.read_network(_like_a_grid(2 * n + 10))
        lines = lines.with_links(lines.edges, random.lognormal(2.5, 0.8, lines.m))
        buses = [lines.nodes[bus] for bus in random.choice(lines.n, n, replace=False)]
    inertia, damping = (dict(zip(buses, random.uniform(*span, len(buses)), strict=True)) for span in _MACHINES)
    plant = {"physical": lines, "agent": jd.Agent.second_order(0, 1, damping, inertia), "output_derivative": 1}
    designs: list[jd.Design] = []

    def ours() -> float:
        designs[:] = [jd.grow("empty", 0.1, 5, weights=0.2, **plant)]
        return designs[0].after

    def result() -> jd.System:
        return jd.System.from_network(designs[0].network, **plant)

    return Race(
        "our value of the result", ours, lambda: jd.rho_ss(result(), 0.1), 1e-5, lambda: _by_pade(result(), 0.1)
    )


def _by_pade(system: jd.System, tau: float) -> float:
    n = system.n
    L = np.asarray(jd.laplacian(n, system.edges, system.weights))
    P = 0 * L if system.physical is None else np.asarray(jd.laplacian(n, *system.physical))
    _, damping, inertia, position, velocity = (np.ones(n) * each for each in (*system.agent.a, *system.agent.k))
    return peers.plant_by_pade(L, P, inertia, damping, (position, velocity), tau, system.output_derivative)


def first_answer(_nodes: int) -> Race:
    """The README's command, on a network of 34 nodes, as a whole process."""

    def ours() -> float:
        command = [sys.executable, "-m", "jaxdelay", "improve", "karate", "--tau", "50%", "--json"]
        return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)["before"]

    L = peers.dense_laplacian(nx.Graph(nx.karate_club_graph().edges))
    expected = partial(peers.rho_by_eigenvalues, L, np.pi / 4 / np.linalg.eigvalsh(L)[-1])
    importing = partial(subprocess.check_call, [sys.executable, "-c", "import jax"])
    return Race("importing JAX", ours, importing, 1e-8, expected)


def design_sweep(count: int) -> Race:
    """A sweep that adds ten links to each of so many networks, of 30 to 69 nodes, and saves the designs."""
    sizes = range(30, 70)
    seeds = count // len(sizes)
    config = {
        "networks": {"source": "ba:N,2", "sizes": sizes, "seeds": seeds},
        "delays": "50%",
        "methods": {"verb": "grow", "method": "greedy", "k": 10},
        "figure": "none",
    }

    def ours() -> float:
        with tempfile.TemporaryDirectory() as folder:
            jd.run_sweep(config, folder)
            return _sum_of_values(Path(folder))

    def in_a_loop() -> float:
        graphs = (nx.barabasi_albert_graph(n, 2, seed) for n in sizes for seed in range(seeds))
        return sum(_ten_links(peers.dense_laplacian(graph)) for graph in graphs)

    return Race("the paper's method in NumPy", ours, in_a_loop, 1e-3)


def _sum_of_values(folder: Path) -> float:
    with (folder / "results.csv").open(encoding="utf-8-sig") as table:
        return sum(float(row["rho_ss"]) for row in csv.DictReader(table))


def _large(source: str | None, stand_in: Callable[[], nx.Graph], verb: Callable[..., jd.Design]) -> Race:
    network = jd.read_network(source or stand_in(), largest_component=True)
    designs: list[jd.Design] = []

    def ours() -> float:
        designs[:] = [verb(network, "50%")]
        return designs[0].after if designs[0].status in ("complete", "optimal") else np.nan

    def expected() -> float:
        return peers.rho_by_eigenvalues(designs[0].network.laplacian(), designs[0].tau)

    return Race("one NumPy eigh", ours, lambda: np.linalg.eigh(network.laplacian()), 1e-8, expected)


def grid(method: str, n: int) -> Race:
    """100 links on a network like a power grid."""
    return _large(os.environ.get("BENCHMARK_GRID"), partial(_like_a_grid, n), partial(jd.grow, k=100, method=method))


def roads(n: int) -> Race:
    """Weights certified to 1e-4 on a network like a road map."""
    return _large(os.environ.get("BENCHMARK_ROADS"), partial(_like_roads, n), partial(jd.reweight, tolerance=1e-4))


def sweep(networks: int) -> Race:
    """So many networks of 50 nodes by 100 delays, each side as a whole process. Ours compiles every time."""

    def ours() -> float:
        with tempfile.TemporaryDirectory() as folder:
            config = Path(folder, "sweep.toml")
            out = Path(folder, "out")
            delays = "{ start = 0, stop = 0.05, count = 100 }"
            config.write_text(f'networks = {{ source = "gnm:50,200", seeds = {networks} }}\ndelays = {delays}\n')
            subprocess.run(
                [sys.executable, "-m", "jaxdelay", "sweep", config, "-o", out], check=True, capture_output=True
            )
            return _sum_of_values(out)

    return Race(
        "a loop over NumPy's eigvalsh",
        ours,
        lambda: subprocess.check_output([sys.executable, peers.__file__, str(networks)]),
    )


CASES: dict[str, tuple[Callable[[int], Race], tuple[int, ...]]] = {
    "grow": (grow, (100, 1000)),
    "sparsify": (sparsify, (80, 800)),
    "collection": (collection, (250,)),
    "auto": (auto, (400, 1000)),
    "delays": (delays, (100, 1000)),
    "gradient": (gradient, (100, 1000)),
    "scs": (partial(reweight, "SCS"), (20, 200)),
    "clarabel": (partial(reweight, "CLARABEL"), (20,)),  # its memory grows like n⁴
    "pade": (pade, (20, 200)),
    "kirchhoff": (kirchhoff, (100, 1000)),
    "lost_nodes": (lost_nodes, (1000,)),
    "worst_failure": (worst_failure, (31,)),
    "first_answer": (first_answer, (34,)),
    "stack_gradient": (stack_gradient, (2000,)),
    "stack_greedy": (stack_greedy, (500,)),
    "stack_leaders": (stack_leaders, (500,)),
    "sweep": (sweep, (1000,)),
    "design_sweep": (design_sweep, (2000,)),
    "latency": (latency, (150,)),
    "unlike": (unlike, (100,)),
    "sampled": (partial(sampled, 0.0), (100,)),
    "sampled_loss": (partial(sampled, 0.3), (100,)),
    "tune": (tune, (50,)),
    "machines": (machines, (54,)),
    "splu": (partial(sparse, "SciPy's sparse LU", peers.trace_by_lu, 1e-8), (10000,)),
    "networkit": (partial(sparse, "NetworKit's estimate", peers.trace_by_trees, 0.05), (2000,)),
    "loss": (loss, (300,)),
    "front": (front, (16,)),
    "formation": (formation, (300,)),
    "late_reweight": (late_reweight, (24,)),
    "training": (training, (10,)),
    "batch": (batch, (2000,)),
    "grid": (partial(grid, "greedy"), (4941,)),
    "sketch": (partial(grid, "sketch"), (4941,)),
    "roads": (roads, (2640,)),
}
if find_spec("sksparse"):  # it needs SuiteSparse, which pip does not bring
    CASES["cholmod"] = (mesh, (400,))
