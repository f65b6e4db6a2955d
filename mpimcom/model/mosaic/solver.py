"""Solving a mosaic's calibration over the ranks. Every step's result is saved, so a killed job resumes."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from mpimcom.arrays import Float32, Float64, Integers, Rows
from mpimcom.errors import InputError, UnusableExposure
from mpimcom.exposures.footprints import Footprints
from mpimcom.logs import get_logger
from mpimcom.model.mosaic import backgrounds, stripes
from mpimcom.model.mosaic.backgrounds import Levels
from mpimcom.model.mosaic.binning import FineBinned
from mpimcom.model.mosaic.exposure_sources import ExposureSources, sources_from_arrays
from mpimcom.model.mosaic.levels import LevelFit
from mpimcom.model.mosaic.measuring import Measurement, Summary, measure
from mpimcom.model.mosaic.registration import Registration
from mpimcom.model.mosaic.saved_steps import Arrays, SavedSteps, StepRunner
from mpimcom.model.mosaic.steps import CalibrationWork, Solution
from mpimcom.model.noise import typical_noise
from mpimcom.parallel.stopping import Stopper
from mpimcom.parallel.team import Team
from mpimcom.products.calibration import EXPOSURE_ROW, Calibration, Example, psf_change_of
from mpimcom.psf.given import Given
from mpimcom.recipe.choices import Part
from mpimcom.recipe.recipe import Recipe
from mpimcom.retry import retrying

log = get_logger(__name__)

_MOST_NOTES = 20
_QUIETEST = 100.0  # times less noisy than its exposure time allows, at which an exposure's weight is absurd


@dataclass
class Solved:
    table: Rows
    left_out: dict[int, str]
    errors: dict[int, str]
    offsets: Callable[[int], Float32 | None]  # by row of the table, for those that have any
    example: Example | None = None
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Kept:
    """The corrections that finished blocks rest on. They stay, and are the frame for the others."""

    calibration: Calibration
    rows: Mapping[int, int]  # in its table, by the row in the new one


class Solver:
    """`indices` are those of the mosaic's exposures among the footprints, and `files` their digests."""

    def __init__(
        self,
        recipe: Recipe,
        footprints: Footprints,
        indices: Integers,
        files: Sequence[str],
        saved: SavedSteps,
        world: Team,
        stopper: Stopper,
    ) -> None:
        self.recipe = recipe
        self.footprints = footprints
        self.indices = indices
        self.files = files
        self.measured = lru_cache(maxsize=1024)(self._measured)
        self._runner = StepRunner(saved, world, stopper, len(indices))
        self._finely_binned = lru_cache(maxsize=24)(self._read_fine)
        self._paths = [str(footprints.exposures[index].path) for index in indices]

    def _name(self, kind: str, row: int) -> str:
        place = self.indices[row]
        return f"{kind}-{self.footprints.obsids[place]}-{self.footprints.scas[place]}-{self.files[row]}"

    def _measure(self, row: int) -> dict[str, Arrays]:
        footprint = self.footprints[self.indices[row]]
        if footprint.error:
            raise InputError(footprint.error)
        found, large_parts = retrying(partial(measure, self.recipe, footprint))
        parts = large_parts | {"measurement": found.to_arrays()}
        for part, arrays in parts.items():
            self._runner.saved.put(self._name(part, row), arrays)
        return parts

    def _part(self, part: str, row: int) -> Arrays:
        return self._runner.saved.get(self._name(part, row)) or self._measure(row)[part]

    def _sources(self, row: int) -> tuple[ExposureSources, Given]:
        return sources_from_arrays(self._part("sources", row))

    def _measured(self, row: int) -> Measurement:
        return Measurement.from_arrays(self._part("measurement", row))

    def _read_fine(self, row: int) -> FineBinned:
        return FineBinned(**{name: part.astype(np.float32) for name, part in self._part("fine", row).items()})

    def _stars(self, table: Rows, row: int) -> Rows:
        """Return an exposure's stars, as they are fitted with its corrected PSF."""

        def fit() -> Arrays:
            sources, given = self._sources(row)
            return {"stars": sources.stars(given.changed(psf_change_of(table[row])), self.measured(row).facts.noise)}

        return self._runner.once(f"catalogue-{row}", fit)["stars"]

    def _summary(self, row: int) -> Summary:
        try:
            found = self.measured(row)
        except UnusableExposure as error:
            return Summary(left_out=str(error))
        except InputError as error:  # it fails the blocks that need it, and no others
            return Summary(error=str(error))
        if not (survey := found.survey):
            return Summary(found.content, found.facts)
        alternates = "stripes" in self.recipe.cleaning and stripes.alternation(*survey.binned.alternation).any()
        shape = survey.cells.shape[0], len(survey.cells.first_cells)
        return Summary(found.content, found.facts, shape, any(survey.freedom) or bool(alternates))

    def summaries(self, rows: Sequence[int] | None = None) -> list[Summary]:
        return self._runner.for_each(self._summary, rows)

    def _example(self, work: CalibrationWork, solved: Solved) -> Example | None:
        """Of the exposure that is changed most, for the report."""
        table = solved.table
        change = np.hypot(table["background_rms"], table["stripes_rms"]) / np.maximum(table["noise"], 1e-300)
        if not (change := change * work.solution.is_used).any():
            return None
        row = int(change.argmax())
        rows = solved.offsets(row) if table["rows_crc32"][row] else None
        return Example(row, *work.before_and_after(row, rows, "stripes" in self.recipe.cleaning))

    def _first_table(self, seen: list[Summary], kept: Kept | None) -> Solved:
        table = np.zeros(len(seen), EXPOSURE_ROW)
        table["obsid"], table["sca"] = self.footprints.obsids[self.indices], self.footprints.scas[self.indices]
        table["content"] = [each.content for each in seen]
        table["noise"] = [each.facts.noise for each in seen]
        table["variance_scale"] = [each.facts.variance_scale for each in seen]
        table["flux_scale"] = table["weight"] = 1
        solved = Solved(table, {}, {row: each.error for row, each in enumerate(seen) if each.error}, lambda row: None)
        for row, each in enumerate(seen):
            path, scale = self._paths[row], each.facts.variance_scale
            if each.left_out:
                solved.left_out[row] = each.left_out
            elif each.facts.is_blank:
                solved.left_out[row] = f"{path}: holds no usable pixel"
            elif each.facts.lacks_errors:
                solved.notes.append(f"{path}: its errors are zero or not finite, so ERR lacks the sources' own noise")
            elif scale not in (0, 1):
                solved.notes.append(
                    f"{path}: is {scale**0.5:.2g} times as noisy as its errors say; the measured noise is used"
                )
        for row, old_row in kept.rows.items() if kept else ():
            assert kept
            table[row] = kept.calibration.exposures[old_row]
            if old_row in kept.calibration.left_out:
                solved.left_out[row] = kept.calibration.left_out[old_row]
        table["files"] = ["" if each.error else files for each, files in zip(seen, self.files)]  # to be tried again
        return solved

    def _first_levels(self, row: int, seen: Summary, solved: Solved, kept: Kept | None) -> Levels:
        levels = Levels(solved.table["background"][row].copy(), np.zeros(seen.coarse_shape, np.float32))
        if (
            kept
            and row in kept.rows
            and levels.offsets.size
            and (rows := kept.calibration.row_offsets(kept.rows[row])) is not None
        ):
            rows = rows[:, None] if rows.ndim == 1 else rows[:-1]
            edges = np.rint(np.linspace(0, len(rows), len(levels.offsets) + 1)).astype(int)
            levels.offsets += np.add.reduceat(rows, edges[:-1]) / np.diff(edges)[:, None]
        return levels

    def solve(self, seen: list[Summary], kept: Kept | None = None) -> Solved:
        """Collective. `seen` are the summaries of all the exposures."""
        runner, steps = self._runner, self.recipe.cleaning
        solved = self._first_table(seen, kept)
        table, facts = solved.table, [each.facts for each in seen]
        is_held = np.isin(np.arange(len(seen)), list(kept.rows) if kept else [])
        is_used = np.array([each.coarse_shape[0] and row not in solved.left_out for row, each in enumerate(seen)], bool)
        is_borrower = np.isin(self.indices, list(self.footprints.borrowers))
        runner.stage = hashlib.sha256(table.tobytes() + is_held.tobytes()).hexdigest()[:12]
        levels = runner.for_each(lambda row: self._first_levels(row, seen[row], solved, kept))
        solution = Solution(is_used, is_held, is_borrower, table["flux_scale"], np.zeros(len(seen), complex), levels)
        corners, scale = self.footprints.corners[self.indices], self.recipe.geometry(0).native_per_pixel
        stars = lru_cache(maxsize=1024)(partial(self._stars, table))
        work = CalibrationWork(self.measured, self._finely_binned, stars, corners, scale, solution)
        level_fit = LevelFit(runner, work, table, facts)

        def offsets(row: int) -> Float32 | None:
            return kept.calibration.row_offsets(kept.rows[row]) if kept and is_held[row] else level_fit.offsets(row)

        solved.offsets = offsets
        if "align" in steps and (is_used & ~is_held).any():
            found = table, solved.notes, solved.left_out
            registration = Registration(self.recipe, runner, work, self._sources, corners, self._paths, facts, *found)
            if not self.recipe.psf.is_from_stars:
                registration.correct_psfs()
            free = np.flatnonzero(is_used & ~is_held).tolist()
            table["stars"][free] = runner.for_each(lambda row: len(stars(row)), free)
            registration.align(self.footprints.unit)
        if self.recipe.weighs_exposures:
            self._refuse_absurd_weights(solved, np.array([each.seconds for each in facts]))
        if not (is_used & ~is_held).any():
            return solved

        uneven = [row for row, each in enumerate(seen) if each.has_offsets and is_used[row] and not is_held[row]]
        if "background" in steps or uneven:
            errors = level_fit.solve()
            if "background" in steps:
                level_fit.keep_backgrounds(errors)
                if not is_held.any():
                    level_fit.lower_to_empty_sky()
                table["background_rms"][~is_held] = backgrounds.rms(table["background"][~is_held])
        level_fit.keep_offsets(uneven)
        solved.example = runner.world.by_leader(partial(self._example, work, solved))
        return solved

    def _refuse_absurd_weights(self, solved: Solved, seconds: Float64) -> None:
        """Noise falls at most in proportion to the exposure time. One far lower would have the coadd to itself."""
        rows = np.setdiff1d(np.flatnonzero(solved.table["noise"] > 0), list(solved.left_out)).astype(int)
        if not rows.size:
            return
        noises = solved.table["noise"] * (seconds if (seconds[rows] > 0).all() else 1)
        quietest = rows[noises[rows].argmin()]
        if (ratio := np.median(noises[rows]) / noises[quietest]) > _QUIETEST:
            raise InputError(
                f"{self._paths[quietest]}: its noise is {ratio:.3g} times lower than the other exposures', which no "
                "exposure time explains, so it would have all the weight. Its unit or zero point may be wrong, or it "
                "may be a flat or a model; correct it or take it out"
            )

    def calibration(self, solved: Solved, kept: Kept | None, path: Path) -> Calibration:
        """Return what was solved as a calibration, with the exposures' weights, and warn of what was found."""
        table = solved.table
        typical = (kept and kept.calibration.typical_noise) or typical_noise(table["noise"])
        if self.recipe.weighs_exposures and typical:
            table["weight"] = (typical / np.where(table["noise"] > 0, table["noise"], typical)) ** 2
        for note in solved.notes[:_MOST_NOTES]:
            log.warning("%s", note)
        settings = self.recipe.choices.of(Part.CALIBRATION)
        findings = solved.left_out, solved.errors, solved.example, solved.notes
        return Calibration(path, settings, typical, table, *findings, is_fresh=kept is None)
