"""The two simulation formats that are FITS files: dc2_imsim and anlsim."""

import math
import re
import warnings
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from astropy.io import fits

from mpimcom.arrays import Float64, Mask, Reals
from mpimcom.config.model import Config
from mpimcom.errors import InputError, UnusableExposure, reading
from mpimcom.exposures.exposure import Exposure, Timing, numbered_files
from mpimcom.exposures.fits_images import hdu_names, locate, open_hdu, read_detector, require_intact_header
from mpimcom.exposures.frames import to_icrs
from mpimcom.geometry.window import Window
from mpimcom.instruments.roman.quality_flags import SATURATED, rejected_bits


class Dc2Exposure(Exposure):
    prefix: ClassVar[str] = "dc2"

    @classmethod
    def find(cls, config: Config) -> list[Self]:
        folder = Path(config.exposures[0]) / "simple"
        files = numbered_files(folder, f"{cls.prefix}_{config.filter_name}", r"\.fits(?:\.gz|\.fz)?")
        return [cls(config, obsid, sca, path) for (obsid, sca), path in files.items()]

    @cached_property
    def _header(self) -> Any:
        with open_hdu(self.path, "SCI", whole=False) as hdu:
            require_intact_header(self.path, hdu)
            return hdu.header.copy()

    @cached_property
    def _wcs(self) -> Any:
        from astropy.wcs import WCS

        header = self._header
        with reading(self.path), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if not any(card in header for card in ("CTYPE1", "CTYPE2", "CRVAL1", "CRVAL2")):
                raise UnusableExposure(f"{self.path}: HDU SCI has no WCS")
            # wcslib would fill in a lost card with a default, and so put the exposure somewhere else.
            matrix = next((kind for kind in ("CD", "PC") if any(header[f"{kind}?_?"])), "")
            numbers = ["CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2"]
            if matrix == "CD":
                numbers += [f"CD{i}_{j}" for i in "12" for j in "12"]
            elif not matrix or "CDELT1" in header or "CDELT2" in header:  # beside PC, both may be left to be 1
                numbers += ["CDELT1", "CDELT2"]
            numbers += [card for card in header if re.fullmatch(r"[AB]_(\d+_\d+|ORDER)|LONPOLE", card)]
            for card in numbers:
                self._number(card)
            if any(card in header for card in ("CPDIS1", "CPDIS2", "D2IMDIS1", "D2IMDIS2")):
                with open(self.path, "rb") as stream, fits.open(stream, memmap=False) as tables:
                    wcs = WCS(header, tables, naxis=2)
            else:
                wcs = WCS(header, naxis=2)
            if not wcs.has_celestial or not all(card in header for card in ("CTYPE1", "CTYPE2")):
                raise InputError(f"{self.path}: HDU SCI has no celestial WCS")
            if str(header["CTYPE1"]).endswith("-SIP") and wcs.sip is None:
                raise InputError(f"{self.path}: CTYPE1 names SIP distortion, but HDU SCI lacks its coefficients")
            return wcs

    def _number(self, card: str) -> float:
        with reading(self.path):
            value = self._header.get(card)
        if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
            raise InputError(f"{self.path}: HDU SCI has no number {card} in its header")
        return value

    def pixel_to_sky(self, x: Float64, y: Float64) -> tuple[Float64, Float64]:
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
        raise UnusableExposure(f"{self.path}: its WCS is in a frame that mpimcom lacks: {plain.lngtyp} {plain.radesys}")

    def timing(self) -> Timing:
        def number(*cards: str) -> float:
            values = (self._header.get(card) for card in cards)
            return next((float(value) for value in values if isinstance(value, int | float) and value > 0), math.nan)

        is_rate = re.search(r"/\s*s\b|\bs\s*(\*\*|\^)?\(?-1|jy", str(self._header.get("BUNIT", "")), re.I)
        return Timing(number("EXPTIME", "XPOSURE"), number("MJD-OBS", "MJD-BEG"), is_counts=not is_rate)

    def _flags(self, window: Window, bits: int) -> Mask | None:
        if "DQ" not in hdu_names(self.path):
            return None
        return (read_detector(self.path, "DQ", window).astype(np.int64) & bits) != 0

    def good_pixels(self, window: Window) -> Mask | None:
        rejected = self._flags(window, rejected_bits(self.config))
        return None if rejected is None else ~rejected

    def saturated(self, window: Window) -> Mask | None:
        return self._flags(window, SATURATED)

    def _less_sky(self, name: str, window: Window) -> Float64:
        return read_detector(self.path, name, window).astype(np.float64) - self._number("SKY_MEAN")

    def science(self, window: Window) -> Float64:
        return self._less_sky("SCI", window)

    def layer_file(self, family: str) -> Path:
        if family == "truth":
            return locate(self.folder / "truth" / f"dc2_{self.config.filter_name}_{self.obsid}_{self.sca}.fits")
        return self.path if family == "skyerr" else super().layer_file(family)

    def layer_pixels(self, family: str, label: str, window: Window) -> Reals:
        return self._less_sky("ERR", window) if family == "skyerr" else super().layer_pixels(family, label, window)


class AnlExposure(Dc2Exposure):
    prefix = "Roman_WAS_simple_model"
