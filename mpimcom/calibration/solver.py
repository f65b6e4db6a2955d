"""Solving a mosaic's calibration over the ranks. Every step's result is saved, so a killed job resumes."""

import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from mpimcom.arrays import Complexes, Float32, Float64, Integers, Mask, Rows
from mpimcom.calibration.exposure_sources import sources_from_arrays
from mpimcom.calibration.measuring import Facts, Measurement, measure, native_plane
from mpimcom.calibration.saved_steps import Arrays, SavedSteps
from mpimcom.calibration.steps import CalibrationWork, Solution, matches_of, nearby_groups
from mpimcom.cleaning import alignment, backgrounds, stripes
from mpimcom.cleaning.alignment import FLUX, SHIFT, WARP
from mpimcom.cleaning.backgrounds import Freedom, Levels
from mpimcom.cleaning.binning import FineBinned
from mpimcom.cleaning.noise import typical_noise
from mpimcom.errors import InputError, UnusableExposure
from mpimcom.exposures.footprints import Footprints
from mpimcom.logs import get_logger
from mpimcom.parallel.stopping import Stopper
from mpimcom.parallel.team import Team
from mpimcom.products.calibration import EXPOSURE_ROW, Calibration, Example, psf_change_of, rows_checksum
from mpimcom.psf.profiles import FWHM_PER_SIGMA
from mpimcom.recipe.choices import Part
from mpimcom.recipe.recipe import Recipe
from mpimcom.retry import retrying
from mpimcom.sources.candidates import repeated
from mpimcom.sources.matching import SEARCH
from mpimcom.sources.psf_changes import psf_changes

log = get_logger(__name__)

_SWEEPS = 10
_FIRST_SWEEPS = 3  # that leave each channel's own rows alone, since those could take up everything else
_LEAST_CORRECTION = 0.01  # of a pixel's noise, in rms, below which no data support one
_SIGNIFICANT_LEVEL = 3.0  # σ, from which the sky's level is corrected; in full from 1.5 times that
_PSF_GROUP = 16  # exposures, at most, whose PSFs are corrected together
_NOTABLE_SIZE = 0.05  # a change of a PSF's size that is worth a warning
_MOST_NOTES = 20
_GROUP = 16  # exposures that a rank takes together, since they share neighbours

T = TypeVar("T")


