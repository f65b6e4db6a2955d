"""The scratch store: HDF5 through which a team's ranks pass items. It is disposable, and never read after a kill.

Each rank writes only its own region. With the mpio driver the regions are rows of one dataset; with a serial
h5py each is a file. Space is allocated up front, so no metadata changes while other ranks read.
"""

import logging
import os
import secrets
import shutil
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpimcom.arrays import Array
from mpimcom.errors import writing
from mpimcom.parallel.lease import STALE_SECONDS, Lease, is_live, latest_lease
from mpimcom.parallel.rounds import Slot
from mpimcom.parallel.team import Team

log = logging.getLogger(__name__)

_MARK = "mpimcom-store-"
_PIECE = 1 << 26  # values in one transfer; MPI-IO counts bytes in 32 bits


def has_mpio() -> bool:
    return bool(h5py.get_config().mpi)


def scratch_place(stem: str) -> tuple[Path, str]:
    """Return the folder and the prefix of names for TEMPFILE, which may be empty, a folder or a stem."""
    if not stem or stem.endswith("/") or os.path.isdir(stem):
        return Path(stem or tempfile.gettempdir()), ""
    return Path(stem).parent, Path(stem).name + "."


def clear_abandoned(stem: str) -> None:
    """Remove the stores whose owners have died."""
    with suppress(OSError):
        for folder in scratch_place(stem)[0].glob(f"*{_MARK}" + "[0-9a-f]" * 12):
            with suppress(OSError):
                lease = latest_lease(folder)
                if not (is_live(lease) if lease else time.time() - folder.stat().st_mtime < STALE_SECONDS):
                    shutil.rmtree(folder, ignore_errors=True)


def _create_dataset(file: Any, shape: tuple[int, int]) -> Any:
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    return file.create_dataset("items", shape, np.float64, dcpl=properties, fill_time="never")


class Store:
    """Every method but `read` and `write` is collective. `capacity` is 0 where ranks cannot share."""

    def __init__(self, team: Team, stem: str, limit_bytes: int, driver: str = "auto", ranks_on_node: int = 1) -> None:
        self.team, self.capacity, self.driver = team, 0, "none"
        self._lease: Lease | None = None
        self._file: Any = None
        if team.size == 1 or limit_bytes <= 0:
            return
        self.folder, free_bytes = team.by_leader(lambda: self._make_folder(stem))
        try:
            if all(team.allgather(os.path.isdir(self.folder))):
                self._spans_nodes = len(set(team.hosts)) > 1
                share = free_bytes // (2 * max(team.size, ranks_on_node))
                self.capacity = team.broadcast(min(limit_bytes, share) // 8)
                self.driver = "mpio" if driver != "serial" and has_mpio() else "serial"
                team.together(self._create)
                team.barrier()
            elif team.leads:
                log.warning(
                    "%s is not visible to every rank of a team, so each computes what it needs", self.folder.parent
                )
        except BaseException:
            self._remove()
            raise

    def _make_folder(self, stem: str) -> tuple[Path, int]:
        parent, prefix = scratch_place(stem)
        folder = parent.absolute() / f"{prefix}{_MARK}{secrets.token_hex(6)}"
        self._lease = Lease.claim(folder)
        return folder, shutil.disk_usage(folder).free

    def _create(self) -> None:
        with writing(self.folder):
            if self.driver == "mpio":
                self._file = h5py.File(self.folder / "shared.h5", "w", driver="mpio", comm=self.team.comm)
                _create_dataset(self._file, (self.team.size, max(self.capacity, 1)))
            else:
                with h5py.File(self._path(self.team.rank), "w", libver="earliest", locking=False) as file:
                    _create_dataset(file, (1, max(self.capacity, 1)))

    def _path(self, rank: int) -> Path:
        return self.folder / f"rank{rank}.h5"

    def _transfer(self, slot: Slot, values: Array, write: bool) -> None:
        def move(file: Any, row: int) -> None:
            dataset = file["items"]
            for start in range(0, slot.size, _PIECE):
                piece = values[start : start + _PIECE]
                place = np.s_[row, slot.start + start : slot.start + start + piece.size]
                if write:
                    dataset.write_direct(piece, dest_sel=place)
                else:
                    dataset.read_direct(piece, source_sel=place)

        with writing(self.folder):
            if self.driver == "mpio":
                move(self._file, slot.rank)
            else:  # opening afresh is what makes another node's writes visible on NFS
                with h5py.File(self._path(slot.rank), "r+" if write else "r", locking=False) as file:
                    move(file, 0)

    def write(self, slot: Slot, values: Array) -> None:
        self._transfer(slot, values, write=True)

    def read(self, slot: Slot, out: Array) -> None:
        self._transfer(slot, out, write=False)

    def publish(self) -> None:
        """Make every write so far visible to every rank."""
        self.team.barrier()
        # On one node the page cache is common to all ranks, and a flush would only force the data to disk.
        if self.driver == "mpio" and self._spans_nodes:
            self._file.flush()
            self.team.barrier()
            self._file.flush()

    def _remove(self) -> None:
        if self._lease:
            self._lease.release()
            shutil.rmtree(self.folder, ignore_errors=True)

    def close(self) -> None:
        self.team.barrier()
        if self._file is not None:
            with suppress(OSError, RuntimeError):
                self._file.close()
            self.team.barrier()
        self._remove()
