"""The exposures on one tile, each on its own pixels, and what they say together about a position."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpimcom.arrays import Float32, Float64, Integers, Mask, Reals
from mpimcom.model.filters import box_greatest, box_mean, sort_layers, taken

_LEAST_PIXELS = 50  # that show which way a detector lies
_AFFINE_SAMPLE = 500


@dataclass(frozen=True)
class Frame:
    """A list of one exposure's usable pixels. Values and variances are in units of its background's noise."""

    xy: Float64  # (2, pixel): native pixels from the tile's centre
    rows: Integers  # on the detector
    columns: Integers
    values: Float32
    variance: Float32
    scale: float  # its value for a flux of 1 in the frames' common unit; in a SceneFit, the typical noise over its own
    is_filled: Mask  # whether a value only stands in for a saturated one

    @cached_property
    def corner(self) -> Integers:
        """The first column and row of its `image`, on the detector."""
        return np.array([self.columns.min(), self.rows.min()])

    @cached_property
    def shape(self) -> tuple[int, int]:
        return int(np.ptp(self.rows)) + 1, int(np.ptp(self.columns)) + 1

    @cached_property
    def _in_image(self) -> Integers:
        return ((self.rows - self.corner[1]) * self.shape[1] + self.columns - self.corner[0]).astype(np.int32)

    @cached_property
    def indices(self) -> Integers:
        """The image of each pixel's index in the list, or −1."""
        indices = np.full(self.shape, -1, np.int32)
        indices.ravel()[self._in_image] = np.arange(self.rows.size)
        return indices

    @cached_property
    def affine(self) -> Float64:
        """(column, row) on the detector = affine @ (x, y, 1)."""
        some = slice(None, None, 1 + self.rows.size // _AFFINE_SAMPLE)
        terms = np.vstack([self.xy[:, some], np.ones(self.rows[some].size)])
        return np.linalg.lstsq(terms.T, np.stack([self.columns[some], self.rows[some]], 1))[0].T.astype(np.float64)

    @property
    def is_placeable(self) -> bool:
        """A few pixels at a detector's corner, or one row of them, don't show which way it lies."""
        if self.rows.size < _LEAST_PIXELS or min(self.shape) < 3:
            return False
        return bool(abs(np.linalg.det(self.affine[:, :2])) > 0.1)

    def image(self, values: Reals | Mask, fill: float = 0) -> Float32:
        return taken(values, self.indices, fill)

    def listed(self, image: Reals | Mask) -> Float32:
        return taken(image, self._in_image)

    def nearby_greatest(self, values: Reals) -> Float32:
        """Return the image of the greatest of each pixel and its eight neighbours."""
        return box_greatest(self.image(values, -np.inf), 3)

    def nearest(self, x: Reals, y: Reals) -> Integers:
        """Return the pixel of the flattened image that is nearest to each position, or −1 if that is outside it."""
        column, row = (
            np.rint(by_x * x + (by_y * y + (constant - corner))).astype(np.int32)
            for (by_x, by_y, constant), corner in zip(self.affine, self.corner)
        )
        inside = (row >= 0) & (row < self.shape[0]) & (column >= 0) & (column < self.shape[1])
        return np.where(inside, row * self.shape[1] + column, -1)


class Stack:
    """A grid of native pixels on the tile, at each point of which the frames that have data there are compared."""

    def __init__(self, frames: Sequence[Frame], period: float) -> None:
        side = int(period) + 1
        self.half_side = (side - 1) / 2
        line = np.arange(side) - self.half_side
        self._frame_pixels = []  # for each frame, its pixel at each point of the grid
        self._grid_points = []  # and the point at each of its pixels
        for frame in frames:
            column, row = np.clip((frame.xy + side / 2).astype(np.int32), 0, side - 1)
            self._grid_points.append(row * side + column)
            # With under 7 of the 9 pixels at a position, the middle one counting twice, it could miss a star's core.
            has_pixel = frame.image(np.ones(frame.rows.size, np.float32))
            nearest = frame.nearest(line, line[:, None])
            has_data = taken(box_mean(has_pixel, 3) + has_pixel / 9, nearest) > 0.7
            self._frame_pixels.append(np.where(has_data, nearest, -1))
        self.depth: Integers = np.array([each >= 0 for each in self._frame_pixels]).sum(0, np.int32)

    def on_grid(self, images: Sequence[Float32 | Mask], absent: float) -> Float32:
        """Return (frame, y, x), from an image of each frame."""
        layers = np.empty((len(images), *self.depth.shape), np.float32)
        for image, pixels, layer in zip(images, self._frame_pixels, layers):
            taken(image, pixels, absent, layer)
        return layers

    def ranked(self, images: Sequence[Float32], ranks: Integers) -> Float32:
        """Return the value of some rank at each point, counted from 0 for the least. It is infinite with no data."""
        points = np.arange(ranks.size, dtype=np.int32).reshape(ranks.shape)
        return taken(sort_layers(self.on_grid(images, np.inf)), np.maximum(ranks, 0) * ranks.size + points)

    def median(self, images: Sequence[Float32]) -> Float32:
        """Return the lower median, so that of two frames the lesser counts."""
        return self.ranked(images, (self.depth - 1) // 2)

    def lower_third(self, images: Sequence[Float32]) -> Float32:
        """It stands even if most frames are hit at one position. Of three or more, it is never the least."""
        return self.ranked(images, np.maximum((self.depth - 1) // 3, np.where(self.depth >= 3, 1, 0)))

    def at_pixels(self, grid: Reals | Integers | Mask, frame: int) -> Float32:
        return taken(grid, self._grid_points[frame])

    def within(self, reach: float) -> Mask:
        """Return the points that are within some distance of the centre, along x and y."""
        is_near = np.abs(np.arange(len(self.depth)) - self.half_side) < reach
        return np.outer(is_near, is_near)

    def positions(self, rows: Integers, columns: Integers) -> Float64:
        """Return (2, point): the x and y of some points."""
        return np.array([columns, rows], np.float64) - self.half_side
