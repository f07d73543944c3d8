"""Many designs at once, through one `vmap`.

A verb is plain code on the host that makes a few compiled calls. `together` runs verbs as coroutines: each stops at
its next such call, and the calls of one shape go to the device as a batch. So every verb and method batches, and
none is written twice.
"""

import contextvars
import functools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np
from greenlet import getcurrent, greenlet

from jaxdelay.compute.backend import quick_jit
from jaxdelay.compute.renting import RENT, Rent
from jaxdelay.devices import current_device

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_WIDEST_ON_A_CPU = 16  # more would only leave its caches
_STEPS_OF_A_SEARCH = 15  # as a rule
_NARROWING = 4  # each narrower batch is this share of the one before, so that few widths are compiled
_PATIENCE_OF_A_CPU = 3  # so many calls that are mostly padding cost it less than compiling another width


class _Job(greenlet):
    """A verb that `together` is running, as one of `count`."""

    def __init__(self, run: Callable[[int], None], count: int) -> None:
        super().__init__(run)
        self.count = count
        self.rent_before = Rent(RENT.paid)
        self.gr_context = contextvars.copy_context()  # or it would start with every variable at its default


class _Call(NamedTuple):
    """A call that a job waits for. `function` takes a batch of such arguments."""

    function: Callable[..., Any]
    arguments: tuple


def batchable(function: Callable[_Arguments, _Result], *, tuned: bool = False) -> Callable[_Arguments, _Result]:
    """Like `jax.jit`, for positional pytrees of arrays. Results come back as NumPy's.

    On a CPU most calls take far less time than compiling them, so only `tuned` code gets XLA's whole effort.
    """
    jit = jax.jit if tuned else quick_jit
    alone = jit(function)
    batched = jit(jax.vmap(function))

    @functools.wraps(function)
    def call(*args: _Arguments.args, **static: _Arguments.kwargs) -> _Result:
        job = getcurrent()
        if isinstance(job, _Job) and job.parent is not None:
            return job.parent.switch(_Call(batched, args))
        return jax.tree.map(np.asarray, alone(*args, **static))

    return call


def is_batched() -> bool:
    """Whether this verb is one of several that `together` is running."""
    return isinstance(getcurrent(), _Job)


def may_rent(work: float, size: int) -> bool:
    """`RENT.allows`. A batch knows how many like searches it holds, so all of them go the same way."""
    job = getcurrent()
    if not isinstance(job, _Job):
        return RENT.allows(work, size)
    return RENT.allows(work, size) and job.rent_before.allows(job.count * _STEPS_OF_A_SEARCH * work, size)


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
    widths = _Widths(len(jobs))
    # A verb sets float64 and restores what it found, which must not depend on the order in which verbs end.
    with jax.enable_x64(True):
        running = [_Job(run, len(jobs)) for _ in jobs]
        try:
            calls = {job: job.switch(place) for place, job in enumerate(running)}
            while any(not job.dead for job in calls):
                calls = _answer({job: call for job, call in calls.items() if not job.dead}, widths)
        finally:
            for job in filter(None, running):  # those that an interrupt left half done
                job.throw()
    return [results[place] for place in range(len(jobs))]


class _Widths:
    """How many calls go to the device at once: never more than there are jobs, and fewer once most have ended."""

    def __init__(self, jobs: int) -> None:
        on_a_cpu = current_device().platform == "cpu"
        self._full = min(jobs, _WIDEST_ON_A_CPU) if on_a_cpu else jobs
        self._patience = _PATIENCE_OF_A_CPU if on_a_cpu else 0
        self._sparse_calls: Counter[tuple] = Counter()

    def of(self, kind: tuple, waiting: int) -> int:
        """For so many calls of this function and shape."""
        width = self._full
        while width > 1 and math.ceil(width / _NARROWING) >= waiting:
            width = math.ceil(width / _NARROWING)
        self._sparse_calls[kind] += width < self._full
        return width if self._sparse_calls[kind] > self._patience else self._full


def _answer(calls: dict[_Job, _Call], widths: _Widths) -> dict[_Job, _Call]:
    """Make the calls that wait, and run each job on to its next one."""
    alike: dict[tuple, list[tuple[_Job, list]]] = defaultdict(list)
    for job, call in calls.items():
        leaves, structure = jax.tree.flatten(call.arguments)
        leaves = [np.asarray(leaf) for leaf in leaves]
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        alike[call.function, structure, shapes].append((job, leaves))
    # All are sent off first, so that the device works on while the jobs of the earlier ones run.
    under_way = []
    for kind, members in alike.items():
        function, structure, _ = kind
        width = widths.of(kind, len(members))
        for first in range(0, len(members), width):
            batch = members[first : first + width]
            rows = [leaves for _, leaves in batch]
            rows += [rows[0]] * (width - len(rows))
            answer = function(*structure.unflatten([np.stack(column) for column in zip(*rows, strict=True)]))
            under_way.append(([job for job, _ in batch], answer))
    following = {}
    for jobs, answer in under_way:
        columns, structure = jax.tree.flatten(jax.tree.map(np.asarray, answer))
        for row, job in enumerate(jobs):
            following[job] = job.switch(structure.unflatten([column[row] for column in columns]))
    return following
