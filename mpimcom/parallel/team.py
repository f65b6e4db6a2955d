"""A group of ranks. One rank without MPI is a team too, so the same code serves both."""

from __future__ import annotations

import socket
import time
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeVar

from mpimcom.errors import ConfigError, MpimcomError, one_line
from mpimcom.parallel.launcher import announced_size, was_launched

T = TypeVar("T")
R = TypeVar("R")


class Team:
    def __init__(self, comm: Any = None) -> None:
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.comm = comm if self.size > 1 else None
        self.waited_seconds = 0.0

    @classmethod
    def world(cls) -> Team:
        if not was_launched():
            return cls()
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            raise ConfigError(
                f"started by an MPI launcher, but no MPI library loads ({one_line(error)}); "
                "load your cluster's MPI module, or install mpimcom's extra `mpich`"
            ) from None
        announced, size = announced_size(), MPI.COMM_WORLD.Get_size()
        if announced and size == 1:
            raise ConfigError(
                f"the launcher started {announced[1]} ranks ({announced[0]}) but MPI sees 1: the launcher is not from "
                f"the MPI that mpi4py loads ({' '.join(MPI.Get_library_version().split()[:3])}); see docs/clusters.md"
            )
        return cls(MPI.COMM_WORLD)

    @property
    def leads(self) -> bool:
        return self.rank == 0

    @cached_property
    def _pickling(self) -> Any:
        from mpi4py.util import pkl5

        return pkl5.Intracomm(self.comm)  # sends arrays without a copy, and messages beyond 2 GiB

    @cached_property
    def hosts(self) -> list[str]:
        """Each rank's host. The first use is collective."""
        return self.allgather(socket.gethostname())

    def barrier(self) -> None:
        """Wait without spinning, so that an idle rank leaves its core to the others."""
        if self.comm is not None:
            start = time.perf_counter()
            request = self.comm.Ibarrier()
            while not request.Test():
                time.sleep(min((time.perf_counter() - start) / 8, 0.005))
            self.waited_seconds += time.perf_counter() - start

    def allgather(self, value: T) -> list[T]:
        """For small values."""
        self.barrier()
        return [value] if self.comm is None else self.comm.allgather(value)

    def gather(self, value: T) -> list[T]:
        """The leader gets every rank's value, and the others an empty list."""
        self.barrier()
        return [value] if self.comm is None else self._pickling.gather(value) or []

    def broadcast(self, value: Any, root: int = 0) -> Any:
        self.barrier()
        if self.comm is None:
            return value
        received = self._pickling.bcast(value, root)
        return value if root == self.rank else received

    def split(self, colour: int) -> Team:
        self.barrier()
        return Team(None if self.comm is None else self.comm.Split(colour, self.rank))

    def together(self, work: Callable[[], T]) -> T:
        """Run `work` on each rank. If it raises an MpimcomError on any, raise that on all."""
        outcome: Any = None
        failure = None
        try:
            outcome = work()
        except MpimcomError as error:
            failure = error
        except MemoryError:
            failure = MpimcomError("out of memory; use fewer ranks on a node, or smaller OUTSIZE and INPAD")
        for failure in self.allgather(failure):  # noqa: B020
            if failure is not None:
                raise failure
        return outcome

    def by_leader(self, work: Callable[[], T]) -> T:
        """Run `work` on the leader, and give every rank its result or its error."""
        return self.broadcast(self.together(lambda: work() if self.leads else None))

    def map(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """Spread the items over the ranks, and give every rank all the results."""
        mine = self.together(lambda: [function(item) for item in items[self.rank :: self.size]])
        shares = [self.broadcast(mine, root) for root in range(min(self.size, len(items)))]
        return [shares[k % self.size][k // self.size] for k in range(len(items))]

    def in_turn(self, work: Callable[[], object]) -> None:
        """Run `work` on one rank, then on one of each node, then on the rest; for filling a cache only once."""
        first_on_node = self.hosts.index(self.hosts[self.rank]) == self.rank
        turn = 0 if self.leads else 1 if first_on_node else 2
        for now in range(3):
            self.together(work if now == turn else lambda: None)

    def abort(self, status: int) -> None:
        if self.comm is not None:
            self.comm.Abort(status)
