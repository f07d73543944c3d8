"""Time jaxdelay beside its peers, and check that the answers agree.

    python experiments/benchmark.py [CASE ...] [--usual] [--grid FILE] [--roads FILE]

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
        "planning": None if race.planning is None else min(_times(race.planning)[0][1:]),
        "error": None if race.expected else abs(reference / answer - 1),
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
    print("| " + " | ".join(_COLUMNS) + " |\n" + "|---" * len(_COLUMNS) + "|")
    agreed = True
    for name in args.cases or CASES:
        for size in CASES[name][1][: 1 if args.usual else None]:
            row = json.loads(
                subprocess.check_output([sys.executable, __file__, name, "--size", str(size)], env=environment)
            )
            seconds = [f"{row[key]:.3g}" if row[key] else "" for key in ("theirs", "cold", "warm", "planning")]
            error = "" if row["error"] is None else f"{row['error']:.0e}" if row["error"] else "0"
            ratios = [f"{float(format(row['theirs'] / row[key], '.2g')):g}×" for key in ("cold", "warm")]
            cells = [name, size, row["peer"], error, *seconds, *ratios, f"{row['peak']:.0f}"]
            print("| " + " | ".join(map(str, cells)) + " |" + " WRONG ANSWER" * (not row["agrees"]), flush=True)
            agreed &= row["agrees"]
    return int(not agreed)


if __name__ == "__main__":
    sys.exit(main())
