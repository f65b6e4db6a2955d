"""The variance of an exposure's science pixels, once the calibration has measured its noise."""

import numpy as np

from mpimcom.arrays import Float32, Reals
from mpimcom.exposures.exposure import Exposure
from mpimcom.geometry.window import Window


def corrected_variance(exposure: Exposure, window: Window, science: Reals | None = None) -> Float32:
    """The file's own if it can be trusted; or else the background's, plus the sources' photons if the gain is known.

    Pass the scaled `science` if it has been read already.
    """
    adjustment = exposure.adjustment
    with np.errstate(all="ignore"):
        if adjustment.variance_scale and (stated := exposure.variance(window)) is not None:
            return (stated * adjustment.variance_scale).astype(np.float32)
        variance = np.full(window.shape, adjustment.noise**2, np.float32)
        if adjustment.noise and (electron := exposure.flux_per_electron() * adjustment.scale) > 0:
            science = exposure.science(window) * adjustment.scale if science is None else science
            # Counts that could be the background's own noise are in its variance already.
            variance += electron * np.where(science > 3 * adjustment.noise, science, 0).astype(np.float32)
    return variance
