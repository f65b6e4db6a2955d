"""The two simulation formats that are FITS files: dc2_imsim and anlsim."""

import re
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mpimcom.arrays import Float64, Reals, Stored
from mpimcom.errors import reading
from mpimcom.exposures.conventions import positive_card
from mpimcom.exposures.cutout import Cutout
from mpimcom.exposures.exposure import Timing
from mpimcom.exposures.fits_images import find_hdu, locate, open_fits, read_rows, require_intact_header, require_shape
from mpimcom.exposures.fits_wcs import checked_wcs, header_number
from mpimcom.exposures.wcs import FitsPixelToSky
from mpimcom.geometry.window import Window
from mpimcom.instruments.roman.exposure import SimulatedExposure
from mpimcom.instruments.roman.quality_flags import SATURATED, rejected_bits

_RATE_UNIT = r"(?i)/\s*s\b|\bs\s*(\*\*|\^)?\(?-1|jy"


class Dc2Exposure(SimulatedExposure):
    subfolder = "simple"
    prefix = "dc2"
    ending = r"\.fits(?:\.gz|\.fz)?"
    psf_format = "dc2_imsim"

    @classmethod
    def usual_unit(cls, flux_scale: str) -> str:
        return "ct"

    @cached_property
    def _closer(self) -> ExitStack:
        return ExitStack()

    @cached_property
    def _hdus(self) -> Any:
        return self._closer.enter_context(open_fits(self.path))

    def close(self) -> None:
        self.__dict__.pop("_hdus", None)
        self._closer.close()

    @cached_property
    def _header(self) -> Any:
        hdu = find_hdu(self.path, self._hdus, "SCI", whole=False)
        with reading(self.path):
            require_intact_header(self.path, hdu)
            return hdu.header.copy()

    @cached_property
    def _pixel_to_sky(self) -> FitsPixelToSky:
        return checked_wcs(self._header, self.path, lambda: self._hdus)

    @cached_property
    def wcs(self) -> Any:
        return self._pixel_to_sky.wcs

    def subtracted_sky(self, window: Window) -> float:
        return header_number(self._header, "SKY_MEAN", self.path)

    def timing(self) -> Timing:
        seconds = positive_card(self._header, "EXPTIME", "XPOSURE")
        start = positive_card(self._header, "MJD-OBS", "MJD-BEG")
        is_rate = re.search(_RATE_UNIT, str(self._header.get("BUNIT", "")))
        return Timing(seconds, start, is_counts=not is_rate)

    def _plane(self, name: str, window: Window) -> Stored:
        hdu = find_hdu(self.path, self._hdus, name)
        with reading(self.path):
            require_shape(self.path, f"HDU {name}", hdu.shape, self.shape)
            return read_rows(hdu, window)

    def _less_sky(self, name: str, window: Window) -> Float64:
        return self._plane(name, window).astype(np.float64) - self.subtracted_sky(window)

    def read(self, window: Window, with_variance: bool = False) -> Cutout:
        image = self._less_sky("SCI", window)
        if find_hdu(self.path, self._hdus, "DQ", required=False) is None:
            return Cutout.of(window, image)
        quality = self._plane("DQ", window).astype(np.int64)
        is_rejected = (quality & rejected_bits(self.options.rejected_flags)) != 0
        return Cutout.of(window, image, rejected=is_rejected, saturated=(quality & SATURATED) != 0)

    def layer_file(self, family: str) -> Path:
        if family == "truth":
            return locate(self.options.folder / "truth" / f"dc2_{self.band}_{self.obsid}_{self.sca}.fits")
        return self.path if family == "skyerr" else super().layer_file(family)

    def layer_pixels(self, family: str, label: str, window: Window) -> Reals:
        return self._less_sky("ERR", window) if family == "skyerr" else super().layer_pixels(family, label, window)


class AnlExposure(Dc2Exposure):
    prefix = "Roman_WAS_simple_model"
    psf_format = "anlsim"
