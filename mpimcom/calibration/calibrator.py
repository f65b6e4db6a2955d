"""Seeing to it that a mosaic has a calibration, and that it is of these settings and these files."""

import hashlib
import json
import logging
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from mpimcom.arrays import Float32, Integers
from mpimcom.calibration.science import measured_files
from mpimcom.calibration.solver import Kept, Sighting, Solved, Solver
from mpimcom.cleaning.noise import typical_noise
from mpimcom.config.comparison import deciding_settings
from mpimcom.config.model import Config, Settings
from mpimcom.errors import InputError, MpimcomError, NewerFormat
from mpimcom.files import file_stamp, names_in
from mpimcom.geometry.block import geometry_of
from mpimcom.geometry.window import Window
from mpimcom.index.coverage import Coverage
from mpimcom.index.footprints import Footprints
from mpimcom.parallel.lease import Lease
from mpimcom.parallel.stopping import Stopper
from mpimcom.parallel.team import Team
from mpimcom.products.calibration import Calibration
from mpimcom.products.paths import Outputs
from mpimcom.retry import may_pass

ExposureKey = tuple[int, int]
log = logging.getLogger(__name__)

_DECIDING = (
    "INDATA", "FILTER", "INPSF", "PMASK", "CMASK", "DQREJECT", "BACKGROUND", "FLUXSCALE", "CLEAN", "PSFIPC",
    "PSFDIFFUSION", "PSFJITTER", "CTR", "LONPOLE", "BLOCK", "OUTSIZE", "PAD", "SKYCELL", "NATIVEPIX", "FLUXUNIT",
    "DATES",
)  # fmt: skip
_MOST_NOTES = 20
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
        facts.append(
            f"a blur of {np.median(table['blur']):+.3f} pixels² added to the PSF, "
            "taking the stars to have the colour that it is for"
        )
    if calibration.left_out:
        facts.append(f"{len(calibration.left_out)} left out")
    return f"{calibration.path}: {len(table)} exposures; {', '.join(facts) or 'nothing to correct'}"


def touching(config: Config, footprints: Footprints, region: Window) -> Integers:
    """The places of the exposures that may reach a region of the mosaic's pixels."""
    return Coverage(footprints, geometry_of(config, 0).projection).survey(region, 1)[0]


class Calibrator:
    """Every method is collective. Only one job at a time calibrates a mosaic, and the others wait for it."""

    def __init__(self, config: Config, footprints: Footprints, places: Integers, world: Team, stopper: Stopper) -> None:
        self.config, self.footprints, self.world, self.stopper = config, footprints, world, stopper
        self.outputs = Outputs(config)
        self.places = places
        self.files = world.map(self._files_digest, self.places.tolist())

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

    def _is_current(self, old: Calibration, afresh: bool) -> bool:
        return not self._touched(old) and not self._is_outdated(old, afresh)

    def _is_outdated(self, old: Calibration, afresh: bool) -> bool:
        """Whether it has an exposure that is gone, or is not what a first run would give though that is wanted."""
        return len(old.exposures) != len(self.places) or (afresh and not old.is_fresh)

    def current(
        self, held: Callable[[], Collection[ExposureKey] | None], afresh: bool = False, again: bool = False
    ) -> Calibration:
        """`held` gives the exposures that finished work rests on, or None for all. They keep their corrections.

        With `afresh` none does, and the result is that of a first run. With `again` it is solved even if it is current.
        """
        if (old := None if again else self.stored()) and self._is_current(old, afresh):
            return old
        lease = self._wait_for_lease() if self.world.leads else None
        try:
            self.world.together(self.stopper.check)
            # Another job may have made it meanwhile.
            if (old := None if again else self.stored()) and self._is_current(old, afresh):
                return old
            fence, folder = self.world.broadcast(lease and lease.fence), self.outputs.calibration_state
            solver = Solver(
                self.config, self.footprints, self.places, self.files, folder, fence, self.world, self.stopper
            )
            if self.world.leads:
                log.info("calibrating %d exposures", len(self.places))
            if old and not self._is_outdated(old, afresh) and self._is_only_touched(solver, old):
                return self.world.by_leader(partial(self._publish, solver, old, old.row_offsets))
            seen = solver.sightings()
            kept = self._kept(old, seen, held()) if old and not afresh else None
            return self.world.by_leader(partial(self._finish, solver, solver.solve(seen, kept), kept))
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

    def _kept(self, old: Calibration, seen: list[Sighting], held: Collection[ExposureKey] | None) -> Kept | None:
        rows = {}
        for row, old_row in enumerate(self._old_rows(old)):
            if old_row is None or seen[row].error:
                continue
            entry = old.exposures[old_row]
            has_same_pixels = (
                self.files[row] == entry["files"].decode() or seen[row].content == entry["content"].decode()
            )
            if has_same_pixels and (held is None or (entry["obsid"], entry["sca"]) in held):
                rows[row] = old_row
        return Kept(old, rows) if rows else None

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

    def _finish(self, solver: Solver, solved: Solved, kept: Kept | None) -> Calibration:
        table = solved.table
        typical = (kept and kept.calibration.typical_noise) or typical_noise(table["noise"])
        if "weights" in self.config.cleaning and typical:
            table["weight"] = (typical / np.where(table["noise"] > 0, table["noise"], typical)) ** 2
        settings, path = calibration_settings(self.config), self.outputs.calibration
        made = Calibration(path, settings, typical, table, solved.left_out, solved.errors, solved.example, solved.notes)
        made.is_fresh = kept is None
        for note in solved.notes[:_MOST_NOTES]:
            log.warning("%s", note)
        return self._publish(solver, made, solved.offsets)

    def _publish(self, solver: Solver, made: Calibration, offsets: Callable[[int], Float32 | None]) -> Calibration:
        solver.fence.publish({made.path: partial(made.save, offsets=offsets)})
        with suppress(MpimcomError):
            for name in (name for name in names_in(solver.folder) if name.endswith(".npz")):
                solver.fence.remove(solver.folder / name)
        log.info("%s", summary(made))
        return made
