"""The steps of a mosaic's calibration. Each is a function of one exposure and its neighbours, for any rank to take."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import ndimage

from mpimcom.arrays import Complexes, Float32, Float64, Integers, Mask, Rows, Stored
from mpimcom.exposures.footprints import side_arcsec
from mpimcom.model.mosaic import alignment, backgrounds, stripes
from mpimcom.model.mosaic.backgrounds import Freedom, Levels
from mpimcom.model.mosaic.binning import FineBinned
from mpimcom.model.mosaic.cells import FINE, NODES, Cells, OthersSky, SkyMap
from mpimcom.model.mosaic.measuring import Measurement, Survey

_MOST_NEIGHBOURS = 10  # that an exposure chooses, so that a deep field costs no more for each than the wide survey
_FINE_NEIGHBOURS = 8
_TOUCHING, _OVERLAPPING = 1.3, 0.9  # between centres, in sides of a detector
_EXPECTED_FLUX = 400.0  # over a pixel's noise, above which a star must be found
_MANY_STARS = 100  # beyond which an exposure's list may end before that flux
_PARALLEL = 0.03  # the slope between two exposures' rows, below which each could take over the other's stripes
_EXAMPLE_SIDE = 512
PAIR = np.dtype(
    [("first", "i8"), ("second", "i8"), ("matches", "i8"), ("expected", "i8", 2)]
    + [("difference", "c16", alignment.QUANTITIES), ("weight", "f8", alignment.QUANTITIES), ("centre", "c16")]
)
_fine_cells = lru_cache(maxsize=8)(lambda cells: replace(cells, side=FINE))


def neighbour_lists(corners: Float64) -> list[Integers]:
    """By exposure, some others that overlap it: the two nearest, and a random few. Being a neighbour is mutual."""
    from scipy.spatial import KDTree

    centres, sides = corners.mean(1), np.radians(side_arcsec(corners) / 3600)
    tree, chosen = KDTree(centres), [set[int]() for _ in centres]
    for index, (centre, side) in enumerate(zip(centres, sides)):
        near = np.setdiff1d(tree.query_ball_point(centre, _TOUCHING * side), index).astype(int)
        if len(near) > _MOST_NEIGHBOURS:
            apart = np.linalg.norm(centres[near] - centre, axis=1)
            order = np.random.default_rng(index).random(len(near)) + (apart > _OVERLAPPING * side)
            order[np.argsort(apart, kind="stable")[:2]] = -1
            near = near[np.argsort(order, kind="stable")[:_MOST_NEIGHBOURS]]
        for other in near.tolist():
            chosen[index].add(other)
            chosen[other].add(index)
    return [np.array(sorted(each), int) for each in chosen]


def nearby_groups(centres: Float64, members: Integers, most: int) -> list[Integers]:
    """Halve some exposures by their positions, again and again, until no group has more than `most`."""
    if len(members) <= most:
        return [np.sort(members)] if len(members) else []
    own = centres[members]
    order = np.argsort(own[:, np.ptp(own, axis=0).argmax()], kind="stable")
    return [group for half in np.array_split(members[order], 2) for group in nearby_groups(centres, half, most)]


@dataclass
class Solution:
    """An entry for each exposure, which the steps fill in."""

    is_used: Mask
    is_held: Mask  # its correction is to stay as it is
    is_borrower: Mask  # only the others' stars tell its flux scale
    flux_scales: Float64
    shifts: Complexes  # its WCS's error, in pixels of the mosaic
    levels: list[Levels]


def _along_rows(cells: Cells, offsets: Float32) -> Float32:
    return offsets[cells.cell_of_pixels()[0]]


def _in_bands(cells: Cells, rows: Float32) -> Float32:
    """The mean over each row of cells."""
    return (np.add.reduceat(rows, cells.row_edges[:-1]) / np.diff(cells.row_edges)[:, None]).astype(np.float32)


class CalibrationWork:
    """`measured`, `finely_binned` and `stars` give an exposure's measurements by its index."""

    def __init__(
        self,
        measured: Callable[[int], Measurement],
        finely_binned: Callable[[int], FineBinned],
        stars: Callable[[int], Rows],
        corners: Float64,
        native_per_pixel: float,
        solution: Solution,
    ) -> None:
        self.measured = measured
        self.finely_binned = finely_binned
        self.stars = stars
        self.solution = solution
        self.neighbours, self._native_per_pixel = neighbour_lists(corners), native_per_pixel
        self._nodes_on = lru_cache(maxsize=20_000)(self._find_nodes_on)
        self.corrected = lru_cache(maxsize=512)(self._correct)  # to be cleared whenever the levels change
        self._own_rows = lru_cache(maxsize=32)(lambda index: self._rows_against(index, []))

    def survey(self, index: int) -> Survey:
        survey = self.measured(index).survey
        assert survey
        return survey

    def _noise(self, index: int) -> float:
        return self.measured(index).facts.noise / float(self.solution.flux_scales[index])

    def _find_nodes_on(self, own: int, other: int) -> Float64:
        x, y = self.survey(own).nodes.reshape(2, -1)
        shift = self.solution.shifts[other] - self.solution.shifts[own]
        return self.survey(other).to_detector.rough_positions(x + shift.real, y + shift.imag).reshape(2, NODES, NODES)

    def _others(self, index: int) -> list[int]:
        is_used = self.solution.is_used
        return [other for other in self.neighbours[index].tolist() if is_used[other]] if is_used[index] else []

    def _expected(self, own: int, other: int) -> int:
        """How many of another exposure's stars this one should show."""
        survey = self.survey(own)
        stars = self.stars(other)
        faintest = _EXPECTED_FLUX * self.measured(own).facts.noise
        if len(self.stars(own)) > _MANY_STARS:
            faintest = max(faintest, float(np.median(self.stars(own)["flux"])))
        x, y = survey.to_detector.positions(stars["x"] / self._native_per_pixel, stars["y"] / self._native_per_pixel)
        inside = survey.cells.bounds.holds(y, x) & (stars["flux"] > faintest) & ~stars["is_galaxy"]
        rows = np.searchsorted(survey.cells.row_edges[1:-1], y[inside])
        columns = np.searchsorted(survey.cells.column_edges[1:-1], x[inside])
        return int(np.count_nonzero(survey.binned.counts[rows, columns]))

    def match_stars(self, index: int) -> dict[str, Stored]:
        rows = []
        for other in (other for other in self._others(index) if other > index):
            is_needed = bool(self.solution.is_borrower[[index, other]].any())
            match = alignment.match_stars(self.stars(index), self.stars(other), is_needed)
            expected = self._expected(index, other), self._expected(other, index)
            rows.append((index, other, match.count, expected, match.difference, match.weight, match.centre))
        return {"pairs": np.array(rows, PAIR)}

    def _correct(self, index: int) -> SkyMap:
        survey, noise = self.survey(index), self._noise(index)
        means = survey.binned.means * np.float32(noise) - self.solution.levels[index].in_cells(survey.cells)
        return backgrounds.coarse_map(survey.cells, means, survey.binned.counts, noise)

    def own_bands(self, index: int) -> Float32:
        """Exposures whose rows are nearly parallel can hardly tell each other's stripes, and need this start."""
        is_free = self.solution.is_used[index] and not self.solution.is_held[index]
        if not (is_free and self.survey(index).freedom.rows and self.corrected(index).weights.any()):
            return np.zeros((1, 1), np.float32)
        return backgrounds.own_bands(self.corrected(index))[:, None]

    def compare_planes(self, index: int) -> dict[str, Stored]:
        pairs, equations = [], []
        for other in (other for other in self._others(index) if other > index):
            found = backgrounds.plane_equations(
                self.corrected(index), self.corrected(other), self._nodes_on(index, other)
            )
            if found is not None:
                pairs.append((index, other))
                equations.append(found)
        return {"pairs": np.array(pairs, np.int64).reshape(-1, 2), "equations": np.array(equations).reshape(-1, 6, 7)}

    def improve(self, index: int, allowed: Freedom) -> Float32:
        """Return a term's error, and the steps of the background and of any offsets, end to end."""
        if self.solution.is_held[index] or not (others := self._others(index)):
            return np.zeros(0, np.float32)
        survey = self.survey(index)
        seen, freedom = OthersSky(survey.cells), Freedom(*np.logical_and(survey.freedom, allowed).tolist())
        for other in others:
            seen.add(self.corrected(other), self._nodes_on(index, other))
        step, error = backgrounds.improvement(self.corrected(index), seen, freedom)
        return np.concatenate(
            [[error], step.background, step.offsets.ravel() if any(freedom) else []], dtype=np.float32
        )

    def level_at_pivot(self, index: int) -> float:
        """Return an exposure's background in the middle of its part of the mosaic."""
        facts, survey = self.measured(index).facts, self.survey(index)
        x, y = survey.to_detector.rough_positions(
            *np.array([[facts.pivot_x], [facts.pivot_y]]) / self._native_per_pixel
        )
        return backgrounds.surface(self.solution.levels[index].background, survey.cells.bounds, x, y).item()

    def _fine_map(self, index: int, unit: float, rows: Float32 | None = None) -> SkyMap:
        """Fine cells over `unit`, less the background and the offsets: `rows`, or else the coarse ones."""
        coarse, levels, noise = self.survey(index).cells, self.solution.levels[index], self._noise(index)
        cells, means = _fine_cells(coarse), self.finely_binned(index).means
        offsets = _in_bands(cells, _along_rows(coarse, levels.offsets) if rows is None else rows)
        values = np.nan_to_num(means) * np.float32(noise) - Levels(levels.background, offsets).in_cells(cells)
        variances = np.where(np.isnan(means), np.float32(np.inf), np.float32((noise / unit) ** 2))
        return SkyMap(cells, np.asarray(values / np.float32(unit), np.float32), variances)

    def _rows_against(self, index: int, others: Sequence[int]) -> Float32:
        """Return the offset of each (row, channel), over the sky that some other exposures show."""
        noise, coarse = self._noise(index), self.corrected(index)
        rows = _along_rows(coarse.cells, self.solution.levels[index].offsets)
        if not self.survey(index).freedom.rows:
            return rows
        own = self._fine_map(index, noise, rows)
        crossing, parallel = OthersSky(own.cells), OthersSky(own.cells)
        for other in others:
            nodes = self._nodes_on(index, other)
            along_x, along_y = nodes[:, NODES // 2, -1] - nodes[:, NODES // 2, 0]
            if abs(along_y) < _PARALLEL * abs(along_x):  # what it would take for its own stripes might be sky
                parallel.add(self._fine_map(other, noise), nodes)
            else:
                crossing.add(self._fine_map(other, noise, self._own_rows(other)), nodes)
        nearest = ndimage.distance_transform_edt(coarse.weights == 0, return_distances=False, return_indices=True)
        along_y, along_x = (
            np.maximum(1 - np.abs(places[at.astype(int), None] - np.arange(count, dtype=np.float32)), 0)
            for places, at, count in zip(coarse.cells.places, own.cells.centres, coarse.cells.shape)
        )
        smooth = along_y @ (coarse.values[tuple(nearest)] / np.float32(noise)) @ along_x.T
        # A fine cell may straddle two coarse ones, whose step is then in its rows too.
        binned = self.finely_binned(index)
        steps = (rows - _along_rows(own.cells, _in_bands(own.cells, rows))).T / np.float32(noise)
        binned = replace(binned, rows=binned.rows - binned.row_counts * steps)
        return rows + (noise * stripes.offsets_against(binned, own, crossing, parallel, smooth).T).astype(np.float32)

    def row_offsets(self, index: int) -> Float32:
        """In the form of `Correction.rows`."""
        survey, noise = self.survey(index), self._noise(index)
        others = np.array(self._others(index) if survey.freedom.rows else [], int)
        nodes = (self._nodes_on(index, other) for other in others)
        overlaps = np.array([self.survey(k).cells.bounds.holds(y, x).mean() for k, (x, y) in zip(others, nodes)])
        widest = np.argsort(-overlaps, kind="stable")[: min(_FINE_NEIGHBOURS, np.count_nonzero(overlaps))]
        rows = self._rows_against(index, others[widest].tolist())
        alternation = noise * stripes.alternation(*survey.binned.alternation)
        if not (alternation.any() or np.ptp(rows, axis=1).any()):
            return rows[:, 0].astype(np.float32)
        return np.vstack([rows, alternation]).astype(np.float32)

    def before_and_after(self, index: int, rows: Float32 | None, has_fine_cells: bool) -> tuple[Float32, Float32]:
        """An exposure's empty sky in units of its noise, binned to a size that suits a picture."""
        survey, noise = self.survey(index), self._noise(index)
        if rows is None or not has_fine_cells:
            after = self.corrected(index)
            blank = np.where(after.weights > 0, np.float32(0), np.float32(np.nan))
            return survey.binned.means + blank, after.values / np.float32(noise) + blank
        rows = np.tile(rows[:, None], len(survey.cells.first_cells)) if rows.ndim == 1 else rows[:-1]
        after = self._fine_map(index, noise, rows)

        def binned(image: Float32) -> Float32:
            sums, counts = np.where(after.weights > 0, image, 0), (after.weights > 0).astype(np.float32)
            for axis, most in enumerate((_EXAMPLE_SIDE, _EXAMPLE_SIDE // 8)):  # stripes run along the rows
                starts = np.arange(0, image.shape[axis], 1 + image.shape[axis] // most)
                sums, counts = (np.add.reduceat(each, starts, axis) for each in (sums, counts))
            return np.asarray(sums / np.where(counts > 0, counts, np.float32(np.nan)), np.float32)

        return binned(self.finely_binned(index).means), binned(after.values)


def matches_of(pairs: Rows) -> tuple[Sequence[tuple[int, int]], list[alignment.Match]]:
    places = list(zip(pairs["first"].tolist(), pairs["second"].tolist()))
    return places, [
        alignment.Match(int(row["matches"]), row["difference"], row["weight"], row["centre"]) for row in pairs
    ]
