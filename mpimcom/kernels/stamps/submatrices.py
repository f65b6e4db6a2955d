"""The submatrices of A between the stamps of two PSF groups.

They are built together, as a *bundle*, because they share their overlap tables: each table is made, used and
dropped, so memory does not grow with the square of the exposures. A bundle is one flat array.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpimcom.arrays import Complexes, Float64, Integers
from mpimcom.geometry.window import Cell, Window
from mpimcom.kernels.mapping import Mapper
from mpimcom.kernels.pixels import BlockPixels, one_stamp
from mpimcom.kernels.stamps.selection import accepts
from mpimcom.psf.interpolate import Points, interpolate_pairs
from mpimcom.psf.overlap import Overlaps
from mpimcom.stopwatch import Stopwatch


def group_of(stamp: Cell) -> Cell:
    """PSF groups start at the ring of stamps round the block."""
    return (stamp[0] + 1) // 2, (stamp[1] + 1) // 2


def group_stamps(group: Cell) -> Window:
    return Window(2 * group[0] - 1, 2 * group[0] + 1, 2 * group[1] - 1, 2 * group[1] + 1)


@dataclass(frozen=True)
class Bundle:
    """The layout of a bundle. `first` is not after `second`, and each block's row stamp is the earlier one."""

    pixels: BlockPixels
    first: Cell
    second: Cell
    reach: int = 2  # in stamps; pixels further apart never serve one output pixel
    radius: float = math.inf  # of acceptance, in output pixels. Pairs that no output stamp accepts are left blank
    circles: bool = False  # whether each output pixel has its own circle, so that pairs further apart are blank too

    @cached_property
    def places(self) -> dict[tuple[Cell, Cell], tuple[int, int, int]]:
        """For each pair of stamps that an output stamp can use: start, rows and columns."""
        totals = [self.pixels.counts_in(group_stamps(g)).sum(0).ravel().tolist() for g in (self.first, self.second)]
        places, start = {}, 0
        for s, rows in zip(group_stamps(self.first).cells(), totals[0]):
            for t, columns in zip(group_stamps(self.second).cells(), totals[1]):
                if max(abs(s[0] - t[0]), abs(s[1] - t[1])) <= self.reach and (s <= t or self.first != self.second):
                    places[min(s, t), max(s, t)] = (start, rows, columns) if s <= t else (start, columns, rows)
                    start += rows * columns
        return places

    @property
    def size(self) -> int:
        return sum(rows * columns for _, rows, columns in self.places.values())

    def blocks(self, flat: Float64) -> dict[tuple[Cell, Cell], Float64]:
        return {pair: flat[at : at + m * n].reshape(m, n) for pair, (at, m, n) in self.places.items()}

    def _users(self, cell: Cell, xy: Float64, side: int) -> Integers:
        """A bit for each output stamp that accepts a pixel. No two stamps that a pair of pixels reaches share a bit."""
        users = np.zeros(xy.shape[1], np.int64)
        for near in Window.around(*cell, 1).cells():
            users[accepts(near, xy, side, self.radius) | (near == cell)] |= 1 << (near[0] % 7 * 7 + near[1] % 7)
        return users

    def _side(self, group: Cell, side: int, samples_per_pixel: float) -> tuple[Points, Integers, Integers, Integers]:
        """Return positions in samples, and by (exposure, stamp): start in them, start in the stamp, and count."""
        stamps = group_stamps(group)
        counts = self.pixels.counts_in(stamps)[self.pixels.present(stamps)].reshape(-1, 4)
        places = {cell: self.pixels.take(one_stamp(cell)).xy for cell in stamps.cells()}
        users = np.concatenate([self._users(cell, xy, side) for cell, xy in places.items()])
        points = Points(np.hstack(list(places.values())) * samples_per_pixel, users)
        in_stamp = counts.cumsum(0) - counts
        return points, in_stamp + (counts.sum(0).cumsum() - counts.sum(0)), in_stamp, counts

    def _destinations(self, both_orders: bool) -> Integers:
        """Rows of (first's stamp, second's stamp, start, step per first's pixel, step per second's pixel)."""
        rows = []
        for a, s in enumerate(group_stamps(self.first).cells()):
            for b, t in enumerate(group_stamps(self.second).cells()):
                if place := self.places.get((min(s, t), max(s, t))):
                    if s <= t:
                        rows.append((a, b, place[0], place[2], 1))
                    if s >= t and both_orders:
                        rows.append((a, b, place[0], 1, place[2]))
        return np.array(rows, np.int64).T

    def build(
        self,
        spectra: tuple[Complexes, Complexes],
        overlaps: Overlaps,
        stamp_side: int,
        samples_per_pixel: float,
        flat_penalty: float,
        out: Float64,
        mapper: Mapper = map,
    ) -> list[Stopwatch]:
        """Fill `out`. `spectra` has each group's PSFs, for the exposures present in it."""
        present = [self.pixels.present(group_stamps(group)) for group in (self.first, self.second)]
        first, start_i, offset_i, count_i = self._side(self.first, stamp_side, samples_per_pixel)
        second, start_j, offset_j, count_j = self._side(self.second, stamp_side, samples_per_pixel)
        spans = {-1: (0, self.reach + 1), 0: (-2, 2), 1: (-self.reach - 1, 0)}  # of rᵢ − rⱼ, in stamps
        limits = [span for axis in (0, 1) for span in spans[self.second[axis] - self.first[axis]]]
        lags = overlaps.lags(*np.array(limits) * stamp_side * samples_per_pixel)
        apart = 2 * self.radius * samples_per_pixel if self.circles else math.inf
        same = self.first == self.second
        destinations = {both: self._destinations(both) for both in (False, True)}

        def fill(e: int) -> Stopwatch:
            watch = Stopwatch()
            for f in range(e if same else 0, len(present[1])):
                a, b, corner, row_step, column_step = destinations[not same or e != f]
                corner = corner + offset_i[e, a] * row_step + offset_j[f, b] * column_step
                i, j = start_i[e, a], start_j[f, b]
                jobs = np.column_stack([i, i + count_i[e, a], j, j + count_j[f, b], corner, row_step, column_step])
                share = (present[0][e] == present[1][f]) - 1 / np.sqrt(len(present[0]) * len(present[1]))
                with watch("overlaps"):
                    table = overlaps.table(spectra[0][e], spectra[1][f], lags)
                with watch("interpolate"):
                    interpolate_pairs(table, -lags.x0, -lags.y0, flat_penalty * share, first, second, jobs, out, apart)
            return watch

        return list(mapper(fill, range(len(present[0]))))
