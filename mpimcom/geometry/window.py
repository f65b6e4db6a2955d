"""A rectangle of whole pixels or stamps."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from types import EllipsisType

import numpy as np

from mpimcom.arrays import Float64, Integers, Mask, Numbers

Cell = tuple[int, int]  # (row, column) of a pixel, a stamp or a group


@dataclass(frozen=True, order=True)
class Window:
    """A rectangle of pixels, counted from 0. As in a slice, the upper bounds are excluded.

    Parameters
    ----------
    y0, y1 : int
        The first row, and the row after the last.
    x0, x1 : int
        The same for the columns.

    Examples
    --------
    >>> window = mpimcom.Window(10, 20, 0, 50)
    >>> window.shape
    (10, 50)
    >>> window.slices
    (slice(10, 20, None), slice(0, 50, None))
    """

    y0: int
    y1: int
    x0: int
    x1: int

    @classmethod
    def square(cls, side: int) -> Window:
        return cls(0, side, 0, side)

    @classmethod
    def around(cls, y: int, x: int, radius: int) -> Window:
        return cls(y - radius, y + radius + 1, x - radius, x + radius + 1)

    @classmethod
    def bounding(cls, y: Numbers, x: Numbers) -> Window:
        return cls(int(np.floor(y.min())), int(np.ceil(y.max())) + 1, int(np.floor(x.min())), int(np.ceil(x.max())) + 1)

    @property
    def shape(self) -> tuple[int, int]:
        return max(self.y1 - self.y0, 0), max(self.x1 - self.x0, 0)

    @property
    def middle(self) -> tuple[float, float]:
        """(y, x)"""
        return (self.y0 + self.y1 - 1) / 2, (self.x0 + self.x1 - 1) / 2

    @property
    def middle_pixel(self) -> Window:
        return Window.around((self.y0 + self.y1) // 2, (self.x0 + self.x1) // 2, 0)

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.y0, self.y1), slice(self.x0, self.x1)

    @property
    def rows(self) -> Integers:
        return np.arange(self.y0, self.y1)

    @property
    def columns(self) -> Integers:
        return np.arange(self.x0, self.x1)

    def __bool__(self) -> bool:
        return bool(self.y1 > self.y0 and self.x1 > self.x0)

    def __and__(self, other: Window) -> Window:
        return Window(max(self.y0, other.y0), min(self.y1, other.y1), max(self.x0, other.x0), min(self.x1, other.x1))

    def __or__(self, other: Window) -> Window:
        return Window(min(self.y0, other.y0), max(self.y1, other.y1), min(self.x0, other.x0), max(self.x1, other.x1))

    def cells(self) -> Iterator[Cell]:
        """Yield each (y, x), row by row."""
        return ((y, x) for y in range(self.y0, self.y1) for x in range(self.x0, self.x1))

    def holds(self, y: Float64 | Integers, x: Float64 | Integers) -> Mask:
        """Which points round to a pixel of the window."""
        return (y >= self.y0 - 0.5) & (y < self.y1 - 0.5) & (x >= self.x0 - 0.5) & (x < self.x1 - 0.5)

    def grown(self, margin: int) -> Window:
        return Window(self.y0 - margin, self.y1 + margin, self.x0 - margin, self.x1 + margin)

    def shifted(self, dy: int, dx: int) -> Window:
        return Window(self.y0 + dy, self.y1 + dy, self.x0 + dx, self.x1 + dx)

    def scaled(self, factor: int) -> Window:
        return Window(self.y0 * factor, self.y1 * factor, self.x0 * factor, self.x1 * factor)

    def coarsened(self, factor: int) -> Window:
        """Return the cells of side `factor` that the window touches."""
        return Window(self.y0 // factor, -(-self.y1 // factor), self.x0 // factor, -(-self.x1 // factor))

    def within(self, outer: Window) -> tuple[EllipsisType, slice, slice]:
        """Return the index of this window in an array whose last two axes cover `outer`."""
        return (..., *self.shifted(-outer.y0, -outer.x0).slices)
