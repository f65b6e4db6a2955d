"""Shifts, turns, scales and fluxes, from the stars that exposures share.

Places are complex numbers x + iy, in native pixels on the mosaic's plane. An exposure's error at a place z is
shift + warp × (z − pivot), so that the warp's real part is a stretch and its imaginary part a turn.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import cg
from scipy.spatial import KDTree

from mpimcom.arrays import Complexes, Float64, Integers, Mask, Rows
from mpimcom.model.robust import kept_share, robust_weight
from mpimcom.sources.matching import LEAST_MATCHES, MATCH, agreeing_pairs, as_points

STAR = np.dtype(
    [(name, "f8") for name in ("x", "y", "position_error", "flux", "flux_error", "aperture", "aperture_error")]
    + [("is_galaxy", "?")]
)  # the errors of fluxes are shares
QUANTITIES = 3  # that are solved for:
SHIFT, WARP, FLUX = range(QUANTITIES)  # the flux is a logarithm
_LEAST_FOR_WARP = 8
_POSITION_FLOOR, _FLUX_FLOOR = 2e-3, 1e-3  # of one star's errors, for those of the PSF
# An error beyond these, and far beyond the others', is no part of the mean.
_LARGE = 1 / 3, 1e-3, 0.15  # a shift in FWHMs, a warp, and a flux
_LEAST_EXPECTED = 8


@dataclass(frozen=True)
class Match:
    """Of two exposures: the first's shift, warp and flux, less the second's. The shift is at `centre`."""

    count: int
    difference: Complexes
    weight: Float64
    centre: complex = 0j


def _line(places: Complexes, offsets: Complexes, weights: Float64) -> tuple[complex, complex, complex, float]:
    """Return the weighted centre, the offset there, its slope, and that slope's weight."""
    centre, shift = np.average(places, weights=weights), np.average(offsets, weights=weights)
    spread = float(weights @ np.abs(places - centre) ** 2) * (np.count_nonzero(weights) >= _LEAST_FOR_WARP)
    slope = weights @ ((places - centre).conj() * (offsets - shift)) / spread if spread else 0j
    return complex(centre), complex(shift), complex(slope), float(spread)


def _robust_weights(residuals: Complexes | Float64, errors: Float64) -> Float64:
    """Stars move and vary, and a PSF's errors add to the noise."""
    chi = np.abs(residuals) / errors
    excess = max(float(np.median(chi)) / (1.177 if np.iscomplexobj(residuals) else 0.6745), 1)
    return np.asarray(robust_weight(chi / excess) / (errors * excess) ** 2, np.float64)


def _flux_ratio(first: Rows, second: Rows) -> tuple[float, float]:
    """Return its logarithm, and the weight of that. Stars have the PSF's flux, and galaxies an aperture's."""
    is_galaxy = first["is_galaxy"] | second["is_galaxy"]
    log_ratios = np.log(np.where(is_galaxy, first["aperture"] / second["aperture"], first["flux"] / second["flux"]))
    galaxy_errors, star_errors = (np.hypot(first[name], second[name]) for name in ("aperture_error", "flux_error"))
    errors = np.hypot(np.where(is_galaxy, galaxy_errors, star_errors), _FLUX_FLOOR)
    if not (is_known := np.isfinite(log_ratios + errors)).any():
        return 0.0, 0.0
    log_ratios, errors = log_ratios[is_known], errors[is_known]
    of_stars = log_ratios[~is_galaxy[is_known]]
    usual = np.median(of_stars if len(of_stars) >= LEAST_MATCHES else log_ratios)
    weights = _robust_weights(log_ratios - usual, errors)
    return float(np.average(log_ratios, weights=weights)), float(weights.sum())


