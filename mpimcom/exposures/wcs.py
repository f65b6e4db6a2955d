"""From any celestial WCS to a function that gives ICRS positions, on a detector and a little beyond its edges."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval2d, polyvander2d

from mpimcom.arrays import Float64, Mask
from mpimcom.errors import InputError, one_line
from mpimcom.geometry.sphere import Projection, sky_angles, unit_vectors
from mpimcom.geometry.window import Window

PixelToSky = Callable[[Float64, Float64], tuple[Float64, Float64]]

_SAMPLING_STEPS = (32, 8, 2, 1)  # pixels between the samples of a WCS, tried in turn
_SAMPLING_ERROR = 1e-4  # pixels
_TREND_DEGREE = 3


def to_icrs(longitude: Float64, latitude: Float64, frame: Any) -> tuple[Float64, Float64]:
    """Convert degrees from one of astropy's frames. None stands for ICRS."""
    if frame is None or frame.name == "icrs":
        return np.asarray(longitude), np.asarray(latitude)
    from astropy.coordinates import SkyCoord

    converted = SkyCoord(longitude, latitude, unit="deg", frame=frame).icrs
    return converted.ra.deg, converted.dec.deg


def gwcs_to_icrs(wcs: Any, x: Float64, y: Float64, is_icrs: bool = False) -> tuple[Float64, Float64]:
    """Evaluate a pipeline's GWCS, beyond its bounding box too. With `is_icrs`, the frame that it states is ignored."""
    from astropy.units import Quantity

    frame = wcs.output_frame
    angles = wcs(x, y, with_bounding_box=False)
    if tuple(frame.axes_order) == (1, 0):
        angles = angles[::-1]
    longitude, latitude = (Quantity(angles[k], frame.unit[k] or "deg").to_value("deg") for k in (0, 1))
    return to_icrs(longitude, latitude, None if is_icrs else frame.reference_frame)


@dataclass(frozen=True)
class FitsPixelToSky:
    """astropy's own WCS, with all of its distortion. `frame` is None for ICRS."""

    wcs: Any
    frame: Any

    def __call__(self, x: Float64, y: Float64) -> tuple[Float64, Float64]:
        world = self.wcs.all_pix2world(x, y, 0)
        return to_icrs(world[self.wcs.wcs.lng], world[self.wcs.wcs.lat], self.frame)


