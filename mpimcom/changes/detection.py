"""Finding the point sources in a difference, and telling them from cosmic rays."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from mpimcom.arrays import Float32, Integers, Mask
from mpimcom.changes.epochs import Epoch
from mpimcom.model.robust import robust_sigma
from mpimcom.model.tile.points import Evidence, fit_points, moves
from mpimcom.recipe.thresholds import Thresholds
from mpimcom.sources.peaks import local_peaks

SIGNIFICANT = 5.5  # σ
_CANDIDATE = 4.0
_SMOOTHING = 0.8  # pixels
_MOST_CANDIDATES = 2000
_LEAST_LIGHT = 0.4  # of a source's flux in the frame's pixels, and of its image's power in those that are fitted


class Change(NamedTuple):
    x: float  # native pixels from the tile's centre
    y: float
    flux: float
    error: float
    is_surely_pointlike: bool  # without the word of another exposure
    is_hit: bool  # pixels of a cosmic ray were left out, so it is no witness for another


def find_changes(
    epoch: Epoch, residuals: Float32, model: Float32, is_judged: Mask, thresholds: Thresholds
) -> list[Change]:
    """`residuals` and `model` are in units of the epoch's noise."""
    psf, frame = epoch.psf, epoch.psf.frame
    steady_variance = (thresholds.unexplained * model) ** 2
    chi = residuals / np.sqrt(1 / epoch.weights(model) + steady_variance)
    smoothed = ndimage.gaussian_filter(frame.image(chi), _SMOOTHING) * np.sqrt(4 * np.pi) * _SMOOTHING
    scatter = max(robust_sigma(frame.listed(smoothed)[is_judged]), 1.0)  # with the model's noise
    is_candidate = (np.abs(smoothed) > _CANDIDATE * scatter) & (frame.image(is_judged) > 0)
    xy = frame.xy[:, frame.indices[local_peaks(np.abs(smoothed), is_candidate, psf.fit_radius)][:_MOST_CANDIDATES]]
    if not xy.size:
        return []

    weights = 1 / (1 / epoch.weights(model + np.maximum(residuals, 0)) + steady_variance) / scatter**2
    for _ in range(4):
        points = psf.points(xy, psf.fit_radius + 1)
        fit = fit_points(points, residuals, weights)
        xy = xy + moves(fit.coefficients[None]).T
    light = points.drawn(fit.coefficients, residuals.size)
    evidence = Evidence.of(points, np.arange(xy.shape[1]), light, residuals - light, weights * ~fit.is_hit)

    shapes, is_hit, fluxes = points.terms[:, 0], points.at(fit.is_hit), fit.coefficients[:, 0]
    weighted = shapes * points.at(weights) * (1 - is_hit)
    strengths = (weighted * shapes).sum(1) + 1e-30
    steady_fluxes = (weighted * points.at(np.abs(model))).sum(1) / strengths
    errors = np.hypot(strengths**-0.5, thresholds.unexplained * steady_fluxes)
    is_change = (np.abs(fluxes) > SIGNIFICANT * errors) & (shapes.sum(1) > _LEAST_LIGHT * frame.scale)
    is_change &= (shapes**2 * (1 - is_hit)).sum(1) > _LEAST_LIGHT * (shapes**2).sum(1)
    is_change &= evidence.left < thresholds.unexplained * evidence.explained
    is_change &= evidence.explained > (points.at(weights * residuals**2) * (1 - is_hit)).max(1)  # or it is a hot pixel
    has_hit = is_hit.sum(1) > 0
    is_sure = (evidence.explained > evidence.masked) & ~has_hit
    return [Change(*each) for each in compress(zip(*xy, fluxes, errors, is_sure, has_hit), is_change)]


def confirmed(changes: Sequence[Change]) -> Integers:
    """How many changes of its sign lie within a pixel of each, itself included; 0 for one that nothing bears out."""
    if not changes:
        return np.zeros(0, int)
    # Changes of opposite signs are kept far apart along a third axis.
    points = np.array([(change.x, change.y, 10 * np.sign(change.flux)) for change in changes])
    is_whole = np.array([not change.is_hit for change in changes])
    counts, whole = (
        KDTree(each).query_ball_point(points, 1.0, return_length=True) for each in (points, points[is_whole])
    )
    has_witness = whole - is_whole > 0
    is_sure = np.array([change.is_surely_pointlike for change in changes])
    return np.asarray(counts * (is_sure | has_witness))
