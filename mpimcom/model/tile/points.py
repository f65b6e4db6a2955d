"""Drawing point sources on one frame's pixels, and fitting them all together.

Variables, light curves and differences share this fit. Positions are (2, source), in native pixels from the tile's
centre.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mpimcom.arrays import Float64, Integers, Mask, Reals
from mpimcom.model.filters import taken
from mpimcom.model.tile.frames import Frame
from mpimcom.psf.interpolate import BORDER, bordered, interpolate_grids
from mpimcom.psf.model import fwhm_by_area
from mpimcom.recipe.thresholds import USUAL

TERMS = 3  # of a source that may move: its flux, and that times its shift along x and along y
_STEP = 0.1  # pixels, of the differences that give a PSF's slopes
_LEAST_RADIUS = 3  # pixels, of a fit
_FAINTEST_WING = 0.05  # σ, down to which wings are drawn
_AIRY_WINGS = 0.1  # times the flux, over the cube of the radius, is about the light in a pixel of a mirror's wings
_RIDGE = 1e-4  # of a source's own weight, which keeps sources that nearly coincide soluble
_MOST_HITS = 6  # pixels of a cosmic ray that may be left out of one source's fit
_HIT = 9.0
_GREATEST_MOVE = 0.5  # pixels, in one step
_COLUMNS_AT_ONCE = 256  # of an inverse


class Points(NamedTuple):
    """Sources of unit flux, each on a square of one frame's pixels."""

    pixels: Integers  # (source, pixel): indices in the frame's list, or −1
    terms: Float64  # (source, term, pixel); 0 where there is no pixel

    def at(self, values: Reals | Mask) -> Float64:
        """Return (source, pixel), from values for the whole frame."""
        return taken(values, self.pixels).astype(np.float64)

    def drawn(self, coefficients: Float64, size: int) -> Float64:
        """Return the light of them all, in each of the frame's `size` pixels."""
        light = np.einsum("st,stp->sp", coefficients, self.terms)
        return np.bincount(np.maximum(self.pixels, 0).ravel(), light.ravel(), size).astype(np.float64)


class FramePsf:
    """One frame's PSF, at the tile's centre."""

    def __init__(self, frame: Frame, image: Callable[[], Float64], oversampling: int) -> None:
        """`image` is only called when it is needed."""
        self.frame = frame
        self._image = image
        self._oversampling = oversampling

    @cached_property
    def _table(self) -> Float64:
        return bordered(self._image()) * self._oversampling**2

    @cached_property
    def fwhm(self) -> float:
        return fwhm_by_area(self._table) / self._oversampling

    @property
    def fit_radius(self) -> int:
        return max(_LEAST_RADIUS, round(self.fwhm))

    @cached_property
    def sharpness(self) -> Float64:
        """Its peak over the mean of the two pixels beside that: along a column, and along a row."""
        row, column = np.unravel_index(self._table.argmax(), self._table.shape)
        steps = np.array([-1, 1]) * self._oversampling
        beside = self._table[row + steps, column].mean(), self._table[row, column + steps].mean()
        return self._table.max() / np.maximum(beside, 1e-3 * self._table.max())

    def squares(self, xy: Float64, radius: int) -> tuple[Integers, Float64]:
        """Return the pixels round each position, and its offset on the detector from the middle one."""
        frame = self.frame
        linear = frame.affine[:, :2]
        middles = np.rint(linear @ xy + frame.affine[:, 2:])
        steps = np.indices((2 * radius + 1,) * 2)[::-1].reshape(2, 1, -1) - radius
        columns, rows = (middles - frame.corner[:, None]).astype(np.int32)[..., None] + steps
        inside = (rows >= 0) & (rows < frame.shape[0]) & (columns >= 0) & (columns < frame.shape[1])
        pixels = np.where(inside, frame.indices[rows * inside, columns * inside], -1)
        # The map is not quite affine, so the nearest pixel says exactly where a source lies.
        nearest = pixels[np.arange(len(pixels)), np.where(pixels >= 0, np.hypot(*steps), np.inf).argmin(1)]
        on_detector = linear @ (xy - frame.xy[:, nearest]) + [frame.columns[nearest], frame.rows[nearest]]
        return pixels, on_detector - middles

    def points(self, xy: Float64, radius: int, with_slopes: bool = True) -> Points:
        pixels, offsets = self.squares(xy, radius)
        moves = _STEP * np.array([[0, 1, 0, -1, 0], [0, 0, 1, 0, -1]])[:, : 5 if with_slopes else 1]
        offsets = (offsets[..., None] + (self.frame.affine[:, :2] @ moves)[:, None]).reshape(2, -1)
        x, y = (np.array(self._table.shape[::-1])[:, None] - 1) / 2 - self._oversampling * offsets
        grid = -self._oversampling * np.arange(-radius, radius + 1.0)
        images = np.empty((len(x), grid.size, grid.size))
        interpolate_grids(self._table, x, y, grid, grid, np.arange(len(x)), images)
        images = images.reshape(len(pixels), moves.shape[1], grid.size**2) * self.frame.scale * (pixels >= 0)[:, None]
        return Points(pixels, np.concatenate([images[:, :1], (images[:, 1:3] - images[:, 3:]) / (2 * _STEP)], 1))

    def drawn(self, xy: Float64, coefficients: Float64, least_radius: int) -> Float64:
        """Return the light of some sources in each pixel, with wings as far as they could show."""
        widest = (max(self._table.shape) - 2 * BORDER) // (2 * self._oversampling)
        reaches = np.cbrt(_AIRY_WINGS * np.abs(coefficients).max(1) * self.frame.scale / _FAINTEST_WING)
        doublings = np.ceil(np.log2(np.maximum(reaches / least_radius, 1)))  # so that many are drawn at once
        radii = np.minimum(least_radius * 2**doublings, max(widest, least_radius)) * coefficients.any(1)
        light = np.zeros(self.frame.values.size)
        for radius in np.unique(radii[radii > 0]):
            points = self.points(xy[:, radii == radius], int(radius), coefficients.shape[1] > 1)
            light += points.drawn(coefficients[radii == radius], light.size)
        return light