def match_stars(first: Rows, second: Rows, is_needed: bool = False) -> Match:
    """A match `is_needed` if nothing else tells the flux scale of one of the exposures."""
    here, there = (stars["x"] + 1j * stars["y"] for stars in (first, second))
    ones, others = agreeing_pairs(here, there, is_needed)
    if not ones.size:
        return Match(0, np.zeros(QUANTITIES, complex), np.zeros(QUANTITIES))
    tree = KDTree(as_points(there))
    for _ in range(3):  # a turn lets only nearby stars agree at first
        centre, shift, warp, _ = _line(here[ones], here[ones] - there[others], np.ones(ones.size))
        distances, nearest = tree.query(as_points(here - shift - warp * (here - centre)))
        if np.count_nonzero(distances < MATCH) > ones.size:
            ones, others = np.flatnonzero(distances < MATCH), nearest[distances < MATCH]
    first, second, offsets = first[ones], second[others], here[ones] - there[others]
    errors = np.hypot(np.hypot(first["position_error"], second["position_error"]), _POSITION_FLOOR)
    residuals = offsets - np.median(offsets.real) - 1j * np.median(offsets.imag)
    for _ in range(3):
        weights = _robust_weights(residuals, errors)
        centre, shift, warp, warp_weight = _line(here[ones], offsets, weights)
        residuals = offsets - shift - warp * (here[ones] - centre)

    log_ratio, flux_weight = _flux_ratio(first, second)
    differences = np.array([shift, warp, log_ratio])
    return Match(ones.size, differences, np.array([weights.sum(), warp_weight, flux_weight]), centre)


def _potentials(count: int, pairs: Integers, differences: Complexes, weights: Float64) -> Complexes:
    """The values whose differences fit best, up to a constant in each connected group."""
    rows = np.repeat(np.arange(len(pairs)), 2)
    incidence = sparse.csr_array((np.tile([1.0, -1.0], len(pairs)), (rows, pairs.ravel())), (len(pairs), count))
    matrix = incidence.T @ sparse.diags_array(weights) @ incidence
    diagonal = np.where(matrix.diagonal() > 0, matrix.diagonal(), 1)
    matrix, inverse = matrix + sparse.diags_array(1e-9 * diagonal), sparse.diags_array(1 / diagonal)
    right = incidence.T @ (weights * differences)
    real, imaginary = (cg(matrix, part, rtol=1e-10, maxiter=5000, M=inverse)[0] for part in (right.real, right.imag))
    return real + 1j * imaginary


def _is_far(values: Complexes, limit: float) -> Mask:
    """Those far from a cluster that holds more than half."""
    tree = KDTree(as_points(values))
    votes = tree.query_ball_point(as_points(values), limit, return_length=True)
    if len(values) < 3 or 2 * votes.max() <= len(values):
        return np.zeros(len(values), bool)
    cluster = values[tree.query_ball_point(as_points(values)[votes.argmax()], limit)]
    return np.abs(values - cluster.mean()) > max(limit, 8 * cluster.std())


def _supported(
    values: Complexes, errors: Float64, areas: Float64, is_frame: Mask, limit: float
) -> tuple[Complexes, Mask]:
    """Centre one connected group on the mean of its frame, and keep only as much as stands above the errors."""
    is_frame = is_frame if is_frame.any() else np.ones_like(is_frame)
    is_frame = is_frame.copy()
    is_frame[is_frame] = ~_is_far(values[is_frame], limit)
    shares = (areas + 1e-9) * is_frame
    values = values - np.average(values, weights=shares)
    is_large = ~is_frame & (np.abs(values) > np.maximum(limit, 5 * errors))
    usual, freedom = np.abs(values[~is_large]), np.count_nonzero(~is_large) * (1 + values.imag.any())
    significance = (((usual / errors[~is_large]) ** 2).sum() - 2 * freedom) / np.sqrt(2 * freedom)
    spread = np.mean(usual**2) * kept_share(significance)
    values = np.where(is_large, values, values * spread / (spread + errors**2))
    return values - np.average(values, weights=shares), is_large


@dataclass(frozen=True)
class Anchors:
    """What fixes the frame, for each exposure."""

    areas: Float64  # that it covers of the mosaic
    pivots: Complexes  # the middle of that area
    is_tied: Mask  # to a catalogue, by its pipeline
    is_calibrated: Mask  # its header gives its flux scale, in the mosaic's unit
    is_held: Mask  # its correction is to stay
    held: Complexes  # (exposure, quantity): the errors that were found for those before
    fwhm: float  # of the typical one's PSF

    def frame(self, quantity: int) -> Mask:
        """Return the exposures whose mean has no error in a quantity. If there are none, all count."""
        return self.is_calibrated if quantity == FLUX else self.is_tied


