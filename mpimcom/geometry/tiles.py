"""The Sky kernel's tiles. They depend on the config alone, so every block and every run has the same grid."""

import math
from dataclasses import dataclass
from functools import cached_property

from mpimcom.geometry.block import BlockGeometry
from mpimcom.geometry.window import Window


@dataclass(frozen=True)
class TileGrid:
    geometry: BlockGeometry
    tile_arcsec: float  # at most, without the margins
    margin_arcsec: float
    shift: int = 0  # stamps

    @cached_property
    def stamps_per_tile(self) -> int:
        """As many as SKYTILE allows, evened out so that the last tile of a row is not nearly empty."""
        across = self.geometry.stamps.x1
        most = max(int(self.tile_arcsec / self.geometry.stamp_arcsec), 1)
        return math.ceil(across / math.ceil(across / most))

    @property
    def margin(self) -> float:
        """Output pixels from a tile's stamps to the edge of its periodic square."""
        return self.margin_arcsec / self.geometry.pixel_arcsec + self.geometry.grid.fade

    @property
    def period(self) -> float:
        """The side of the periodic square, in output pixels."""
        return self.stamps_per_tile * self.geometry.stamp_side + 2 * self.margin

    @property
    def _shift(self) -> int:
        return self.shift % self.stamps_per_tile

    @cached_property
    def _cells(self) -> Window:
        return self.geometry.computed.shifted(-self._shift, -self._shift).coarsened(self.stamps_per_tile)

    def _stamps_of(self, cells: Window) -> Window:
        return cells.scaled(self.stamps_per_tile).shifted(self._shift, self._shift)

    @property
    def count(self) -> int:
        return math.prod(self._cells.shape)

    @property
    def area(self) -> Window:
        """The stamps of all the tiles."""
        return self._stamps_of(self._cells)

    @cached_property
    def tiles(self) -> list[Window]:
        """The stamps of each tile that has any to compute, row by row. Tiles may overhang the block."""
        return [self._stamps_of(Window.around(row, column, 0)) for row, column in self._cells.cells()]

    def reach(self, stamps: Window) -> Window:
        """The stamps whose input pixels some tiles use."""
        return stamps.grown(math.ceil(self.margin / self.geometry.stamp_side))

    def centre(self, tile: Window) -> tuple[float, float]:
        """(x, y) in output pixels."""
        pixels = tile.scaled(self.geometry.stamp_side)
        return (pixels.x0 + pixels.x1 - 1) / 2, (pixels.y0 + pixels.y1 - 1) / 2
