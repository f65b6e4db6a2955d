"""Shifts and flux scales, from the stars that exposures share. Positions are arcsec on the mosaic's plane."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import cg

from mpimcom.arrays import Float32, Float64, Integers, Mask, Rows
from mpimcom.cleaning.binning import bright_peaks
from mpimcom.cleaning.noise import robust_sigma
from mpimcom.cleaning.point_sources import PsfFitter
from mpimcom.geometry.window import Window
from mpimcom.psf.model import PsfModel

STAR = np.dtype([(name, "f8") for name in ("x", "y", "flux", "blur", "position_error", "flux_error", "blur_error")])
SEARCH_ARCSEC = 3.0
_RADIUS = 4  # pixels
MOST_PEAKS = 400
_PHOTONS = 0.1  # a rough variance for each σ of a source's light, which only weights the fit
_WIDEST = 0.25  # native pixels², by which a star may seem wider than the PSF
_MATCH_ARCSEC = 0.06
_LEAST_MATCHES = 3
_FLOORS = np.array([2e-4, 2e-4, 1e-3])  # of one star's position and flux, for the errors of the PSF
_GROSS = np.array([0.05, 0.05, 0.15])  # an error beyond this, and far beyond the others', is no part of the mean
_LEAST_EXPECTED = 8
_LEAST_FOR_BLUR = 10


def find_stars(excess: Float32, good: Mask, psf: PsfModel) -> Rows:
    """Return the brightest point sources of a whole detector, in its pixels. `excess` is in units of the noise."""
    fitter, stars = PsfFitter(psf, _RADIUS), []
    for row, column in zip(*bright_peaks(excess, _RADIUS, MOST_PEAKS)):
        stamp = Window.around(row, column, _RADIUS).slices
        if good[Window.around(row, column, 1).slices].sum() >= 8:
            fit = fitter.fit(excess[stamp], 1 + _PHOTONS * np.maximum(excess[stamp], 0), good[stamp], (column, row))
            if fit and fit.blur < _WIDEST and fit.misfit < 5:
                errors = fit.position_error, fit.flux_error, fit.blur_error
                stars.append((column + fit.x, row + fit.y, fit.flux, fit.blur, *errors))
    return np.array(stars, STAR)


@dataclass(frozen=True)
class Match:
    """Of two exposures: the first's x, y and log flux, less the second's."""

    count: int
    difference: Float64
    weight: Float64


def match_stars(first: Rows, second: Rows) -> Match:
    dx, dy = (np.subtract.outer(first[axis], second[axis]) for axis in "xy")
    ones, others = np.nonzero(np.hypot(dx, dy) < SEARCH_ARCSEC)
    differences = np.array([dx[ones, others], dy[ones, others], np.log(first["flux"][ones] / second["flux"][others])])
    agree = np.hypot(*(np.subtract.outer(along, along) for along in differences[:2])) < _MATCH_ARCSEC
    if not agree.size or agree.sum(1).max() < _LEAST_MATCHES:
        return Match(0, np.zeros(3), np.zeros(3))
    chosen = agree[agree.sum(1).argmax()]
    differences, names = differences[:, chosen], ("position_error", "position_error", "flux_error")
    errors = np.array([np.hypot(first[name][ones[chosen]], second[name][others[chosen]]) for name in names])
    errors = np.hypot(errors, _FLOORS[:, None])
    chi = (differences - np.median(differences, axis=1, keepdims=True)) / errors
    excess = np.array([[max(robust_sigma(row), 1)] for row in chi])
    weights = (np.abs(chi) < 4 * excess) / (errors * excess) ** 2  # stars move and vary
    return Match(int(chosen.sum()), (weights * differences).sum(1) / weights.sum(1), weights.sum(1))


def _potentials(count: int, pairs: Integers, differences: Float64, weights: Float64) -> Float64:
    """The values whose differences fit best, up to a constant in each connected group."""
    rows = np.repeat(np.arange(len(pairs)), 2)
    incidence = sparse.csr_array((np.tile([1.0, -1.0], len(pairs)), (rows, pairs.ravel())), (len(pairs), count))
    matrix = incidence.T @ sparse.diags_array(weights) @ incidence
    diagonal = np.where(matrix.diagonal() > 0, matrix.diagonal(), 1)
    matrix = matrix + sparse.diags_array(1e-9 * diagonal)
    right = incidence.T @ (weights * differences)
    return cg(matrix, right, rtol=1e-10, maxiter=5000, M=sparse.diags_array(1 / diagonal))[0]


def _supported(values: Float64, errors: Float64, areas: Float64, gross_limit: float) -> tuple[Float64, Mask]:
    """Centre one connected group on its mean by area, and keep only as much as stands above the errors."""
    from_median = values - np.median(values)
    is_gross = (np.abs(from_median) > max(gross_limit, 8 * robust_sigma(values))) & (len(values) >= 3)
    shares = areas[~is_gross] + 1e-9
    values = values - np.average(values[~is_gross], weights=shares)
    usual, usual_errors = values[~is_gross], errors[~is_gross]
    chi_squared = ((usual / usual_errors) ** 2).sum()
    is_significant = chi_squared > 2 * len(usual) + 6 * np.sqrt(2 * len(usual))
    spread = np.mean(usual**2) if is_significant else 0.0
    usual = usual * spread / (spread + usual_errors**2)
    values[~is_gross] = usual - np.average(usual, weights=shares)
    return values, is_gross


def solve_alignment(pairs: Sequence[tuple[int, int]], matches: Sequence[Match], areas: Float64) -> tuple[Float64, Mask]:
    """Return each exposure's error in x, y and log flux, and whether any of them is gross.

    `areas` are those that they cover of the mosaic.
    """
    count, found = len(areas), [k for k, match in enumerate(matches) if match.count]
    solution, is_gross = np.zeros((count, 3)), np.zeros(count, bool)
    if not found:
        return solution, is_gross
    linked = np.array(pairs)[found]
    groups = connected_components(sparse.coo_array((np.ones(len(found)), linked.T), (count, count)), False)[1]
    members = np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])
    for axis in range(3):
        differences, weights = np.array([(matches[k].difference[axis], matches[k].weight[axis]) for k in found]).T
        values = _potentials(count, linked, differences, weights)
        # An exposure's pairs share its own errors, so its best pair says more than their sum.
        best = np.zeros(count)
        np.maximum.at(best, linked.ravel(), np.repeat(weights, 2))
        for group in (group for group in members if len(group) > 1):
            solution[group, axis], gross = _supported(values[group], best[group] ** -0.5, areas[group], _GROSS[axis])
            is_gross[group] |= gross
    return solution, is_gross


def strangers(count: int, pairs: Sequence[tuple[int, int]], matches: Sequence[Match], expected: Integers) -> Mask:
    """The exposures that share no stars with two others that should show them plenty, and that do fit elsewhere.

    `expected` is, for each pair, how many of the second's stars the first should show, and the other way round.
    """
    fits, witnesses = np.zeros(count, bool), np.zeros(count, int)
    for pair, match, counts in zip(pairs, matches, expected):
        fits[list(pair)] |= match.count >= max(_LEAST_MATCHES, 0.2 * counts.min())
    for (first, second), (in_first, in_second) in zip(pairs, expected):
        witnesses[first] += fits[second] and in_first >= _LEAST_EXPECTED
        witnesses[second] += fits[first] and in_second >= _LEAST_EXPECTED
    return ~fits & (witnesses >= 2)


def stellar_blur(blurs: Float64, errors: Float64, least: int = _LEAST_FOR_BLUR) -> float | None:
    """The blur of the narrow locus of stars among compact sources, or None if there are too few to show one."""
    blurs = np.sort(blurs[errors < 0.02])
    if blurs.size < least:
        return None
    ends = np.searchsorted(blurs, blurs + 0.04)
    start = int((ends - np.arange(blurs.size)).argmax())
    if ends[start] - start < least:
        return None
    locus = blurs[np.abs(blurs - np.median(blurs[start : ends[start]])) < 0.04]
    middle = float(np.median(locus))
    return middle if abs(middle) > 4 * robust_sigma(locus) / np.sqrt(locus.size) else 0.0