def solve_alignment(
    pairs: Sequence[tuple[int, int]], matches: Sequence[Match], anchors: Anchors
) -> tuple[Complexes, Mask]:
    """Return each exposure's errors (exposure, quantity), and which of them are large."""
    count = len(anchors.areas)
    limits = np.multiply(_LARGE, [anchors.fwhm, 1, 1])
    solution, is_large = anchors.held * anchors.is_held[:, None], np.zeros((count, QUANTITIES), bool)
    for quantity in (WARP, SHIFT, FLUX):
        if not (found := [k for k, match in enumerate(matches) if match.weight[quantity]]):
            continue
        linked, weights = np.array(pairs)[found], np.array([matches[k].weight[quantity] for k in found])
        differences = np.array([matches[k].difference[quantity] for k in found])
        if quantity == SHIFT:
            levers = np.array([matches[k].centre for k in found])[:, None] - anchors.pivots[linked]
            differences = differences - (solution[linked, WARP] * levers) @ [1, -1]
        values = _potentials(count, linked, differences, weights)
        best = np.zeros(count)  # an exposure's pairs share its own errors, so its best pair says more than their sum
        np.maximum.at(best, linked.ravel(), np.repeat(weights, 2))
        labels = connected_components(sparse.coo_array((np.ones(len(found)), linked.T), (count, count)), False)[1]
        for group in np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1]):
            if len(group) < 2:
                continue
            is_held = anchors.is_held[group]
            is_frame = is_held if is_held.any() else anchors.frame(quantity)[group]
            own, large = _supported(
                values[group], best[group] ** -0.5, anchors.areas[group], is_frame, limits[quantity]
            )
            if quantity == FLUX and is_frame.any():  # a scale that was a guess is corrected in full
                is_guess = ~anchors.is_calibrated[group]
                own[is_guess] = (values[group] - np.mean((values[group] - own)[is_frame]))[is_guess]
                large &= ~is_guess
            if is_held.any():
                own = own + np.average((solution[group, quantity] - own)[is_held], weights=best[group][is_held])
            solution[group[~is_held], quantity], is_large[group, quantity] = own[~is_held], large & ~is_held
    is_large[:, SHIFT] |= (np.abs(solution[:, SHIFT]) > 10 * limits[SHIFT]) & ~anchors.is_held
    return solution, is_large


def unmatched(count: int, pairs: Sequence[tuple[int, int]], matches: Sequence[Match], expected: Integers) -> Mask:
    """The exposures that share no stars with two others that should show them plenty, and that do fit elsewhere.

    `expected` is, for each pair, how many of the second's stars the first should show, and the other way round.
    """
    fits, witnesses = np.zeros(count, bool), np.zeros(count, int)
    for pair, match, counts in zip(pairs, matches, expected):
        fits[list(pair)] |= match.count >= max(LEAST_MATCHES, 0.2 * counts.min())
    for (first, second), (in_first, in_second) in zip(pairs, expected):
        witnesses[first] += fits[second] and in_first >= _LEAST_EXPECTED
        witnesses[second] += fits[first] and in_second >= _LEAST_EXPECTED
    return ~fits & (witnesses >= 2)


def unscaled(pairs: Sequence[tuple[int, int]], matches: Sequence[Match], is_scaled: Mask) -> Mask:
    """The exposures that no chain of matches connects to one whose flux scale is known."""
    labels = _connected(len(is_scaled), pairs, matches)
    return ~np.isin(labels, labels[is_scaled])


def _connected(count: int, pairs: Sequence[tuple[int, int]], matches: Sequence[Match]) -> Integers:
    """Return for each exposure a label that it shares with those that a chain of matches connects it to."""
    linked = np.array([pair for pair, match in zip(pairs, matches) if match.count], int).reshape(-1, 2)
    return connected_components(sparse.coo_array((np.ones(len(linked)), linked.T), (count, count)), False)[1]


def at_odds(pairs: Sequence[tuple[int, int]], matches: Sequence[Match], expected: Integers) -> list[tuple[int, int]]:
    """The pairs that should share plenty of stars, and that no chain of matches connects."""
    labels = _connected(1 + max((max(pair) for pair in pairs), default=0), pairs, matches)
    return [
        pair for pair, counts in zip(pairs, expected) if counts.min() >= _LEAST_EXPECTED and np.ptp(labels[list(pair)])
    ]
