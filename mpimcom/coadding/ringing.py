"""Finding where a coadd rings: round a star so bright that the least error of its PSF stands above the noise."""

import numpy as np

from mpimcom.arrays import Mask, Reals
from mpimcom.coadding.spreading import near
from mpimcom.model.filters import box_greatest, box_mean
from mpimcom.recipe.thresholds import Thresholds

_REACH = 2.0  # FWHMs from a trough, within which its crests lie


def ringing(image: Reals, errors: Reals, usable: Mask, psf: Reals, thresholds: Thresholds) -> Mask:
    """Return the pixels near troughs. No light is negative, so a sound image has none below its sky.

    A trough must be deeper than the noise, a small share of the light nearby, and the PSF's own troughs allow.
    """
    fwhm = 2 * np.sqrt(np.count_nonzero(psf > psf.max() / 2) / np.pi)
    two, four = (2 * round(count * fwhm / 2) + 1 for count in (2, 4))  # the sides of squares, in FWHMs
    image = np.where(usable, image, np.float32(0))
    # Smoothing evens the rings out. In a crowd it also fills the gaps between stars, so it may not rise far above zero.
    sky = np.minimum(-box_greatest(-box_mean(image, two), four), thresholds.flank * errors)
    share = np.float32(thresholds.typical_model_error - min(psf.min() / psf.max(), 0))
    is_trough = sky - image > thresholds.significant * errors + share * (box_greatest(image, two) - sky)
    rows, columns = np.nonzero(is_trough & (box_greatest(~usable, four) == 0))
    return near(np.array([columns, rows], float), _REACH * fwhm, image.shape) & usable
