"""Seeing to it that a mosaic has a calibration, and that it is of these settings and these files."""

import hashlib
import json
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from mpimcom.arrays import Float32, Integers
from mpimcom.calibration.solver import Solved, Solver
from mpimcom.cleaning.noise import typical_noise
from mpimcom.coadding.reading import measured_files
from mpimcom.config.comparison import deciding_settings
from mpimcom.config.model import Config, Settings
from mpimcom.errors import InputError, MpimcomError, NewerFormat
from mpimcom.files import file_stamp, names_in
from mpimcom.geometry.block import BlockGeometry
from mpimcom.index.coverage import Coverage
from mpimcom.index.footprints import Footprints
from mpimcom.parallel.lease import Lease
from mpimcom.parallel.stopping import Stopper
from mpimcom.parallel.team import Team
from mpimcom.planning.survey import input_region
from mpimcom.products.calibration import Calibration
from mpimcom.products.paths import Outputs
from mpimcom.retry import may_pass

log = logging.getLogger(__name__)

_DECIDING = (
    "INDATA", "FILTER", "INPSF", "PMASK", "CMASK", "DQREJECT", "BACKGROUND", "FLUXSCALE", "CLEAN", "PSFIPC",
    "PSFDIFFUSION", "PSFJITTER", "CTR", "LONPOLE", "BLOCK", "OUTSIZE", "PAD", "SKYCELL",
)  # fmt: skip
_WAIT_SECONDS = 0.5


def calibration_settings(config: Config) -> Settings:
    return {name: value for name, value in deciding_settings(config).items() if name in _DECIDING}


def stored_calibration(config: Config) -> Calibration | None:
    """One that is damaged, or of other settings, counts as missing."""
    path = Outputs(config).calibration
    try:
        found = Calibration.read(path) if file_stamp(path) else None
    except InputError as error:
        if isinstance(error, NewerFormat) or may_pass(error):
            raise
        log.warning("%s; it is made again", error)
        return None
    return found if found and found.settings == calibration_settings(config) else None


def summary(calibration: Calibration) -> str:
    table, facts = calibration.exposures, []
    if (table["weight"] != 1).any():
        facts.append(f"weights from {table['weight'].min():.2g} to {table['weight'].max():.2g}")
    for name, column in (("backgrounds", "background_rms"), ("stripes", "stripes_rms")):
        if (is_made := table[column] > 0).any():
            size = np.median(table[column][is_made] / table["noise"][is_made])
            facts.append(f"{name} of {size:.2g} σ removed from {is_made.sum()}")
    if table["shift_mas"].any():
        facts.append(f"shifts of {np.sqrt(np.mean((table['shift_mas'] ** 2).sum(1))):.2g} mas rms")
    if (table["flux_scale"] != 1).any():
        facts.append(f"flux scales of {table['flux_scale'].std():.2%} rms")
    if table["blur"].any():
        facts.append(f"a blur of {np.median(table['blur']):+.3f} pixels² added to the PSF")
    if calibration.left_out:
        facts.append(f"{len(calibration.left_out)} left out")
    return f"{calibration.path}: {len(table)} exposures; {', '.join(facts) or 'nothing to correct'}"


