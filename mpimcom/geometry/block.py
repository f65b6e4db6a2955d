"""One block of a mosaic. Pixels and stamps count from the padded block's lower left corner."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mpimcom.arrays import Float64, Mask
from mpimcom.config.model import Config, SkyCell
from mpimcom.errors import ConfigError
from mpimcom.geometry.ramp import ramp
from mpimcom.geometry.sphere import Projection
from mpimcom.geometry.window import Cell, Window
from mpimcom.instruments.roman.facts import NATIVE_PIXEL_ARCSEC


def fade_weights(size: int, fade: int) -> Float64:
    """Weights along a patch `size` pixels long. Where two patches overlap they sum to one."""
    weights = np.ones(size)
    weights[: 2 * fade] = ramp(np.arange(1, 2 * fade + 1) / (2 * fade + 1))
    return weights * weights[::-1]


def cell_projection(cell: SkyCell) -> Projection:
    centre, corner = (cell.ra_projection_center, cell.dec_projection_center), (cell.x0_projection, cell.y0_projection)
    return Projection(
        *centre, cell.pixel_scale * 3600, *corner, 180 + cell.orientat_projection_center, "TAN", cell.mirrored
    )


def block_number(config: Config, block: int | Sequence[int]) -> int:
    """Of a block that is given by its number or as (bx, by)."""
    side = config.blocks_per_side
    bx, by = block if isinstance(block, Sequence) else divmod(block, side)
    if not (0 <= bx < side and 0 <= by < side):
        raise ConfigError(f"there is no block {block} in a mosaic of {side} × {side} (BLOCK)")
    return bx * side + by


@dataclass(frozen=True)
class BlockGeometry:
    config: Config
    number: int

    @property
    def index(self) -> tuple[int, int]:
        """(bx, by)"""
        return divmod(self.number, self.config.blocks_per_side)

    @property
    def name(self) -> str:
        return "{:02d}_{:02d}".format(*self.index)

    @property
    def stamp_side(self) -> int:
        return self.config.output_size[1]

    @property
    def pixel_arcsec(self) -> float:
        return self.config.output_size[2]

    @property
    def stamp_arcsec(self) -> float:
        return self.stamp_side * self.pixel_arcsec

    @property
    def native_per_pixel(self) -> float:
        return self.pixel_arcsec / NATIVE_PIXEL_ARCSEC

    @property
    def stamps(self) -> Window:
        return Window.square(self.config.output_size[0] + 2 * self.config.pad)

    @property
    def pixels(self) -> Window:
        return self.stamps.scaled(self.stamp_side)

    @property
    def unpadded(self) -> Window:
        """The stamps that belong to this block alone."""
        return self.stamps.grown(-self.config.pad)

    @property
    def mosaic_offset(self) -> Cell:
        """Stamps from the first block's corner to this one's."""
        bx, by = self.index
        return by * self.config.output_size[0], bx * self.config.output_size[0]

    @cached_property
    def computed(self) -> Window:
        """The unpadded stamps and the padding that PADSIDES asks for."""
        (bx, by), last = self.index, self.config.blocks_per_side - 1
        outer = "B" * (by == 0) + "T" * (by == last) + "L" * (bx == 0) + "R" * (bx == last)
        sides = {"all": "BTLR", "none": "", "auto": outer}.get(self.config.pad_sides, self.config.pad_sides)
        bottom, top, left, right = (0 if side in sides else self.config.pad for side in "BTLR")
        return Window(bottom, self.stamps.y1 - top, left, self.stamps.x1 - right)

    @cached_property
    def wanted(self) -> Mask:
        """Which stamps to coadd: the computed ones, up to STOP in the order of 2×2 groups."""
        wanted = np.zeros(self.stamps.shape, bool)
        wanted[self.computed.slices] = True
        if self.config.stop:
            rows, columns = np.indices(self.computed.shape).reshape(2, -1)
            beyond = np.lexsort((columns, rows, columns // 2, rows // 2))[self.config.stop :]
            wanted[rows[beyond] + self.computed.y0, columns[beyond] + self.computed.x0] = False
        return wanted

    @property
    def cell_pixels(self) -> Window | None:
        """The skycell, if there is one, on this block's pixels. It lies in the middle of the mosaic."""
        if not (cell := self.config.skycell):
            return None
        side, pad = self.config.output_size[0] * self.stamp_side, self.config.pad * self.stamp_side
        whole = side * self.config.blocks_per_side
        x0, y0 = (pad + (whole - size) // 2 - side * b for size, b in zip((cell.nx, cell.ny), self.index))
        return Window(y0, y0 + cell.ny, x0, x0 + cell.nx)

    @cached_property
    def projection(self) -> Projection:
        config = self.config
        side = config.output_size[0] * self.stamp_side
        if config.skycell and (cell := self.cell_pixels):
            own = cell_projection(config.skycell)
            return replace(own, x0=own.x0 + cell.x0, y0=own.y0 + cell.y0)
        x0, y0 = ((self.pixels.x1 - 1) / 2 - side * (b - (config.blocks_per_side - 1) / 2) for b in self.index)
        return Projection(*config.centre, self.pixel_arcsec, x0, y0, config.pole_longitude)

    def faded(self, stamps: Window) -> Window:
        """The pixels of some stamps, with their transition pixels."""
        return stamps.scaled(self.stamp_side).grown(self.config.fade)

    def fade_image(self, pixels: Window) -> Float64:
        rows, columns = (fade_weights(size, self.config.fade) for size in pixels.shape)
        return np.outer(rows, columns)

    def summed_fade(self, stamps: Window) -> Float64:
        """The sum of the fade images of those of some stamps that are wanted."""
        one = fade_weights(self.stamp_side + 2 * self.config.fade, self.config.fade)
        along_y, along_x = (
            np.array([np.pad(one, (k * self.stamp_side, (count - 1 - k) * self.stamp_side)) for k in range(count)])
            for count in stamps.shape
        )
        return along_y.T @ self.wanted[stamps.slices] @ along_x
