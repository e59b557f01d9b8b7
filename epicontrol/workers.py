"""Run tasks in this process, on this machine's cores, or on a Dask cluster."""

import gc
import multiprocessing
import multiprocessing.resource_tracker
import os
import pickle
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, as_completed
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import lru_cache, partial
from typing import Any, TypeVar

import loky
from loky.backend.context import LokyContext
from loky.backend.process import LokyProcess
from threadpoolctl import ThreadpoolController

from epicontrol.errors import InputError, SolveError
from epicontrol.turns import release_lock_until, with_package_lock

Key = TypeVar("Key")
Value = TypeVar("Value")
Runner = Callable[[Mapping[Key, Callable[[], Any]]], Iterator[tuple[Key, Any]]]
"""Runs tasks, and yields each one's key and value as it ends. The value is None if its process died."""

_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}
_SECONDS_TO_CONNECT = 10
# The system's own libraries on macOS do not survive a fork.
CAN_FORK = "fork" in multiprocessing.get_all_start_methods() and sys.platform != "darwin"
_inherited: list[tuple[Any, ...]] = []
"""In a worker process, one entry: the arguments that its pool passes to every task."""


def check_workers(workers: int | None, scheduler: str | None) -> None:
    """Raise `InputError` unless the number of workers and the Dask scheduler's address can be used."""
    if workers is not None and (not isinstance(workers, int) or workers < 1):
        raise InputError(f"workers must be a whole number, at least 1, not {workers!r}.")
    if workers is not None and scheduler is not None:
        raise InputError("give workers or a scheduler, not both: a cluster has its own workers.")
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler.strip()):
        raise InputError(f"scheduler must be an address such as tcp://127.0.0.1:8786, not {scheduler!r}.")


@contextmanager
def open_task_runner(workers: int | None, scheduler: str | None, most_tasks: int) -> Iterator[Runner[Any]]:
    """Give a function that runs tasks, on a Dask cluster if `scheduler` is given and else on this machine.

    No more local processes are started than `most_tasks`, the number of tasks that can run at once.
    """
    count = min(workers or count_cores(), most_tasks)
    if scheduler is not None:
        with _connect_to_cluster(scheduler) as client:
            yield partial(_run_on_cluster, client)
    else:
        with WorkerPool(count, tolerant=True) as pool:
            yield pool.run


def count_cores() -> int:
    return int(loky.cpu_count())


def limit_to_one_thread() -> AbstractContextManager[Any]:
    """A context in which BLAS uses one thread, so that its rounding does not depend on the core count."""
    return _find_thread_pools(len(sys.modules)).limit(limits=1)


@lru_cache(1)
def _find_thread_pools(module_count: int) -> Any:
    """Find the thread pools of the loaded numerical libraries.

    The search is slow. `module_count` is only the cache's key, so that it is repeated after an import.
    """
    return ThreadpoolController()


