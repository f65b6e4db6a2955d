"""One block on one team: read, coadd from the checkpoint on, and write."""

import logging
import socket
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from mpimcom.config.model import Config
from mpimcom.errors import StorageError
from mpimcom.files import remove_leftovers
from mpimcom.geometry.block import BlockGeometry
from mpimcom.parallel.checkpoint import Checkpoint
from mpimcom.parallel.driver import Driver
from mpimcom.parallel.launcher import peak_memory_bytes
from mpimcom.parallel.stopping import Stopper
from mpimcom.parallel.store import Store
from mpimcom.parallel.supply import Supply
from mpimcom.parallel.tasks import Workload
from mpimcom.planning.survey import BlockPlan
from mpimcom.products.assembly import Coadd, Patch, assemble
from mpimcom.products.diagnostics import RANK_PHASES, RANK_ROW, Diagnostics
from mpimcom.products.maps import decibels
from mpimcom.products.paths import Outputs
from mpimcom.products.writer import write_block
from mpimcom.run import restart
from mpimcom.stopwatch import Stopwatch
from mpimcom.work.reading import BlockInputs, Record, load_exposure, reaching
from mpimcom.work.workers import Workers

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    number: int
    state: str  # done, empty, skipped, failed, stopped or busy
    detail: str = ""


def workload_class(config: Config) -> Callable[[BlockGeometry, BlockInputs, Workers], Workload]:
    """Importing a workload compiles its kernels, or loads them from numba's cache."""
    if config.kernel == "Sky":
        from mpimcom.work.sky_work import SkyWork

        return SkyWork
    from mpimcom.work.stamp_work import StampWork

    return StampWork


def _assemble(geometry: BlockGeometry, records: list[Record], checkpoint: Checkpoint) -> Coadd:
    patches = (Patch.from_arrays(result.arrays) for result in checkpoint.results())
    return assemble(geometry, len(reaching(records)), patches)


def write_partial(config: Config, number: int) -> str | None:
    """Write what a block's checkpoint holds, and say so. This only reads the checkpoint, so a job may be running."""
    outputs = Outputs(config)
    if not (manifest := restart.read_manifest(outputs.block_state(number))):
        return None
    restart.refuse_changes(outputs.block_state(number), restart.config_changes(manifest[0], config))
    geometry = BlockGeometry(config, number)
    coadd = _assemble(geometry, manifest[1], Checkpoint(outputs.block_state(number)))
    write_block(outputs.partial(number), geometry, coadd, reaching(manifest[1]), partial=True)
    return f"{outputs.partial(number)}: {len(coadd.stamp_rows)} of {geometry.wanted.sum()} stamps"


