"""The celestial WCS of a FITS header, checked so that a lost card cannot put an exposure somewhere else."""

import math
import re
import warnings
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from astropy.io import fits

from mpimcom.arrays import Float64
from mpimcom.errors import InputError, UnusableExposure, reading
from mpimcom.exposures.frames import to_icrs
from mpimcom.files import open_input


def header_number(header: Any, card: str, path: Path) -> float:
    with reading(path):
        value = header.get(card)
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise InputError(f"{path}: HDU {header.get('EXTNAME', 'PRIMARY')} has no number {card} in its header")
    return value


def positive_card(header: Any, *cards: str) -> float:
    """The first of some cards that holds a number above 0, or NaN."""
    values = (header.get(card) for card in cards)
    return next((float(value) for value in values if isinstance(value, int | float) and value > 0), math.nan)


def _needed_cards(header: Any) -> list[str]:
    """wcslib would fill in any of these with a default."""
    matrix = next((kind for kind in ("CD", "PC") if any(header[f"{kind}?_?"])), "")
    cards = ["CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2"]
    if matrix == "CD":
        is_diagonal = "CD1_2" not in header and "CD2_1" not in header
        cards += ["CD1_1", "CD2_2"] if is_diagonal else [f"CD{i}_{j}" for i in "12" for j in "12"]
    elif not matrix or "CDELT1" in header or "CDELT2" in header:  # beside PC, both may be left to be 1
        cards += ["CDELT1", "CDELT2"]
    return cards + [card for card in header if re.fullmatch(r"[AB]_(\d+_\d+|ORDER)|LONPOLE", card)]


class FitsWcs:
    """Called with 0-based pixels, it returns ICRS degrees, with all of the file's distortion."""

    def __init__(self, header: Any, path: Path) -> None:
        from astropy.wcs import WCS

        self._header, self._path, name = header, path, header.get("EXTNAME", "PRIMARY")
        with reading(path), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if not any(card in header for card in ("CTYPE1", "CTYPE2", "CRVAL1", "CRVAL2")):
                raise UnusableExposure(f"{path}: HDU {name} has no WCS")
            for card in _needed_cards(header):
                header_number(header, card, path)
            if any(card in header for card in ("CPDIS1", "CPDIS2", "D2IMDIS1", "D2IMDIS2")):
                with open_input(path) as stream, fits.open(stream, memmap=False) as tables:
                    self._wcs = WCS(header, tables, naxis=2)
            else:
                self._wcs = WCS(header, naxis=2)
        if not self._wcs.has_celestial or not all(card in header for card in ("CTYPE1", "CTYPE2")):
            raise InputError(f"{path}: HDU {name} has no celestial WCS")
        if str(header["CTYPE1"]).endswith("-SIP") and self._wcs.sip is None:
            raise InputError(f"{path}: CTYPE1 names SIP distortion, but HDU {name} lacks its coefficients")

    def __call__(self, x: Float64, y: Float64) -> tuple[Float64, Float64]:
        world = self._wcs.all_pix2world(x, y, 0)
        return to_icrs(world[self._wcs.wcs.lng], world[self._wcs.wcs.lat], self._frame)

    @cached_property
    def _frame(self) -> Any:
        """None for ICRS. An EQUINOX of 2000 alone counts as that too, as it does in the simulations that write it."""
        from astropy.wcs.utils import wcs_to_celestial_frame

        header, plain = self._header, self._wcs.wcs
        names_none = "RADESYS" not in header and "RADECSYS" not in header and header.get("EQUINOX", 2000) == 2000
        if plain.lngtyp == "RA" and (names_none or plain.radesys == "ICRS"):
            return None
        with suppress(ValueError):
            if plain.lngtyp in ("RA", "GLON"):
                return wcs_to_celestial_frame(self._wcs)
        frame = f"{plain.lngtyp} {plain.radesys}"
        raise UnusableExposure(f"{self._path}: its WCS is in a frame that mpimcom lacks: {frame}")
