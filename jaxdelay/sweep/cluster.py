"""Running tasks on Dask distributed, which does all the scheduling."""

import itertools
import logging
import os
import queue
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import jaxdelay
from jaxdelay.compile_cache import keep_compiled_code
from jaxdelay.devices import visible_gpus
from jaxdelay.errors import InputError
from jaxdelay.memory import host_memory
from jaxdelay.sweep.store import Record
from jaxdelay.sweep.tasks import Task, failures, perform

if TYPE_CHECKING:
    from distributed import Client, Future

Runner = Callable[[Iterable[Task]], Iterator[list[Record]]]
"""Runs tasks, and gives the records of each as it ends."""

CONNECT_SECONDS = 10
QUIET_SECONDS = 5  # with no worker, or a paused one, for so long, a sweep says so
LOST_SECONDS = 45  # and after so long, one on local workers ends
_POLL_SECONDS = 0.5
_REMINDER_SECONDS = 300
_LEAST_IN_FLIGHT = 32
_WORKER_BYTES = 200e6


@contextmanager
def on_cluster(scheduler: str | None, workers: int | None, device: str) -> Iterator[Runner]:
    """Connect to the scheduler at this address, or else start one with `workers` processes on loopback."""
    try:
        import distributed  # noqa: F401
    except ImportError:
        raise InputError("a cluster needs Dask; install jaxdelay's cluster extra, or dask[distributed]") from None
    with ExitStack() as stack:
        address = stack.enter_context(local_cluster(workers or 1)) if scheduler is None else scheduler
        client = stack.enter_context(_connect(address))
        yield partial(_run, client, device, scheduler is None)


def _connect(address: str) -> "Client":
    from distributed import Client, Security
    from distributed.comm.addressing import get_address_host_port

    if address.startswith(("tls://", "wss://")):
        remedy = "set ca-file, client.cert and client.key under distributed.comm.tls in Dask's configuration"
        try:
            context = Security().get_connection_args("client")["ssl_context"]
        except (OSError, ValueError) as error:
            raise InputError(f"cannot load Dask's certificates for {address} ({_cause(error)}); {remedy}") from None
        if context is None:
            raise InputError(f"{address} needs certificates, and Dask has none; {remedy}")
    try:
        get_address_host_port(address)  # a client given a malformed address hangs when it closes
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except Exception as error:
        remedy = "start one, and give its address like tcp://127.0.0.1:8786"
        raise InputError(f"no Dask scheduler answers at {address} ({_cause(error)}); {remedy}") from None


@contextmanager
def local_cluster(workers: int) -> Iterator[str]:
    import dask.config
    from distributed import LocalCluster, Nanny

    most = int(host_memory(per_process=False) / _WORKER_BYTES)
    if workers > most:
        raise InputError(f"this machine's memory holds about {most} workers, not {workers}; ask for fewer")
    environment = dict(os.environ)
    gpus = itertools.cycle(visible_gpus() or [None])

    class OneToAGpu(Nanny):
        def __init__(self, *args: Any, **keywords: Any) -> None:
            # With more workers than GPUs some share one, and the first would take most of its memory.
            own = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "CUDA_VISIBLE_DEVICES": next(gpus)}
            super().__init__(*args, env={name: value for name, value in own.items() if value}, **keywords)

    try:
        # Or Dask would close for good a nanny that is between two workers when this time has passed since a death.
        with dask.config.set({"distributed.deploy.lost-worker-timeout": "1000d"}):
            with _reporting_faults('in a script, call run_sweep under `if __name__ == "__main__":`'):
                cluster = LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    worker_class=OneToAGpu,
                    host="127.0.0.1",
                    dashboard_address="127.0.0.1:0",  # the scheduler serves HTTP even with no dashboard
                    scheduler_kwargs={"dashboard": False},
                    silence_logs=logging.CRITICAL,
                )
            with cluster:
                yield cluster.scheduler_address
    finally:  # Dask sets its workers' variables in this process too
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        os.environ.update(environment)


