"""Drawing point sources on one frame's pixels. Positions are native pixels from the square's centre."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from mpimcom.arrays import Float64, Integers
from mpimcom.cleaning.frames import Frame
from mpimcom.psf.interpolate import BORDER, bordered, interpolate_grids

_STEP = 0.1  # pixels, of the differences that give a PSF's derivatives
_OFFSETS = _STEP * np.array([[0, 1, -1, 0, 0, 1, -1], [0, 0, 0, 1, -1, 1, -1]])
_DERIVATIVES = np.array(
    [[2, 0, 0, 0, 0, 0, 0], [0, 1, -1, 0, 0, 0, 0], [0, 0, 0, 1, -1, 0, 0],
     [-4, 2, 2, 0, 0, 0, 0], [-4, 0, 0, 2, 2, 0, 0], [2, -1, -1, -1, -1, 1, 1]]
) / (2 * _STEP ** np.array([0, 1, 1, 2, 2, 2])[:, None])  # fmt: skip
TERMS = len(_DERIVATIVES)  # of a source: its flux, two first derivatives by its position, and three second ones


class PsfTable:
    """One frame's PSF."""

    def __init__(self, frame: Frame, psf: Callable[[], Float64], oversampling: int) -> None:
        """`psf` is only called when it is needed."""
        self.frame = frame
        self._psf = psf
        self._scale = oversampling

    @cached_property
    def _table(self) -> Float64:
        return bordered(self._psf()) * self._scale**2

    @property
    def reach(self) -> int:
        return (max(self._table.shape) - 2 * BORDER) // (2 * self._scale)

    @cached_property
    def fwhm(self) -> float:
        return 2 * math.sqrt(np.count_nonzero(self._table > self._table.max() / 2) / math.pi) / self._scale

    @cached_property
    def sharpness(self) -> Float64:
        """Its peak over the mean of the two pixels beside that: along a column, and along a row."""
        row, column = np.unravel_index(self._table.argmax(), self._table.shape)
        steps = np.array([-1, 1]) * self._scale
        beside = self._table[row + steps, column].mean(), self._table[row, column + steps].mean()
        return self._table.max() / np.maximum(beside, 1e-3 * self._table.max())

    def stars(self, x: float, y: float, radius: int, positions: Float64) -> tuple[Integers, Float64]:
        """Return the pixels round a point, and (source, pixel): sources of unit flux at some positions (2, source)."""
        frame = self.frame
        numbers, window = frame.around(x, y, radius)
        if not (pixels := numbers[numbers >= 0]).size:
            return pixels, np.zeros((positions.shape[1], 0))
        nearest = pixels[np.hypot(frame.xy[0, pixels] - x, frame.xy[1, pixels] - y).argmin()]
        moves = positions - frame.xy[:, [nearest]]
        on_detector = frame.affine[:, :2] @ moves + [[frame.columns[nearest]], [frame.rows[nearest]]]
        along_x, along_y = (np.array(self._table.shape[::-1])[:, None] - 1) / 2 - self._scale * on_detector
        drawn = np.empty((positions.shape[1], *window.shape))
        grid_x, grid_y = (-self._scale * each.astype(float) for each in (window.columns, window.rows))
        interpolate_grids(self._table, along_x, along_y, grid_x, grid_y, np.arange(len(drawn)), drawn)
        return pixels, frame.gain * drawn[:, numbers >= 0]

    def blend(self, positions: Float64, radius: int) -> tuple[Integers, Float64]:
        """Return the pixels within about `radius` of some sources (2, source), and (term, source, pixel)."""
        middle = (positions.max(1) + positions.min(1)) / 2
        radius += round(float(np.abs(positions - middle[:, None]).max()))
        stepped = (positions[:, None] + _OFFSETS[..., None]).reshape(2, -1)
        pixels, drawn = self.stars(middle[0], middle[1], radius, stepped)
        return pixels, np.tensordot(_DERIVATIVES, drawn.reshape(_OFFSETS.shape[1], positions.shape[1], pixels.size), 1)

    def terms(self, x: float, y: float, radius: int) -> tuple[Integers, Float64]:
        """Return the pixels round a point, and (term, pixel) for a source there."""
        pixels, terms = self.blend(np.array([[x], [y]]), radius)
        return pixels, terms[:, 0]
