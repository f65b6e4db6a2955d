"""The surroundings of very bright sources, where the errors of the PSF's wings stand above the noise."""

import numpy as np

from mpimcom.arrays import Float32, Reals
from mpimcom.geometry.window import Window
from mpimcom.sources.peaks import local_peaks

WIDEST_FWHMS = 40  # the greatest radius of a mask
_BRIGHT = 3000.0  # a peak over the sky's noise, from which a source is masked
_FIRST_FWHMS = 4.5  # the radius of its mask then. The wings fall as the cube of the radius
_GREATEST_ERROR = 0.002  # of the peak


def wing_errors(data: Reals, noise: float, fwhm: float) -> Float32:
    """Return the error that bright sources' wings may have in each pixel, or 0 where that is under the sky's."""
    errors, whole = np.zeros(data.shape, np.float32), Window(0, len(data), 0, data.shape[1])
    if not noise:
        return errors
    data = np.nan_to_num(data)
    for row, column in zip(*local_peaks(data, data > _BRIGHT * noise, 2)):
        radius = fwhm * min(_FIRST_FWHMS * np.cbrt(data[row, column] / (_BRIGHT * noise)), WIDEST_FWHMS)
        square = Window.around(row, column, int(radius)) & whole
        distances = np.maximum(np.hypot(square.rows[:, None] - row, square.columns - column), 1)
        own = np.minimum(noise * (radius / distances) ** 3, _GREATEST_ERROR * data[row, column])
        errors[square.slices] = np.maximum(errors[square.slices], own * (distances <= radius))
    return errors


def sky_error(errors: Reals) -> float:
    """Return the median of a coadd's errors, which is the sky's."""
    errors = errors[::4, ::4]
    return float(np.median(errors[errors > 0])) if (errors > 0).any() else 0.0
