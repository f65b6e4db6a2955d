"""Fitting each exposure's PSF, position and flux scale to its stars, into the calibration's table."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mpimcom.arrays import Complexes, Float64, Integers, Mask, Rows
from mpimcom.model.mosaic import alignment
from mpimcom.model.mosaic.alignment import FLUX, SHIFT, WARP
from mpimcom.model.mosaic.exposure_sources import ExposureSources
from mpimcom.model.mosaic.measuring import Facts, native_plane
from mpimcom.model.mosaic.saved_steps import Arrays, StepRunner
from mpimcom.model.mosaic.steps import CalibrationWork, matches_of, nearby_groups
from mpimcom.products.calibration import EXPOSURE_ROW
from mpimcom.psf.given import Given
from mpimcom.psf.profiles import FWHM_PER_SIGMA
from mpimcom.recipe.recipe import Recipe
from mpimcom.sources.candidates import repeated
from mpimcom.sources.matching import SEARCH
from mpimcom.sources.psf_changes import psf_changes

_PSF_GROUP = 16  # exposures, at most, whose PSFs are corrected together
_NOTABLE_SIZE = 0.05  # a change of a PSF's size that is worth a warning
_MOST_NAMED = 3  # exposures that get such a warning of their own


@dataclass(frozen=True)
class Registration:
    """Its public methods are collective. They fill in `table`, and add to `notes` and `left_out`."""

    recipe: Recipe
    runner: StepRunner
    work: CalibrationWork
    sources: Callable[[int], tuple[ExposureSources, Given]]
    corners: Float64  # of each exposure, as unit vectors
    paths: Sequence[str]
    facts: Sequence[Facts]
    table: Rows
    notes: list[str]
    left_out: dict[int, str]

    def _anchors(self) -> alignment.Anchors:
        table, solution = self.table, self.work.solution
        held = np.zeros((len(table), alignment.QUANTITIES), complex)
        held[:, SHIFT] = -table["shift_mas"] @ [1, 1j] / (1000 * self.recipe.grid.native_arcsec)
        held[:, WARP] = -table["stretch"] - 1j * table["spin"]
        held[:, FLUX] = np.log(table["flux_scale"])
        areas = np.array([each.area for each in self.facts])
        pivots = np.array([complex(each.pivot_x, each.pivot_y) for each in self.facts])
        is_tied = np.array([each.is_tied for each in self.facts], bool)
        fwhm = float(np.median([each.fwhm for each in self.facts if each.fwhm]))
        return alignment.Anchors(areas, pivots, is_tied, ~solution.is_borrower, solution.is_held, held, fwhm)

    def _rotations(self, errors: Complexes, pivots: Complexes) -> Float64:
        """Return the rotations of the sky that undo the errors. A scale is undone about an exposure's middle."""
        first, centres = self.recipe.geometry(0), self.corners.mean(1)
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

    def align(self, unit: str) -> None:
        """Fill in the shifts and scales, and leave out the exposures that fit nothing."""
        table, solution, native = self.table, self.work.solution, self.recipe.grid.native_arcsec
        pairs = np.concatenate([each["pairs"] for each in self.runner.once_for_each("stars", self.work.match_stars)])
        anchors = self._anchors()

        def solve() -> tuple[Mask, Mask, list[tuple[int, int]], Complexes, Mask]:
            is_unmatched = alignment.unmatched(len(table), *matches_of(pairs), pairs["expected"]) & ~solution.is_held
            sound = pairs[~(is_unmatched[pairs["first"]] | is_unmatched[pairs["second"]])]
            at_odds = alignment.at_odds(*matches_of(sound), sound["expected"])
            is_unscaled = alignment.unscaled(*matches_of(sound), anchors.is_calibrated | anchors.is_held)
            return is_unmatched, is_unscaled, at_odds, *alignment.solve_alignment(*matches_of(sound), anchors)

        is_unmatched, is_unscaled, at_odds, errors, is_large = self.runner.world.by_leader(solve)
        free, shifts_mas = ~solution.is_held, -1000 * native * errors[:, SHIFT]
        found = {
            "flux_scale": np.exp(errors[:, FLUX].real),
            "shift_mas": np.stack([shifts_mas.real, shifts_mas.imag], 1),
            "stretch": -errors[:, WARP].real,
            "spin": -errors[:, WARP].imag,
            "turn": self._rotations(errors, anchors.pivots),
        }
        for name, values in found.items():
            table[name][free] = values[free] + 0.0
        table["noise"][free] /= table["flux_scale"][free]
        solution.shifts[:] = errors[:, SHIFT] / self.recipe.geometry(0).native_per_pixel
        solution.is_used[is_unmatched | is_unscaled] = False
        for row in np.flatnonzero(is_large[:, [SHIFT, FLUX]].any(1)).tolist():
            size = f"{abs(shifts_mas[row]) / 1000:.3f}″ in position and {table['flux_scale'][row] - 1:+.1%} in flux"
            self.notes.append(f"{self.paths[row]}: is off by {size}, which is corrected")
        reach = f"within {SEARCH * native:.3g}″"
        for first, second in at_odds[:1]:
            self.notes.append(
                f"{self.paths[first]} and {self.paths[second]} overlap, but share no stars {reach}; one's WCS is wrong"
            )
        for row in np.flatnonzero(is_unscaled).tolist():
            cause = f"is not calibrated in {unit}, and shares no stars with an exposure that is"
            self.left_out[row] = f"{self.paths[row]}: {cause} (ZEROPOINT, INUNIT)"
        for row in np.flatnonzero(is_unmatched).tolist():
            self.left_out[row] = f"{self.paths[row]}: its stars match no other exposure's {reach}"

    def _psf_changes(self, rows: Integers) -> Arrays:
        """Return the table's columns for the PSFs of a group of exposures."""
        sources, given = zip(*(self.sources(row) for row in rows.tolist()))
        x, y = native_plane(self.recipe.geometry(0)).to_pixel(self.corners[rows])
        changes = psf_changes(repeated([each.candidates() for each in sources], x + 1j * y), given)
        columns = {name: np.zeros(len(rows), EXPOSURE_ROW[name]) for name in ("psf_change", "psf_fwhm", "blur")}
        for number, change in enumerate(changes):
            if change:
                columns["psf_change"][number] = change.values
                columns["psf_fwhm"][number] = change.fwhm
                columns["blur"][number] = given[number].added_variance(change)
        return columns

    def correct_psfs(self) -> None:
        """Fill in the changes that the stars ask of the given PSFs."""

        def changes(rows: Integers) -> Arrays:
            once = partial(self.runner.once, f"psfs-{rows[0]}", partial(self._psf_changes, rows))
            return self.runner.stopper.interruptible(once)

        table, solution = self.table, self.work.solution
        centres = self.corners.mean(1)
        groups = nearby_groups(centres, np.flatnonzero(solution.is_used), _PSF_GROUP)
        groups = [rows for rows in groups if not solution.is_held[rows].all()]
        for rows, columns in zip(groups, self.runner.world.map(changes, groups)):
            is_free = ~solution.is_held[rows]
            for name, values in columns.items():
                table[name][rows[is_free]] = values[is_free]
        rows = np.flatnonzero((table["psf_fwhm"] > 0) & ~solution.is_held)
        sizes = np.sqrt(np.maximum(1 + table["blur"][rows] * (FWHM_PER_SIGMA / table["psf_fwhm"][rows]) ** 2, 0)) - 1
        worst_first = np.argsort(-np.abs(sizes), kind="stable")[: np.count_nonzero(np.abs(sizes) > _NOTABLE_SIZE)]
        for row, size in zip(rows[worst_first[:_MOST_NAMED]], sizes[worst_first]):
            self.notes.append(
                f"{self.paths[row]}: its focus or seeing is not its PSF's: stars are {size:+.0%} in size, "
                "for which the PSF is corrected"
            )
        if len(worst_first) > _MOST_NAMED:
            self.notes.append(f"the PSFs of {len(worst_first) - _MOST_NAMED} more exposure(s) are corrected likewise")
