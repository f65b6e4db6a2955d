"""One block of a mosaic. Pixels and stamps count from the padded block's lower left corner."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mpimcom.arrays import Float64, Mask
from mpimcom.errors import ConfigError
from mpimcom.geometry.grid import Grid
from mpimcom.geometry.ramp import ramp
from mpimcom.geometry.sphere import Projection
from mpimcom.geometry.window import Cell, Window


def fade_weights(size: int, fade: int) -> Float64:
    """Weights along a patch `size` pixels long. Where two patches overlap they sum to one."""
    weights = np.ones(size)
    weights[: 2 * fade] = ramp(np.arange(1, 2 * fade + 1) / (2 * fade + 1))
    return weights * weights[::-1]


def block_number(grid: Grid, block: int | Sequence[int]) -> int:
    """Return the number of a block that is given by that, or as (bx, by)."""
    side = grid.blocks_per_side
    bx, by = block if isinstance(block, Sequence) else divmod(block, side)
    if not (0 <= bx < side and 0 <= by < side):
        raise ConfigError(f"there is no block {block} in a mosaic of {side} × {side} (BLOCK)")
    return bx * side + by


@dataclass(frozen=True)
class BlockGeometry:
    grid: Grid
    number: int

    @property
    def index(self) -> tuple[int, int]:
        """(bx, by)"""
        return divmod(self.number, self.grid.blocks_per_side)

    @property
    def name(self) -> str:
        return "{:02d}_{:02d}".format(*self.index)

    @property
    def first(self) -> BlockGeometry:
        """Block 00_00, whose pixels are the mosaic's."""
        return BlockGeometry(self.grid, 0)

    @property
    def stamp_side(self) -> int:
        return self.grid.stamp_side

    @property
    def pixel_arcsec(self) -> float:
        return self.grid.pixel_arcsec

    @property
    def stamp_arcsec(self) -> float:
        return self.stamp_side * self.pixel_arcsec

    @property
    def native_per_pixel(self) -> float:
        return self.pixel_arcsec / self.grid.native_arcsec

    @property
    def stamps(self) -> Window:
        return Window.square(self.grid.block_stamps + 2 * self.grid.pad)

    @property
    def pixels(self) -> Window:
        return self.stamps.scaled(self.stamp_side)

    @property
    def unpadded(self) -> Window:
        """The stamps that belong to this block alone."""
        return self.stamps.grown(-self.grid.pad)

    @property
    def mosaic_offset(self) -> Cell:
        """Stamps from the first block's corner to this one's."""
        bx, by = self.index
        return by * self.grid.block_stamps, bx * self.grid.block_stamps

    @cached_property
    def computed(self) -> Window:
        """The unpadded stamps and the padding that PADSIDES asks for."""
        (bx, by), last = self.index, self.grid.blocks_per_side - 1
        outer = "B" * (by == 0) + "T" * (by == last) + "L" * (bx == 0) + "R" * (bx == last)
        sides = {"all": "BTLR", "none": "", "auto": outer}.get(self.grid.pad_sides, self.grid.pad_sides)
        bottom, top, left, right = (0 if side in sides else self.grid.pad for side in "BTLR")
        return Window(bottom, self.stamps.y1 - top, left, self.stamps.x1 - right)

    @cached_property
    def wanted(self) -> Mask:
        """Which stamps to coadd: the computed ones, up to STOP in the order of 2×2 groups."""
        wanted = np.zeros(self.stamps.shape, bool)
        wanted[self.computed.slices] = True
        if self.grid.stop:
            rows, columns = np.indices(self.computed.shape).reshape(2, -1)
            beyond = np.lexsort((columns, rows, columns // 2, rows // 2))[self.grid.stop :]
            wanted[rows[beyond] + self.computed.y0, columns[beyond] + self.computed.x0] = False
        return wanted

    @property
    def cell_pixels(self) -> Window | None:
        """The skycell or the oblong, if there is one, on this block's pixels. It lies in the middle of the mosaic."""
        if not self.grid.shape:
            return None
        (height, width), side = self.grid.shape, self.grid.block_side
        whole, pad = side * self.grid.blocks_per_side, self.grid.pad * self.stamp_side
        x0, y0 = (pad + (whole - size) // 2 - side * b for size, b in zip((width, height), self.index))
        return Window(y0, y0 + height, x0, x0 + width)

    @property
    def is_wanted(self) -> bool:
        """False for a block that lies outside an oblong mosaic."""
        return self.cell_pixels is None or bool(self.cell_pixels & self.unpadded.scaled(self.stamp_side))

    @cached_property
    def projection(self) -> Projection:
        grid, centre = self.grid, self.grid.centre
        if grid.is_skycell and (cell := self.cell_pixels):
            return replace(centre, x0=centre.x0 + cell.x0, y0=centre.y0 + cell.y0)
        middle = (grid.blocks_per_side - 1) / 2
        x0, y0 = ((self.pixels.x1 - 1) / 2 - grid.block_side * (b - middle) for b in self.index)
        return replace(centre, x0=x0, y0=y0)

    def scaled_arcsec(self, arcsec: float) -> float:
        """Return a margin or a reach, scaled to this mosaic's native pixel."""
        return arcsec * self.grid.length_scale

    def faded(self, stamps: Window) -> Window:
        """The pixels of some stamps, with their transition pixels."""
        return stamps.scaled(self.stamp_side).grown(self.grid.fade)

    def fade_image(self, pixels: Window) -> Float64:
        rows, columns = (fade_weights(size, self.grid.fade) for size in pixels.shape)
        return np.outer(rows, columns)

    def summed_fade(self, stamps: Window) -> Float64:
        """The sum of the fade images of those of some stamps that are wanted."""
        one = fade_weights(self.stamp_side + 2 * self.grid.fade, self.grid.fade)
        along_y, along_x = (
            np.array([np.pad(one, (k * self.stamp_side, (count - 1 - k) * self.stamp_side)) for k in range(count)])
            for count in stamps.shape
        )
        return along_y.T @ self.wanted[stamps.slices] @ along_x


def wanted_blocks(grid: Grid) -> list[int]:
    """Return the numbers of the blocks that make up a mosaic."""
    numbers = range(grid.blocks_per_side**2)
    if grid.is_skycell or not grid.shape:
        return list(numbers)
    return [number for number in numbers if BlockGeometry(grid, number).is_wanted]
