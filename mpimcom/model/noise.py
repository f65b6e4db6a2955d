"""The noise of an exposure's background, and the weight that follows from it."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mpimcom.arrays import Float64, Mask, Reals
from mpimcom.model.robust import robust_sigma

_SAMPLE = 200_000
_LEAST_SAMPLE = 200
_AMPLE_SAMPLE = 2000
_TRUSTED_RATIO = 1.3  # of the measured noise to the stated, beyond which a file's errors are scaled up
_OVERSTATED_RATIO = 1.6  # of the stated noise to the measured, beyond which they are scaled down
_CROWDED = 1.25  # the scatter of all the pixels over that of the emptiest places
_TIED = 0.1  # the share of pixels with one value, above which the sky has only a few photons in each
_LEAST_PHOTONS = 0.01  # in a pixel
_BLANK_RUN = 255  # equal pixels along a row, which are a blank part of the detector
_HEAVIEST = 16.0  # the greatest weight of the exposures that carry half of a coadd
_ROUNDING = 1e-5  # of the values, below which scatter is not noise


@dataclass(frozen=True)
class Noise:
    sigma: float  # 0 for a simulation that has none
    variance_scale: float = 1.0  # by which the file's own variances must be multiplied
    is_noiseless: bool = False  # whatever its errors say
    has_few_photons: bool = False  # so that many pixels have just the sky's median


def measured_sigma(image: Reals, good: Mask) -> tuple[float, bool]:
    """Return the noise, and whether the field is so crowded that even its emptiest places may overstate it.

    It comes from second differences along rows, which neither stripes nor gradients enter. They skip a pixel, since
    interpixel capacitance correlates neighbours. The rows on either side tell where sources lie, and share no noise.
    Only the emptier half of the image is used, since stars' wings and photons raise the scatter of the rest.
    """
    step = max(image.size // _SAMPLE, 1)
    rows, usable = image[1:-1:step].astype(np.float64), good[1:-1:step]
    differences = rows[:, :-4] + rows[:, 4:] - 2 * rows[:, 2:-2]
    is_used = usable[:, :-4] & usable[:, 4:] & usable[:, 2:-2] & (differences != 0)  # part of a detector may be blank
    if (differences := differences[is_used]).size < _LEAST_SAMPLE:
        return 0.0, False
    beside = ndimage.uniform_filter1d(image[:-2:step].astype(np.float64) + image[2::step], 7)[:, 2:-2][is_used]
    emptier, emptiest = (
        differences[beside <= np.quantile(beside, min(max(share, least / differences.size), 1))]
        for share, least in ((0.5, _AMPLE_SAMPLE), (0.05, _LEAST_SAMPLE))
    )
    is_crowded = robust_sigma(differences) > _CROWDED * robust_sigma(emptiest)
    differences = emptiest if robust_sigma(emptier) > _CROWDED * robust_sigma(emptiest) else emptier
    sigma = robust_sigma(differences) / np.sqrt(6)
    # What scatter a noiseless image has comes from its sources, and is far from Gaussian.
    is_noise = np.mean(np.abs(differences) < 0.1 * np.sqrt(6) * sigma) < 0.15
    is_noise = is_noise and sigma > _ROUNDING * np.median(np.abs(rows[usable]))
    return sigma * is_noise, is_crowded


def sparse_sigma(image: Reals, good: Mask) -> float:
    """Return the noise of a sky with so few photons that medians fail; or 0 if the image is not of such a sky.

    Neighbouring pixels share a source's light, and no photon of the sky. So the noise is the rms of their differences,
    wherever the rows on either side are empty.
    """
    step = max(image.size // _SAMPLE, 1)
    rows = image[1:-1:step].astype(np.float64)
    is_pair = good[1:-1:step, 1:] & good[1:-1:step, :-1]
    is_pair &= ndimage.grey_closing(np.abs(np.diff(rows)), (1, _BLANK_RUN)) > 0
    if np.count_nonzero(is_pair) < _AMPLE_SAMPLE:
        return 0.0
    beside = ndimage.uniform_filter1d(image[:-2:step].astype(np.float64) + image[2::step], 15)[:, 1:]
    is_pair &= beside <= np.quantile(beside[is_pair], 0.7)
    left, right = rows[:, :-1][is_pair], rows[:, 1:][is_pair]
    differences = np.abs(left - right)
    is_tied = differences <= 0.01 * np.quantile(differences, 1 - _LEAST_PHOTONS)
    if not _TIED < is_tied.mean() < 1 - _LEAST_PHOTONS:
        return 0.0
    photons = differences / np.quantile(differences[~is_tied], 0.1)
    is_counted = np.mean(np.abs(photons - np.rint(photons))[~is_tied] < 0.2) > 0.7
    is_sky = photons < 8 + 5 * np.median(photons)  # or it is a cosmic ray
    variance = np.mean(differences[is_sky] ** 2) / 2
    is_white = variance > 0.8 * np.var(left[is_sky])
    return float(np.sqrt(variance)) if is_counted and is_white else 0.0


def background_noise(image: Reals, variance: Reals | None, good: Mask) -> Noise:
    """Most pixels are sky, so the median variance leaves out the sources' own photons.

    A weight that followed those would make the PSF depend on brightness.
    """
    sparse = sparse_sigma(image, good)
    measured, is_crowded = (sparse, False) if sparse else measured_sigma(image, good)
    step = max(image.size // _SAMPLE, 1)
    stated = np.zeros(0) if variance is None else variance[::step][good[::step]]
    stated = stated[np.isfinite(stated) & (stated > 0)]
    if stated.size < max(_LEAST_SAMPLE, 0.5 * good[::step].sum()):
        return Noise(measured, 0.0, is_noiseless=not measured, has_few_photons=bool(sparse))
    sigma = float(np.sqrt(np.median(stated)))
    is_wrong = measured > _TRUSTED_RATIO * sigma or 0 < measured < sigma / _OVERSTATED_RATIO
    if is_wrong and not is_crowded:
        return Noise(measured, (measured / sigma) ** 2)
    return Noise(sigma, is_noiseless=not measured or (is_crowded and measured < sigma / 10))


def typical_noise(sigmas: Float64) -> float:
    """Return the noise of an exposure of unit weight, for which κ and Σ have their usual meaning.

    It is the median. But if a few long exposures carry the coadd, κ must still hold them.
    """
    if not (sigmas := np.sort(sigmas[sigmas > 0])).size:
        return 0.0
    of_half_the_weight = sigmas[np.searchsorted(np.cumsum(sigmas**-2), np.sum(sigmas**-2) / 2)]
    return float(min(np.median(sigmas), _HEAVIEST**0.5 * of_half_the_weight))