class Calibrator:
    """Every method is collective. Only one job at a time calibrates a mosaic, and the others wait for it."""

    def __init__(self, config: Config, footprints: Footprints, world: Team, stopper: Stopper) -> None:
        self.config, self.footprints, self.world, self.stopper = config, footprints, world, stopper
        self.outputs = Outputs(config)
        self.places: Integers = world.by_leader(self._touching)
        self.files = world.map(self._files_digest, self.places.tolist())

    def _touching(self) -> Integers:
        first, last = (BlockGeometry(self.config, number) for number in (0, self.config.blocks_per_side**2 - 1))
        return Coverage(self.footprints, first.projection).survey(input_region(first) | input_region(last), 1)[0]

    def _files_digest(self, place: int) -> str:
        footprint = self.footprints[place]
        stamps = [(path.name, file_stamp(path)) for path in measured_files(footprint.exposure(self.config))]
        return hashlib.sha256(json.dumps([stamps, footprint.time_scale, self._settings]).encode()).hexdigest()[:16]

    @cached_property
    def _settings(self) -> str:
        return json.dumps(calibration_settings(self.config))

    def _old_rows(self, old: Calibration) -> list[int | None]:
        return [old.row_of(self.footprints.obsids[place], self.footprints.scas[place]) for place in self.places]

    def _touched(self, old: Calibration) -> list[int]:
        """The exposures that are new, or whose files have another size or time."""
        stored = [None if row is None else old.exposures["files"][row].decode() for row in self._old_rows(old)]
        return [row for row, (was, now) in enumerate(zip(stored, self.files)) if was != now]

    def stored(self) -> Calibration | None:
        return self.world.by_leader(partial(stored_calibration, self.config))

    def current(self, keep: bool, again: bool = False) -> Calibration:
        """With `keep`, blocks that stay rest on the stored corrections, so exposures that are unchanged keep theirs."""
        old = self.stored()
        if old and not again and not self._touched(old):
            return old
        lease = self._wait_for_lease() if self.world.leads else None
        try:
            self.world.together(self.stopper.check)
            old = self.stored()  # another job may have made it meanwhile
            if old and not again and not self._touched(old):
                return old
            fence, folder = self.world.broadcast(lease and lease.fence), self.outputs.calibration_state
            solver = Solver(
                self.config, self.footprints, self.places, self.files, folder, fence, self.world, self.stopper
            )
            return self._renew(solver, None if again else old, keep)
        finally:
            if lease:
                lease.release()

    def _wait_for_lease(self) -> Lease | None:
        """Return None if the job is told to stop first."""
        while not self.stopper.reason():
            if lease := Lease.claim(self.outputs.calibration_state):
                return lease
            log.info("waiting for another job, which is calibrating the mosaic")
            time.sleep(_WAIT_SECONDS)
        return None

    def _renew(self, solver: Solver, old: Calibration | None, keep: bool) -> Calibration:
        if self.world.leads:
            log.info("calibrating %d exposures", len(self.places))
        if old and self._is_only_touched(solver, old):
            return self.world.by_leader(partial(self._publish, solver, old, old.row_offsets))
        solved = solver.solve()
        return self.world.by_leader(partial(self._finish, solver, solved, old if keep else None))

    def _is_only_touched(self, solver: Solver, old: Calibration) -> bool:
        """If so, note the files' new times in `old`."""
        touched, old_rows = self._touched(old), self._old_rows(old)
        seen = solver.sightings(touched)
        rows = [old_rows[row] for row in touched]
        if any(row is None or old.exposures["content"][row].decode() != now.content for row, now in zip(rows, seen)):
            return False
        old.exposures["files"][np.array(rows, int)] = [
            "" if now.error else self.files[row] for row, now in zip(touched, seen)
        ]
        return True

    def _finish(self, solver: Solver, solved: Solved, kept: Calibration | None) -> Calibration:
        table, sources = solved.table, dict[int, int]()
        typical = (kept and kept.typical_noise) or typical_noise(table["noise"])
        if "weights" in self.config.cleaning and typical:
            table["weight"] = (typical / np.where(table["noise"] > 0, table["noise"], typical)) ** 2
        for row, old_row in enumerate(self._old_rows(kept)) if kept else ():
            if kept and old_row is not None and kept.exposures["content"][old_row] == table["content"][row] != b"":
                table[row], sources[row] = kept.exposures[old_row], old_row
                table["files"][row] = self.files[row]
                solved.left_out.pop(row, None)
                solved.left_out |= {row: kept.left_out[old_row]} if old_row in kept.left_out else {}

        def offsets(row: int) -> Float32 | None:
            return kept.row_offsets(sources[row]) if kept and row in sources else solved.offsets(row)

        settings = calibration_settings(self.config)
        made = Calibration(
            self.outputs.calibration, settings, typical, table, solved.left_out, solved.errors, solved.example
        )
        for row in np.flatnonzero(table["variance_scale"] > 1).tolist()[:20]:
            path, ratio = self.footprints.paths[self.places[row]], table["variance_scale"][row] ** 0.5
            log.warning("%s: is %.2g times as noisy as its errors say; the measured noise is used", path, ratio)
        return self._publish(solver, made, offsets)

    def _publish(self, solver: Solver, made: Calibration, offsets: Callable[[int], Float32 | None]) -> Calibration:
        solver.fence.publish({made.path: partial(made.save, offsets=offsets)})
        with suppress(MpimcomError):
            for name in (name for name in names_in(solver.folder) if name.endswith(".npz")):
                solver.fence.remove(solver.folder / name)
        log.info("%s", summary(made))
        return made
