"""Time jaxdelay beside its peers, and check that the answers agree.

    python experiments/benchmark.py [CASE ...] [--usual] [--device cuda] [--grid FILE] [--roads FILE] [--machines FILE]

Every row runs in a fresh process with no cache of compiled code. Cold is the first call, with compiling, and warm the
best of the next ones. A ratio is the peer's time over ours. Peak memory is that of our process, before the peer runs.
A peer's error is relative to our answer. Planning is the part of a cold call that each new pattern of links costs.
"""

import argparse
import json
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from races import CASES

_COLUMNS = ("Case", "Size", "Peer", "Its error", "Peer (s)", "Cold (s)", "Warm (s)", "Planning (s)")
_COLUMNS += ("Cold ratio", "Warm ratio", "Peak (MB)")


def _times(job: Callable[[], Any], once_beyond: float = float("inf")) -> tuple[list[float], Any]:
    """Run a job, which may import and compile, then repeat it for two seconds unless it took `once_beyond`."""
    times: list[float] = []
    while True:
        start = time.perf_counter()
        result = job()
        if not isinstance(result, tuple):
            result = float(result)  # which waits for JAX to finish
        times.append(time.perf_counter() - start)
        # A quick job may compile in its second run, once it has shown that it is asked often.
        is_warm = sum(times[1:]) >= 2 and (len(times) > 3 or times[0] > 2)
        if times[0] >= once_beyond or is_warm or len(times) >= 100:
            return times, result


def _peak_megabytes() -> float:
    import resource

    peak = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def run_case(name: str, size: int, device: str = "cpu") -> dict[str, Any]:
    """One row, measured in this process."""
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_default_device", jax.devices(device)[0])
    make_race, _ = CASES[name]
    race = make_race(size)
    ours, answer = _times(race.ours)
    peak = _peak_megabytes()
    theirs, reference = _times(race.theirs, once_beyond=15)
    expected = race.expected() if race.expected else reference
    agrees = bool(np.isclose(answer, expected, rtol=race.tolerance, atol=0))
    planning = None
    if race.planning is not None:
        planning_times, _ = _times(race.planning)
        planning = min(planning_times[1:])
    return {
        "planning": planning,
        "error": None if race.expected else abs(reference / answer - 1),
        "peer": race.peer,
        "theirs": min(theirs),
        "cold": ours[0],
        "warm": min(ours[1:]),
        "peak": peak,
        "agrees": agrees,
    }


def _line(name: str, size: int, row: dict[str, Any]) -> str:
    """A row of the Markdown table."""
    error = ""
    if row["error"] is not None:
        error = f"{row['error']:.0e}" if row["error"] else "0"
    seconds = [f"{row[key]:.3g}" if row[key] else "" for key in ("theirs", "cold", "warm", "planning")]
    ratios = [_ratio(row["theirs"] / row[key]) for key in ("cold", "warm")]
    cells = [name, str(size), row["peer"], error, *seconds, *ratios, f"{row['peak']:.0f}"]
    verdict = "" if row["agrees"] else " WRONG ANSWER"
    return f"| {' | '.join(cells)} |{verdict}"


def _ratio(value: float) -> str:
    """Two significant digits, with no exponent."""
    rounded = float(f"{value:.2g}")
    return f"{rounded:g}×"


def main() -> int:
    parser = argparse.ArgumentParser(description="Time jaxdelay beside its peers.")
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"default: all of {', '.join(CASES)}")
    parser.add_argument("--usual", action="store_true", help="only the usual size of each case")
    parser.add_argument("--grid", default="", metavar="FILE", help="a network for the case grid (default: generated)")
    parser.add_argument("--roads", default="", metavar="FILE", help="a network for the case roads (default: generated)")
    parser.add_argument("--machines", default="", metavar="FILE", help="a MATPOWER case for machines (likewise)")
    parser.add_argument("--device", choices=("cpu", "cuda"), default="cpu", help="where jaxdelay runs (default: cpu)")
    parser.add_argument("--size", type=int, help="run one case at this size, in this process, and print JSON")
    args = parser.parse_args()
    unknown = set(args.cases) - set(CASES)
    if unknown:
        parser.error(f"unknown case {unknown.pop()!r}; choose from {', '.join(CASES)}")
    if args.size:
        print(json.dumps(run_case(args.cases[0], args.size, args.device)))
        return 0

    files = {"BENCHMARK_GRID": args.grid, "BENCHMARK_ROADS": args.roads, "BENCHMARK_MACHINES": args.machines}
    environment = os.environ | {"JAXDELAY_CACHE": ""} | files
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    if args.device == "cpu":  # which also holds the commands that a case starts
        environment["JAX_PLATFORMS"] = "cpu"
    # This process must not start JAX, which would keep most of a GPU's memory from the rows.
    about = subprocess.run([sys.executable, "-m", "jaxdelay", "info", "--device", args.device], env=environment)
    if about.returncode:
        return about.returncode
    print(f"\n{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| " + " | ".join(_COLUMNS) + " |\n" + "|---" * len(_COLUMNS) + "|")
    agreed = True
    for name in args.cases or CASES:
        _, sizes = CASES[name]
        for size in sizes[:1] if args.usual else sizes:
            command = [sys.executable, __file__, name, "--size", str(size), "--device", args.device]
            row = json.loads(subprocess.check_output(command, env=environment))
            print(_line(name, size, row), flush=True)
            agreed &= row["agrees"]
    return int(not agreed)


if __name__ == "__main__":
    sys.exit(main())