def _run(client: "Client", device: str, local: bool, tasks: Iterable[Task]) -> Iterator[list[Record]]:
    from distributed import KilledWorker

    waiting = iter(tasks)
    running: dict[Future[list[Record]], Task] = {}
    ended: queue.SimpleQueue[Future[list[Record]]] = queue.SimpleQueue()
    watch = _Watch(local)
    while True:
        with _reporting_faults():
            workers = _workers_of(client)
        threads = sum(worker["nthreads"] for worker in workers)
        # Enough to keep every worker busy, and no more: a task holds its networks.
        in_flight = max(_LEAST_IN_FLIGHT, 3 * threads)
        for task in itertools.islice(waiting, max(in_flight - len(running), 0)):
            for item in task.pending:
                item.series.read_files()
            with _reporting_faults():
                work = partial(_on_worker, task, device, local)
                future = client.submit(work, jaxdelay.__version__, pure=False)
                future.add_done_callback(ended.put)
            running[future] = task
        if not running:
            return
        watch.see(workers)
        try:
            future = ended.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            continue
        task = running.pop(future)
        with _reporting_faults():
            try:
                records = future.result()
            except KilledWorker:  # Dask has tried it on several workers, and each one died
                remedy = "give them more memory, or lower batch_size"
                records = failures(task, InputError(f"every worker that took this task died; {remedy}"))
        yield records


def _workers_of(client: Any) -> list[dict[str, Any]]:
    """What the scheduler knows of each. `scheduler_info` would give an old answer if the scheduler had gone."""
    return list(client.sync(client.scheduler.identity)["workers"].values())


class _Watch:
    """Speaks up while there is no worker, or one has paused.

    A scheduler's workers may yet come, from a queue of jobs, and have an owner to mend them. Local ones have neither.
    """

    def __init__(self, local: bool) -> None:
        self.local = local
        self.last_well = time.monotonic()
        self.last_at_work = self.last_well
        self.reminders = 0

    def see(self, workers: list[dict[str, Any]]) -> None:
        now = time.monotonic()
        paused = [worker for worker in workers if worker["status"] == "paused"]
        # A paused worker still ends the task in hand, which may free its memory.
        if len(paused) < len(workers) or any(_is_executing(worker) for worker in paused):
            self.last_at_work = now
        if workers and not paused:
            self.last_well = now
            self.reminders = 0
            return
        remedy = "use fewer workers or give them more memory, or lower batch_size"
        if self.local and now - self.last_at_work > LOST_SECONDS:
            if paused:
                raise InputError(f"every worker has paused for lack of memory; {remedy}, and run again to resume")
            raise InputError("the sweep has no workers: they died and did not restart; run it again to resume")
        waited = now - self.last_well
        if waited > QUIET_SECONDS + self.reminders * _REMINDER_SECONDS:
            self.reminders += 1
            since = time.strftime("%X", time.localtime(time.time() - waited))
            trouble = f"{len(paused)} of {len(workers)} workers paused for lack of memory" if paused else "no workers"
            advice = f". If it lasts, {remedy}" if paused else ""
            warnings.warn(
                f"the sweep has had {trouble} for {waited:.0f} s, since {since}; waiting{advice}", stacklevel=1
            )


def _is_executing(worker: dict[str, Any]) -> bool:
    return bool(worker["metrics"].get("task_counts", {}).get("executing"))


_keep_compiled_code_once = cache(keep_compiled_code)


def _on_worker(task: Task, device: str, is_local: bool, version: str) -> list[Record]:
    """A worker uses its first device only. dask-cuda shows it all the GPUs, with its own first."""
    import jax

    if jax.config.values.get("jax_cuda_visible_devices") == "all":  # or JAX would take memory on each
        jax.config.update("jax_cuda_visible_devices", "0")
    if is_local:
        _keep_compiled_code_once()
    return perform(task, device, version, most_devices=1)


@contextmanager
def _reporting_faults(
    remedy: str = "check that it is up and has jaxdelay installed throughout, and run again to resume",
) -> Iterator[None]:
    """A case's own errors come back as records, so whatever is raised is the cluster's fault."""
    try:
        yield
    except InputError:
        raise
    except (Exception, CancelledError) as error:
        raise InputError(f"the cluster failed ({_cause(error)}); {remedy}") from None


def _cause(error: BaseException) -> str:
    first_line, _, _ = str(error).partition("\n")
    return f"{type(error).__name__}: {first_line}"