class PointFit(NamedTuple):
    coefficients: Float64  # (source, term)
    residuals: Float64  # (source, pixel)
    is_hit: Mask  # for the frame's pixels: left out as a cosmic ray's
    factors: Any  # of the normal equations

    def flux_errors(self) -> Float64:
        """Return each source's error, which its neighbours raise."""
        count, terms = self.coefficients.shape
        variances = []
        for chosen in np.array_split(terms * np.arange(count), 1 + count // _COLUMNS_AT_ONCE):
            columns = self.factors.solve((np.arange(count * terms)[:, None] == chosen).astype(np.float64))
            variances.append(columns[chosen, np.arange(len(chosen))])
        return np.sqrt(np.concatenate(variances))


def _hits(points: Points, residuals: Float64, weights: Float64, is_doubted: Mask, ratio: float) -> Integers:
    """Return each source's highest pixel, if it is far above the fit to the others. All is (source, pixel)."""
    weighted = points.terms * weights[:, None]
    inverses = np.linalg.pinv(weighted @ points.terms.swapaxes(1, 2), _RIDGE, hermitian=True)
    leverages = (weighted * (inverses @ points.terms)).sum(1)  # a hit on the core draws the fit to itself
    chis = residuals * np.sqrt(weights / np.maximum(1 - leverages, 0.05))
    ranked = np.sort(np.where(weights > 0, np.abs(chis), np.inf))
    medians = ranked[np.arange(len(chis)), np.count_nonzero(weights, axis=1) // 2]
    limits = np.maximum(ratio * medians, USUAL.significant)
    worst = np.arange(len(chis)), (chis * is_doubted).argmax(1)
    return points.pixels[worst][(chis * is_doubted)[worst] > limits]


def fit_points(
    points: Points, values: Reals, weights: Reals, is_doubted: Mask | None = None, hit_ratio: float = _HIT
) -> PointFit:
    """Fit all the sources at once, leaving out cosmic rays. Only the pixels that are doubted, if given, can be such.

    A hit's χ is significant, and is `hit_ratio` times the median of its source's pixels.
    """
    count, terms, _ = points.terms.shape
    used, columns = np.unique(np.maximum(points.pixels, 0), return_inverse=True)
    columns = columns.reshape(points.pixels.shape)
    starts = points.pixels.shape[1] * np.arange(count * terms + 1)
    entries = points.terms.ravel(), np.repeat(columns, terms, 0).ravel(), starts
    design = sparse.csr_array(entries, (count * terms, used.size))
    ridge = _RIDGE * (points.terms[:, 0] ** 2 * points.at(weights)).sum(1) + 1e-30
    doubted = points.pixels >= 0 if is_doubted is None else points.at(is_doubted) > 0
    is_hit = np.zeros(values.size, bool)
    for attempt in range(_MOST_HITS + 1):
        own_weights = weights[used] * ~is_hit[used]
        weighted = design @ sparse.diags_array(own_weights.astype(np.float64))
        factors = splu(sparse.csc_array(weighted @ design.T + sparse.diags_array(np.repeat(ridge, terms))))
        coefficients = factors.solve(weighted @ values[used])
        coefficients += factors.solve(np.repeat(ridge, terms) * coefficients)  # what the ridge held back
        residuals = (values[used] - coefficients @ design)[columns] * (points.pixels >= 0)
        if attempt == _MOST_HITS or not doubted.any():
            break
        if not (hits := _hits(points, residuals, own_weights[columns] * (points.pixels >= 0), doubted, hit_ratio)).size:
            break
        is_hit[hits] = True
    return PointFit(coefficients.reshape(count, terms), residuals, is_hit, factors)


def moves(coefficients: Float64) -> Float64:
    """Return (source, 2): the step in position that explains most of the shifts in (frame, source, term)."""
    along = np.einsum("fs,fst->st", coefficients[..., 0], coefficients[..., 1:])
    return np.clip(along / (np.sum(coefficients**2, axis=(0, 2))[:, None] + 1e-30), -_GREATEST_MOVE, _GREATEST_MOVE)


class Evidence(NamedTuple):
    """How well some light is explained by point sources, and how well by cosmic rays. Each is a χ² by group."""

    explained: Float64
    left: Float64  # beyond what noise could leave
    masked: Float64  # what masking the highest pixels would explain, with one for each term that was fitted

    @classmethod
    def of(cls, points: Points, groups: Integers, light: Reals, residuals: Reals, weights: Reals) -> "Evidence":
        """`groups` number the sources that are judged together. The other arrays are for the whole frame."""
        sizes = np.bincount(groups)
        owners, pixels = np.divmod(
            np.unique((groups[:, None] * light.size + points.pixels)[points.pixels >= 0]), light.size
        )
        light, residuals, weights = light[pixels], residuals[pixels], weights[pixels]
        highs = weights * np.maximum(light + residuals, 0) ** 2
        order = np.lexsort((-highs, owners))
        rank_in_group = np.arange(owners.size) - np.searchsorted(owners, owners)
        highs = highs[order] * (rank_in_group < TERMS * sizes[owners])
        explained, left, masked, counts = (
            np.bincount(owners, each, len(sizes)).astype(np.float64)
            for each in (weights * light**2, weights * residuals**2, highs, weights > 0)
        )
        return cls(explained, left - counts - USUAL.significant * np.sqrt(2 * counts), masked)
