"""The variance of an exposure's pixels, once the calibration has measured its noise."""

import numpy as np

from mpimcom.arrays import Float32, Reals
from mpimcom.exposures.exposure import Exposure


def corrected_variance(exposure: Exposure, fluxes: Reals, stated: Reals | None) -> Float32:
    """Return the file's own variance if it can be trusted; or else the background's, plus the sources' photons.

    `fluxes` are on the mosaic's scale, as the result is. `stated` is as the exposure's reader gave it.
    """
    correction = exposure.correction
    with np.errstate(all="ignore"):
        if correction.variance_scale and stated is not None:
            return (stated * (correction.variance_scale * correction.scale**2)).astype(np.float32)
        variance = np.full(fluxes.shape, correction.noise**2, np.float32)
        if correction.noise and (electron := exposure.flux_per_electron() * correction.scale) > 0:
            # Counts that could be the background's own noise are in its variance already.
            is_source = fluxes > 3 * correction.noise + 2 * electron
            variance += electron * np.where(is_source, fluxes, 0).astype(np.float32)
    return variance
