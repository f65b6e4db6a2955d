"""The celestial WCS of a FITS header, checked so that a lost card cannot put an exposure somewhere else."""

import math
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from astropy.io import fits

from mpimcom.errors import InputError, UnusableExposure, reading
from mpimcom.exposures.wcs import FitsPixelToSky, SampledWcs
from mpimcom.geometry.sphere import Projection

SAMPLED_WCS = "WCSGRID"  # the HDU that holds a WCS which no cards can express
_CORNER_CARDS = ("XFIRST", "XLAST", "YFIRST", "YLAST")


def header_number(header: Any, card: str, path: object) -> float:
    with reading(path):
        value = header.get(card)
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise InputError(f"{path}: HDU {header.get('EXTNAME', 'PRIMARY')} has no number {card} in its header")
    return value


def _needed_cards(header: Any) -> list[str]:
    """Return the cards that a WCS must have. wcslib would fill in any of them with a default."""
    matrix = next((kind for kind in ("CD", "PC") if any(header[f"{kind}?_?"])), "")
    cards = ["CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2"]
    if matrix == "CD":
        for diagonal in (["CD1_1", "CD2_2"], ["CD1_2", "CD2_1"]):  # one of the two may be left out, as zeros
            cards += diagonal if any(card in header for card in diagonal) else []
    elif not matrix or "CDELT1" in header or "CDELT2" in header:  # beside PC, both may be left to be 1
        cards += ["CDELT1", "CDELT2"]
    return cards + [card for card in header if re.fullmatch(r"[AB]_(\d+_\d+|ORDER)|LONPOLE", card)]


def _frame(header: Any, wcs: Any, path: object) -> Any:
    """Return None for ICRS. An EQUINOX of 2000 alone counts as that too, as in the simulations that write it."""
    from astropy.wcs.utils import wcs_to_celestial_frame

    names_none = "RADESYS" not in header and "RADECSYS" not in header and header.get("EQUINOX", 2000) == 2000
    if wcs.wcs.lngtyp == "RA" and (names_none or wcs.wcs.radesys == "ICRS"):
        return None
    with suppress(ValueError):
        if wcs.wcs.lngtyp in ("RA", "GLON"):
            return wcs_to_celestial_frame(wcs)
    raise UnusableExposure(f"{path}: its WCS is in a frame that mpimcom lacks: {wcs.wcs.lngtyp} {wcs.wcs.radesys}")


def checked_wcs(header: Any, path: object, open_file: Callable[[], Any]) -> FitsPixelToSky:
    """Return a header's WCS. `open_file` gives the HDUList, and is called only if there are lookup tables in it."""
    from astropy.wcs import WCS

    name = header.get("EXTNAME", "PRIMARY")
    with reading(path), warnings.catch_warnings(action="ignore"):
        if not any(card in header for card in ("CTYPE1", "CTYPE2", "CRVAL1", "CRVAL2")):
            raise UnusableExposure(f"{path}: HDU {name} has no WCS")
        for card in _needed_cards(header):
            header_number(header, card, path)
        has_tables = any(card in header for card in ("CPDIS1", "CPDIS2", "D2IMDIS1", "D2IMDIS2"))
        wcs = WCS(header, open_file() if has_tables else None, naxis=2)
    if not wcs.has_celestial or not all(card in header for card in ("CTYPE1", "CTYPE2")):
        raise InputError(f"{path}: HDU {name} has no celestial WCS")
    if str(header["CTYPE1"]).endswith("-SIP") and wcs.sip is None:
        raise InputError(f"{path}: CTYPE1 names SIP distortion, but HDU {name} lacks its coefficients")
    return FitsPixelToSky(wcs, _frame(header, wcs, path))


def sampled_wcs_hdu(sampled: SampledWcs) -> Any:
    """The tangent point is written as text, which keeps all its digits."""
    cards = {"TANRA": repr(sampled.plane.ra), "TANDEC": repr(sampled.plane.dec), "BUNIT": "arcsec"}
    cards |= dict(zip(_CORNER_CARDS, map(repr, sampled.corners)))
    return fits.ImageHDU(sampled.offsets, fits.Header(cards), name=SAMPLED_WCS)


def read_sampled_wcs(hdu: Any) -> SampledWcs:
    plane = Projection(float(hdu.header["TANRA"]), float(hdu.header["TANDEC"]), 1.0, kind="TAN")
    left, right, bottom, top = (float(hdu.header[card]) for card in _CORNER_CARDS)
    return SampledWcs(plane, np.array(hdu.data, np.float64), (left, right, bottom, top))
