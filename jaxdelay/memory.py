"""How much of the host's memory this process may use, and the many ways in which running out of it shows."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

OUT_OF_MEMORY = "out of memory; allow the process more, or use a smaller network or fewer candidates"
SHORTAGE = re.compile(
    r"RESOURCE_EXHAUSTED|out of memory|bad_alloc|(cannot|can't|unable to|failed to|could not) allocate"
    r"|(memory )?allocation (still )?fail|failed to map segment|cannot map zero-fill"
    r"|can't start new thread|pthread_create|Resource temporarily unavailable|Failed to materialize symbols",
    re.IGNORECASE,
)
"""How XLA, LLVM, BLAS, the loader and Python word it."""

OWN_CGROUPS = Path("/proc/self/cgroup")
CGROUP_ROOT = Path("/sys/fs/cgroup")


def is_out_of_memory(error: BaseException | None) -> bool:
    """Whether a lack of memory caused this error, whatever a library has made of it."""
    while error is not None:
        if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
            return True
        # Other errors may quote a user's text. JAX raises some of its own as a ValueError.
        is_native = isinstance(error, RuntimeError | ImportError | SystemError) or type(error) in (ValueError, OSError)
        if is_native and SHORTAGE.search(str(error)):
            return True
        error = error.__cause__
    return False


def host_memory(per_process: bool = True) -> int:
    """In bytes: the least of the machine's memory, a container's, a Slurm job's and, `per_process`, `ulimit`'s."""
    import psutil

    limits = [psutil.virtual_memory().total, *_cgroup_limits(), *_slurm_limits()]
    address_space = address_space_limit()
    if per_process and address_space is not None:
        # Libraries and the stacks of threads count against it, though they fill no memory.
        used = psutil.Process().memory_info()
        limits.append(max(address_space - (used.vms - used.rss), 0))
    return min(limits)


def address_space_limit() -> int | None:
    """What `ulimit -v` or `ulimit -d` allows, in bytes."""
    if os.name != "posix":
        return None
    import resource

    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min((limit for limit in limits if limit != resource.RLIM_INFINITY), default=None)


def _cgroup_limits() -> Iterator[int]:
    """Those of this process's control group and of each above it, in either version of the interface."""
    try:
        memberships = OWN_CGROUPS.read_text().splitlines()
    except OSError:
        return
    for membership in memberships:
        _, controllers, path = membership.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # a container hides the groups above it, and "max" is no limit
                yield int((CGROUP_ROOT / controllers / folder / name).read_text())


def _slurm_limits() -> Iterator[int]:
    """Slurm states them in MiB, and zero stands for all of the node's memory."""

    def stated(name: str) -> int:
        text = os.environ.get(name, "")
        return int(text) if text.isdecimal() else 0

    by_cpus = stated("SLURM_MEM_PER_CPU") * stated("SLURM_CPUS_ON_NODE")
    for mebibytes in (stated("SLURM_MEM_PER_NODE"), by_cpus):
        if mebibytes:
            yield mebibytes * 2**20
