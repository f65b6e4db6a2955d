"""One block on one team: read, coadd from the checkpoint on, and write."""

import socket
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from mpimcom.arrays import Rows
from mpimcom.coadding.checking import check_block
from mpimcom.coadding.finishing import Finisher
from mpimcom.coadding.phases import COADD
from mpimcom.coadding.reading import BlockInputs, Loaded, exposure_files, load_exposure
from mpimcom.coadding.workloads import Phase, add_up, phase_classes, workload_class
from mpimcom.config.model import Config
from mpimcom.errors import Stopped, StorageError
from mpimcom.exposures.fits_images import locate
from mpimcom.exposures.footprints import Footprint
from mpimcom.parallel.driver import Driver
from mpimcom.parallel.launcher import peak_memory_bytes, return_freed_memory
from mpimcom.parallel.spill import map_spilling
from mpimcom.parallel.stopping import Stopper
from mpimcom.parallel.store import Store
from mpimcom.parallel.supply import Supply
from mpimcom.parallel.tasks import Key, Workload
from mpimcom.parallel.workers import Workers, ignore_progress
from mpimcom.planning.plans import BlockPlan
from mpimcom.products.assembly import Coadd, Findings
from mpimcom.products.calibration import Calibration
from mpimcom.products.diagnostics import RANK_PHASES, RANK_ROW, REJECTED_ROW, Diagnostics, RunFacts
from mpimcom.products.maps import decibels
from mpimcom.products.measurements import BlockMeasurements
from mpimcom.products.provenance import inputs_hdu
from mpimcom.products.record import ExposureRecord, reaching
from mpimcom.products.writer import block_hdus, checks_hdu
from mpimcom.recipe.maps import Map
from mpimcom.run.keepers import Keeper
from mpimcom.run.outcomes import Ending, Outcome
from mpimcom.stopwatch import Stopwatch

T = TypeVar("T")

_PHASE_SHARE = 0.15  # of a block's progress, for each phase before the coadd


@dataclass(frozen=True)
class Crew:
    """What a team keeps from one block to the next."""

    config: Config  # which the blocks store
    store: Store
    workers: Workers
    stopper: Stopper
    checkpoint_seconds: float
    calibration: Calibration | None
    scratch: str | None  # the stem under which a deep stack's pixels may be put; None keeps them in memory


class _RankReport(NamedTuple):
    row: Rows
    computed: list[Key]


