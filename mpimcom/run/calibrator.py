"""Seeing to it that a mosaic has a calibration, and that it is of these settings and these files."""

import hashlib
import json
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from mpimcom.arrays import Float32, Integers
from mpimcom.config.comparison import choices_of, without_defaults
from mpimcom.config.model import Config
from mpimcom.errors import ConfigError, InputError, MpimcomError, NewerFormat
from mpimcom.exposures.footprints import Footprints
from mpimcom.files import file_stamp
from mpimcom.logs import get_logger
from mpimcom.model.mosaic.measuring import Summary
from mpimcom.model.mosaic.saved_steps import StepsInFolder
from mpimcom.model.mosaic.solver import Kept, Solver
from mpimcom.model.science import measured_files
from mpimcom.parallel.lease import Lease
from mpimcom.parallel.stopping import Stopper
from mpimcom.parallel.team import Team
from mpimcom.planning.plans import MosaicPlan
from mpimcom.planning.recipes import recipe_of
from mpimcom.products.calibration import Calibration
from mpimcom.products.paths import Outputs
from mpimcom.recipe.choices import Part
from mpimcom.retry import may_pass

ExposureKey = tuple[int, int]
log = get_logger(__name__)

_MOST_NAMED = 20


def stored_calibration(config: Config) -> Calibration | None:
    """Return the mosaic's calibration. One that is damaged, or of other settings, counts as missing."""
    path = Outputs(config).calibration
    try:
        found = Calibration.read(path) if file_stamp(path) else None
    except InputError as error:
        if isinstance(error, NewerFormat) or may_pass(error):
            raise
        log.warning("%s; it is made again", error)
        return None
    if found and without_defaults(found.settings, config) == choices_of(config).of(Part.CALIBRATION):
        return found
    return None


def summary(calibration: Calibration) -> str:
    table, facts = calibration.exposures, []
    if (table["weight"] != 1).any():
        facts.append(f"weights from {table['weight'].min():.2g} to {table['weight'].max():.2g}")
    for name, column in (("backgrounds", "background_rms"), ("stripes", "stripes_rms")):
        if (is_made := table[column] > 0).any():
            size = np.median(table[column][is_made] / table["noise"][is_made])
            facts.append(f"{name} of {size:.2g} σ removed from {is_made.sum()}")
    if table["shift_mas"].any():
        facts.append(f"shifts of {np.sqrt(np.mean((table['shift_mas'] ** 2).sum(1))):,.1f} mas rms")
    if (table["flux_scale"] != 1).any():
        facts.append(f"flux scales of {table['flux_scale'].std():.2%} rms")
    if (is_changed := table["blur"] != 0).any():
        blur = np.median(table["blur"][is_changed])
        facts.append(f"{is_changed.sum()} PSFs corrected by their stars, much as by a blur of {blur:+.3f} pixels²")
    if calibration.left_out:
        facts.append(f"{len(calibration.left_out)} left out")
    return f"{calibration.path}: {len(table)} exposures; {', '.join(facts) or 'nothing to correct'}"


def require_covered(config: Config, calibration: Calibration, plan: MosaicPlan) -> None:
    """Another mosaic's calibration must hold every exposure that the blocks need."""
    for index in plan.needed_footprints.tolist() if config.shared_calibration else ():
        exposure = plan.footprints.exposures[index]
        if calibration.row_of(exposure.obsid, exposure.sca) is None:
            raise ConfigError(f"CALIBRATION: {config.shared_calibration} leaves out {exposure.path}")


def warn_of_left_out(calibration: Calibration) -> None:
    for why in list(calibration.left_out.values())[:_MOST_NAMED]:
        log.warning("%s, so it is left out", why)


class Calibrator:
    """Every method is collective. Only one job at a time calibrates a mosaic, and the others wait for it."""

    def __init__(
        self, config: Config, footprints: Footprints, indices: Integers, world: Team, stopper: Stopper
    ) -> None:
        self.config = config
        self.recipe = recipe_of(config)
        self.footprints = footprints
        self.world = world
        self.stopper = stopper
        self.outputs = Outputs(config)
        self.indices = indices
        self.files = world.map(self._files_digest, self.indices.tolist())

    def _files_digest(self, index: int) -> str:
        footprint = self.footprints[index]
        stamps = [(path.name, file_stamp(path)) for path in measured_files(self.recipe, footprint.opened())]
        return hashlib.sha256(json.dumps([stamps, footprint.stated_scale, self._settings]).encode()).hexdigest()[:16]

    @cached_property
    def _settings(self) -> str:
        return json.dumps(self.recipe.choices.of(Part.CALIBRATION))

    def _old_rows(self, old: Calibration) -> list[int | None]:
        return [old.row_of(self.footprints.obsids[index], self.footprints.scas[index]) for index in self.indices]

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
        return len(old.exposures) != len(self.indices) or (afresh and not old.is_fresh)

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
            steps = StepsInFolder(self.outputs.calibration_state, self.world.broadcast(lease and lease.fence))
            solver = Solver(self.recipe, self.footprints, self.indices, self.files, steps, self.world, self.stopper)
            if self.world.leads:
                log.info("calibrating %d exposures", len(self.indices))
            if old and not self._is_outdated(old, afresh) and self._is_only_touched(solver, old):
                return self.world.by_leader(partial(self._publish, steps, old, old.row_offsets))
            seen = solver.summaries()
            kept = self._kept(old, seen, held()) if old and not afresh else None
            solved = solver.solve(seen, kept)
            path = self.outputs.calibration
            return self.world.by_leader(
                lambda: self._publish(steps, solver.calibration(solved, kept, path), solved.offsets)
            )
        finally:
            if lease:
                lease.release()

    def _wait_for_lease(self) -> Lease | None:
        """Return None if the job is told to stop first."""

        def should_go_on() -> bool:
            log.info("waiting for another job, which is calibrating the mosaic")
            return not self.stopper.reason()

        return Lease.wait_for(self.outputs.calibration_state, should_go_on)

    def _kept(self, old: Calibration, seen: list[Summary], held: Collection[ExposureKey] | None) -> Kept | None:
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
        seen = solver.summaries(touched)
        rows = [old_rows[row] for row in touched]
        if any(row is None or old.exposures["content"][row].decode() != now.content for row, now in zip(rows, seen)):
            return False
        old.exposures["files"][np.array(rows, int)] = [
            "" if now.error else self.files[row] for row, now in zip(touched, seen)
        ]
        return True

    def _publish(
        self, steps: StepsInFolder, made: Calibration, offsets: Callable[[int], Float32 | None]
    ) -> Calibration:
        steps.fence.publish({made.path: partial(made.save, offsets=offsets)})
        with suppress(MpimcomError):
            steps.clear()
        log.info("%s", summary(made))
        return made
