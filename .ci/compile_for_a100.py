"""Run the verbs through the accelerator's branches on the CPU, and compile every kernel that they call for an A100.

    python .ci/compile_for_a100.py [JOB ...]

It needs JAX's CUDA plugin and NVIDIA's compiler on the path, as `.ci/run` installs them, and no GPU. A kernel fails if
it calls back to the host, or needs more memory than its job's planner allowed. Nothing here measures speed.
"""

import functools
import importlib.util
import math
import os
import re
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any

_COMPILER = importlib.util.find_spec("nvidia.cuda_nvcc").submodule_search_locations[0]
os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"  # it would say of each kernel that there is no driver
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
os.environ["XLA_FLAGS"] = f"--xla_gpu_autotune_level=0 --xla_gpu_cuda_data_dir={_COMPILER}"

import jax  # noqa: E402
import numpy as np  # noqa: E402
from jax.experimental import topologies  # noqa: E402

import jaxdelay as jd  # noqa: E402
from jaxdelay import devices  # noqa: E402

_A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 85_100_068_864,
    "memory_bandwidth": 2_039_040_000_000,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
_WORKSPACE = 24e6
"""Bytes that do not grow with the problem: scratch for cuBLAS and cuSOLVER, and exhaustive search's fixed batch."""

_calls: dict[tuple, tuple[Any, tuple, dict]] = {}
_allowances: list[float] = []


class _Accelerator:
    """The CPU, under the name by which the package tells an accelerator."""

    platform = "gpu"

    def memory_stats(self) -> dict[str, int]:
        return {"bytes_limit": _A100["device_memory_size"]}


def _watch() -> None:
    """Note each outermost call of compiled code, and each allowance of memory. The package must not be loaded yet."""
    plain_jit = jax.jit
    has_memory = devices.has_memory
    accelerator = _Accelerator()

    def jit(function: Callable | None = None, **options: Any) -> Any:
        if function is None:
            return functools.partial(jit, **options)
        jitted = plain_jit(function, **options)
        if not getattr(function, "__module__", "jaxdelay").startswith(("jaxdelay", "functools", "__main__")):
            return jitted  # JAX's own, which expects all of a jitted function's methods

        @functools.wraps(function)
        def call(*args: Any, **keywords: Any) -> Any:
            from jaxdelay.compute.backend import is_eager

            if is_eager():
                leaves, structure = jax.tree.flatten((args, keywords))
                _calls[id(jitted), structure, tuple(map(np.shape, leaves))] = (jitted, args, keywords)
            return jitted(*args, **keywords)

        return call

    def noting(floats: float) -> bool:
        _allowances.append(8 * floats)
        return has_memory(floats)

    jax.jit = jit
    devices.has_memory = noting
    devices.current_device = lambda: accelerator