@dataclass
class BlockRun:
    """`report` hears the fraction of the block that is done."""

    plan: BlockPlan
    crew: Crew
    keeper: Keeper
    report: Callable[[float], None]
    watch: Stopwatch = field(default_factory=Stopwatch)

    def __post_init__(self) -> None:
        self.team = self.crew.store.team
        self.recipe = self.plan.recipe
        self.geometry = self.plan.geometry
        self._start = time.perf_counter()
        self._waited = self.team.waited_seconds
        self._resumed = 0  # stamps

    def run(self) -> Outcome:
        """Collective. An MpimcomError is raised on every rank of the team."""
        team = self.team
        return_freed_memory()
        loaded = map_spilling(team, self._load, self.plan.footprints, self.crew.scratch)
        inputs = BlockInputs(self.recipe, self.geometry, loaded)
        del loaded
        return_freed_memory()
        self._records = inputs.records
        self._files = inputs.files
        self._finished = self._by_leader(partial(self.keeper.resume, inputs.records))
        phases = phase_classes(self.recipe)
        for done, (numbers, kind) in enumerate(phases):
            phase = self._on_each(partial(kind, self.geometry, inputs, self.crew.workers))
            self._prepare_inputs(phase, numbers, done * _PHASE_SHARE)
        work = self._on_each(partial(workload_class(self.recipe), self.geometry, inputs, self.crew.workers))
        reports = team.gather(self._coadd(work, len(phases) * _PHASE_SHARE))
        del work
        self.crew.workers.release()
        return_freed_memory()
        finisher = self._on_each(partial(Finisher, self.geometry, inputs) if team.leads else lambda: None)
        records = inputs.records
        inputs.clear()  # the writer needs their memory
        return_freed_memory()
        return self._by_leader(partial(self._write, finisher, records, reports))

    def _on_each(self, work: Callable[[], T]) -> T:
        return self.team.together(partial(self.crew.stopper.interruptible, work))

    def _by_leader(self, work: Callable[[], T]) -> T:
        return self.team.by_leader(partial(self.crew.stopper.interruptible, work))

    def _load(self, footprint: Footprint) -> Loaded:
        def load() -> Loaded:
            loaded = load_exposure(self.recipe, self.geometry, footprint, self.crew.calibration)
            if loaded.pixels is None:
                return loaded
            files = exposure_files(self.recipe, footprint)
            if table := self.crew.config.pointing_table:
                files.append(locate(Path(table)))
            return replace(loaded, files=self.keeper.checksums(files))

        with self.watch("read"):
            return self.crew.stopper.interruptible(load)

    def _drive(self, work: Workload, start: float, share: float, width: int) -> Supply:
        """Run the tasks that the checkpoint lacks. They take the block's progress from `start` on by `share`."""
        total = sum(task.units for task in work.tasks)
        resumed = sum(task.units for task in work.tasks if task.number in self._finished)

        def fraction(done: float) -> float:
            return start + share * (resumed + done) / total

        def note_saved(done: float) -> None:
            core_seconds = (time.perf_counter() - self._start) * self.team.size
            so_far = core_seconds * (resumed + done) / done if done else 0.0
            self.keeper.note_progress(self._records, fraction(done), so_far)

        def advance(done: float) -> None:
            self.report(fraction(done))

        supply = Supply(work, self.crew.store, self.watch)
        if tasks := [task for task in work.tasks if task.number not in self._finished]:
            self.team.together(partial(note_saved, 0))
            advance(0)
            crew = self.crew
            driver = Driver(supply, self.keeper, crew.checkpoint_seconds, crew.stopper, advance, note_saved, width)
            crew.workers.underway = driver.underway
            try:
                driver.run(tasks)
            except Stopped as reason:
                things = "stamps" if tasks[0].number in COADD else "cells of its cleaning"
                raise Stopped(f"{reason}, with {resumed + driver.done} of {total} {things} saved") from None
            finally:
                crew.workers.underway = ignore_progress  # the driver holds the block's inputs
        return supply

    def _prepare_inputs(self, phase: Phase, numbers: range, start: float) -> None:
        with self.watch("clean"):
            self._drive(phase, start, _PHASE_SHARE, self.crew.workers.threads)
            results = self._by_leader(lambda: self._read_while_leased(lambda: list(self.keeper.results(numbers))))
            if len(results) != len(phase.tasks):
                raise StorageError(f"{self.keeper.name}: part of its checkpoint vanished during the run; run again")
            self._on_each(partial(phase.apply, results))

    def _coadd(self, work: Workload, start: float) -> _RankReport:
        self._resumed = sum(task.units for task in work.tasks if task.number in self._finished)
        width = self.crew.workers.threads if self.recipe.kernel.is_tiled else 1  # stamps share far more memory
        supply = self._drive(work, start, 1 - start, width)
        return _RankReport(self._rank_row(supply), supply.computed)

    def _read_while_leased(self, read: Callable[[], T]) -> T:
        """Return read(). Raise LeaseLost if another job has taken the block, whatever else went wrong."""
        try:
            return read()
        finally:
            self.keeper.require_own()

    def _rank_row(self, supply: Supply) -> Rows:
        row = np.zeros(1, RANK_ROW)
        row["rank"], row["host"] = self.crew.workers.rank, socket.gethostname().encode()[:64]
        row["peak_memory_bytes"], row["items_computed"] = peak_memory_bytes(), len(supply.computed)
        for name, count in supply.traffic.items():
            row[name] = count
        self.watch.seconds["wait"] = self.team.waited_seconds - self._waited
        for phase in RANK_PHASES:
            row[f"seconds_{phase}"] = self.watch.seconds[phase]
        return row

    def _diagnostics(
        self,
        coadd: Coadd,
        records: list[ExposureRecord],
        rejected: Rows,
        checks: BlockMeasurements,
        reports: list[_RankReport],
    ) -> Diagnostics:
        ranks = np.concatenate([report.row for report in reports])
        ranks["peak_memory_bytes"][0] = peak_memory_bytes()
        computed = Counter(key for report in reports for key in report.computed)
        facts = RunFacts(
            block=self.plan.number,
            team_size=self.team.size,
            threads=self.crew.workers.threads,
            wall_seconds=time.perf_counter() - self._start,
            resumed_stamps=self._resumed,
            non_finite_pixels=sum(record.non_finite for record in records),
            store_driver=self.crew.store.driver,
            items_computed_twice=computed.total() - len(computed),
            stars=checks.stars,
            star_size_error=checks.star_size or 0.0,
            star_g1=checks.star_g1 or 0.0,
            star_g2=checks.star_g2 or 0.0,
        )
        return Diagnostics(
            self.crew.config.to_stored(),
            records,
            facts,
            coadd.stamp_rows,
            coadd.tile_rows,
            ranks,
            rejected,
            coadd.findings.variables,
        )

    def _left_out(self) -> int:
        """Return the number of the block's exposures that the calibration could not use."""
        if not (calibration := self.crew.calibration):
            return 0
        keys = calibration.exposures[["obsid", "sca"]][list(calibration.left_out)].tolist()
        return len(set(keys).intersection(footprint.key for footprint in self.plan.footprints))

    def _write(self, finisher: Finisher | None, records: list[ExposureRecord], reports: list[_RankReport]) -> Outcome:
        number = self.plan.number
        path = self.keeper.name
        exposures = reaching(records)
        coadd = self._read_while_leased(
            partial(add_up, self.recipe, self.geometry, len(exposures), self.keeper.results(COADD))
        )
        if len(coadd.stamp_rows) != self.geometry.wanted.sum():
            raise StorageError(f"{self.keeper.name}: part of its checkpoint vanished during the run; run again")
        assert finisher
        finisher.finish(coadd)
        checks = check_block(self.recipe, self.geometry, coadd, self._left_out())
        records, rejected = _with_outliers(_with_misfits(records, coadd.findings), coadd.findings)
        diagnostics = self._diagnostics(coadd, records, rejected, checks, reports)
        hdus = block_hdus(self.crew.config, self.geometry, coadd, reaching(records))
        hdus += [checks_hdu(checks), inputs_hdu(self._files)]
        is_blank = not coadd.weights.any()
        self.keeper.finish(hdus, diagnostics, is_blank)
        if is_blank:
            return Outcome(number, Ending.EMPTY, f"no exposure reaches it; {path} is blank")
        return Outcome(number, Ending.DONE, f"{path}: {_summary(coadd, diagnostics)}")


