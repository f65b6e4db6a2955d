"""Moments of the injected stars."""

from typing import Any

import galsim
import numpy as np

from mpimcom.analysis.cuts import Cut
from mpimcom.analysis.galaxies import on_sky
from mpimcom.arrays import Float32, Float64, Reals, Rows
from mpimcom.geometry.sphere import unit_vectors
from mpimcom.geometry.window import Window
from mpimcom.layers.grid import grid_points
from mpimcom.mosaic.mosaic import Mosaic
from mpimcom.products.maps import decibels

RADIUS = 39
_CORE_RADIUS = 7
_FORCED_SIGMA_ARCSEC = 0.40
_COVERAGE_SHARE = 0.05  # of the greatest weight, above which an exposure counts
MOMENTS = (
    "AMPLITUDE",
    "OFFSET_X",
    "OFFSET_Y",
    "WIDTH",
    "SHAPE_G1",
    "SHAPE_G2",
    "M42_REAL",
    "M42_IMAG",
    "FORCED_PLUS",
    "FORCED_CROSS",
)
DIAGNOSTICS = ("FIDELITY", "MEAN_UC", "MEAN_SIGMA", "STD_TSUM", "MEAN_NEFF")
STAR_ROW = np.dtype(
    [("BLOCK", "i4"), ("INDEX", "i8"), ("COMPLETE", "?")]
    + [(name, "f8") for name in ("RA", "DEC", "X_POS", "Y_POS", *MOMENTS, *DIAGNOSTICS, "COVERAGE", "SKY_G1", "SKY_G2")]
    + [("KEPT", "?")]
)
UNITS = {"RA": "deg", "DEC": "deg", "FIDELITY": "dB"} | dict.fromkeys(
    ("X_POS", "Y_POS", "OFFSET_X", "OFFSET_Y", "WIDTH"), "pix"
)


def measure(image: Reals, x: float, y: float, pixel_arcsec: float) -> dict[str, float]:
    """Measure the star that is expected at (x, y) of an image. All are NaN where no Gaussian fits."""
    image = np.ascontiguousarray(image, np.float64)
    try:
        fit = galsim.Image(image, xmin=0, ymin=0).FindAdaptiveMom()
    except galsim.GalSimError:
        return dict.fromkeys(MOMENTS, np.nan)
    centre, shape = fit.moments_centroid, fit.observed_shape
    rows, columns = np.indices(image.shape)
    offsets = np.array([columns - centre.x, rows - centre.y])
    u, v = np.tensordot(np.linalg.inv(shape.getMatrix()) / fit.moments_sigma, offsets, 1)
    weighted = image * np.exp(-(u * u + v * v) / 2)
    fourth = [(weighted * term).sum() / weighted.sum() for term in (u**4 - v**4, 2 * u * v * (u * u + v * v))]
    u, v = offsets * pixel_arcsec / _FORCED_SIGMA_ARCSEC
    weighted = image * np.exp(-(u * u + v * v) / 2)
    forced = [(weighted * term).sum() / weighted.sum() for term in (u * u - v * v, 2 * u * v)]
    adaptive = fit.moments_amp, centre.x - x, centre.y - y, fit.moments_sigma, shape.g1, shape.g2
    return dict(zip(MOMENTS, (*adaptive, *fourth, *forced)))


def _diagnostics(maps: dict[str, Float32], core: Any) -> dict[str, float]:
    recipes = {
        "FIDELITY": ("FIDELITY", lambda values: np.nanmean(decibels(values))),
        "MEAN_UC": ("FIDELITY", np.nanmean),
        "MEAN_SIGMA": ("SIGMA", np.nanmean),
        "STD_TSUM": ("INWTSUM", np.nanstd),
        "MEAN_NEFF": ("EFFCOVER", np.nanmean),
    }
    return {name: how(maps[hdu][core].astype(float)) if hdu in maps else np.nan for name, (hdu, how) in recipes.items()}  # type: ignore[operator]


def _turned(star: Any, to_pixel: Float64) -> tuple[float, float]:
    if np.isnan(star["WIDTH"]):
        return np.nan, np.nan
    shape = on_sky(galsim.Shear(g1=star["SHAPE_G1"], g2=star["SHAPE_G2"]), to_pixel)
    return shape.real, shape.imag


def block_stars(mosaic: Mosaic, number: int, layer: str, order: int, cut: Cut, target: int = 0) -> Rows:
    """Measure the grid stars that round to a pixel of the unpadded block, so that none counts twice."""
    block, own, plane = mosaic.block(number), mosaic.own_pixels(number), mosaic.projection
    centre = plane.to_sky((own.x0 + own.x1) / 2, (own.y0 + own.y1) / 2)
    indices, ra, dec = grid_points(order, centre, (own.shape[0] + 2) * plane.pixel_arcsec / 3600)
    x, y = plane.to_pixel(unit_vectors(ra, dec))
    inside = np.flatnonzero(own.holds(y, x))
    stars = np.zeros(inside.size, STAR_ROW)
    if not inside.size:
        return stars
    around, (y0, x0) = own.grown(RADIUS), mosaic.origin(number)
    image, weights = mosaic.read(layer, around, target), block.weights[target]
    maps = {
        name: mosaic.read(name, around, target)
        for name in block.map_names
        if name not in ("KAPPA", "ERR", "DQ", "DETECT", "MFRAC")
    }
    for star, k in zip(stars, inside):
        row, column = int(np.floor(y[k] + 0.5)), int(np.floor(x[k] + 0.5))
        square = Window.around(row, column, RADIUS)
        pixels = image[square.within(around)]
        stamp = (row - y0) // mosaic.first.stamp_side, (column - x0) // mosaic.first.stamp_side
        here = weights[:, stamp[0], stamp[1]]
        values = {
            "BLOCK": number,
            "INDEX": indices[k],
            "COMPLETE": np.isfinite(pixels).all(),
            "KEPT": cut.keeps(row, column),
            "RA": ra[k],
            "DEC": dec[k],
            "X_POS": x[k] - x0,
            "Y_POS": y[k] - y0,
            "COVERAGE": np.count_nonzero(here > _COVERAGE_SHARE * here.max(initial=0)),
            **measure(np.nan_to_num(pixels), x[k] - square.x0, y[k] - square.y0, plane.pixel_arcsec),
            **_diagnostics(maps, Window.around(row, column, _CORE_RADIUS).within(around)),
        }
        for name, value in values.items():
            star[name] = value
        star["SKY_G1"], star["SKY_G2"] = _turned(star, plane.from_west_and_north(ra[k], dec[k]))
    return stars
