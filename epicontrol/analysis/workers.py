"""Run tasks in this process, on this machine's cores, or on a Dask cluster."""

import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, as_completed
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from epicontrol.errors import InputError, SolveError

Key = TypeVar("Key")
Runner = Callable[[Mapping[Key, Callable[[], Any]]], Iterator[tuple[Key, Any]]]
"""Gives each task's key and value as soon as it ends. The value is None if the task kills its process."""

_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}
_SECONDS_TO_CONNECT = 10
# Pyomo and CasADi are not thread-safe, and a Dask worker may have several threads.
_ONE_AT_A_TIME = threading.Lock()


def check_workers(workers: int | None, scheduler: str | None) -> None:
    if workers is not None and (not isinstance(workers, int) or workers < 1):
        raise InputError(f"workers must be a whole number, at least 1, not {workers!r}.")
    if workers is not None and scheduler is not None:
        raise InputError("give workers or a scheduler, not both: a cluster has its own workers.")
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler.strip()):
        raise InputError(f"scheduler must be an address such as tcp://127.0.0.1:8786, not {scheduler!r}.")


@contextmanager
def runner(workers: int | None, scheduler: str | None, most: int) -> Iterator[Runner[Any]]:
    """`most` is the number of tasks that can run at once."""
    import loky

    count = min(workers or loky.cpu_count(), most)
    if scheduler is not None:
        with _client(scheduler) as client:
            yield partial(_on_cluster, client)
    elif count <= 1:
        yield lambda tasks: ((key, _alone(task)) for key, task in tasks.items())
    else:
        pool = _Pool(count)
        try:
            yield pool.run
            pool.close(kill=False)
        finally:
            pool.close()


def _alone(task: Callable[[], Any]) -> Any:
    with _ONE_AT_A_TIME, threadpool_limits(1):
        return task()


class _Pool:
    """Loky, unlike multiprocessing, does not run the caller's script again in each worker."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._executor: Any = None

    def run(self, tasks: Mapping[Key, Callable[[], Any]]) -> Iterator[tuple[Key, Any]]:
        left = dict(tasks)
        for key, value in self._until_broken(tasks):
            del left[key]
            yield key, value
        # A dead worker breaks the whole pool, so only running the rest singly shows which was to blame.
        for key, task in left.items():
            yield key, dict(self._until_broken({key: task})).get(key)

    def _until_broken(self, tasks: Mapping[Key, Callable[[], Any]]) -> Iterator[tuple[Key, Any]]:
        import loky

        self._executor = self._executor or loky.ProcessPoolExecutor(
            self._count, initializer=_follow_parent, initargs=(os.getpid(),), env=_ONE_THREAD
        )
        try:
            keys = {self._executor.submit(_alone, task): key for key, task in tasks.items()}
            for future in as_completed(keys):
                yield keys[future], future.result()
        except BrokenExecutor:
            self.close()

    def close(self, kill: bool = True) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=kill)
        self._executor = None


def _follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end when it is killed."""
    import signal

    def watch() -> None:
        while os.getppid() == first:
            time.sleep(0.5)
        os._exit(1)

    # On Windows a launcher may stand between the two.
    first = os.getppid() if os.name == "nt" else parent
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('a scheduler needs Dask: pip install "epicontrol[dask]".') from None
    try:
        return Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"scheduler {address}: cannot connect: {error}") from None


def _on_cluster(client: Any, tasks: Mapping[Key, Callable[[], Any]]) -> Iterator[tuple[Key, Any]]:
    import distributed

    keys = {client.submit(_alone, task, pure=False): key for key, task in tasks.items()}
    for future in distributed.as_completed(keys, loop=client.loop):
        try:
            value = future.result()
        except distributed.KilledWorker:
            value = None
        except Exception as error:
            raise SolveError(
                f"the cluster failed ({type(error).__name__}: {error}). Its scheduler and workers need "
                "this version of epicontrol."
            ) from None
        yield keys[future], value
