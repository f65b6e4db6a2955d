"""The steps of a mosaic's calibration. Each is a function of one exposure and its neighbours, for any rank to take."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mpimcom.arrays import Float32, Float64, Integers, Mask, Rows, Stored
from mpimcom.calibration.measuring import Measurement
from mpimcom.cleaning import alignment, backgrounds
from mpimcom.cleaning.backgrounds import BANDS, Coarse
from mpimcom.config.model import Config
from mpimcom.geometry.block import BlockGeometry
from mpimcom.instruments.roman.facts import DETECTOR_SIDE, NATIVE_PIXEL_ARCSEC

_MOST_NEIGHBOURS = 24  # so that a deep field costs no more for each exposure than the wide survey
_TOUCHING_RADIANS = np.radians(1.3 * DETECTOR_SIDE * NATIVE_PIXEL_ARCSEC / 3600)
_OVERLAPPING_RADIANS = 0.7 * _TOUCHING_RADIANS
_EXPECTED_FLUX = 400.0  # over a pixel's noise, above which a star must be found
PAIR = np.dtype(
    [
        ("first", "i8"),
        ("second", "i8"),
        ("matches", "i8"),
        ("expected", "i8", 2),
        ("difference", "f8", 3),
        ("weight", "f8", 3),
    ]
)


def neighbour_lists(centres: Float64) -> list[Integers]:
    """By exposure, some others that overlap it. Being a neighbour is mutual."""
    from scipy.spatial import KDTree

    tree, chosen = KDTree(centres), [set[int]() for _ in centres]
    for place, centre in enumerate(centres):
        near = np.setdiff1d(tree.query_ball_point(centre, _TOUCHING_RADIANS), place).astype(int)
        if len(near) > _MOST_NEIGHBOURS:
            is_slight = np.linalg.norm(centres[near] - centre, axis=1) > _OVERLAPPING_RADIANS
            shuffled = np.random.default_rng(place).random(len(near))
            near = near[np.argsort(shuffled + is_slight)[:_MOST_NEIGHBOURS]]
        for other in near.tolist():
            chosen[place].add(other)
            chosen[other].add(place)
    return [np.array(sorted(each), int) for each in chosen]


@dataclass
class Solution:
    """A row for each exposure, which the steps fill in."""

    is_used: Mask
    flux_scales: Float64
    backgrounds: Float64
    bands: Float32
    is_striped: Mask


class CalibrationWork:
    """`measured` gives an exposure's measurement by its place."""

    def __init__(self, config: Config, measured: Callable[[int], Measurement], centres: Float64) -> None:
        self.config, self.measured, self.neighbours = config, measured, neighbour_lists(centres)
        self._pixel_arcsec = BlockGeometry(config, 0).pixel_arcsec
        self._seen_from = lru_cache(maxsize=256)(self._find_seen_from)

    def _find_seen_from(self, own: int, other: int) -> Float32:
        """Where one exposure's cells lie on another's detector, or −1."""
        places, to_detector = self.measured(own).cell_places, self.measured(other).to_detector
        assert places is not None and to_detector
        return np.nan_to_num(to_detector.positions(*places), nan=-1).reshape(2, BANDS, BANDS).astype(np.float32)

    def _others(self, place: int, is_used: Mask) -> list[int]:
        return [other for other in self.neighbours[place].tolist() if is_used[other]] if is_used[place] else []

    def _expected(self, own: int, other: int) -> int:
        """How many of another exposure's stars this one should show."""
        mine, stars = self.measured(own), self.measured(other).stars
        assert mine.to_detector
        faintest = _EXPECTED_FLUX * mine.noise
        if len(mine.stars) > alignment.MOST_PEAKS / 4:  # its list may end before that
            faintest = max(faintest, float(np.median(mine.stars["flux"])))
        x, y = mine.to_detector.positions(stars["x"] / self._pixel_arcsec, stars["y"] / self._pixel_arcsec)
        assert mine.binned
        inside = (np.minimum(x, y) > 0) & (np.maximum(x, y) < DETECTOR_SIDE - 1) & (stars["flux"] > faintest)
        rows, columns = (np.array([y[inside], x[inside]]) * BANDS // DETECTOR_SIDE).astype(int)
        return int(np.count_nonzero(mine.binned.counts[rows, columns]))

    def match_stars(self, place: int, is_used: Mask) -> dict[str, Stored]:
        rows = []
        for other in (other for other in self._others(place, is_used) if other > place):
            match = alignment.match_stars(self.measured(place).stars, self.measured(other).stars)
            expected = self._expected(place, other), self._expected(other, place)
            rows.append((place, other, match.count, expected, match.difference, match.weight))
        return {"pairs": np.array(rows, PAIR)}

    def coarse(self, place: int, solution: Solution) -> Coarse:
        measured, scale = self.measured(place), solution.flux_scales[place]
        assert measured.binned
        return Coarse.of(measured.binned.cells / scale, measured.binned.counts, measured.noise / scale)

    def _corrected(self, place: int, solution: Solution) -> Coarse:
        return self.coarse(place, solution).less(solution.backgrounds[place], solution.bands[place])

    def compare_planes(self, place: int, solution: Solution) -> dict[str, Stored]:
        pairs, equations = [], []
        for other in (other for other in self._others(place, solution.is_used) if other > place):
            own, theirs = self.coarse(place, solution), self.coarse(other, solution)
            if (found := backgrounds.plane_equations(own, theirs, *self._seen_from(place, other))) is not None:
                pairs.append((place, other))
                equations.append(found)
        return {"pairs": np.array(pairs, np.int64).reshape(-1, 2), "equations": np.array(equations).reshape(-1, 6, 7)}

    def improve(self, place: int, solution: Solution) -> Float64:
        """Return the steps of the background and of the bands, end to end."""
        if not (others := self._others(place, solution.is_used)):
            return np.zeros(len(backgrounds.POWERS) + BANDS)
        seen = (self._corrected(other, solution).seen_at(*self._seen_from(place, other)) for other in others)
        own, striped = self._corrected(place, solution), bool(solution.is_striped[place])
        return np.concatenate(backgrounds.improvement(own, seen, striped))

    def row_offsets(self, place: int, solution: Solution) -> Float32:
        measured, scale = self.measured(place), solution.flux_scales[place]
        assert measured.binned
        rows, counts, bands = (
            measured.binned.rows / np.float32(scale),
            measured.binned.row_counts,
            solution.bands[place],
        )
        return backgrounds.row_offsets(rows, counts, measured.noise / scale, self.coarse(place, solution), bands)


def matches_of(pairs: Rows) -> tuple[Sequence[tuple[int, int]], list[alignment.Match]]:
    places = list(zip(pairs["first"].tolist(), pairs["second"].tolist()))
    return places, [alignment.Match(int(row["matches"]), row["difference"], row["weight"]) for row in pairs]
