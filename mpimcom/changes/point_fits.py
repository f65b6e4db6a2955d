"""The flux of a point source in one exposure's residuals."""

from typing import NamedTuple

import numpy as np

from mpimcom.arrays import Float64, Integers, Reals
from mpimcom.changes.epochs import Epoch

RADIUS = 4  # pixels
_PSF_ERROR = 0.03  # of the brightest value in a fit
_CLIP = 5.0
_MOST_DROPPED = 12


def photon_variance(epoch: Epoch) -> float:
    """What a unit of light adds to a pixel's variance. Weights from a pixel's own value would bias the flux."""
    frame = epoch.table.frame
    is_lit = epoch.is_sound & (frame.values > 8) & ~frame.is_filled
    return max(float(np.median((frame.variance[is_lit] - 1) / frame.values[is_lit])), 0) if is_lit.any() else 0.0


class PointFit(NamedTuple):
    flux: float
    error: float
    chi2: float  # for each pixel
    dropped: int  # outlying pixels


class Aperture:
    """One epoch's pixels round a place."""

    def __init__(self, epoch: Epoch, x: float, y: float, photons: float) -> None:
        self.epoch, self._photons = epoch, photons
        self.pixels: Integers
        self.pixels, terms = epoch.table.terms(x, y, RADIUS)
        self.terms: Float64 = terms[:3]  # the PSF, and its slopes
        self.shape: Float64 = terms[0]

    @property
    def light(self) -> float:
        """The share of the source that the pixels hold."""
        return float(self.shape.sum() / self.epoch.table.frame.gain)

    def weights(self, model: Reals, flux: float) -> Float64:
        return 1 / (1 + self._photons * np.maximum(model[self.pixels] + flux * self.shape, 0))

    def fit(self, values: Reals, model: Reals, only_sound: bool = False) -> PointFit:
        """The cleaning may have taken a transient for an outlier, so a pixel goes only if the source leaves it one."""
        residuals, is_sound = (values[self.pixels] - model[self.pixels]).astype(float), self.epoch.is_sound[self.pixels]
        is_used, flux, passes = is_sound | (not only_sound), 0.0, 0
        while True:
            weights = self.weights(model, flux) * is_used
            strength = float(weights @ self.shape**2) + 1e-30
            flux, passes = float((weights * self.shape) @ residuals / strength), passes + 1
            variance = 1 / self.weights(model, flux) + (_PSF_ERROR * flux * self.shape.max(initial=0)) ** 2
            chis = (residuals - flux * self.shape) / np.sqrt(variance) * is_used
            doubts = chis * ~is_sound
            if doubts.max(initial=0) > _CLIP and np.count_nonzero(~is_used) < _MOST_DROPPED:
                is_used[doubts.argmax()] = False
            elif passes > 1:
                return PointFit(flux, strength**-0.5, float(chis @ chis / max(is_used.sum(), 1)), int((~is_used).sum()))
