"""Smooth backgrounds and the levels of amplifiers and bands of rows, from where exposures disagree.

What all exposures show at a place is sky, and stays. Values are in the science layer's units.
docs/scene-model.md has the method.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import sparse
from scipy.sparse.linalg import cg

from mpimcom.arrays import Float32, Float64, Integers, Mask, Numbers, Reals
from mpimcom.geometry.window import Window
from mpimcom.model.mosaic.cells import COARSE, Cells, OthersSky, SkyMap
from mpimcom.model.robust import kept_share, reweighted, robust_fit, robust_sigma
from mpimcom.psf.model import unit_places
from mpimcom.recipe.thresholds import USUAL

POWERS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2), (3, 0), (2, 1), (1, 2), (0, 3))  # of Legendre x and y
_PLANE = 3  # the first terms
_SKY_SCATTER = 0.03  # of a pixel's noise: what faint sources add to a cell, differently in each exposure
_PLANE_RIDGE = 1e-3  # of an exposure's own weight. It holds in place the plane that all share, which no data fix
_HELD = 1e6  # the same, for an exposure whose correction is to stay
_RIDGE = 0.01  # of the weight of a whole detector, against curvature that only a corner supports
_DAMPING = 0.8
_LEAST_CELLS = 12
_PLANE_SAMPLE = 1500  # cells, which are plenty for three numbers


class Freedom(NamedTuple):
    """Which levels an exposure's own pixels show to be uneven."""

    rows: bool = False
    channels: bool = False
    channel_rows: bool = False


@dataclass
class Levels:
    """One exposure's correction, as far as coarse cells resolve it."""

    background: Float64
    offsets: Float32  # (row of cells, channel)

    def in_cells(self, cells: Cells) -> Float32:
        x, y = unit_places(cells.bounds, cells.centres[1], cells.centres[0])
        square = np.zeros((4, 4))
        square[tuple(np.transpose(POWERS))] = self.background
        levels = (legvander(y, 3) @ square.T).astype(np.float32) @ legvander(x, 3).T.astype(np.float32)
        levels += self.offsets.take(cells.channel_of(cells.centres[1]), 1)
        return np.asarray(levels, np.float32)


def terms(bounds: Window, x: Reals, y: Reals) -> Float64:
    """Shape (term, ...), at detector positions that broadcast together."""
    along_x, along_y = (legvander(place, 3) for place in unit_places(bounds, x, y))
    return np.array([along_x[..., i] * along_y[..., j] for i, j in POWERS], np.float64)


def surface(coefficients: Float64, bounds: Window, columns: Numbers, rows: Numbers) -> Float64:
    """A pixel's value has the same bits in any window."""
    along_x, along_y = (legvander(place, 3) for place in unit_places(bounds, columns, rows))
    image = np.zeros((len(rows), len(columns)))
    for power in range(4):
        line = sum(value * along_y[:, j] for value, (i, j) in zip(coefficients, POWERS) if i == power)
        image += np.multiply.outer(line, along_x[:, power])
    return image


def rms(coefficients: Float64) -> Float64:
    """Over the detector, of each of some backgrounds."""
    return np.sqrt((coefficients**2 / [(2 * i + 1) * (2 * j + 1) for i, j in POWERS]).sum(-1))


@lru_cache(maxsize=8)
def _cell_terms(cells: Cells) -> Float64:
    return terms(cells.bounds, cells.centres[1][None, :], cells.centres[0][:, None]).reshape(len(POWERS), -1)


def coarse_map(cells: Cells, means: Reals, counts: Reals, noise: float) -> SkyMap:
    """A cell that sources have mostly covered is left out, since what is left of it is their wings."""
    variances = np.where(counts > 0.5 * cells.areas, noise**2 * (1 / np.maximum(counts, 1) + _SKY_SCATTER**2), np.inf)
    return SkyMap(cells, means.astype(np.float32), variances.astype(np.float32))


def _joint(one: Reals, other: Reals) -> Float64:
    """The weight of a difference."""
    return one.astype(np.float64) * other / np.maximum(one + other, 1e-30)


