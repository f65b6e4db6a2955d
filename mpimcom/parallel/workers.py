"""The threads of one rank."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from threadpoolctl import threadpool_limits

from mpimcom.parallel.tasks import Task
from mpimcom.workspace import Workspace

T = TypeVar("T")
R = TypeVar("R")


def ignore_progress(task: Task, share: float) -> None:
    """Stands in while no driver listens."""


class Workers:
    """Threads take whole, independent jobs and BLAS stays serial, so they don't change a result's bits."""

    def __init__(self, threads: int = 1, rank: int = 0) -> None:
        self.threads, self.rank, self.workspace = threads, rank, Workspace()
        self.underway: Callable[[Task, float], None] = ignore_progress  # hears how far a long task has come
        self._pool = ThreadPoolExecutor(threads) if threads > 1 else None
        self._pair = ThreadPoolExecutor(2) if threads > 2 else self._pool

    def map(self, function: Callable[[T], R], jobs: Iterable[T]) -> list[R]:
        jobs = list(jobs)
        return list((self._pool.map if self._pool and len(jobs) > 1 else map)(function, jobs))

    def map_large(self, function: Callable[[T], R], jobs: Iterable[T]) -> list[R]:
        """For jobs that each fill a big matrix: two at a time, with any further threads given to BLAS."""
        if self._pair is None or self.threads < 4:
            return list((self._pair.map if self._pair else map)(function, jobs))
        with threadpool_limits(self.threads // 2, "blas"):
            return list(self._pair.map(function, jobs))

    def release(self) -> None:
        self.workspace = Workspace()

    def close(self) -> None:
        for pool in (self._pool, self._pair):
            if pool:
                pool.shutdown(wait=False, cancel_futures=True)
