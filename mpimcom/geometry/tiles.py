"""The Sky kernel's tiles. They depend on the config alone, so every block and every run has the same grid."""

import math
from dataclasses import dataclass
from functools import cached_property

from mpimcom.geometry.block import BlockGeometry
from mpimcom.geometry.window import Window


@dataclass(frozen=True)
class TileGrid:
    geometry: BlockGeometry

    @cached_property
    def stamps_per_tile(self) -> int:
        """As many as SKYTILE allows, evened out so that the last tile of a row is not nearly empty."""
        across = self.geometry.stamps.x1
        most = max(int(self.geometry.config.tile_arcsec / self.geometry.stamp_arcsec), 1)
        return math.ceil(across / math.ceil(across / most))

    @property
    def margin(self) -> float:
        """Output pixels from a tile's stamps to the edge of its periodic square."""
        return self.geometry.config.margin_arcsec / self.geometry.pixel_arcsec + self.geometry.config.fade

    @property
    def period(self) -> float:
        """The side of the periodic square, in output pixels."""
        return self.stamps_per_tile * self.geometry.stamp_side + 2 * self.margin

    @cached_property
    def tiles(self) -> list[Window]:
        """The stamps of each tile that has any to compute, row by row. Tiles may overhang the block."""
        side = self.stamps_per_tile
        shift = self.geometry.config.tile_shift % side
        cells = self.geometry.computed.shifted(-shift, -shift).coarsened(side).cells()
        return [Window.around(row, column, 0).scaled(side).shifted(shift, shift) for row, column in cells]

    def centre(self, tile: Window) -> tuple[float, float]:
        """(x, y) in output pixels."""
        pixels = tile.scaled(self.geometry.stamp_side)
        return (pixels.x0 + pixels.x1 - 1) / 2, (pixels.y0 + pixels.y1 - 1) / 2
