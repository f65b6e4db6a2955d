"""The two simulation formats that are FITS files: dc2_imsim and anlsim."""

import math
import re
import warnings
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from mpimcom.arrays import Float64, Reals
from mpimcom.config.model import Config
from mpimcom.errors import InputError, reading
from mpimcom.geometry.window import Window
from mpimcom.inputs.exposure import Exposure, numbered_files
from mpimcom.inputs.fits_images import locate, open_hdu, read_detector, require_intact_header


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
            # wcslib would fill in a lost card with a default, and so put the exposure somewhere else.
            matrix = next((kind for kind in ("CD", "PC") if any(header[f"{kind}?_?"])), "")
            numbers = ["CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2"]
            numbers += [f"CD{i}_{j}" for i in "12" for j in "12"] if matrix == "CD" else ["CDELT1", "CDELT2"]
            numbers += [card for card in header if re.fullmatch(r"[AB]_(\d+_\d+|ORDER)|LONPOLE", card)]
            for card in numbers:
                self._number(card)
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
        return world[self._wcs.wcs.lng], world[self._wcs.wcs.lat]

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
