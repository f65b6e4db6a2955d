"""The exposures on one square of sky, each on its own pixels, and what they say together about a place."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpimcom.arrays import Float32, Float64, Integers, Mask, Reals
from mpimcom.cleaning.filters import box_greatest, box_mean, sort_layers, taken
from mpimcom.geometry.window import Window


@dataclass(frozen=True)
class Frame:
    """One exposure's usable pixels. Values and variances are in units of its background's noise."""

    xy: Float64  # (2, pixel): native pixels from the square's centre
    rows: Integers  # on the detector
    columns: Integers
    values: Float32
    variance: Float32
    gain: float  # its units for one that is common to all frames
    is_filled: Mask  # whether a value only stands in for a saturated one

    @cached_property
    def _corner(self) -> Integers:
        return np.array([self.columns.min(), self.rows.min()])

    @cached_property
    def shape(self) -> tuple[int, int]:
        return int(np.ptp(self.rows)) + 1, int(np.ptp(self.columns)) + 1

    @cached_property
    def _places(self) -> Integers:
        return ((self.rows - self._corner[1]) * self.shape[1] + self.columns - self._corner[0]).astype(np.int32)

    @cached_property
    def affine(self) -> Float64:
        """(column, row) on the detector = affine @ (x, y, 1)."""
        some = slice(None, None, 1 + self.rows.size // 500)
        terms = np.vstack([self.xy[:, some], np.ones(self.rows[some].size)])
        return np.linalg.lstsq(terms.T, np.stack([self.columns[some], self.rows[some]], 1))[0].T.astype(np.float64)

    @cached_property
    def half_rows(self) -> Integers:
        """Each pixel's row of the image, plus the number of rows if it lies in the row's second half."""
        is_present = self._numbers >= 0
        middles = is_present @ np.arange(self.shape[1], dtype=np.float32) / np.maximum(is_present.sum(1), 1)
        rows = self.rows - self._corner[1]
        return np.asarray((self.columns - self._corner[0] > middles[rows]) * self.shape[0] + rows, np.int32)

    @property
    def is_placeable(self) -> bool:
        """A few pixels at a detector's corner, or one row of them, don't show which way it lies."""
        return self.rows.size >= 50 and min(self.shape) >= 3 and abs(np.linalg.det(self.affine[:, :2])) > 0.1

    def image(self, values: Reals | Mask, fill: float = 0) -> Float32:
        return taken(values, self._numbers, fill)

    def listed(self, image: Reals | Mask) -> Float32:
        return taken(image, self._places)

    @cached_property
    def _numbers(self) -> Integers:
        """The image of each pixel's place in the lists, or −1."""
        numbers = np.full(self.shape, -1, np.int32)
        numbers.ravel()[self._places] = np.arange(self.rows.size)
        return numbers

    def positions_of(self, rows: Float64, columns: Float64) -> Float64:
        """Return (2, point): the x and y of some points of its `image`."""
        on_detector = np.array([columns, rows]) + self._corner[:, None]
        return np.linalg.solve(self.affine[:, :2], on_detector - self.affine[:, 2:]).astype(np.float64)

    def pixels_at(self, rows: Integers, columns: Integers) -> Integers:
        """Return the places in the lists of some pixels of its `image`."""
        return self._numbers[rows, columns]

    def around(self, x: float, y: float, radius: int) -> tuple[Integers, Window]:
        """Return the places in the lists, or −1, of the pixels round a point, and their square on the detector."""
        column, row = np.rint(self.affine @ (x, y, 1)).astype(int).tolist()
        whole = Window(0, self.shape[0], 0, self.shape[1]).shifted(*self._corner[::-1].tolist())
        window = Window.around(row, column, radius) & whole
        return (self._numbers[window.within(whole)] if window else np.zeros((0, 0), np.int32)), window

    def nearby_greatest(self, values: Reals) -> Float32:
        """The image of the greatest of each pixel and its eight neighbours."""
        return box_greatest(self.image(values, -np.inf), 3)

    def places_of(self, x: Reals, y: Reals) -> Integers:
        """The nearest pixel of the flattened image to each point of a grid, or −1 if that is outside it."""
        column, row = (
            np.rint(np.add.outer(by_y * y + (constant - corner), by_x * x)).astype(np.int32)
            for (by_x, by_y, constant), corner in zip(self.affine, self._corner)
        )
        inside = (row >= 0) & (row < self.shape[0]) & (column >= 0) & (column < self.shape[1])
        return np.where(inside, row * self.shape[1] + column, -1)


class Stack:
    """A grid of native pixels on the square, at each point of which the frames that have data there are compared."""

    def __init__(self, frames: Sequence[Frame], period: float) -> None:
        side = int(period) + 1
        line = np.arange(side) - (side - 1) / 2
        self._looks, self._nearest = [], []
        for frame in frames:
            column, row = np.clip((frame.xy + side / 2).astype(np.int32), 0, side - 1)
            self._nearest.append(row * side + column)
            # A frame with several bad pixels at a place could have missed a star's core, unless it has that pixel.
            has_pixel = frame.image(np.ones(frame.rows.size, np.float32))
            looks = frame.places_of(line, line)
            self._looks.append(np.where(taken(box_mean(has_pixel, 3) + has_pixel / 9, looks) > 0.7, looks, -1))
        self.depth: Integers = np.array([looks >= 0 for looks in self._looks]).sum(0, np.int32)

    def on_grid(self, images: Sequence[Float32], absent: float) -> Float32:
        layers = np.empty((len(images), *self.depth.shape), np.float32)
        for image, looks, layer in zip(images, self._looks, layers):
            taken(image, looks, absent, layer)
        return layers

    def in_order(self, images: Sequence[Float32], absent: float) -> Float32:
        """The same, rising at each place."""
        return sort_layers(self.on_grid(images, absent))

    @property
    def half_side(self) -> float:
        return (len(self.depth) - 1) / 2

    def _ranked(self, images: Sequence[Float32], ranks: Integers) -> Float32:
        """It is infinite where no frame has data."""
        places = np.arange(ranks.size, dtype=np.int32).reshape(ranks.shape)
        return taken(self.in_order(images, np.inf), ranks * ranks.size + places)

    def median(self, images: Sequence[Float32]) -> Float32:
        """The lower median, so that of two frames the lesser counts."""
        return self._ranked(images, np.maximum(self.depth - 1, 0) // 2)

    def lower_third(self, images: Sequence[Float32]) -> Float32:
        """It stands even if most frames are hit at one place. Of three or more, it is never the least."""
        return self._ranked(images, np.maximum((self.depth - 1) // 3, self.depth >= 3))

    def at_pixels(self, grid: Reals | Integers | Mask, frame: int) -> Float32:
        return taken(grid, self._nearest[frame])
