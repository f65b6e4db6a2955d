"""Finding weak cosmic rays on bright stars.

A free sky can take up a fifth of a star's peak in one pixel of one frame, if the frames are few and undersampled. A
point source cannot. So where most frames show that a source is one, the others are held to it too.
"""

from collections.abc import Sequence

import numpy as np

from mpimcom.arrays import Float64, Mask, Reals
from mpimcom.model.tile.points import TERMS, FramePsf, Points, fit_points, moves
from mpimcom.recipe.thresholds import Thresholds


def _with_sky(points: Points, radius: int) -> Points:
    """Give each source a plane of its own to stand on."""
    y, x = np.indices((2 * radius + 1,) * 2).reshape(2, -1) / radius - 1
    plane = np.array([np.ones_like(x), x, y]) * (points.pixels >= 0)[:, None]
    return points._replace(terms=np.concatenate([points.terms, plane], 1))


def _fit_stars(
    psf: FramePsf, xy: Float64, values: Reals, weights: Reals, allows_hits: bool
) -> tuple[Float64, Float64, Mask]:
    """Return the sources' positions in one frame, the greatest χ of each, and the pixels that were left out as hits."""
    for _ in range(3):
        points = _with_sky(psf.points(xy, psf.fit_radius), psf.fit_radius)
        fit = fit_points(points, values, weights, np.full(values.size, allows_hits), hit_ratio=0)
        xy = xy + moves(fit.coefficients[None, :, :TERMS]).T
    own_weights = points.at(weights * ~fit.is_hit)
    worst = (np.abs(fit.residuals) * np.sqrt(own_weights)).max(1)
    return xy, np.where((own_weights > 0).mean(1) > 0.5, worst, np.nan), fit.is_hit


def hits_on_stars(
    psfs: Sequence[FramePsf], xy: Float64, values: Sequence[Reals], weights: Sequence[Reals], thresholds: Thresholds
) -> list[Mask]:
    """Return the pixels of each frame that are hit. `xy` are the bright sources, of which some may be stars."""
    hits = [np.zeros(each.size, bool) for each in values]
    positions, worst, _ = zip(*(_fit_stars(psf, xy, values[k], weights[k], False) for k, psf in enumerate(psfs)))
    is_sound, is_off = np.less(worst, thresholds.outlier), np.greater(worst, thresholds.outlier)  # (frame, source)
    is_star = is_sound.sum(0) >= np.maximum(is_off.sum(0), thresholds.least_depth - 1)
    for k, psf in enumerate(psfs):
        is_doubted = is_off[k] & is_star
        if not 0 < is_doubted.sum() <= max(np.sum(is_sound[k] & is_star), 1):  # or it is this frame's PSF that is off
            continue
        at, left, is_hit = _fit_stars(psf, positions[k][:, is_doubted], values[k], weights[k], True)
        pixels = psf.squares(at[:, left < thresholds.outlier], psf.fit_radius)[0]
        hits[k][pixels[pixels >= 0]] = is_hit[pixels[pixels >= 0]]
    return hits
