"""Finding the rings round saturated stars, where the least error of the PSF or of a lost core is above the noise."""

import numpy as np

from mpimcom.arrays import Mask, Reals
from mpimcom.coadding.spreading import near
from mpimcom.model.filters import box_greatest, box_mean
from mpimcom.psf.model import fwhm_by_area
from mpimcom.recipe.thresholds import Thresholds

_CRESTS = 2.0  # FWHMs from a trough, within which its crests lie
_RINGS = 12  # FWHMs from a saturated core, within which troughs are looked for


def ringing(image: Reals, errors: Reals, usable: Mask, is_saturated: Mask, psf: Reals, thresholds: Thresholds) -> Mask:
    """Return the pixels near troughs. No light is negative, so a sound image has none below its sky.

    A trough must be deeper than the noise, a small share of the light nearby, and the PSF's own troughs allow.
    """
    fwhm = fwhm_by_area(psf)

    def side(reach_fwhms: float) -> int:
        return 2 * round(reach_fwhms * fwhm) + 1

    image = np.where(usable, image, np.float32(0))
    smoothed = box_mean(image, side(1))  # which evens the rings out
    sky = -box_greatest(-smoothed, side(_CRESTS))
    # In a crowd the gaps between the stars are troughs too.
    is_sparse = box_mean(smoothed - sky < thresholds.significant * errors, side(2 * _CRESTS)) > 0.5
    share = np.float32(thresholds.typical_model_error - min(psf.min() / psf.max(), 0))
    is_trough = sky - image > thresholds.significant * errors + share * (box_greatest(image, side(1)) - sky)
    is_trough &= is_sparse & ~is_saturated & (box_greatest(is_saturated, side(_RINGS)) > 0)
    rows, columns = np.nonzero(is_trough & (box_greatest(~usable, side(_CRESTS)) == 0))
    return near(np.array([columns, rows], float), _CRESTS * fwhm, image.shape) & usable
