"""Finding the pixels of a chip that hold no data, though no mask says so."""

import numpy as np
from astropy.stats import mad_std
from scipy import ndimage

from mpimcom.arrays import Mask, Stored

_SAMPLE_ROWS = 256
_PATCH = np.ones((3, 3), bool)
_CLEAR_SIGMAS = 8  # below the sky, where no noise reaches
_MOST_TRUE_ZEROS = 0.2  # the share of a sky's pixels that may be zero, for a patch of zeros still to be beyond chance
_LEAST_TURNS = 0.5  # the share of pixels above or below both of their neighbours: 2/3 in noise, and few without it
_SOLID = np.ones((8, 8), bool)


def _sample(values: Stored, is_taken: Mask) -> Stored:
    """Return some rows, with NaN for the pixels that are not taken."""
    some_rows = slice(None, None, 1 + len(values) // _SAMPLE_ROWS)
    return np.where(is_taken[some_rows], values[some_rows], np.nan)


def _is_noisy(sample: Stored) -> bool:
    steps = np.diff(sample)
    turns = steps[:, 1:] * steps[:, :-1]
    return bool(np.count_nonzero(turns < 0) > _LEAST_TURNS * np.count_nonzero(np.abs(turns) > 0))


def pixel_noise(sample: Stored) -> float:
    """Return σ from the differences of neighbours, which sources and gradients hardly affect. NaN is left out."""
    steps = np.diff(sample)
    steps = steps[np.isfinite(steps)]
    return float(mad_std(steps)) / 2**0.5 if steps.size else 0.0


def _filled(values: Stored, filler: float) -> Mask:
    """Return those of the pixels with some value that cannot have it by chance."""
    has_value = values == filler
    if np.count_nonzero(has_value) < 2:
        return np.zeros(values.shape, bool)
    lines = has_value.all(axis=1, keepdims=True) | has_value.all(axis=0, keepdims=True)
    others = _sample(values, ~has_value & np.isfinite(values))
    if not _is_noisy(others):  # a simulation without noise has true zeros
        return lines
    if np.nanmedian(others) - filler > _CLEAR_SIGMAS * pixel_noise(others) > 0:
        return has_value
    patches = ndimage.binary_opening(has_value, _PATCH)
    is_common = np.count_nonzero(has_value & ~patches) > _MOST_TRUE_ZEROS * np.count_nonzero(~patches)
    has_few_photons = is_common or np.nanmedian(others) == 1  # so that most pixels that are not 0 hold 1
    return lines if has_few_photons else lines | patches


def blank_pixels(values: Stored) -> Mask | None:
    """Return where a chip is filled with zeros, or with a value such as -9999. Return None if it is nowhere."""
    with np.errstate(all="ignore"):
        is_blank = _filled(values, 0)
        if (lowest := np.fmin.reduce(values, axis=None)) < 0:
            is_blank |= _filled(values, lowest)
    return is_blank if is_blank.any() else None


def seems_inverted(is_rejected: Mask) -> bool:
    """Return whether a mask rejects most pixels and leaves only specks and lines, as if it marked the good ones."""
    if not 0.5 < is_rejected.mean() < 1:
        return False
    left = ~is_rejected
    return bool(np.count_nonzero(ndimage.binary_opening(left, _SOLID)) < 0.5 * np.count_nonzero(left))
