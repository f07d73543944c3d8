"""Running tasks on Dask distributed, which does all the scheduling."""

import itertools
import logging
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import jaxdelay
from jaxdelay.errors import InputError
from jaxdelay.sweep.store import Record
from jaxdelay.sweep.tasks import Task, failures, perform

Runner = Callable[[Iterable[Task]], Iterator[list[Record]]]
"""Runs tasks, and gives the records of each as it ends."""

CONNECT_SECONDS = 10
_LEAST_IN_FLIGHT = 32


@contextmanager
def on_cluster(scheduler: str | None, workers: int | None, device: str) -> Iterator[Runner]:
    """Connect to the scheduler at this address, or else start one with `workers` processes on loopback."""
    try:
        from distributed import Client
        from distributed.comm.addressing import get_address_host_port
    except ImportError:
        raise InputError("a cluster needs Dask; install jaxdelay's cluster extra, or dask[distributed]") from None
    with ExitStack() as stack:
        address = stack.enter_context(_local_cluster(workers)) if scheduler is None else scheduler
        try:
            get_address_host_port(address)  # a client given a malformed address hangs when it closes
            client = stack.enter_context(Client(address, timeout=CONNECT_SECONDS, set_as_default=False))
        except (OSError, ValueError):
            remedy = "start one, and give its address like tcp://127.0.0.1:8786"
            raise InputError(f"no Dask scheduler answers at {address}; {remedy}") from None
        yield partial(_run, client, device)


@contextmanager
def _local_cluster(workers: int | None) -> Iterator[str]:
    from distributed import LocalCluster

    environment = dict(os.environ)
    try:
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",  # the scheduler serves HTTP even with no dashboard
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
            env={"XLA_PYTHON_CLIENT_PREALLOCATE": "false"},  # or the first worker would take most of a shared GPU
        )
        with cluster:
            yield cluster.scheduler_address
    finally:  # Dask sets its workers' variables in this process too
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        os.environ.update(environment)


def _run(client: Any, device: str, tasks: Iterable[Task]) -> Iterator[list[Record]]:
    from distributed import KilledWorker, as_completed

    waiting, running, ended = iter(tasks), {}, as_completed(loop=client.loop)
    while True:
        # Enough to keep every worker busy, and no more: a task holds its networks.
        with _reporting_faults():
            room = max(_LEAST_IN_FLIGHT, 3 * sum(client.nthreads().values())) - len(running)
        for task in itertools.islice(waiting, max(room, 0)):
            with _reporting_faults():
                future = client.submit(partial(perform, task, device), jaxdelay.__version__, pure=False)
            running[future] = task
            ended.add(future)
        if not running:
            return
        future: Any = next(ended)
        task = running.pop(future)
        with _reporting_faults():
            try:
                records = future.result()
            except KilledWorker:  # Dask has tried it on several workers, and each one died
                records = failures(task, InputError("every worker that took this task died; give them more memory"))
        yield records


@contextmanager
def _reporting_faults() -> Iterator[None]:
    """A case's own errors come back as records, so whatever is raised is the cluster's fault."""
    try:
        yield
    except InputError:
        raise
    except (Exception, CancelledError) as error:
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        remedy = "check that it is up and has jaxdelay installed throughout, and run again to resume"
        raise InputError(f"the cluster failed ({cause}); {remedy}") from None
