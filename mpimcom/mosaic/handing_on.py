"""An image as the files that Source Extractor and its like take."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from mpimcom.errors import ConfigError
from mpimcom.exposures.flux_units import AB_ZERO_POINT
from mpimcom.mosaic.images import aperture_factor
from mpimcom.products.writer import Cards, correlation_cards, header, write_fits

KINDS = ("weight", "flag", "psf")
_APERTURE_FWHMS = 2.0  # the radius of the circle whose error the weights give


def companions(path: Path) -> dict[str, Path]:
    stem, mark, rest = path.name.rpartition(".f")
    return {kind: path.with_name(f"{stem}.{kind}{mark}{rest}" if mark else f"{rest}.{kind}.fits") for kind in KINDS}


def photometry_cards(flux_per_value: float) -> Cards:
    """For values that become nJy in a pixel by this factor. Programs look for the zero point under several names."""
    zero_point = round(AB_ZERO_POINT - 2.5 * math.log10(flux_per_value), 6)
    cards: Cards = dict.fromkeys(("MAGZP", "MAGZERO", "PHOTZP"), (zero_point, "AB mag = this - 2.5 log10(sum)"))
    return cards | {"MAGSYS": "AB"}


def _cards(image: Any) -> Cards:
    meta, width = image.meta, (round(image.meta["fwhm_arcsec"], 4), "arcsec")
    cards = dict(image.wcs.to_header(relax=True)) | {"LAYER": "SCI", "FILTER": meta["filter"], "BUNIT": str(image.unit)}
    cards |= {"PSFFWHM": width, "SEEING": width, "PIXSCALE": (meta["pixel_arcsec"], "arcsec")}
    cards |= {name: value for name, value in meta.items() if name.isupper()}
    return cards | (photometry_cards(1.0) if "MAGZP" in meta else {})


def image_hdus(image: Any) -> list[Any]:
    """Return the HDUs of a cutout."""
    meta, cards = image.meta, _cards(image)
    hdus = [fits.PrimaryHDU(image.data, header(cards))]
    if image.uncertainty is not None:
        hdus.append(fits.ImageHDU(image.uncertainty.array.astype("f4"), header(cards), name="ERR"))
        factors = correlation_cards(meta["noise_correlation"], meta["pixel_arcsec"])
        hdus.append(fits.ImageHDU(meta["noise_correlation"], header(factors), name="NOISECOR"))
    hdus.append(fits.ImageHDU(image.psf, header({"PIXSCALE": cards["PIXSCALE"]}), name="PSF"))
    names = {"dq": "DQ", "psf_colour": "PSFCOLOR", "passband": "PASSBAND"}
    return hdus + [fits.ImageHDU(meta[key], name=name) for key, name in names.items() if key in meta]


def write_apart(image: Any, path: Path, radius_arcsec: float | None = None) -> float:
    """Return the radius in arcsec of the circle for which the weights hold.

    Those programs take pixels to be independent. So the weight is 1 / (ERR × factor)², with that circle's factor.
    """
    if image.uncertainty is None or "dq" not in image.meta:
        raise ConfigError("--separate needs errors and flags; coadd with E and Q in OUTMAPS")
    radius = radius_arcsec or round(_APERTURE_FWHMS * image.meta["fwhm_arcsec"], 3)
    factor, cards, paths = aperture_factor(image, radius), _cards(image), companions(path)
    with np.errstate(all="ignore"):
        weight = np.nan_to_num((image.uncertainty.array * factor) ** -2.0, posinf=0) * np.isfinite(image.data)
    about: Cards = {"APERTURE": (radius, "arcsec; radius whose error the weights give"), "ERRSCALE": round(factor, 4)}
    plain = {name: value for name, value in cards.items() if name != "BUNIT" and "MAG" not in name and name != "PHOTZP"}
    write_fits(paths["weight"], [fits.PrimaryHDU(weight.astype("f4"), header(plain | about))])
    write_fits(paths["flag"], [fits.PrimaryHDU(image.meta["dq"], header(plain))])
    write_fits(paths["psf"], [fits.PrimaryHDU(image.psf, header({"PRODUCT": "psf", "PIXSCALE": cards["PIXSCALE"]}))])
    write_fits(path, [fits.PrimaryHDU(np.nan_to_num(image.data), header(cards | about))])
    return radius
