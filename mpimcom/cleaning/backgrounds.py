"""Smooth backgrounds and stripes, from where exposures disagree. docs/cleaning.md has the method.

What all exposures show at a place is sky, and stays. Values are in the science layer's units.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import ndimage, sparse
from scipy.sparse.linalg import cg

from mpimcom.arrays import Float32, Float64, Integers, Mask, Numbers, Reals
from mpimcom.cleaning.binning import CELL
from mpimcom.cleaning.noise import robust_sigma
from mpimcom.instruments.roman.facts import DETECTOR_CENTRE, DETECTOR_SIDE

POWERS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2), (3, 0), (2, 1), (1, 2), (0, 3))  # of Legendre x and y
BANDS = DETECTOR_SIDE // CELL
CENTRES = CELL * (np.arange(BANDS) + 0.5) - 0.5
_PLANE = 3  # the first terms
_SKY_SCATTER = 0.03  # of a pixel's noise: what faint sources add to a cell, differently in each exposure
_CLIP = 4.0  # σ
_PLANE_RIDGE = 1e-3  # of an exposure's own weight. It holds in place the plane that all share, which no data fix
_RIDGE = 0.01  # of the weight of a whole detector, against curvature that only a corner supports
_DAMPING = 0.8
_LEAST_CELLS = 20
_SIGNIFICANT = 5.0  # σ


def terms(x: Reals, y: Reals) -> Float64:
    """Shape (term, ...), at detector positions that broadcast together."""
    along_x, along_y = (legvander((place - DETECTOR_CENTRE) / (DETECTOR_SIDE / 2), 3) for place in (x, y))
    return np.array([along_x[..., i] * along_y[..., j] for i, j in POWERS], np.float64)


def surface(coefficients: Float64, columns: Numbers, rows: Numbers) -> Float64:
    """A pixel's value has the same bits in any window."""
    along_x, along_y = (legvander((place - DETECTOR_CENTRE) / (DETECTOR_SIDE / 2), 3) for place in (columns, rows))
    image = np.zeros((len(rows), len(columns)))
    for power in range(4):
        line = sum(value * along_y[:, j] for value, (i, j) in zip(coefficients, POWERS) if i == power)
        image += np.multiply.outer(line, along_x[:, power])
    return image


def rms(coefficients: Float64) -> Float64:
    """Over the detector, of each of some backgrounds."""
    return np.sqrt((coefficients**2 / [(2 * i + 1) * (2 * j + 1) for i, j in POWERS]).sum(-1))


CELL_TERMS = terms(CENTRES[None, :], CENTRES[:, None])


@dataclass(frozen=True)
class Coarse:
    """An exposure's cells of empty sky."""

    values: Float64
    weights: Float64

    @classmethod
    def of(cls, means: Reals, counts: Reals, noise: float) -> "Coarse":
        """A cell that sources have mostly covered is left out, since what is left of it is their wings."""
        variance = noise**2 * (1 / np.maximum(counts, 1) + _SKY_SCATTER**2)
        return cls(means.astype(np.float64), np.where(counts > 0.5 * CELL**2, 1 / variance, 0))

    def less(self, background: Float64, bands: Reals) -> "Coarse":
        return Coarse(self.values - np.tensordot(background, CELL_TERMS, 1) - bands[:, None], self.weights)

    def seen_at(self, x: Reals, y: Reals) -> "Coarse":
        """Interpolated at detector positions, with no weight off the detector or beside a cell that has none."""
        inside = (np.minimum(x, y) >= CENTRES[0]) & (np.maximum(x, y) <= CENTRES[-1])
        places = (np.array([y[inside], x[inside]]) - CENTRES[0]) / CELL
        variances = np.divide(1, self.weights, out=np.full(self.weights.shape, 1e30), where=self.weights > 0)
        values, weights = np.zeros((2, *x.shape))
        values[inside] = ndimage.map_coordinates(self.values, places, order=1, mode="nearest")
        variance = ndimage.map_coordinates(variances, places, order=1, mode="nearest")
        weights[inside] = np.where(variance < 1e15, 1 / variance, 0)
        return Coarse(values, weights)


def _robust(weights: Float64, residuals: Float64) -> Float64:
    """Weights that fall to nothing for trails, stray light and the rims of bright sources."""
    chi = residuals * np.sqrt(weights)
    limit = _CLIP * max(robust_sigma(chi[weights > 0]), 1)
    return weights * np.maximum(1 - (chi / limit) ** 2, 0) ** 2


def _joint(one: Float64, other: Float64) -> Float64:
    """The weight of a difference."""
    return one * other / np.maximum(one + other, 1e-300)


def plane_equations(own: Coarse, other: Coarse, x: Reals, y: Reals) -> Float64 | None:
    """Return [matrix | right side] for the planes of two exposures. `x` and `y` are own's cells on other's detector."""
    seen = other.seen_at(x, y)
    weights = _joint(own.weights, seen.weights)
    if (used := weights > 0).sum() < _LEAST_CELLS:
        return None
    weights, differences, own_terms = weights[used], (own.values - seen.values)[used], CELL_TERMS[:_PLANE, used]
    residuals = differences - np.median(differences)
    for _ in range(4):
        robust = _robust(weights, residuals)
        plane = np.linalg.lstsq((own_terms * robust) @ own_terms.T, (own_terms * robust) @ differences, rcond=1e-9)[0]
        residuals = differences - plane @ own_terms
    design = np.vstack([own_terms, -terms(x[used], y[used])[:_PLANE]])
    return (design * robust) @ np.vstack([design, differences]).T


