"""Maps between a detector, the sky and an output grid, all from an exposure's pixel-to-sky function."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander, chebvander2d

from mpimcom.arrays import Float64, Mask, Numbers, Reals
from mpimcom.errors import InputError, reading
from mpimcom.exposures.correction import Correction
from mpimcom.exposures.wcs import PixelToSky
from mpimcom.geometry.sphere import Projection, dot, separation_deg, sky_angles, unit_vectors, west_and_north
from mpimcom.geometry.window import Window

_SEARCH_STEP = 56  # pixels
_FIXED_TILE = 511
_FIXED_STEPS = 2.0**24
_POLYNOMIAL_DEGREE = 7
_POLYNOMIAL_ERROR_ARCSEC = 1e-8


class Placed(Protocol):
    """What these maps need of an exposure."""

    @property
    def path(self) -> object: ...

    @property
    def bounds(self) -> Window: ...

    @property
    def pixel_arcsec(self) -> float: ...

    @property
    def correction(self) -> Correction: ...

    @property
    def pixel_to_sky(self) -> PixelToSky: ...


def directions(exposure: Placed, x: Numbers, y: Numbers) -> Float64:
    """Return unit vectors for detector positions, with the correction to the WCS made."""
    columns, rows = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
    if magnification := exposure.correction.magnification:
        middle_y, middle_x = exposure.bounds.middle
        columns = columns + magnification * (columns - middle_x)
        rows = rows + magnification * (rows - middle_y)
    with reading(exposure.path):
        vectors = unit_vectors(*exposure.pixel_to_sky(columns.ravel(), rows.ravel()))
    if not np.isfinite(vectors).all():
        raise InputError(f"{exposure.path}: its WCS gives positions that are not finite")
    if any(rotation := exposure.correction.rotation):
        vectors = vectors + np.cross(rotation, vectors)
    return vectors.reshape(*columns.shape, 3)


def jacobians(exposure: Placed, x: Float64, y: Float64) -> Float64:
    """Return d(west, north) / d(x, y) at each point, in nominal pixels per pixel."""
    here, right, left, up, down = directions(
        exposure, np.add.outer([0, 1, -1, 0, 0], x), np.add.outer([0, 0, 0, 1, -1], y)
    )
    axes, along_x, along_y = west_and_north(*sky_angles(here)), right - left, up - down
    rows = [np.stack([dot(axis, along_x), dot(axis, along_y)], -1) for axis in axes]
    return np.stack(rows, -2) / (2 * np.radians(exposure.pixel_arcsec / 3600))


def sky_to_detector(exposure: Placed, vectors: Float64) -> tuple[Float64, Float64]:
    """Invert the WCS. Every point takes the same steps from the centre, so it has the same bits in any batch."""
    (middle_y, middle_x), limits = exposure.bounds.middle, exposure.bounds.grown(max(exposure.bounds.shape) // 4)
    ra, dec = sky_angles(directions(exposure, np.array(middle_x), np.array(middle_y)))
    plane = Projection(float(ra), float(dec), exposure.pixel_arcsec)

    def flat(x: Float64, y: Float64) -> Float64:
        return np.array(plane.to_pixel(directions(exposure, x, y)))

    goal = np.array(plane.to_pixel(vectors))
    x, y = np.full(len(vectors), middle_x), np.full(len(vectors), middle_y)
    for _ in range(6):
        here = flat(x, y)
        (a, c), (b, d), (u, v) = flat(x + 1, y) - here, flat(x, y + 1) - here, goal - here
        x = np.clip(x + (d * u - b * v) / (a * d - b * c), limits.x0, limits.x1)
        y = np.clip(y + (a * v - c * u) / (a * d - b * c), limits.y0, limits.y1)
    return x, y


def window_reaching(exposure: Placed, projection: Projection, region: Window) -> Window:
    """Return a detector window, perhaps empty, that holds every pixel that falls in a region of output pixels."""
    along_y, along_x = (np.append(np.arange(0, size, _SEARCH_STEP), size) - 0.5 for size in exposure.bounds.shape)
    x, y = projection.to_pixel(directions(exposure, along_x[None, :], along_y[:, None]))

    def cells_reaching(values: Float64, low: int, high: int) -> Mask:
        corners = np.stack([values[:-1, :-1], values[:-1, 1:], values[1:, :-1], values[1:, 1:]])
        slack = 1 + 0.05 * np.ptp(corners, axis=0)  # for the curve of a cell's sides
        return (corners.max(0) + slack > low) & (corners.min(0) - slack < high)

    rows, columns = np.nonzero(cells_reaching(x, region.x0, region.x1) & cells_reaching(y, region.y0, region.y1))
    return Window.bounding(rows, columns).scaled(_SEARCH_STEP) & exposure.bounds if rows.size else Window.square(0)


def _from_unit(t: Float64, low: float, high: float) -> Float64:
    return (low + high + t * (high - low)) / 2


def _to_unit(value: Numbers, low: float, high: float) -> Float64:
    return (2 * value - low - high) / (high - low)


def output_positions(exposure: Placed, projection: Projection, window: Window) -> tuple[Float64, Float64]:
    """Return the output x and y of each pixel of a window. A polynomial stands in for the WCS where it is as good."""

    def exact(columns: Numbers, rows: Numbers) -> Float64:
        return np.array(projection.to_pixel(directions(exposure, columns[None, :], rows[:, None])))

    def smooth(columns: Numbers, rows: Numbers) -> Float64:
        along_x = chebvander(_to_unit(columns, window.x0, window.x1), _POLYNOMIAL_DEGREE)
        return chebvander(_to_unit(rows, window.y0, window.y1), _POLYNOMIAL_DEGREE) @ coefficients @ along_x.T

    nodes = chebpts1(_POLYNOMIAL_DEGREE + 1)
    inverse = np.linalg.inv(chebvander(nodes, _POLYNOMIAL_DEGREE))
    samples = exact(_from_unit(nodes, window.x0, window.x1), _from_unit(nodes, window.y0, window.y1))
    coefficients = inverse @ samples @ inverse.T
    probes = np.linspace(window.x0, window.x1 - 1, 23), np.linspace(window.y0, window.y1 - 1, 23)
    good = np.abs(smooth(*probes) - exact(*probes)).max() * projection.pixel_arcsec < _POLYNOMIAL_ERROR_ARCSEC
    x, y = (smooth if good else exact)(window.columns, window.rows)
    return x, y


def _fixed_tile(exposure: Placed, row: int, column: int) -> Window:
    """It ends with the exposure, beyond which the WCS need not hold."""
    return Window.around(row, column, 0).scaled(_FIXED_TILE) & exposure.bounds


def fixed_positions(exposure: Placed, projection: Projection, window: Window) -> tuple[Float64, Float64]:
    """As `output_positions`, but a pixel's bits don't depend on the window, and whole numbers can be added exactly."""
    positions = np.empty((2, *window.shape))
    for row, column in window.coarsened(_FIXED_TILE).cells():
        tile = _fixed_tile(exposure, row, column)
        part = np.array(output_positions(exposure, projection, tile))[(tile & window).within(tile)]
        positions[(tile & window).within(window)] = np.rint(part * _FIXED_STEPS) / _FIXED_STEPS
    return positions[0], positions[1]


@dataclass(frozen=True)
class DetectorMap:
    """Output pixels to detector pixels, as a polynomial that holds in and around one window."""

    bounds: Window
    coefficients: Reals
    native_per_pixel: float

    @classmethod
    def fit(cls, exposure: Placed, projection: Projection, window: Window) -> "DetectorMap":
        around, nodes = window.grown(min(100, max(exposure.bounds.shape) // 8)), chebpts1(16)
        x, y = np.meshgrid(_from_unit(nodes, around.x0, around.x1), _from_unit(nodes, around.y0, around.y1))
        out_x, out_y = (values.ravel() for values in projection.to_pixel(directions(exposure, x, y)))
        bounds = Window.bounding(out_y, out_x)
        coefficients = np.linalg.lstsq(cls._terms(bounds, out_x, out_y), np.stack([x.ravel(), y.ravel()], 1))[0]
        return cls(bounds, coefficients, projection.pixel_arcsec / exposure.pixel_arcsec)

    @staticmethod
    def _terms(bounds: Window, x: Float64, y: Float64) -> Reals:
        terms = chebvander2d(_to_unit(x, bounds.x0, bounds.x1), _to_unit(y, bounds.y0, bounds.y1), (5, 5))
        return terms[:, np.add.outer(np.arange(6), np.arange(6)).ravel() <= 5]

    def positions(self, x: Float64, y: Float64) -> Float64:
        """Return (2, point). Points far outside the window, where the polynomial means nothing, are NaN."""
        inside, found = self.bounds.holds(y, x), np.full((2, x.size), np.nan)
        if inside.any():
            found[:, inside] = (self._terms(self.bounds, x[inside], y[inside]) @ self.coefficients).T
        return found

    def rough_positions(self, x: Float64, y: Float64) -> Float64:
        """As `positions`, but points far outside the window are only somewhere outside it."""
        near = self.bounds.grown(max(self.bounds.shape) // 8)
        terms = self._terms(self.bounds, np.clip(x, near.x0, near.x1), np.clip(y, near.y0, near.y1))
        return (terms @ self.coefficients).T.astype(np.float64)

    def at(self, x: float, y: float) -> tuple[Float64, Float64]:
        """Return the detector position, and d(detector) / d(output) with both in native pixels."""
        dx, dy = np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]]) / self.native_per_pixel
        here, right, left, up, down = self._terms(self.bounds, x + dx, y + dy) @ self.coefficients
        return here, np.stack([right - left, up - down], axis=1) / 2


def pixel_areas(exposure: Placed) -> Any:
    """Return a function of rows and columns that gives steradians. Its coarse grid is the same for every window."""
    from scipy.interpolate import CubicSpline

    rows, columns = (np.linspace(0, size - 1, 9) for size in exposure.bounds.shape)
    x, y = (each.ravel() for each in np.meshgrid(columns, rows))
    steps = (-0.5, 0), (0.5, 0), (0, -0.5), (0, 0.5)
    left, right, down, up = (unit_vectors(*exposure.pixel_to_sky(x + dx, y + dy)) for dx, dy in steps)
    areas = np.linalg.norm(np.cross(right - left, up - down), axis=-1)
    along_y, along_x = CubicSpline(rows, areas.reshape(9, 9)), CubicSpline(columns, np.eye(9))
    return lambda rows, columns: along_y(rows) @ along_x(columns).T


def corners_of(exposure: Placed) -> Float64:
    bounds = exposure.bounds
    return directions(exposure, np.array([0, 1, 1, 0]) * bounds.x1 - 0.5, np.array([0, 0, 1, 1]) * bounds.y1 - 0.5)


def pixel_sides_arcsec(exposure: Placed, corners: Float64) -> Float64:
    """The mean size of a pixel along each side and then each diagonal of an exposure."""
    (height, width), diagonal = exposure.bounds.shape, np.hypot(*exposure.bounds.shape)
    sides = separation_deg(corners, np.roll(corners, 1, axis=0)) / [height, width, height, width]
    return 3600 * np.concatenate([sides, separation_deg(corners[:2], corners[2:]) / diagonal])
