"""Many designs at once, through one `vmap`.

A verb is plain code on the host that makes a few compiled calls. `together` runs verbs as coroutines: each stops at
its next such call, and the calls of one shape go to the device as a batch. So every verb and method batches, and
none is written twice.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from greenlet import getcurrent, greenlet

from jaxdelay.devices import current_device
from jaxdelay.measure.compiling import quick_jit

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_WIDEST_ON_A_CPU = 16  # more would only leave its caches


class _Job(greenlet):
    """A verb that `together` is running."""


def compiled(function: Callable[_Arguments, _Result], *, tuned: bool = False) -> Callable[_Arguments, _Result]:
    """Like `jax.jit`, for positional pytrees of arrays. Results come back as NumPy's.

    On a CPU most calls take far less time than compiling them, so only `tuned` code gets XLA's whole effort.
    """
    jit = jax.jit if tuned else quick_jit
    alone, batched = jit(function), jit(jax.vmap(function))

    @functools.wraps(function)
    def call(*args: _Arguments.args, **static: _Arguments.kwargs) -> _Result:
        job = getcurrent()
        if isinstance(job, _Job) and job.parent is not None:
            return job.parent.switch(batched, args)
        return jax.tree.map(np.asarray, alone(*args, **static))

    return call


def together(jobs: Sequence[Callable[[], _Result]]) -> list[_Result | Exception]:
    """The result of each job, or the error that it raised. All must fit in memory at once."""
    results: dict[int, _Result | Exception] = {}

    def run(place: int) -> None:
        try:
            results[place] = jobs[place]()
        except Exception as error:
            results[place] = error

    if len(jobs) == 1:
        run(0)
        return [results[0]]
    width = 1 << (len(jobs) - 1).bit_length()
    width = min(width, _WIDEST_ON_A_CPU) if current_device().platform == "cpu" else width
    # A verb sets float64 and restores what it found, which must not depend on the order in which verbs end.
    with jax.enable_x64(True):
        running = [_Job(run) for _ in jobs]
        try:
            calls = {job: job.switch(place) for place, job in enumerate(running)}
            while calls := {job: call for job, call in calls.items() if not job.dead}:
                calls = _answer(calls, width)
        finally:
            for job in filter(None, running):  # those that an interrupt left half done
                job.throw()
    return [results[place] for place in range(len(jobs))]


def _answer(calls: dict[_Job, tuple], width: int) -> dict[_Job, tuple]:
    """Make the calls that wait, and run each job on to its next one."""
    alike: dict[Hashable, list[tuple[_Job, list]]] = defaultdict(list)
    for job, (function, args) in calls.items():
        leaves, structure = jax.tree.flatten(args)
        leaves = [np.asarray(leaf) for leaf in leaves]
        alike[function, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)].append((job, leaves))
    following = {}
    for (function, structure, _), members in alike.items():  # pyright: ignore[reportGeneralTypeIssues]
        for first in range(0, len(members), width):
            batch = members[first : first + width]
            rows = [leaves for _, leaves in batch] + [batch[0][1]] * (width - len(batch))
            answer = function(*structure.unflatten([np.stack(column) for column in zip(*rows, strict=True)]))
            columns, shape = jax.tree.flatten(jax.tree.map(np.asarray, answer))
            for row, (job, _) in enumerate(batch):
                following[job] = job.switch(shape.unflatten([column[row] for column in columns]))
    return following
