"""A group of ranks. One rank without MPI is a team too, so the same code serves both."""

from __future__ import annotations

import socket
import time
from array import array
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

    @property
    def allows_threads(self) -> bool:
        """Whether there are other ranks, and a second thread may talk to them."""
        if self.comm is None:
            return False
        from mpi4py import MPI

        return MPI.Query_thread() == MPI.THREAD_MULTIPLE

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
        first_failed = self._least(self.size if failure is None else self.rank)
        if first_failed < self.size:
            raise self.broadcast(failure, first_failed)
        return outcome

    def _least(self, value: int) -> int:
        if self.comm is None:
            return value
        from mpi4py import MPI

        self.barrier()
        least = array("q", [value])
        self.comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
        return least[0]

    def by_leader(self, work: Callable[[], T]) -> T:
        """Run `work` on the leader, and give every rank its result or its error."""
        return self.broadcast(self.together(lambda: work() if self.leads else None))

    def map(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """Spread the items over the ranks, and give every rank all the results."""
        mine = self.together(lambda: [function(item) for item in items[self.rank :: self.size]])
        shares = self.broadcast(self.gather(mine))
        return [shares[k % self.size][k // self.size] for k in range(len(items))]

    @property
    def leads_host(self) -> bool:
        """Whether this is the team's first rank on its host. The first use is collective."""
        return self.hosts.index(self.hosts[self.rank]) == self.rank

    def finish(self) -> None:
        """End MPI now, for a process that will not run Python's own clean-up."""
        if self.comm is not None:
            from mpi4py import MPI

            MPI.Finalize()

    def abort(self, status: int) -> None:
        if self.comm is not None:
            self.comm.Abort(status)
