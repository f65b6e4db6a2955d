"""Finding the point sources in a difference, and telling them from cosmic rays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from mpimcom.arrays import Float32, Float64, Integers, Mask
from mpimcom.changes.epochs import Epoch
from mpimcom.changes.point_fits import Aperture, photon_variance
from mpimcom.cleaning.noise import greatest_chi_squared, robust_sigma
from mpimcom.sources.peaks import local_peaks

SIGNIFICANT = 5.5  # σ
_CANDIDATE = 4.0
_PSF_ERROR = 0.03  # of the steady light at a place
_UNEXPLAINED = 0.04  # the share of a change's χ² that the PSF may leave
_MOST_CANDIDATES = 2000
_HIT, _MOST_HITS = 4.0, 8  # σ; pixels


class Change(NamedTuple):
    x: float  # native pixels from the tile's centre
    y: float
    flux: float
    error: float
    is_surely_pointlike: bool  # without the word of another exposure
    is_hit: bool  # pixels of a cosmic ray were left out, so it is no witness for another


def _fit_past_hits(terms: Float64, seen: Float64, weights: Float64) -> tuple[Float64, Mask]:
    """Return the coefficients, and the pixels that were used: those of a cosmic ray beside the source are not."""
    is_used = np.ones(seen.size, bool)
    while True:
        weighted = terms * (weights * is_used)
        coefficients = np.linalg.solve(weighted @ terms.T + 1e-12 * np.eye(len(terms)), weighted @ seen)
        fitted = coefficients @ terms
        chis = (seen - fitted) * np.sqrt(weights) * is_used
        is_sound = chis @ chis < greatest_chi_squared(seen.size, weights @ fitted**2, _UNEXPLAINED)
        if is_sound or chis.max() < _HIT or np.count_nonzero(~is_used) == _MOST_HITS:
            return np.asarray(coefficients, np.float64), is_used
        is_used[chis.argmax()] = False


def _fitted(
    epoch: Epoch, residuals: Float32, model: Float32, x: float, y: float, photons: float, scatter: float
) -> Change | None:
    for _ in range(4):
        if (aperture := Aperture(epoch, x, y, photons)).light < 0.4:
            return None
        seen, light = residuals[aperture.pixels].astype(float), np.abs(model[aperture.pixels])
        weights = 1 / (1 / aperture.weights(model, 0) + (_PSF_ERROR * light) ** 2 + photons * np.maximum(seen, 0))
        (flux, *slopes), is_used = _fit_past_hits(aperture.terms, seen, weights / scatter**2)
        if aperture.shape[is_used] @ aperture.shape[is_used] < 0.4 * aperture.shape @ aperture.shape:
            return None
        weights *= is_used
        move = np.clip(np.array(slopes) / (flux or 1), -0.6, 0.6)
        x, y = x + move[0], y + move[1]
        if np.abs(move).max() < 0.03:
            break
    left = weights @ (seen - np.array([flux, *slopes]) @ aperture.terms) ** 2 / scatter**2
    powers = np.sort(weights * seen**2)[::-1] / scatter**2
    explained, strength = powers.sum() - left, weights @ aperture.shape**2
    steady = (weights * aperture.shape) @ light / strength
    error = float(np.hypot(scatter / np.sqrt(strength), _PSF_ERROR * steady))
    is_like_psf = left < greatest_chi_squared(seen.size, explained, _UNEXPLAINED)
    if not (is_like_psf and abs(flux) > SIGNIFICANT * error and explained > powers[:1].sum()):
        return None
    return Change(x, y, float(flux), error, bool(explained > powers[:3].sum() and is_used.all()), not is_used.all())


def find_changes(epoch: Epoch, residuals: Float32, model: Float32, is_judged: Mask) -> list[Change]:
    """`residuals` and `model` are in units of the epoch's noise."""
    frame, photons = epoch.table.frame, photon_variance(epoch)
    chi = residuals / np.sqrt(1 + photons * np.maximum(model, 0) + (_PSF_ERROR * model) ** 2)
    smooth = ndimage.gaussian_filter(frame.image(chi), 0.8)
    scatter = max(robust_sigma(frame.listed(smooth)[is_judged]) * np.sqrt(4 * np.pi) * 0.8, 1.0)
    size = np.abs(smooth) * np.sqrt(4 * np.pi) * 0.8 / scatter
    peaks = local_peaks(size, (size > _CANDIDATE) & (frame.image(is_judged) > 0), 2)
    chosen = frame.pixels_at(*peaks)[:_MOST_CANDIDATES]
    found = (_fitted(epoch, residuals, model, x, y, photons, scatter) for x, y in frame.xy[:, chosen].T)
    return [change for change in found if change]


def confirmed(changes: Sequence[Change]) -> Integers:
    """How many changes lie within a pixel of each, itself included; 0 for one that nothing bears out."""
    if not changes:
        return np.zeros(0, int)
    xy, is_whole = np.array([change[:2] for change in changes]), np.array([not change.is_hit for change in changes])
    counts, whole = (KDTree(each).query_ball_point(xy, 1.0, return_length=True) for each in (xy, xy[is_whole]))
    is_sure = np.array([change.is_surely_pointlike for change in changes])
    return np.asarray(counts * (is_sure | (whole > is_whole)))
