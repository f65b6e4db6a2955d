"""The fluxes of point sources in one exposure's residuals."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from mpimcom.arrays import Float64, Integers, Reals
from mpimcom.changes.epochs import Epoch

RADIUS = 4  # pixels
_PSF_ERROR = 0.03  # of the brightest value in a fit
_CLIP = 5.0
_MOST_DROPPED = 12
_ONE_SOURCE = 0.7  # pixels, within which positions are taken for the same source's
_RIDGE = 1e-4  # that keeps a dense lattice of positions soluble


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
        self.epoch = epoch
        self.x, self.y = x, y
        self._photons = photons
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

    def fit(self, values: Reals, model: Reals, only_sound: bool = False, neighbours: Float64 | float = 0) -> PointFit:
        """The cleaning may have taken a transient for an outlier, so a pixel goes only if the source leaves it one.

        `neighbours` is the light that other sources' changes put in its pixels.
        """
        residuals = (values[self.pixels] - model[self.pixels]).astype(float) - neighbours
        is_sound = self.epoch.is_sound[self.pixels]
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


class Blending:
    """Which of some positions (2, source) are so near that their fluxes must be fitted together."""

    def __init__(self, xy: Float64) -> None:
        self._xy = xy
        tree = KDTree(xy.T)
        same = tree.query_ball_point(xy.T, _ONE_SOURCE)
        self.repeats = np.array([len(each) for each in same])  # the positions that are each one's source
        near = tree.query_ball_point(xy.T, 2 * RADIUS)
        self._neighbours = [np.setdiff1d(each, own).astype(int) for each, own in zip(near, same)]

    def fits(self, apertures: Sequence[Aperture], values: Reals, model: Reals, only_sound: bool) -> list[PointFit]:
        """Return the fit at each position, in one epoch."""
        fits = [each.fit(values, model, only_sound) for each in apertures]
        blended = [number for number, each in enumerate(self._neighbours) if each.size]
        if not blended:
            return fits

        # A fit alone measures its own source, and a share of each neighbour.
        shares = sparse.lil_array(sparse.eye_array(len(fits)) * (1 + _RIDGE))
        lights = {}
        for number in blended:
            aperture, others = apertures[number], self._neighbours[number]
            drawn = aperture.epoch.table.stars(aperture.x, aperture.y, RADIUS, self._xy[:, others])[1]
            lights[number] = drawn / self.repeats[others, None]
            weighted = aperture.weights(model, fits[number].flux) * aperture.shape
            shares[[number], others] = lights[number] @ weighted / (weighted @ aperture.shape + 1e-30)
        factors = splu(sparse.csc_array(shares))
        fluxes = factors.solve(np.array([fit.flux for fit in fits]))
        for number in blended:
            neighbours = fluxes[self._neighbours[number]] @ lights[number]
            fit = apertures[number].fit(values, model, only_sound, neighbours)
            inflation = factors.solve(np.eye(1, len(fits), number)[0])[number]
            fits[number] = fit._replace(error=fit.error * math.sqrt(max(inflation, 1)))
        return fits
