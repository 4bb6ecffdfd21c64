"""Running tasks on a user's executor, or here."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from pymc_sae.errors import DataError

Task = TypeVar("Task")
Result = TypeVar("Result")

_MAX_THREADS = 8  # each holds a block in memory


def available_cores() -> int:
    """Count the cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class _BlasLimit:
    """Holds BLAS to one thread while any caller, in any thread, is inside."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._controller: Any = None
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._controller = self._controller or ThreadpoolController()
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


# BLAS rounds differently with another number of threads, and a Markov chain amplifies that.
single_threaded_blas = _BlasLimit()


def map_in_order(
    function: Callable[[Task], Result],
    tasks: Iterable[Task],
    executor: Executor | None,
    *,
    ahead: int = 64,
) -> Iterator[Result]:
    """Yield ``function(task)`` in order, with at most ``ahead`` tasks held at a time.

    ``Executor.map`` would read all the tasks at once, which defeats streaming.
    """
    if executor is None:
        yield from map(function, tasks)
        return
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor()
    if not hasattr(executor, "submit"):
        raise DataError(
            "executor must be a concurrent.futures.Executor or a Dask client, "
            f"not {type(executor).__name__}."
        )
    pending: deque[Future[Result]] = deque()
    try:
        for task in tasks:
            pending.append(executor.submit(function, task))
            if len(pending) >= ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def map_on_threads(function: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
    """Yield ``function(task)`` in order, using every core. For work that releases the GIL."""
    cores = min(available_cores(), _MAX_THREADS)
    with ThreadPoolExecutor(cores) as threads:
        yield from map_in_order(function, tasks, threads, ahead=cores + 1)
