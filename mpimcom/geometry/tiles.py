"""The Sky kernel's tiles. They depend on the config alone, so every block and every run has the same grid."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import pairwise, product

from mpimcom.geometry.block import BlockGeometry
from mpimcom.geometry.window import Window


@dataclass(frozen=True)
class TileGrid:
    geometry: BlockGeometry
    tile_arcsec: float  # at most, without the margins
    margin_arcsec: float
    shift: int = 0  # stamps
    is_shared: bool = False  # then the tiles are fixed on the mosaic, and straddle the edges of its blocks

    @cached_property
    def _pitch(self) -> Fraction:
        """As many stamps as SKYTILE allows, evened out so that the last tile of a row is not nearly empty."""
        across = self.geometry.grid.block_stamps if self.is_shared else self.geometry.stamps.x1
        most = max(int(self.tile_arcsec / self.geometry.stamp_arcsec), 1)
        pitch = Fraction(across, math.ceil(across / most))
        return pitch if self.is_shared else Fraction(math.ceil(pitch))

    @property
    def stamps_per_tile(self) -> int:
        """Shared tiles may have one fewer."""
        return math.ceil(self._pitch)

    @property
    def margin(self) -> float:
        """Output pixels from a tile's stamps to the edge of its periodic square."""
        return self.margin_arcsec / self.geometry.pixel_arcsec + self.geometry.grid.fade

    @property
    def period(self) -> float:
        """The side of the periodic square, in output pixels."""
        return self.stamps_per_tile * self.geometry.stamp_side + 2 * self.margin

    def _edges(self, low: int, high: int) -> list[int]:
        """Return the edges of the tiles that cover some rows, or columns, of stamps."""
        origin = self.shift + (self.geometry.grid.pad - self._pitch / 2) * self.is_shared
        first = math.ceil((low + 1 - origin) / self._pitch) - 1
        last = math.ceil((high - origin) / self._pitch)
        return [math.floor(origin + number * self._pitch) for number in range(first, last + 1)]

    @cached_property
    def tiles(self) -> list[Window]:
        """The stamps of each tile that has any to compute, row by row. Tiles may overhang the block."""
        computed = self.geometry.computed
        rows, columns = self._edges(computed.y0, computed.y1), self._edges(computed.x0, computed.x1)
        return [Window(*along_y, *along_x) for along_y, along_x in product(pairwise(rows), pairwise(columns))]

    @property
    def count(self) -> int:
        return len(self.tiles)

    @property
    def area(self) -> Window:
        """The stamps of all the tiles."""
        return self.tiles[0] | self.tiles[-1]

    def reach(self, stamps: Window) -> Window:
        """The stamps whose input pixels some tiles use."""
        return stamps.grown(math.ceil(self.margin / self.geometry.stamp_side + self.is_shared / 2))

    def centre(self, tile: Window) -> tuple[float, float]:
        """(x, y) in output pixels."""
        pixels = tile.scaled(self.geometry.stamp_side)
        return (pixels.x0 + pixels.x1 - 1) / 2, (pixels.y0 + pixels.y1 - 1) / 2