@dataclass(frozen=True)
class Sighting:
    """What every rank knows of an exposure's measurement."""

    content: str = ""
    facts: Facts = Facts()
    coarse_shape: tuple[int, int] = (0, 0)  # rows of cells, and channels; none if it was not binned
    has_offsets: bool = False
    error: str = ""
    left_out: str = ""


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
        self.saved = saved
        self.world = world
        self.stopper = stopper
        self.measured = lru_cache(maxsize=1024)(self._measured)
        self._finely_binned = lru_cache(maxsize=24)(self._read_fine)
        self._is_borrower = np.isin(indices, list(footprints.borrowers))
        self._stage = ""

    def _saved(self, name: str, make: Callable[[], Arrays]) -> Arrays:
        if (arrays := self.saved.get(name)) is None:
            self.saved.put(name, arrays := make())
        return arrays

    def _path_of(self, row: int) -> str:
        return str(self.footprints.exposures[self.indices[row]].path)

    def _name(self, kind: str, row: int) -> str:
        place = self.indices[row]
        return f"{kind}-{self.footprints.obsids[place]}-{self.footprints.scas[place]}-{self.files[row]}"

    def _measure(self, row: int) -> dict[str, Arrays]:
        footprint = self.footprints[self.indices[row]]
        if footprint.error:
            raise InputError(footprint.error)
        found, large_parts = retrying(partial(measure, self.recipe, footprint))
        for part, arrays in large_parts.items():
            self.saved.put(self._name(part, row), arrays)
        return large_parts | {"measurement": found.to_arrays()}

    def _part(self, part: str, row: int) -> Arrays:
        return self._saved(self._name(part, row), lambda: self._measure(row)[part])

    def _measured(self, row: int) -> Measurement:
        return Measurement.from_arrays(self._part("measurement", row))

    def _read_fine(self, row: int) -> FineBinned:
        return FineBinned(**{name: part.astype(np.float32) for name, part in self._part("fine", row).items()})

    def _stars(self, table: Rows, row: int) -> Rows:
        """Return an exposure's stars, as they are fitted with its corrected PSF."""

        def fit() -> Arrays:
            sources, given = sources_from_arrays(self._part("sources", row))
            return {"stars": sources.stars(given.changed(psf_change_of(table[row])), self.measured(row).facts.noise)}

        return self._saved(f"catalogue-{row}-{self._stage}", fit)["stars"]

    def _for_each(self, work: Callable[[int], T], rows: Sequence[int] | None = None) -> list[T]:
        rows = range(len(self.indices)) if rows is None else rows
        size = max(min(_GROUP, len(rows) // (4 * self.world.size)), 1)
        groups = [rows[start : start + size] for start in range(0, len(rows), size)]
        done = self.world.map(lambda group: [self.stopper.interruptible(partial(work, row)) for row in group], groups)
        return [result for group in done for result in group]

    def _step(self, name: str, work: Callable[[int], Arrays]) -> list[Arrays]:
        return self._for_each(lambda row: self._saved(f"{name}-{row}-{self._stage}", partial(work, row)))

    def _sight(self, row: int) -> Sighting:
        try:
            found = self.measured(row)
        except UnusableExposure as error:
            return Sighting(left_out=str(error))
        except InputError as error:  # it fails the blocks that need it, and no others
            return Sighting(error=str(error))
        if not (survey := found.survey):
            return Sighting(found.content, found.facts)
        alternates = "stripes" in self.recipe.cleaning and stripes.alternation(*survey.binned.alternation).any()
        shape = survey.cells.shape[0], len(survey.cells.first_cells)
        return Sighting(found.content, found.facts, shape, any(survey.freedom) or bool(alternates))

    def sightings(self, rows: Sequence[int] | None = None) -> list[Sighting]:
        return self._for_each(self._sight, rows)

    def _anchors(self, table: Rows, seen: list[Sighting], is_held: Mask) -> alignment.Anchors:
        held = np.zeros((len(seen), alignment.QUANTITIES), complex)
        held[:, SHIFT] = -table["shift_mas"] @ [1, 1j] / (1000 * self.recipe.grid.native_arcsec)
        held[:, WARP] = -table["stretch"] - 1j * table["spin"]
        held[:, FLUX] = np.log(table["flux_scale"])
        areas = np.array([each.facts.area for each in seen])
        pivots = np.array([complex(each.facts.pivot_x, each.facts.pivot_y) for each in seen])
        is_tied = np.array([each.facts.is_tied for each in seen], bool)
        fwhm = float(np.median([each.facts.fwhm for each in seen if each.facts.fwhm]))
        return alignment.Anchors(areas, pivots, is_tied, ~self._is_borrower, is_held, held, fwhm)

    def _turns(self, errors: Complexes, pivots: Complexes) -> Float64:
        """The rotations of the sky that undo the shifts and turns. A stretch is undone about an exposure's middle."""
        first, centres = self.recipe.geometry(0), self.footprints.corners[self.indices].mean(1)
        x, y = first.projection.to_pixel(centres / np.linalg.norm(centres, axis=1, keepdims=True))
        middles = x + 1j * y
        moves = -errors[:, SHIFT] / first.native_per_pixel - errors[:, WARP] * (
            middles - pivots / first.native_per_pixel
        )
        here, there, right, up = (
            first.projection.to_sky(z.real, z.imag)
            for z in middles + np.array([0 * moves, moves, 0 * moves + 1, 0 * moves + 1j])
        )
        hand = np.sign((np.cross(right - here, up - here) * here).sum(1))
        return np.cross(here, there) - (hand * errors[:, WARP].imag)[:, None] * here + 0.0

    def _align(self, work: CalibrationWork, solved: Solved, seen: list[Sighting]) -> None:
        """Fill in the shifts and scales, and leave out the exposures that fit nothing."""
        table, solution, native = solved.table, work.solution, self.recipe.grid.native_arcsec
        pairs = np.concatenate([each["pairs"] for each in self._step("stars", work.match_stars)])
        anchors = self._anchors(table, seen, solution.is_held)

        def solve() -> tuple[Mask, Mask, list[tuple[int, int]], Complexes, Mask]:
            is_stranger = alignment.strangers(len(seen), *matches_of(pairs), pairs["expected"]) & ~solution.is_held
            sound = pairs[~(is_stranger[pairs["first"]] | is_stranger[pairs["second"]])]
            at_odds = alignment.at_odds(*matches_of(sound), sound["expected"])
            is_unscaled = alignment.unscaled(*matches_of(sound), anchors.is_calibrated | anchors.is_held)
            return is_stranger, is_unscaled, at_odds, *alignment.solve_alignment(*matches_of(sound), anchors)

        is_stranger, is_unscaled, at_odds, errors, is_gross = self.world.by_leader(solve)
        free, shifts_mas = ~solution.is_held, -1000 * native * errors[:, SHIFT]
        found = {
            "flux_scale": np.exp(errors[:, FLUX].real),
            "shift_mas": np.stack([shifts_mas.real, shifts_mas.imag], 1),
            "stretch": -errors[:, WARP].real,
            "spin": -errors[:, WARP].imag,
            "turn": self._turns(errors, anchors.pivots),
        }
        for name, values in found.items():
            table[name][free] = values[free] + 0.0
        table["noise"][free] /= table["flux_scale"][free]
        solution.shifts[:] = errors[:, SHIFT] / self.recipe.geometry(0).native_per_pixel
        solution.is_used[is_stranger | is_unscaled] = False
        for row in np.flatnonzero(is_gross[:, [SHIFT, FLUX]].any(1)).tolist():
            size = f"{abs(shifts_mas[row]) / 1000:.3f}″ in place and {table['flux_scale'][row] - 1:+.1%} in flux"
            solved.notes.append(f"{self._path_of(row)}: is off by {size}, which is corrected")
        reach = f"within {SEARCH * native:.3g}″"
        for first, second in at_odds[:1]:
            solved.notes.append(
                f"{self._path_of(first)} and {self._path_of(second)} overlap, but share no stars {reach}; "
                "one's WCS is wrong"
            )
        for row in np.flatnonzero(is_unscaled).tolist():
            cause = f"is not calibrated in {self.footprints.unit}, and shares no stars with an exposure that is"
            solved.left_out[row] = f"{self._path_of(row)}: {cause} (ZEROPOINT, INUNIT)"
        for row in np.flatnonzero(is_stranger).tolist():
            solved.left_out[row] = f"{self._path_of(row)}: its stars match no other exposure's {reach}"

    def _psf_changes(self, rows: Integers) -> Arrays:
        """Return the table's columns for the PSFs of a group of exposures."""
        sources, given = zip(*(sources_from_arrays(self._part("sources", row)) for row in rows.tolist()))
        x, y = native_plane(self.recipe.geometry(0)).to_pixel(self.footprints.corners[self.indices[rows]])
        changes = psf_changes(repeated([each.candidates() for each in sources], x + 1j * y), given)
        columns = {name: np.zeros(len(rows), EXPOSURE_ROW[name]) for name in ("psf_change", "psf_fwhm", "blur")}
        for number, change in enumerate(changes):
            if change:
                columns["psf_change"][number] = change.values
                columns["psf_fwhm"][number] = change.fwhm
                columns["blur"][number] = given[number].added_variance(change)
        return columns

    def _correct_psfs(self, solved: Solved, solution: Solution) -> None:
        """Fill in the changes that the stars ask of the given PSFs."""

        def changes(rows: Integers) -> Arrays:
            name = f"psfs-{rows[0]}-{self._stage}"
            return self.stopper.interruptible(partial(self._saved, name, partial(self._psf_changes, rows)))

        table = solved.table
        centres = self.footprints.corners[self.indices].mean(1)
        groups = nearby_groups(centres, np.flatnonzero(solution.is_used), _PSF_GROUP)
        groups = [rows for rows in groups if not solution.is_held[rows].all()]
        for rows, columns in zip(groups, self.world.map(changes, groups)):
            is_free = ~solution.is_held[rows]
            for name, values in columns.items():
                table[name][rows[is_free]] = values[is_free]
        for row in np.flatnonzero((table["psf_fwhm"] > 0) & ~solution.is_held).tolist():
            size = math.sqrt(max(1 + table["blur"][row] * (FWHM_PER_SIGMA / table["psf_fwhm"][row]) ** 2, 0)) - 1
            if abs(size) > _NOTABLE_SIZE:
                solved.notes.append(
                    f"{self._path_of(row)}: its focus or seeing is not its PSF's: stars are {size:+.0%} in size, "
                    "for which the PSF is corrected"
                )

    def _fit_levels(self, work: CalibrationWork) -> Float64:
        """Return the error of a term of each background."""
        solution, terms = work.solution, len(backgrounds.POWERS)
        found = self._step("planes", work.compare_planes)
        pairs, equations = (np.concatenate([each[name] for each in found]) for name in ("pairs", "equations"))
        planes = self.world.by_leader(partial(backgrounds.solve_planes, pairs, equations, solution.is_held))
        for levels, plane in zip(solution.levels, planes):
            levels.background += plane
        errors = np.full(len(found), np.inf)
        for sweep in range(_SWEEPS):
            work.corrected.cache_clear()
            name = f"sweep-{sweep}-{self._stage}"
            allowed = Freedom(True, True, sweep >= _FIRST_SWEEPS)
            if (saved := self.world.by_leader(partial(self.saved.get, name))) is None:
                steps = self._for_each(partial(work.improve, allowed=allowed))
                saved = {"steps": np.concatenate(steps), "ends": np.cumsum([len(step) for step in steps])}
                self.world.by_leader(partial(self._saved, name, saved.copy))
            for row, step in enumerate(np.split(saved["steps"], saved["ends"][:-1])):
                if step.size:
                    errors[row], levels = step[0], solution.levels[row]
                    levels.background += step[1 : 1 + terms]
                    levels.offsets += step[1 + terms :].reshape(levels.offsets.shape) if step.size > 1 + terms else 0
        work.corrected.cache_clear()
        return errors

    def _level_at_pivot(self, work: CalibrationWork, row: int) -> float:
        facts, survey, scale = self.measured(row).facts, work.survey(row), self.recipe.geometry(0).native_per_pixel
        x, y = survey.to_detector.rough_positions(np.array([facts.pivot_x / scale]), np.array([facts.pivot_y / scale]))
        return backgrounds.surface(work.solution.levels[row].background, survey.cells.bounds, x, y).item()

    def _keep_backgrounds(self, work: CalibrationWork, table: Rows, seen: list[Sighting], errors: Float64) -> None:
        """Make them only if the data call for any, and so that their mean over the mosaic is zero."""
        solution = work.solution
        free = np.flatnonzero(solution.is_used & ~solution.is_held & np.isfinite(errors)).tolist()
        found = np.array([solution.levels[row].background for row in free]).reshape(-1, len(backgrounds.POWERS))
        least = _LEAST_CORRECTION * table["noise"][free]
        is_clear = np.array([backgrounds.is_supported(*each) for each in zip(found, errors[free])], bool)
        if not (is_clear & (backgrounds.rms(found) > least)).any():
            return
        if not solution.is_held.any():
            weights = np.array([seen[row].facts.area + 1e-9 for row in free]) / table["noise"][free] ** 2
            found[:, 0] -= np.average(self._for_each(partial(self._level_at_pivot, work), free), weights=weights)
        table["background"][free] = found * (backgrounds.rms(found) > least)[:, None]

    def _lower_to_empty_sky(self, table: Rows, seen: list[Sighting], is_used: Mask) -> None:
        """Take off all exposures what their readers left of the sky, as far as it is significant."""
        levels, errors = np.array([(each.facts.level, each.facts.level_error) for each in seen]).T / table["flux_scale"]
        if not (is_known := is_used & np.isfinite(errors)).any():
            return
        weights = errors[is_known] ** -2
        levels = (levels - table["background"][:, 0])[is_known]
        level = np.average(levels, weights=weights)
        # Much of each error is the same in all exposures, and doesn't average out.
        least = _SIGNIFICANT_LEVEL * np.hypot(np.mean(weights) ** -0.5, levels.std() / np.sqrt(len(levels)))
        table["background"][is_used, 0] += level * np.clip(2 * (abs(level) / least - 1), 0, 1)

    def _offsets(self, work: CalibrationWork, kept: Kept | None, row: int) -> Float32 | None:
        if kept and row in kept.rows:
            return kept.calibration.row_offsets(kept.rows[row])
        return self._saved(f"rows-{row}-{self._stage}", lambda: {"rows": work.row_offsets(row)})["rows"]

    def _keep_offsets(self, work: CalibrationWork, table: Rows, rows: list[int]) -> None:
        def summary(row: int) -> tuple[int, float]:
            offsets = self._offsets(work, None, row)
            assert offsets is not None
            alternation = float(offsets[-1].std()) if offsets.ndim == 2 else 0.0
            return rows_checksum(offsets), float(np.hypot(stripes.stripe_rms(offsets), alternation))

        for row, (checksum, rms) in zip(rows, self._for_each(summary, rows)):
            if rms > _LEAST_CORRECTION * table["noise"][row]:
                table["rows_crc32"][row], table["stripes_rms"][row] = checksum, rms

    def _example(self, work: CalibrationWork, solved: Solved) -> Example | None:
        """Of the exposure that is changed most, for the report."""
        table = solved.table
        change = np.hypot(table["background_rms"], table["stripes_rms"]) / np.maximum(table["noise"], 1e-300)
        if not (change := change * work.solution.is_used).any():
            return None
        row = int(change.argmax())
        rows = solved.offsets(row) if table["rows_crc32"][row] else None
        return Example(row, *work.before_and_after(row, rows, "stripes" in self.recipe.cleaning))

    def _first_table(self, seen: list[Sighting], kept: Kept | None) -> Solved:
        table = np.zeros(len(seen), EXPOSURE_ROW)
        table["obsid"], table["sca"] = self.footprints.obsids[self.indices], self.footprints.scas[self.indices]
        table["content"] = [each.content for each in seen]
        table["noise"] = [each.facts.noise for each in seen]
        table["variance_scale"] = [each.facts.variance_scale for each in seen]
        table["flux_scale"] = table["weight"] = 1
        solved = Solved(table, {}, {row: each.error for row, each in enumerate(seen) if each.error}, lambda row: None)
        for row, each in enumerate(seen):
            path, scale = self._path_of(row), each.facts.variance_scale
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

    def _first_levels(self, row: int, seen: Sighting, solved: Solved, kept: Kept | None) -> Levels:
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

    def solve(self, seen: list[Sighting], kept: Kept | None = None) -> Solved:
        """Collective. `seen` are the sightings of all the exposures."""
        steps, solved = self.recipe.cleaning, self._first_table(seen, kept)
        table, is_held = solved.table, np.isin(np.arange(len(seen)), list(kept.rows) if kept else [])
        self._stage = hashlib.sha256(table.tobytes() + is_held.tobytes()).hexdigest()[:12]
        is_used = np.array([each.coarse_shape[0] and row not in solved.left_out for row, each in enumerate(seen)], bool)
        levels = self._for_each(lambda row: self._first_levels(row, seen[row], solved, kept))
        solution = Solution(
            is_used, is_held, self._is_borrower, table["flux_scale"], np.zeros(len(seen), complex), levels
        )
        corners, scale = self.footprints.corners[self.indices], self.recipe.geometry(0).native_per_pixel
        stars = lru_cache(maxsize=1024)(partial(self._stars, table))
        work = CalibrationWork(self.measured, self._finely_binned, stars, corners, scale, solution)
        solved.offsets = partial(self._offsets, work, kept)
        if not (is_used & ~is_held).any():
            return solved
        if "align" in steps:
            if not self.recipe.psf.is_from_stars:
                self._correct_psfs(solved, solution)
            used = np.flatnonzero(is_used).tolist()
            counts = np.zeros(len(seen), int)
            counts[used] = self._for_each(lambda row: len(stars(row)), used)
            table["stars"][~is_held] = counts[~is_held]
            self._align(work, solved, seen)
        uneven = [row for row, each in enumerate(seen) if each.has_offsets and is_used[row] and not is_held[row]]
        if "background" in steps or uneven:
            errors = self._fit_levels(work)
            if "background" in steps:
                self._keep_backgrounds(work, table, seen, errors)
                if not is_held.any():
                    self._lower_to_empty_sky(table, seen, is_used)
                table["background_rms"][~is_held] = backgrounds.rms(table["background"][~is_held])
        self._keep_offsets(work, table, uneven)
        solved.example = self.world.by_leader(partial(self._example, work, solved))
        return solved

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