def _with_misfits(records: list[ExposureRecord], found: Findings) -> list[ExposureRecord]:
    measured = {}
    for exposure, record in enumerate(reaching(records)):
        if (squared := found.misfits["squared"][found.misfits["exposure"] == exposure]).size:
            misfit = max(float(np.median(squared)), 0) ** 0.5
            measured[record.key] = replace(record, misfit=misfit, misfit_sources=squared.size)
    return [measured.get(record.key, record) for record in records]


def _with_outliers(records: list[ExposureRecord], found: Findings) -> tuple[list[ExposureRecord], Rows]:
    """Return the records with their counts of outliers, and the table of those for the diagnostics."""
    pixels = np.sort(found.rejected, order=["exposure", "row", "column"])
    keys = [each.key for each in reaching(records)]
    table = np.zeros(len(pixels), REJECTED_ROW)
    table["obsid"], table["sca"] = np.reshape(keys, (-1, 2))[pixels["exposure"]].T
    table["x"], table["y"], table["kind"] = pixels["column"], pixels["row"], pixels["kind"]
    counts = Counter(dict(zip(keys, np.bincount(pixels["exposure"]).tolist())))
    return [replace(each, outliers=counts[each.key], pixels=each.pixels - counts[each.key]) for each in records], table


def _summary(coadd: Coadd, diagnostics: Diagnostics) -> str:
    run = diagnostics.run
    facts = [f"{len(reaching(diagnostics.inputs))} exposures", f"{run.wall_seconds:.1f} s"]
    if Map.LEAKAGE in coadd.maps:
        facts.append(f"median fidelity {decibels(np.median(coadd.stamp_rows['leakage_mean'])):.1f} dB")
    if outliers := sum(record.outliers for record in diagnostics.inputs):
        share = outliers / (outliers + sum(record.pixels for record in diagnostics.inputs))
        facts.append(f"{outliers:,} outlying pixels removed ({share:.3%})")
    if len(diagnostics.variables):
        facts.append(f"{len(diagnostics.variables)} source(s) that vary or move")
    if saturated := sum(record.saturated for record in diagnostics.inputs):
        facts.append(f"{saturated:,} pixels lost to saturation")
    if run.resumed_stamps:
        facts.append(f"resumed after {run.resumed_stamps} stamps")
    if run.non_finite_pixels:
        facts.append(f"{run.non_finite_pixels} non-finite input pixels masked")
    return ", ".join(facts)
