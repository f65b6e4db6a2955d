"""Which footprints cover a region of an output grid."""

from functools import lru_cache

import numpy as np

from mpimcom.arrays import Float64, Integers
from mpimcom.exposures.footprints import Footprints
from mpimcom.geometry.sphere import Projection, dot, unit_vectors
from mpimcom.geometry.window import Window

_NEXT_CORNER = [1, 2, 3, 0]


class Coverage:
    """Footprints on one projection. Regions are quickest to ask about column by column, which is the blocks' order."""

    def __init__(self, footprints: Footprints, projection: Projection) -> None:
        facing = dot(footprints.corners[:, 0], unit_vectors(projection.ra, projection.dec)) > 0  # and placed
        self._indices = np.flatnonzero(facing)
        self._x, self._y = projection.to_pixel(footprints.corners[self._indices])
        self._slack = footprints.slack_arcsec[self._indices] / projection.pixel_arcsec + 1
        self._left, self._right = self._x.min(1) - self._slack, self._x.max(1) + self._slack
        self._bottom, self._top = self._y.min(1) - self._slack, self._y.max(1) + self._slack
        self._tallest = (self._top - self._bottom).max(initial=0)
        self._column = lru_cache(maxsize=1)(self._find_column)

    def _find_column(self, x0: int, x1: int) -> tuple[Integers, Float64]:
        """The footprints between two columns, and their lowest rows, in the order of those."""
        inside = np.flatnonzero((self._right > x0) & (self._left < x1))
        inside = inside[np.argsort(self._bottom[inside])]
        return inside, self._bottom[inside]

    def _near(self, region: Window) -> Integers:
        column, bottoms = self._column(region.x0, region.x1)
        start, stop = np.searchsorted(bottoms, [region.y0 - self._tallest, region.y1])
        return np.sort(column[start:stop][self._top[column[start:stop]] > region.y0])

    def _depths(self, near: Integers, points_x: Float64, points_y: Float64) -> Float64:
        """Distance of each point inside each side of each quadrilateral: shape (footprint, side, point)."""
        x, y = self._x[near], self._y[near]
        dx, dy = x[:, _NEXT_CORNER] - x, y[:, _NEXT_CORNER] - y
        inward = np.sign(dx[:, :1] * dy[:, 1:2] - dy[:, :1] * dx[:, 1:2]) / np.hypot(dx, dy)
        x, y, dx, dy = x[..., None], y[..., None], dx[..., None], dy[..., None]
        return inward[..., None] * (dx * (points_y - y) - dy * (points_x - x))

    def survey(self, region: Window, samples: int = 8) -> tuple[Integers, Integers]:
        """Return the indices of the footprints that may touch the region, and their count on a grid of points in it."""
        near = self._near(region)
        corners_x, corners_y = np.array([[region.x0, region.x1] * 2, [region.y0] * 2 + [region.y1] * 2], float)
        touching = near[self._depths(near, corners_x, corners_y).max(2).min(1) > -self._slack[near]]
        rows, columns = (np.indices((samples, samples)).reshape(2, -1) + 0.5) / samples
        depths = self._depths(touching, region.x0 + columns * region.shape[1], region.y0 + rows * region.shape[0])
        return self._indices[touching], (depths.min(1) > 0).sum(0).reshape(samples, samples)


def touching(footprints: Footprints, projection: Projection, region: Window) -> Integers:
    """Return the indices of the exposures that may reach a region of an output grid."""
    return Coverage(footprints, projection).survey(region, 1)[0]
