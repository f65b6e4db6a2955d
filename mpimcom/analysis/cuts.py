"""The cut that a lensing analysis should make: which places have a PSF that can be relied on."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mpimcom.arrays import Integers, Mask
from mpimcom.geometry.window import Window
from mpimcom.mosaic.mosaic import Mosaic
from mpimcom.products.maps import Flag

CUT_FLAGS = Flag.NO_DATA | Flag.THIN | Flag.POOR_PSF | Flag.SATURATED | Flag.UNCONVERGED
CUT_ARCSEC = 0.25  # along x and y, from a flagged pixel
DEEP = 4  # exposures
_PARTIAL = 0.25  # of the weight that an exposure has in its fullest neighbouring stamp


@dataclass(frozen=True)
class Cut:
    """Over the pixels of a block, without its padding."""

    window: Window
    is_deep: Mask
    is_kept: Mask

    def keeps(self, row: int, column: int) -> bool:
        return bool(self.is_kept[row - self.window.y0, column - self.window.x0])


def _depths(mosaic: Mosaic, number: int, target: int) -> Integers:
    """The exposures in each unpadded stamp, without those that only clip it."""
    block = mosaic.block(number)
    weights = np.abs(block.weights[target])
    is_there = weights > _PARTIAL * ndimage.maximum_filter(weights, (1, 3, 3))
    return np.count_nonzero(is_there[block.geometry.unpadded.within(block.geometry.stamps)], axis=0)


def block_cut(mosaic: Mosaic, number: int, target: int) -> Cut:
    """Blocks with no DQ are cut on their depth and their holes alone."""
    own, side = mosaic.own_pixels(number), mosaic.first.stamp_side
    reach = round(mosaic.first.scaled_arcsec(CUT_ARCSEC) / mosaic.first.pixel_arcsec)
    around, is_deep = own.grown(reach), (_depths(mosaic, number, target) >= DEEP).repeat(side, 0).repeat(side, 1)
    if "DQ" in mosaic.block(number).map_names:
        is_flagged = (np.nan_to_num(mosaic.read("DQ", around, target)).astype(np.int16) & CUT_FLAGS.value) != 0
    else:
        is_flagged = mosaic.no_data(around)
    is_near_flag = ndimage.maximum_filter(is_flagged, 2 * reach + 1)[own.within(around)]
    return Cut(own, is_deep, is_deep & ~is_near_flag)
