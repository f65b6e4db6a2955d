"""Which footprints cover a region of an output grid."""

from collections.abc import Sequence

import numpy as np

from mpimcom.arrays import Array
from mpimcom.geometry.sphere import Projection
from mpimcom.geometry.window import Window
from mpimcom.inputs.index import Footprint


class Coverage:
    def __init__(self, footprints: Sequence[Footprint]) -> None:
        self.unplaced = [footprint for footprint in footprints if footprint.corners is None]
        self.placed = [footprint for footprint in footprints if footprint.corners is not None]
        self._corners = np.array([footprint.corners for footprint in self.placed]).reshape(-1, 4, 3)
        self._slack_arcsec = np.array([footprint.slack_arcsec for footprint in self.placed])

    @staticmethod
    def _depths(x: Array, y: Array, points_x: Array, points_y: Array) -> Array:
        """Distance of each point inside each side of each quadrilateral: shape (footprint, side, point)."""
        dx, dy = np.roll(x, -1, axis=1) - x, np.roll(y, -1, axis=1) - y
        inward = np.sign(dx[:, :1] * dy[:, 1:2] - dy[:, :1] * dx[:, 1:2]) / np.hypot(dx, dy)
        x, y, dx, dy = x[..., None], y[..., None], dx[..., None], dy[..., None]
        return inward[..., None] * (dx * (points_y - y) - dy * (points_x - x))

    def survey(self, projection: Projection, region: Window, samples: int = 8) -> tuple[list[Footprint], Array]:
        """Return the footprints that may touch the region, sorted, and their count on a grid of points in it."""
        x, y = projection.to_pixel(self._corners)
        slack = self._slack_arcsec / projection.pixel_arcsec + 1
        overlap_x = (x.max(1) + slack > region.x0) & (x.min(1) - slack < region.x1)
        near = np.flatnonzero(overlap_x & (y.max(1) + slack > region.y0) & (y.min(1) - slack < region.y1))
        x, y = x[near], y[near]
        corners = np.array([region.x0, region.x1] * 2), np.repeat([region.y0, region.y1], 2)
        touching = near[self._depths(x, y, *corners).max(2).min(1) > -slack[near]]
        rows, columns = (np.indices((samples, samples)).reshape(2, -1) + 0.5) / samples
        depths = self._depths(x, y, region.x0 + columns * region.shape[1], region.y0 + rows * region.shape[0])
        found = [self.placed[k] for k in touching] + self.unplaced
        counts = (depths.min(1) > 0).sum(0).reshape(samples, samples)
        return sorted(found, key=lambda footprint: (footprint.obsid, footprint.sca)), counts