@dataclass(frozen=True)
class SampledWcs:
    """A WCS of any kind, as its values on a grid of pixels. These can be stored in FITS, and continued past the edges.

    The values are a cubic polynomial plus a spline. Beyond the grid the spline keeps the value at its edge.
    """

    plane: Projection  # tangent at the image's middle, with pixels of one arcsec
    offsets: Float64  # (2, row, column): on that plane
    corners: tuple[float, float, float, float]  # the first and last x of the grid, and then y

    @cached_property
    def _fits(self) -> list[tuple[Float64, Any]]:
        from scipy.interpolate import RectBivariateSpline

        rows, columns = (np.linspace(-1, 1, size) for size in self.offsets.shape[1:])
        x, y = np.meshgrid(columns, rows)
        some = np.s_[:: 1 + len(rows) // 64, :: 1 + len(columns) // 64]
        terms = polyvander2d(x[some].ravel(), y[some].ravel(), (_TREND_DEGREE, _TREND_DEGREE))
        fits = []
        for values in self.offsets:
            trend = np.linalg.lstsq(terms, values[some].ravel())[0].reshape(_TREND_DEGREE + 1, -1).astype(np.float64)
            fits.append((trend, RectBivariateSpline(rows, columns, values - polyval2d(x, y, trend))))
        return fits

    def on_plane(self, x: Float64, y: Float64) -> Float64:
        left, right, bottom, top = self.corners
        u = (2 * np.asarray(x) - left - right) / (right - left)
        v = (2 * np.asarray(y) - bottom - top) / (top - bottom)
        return np.array([polyval2d(u, v, trend) + spline.ev(v, u) for trend, spline in self._fits])

    def __call__(self, x: Float64, y: Float64) -> tuple[Float64, Float64]:
        return sky_angles(self.plane.to_sky(*self.on_plane(x, y)))

    @classmethod
    def of(cls, wcs: Any, shape: tuple[int, int]) -> "SampledWcs":
        """Sample a WCS as coarsely as its distortion allows."""
        from astropy.wcs.wcsapi.high_level_api import values_to_high_level_objects

        def directions(x: Any, y: Any) -> Float64:
            sky = values_to_high_level_objects(*wcs.pixel_to_world_values(x, y), low_level_wcs=wcs)[0].icrs
            if not np.isfinite(vectors := unit_vectors(sky.ra.deg, sky.dec.deg)).all():
                raise ValueError("it gives positions that are not finite")
            return vectors

        left, right, bottom, top = corners = _valid_corners(wcs, shape)
        ra, dec = sky_angles(directions((left + right) / 2, (bottom + top) / 2))
        plane = Projection(float(ra), float(dec), 1.0, kind="TAN")
        for step in _SAMPLING_STEPS:
            columns = np.linspace(left, right, max(math.ceil((right - left) / step) + 1, 8))
            rows = np.linspace(bottom, top, max(math.ceil((top - bottom) / step) + 1, 8))
            sampled = cls(plane, np.array(plane.to_pixel(directions(*np.meshgrid(columns, rows)))), corners)
            between = np.meshgrid((columns[1:] + columns[:-1]) / 2, (rows[1:] + rows[:-1]) / 2)
            error = np.abs(sampled.on_plane(*between) - plane.to_pixel(directions(*between))).max()
            if error < _SAMPLING_ERROR * sampled.pixel_arcsec:
                break
        return sampled

    @property
    def pixel_arcsec(self) -> float:
        """The mean side of a pixel, along the first row."""
        length = np.linalg.norm(self.offsets[:, 0, -1] - self.offsets[:, 0, 0])
        return float(length / (self.corners[1] - self.corners[0]))


def _valid_corners(wcs: Any, shape: tuple[int, int]) -> tuple[float, float, float, float]:
    """Return the first and last x, and then y, of the pixels' centres for which a WCS says that it holds."""
    ends = []
    for size, stated in zip(shape[::-1], wcs.pixel_bounds or (None, None)):
        low, high = (float(getattr(end, "value", end)) for end in stated or (0, size))
        ends += [max(low, 0.0), min(high, size - 1.0)]
    return ends[0], ends[1], ends[2], ends[3]


def outside_wcs(pixel_to_sky: PixelToSky, window: Window) -> Mask | None:
    """Return the pixels that lie beyond the bounds that their WCS states."""
    if not isinstance(pixel_to_sky, SampledWcs):
        return None
    left, right, bottom, top = pixel_to_sky.corners
    return ((window.rows < bottom) | (window.rows > top))[:, None] | (window.columns < left) | (window.columns > right)


def pixel_to_sky_of(wcs: Any, shape: tuple[int, int], source: object) -> PixelToSky:
    """Return the function of any WCS that has astropy's shared interface. Messages call its image `source`."""
    from astropy.wcs import WCS
    from astropy.wcs.utils import wcs_to_celestial_frame

    wcs = getattr(wcs, "low_level_wcs", wcs)
    if not hasattr(wcs, "pixel_to_world_values"):
        raise InputError(f"{source}: its WCS must have astropy's shared interface, and is a {type(wcs).__name__}")
    is_celestial = all(str(kind).startswith("pos") for kind in wcs.world_axis_physical_types)
    if not (is_celestial and wcs.pixel_n_dim == wcs.world_n_dim == 2):
        raise InputError(f"{source}: its WCS must be a celestial one, with two axes")
    try:
        with warnings.catch_warnings(action="ignore"):
            if isinstance(wcs, WCS):
                return FitsPixelToSky(wcs.deepcopy(), wcs_to_celestial_frame(wcs))
            return SampledWcs.of(wcs, shape)
    except (ValueError, TypeError, AttributeError) as error:
        raise InputError(f"{source}: its WCS cannot be used: {one_line(error)}") from None