@contextmanager
def _keep_child_exit_statuses() -> Iterator[None]:
    """Within the block, let this process learn how its child processes ended.

    A program may be started with SIGCHLD ignored, and the system then discards their exit statuses.
    """
    number = getattr(signal, "SIGCHLD", None)
    in_main = threading.current_thread() is threading.main_thread()
    if number is None or not in_main or signal.getsignal(number) != signal.SIG_IGN:
        yield
        return
    signal.signal(number, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(number, signal.SIG_IGN)


@contextmanager
def _block_interrupts(spawning: bool) -> Iterator[None]:
    """Hold back Ctrl-C within the block. New processes inherit that, so their start-up is not interrupted."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    if spawning:
        # Start the resource tracker now. The first spawn would otherwise start it, which unblocks Ctrl-C.
        multiprocessing.resource_tracker.ensure_running()
    usual = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, usual)


@with_package_lock
def _run_task_in_this_process(task: Callable[[], Any]) -> Any:
    """Run a task in this process, holding the package's lock, as a Dask worker may have several threads."""
    with limit_to_one_thread():
        return task()


class _KillableProcess(LokyProcess):
    """A worker process of the loky library, with a `kill` that works."""

    def kill(self) -> None:
        """End the worker at once. Loky calls this if psutil and pgrep are missing, but its own is broken."""
        with suppress(OSError):
            os.kill(self.pid, getattr(signal, "SIGKILL", signal.SIGTERM))


class _SpawnContext(LokyContext):
    """Starts workers in loky's way, which unlike multiprocessing's does not run the caller's script again."""

    Process = _KillableProcess


class WorkerPool:
    """Runs tasks in `count` worker processes on this machine, or in this process if `count` is 1.

    With `fork`, the workers start as copies of this process, at once. They then have `shared`, which is
    passed to each task and need not be picklable. Where forking is impossible, this process does the work.

    A task whose worker dies is run again. A second death raises `SolveError`, or gives None if `tolerant`.
    """

    def __init__(
        self, count: int, fork: bool = False, shared: tuple[Any, ...] = (), tolerant: bool = False
    ) -> None:
        usable = not fork or (CAN_FORK and not _inherited and not multiprocessing.current_process().daemon)
        self.count, self._fork, self._shared = count if usable else 1, fork, shared
        self._executor: Any = None
        self._tolerant, self._exits = tolerant, ExitStack()

    def __enter__(self) -> "WorkerPool":
        self._exits.enter_context(_keep_child_exit_statuses())
        self._exits.enter_context(warnings.catch_warnings())
        # Without psutil and pgrep, loky cannot find a worker's child processes, so it kills only the worker
        # and warns with a traceback. The warning is hidden because the children end anyway: those that we
        # fork exit with their parent, and a solver executable loses the pipe that it writes to.
        warnings.filterwarnings("ignore", "Failed to kill subprocesses", module="loky")
        self._exits.callback(self._stop_workers)
        return self

    def __exit__(self, *_: Any) -> None:
        self._exits.close()

    def run(self, tasks: Mapping[Key, Callable[..., Any]]) -> Iterator[tuple[Key, Any]]:
        """Start the tasks, and give an iterator over each one's key and value in the order that they end."""
        if self.count <= 1:
            return (
                (key, _run_task_in_this_process(partial(task, *self._shared))) for key, task in tasks.items()
            )
        return self._collect_results(tasks, self._submit_tasks(tasks))

    def _collect_results(
        self, tasks: Mapping[Key, Callable[..., Any]], futures: dict[Any, Key]
    ) -> Iterator[tuple[Key, Any]]:
        """Yield each task's key and value. If a worker dies, run the unfinished tasks again one by one."""
        unfinished = dict(tasks)
        for key, value in self._yield_finished(futures):
            del unfinished[key]
            yield key, value
        # A dead worker breaks the whole pool, so only running the rest singly shows which was to blame.
        for key, task in unfinished.items():
            retried = dict(self._yield_finished(self._submit_tasks({key: task})))
            if not retried and not self._tolerant:
                raise SolveError(
                    "a worker's process died twice on the same task, perhaps for lack of memory."
                )
            yield key, retried.get(key)

    def _submit_tasks(self, tasks: Mapping[Key, Callable[..., Any]]) -> dict[Any, Key]:
        """Hand the tasks to the workers, and give each future with its task's key; none if the pool broke."""
        start_options: Any = {"context": _SpawnContext(), "env": _ONE_THREAD}
        if self._fork:
            start_options = {"context": multiprocessing.get_context("fork")}
        self._executor = self._executor or loky.ProcessPoolExecutor(
            self.count, initializer=_initialise_worker, initargs=(os.getpid(), self._shared), **start_options
        )
        try:
            with warnings.catch_warnings(), _block_interrupts(not self._fork):
                # Python warns of forking while threads run, but no worker waits for a thread of this process.
                warnings.simplefilter("ignore", DeprecationWarning)
                return {self._executor.submit(_run_task_in_worker, task): key for key, task in tasks.items()}
        except BrokenExecutor:
            self._stop_workers()
            return {}

    def _yield_finished(self, futures: dict[Any, Key]) -> Iterator[tuple[Key, Any]]:
        """Yield each task's key and value as it ends. If a worker dies, close the pool and stop."""
        try:
            for future in as_completed(futures):
                yield futures[future], future.result()
        except BrokenExecutor:
            self._stop_workers()

    def _stop_workers(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)
        self._executor = None


def map_in_workers(
    function: Callable[[Key], Value],
    items: Sequence[Key],
    parallel: bool = True,
    report: Callable[[int], None] = lambda _: None,
) -> list[Value]:
    """Apply a function to each item, on every core if `parallel`, and give the values in order.

    The workers are forked, so the function need not be picklable. `report` is given the number of items that
    are done.
    """
    values, tasks = {}, {index: partial(_apply_to_item, index=index) for index in range(len(items))}
    with WorkerPool(
        min(count_cores(), len(items)) if parallel else 1, fork=True, shared=(function, items)
    ) as pool:
        for index, value in pool.run(tasks):
            values[index] = value
            report(len(values))
    return [values[index] for index in tasks]


def _apply_to_item(function: Callable[[Key], Value], items: Sequence[Key], index: int) -> Value:
    return function(items[index])


class ForkedChild:
    """A forked copy of this process that runs one task on request, and is killed when the block ends.

    While it waits for the request it runs `prepare`, passing a function that tells whether the request has
    come.
    """

    def __init__(
        self, task: Callable[..., Any], prepare: Callable[[Callable[[], bool]], None] = lambda _: None
    ) -> None:
        self._task, self._prepare, self._exits = task, prepare, ExitStack()
        self._sender: threading.Thread | None = None

    def __enter__(self) -> "ForkedChild":
        self._exits.enter_context(_keep_child_exit_statuses())
        self._pipe, child_pipe = multiprocessing.Pipe()
        parent = os.getpid()
        with warnings.catch_warnings():
            # Python warns of forking while threads run, but the child waits for no thread of this process.
            warnings.simplefilter("ignore", DeprecationWarning)
            self._pid = os.fork()
        if self._pid == 0:
            try:
                self._pipe.close()
                _make_child_exit_with_parent(parent)
                self._prepare(child_pipe.poll)
                child_pipe.send(self._task(*child_pipe.recv()))
            finally:
                os._exit(0)
        child_pipe.close()
        self._exits.callback(self._kill_child)
        return self

    def __exit__(self, *_: Any) -> None:
        self._exits.close()

    def start_task(self, *arguments: Any) -> None:
        """Send the child its arguments, which starts its task.

        A thread sends them, because a large message blocks until the child is listening.
        """
        message = pickle.dumps(arguments)

        def send_arguments() -> None:
            with suppress(OSError):
                self._pipe.send_bytes(message)

        self._sender = threading.Thread(target=send_arguments, daemon=True)
        self._sender.start()

    def wait_for_answer(self, waiting: Callable[[], None] = lambda: None) -> Any:
        """Wait for the task's value, which is None if the task failed or the child died.

        `waiting` is called every tenth of a second, and may raise to give up.
        """
        try:
            while not self._pipe.poll(0.1):
                waiting()
            return self._pipe.recv()
        except (EOFError, OSError):
            return None

    def _kill_child(self) -> None:
        with suppress(ProcessLookupError, ChildProcessError):
            os.kill(self._pid, signal.SIGKILL)
            os.waitpid(self._pid, 0)
        if self._sender is not None:
            self._sender.join()
        self._pipe.close()


@contextmanager
def run_in_background(task: Callable[[], Value]) -> Iterator[Callable[[], Value]]:
    """Start a task on another core, and yield a function that waits for its value, which must not be None.

    With no core to spare, or if the child fails, that function does the task here, where any error is seen.
    """
    if not CAN_FORK or count_cores() < 2:
        yield task
        return
    with ForkedChild(task) as child:
        child.start_task()
        yield lambda: task() if (found := child.wait_for_answer()) is None else found


def _run_task_in_worker(task: Callable[..., Any]) -> Any:
    with limit_to_one_thread():
        return task(*_inherited[0])


def _initialise_worker(parent: int, shared: tuple[Any, ...]) -> None:
    _inherited[:] = [shared]
    # Freeze the existing objects. Loky collects garbage between tasks, which would otherwise touch, and so
    # copy, all the memory that a fork shares with its parent.
    gc.freeze()
    _make_child_exit_with_parent(parent)


def _make_child_exit_with_parent(parent: int) -> None:
    """Make this child process ignore Ctrl-C, which its parent handles, and exit when the parent ends."""

    def exit_with_parent() -> None:
        _wait_for_parent_to_end(parent)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=exit_with_parent, daemon=True).start()


def _wait_for_parent_to_end(parent: int) -> None:
    """Return once the process that started this one has ended."""
    if sys.platform == "win32":
        # On Windows `getppid` keeps giving a dead parent's number, or that of a launcher in between.
        import _winapi

        try:
            handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent)
        except OSError:
            return  # The parent has ended already.
        _winapi.WaitForSingleObject(handle, _winapi.INFINITE)
    else:
        while os.getppid() == parent:
            time.sleep(0.5)


def _connect_to_cluster(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('a scheduler needs Dask: pip install "dask[distributed]".') from None
    try:
        return Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"scheduler {address}: cannot connect: {error}") from None


def _run_on_cluster(client: Any, tasks: Mapping[Key, Callable[[], Any]]) -> Iterator[tuple[Key, Any]]:
    """Run tasks on a Dask cluster, and yield each one's key and value; None if it killed its worker."""
    import distributed

    keys = {client.submit(_run_task_in_this_process, task, pure=False): key for key, task in tasks.items()}
    finished = distributed.as_completed(keys, loop=client.loop)
    for _ in keys:
        # We release the package's lock while waiting. The cluster's workers may be threads of this process,
        # and could not run a task while we held it.
        release_lock_until(finished.has_ready)
        future = next(finished)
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