def plane_equations(own: SkyMap, other: SkyMap, nodes_on_other: Float64) -> Float64 | None:
    """Return [matrix | right side] for the planes of two exposures, or None if they share too little."""
    (seen := OthersSky(own.cells)).add(other, nodes_on_other)
    weights = _joint(own.weights, seen.weights).ravel()
    if (used := np.flatnonzero(weights)).size < _LEAST_CELLS:
        return None
    used = used[:: (step := (1 + used.size // _PLANE_SAMPLE) | 1)]
    weights, differences = weights[used], (own.values - seen.values).ravel()[used]
    own_terms = _cell_terms(own.cells)[:_PLANE, used]
    robust = robust_fit(own_terms, differences, weights)[1]
    x, y = own.cells.through_nodes(nodes_on_other).reshape(2, -1)[:, used]
    design = np.vstack([own_terms, -terms(other.cells.bounds, x, y)[:_PLANE]])
    return step * (design * robust) @ np.vstack([design, differences]).T


def solve_planes(pairs: Integers, equations: Float64, is_held: Mask) -> Float64:
    """Return each exposure's background, with only its plane set. One that is held, or overlaps no other, gets none."""
    count = len(is_held)
    backgrounds = np.zeros((count, len(POWERS)))
    if not len(pairs):
        return backgrounds
    unknowns = (_PLANE * pairs[:, :, None] + np.arange(_PLANE)).reshape(len(pairs), -1)
    rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None, :])
    matrix = sparse.csr_array((equations[:, :, :-1].ravel(), (rows.ravel(), columns.ravel())), (_PLANE * count,) * 2)
    right = np.bincount(unknowns.ravel(), equations[:, :, -1].ravel(), _PLANE * count)
    stiffness = np.where(is_held, _HELD, _PLANE_RIDGE) * matrix.diagonal()[::_PLANE]
    ridge = np.outer(stiffness, [1, 1 / 3, 1 / 3]).ravel()
    matrix = matrix + sparse.diags_array(np.where(ridge > 0, ridge, 1))
    planes, is_free = np.zeros(_PLANE * count), np.repeat(~is_held, _PLANE)
    for _ in range(3):  # each pass takes out what the ridge held back, but for the shared plane
        pull = right + ridge * planes
        planes = cg(matrix, pull, planes, rtol=1e-8, maxiter=2000, M=sparse.diags_array(1 / matrix.diagonal()))[0]
        planes *= is_free
    backgrounds[:, :_PLANE] = planes.reshape(count, _PLANE)
    return backgrounds


def own_bands(own: SkyMap) -> Float32:
    """Return a first guess at the offset of each band of rows, from the exposure alone.

    The sky has as much structure along columns as along rows. So the rows count only if their scatter is
    significantly greater, which is five times.
    """
    design, is_used = _cell_terms(own.cells), own.weights > 0
    cubic = robust_fit(design[:, is_used.ravel()], own.values[is_used], own.weights[is_used])[0] @ design
    residuals = np.ma.array(own.values - cubic.reshape(is_used.shape), mask=~is_used)
    bands, columns = np.ma.median(residuals, axis=1), np.ma.median(residuals, axis=0)
    return np.asarray(kept_share(bands.std() / (columns.std() + 1e-30)) * bands.filled(0), np.float32)


def improvement(own: SkyMap, others: OthersSky, freedom: Freedom) -> tuple[Levels, float]:
    """Return a step towards the mean of the others, and the error of a term. Small cells give only a plane."""
    cells, weights = own.cells, _joint(own.weights, others.weights)
    step = Levels(np.zeros(len(POWERS)), np.zeros((cells.shape[0], len(cells.first_cells)), np.float32))
    if np.count_nonzero(weights) < _LEAST_CELLS:
        return step, np.inf
    residuals, full = (own.values - others.values).astype(np.float64), float(own.weights.max())
    channel = cells.channel_of(cells.centres[1])
    if freedom.channels:  # first and by medians, since one amplifier that is far off would be taken for an outlier
        for number in range(len(cells.first_cells)):
            if (sample := residuals[:, channel == number][weights[:, channel == number] > 0]).size >= _LEAST_CELLS:
                step.offsets[:, number] = np.median(sample)
        residuals -= step.offsets[:, channel]
    weights = reweighted(weights, residuals).astype(np.float64)
    design = _cell_terms(cells) * (cells.side == COARSE or np.arange(len(POWERS))[:, None] < _PLANE)
    matrix = (design * weights.ravel()) @ design.T + _RIDGE * full * weights.size * np.eye(len(POWERS))
    step.background = np.linalg.solve(matrix, design @ (weights * residuals).ravel()).astype(np.float64)
    residuals -= (step.background @ design).reshape(cells.shape)
    error = float(np.sqrt(max((weights * residuals**2).sum() / np.count_nonzero(weights), 1) / weights.sum()))
    if freedom.rows:
        bands = (weights * residuals).sum(1, keepdims=True) / (
            weights.sum(1, keepdims=True) + _RIDGE * full * cells.shape[1]
        )
        step.offsets += bands
        residuals -= bands
    if freedom.channel_rows:
        pulls, totals = (np.add.reduceat(each, cells.first_cells, axis=1) for each in (weights * residuals, weights))
        step.offsets += pulls / (totals + 0.5 * full)
    return Levels(_DAMPING * step.background, np.float32(_DAMPING) * step.offsets), error


def significance(backgrounds: Float64, errors: Float64) -> Float64:
    """Return how far each of some backgrounds stands above what the noise of its terms alone would give, in σ."""
    return 2 * (rms(backgrounds) / errors - np.sqrt(len(POWERS)))


def has_uneven_channels(own: SkyMap, noise: float) -> bool:
    """Whether the level jumps at any amplifier's edge, all along it. No sky does that."""
    edges = own.cells.first_cells[1:]
    for edge in edges[(edges >= 2) & (edges <= own.cells.shape[1] - 2)]:
        around = slice(edge - 2, edge + 2)
        jumps = own.values[np.isfinite(own.variances[:, around]).all(1), around] @ np.array([0.5, -1.5, 1.5, -0.5])
        if jumps.size >= _LEAST_CELLS:
            error = 1.25 * robust_sigma(jumps) / np.sqrt(jumps.size)
            if abs(np.median(jumps)) > max(USUAL.significant * error, 0.08 * noise):
                return True
    return False
