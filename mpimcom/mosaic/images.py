"""A window of a mosaic as astropy's CCDData."""

from dataclasses import replace
from typing import Any

import numpy as np

from mpimcom.errors import ConfigError
from mpimcom.exposures.flux_units import AB_ZERO_POINT, astropy_unit
from mpimcom.geometry.window import Window
from mpimcom.mosaic.psfs import full_width, local_psf, target_psf
from mpimcom.mosaic.stitching import MAX_IMAGE_SIDE, Stitched
from mpimcom.products.maps import Flag
from mpimcom.products.record import ExposureRecord
from mpimcom.products.writer import Cards, date_cards

UNUSABLE = Flag.NO_DATA | Flag.POOR_PSF | Flag.SATURATED | Flag.UNCONVERGED


def window_wcs(mosaic: Stitched, window: Window, binning: int = 1) -> Any:
    from astropy.wcs import WCS

    whole = mosaic.projection
    x0, y0 = ((at - corner + 0.5) / binning - 0.5 for at, corner in ((whole.x0, window.x0), (whole.y0, window.y0)))
    return WCS(replace(whole, x0=x0, y0=y0, pixel_arcsec=whole.pixel_arcsec * binning).fits_cards(), fix=False)


def time_cards(mosaic: Stitched, window: Window, target: int) -> Cards:
    """From the exposures that have weight in the window."""
    used, seconds, stamps = dict[tuple[int, int], ExposureRecord](), 0.0, 0
    for number in (number for number in mosaic.touching(window) if number in mosaic.paths):
        if place := window & mosaic.own_pixels(number):
            block, (y, x) = mosaic.block(number), mosaic.origin(number)
            part = place.shifted(-y, -x).coarsened(mosaic.first.stamp_side).within(block.geometry.stamps)
            is_used = block.weights[target][part] != 0
            stamps += int(is_used.any(0).sum())
            for record, count in zip(block.records, is_used.sum((1, 2)).tolist()):
                seconds += record.seconds * count
                used |= {record.key: record} if count else {}
    cards: Cards = {}
    if seconds:
        cards |= dict.fromkeys(("XPOSURE", "EXPTIME"), (round(seconds / stamps, 2), "s, at a mean place that has data"))
    return cards | date_cards(list(used.values()))


def science_image(mosaic: Stitched, window: Window, target: int) -> Any:
    from astropy.nddata import StdDevUncertainty

    from mpimcom.mosaic.coadd_image import CoaddImage

    if max(window.shape) > MAX_IMAGE_SIDE:
        raise ConfigError(
            f"an image {max(window.shape)} pixels wide is past the limit of {MAX_IMAGE_SIDE}; give a window"
        )
    block, per_pixel = mosaic.middle_block(window), np.float32(mosaic.first.native_per_pixel**2)
    data, psf = mosaic.read("SCI", window, target) * per_pixel, target_psf(mosaic, target)
    mask, uncertainty, pixel_arcsec, unit = np.isnan(data), None, mosaic.first.pixel_arcsec, block.config.flux_unit
    meta = {
        "filter": block.config.band,
        "pixel_arcsec": pixel_arcsec,
        "fwhm_arcsec": full_width(psf) * pixel_arcsec,
        **({"MAGZP": AB_ZERO_POINT} if unit == "nJy" else {}),
    }
    times = time_cards(mosaic, window, target)
    meta |= {name: value[0] if isinstance(value, tuple) else value for name, value in times.items()}
    if "ERR" in block.map_names:
        uncertainty = StdDevUncertainty(mosaic.read("ERR", window, target) * per_pixel, copy=False)
        meta["noise_correlation"] = block.noise_correlation(target)
    if "DQ" in block.map_names:
        meta["dq"] = flags = np.nan_to_num(mosaic.read("DQ", window, target), nan=Flag.NO_DATA.value).astype(np.int16)
        mask |= (flags & UNUSABLE.value) != 0
    if local := local_psf(mosaic, window, target):
        meta |= {"psf_colour": local.planes, "passband": local.passband.table()}
    wcs = window_wcs(mosaic, window)
    return CoaddImage(data, uncertainty=uncertainty, mask=mask, wcs=wcs, meta=meta, unit=astropy_unit(unit), psf=psf)


def _shape_factor(image: Any, aperture: Any) -> float:
    from scipy.signal import fftconvolve

    if hasattr(aperture, "to_pixel"):
        aperture = aperture.to_pixel(image.wcs)
    weights, correlation = (
        (aperture if aperture.isscalar else aperture[0]).to_mask().data,
        image.meta["noise_correlation"],
    )
    variance = (weights * fftconvolve(weights, correlation, "same")).sum() / weights.sum()
    return float(np.sqrt(variance)) if variance > 0 else np.nan


def aperture_factor(image: Any, radius_arcsec: Any) -> Any:
    """Return the factor on an aperture's error, as photutils gives it, for the correlation of a coadd's noise.

    Parameters
    ----------
    image : CCDData
        As `coadd` or `Mosaic.image` returns it.
    radius_arcsec : float, array or aperture
        A radius, an array of radii, or a photutils aperture of any shape.

    Examples
    --------
    >>> factor = mpimcom.aperture_factor(image, 0.3)
    """
    from mpimcom.products import correlation as noise

    if "noise_correlation" not in getattr(image, "meta", ()):
        raise ConfigError("the image has no noise correlation, which comes with the letter E of OUTMAPS")
    if hasattr(radius_arcsec, "positions"):
        factors = np.array(_shape_factor(image, radius_arcsec))
    else:
        try:
            radii = np.array(
                radius_arcsec.to_value("arcsec") if hasattr(radius_arcsec, "unit") else radius_arcsec, float
            )
        except (TypeError, ValueError):
            raise ConfigError(
                f"an aperture is a radius in arcsec, or one of photutils, not {radius_arcsec!r}"
            ) from None
        if not ((radii > 0) & (radii < np.inf)).all():
            raise ConfigError(f"an aperture's radius must be above 0, not {radius_arcsec}")
        of_radius = np.vectorize(noise.aperture_factor, [float], excluded=[0])
        factors = of_radius(image.meta["noise_correlation"], radii / image.meta["pixel_arcsec"])
    if np.isnan(factors).any():
        raise ConfigError("the image's block has too little sky to tell the noise in so wide an aperture")
    return factors if factors.ndim else float(factors)