def _jobs() -> dict[str, Callable[[], Any]]:
    """Each gives a number that must be finite. The dense ones are large enough to leave the host."""
    from jaxdelay.compute.backend import always_compiled
    from jaxdelay.compute.renting import RENT
    from jaxdelay.sweep.kernel import measure_batch

    RENT.paid = math.inf  # so that small searches compile too
    large = jd.read_network("gnm:600,1800")
    small = jd.read_network("karate")
    mesh = jd.read_network("grid:20,20")
    late = jd.System(small.n, small.edges, 1.0, 0.01)
    formation = jd.System.from_network(mesh, agent=jd.Agent.second_order(1.0, 2.0))
    trucks = jd.Agent.second_order(1.0, 2.0, 1.0, np.linspace(1, 2, small.n)).with_lag(0.1).with_headway(0.1)
    plant = jd.System(small.n, small.edges, 0.1, agent=trucks, physical=(small.edges, 1.0), output_derivative=1)
    radio = {"period": 0.02, "link_loss": np.linspace(0, 0.3, small.m), "sensor_noise": (0.1, 0.2)}
    swarm = jd.System(small.n, small.edges, 0.1, 0.01, agent=trucks, **radio)
    lossy = jd.System.from_network(large, period=0.01, packet_loss=0.1, leaders=np.eye(large.n)[0])

    def slope(function: Callable[..., Any], at: float = 0.02) -> float:
        return float(jax.jit(jax.grad(function))(at))

    def by_the_integral() -> float:
        with always_compiled():
            return jd.rho_after_failure(late, 0.02).min() + jd.delay_stretch(late, 0.02)

    def swept(**model: Any) -> float:
        delays = np.array([0.1, 0.5])
        return measure_batch(replace(jd.stack([small] * 4), **model), [(None, None)], delays, delays > 0).rho_ss.sum()

    def of_a_member(system: jd.System) -> jax.Array:
        tau = jd.delay_margin(system) / 2
        slopes = jax.grad(lambda weights: jd.rho_ss(replace(system, weights=weights), tau))(system.weights)
        links = jd.greedy(system, tau, system.edges, 1.0, 2)
        return slopes.sum() + links.history[-1] + jd.greedy_leaders(system, tau, 2).history[-1]

    return {
        "analyze": lambda: jd.analyze(large, "50%").worst_failure,
        "lost nodes": lambda: jd.analyze(large, "50%").worst_node_failure,
        "greedy": lambda: jd.grow(large, "50%", 3, method="greedy", headroom=0.2).after,
        "auto": lambda: jd.grow(jd.read_network("gnm:40,90"), "50%", 5).after,
        "exhaustive": lambda: jd.sparsify(small, "95%", 2, method="exhaustive").after,
        "rewire": lambda: jd.rewire(small, "50%", 2).after,
        "pin": lambda: jd.pin(large, "50%", 3, period=0.01, method="greedy").after,
        "reweight": lambda: jd.reweight(large, "50%", headroom=1.0, method="gradient", max_iterations=10).after,
        "worst": lambda: (
            jd.reweight(small, "50%", objective="worst-failure", method="gradient", max_iterations=10).after
        ),
        "implicit": lambda: slope(lambda tau: jd.optimal_weights(small, tau, 78.0).weights[0]),
        "newton": lambda: jd.reweight(mesh, "50%", headroom=1.0, method="newton", max_iterations=3).after,
        "worst by newton": lambda: jd.optimal_weights(small, 0.02, 78.0, objective="worst-failure", headroom=1).value,
        "late by newton": lambda: jd.optimal_weights(late, 0.02, 78.0, total_headroom=0.5, max_iterations=3).value,
        "like agents": lambda: (
            slope(lambda tau: jd.rho_ss(formation, tau)) + jd.rho_after_failure(formation, 0.01).min()
        ),
        "sparse": lambda: jd.analyze(mesh, "50%", evaluator="sparse").rho_ss,
        "sketch": lambda: jd.grow(mesh, "50%", 2, method="sketch").after,
        "estimate": lambda: jd.estimate(large, 0.02, tolerance=0.01).value,
        "loss": lambda: slope(lambda tau: jd.rho_ss(lossy, tau)) + jd.delay_margin(lossy),
        "integral": by_the_integral,
        "swarm": lambda: slope(lambda gain: jd.control_effort(replace(swarm, weights=gain * swarm.weights), 0.02), 1.0),
        "plant": lambda: slope(lambda tau: jd.rho_ss(plant, tau) + jd.link_gain(plant, tau, [(0, 9)], 0.1)[0]),
        "training": lambda: slope(lambda tau: jd.training_loss(late, tau)),
        "simulate": lambda: jd.simulate(small, 0.02, paths=8, horizon=25).estimate,
        "sampled": lambda: jd.simulate(small, 0.02, paths=8, horizon=25, period=0.02, packet_loss=0.1).estimate,
        "sweep": lambda: swept(period=0.01) + swept(agent=jd.Agent.second_order(1.0, 2.0)),
        "stack": lambda: jax.jit(jax.vmap(of_a_member))(jd.stack([small] * 64)).sum(),
    }


def _compile(jitted: Any, args: tuple, keywords: dict, sharding: jax.sharding.Sharding) -> Any:
    def abstract(leaf: Any) -> Any:
        is_array = isinstance(leaf, jax.Array | np.ndarray | np.generic)
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding) if is_array else leaf

    args, keywords = jax.tree.map(abstract, (args, keywords))
    return jitted.lower(*args, **keywords).compile()


def main() -> int:
    jax.config.update("jax_enable_x64", True)
    properties = " ".join(f"{name}: {value}" for name, value in _A100.items())
    target = (
        'platform_name: "CUDA" device_description_str: "NVIDIA A100-SXM4-80GB" dnn_version_info { major: 9 minor: 8 } '
        f"gpu_device_info {{ cuda_compute_capability {{ major: 8 }} {properties} }}"
    )
    card = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1").devices[0]
    sharding = jax.sharding.SingleDeviceSharding(card)
    _watch()
    jobs = _jobs()

    faults = []
    seen = set()
    for name in sys.argv[1:] or jobs:
        _calls.clear()
        _allowances.clear()
        if not math.isfinite(jobs[name]()):
            faults.append(f"{name}: the answer is not finite")
        if not _calls:
            faults.append(f"{name}: it called no compiled code, so it checks nothing")
        allowed = max(_allowances, default=math.inf)
        largest = 0
        fresh = [key for key in _calls if key not in seen]
        for key in fresh:
            kernel = _compile(*_calls[key], sharding)
            memory = kernel.memory_analysis()
            needed = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
            largest = max(largest, needed)
            label = f"{name}: {_calls[key][0].__name__}"
            if re.search(r'custom_call_target="[^"]*callback', kernel.as_text()):
                faults.append(f"{label} calls back to the host")
            if needed > allowed + _WORKSPACE:
                faults.append(f"{label} needs {needed / 1e6:.0f} MB, and was allowed {allowed / 1e6:.0f}")
        seen.update(fresh)
        print(
            f"{name}: {len(fresh)} kernels, at most {largest / 1e6:.1f} MB of {allowed / 1e6:.1f} allowed", flush=True
        )
    print("\n".join(faults) or f"{len(seen)} kernels compiled for an A100")
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main())
