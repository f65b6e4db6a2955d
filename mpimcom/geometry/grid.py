"""The pixels of a whole mosaic, and how they are cut into blocks and stamps."""

from dataclasses import dataclass

from mpimcom.geometry.sphere import Projection


@dataclass(frozen=True)
class Grid:
    """The pixels of a mosaic, which is a square of square blocks, each a square of square stamps."""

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
    length_scale: float  # the factor, for this size of native pixel, on margins and reaches that are given in arcsec

    @property
    def block_side(self) -> int:
        """In pixels, without the padding."""
        return self.block_stamps * self.stamp_side

    @property
    def side(self) -> int:
        """In pixels, without the padding round the outside."""
        return self.blocks_per_side * self.block_side

    @property
    def has_overlaps(self) -> bool:
        """Whether any stamp is coadded by two blocks."""
        return self.blocks_per_side > 1 and self.pad > 0 and self.pad_sides not in ("auto", "none")
