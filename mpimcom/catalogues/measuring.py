"""The positions, fluxes and flags of sources. SEP sums the light, and the errors allow for correlated noise."""

from collections.abc import Sequence

import numpy as np
import sep
from scipy import ndimage

from mpimcom.arrays import Float64, Integers, Stored
from mpimcom.catalogues.bands import Band
from mpimcom.geometry.window import Window
from mpimcom.products.correlation import aperture_factor
from mpimcom.products.maps import BRIGHT
from mpimcom.psf.profiles import FWHM_PER_SIGMA

Columns = dict[str, Stored]

_KRON_SEARCH = 4.0  # FWHMs, within which the Kron radius is measured
_KRON_FACTOR = 2.5
_KRON_LIMITS = 1.5, 8.0  # FWHMs, of the radius of its aperture
_FACTOR_RADII = 16  # at which the factor on an aperture's error is worked out

BLENDED = 2 * BRIGHT  # the flag of a source that has another within its Kron aperture


def _noise_scaled_sum(bands: Sequence[Band]) -> Stored:
    return np.array([band.data / (band.sky_error or 1) for band in bands], np.float32).sum(0)


def centroids(bands: Sequence[Band], rows: Integers, columns: Integers) -> tuple[Float64, Float64]:
    """Return x and y under a Gaussian window. A source that a neighbour draws away keeps its peak's."""
    fwhm = max(band.fwhm for band in bands)
    x, y, _ = sep.winpos(_noise_scaled_sum(bands), columns, rows, fwhm / FWHM_PER_SIGMA)
    has_stayed = np.hypot(x - columns, y - rows) < fwhm / 2
    return np.where(has_stayed, x, columns), np.where(has_stayed, y, rows)


def kron_radii(bands: Sequence[Band], x: Float64, y: Float64) -> Float64:
    """Return the radii of circles that hold most of each source's light. They serve all the bands."""
    fwhm = max(band.fwhm for band in bands)
    moments = sep.kron_radius(_noise_scaled_sum(bands), x, y, 1.0, 1.0, 0.0, _KRON_SEARCH * fwhm)[0]
    return np.asarray(np.clip(_KRON_FACTOR * np.nan_to_num(moments), *np.multiply(_KRON_LIMITS, fwhm)), np.float64)


def _in_circles(band: Band, x: Float64, y: Float64, radii: Float64) -> tuple[Float64, Float64]:
    fluxes, errors, _ = sep.sum_circle(band.data, x, y, radii, var=band.variance, subpix=0)
    known = np.unique(np.geomspace(radii.min(), radii.max(), _FACTOR_RADII))
    factors = [aperture_factor(band.image.meta["noise_correlation"], radius) for radius in known]
    return fluxes, errors * np.interp(radii, known, factors)


def fluxes(band: Band, x: Float64, y: Float64, apertures: dict[str, Float64]) -> Columns:
    """Return the flux of a point source and that in each of some circles, with their errors. NaN is for no data."""
    columns: Columns = {
        "psf_flux": ndimage.map_coordinates(band.point_fluxes, [y, x], np.float64, mode="nearest"),
        "psf_flux_err": ndimage.map_coordinates(band.point_errors, [y, x], np.float64, order=1, mode="nearest"),
    }
    for name, radii in apertures.items():
        columns[f"{name}_flux"], columns[f"{name}_flux_err"] = _in_circles(band, x, y, radii)
    return {name: np.where(columns["psf_flux_err"] > 0, values, np.nan) for name, values in columns.items()}


def flags(band: Band, x: Float64, y: Float64) -> Integers:
    """Return the bits of DQ within one FWHM of each source, and whether it lies in a bright source's mask."""
    whole = Window(0, band.window.shape[0], 0, band.window.shape[1])
    found = []
    for row, column in np.rint([y, x]).astype(int).T:
        near = (Window.around(row, column, round(band.fwhm)) & whole).slices
        found.append(np.bitwise_or.reduce(band.image.meta["dq"][near], None) | BRIGHT * band.wing_errors[near].any())
    return np.array(found, np.int16)
