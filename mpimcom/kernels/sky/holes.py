"""A preconditioner for the places that no exposure covers.

There only κ holds the sky, while the Fourier preconditioner assumes data everywhere, and conjugate gradients would
take thousands of steps. So the equations are also solved exactly on small overlapping squares that cover each
hole and its rim (additive Schwarz). This changes how fast the solution is found, and not the solution.
"""

from collections.abc import Sequence
from itertools import product

import ducc0
import numpy as np
import scipy.linalg
from scipy.ndimage import distance_transform_edt

from mpimcom.arrays import Complexes, Float32, Float64, Integers, Reals
from mpimcom.kernels.mapping import Mapper
from mpimcom.kernels.sky.modes import Modes, Waves
from mpimcom.kernels.sky.operator import View
from mpimcom.psf.interpolate import interpolate_grids

HOLE = 1.5  # native pixels from the nearest input pixel, beyond which the sky is in a hole
_WEIGHT = 0.3  # of a square's solution, since up to four overlap
_SIDE, _STRIDE = 32, 24  # of a square, in nodes
_PSF_REACH = 18.0  # native pixels
_TABLE_SAMPLES = 8  # to a native pixel
_CHUNK = 1024


def node_count(modes: Modes) -> int:
    """Along a side of the grid that samples the band critically."""
    return ducc0.fft.good_size(2 * modes.highest + 2, True)


def distance_to_data(modes: Modes, views: Sequence[View]) -> Float64:
    """In native pixels, at each node. Node 0 is at the tile's centre, and the grid wraps."""
    count = node_count(modes)
    empty = np.ones((count, count), bool)
    for view in views:
        column, row = np.rint(view.xy / modes.period * count).astype(int) % count
        empty[row, column] = False
    pad = min(int(2 * _PSF_REACH * count / modes.period), count)
    return distance_transform_edt(np.pad(empty, pad, "wrap"))[pad:-pad, pad:-pad] * modes.period / count


class HoleSolver:
    def __init__(
        self, modes: Modes, views: Sequence[View], kappa: float, distance: Float64, mapper: Mapper = map
    ) -> None:
        self.modes, self.kappa, self.count = modes, kappa, len(distance)
        self.step = modes.period / self.count
        side = min(_SIDE, self.count)
        reach = _PSF_REACH + side * self.step
        offsets = np.arange(-int(reach * _TABLE_SAMPLES) - 6, int(reach * _TABLE_SAMPLES) + 7) / _TABLE_SAMPLES
        waves = Waves(modes, offsets, offsets)
        tables = [(waves.image(view.psf[0]) * (self.step / modes.period)).astype(np.float64) for view in views]
        self.void = np.zeros(distance.shape, np.float32)
        inset = min((_SIDE - _STRIDE) // 2, side // 4)
        starts = range(-inset, self.count - inset, side - 2 * inset)
        corners = []
        for top, left in product(starts, starts):
            place = np.ix_(*((start + np.arange(side)) % self.count for start in (top, left)))
            if distance[place].min() > _PSF_REACH:  # no pixel sees this square, so its equations are κ s = rhs
                self.void[place] += _WEIGHT / kappa
            elif distance[place].max() > HOLE:
                corners.append((top, left))

        def square(corner: tuple[int, int]) -> tuple[Integers, Float32]:
            rows, columns = (start + np.arange(side) for start in corner)
            nodes = np.add.outer(rows % self.count * self.count, columns % self.count).ravel()
            return nodes, self._inverse(views, tables, offsets[0], columns * self.step, rows * self.step)

        self.squares = list(mapper(square, corners))

    def _inverse(self, views: Sequence[View], tables: list[Float64], origin: float, x: Reals, y: Reals) -> Float32:
        period, centre = self.modes.period, np.array([[x.mean()], [y.mean()]])
        matrix = np.zeros((x.size * y.size,) * 2)
        grid_x, grid_y = (x - x.mean()) * _TABLE_SAMPLES, (y - y.mean()) * _TABLE_SAMPLES
        for view, table in zip(views, tables):
            xy = (view.xy - centre + period / 2) % period - period / 2
            xy = (xy[:, (np.abs(xy) < _PSF_REACH + np.ptp(x) / 2).all(0)] - origin) * _TABLE_SAMPLES
            for start in range(0, xy.shape[1], _CHUNK):
                some_x, some_y = np.ascontiguousarray(xy[:, start : start + _CHUNK])
                response = np.empty((some_x.size, y.size, x.size))
                interpolate_grids(table, some_x, some_y, grid_x, grid_y, np.arange(some_x.size), response)
                rows = response.reshape(some_x.size, -1).astype(np.float32)
                matrix += rows.T @ rows
        matrix[np.diag_indices_from(matrix)] += self.kappa + 3e-7 * matrix.sum(1).max()  # above float32's rounding
        factor = scipy.linalg.cho_factor(matrix, overwrite_a=True, check_finite=False)[0]
        upper = np.triu(scipy.linalg.lapack.dpotri(factor, overwrite_c=True)[0])
        return (_WEIGHT * (upper + np.triu(upper, 1).T)).astype(np.float32)

    def __call__(self, residual: Complexes) -> Complexes:
        count, highest = self.count, self.modes.highest
        rows = np.arange(-highest, highest + 1)
        half = np.zeros((count, count // 2 + 1), residual.dtype)
        half[rows, : highest + 1] = residual
        image = ducc0.fft.c2r(half, lastsize=count, forward=False, inorm=1)
        result = image * self.void
        for nodes, inverse in self.squares:
            result.ravel()[nodes] += inverse @ image.ravel()[nodes].astype(np.float32)
        return ducc0.fft.r2c(result, inorm=1)[rows, : highest + 1]
