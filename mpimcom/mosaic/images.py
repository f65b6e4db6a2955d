"""A window of a mosaic as astropy's NDData, and the PSF that goes with it."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mpimcom.arrays import Float64
from mpimcom.errors import ConfigError
from mpimcom.geometry.window import Window
from mpimcom.products.maps import Flag

if TYPE_CHECKING:
    from mpimcom.mosaic.mosaic import Mosaic

MAX_IMAGE_SIDE = 16384
_UNUSABLE = Flag.NO_DATA | Flag.POOR_PSF | Flag.SATURATED | Flag.UNCONVERGED


def target_psf(mosaic: "Mosaic", target: int) -> Float64:
    """On the mosaic's pixels, centred on the middle one, with a sum of 1."""
    from mpimcom.coadding.targets import target_image

    return target_image(mosaic.config, target) * mosaic.first.native_per_pixel**2


def full_width(psf: Float64) -> float:
    """At half the maximum, in pixels, of a PSF that is centred on its middle one."""
    from scipy.interpolate import CubicSpline

    middle = len(psf) // 2
    profile = CubicSpline(np.arange(len(psf)) - middle, psf[middle] - psf[middle, middle] / 2)
    crossings = profile.roots(extrapolate=False)
    return float(2 * np.abs(crossings).min()) if crossings.size else 0.0


def window_wcs(mosaic: "Mosaic", window: Window, binning: int = 1) -> Any:
    from astropy.wcs import WCS

    whole = mosaic.projection
    x0, y0 = ((at - corner + 0.5) / binning - 0.5 for at, corner in ((whole.x0, window.x0), (whole.y0, window.y0)))
    return WCS(replace(whole, x0=x0, y0=y0, pixel_arcsec=whole.pixel_arcsec * binning).fits_cards(), fix=False)


def science_image(mosaic: "Mosaic", window: Window, target: int) -> Any:
    from astropy.nddata import NDData, StdDevUncertainty

    if max(window.shape) > MAX_IMAGE_SIDE:
        raise ConfigError(
            f"an image {max(window.shape)} pixels wide is past the limit of {MAX_IMAGE_SIDE}; give a window"
        )
    block, per_pixel = mosaic.middle_block(window), np.float32(mosaic.first.native_per_pixel**2)
    data, psf = mosaic.read("SCI", window, target) * per_pixel, target_psf(mosaic, target)
    mask, uncertainty, pixel_arcsec = np.isnan(data), None, mosaic.first.pixel_arcsec
    meta = {
        "filter": block.config.filter_name,
        "pixel_arcsec": pixel_arcsec,
        "fwhm_arcsec": full_width(psf) * pixel_arcsec,
    }
    if "ERR" in block.map_names:
        uncertainty = StdDevUncertainty(mosaic.read("ERR", window, target) * per_pixel, copy=False)
        meta["noise_correlation"] = block.noise_correlation(target)
    if "DQ" in block.map_names:
        meta["dq"] = flags = np.nan_to_num(mosaic.read("DQ", window, target), nan=Flag.NO_DATA.value).astype(np.int16)
        mask |= (flags & _UNUSABLE.value) != 0
    return NDData(data, uncertainty, mask, window_wcs(mosaic, window), meta, block.config.flux_unit, psf=psf)


def aperture_factor(image: Any, radius_arcsec: float) -> float:
    """The factor on an aperture's error, as photutils gives it, for the correlation of a coadd's noise."""
    from mpimcom.cleaning import quality

    radius = radius_arcsec.to_value("arcsec") if hasattr(radius_arcsec, "to_value") else radius_arcsec
    if "noise_correlation" not in image.meta:
        raise ConfigError("the image has no noise correlation, which comes with the letter E of OUTMAPS")
    if not 0 < radius < math.inf:
        raise ConfigError(f"an aperture's radius must be above 0, not {radius}")
    if math.isnan(
        factor := quality.aperture_factor(image.meta["noise_correlation"], radius / image.meta["pixel_arcsec"])
    ):
        raise ConfigError(f"the image's block has too little sky to tell the noise in a radius of {radius:g}″")
    return factor
