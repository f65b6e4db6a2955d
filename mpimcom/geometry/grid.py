"""The pixels of a whole mosaic, and how they are cut into blocks and stamps."""

from __future__ import annotations

from dataclasses import dataclass

from mpimcom.config.model import Config, SkyCell
from mpimcom.geometry.sphere import Projection


def cell_projection(cell: SkyCell) -> Projection:
    centre = cell.ra_projection_center, cell.dec_projection_center
    reference = cell.x0_projection, cell.y0_projection
    pole_longitude = 180 + cell.orientat_projection_center
    return Projection(*centre, cell.pixel_scale * 3600, *reference, pole_longitude, "TAN", cell.mirrored)


@dataclass(frozen=True)
class Grid:
    """All that the geometry needs of a config."""

    centre: Projection  # a skycell's own; otherwise with its origin on the mosaic's middle
    pixel_arcsec: float
    native_arcsec: float  # the unit of length
    blocks_per_side: int
    block_stamps: int  # on a side, without the padding
    stamp_side: int  # in pixels
    pad: int  # stamps
    pad_sides: str
    fade: int  # pixels
    stop: int
    shape: tuple[int, int] | None  # (height, width) of the part that is wanted, if that is not all
    is_skycell: bool

    @classmethod
    def of(cls, config: Config) -> Grid:
        block_stamps, stamp_side, pixel_arcsec = config.output_size
        centre = Projection(*config.centre, pixel_arcsec, pole_longitude=config.pole_longitude)
        shape = (config.image_shape[1], config.image_shape[0]) if config.image_shape else None
        if cell := config.skycell:
            centre, shape = cell_projection(cell), (cell.ny, cell.nx)
        return cls(
            centre=centre,
            pixel_arcsec=pixel_arcsec,
            native_arcsec=config.native_arcsec,
            blocks_per_side=config.blocks_per_side,
            block_stamps=block_stamps,
            stamp_side=stamp_side,
            pad=config.pad,
            pad_sides=config.pad_sides,
            fade=config.fade,
            stop=config.stop,
            shape=shape,
            is_skycell=cell is not None,
        )

    @property
    def block_side(self) -> int:
        """In pixels, without the padding."""
        return self.block_stamps * self.stamp_side