@dataclass
class BlockRun:
    """`report` hears the fraction of the block that is done, on the team's leader."""

    plan: BlockPlan
    store: Store
    workers: Workers
    stopper: Stopper
    checkpoint_seconds: float
    report: Callable[[float], None]
    watch: Stopwatch = field(default_factory=Stopwatch)

    def __post_init__(self) -> None:
        self.team, self.geometry, self.outputs = self.store.team, self.plan.geometry, Outputs(self.plan.config)
        self.folder = self.outputs.block_state(self.plan.number)
        self.checkpoint = Checkpoint(self.folder)
        self._start, self._waited = time.perf_counter(), self.team.waited_seconds

    def _resume(self) -> set[int]:
        restart.check_begun(self.plan)  # another job may have written here since this one started
        (self.folder / restart.FAILURE).unlink(missing_ok=True)
        if restart.read_manifest(self.folder) is None:
            self.checkpoint.clear()
        return self.checkpoint.finished()

    def _load(self, footprint: Any) -> Any:
        with self.watch("read"):
            return load_exposure(self.geometry, footprint)

    def run(self) -> Outcome:
        """Collective. An MpimcomError is raised on every rank of the team."""
        team, config = self.team, self.plan.config
        finished = team.by_leader(self._resume)
        inputs = BlockInputs(self.geometry, team.map(self._load, self.plan.footprints))
        records = inputs.records
        work = team.together(partial(workload_class(config), self.geometry, inputs, self.workers))
        units = {task.number: task.units for task in work.tasks}
        total, resumed = sum(units.values()), sum(units[number] for number in finished)

        def note_saved(done: float) -> None:
            if team.leads:
                spent = (time.perf_counter() - self._start) * team.size * (resumed + done) / done if done else 0
                progress = {"fraction": (resumed + done) / total, "core_seconds": spent}
                restart.write_manifest(self.folder, config, records, progress)

        def advance(done: float) -> None:
            self.report((resumed + done) / total)

        team.together(lambda: note_saved(0))  # a part without a manifest would be discarded
        advance(0)
        supply = Supply(work, self.store, self.watch)
        driver = Driver(supply, self.checkpoint, self.checkpoint_seconds, self.stopper, advance, note_saved)
        if reason := driver.run([task for task in work.tasks if task.number not in finished]):
            saved = resumed + driver.done
            return Outcome(self.plan.number, "stopped", f"by {reason}, with {saved} of {total} stamps saved")
        ranks = team.gather((self._rank_row(supply), supply.computed))
        del inputs, work, supply, driver  # the writer needs their memory
        self.workers.release()
        return team.by_leader(lambda: self._write(records, ranks, resumed))

    def _rank_row(self, supply: Supply) -> Any:
        row = np.zeros(1, RANK_ROW)
        row["rank"], row["host"] = self.workers.rank, socket.gethostname().encode()[:64]
        row["peak_memory_bytes"], row["items_computed"] = peak_memory_bytes(), len(supply.computed)
        for name, count in supply.traffic.items():
            row[name] = count
        self.watch.seconds["wait"] = self.team.waited_seconds - self._waited
        for phase in RANK_PHASES:
            row[f"seconds_{phase}"] = self.watch.seconds[phase]
        return row

    def _write(self, records: list[Record], ranks: list[Any], resumed: int) -> Outcome:
        number, path = self.plan.number, self.outputs.block(self.plan.number)
        coadd = _assemble(self.geometry, records, self.checkpoint)
        if len(coadd.stamp_rows) != self.geometry.wanted.sum():
            raise StorageError(f"{self.folder}: part of the checkpoint vanished during the run; run again")
        rows = np.concatenate([row for row, _ in ranks])
        rows["peak_memory_bytes"][0] = peak_memory_bytes()
        computed = Counter(key for _, keys in ranks for key in keys)
        non_finite = sum(record["non_finite"] for record in records)
        run = {
            "block": number,
            "team_size": self.team.size,
            "threads": self.workers.threads,
            "wall_seconds": time.perf_counter() - self._start,
            "resumed_stamps": resumed,
            "non_finite_pixels": non_finite,
            "store_driver": self.store.driver,
            "items_computed_twice": computed.total() - len(computed),
        }
        for product in (path, self.outputs.diagnostics(number)):
            remove_leftovers(product)
        diagnostics = Diagnostics(self.plan.config.to_dict(), records, run, coadd.stamp_rows, coadd.tile_rows, rows)
        diagnostics.write(self.outputs.diagnostics(number))
        write_block(path, self.geometry, coadd, reaching(records))  # last: its presence means that the block is done
        self.outputs.partial(number).unlink(missing_ok=True)
        if not coadd.weights.any():
            return Outcome(number, "empty", f"no exposure reaches it; {path} is blank")
        facts = [f"{len(reaching(records))} exposures", f"{run['wall_seconds']:.1f} s"]
        if "U" in coadd.maps:
            facts.append(f"median fidelity {decibels(np.median(coadd.stamp_rows['leakage_mean'])):.1f} dB")
        if resumed:
            facts.append(f"resumed after {resumed} stamps")
        if non_finite:
            facts.append(f"{non_finite} non-finite input pixels masked")
        return Outcome(number, "done", f"{path}: {', '.join(facts)}")