def solve_planes(count: int, pairs: Integers, equations: Float64) -> Float64:
    """Return each exposure's background, with only its plane set. One that overlaps no other gets none."""
    backgrounds = np.zeros((count, len(POWERS)))
    if not len(pairs):
        return backgrounds
    unknowns = (_PLANE * pairs[:, :, None] + np.arange(_PLANE)).reshape(len(pairs), -1)
    rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None, :])
    matrix = sparse.csr_array((equations[:, :, :-1].ravel(), (rows.ravel(), columns.ravel())), (_PLANE * count,) * 2)
    right = np.bincount(unknowns.ravel(), equations[:, :, -1].ravel(), _PLANE * count)
    ridge = _PLANE_RIDGE * np.repeat(matrix.diagonal()[::_PLANE], _PLANE) * np.tile([1, 1 / 3, 1 / 3], count)
    matrix = matrix + sparse.diags_array(np.where(ridge > 0, ridge, 1))
    planes = np.zeros(_PLANE * count)
    for _ in range(3):  # each pass takes out what the ridge held back, but for the shared plane
        pull = right + ridge * planes
        planes = cg(matrix, pull, planes, rtol=1e-8, maxiter=2000, M=sparse.diags_array(1 / matrix.diagonal()))[0]
    backgrounds[:, :_PLANE] = planes.reshape(count, _PLANE)
    return backgrounds


def improvement(own: Coarse, others: Iterable[Coarse], striped: bool) -> tuple[Float64, Float64]:
    """Return steps for an exposure's background and for its bands of rows, towards the mean of the others."""
    total, weight = np.zeros((2, BANDS, BANDS))
    for other in others:
        total, weight = total + other.values * other.weights, weight + other.weights
    background, bands, weights = np.zeros(len(POWERS)), np.zeros(BANDS), _joint(own.weights, weight)
    if np.count_nonzero(weights) < _LEAST_CELLS:
        return background, bands
    residuals = own.values - total / np.maximum(weight, 1e-300)
    weights, whole = _robust(weights, residuals), own.weights.max() * BANDS
    design = CELL_TERMS.reshape(len(POWERS), -1)
    matrix = (design * weights.ravel()) @ design.T + _RIDGE * whole * BANDS * np.eye(len(POWERS))
    background = np.linalg.solve(matrix, design @ (weights * residuals).ravel()).astype(np.float64)
    residuals = residuals - np.tensordot(background, CELL_TERMS, 1)
    if striped:
        bands = (weights * residuals).sum(1) / (weights.sum(1) + _RIDGE * whole)
    return _DAMPING * background, _DAMPING * bands


def _within_bands(rows: Reals) -> Float64:
    """Less the mean slope inside a band, which is the background's."""
    bands, ramp = rows.reshape(-1, BANDS, CELL).astype(np.float64), np.arange(CELL) - (CELL - 1) / 2
    return (bands - np.mean(bands @ ramp) / (ramp @ ramp) * ramp).reshape(rows.shape)


def stripe_variance(rows: Float32, counts: Float32) -> float:
    """What the two halves of a detector's rows share, which sources and noise don't; 0 unless it is significant."""
    is_measured: Mask = counts.min(0) > CELL
    if is_measured.sum() < 100:
        return 0.0
    halves = _within_bands(rows)[:, is_measured]
    left, right = (np.clip(half, -8 * robust_sigma(half), 8 * robust_sigma(half)) for half in halves)
    shared = float(np.mean(left * right))
    return shared if shared > _SIGNIFICANT * np.sqrt(np.mean(left**2) * np.mean(right**2) / left.size) else 0.0


def stripe_rms(offsets: Float32) -> float:
    """Over the rows that have data, and so an offset."""
    return float(offsets[offsets != 0].std()) if offsets.any() else 0.0


def row_offsets(rows: Float32, counts: Float32, noise: float, own: Coarse, bands: Reals) -> Float32:
    """Join the offsets of bands to those of the rows inside them. `own` still has its stripes and its background."""
    total = counts.sum(0)
    inside = (rows * counts).sum(0) / np.maximum(total, 1)
    level, weights = own.values - bands[:, None], _joint(own.weights[2:], own.weights[:-2])
    slopes = (weights * (level[2:] - level[:-2])).sum(1) / np.maximum(weights.sum(1), 1e-300) / (2 * CELL)
    inside -= np.outer(np.pad(slopes, 1, "edge"), np.arange(CELL) - (CELL - 1) / 2).ravel()  # that is sky, and stays
    signal = stripe_variance(rows, counts)
    trust = signal * total / (signal * total + noise**2)
    return (np.repeat(bands, CELL) + trust * inside).astype(np.float32)
