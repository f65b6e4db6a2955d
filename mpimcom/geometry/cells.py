"""The squares on which the stamp kernels' sky is modelled: fixed on the mosaic, so the same for every block."""

import math
from dataclasses import dataclass
from functools import cached_property

from mpimcom.geometry.block import BlockGeometry
from mpimcom.geometry.window import Window

_SIDE_ARCSEC = 22.0  # at most, without margins
_SMALLEST_ARCSEC = 8.0


@dataclass(frozen=True)
class CellGrid:
    """Cells are centred on the blocks' corners, where neighbours overlap. Places are the block's own pixels."""

    geometry: BlockGeometry
    used: Window  # the stamps whose input pixels the coadd uses
    margin_arcsec: float

    @cached_property
    def side(self) -> float:
        block_side = self.geometry.grid.block_side
        arcsec = block_side * self.geometry.pixel_arcsec / self.geometry.scaled_arcsec(1)
        if arcsec < _SMALLEST_ARCSEC:
            return block_side * math.ceil(_SMALLEST_ARCSEC / arcsec)
        return block_side / math.ceil(arcsec / _SIDE_ARCSEC)

    @property
    def period(self) -> float:
        return self.side + 2 * self.margin_arcsec / self.geometry.pixel_arcsec

    def _centre(self, cell: int, axis: int) -> float:
        """Whole on the mosaic, and so exact in every block."""
        offset = self.geometry.mosaic_offset[axis] - self.geometry.grid.pad
        return round(cell * self.side) - offset * self.geometry.stamp_side

    def _lower_edge(self, cell: int, axis: int) -> float:
        return (self._centre(cell - 1, axis) + self._centre(cell, axis)) / 2

    @cached_property
    def cells(self) -> Window:
        pixels, bounds = self.used.scaled(self.geometry.stamp_side), []
        for axis, (low, high) in enumerate(((pixels.y0, pixels.y1), (pixels.x0, pixels.x1))):
            first, last = ((place - self._centre(0, axis)) / self.side + 0.5 for place in (low - 1, high))
            bounds += [math.floor(first), math.floor(last) + 1]
        return Window(*bounds)

    def centre(self, row: int, column: int) -> tuple[float, float]:
        """(x, y)"""
        return self._centre(column, 1), self._centre(row, 0)

    def edges(self, row: int, column: int) -> tuple[tuple[float, float], tuple[float, float]]:
        """The lower and upper (x, y) of the pixels that a cell decides on."""
        low = self._lower_edge(column, 1), self._lower_edge(row, 0)
        return low, (self._lower_edge(column + 1, 1), self._lower_edge(row + 1, 0))

    def reach(self, row: int, column: int) -> Window:
        """The stamps that a cell's square touches."""
        x, y = map(round, self.centre(row, column))
        return Window.around(y, x, math.ceil(self.period / 2) + 1).coarsened(self.geometry.stamp_side)

    @property
    def area(self) -> Window:
        cells = self.cells
        return self.reach(cells.y0, cells.x0) | self.reach(cells.y1 - 1, cells.x1 - 1)
