"""The scratch store, through which a team's ranks pass items. It is disposable, and never read after a kill.

Each rank writes only its own region. With a parallel h5py the regions are rows of one HDF5 dataset; otherwise each is
a plain file. An item is followed by a seal of its serial number and checksum. So a reader can always tell whether
it is there, and whatever is late, out of reach, damaged or did not fit is simply computed again.
"""

import threading
from contextlib import suppress
from typing import Protocol

import h5py
import numpy as np

from mpimcom.arrays import Float64
from mpimcom.errors import one_line
from mpimcom.logs import get_logger
from mpimcom.parallel.rounds import SEAL_SIZE, Slot
from mpimcom.parallel.scratch import Scratch
from mpimcom.parallel.team import Team
from mpimcom.parallel.tickets import Tickets

log = get_logger(__name__)

_PIECE = 1 << 26  # values in one transfer; MPI-IO counts bytes in 32 bits
_FAULTS = (OSError, RuntimeError, ValueError)  # h5py raises all three


def has_mpio() -> bool:
    return bool(h5py.get_config().mpi)


class _Regions(Protocol):
    def write(self, rank: int, start: int, values: Float64) -> None: ...

    def read(self, rank: int, start: int, out: Float64) -> None: ...

    def flush(self) -> None: ...

    def close(self) -> None: ...


class _PlainFiles:
    """Opening a file afresh is what makes another node's writes visible on NFS."""

    def __init__(self, scratch: Scratch) -> None:
        self._scratch = scratch

    def write(self, rank: int, start: int, values: Float64) -> None:
        with open(self._scratch.rank_file(rank), "r+b") as stream:
            stream.seek(8 * start)
            stream.write(values.data)

    def read(self, rank: int, start: int, out: Float64) -> None:
        with open(self._scratch.rank_file(rank), "rb") as stream:
            stream.seek(8 * start)
            stream.readinto(out.data)

    def flush(self) -> None: ...

    def close(self) -> None: ...


class _ParallelFile:
    """The file and its dataset are opened once, by all ranks together. No metadata changes after that."""

    def __init__(self, scratch: Scratch, capacity: int) -> None:
        self._team = team = scratch.team
        self._spans_nodes = len(set(team.hosts)) > 1
        properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        self._file = h5py.File(team.broadcast(scratch.folder) / "shared.h5", "w", driver="mpio", comm=team.comm)
        shape = (team.size, capacity)
        self._items = self._file.create_dataset("items", shape, np.float64, dcpl=properties, fill_time="never")

    def write(self, rank: int, start: int, values: Float64) -> None:
        for offset in range(0, values.size, _PIECE):
            piece = values[offset : offset + _PIECE]
            self._items.write_direct(piece, dest_sel=np.s_[rank, start + offset : start + offset + piece.size])

    def read(self, rank: int, start: int, out: Float64) -> None:
        for offset in range(0, out.size, _PIECE):
            piece = out[offset : offset + _PIECE]
            self._items.read_direct(piece, source_sel=np.s_[rank, start + offset : start + offset + piece.size])

    def flush(self) -> None:
        # On one node the page cache is common to all ranks, and a flush would only force the data to disk.
        for _ in range(2 * self._spans_nodes):
            with suppress(*_FAULTS):
                self._file.flush()
            self._team.barrier()

    def close(self) -> None:
        with suppress(*_FAULTS):
            self._file.close()


def _checksum(values: Float64) -> np.uint64:
    return values.view(np.uint64).sum(dtype=np.uint64)


class Store:
    """Every method but `read` and `write` is collective. `capacity` is in float64 values for each rank."""

    def __init__(self, team: Team, stem: str, limit_bytes: int, driver: str = "auto", ranks_on_node: int = 1) -> None:
        self.team, self.scratch = team, Scratch(team, stem)
        self.tickets = Tickets(self.scratch)
        self._lock = threading.Lock()  # a task that was walked away from may still be reading
        self._block, self._warned = 0, False
        room = self.scratch.free_bytes // (2 * max(team.size, ranks_on_node)) if self.scratch.sharers else None
        rooms, reaches = zip(*team.allgather((room, len(self.scratch.sharers))))
        self.capacity: int = min(limit_bytes, min((each for each in rooms if each is not None), default=0)) // 8
        self.driver = "serial" if self.capacity else "none"
        self._regions: _Regions = _PlainFiles(self.scratch)
        if self.capacity and driver != "serial" and has_mpio() and min(reaches) == team.size:
            self._try_parallel_file()

    def _try_parallel_file(self) -> None:
        opened = None
        with suppress(*_FAULTS):
            opened = _ParallelFile(self.scratch, self.capacity)
        if all(self.team.allgather(opened is not None)) and opened:
            self._regions, self.driver = opened, "mpio"

    def begin_block(self) -> None:
        """Whatever is in the store no longer counts."""
        self._block += 1

    def _serial(self, slot: Slot) -> int:
        return self._block << 32 | slot.serial + 1

    def write(self, slot: Slot, values: Float64) -> bool:
        """Return whether there was room."""
        if slot.rank not in self.scratch.sharers:
            return False
        seal = np.array([self._serial(slot), _checksum(values)], np.uint64).view(np.float64)
        try:
            with self._lock:
                self._regions.write(slot.rank, slot.start, values)
                self._regions.write(slot.rank, slot.start + values.size, seal)
        except _FAULTS as error:
            if not self._warned:
                log.warning("%s: %s; what it cannot hold is computed again", self.scratch.folder, one_line(error))
            self._warned = True
            return False
        return True

    def read(self, slot: Slot, out: Float64) -> bool:
        """Return whether the item was there, and whole."""
        seal = np.zeros(SEAL_SIZE, np.uint64)
        with suppress(*_FAULTS), self._lock:
            if slot.rank in self.scratch.sharers:
                self._regions.read(slot.rank, slot.start + out.size, seal.view(np.float64))
            if seal[0] == self._serial(slot):
                self._regions.read(slot.rank, slot.start, out)
                return bool(seal[1] == _checksum(out))
        return False

    def publish(self) -> None:
        """Make every write so far visible to every rank."""
        self.team.barrier()
        self._regions.flush()

    def close(self) -> None:
        self.team.barrier()
        with self._lock:
            self._regions.close()
        self.scratch.close()
