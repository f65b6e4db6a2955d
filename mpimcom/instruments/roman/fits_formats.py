"""The two simulation formats that are FITS files: dc2_imsim and anlsim."""

import re
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from mpimcom.arrays import Float64, Mask, Reals
from mpimcom.config.model import Config
from mpimcom.exposures.exposure import Timing
from mpimcom.exposures.fits_images import hdu_names, locate, open_hdu, read_detector, require_intact_header
from mpimcom.exposures.fits_wcs import FitsWcs, header_number, positive_card
from mpimcom.geometry.window import Window
from mpimcom.instruments.roman.exposure import WfiExposure, numbered_files
from mpimcom.instruments.roman.quality_flags import SATURATED, rejected_bits


class Dc2Exposure(WfiExposure):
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
    def _wcs(self) -> FitsWcs:
        return FitsWcs(self._header, self.path)

    def pixel_to_sky(self, x: Float64, y: Float64) -> tuple[Float64, Float64]:
        return self._wcs(x, y)

    def subtracted_sky(self, window: Window) -> float:
        return header_number(self._header, "SKY_MEAN", self.path)

    def timing(self) -> Timing:
        seconds = positive_card(self._header, "EXPTIME", "XPOSURE")
        start = positive_card(self._header, "MJD-OBS", "MJD-BEG")
        is_rate = re.search(r"/\s*s\b|\bs\s*(\*\*|\^)?\(?-1|jy", str(self._header.get("BUNIT", "")), re.I)
        return Timing(seconds, start, is_counts=not is_rate)

    def _flags(self, window: Window, bits: int) -> Mask | None:
        if "DQ" not in hdu_names(self.path):
            return None
        return (read_detector(self.path, "DQ", window, self.bounds).astype(np.int64) & bits) != 0

    def good_pixels(self, window: Window) -> Mask | None:
        rejected = self._flags(window, rejected_bits(self.config))
        return None if rejected is None else ~rejected

    def saturated(self, window: Window) -> Mask | None:
        return self._flags(window, SATURATED)

    def _less_sky(self, name: str, window: Window) -> Float64:
        return read_detector(self.path, name, window, self.bounds).astype(np.float64) - self.subtracted_sky(window)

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
