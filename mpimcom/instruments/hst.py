"""Hubble's Wide Field Camera 3: `flt` and `flc` files."""

import math
import re
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

from mpimcom.errors import InputError
from mpimcom.exposures.fits_exposure import RAW, RESAMPLED, FitsExposure
from mpimcom.exposures.fits_headers import FitsHeaders
from mpimcom.exposures.fits_wcs import header_number, positive_card
from mpimcom.exposures.flux_units import Calibrated
from mpimcom.exposures.instrument import Instrument

_LIGHT = 2.99792458e-14  # PHOTFLAM × PHOTPLAM² over this is nJy
_UVIS_CHIP_ROWS = 2051


def _named_nm(band: str) -> float:
    """The number in a filter's name. That of a long-pass filter is its blue edge."""
    match = re.match(r"FQ?(\d{3})(LP)?", band)
    return float(match[1]) * (1.2 if match[2] else 1) if match else math.nan


class Wfc3Exposure(FitsExposure):
    detector: ClassVar[str]
    middle_column: ClassVar[int]  # where the amplifiers meet

    @classmethod
    def recognises(cls, cards: Any) -> bool:
        return cards.get("INSTRUME") == "WFC3" and cards.get("DETECTOR") == cls.detector

    @classmethod
    def refusal(cls, file: FitsHeaders) -> str:
        cards = file.cards()
        if "NDRIZIM" in cards or {"WHT", "CTX"} <= set(file.names):
            return f"{RESAMPLED}; use the flt or flc files"
        if not str(cards.get("BUNIT")).upper().startswith("ELECTRONS") or cards.get("FLATCORR") == "PERFORM":
            return f"{RAW}; use the flt or flc files"
        if len(file.science) > 2:
            return "holds the reads of a ramp; use the flt file"
        return super().refusal(file)

    @classmethod
    def chosen_files(cls, paths: list[Path]) -> list[Path]:
        """An `flc` file is its `flt` file, corrected."""
        names = set(map(str, paths))
        return [path for path in paths if "_flt" not in path.name or str(path).replace("_flt", "_flc") not in names]

    def calibration(self) -> Calibrated:
        cards, flam = self.cards, "PHOTFLAM"
        if cards.get("FLUXCORR") != "COMPLETE" and f"PHTFLAM{cards.get('CCDCHIP')}" in cards:
            flam = f"PHTFLAM{cards['CCDCHIP']}"  # the chips are not yet on one scale
        per_rate = header_number(cards, flam, self.path) * header_number(cards, "PHOTPLAM", self.path) ** 2 / _LIGHT
        seconds = 1 if "/S" in cards["BUNIT"].upper() else positive_card(cards, "EXPTIME")
        if not (per_rate > 0 and seconds > 0):
            raise InputError(f"{self.path}: its {flam} or its EXPTIME is not above 0")
        nominal = positive_card(cards, "IDCSCALE")
        nominal = (nominal if nominal > 0 else self.instrument.pixel_arcsec) * cards.get("BINAXIS1", 1)
        return Calibrated(per_rate / seconds / math.radians(nominal / 3600) ** 2, is_per_steradian=True)

    @cached_property
    def detector_origin(self) -> tuple[int, int]:
        """PSF libraries stack UVIS's chip 1 above its chip 2."""
        above = _UVIS_CHIP_ROWS if self.detector == "UVIS" and self.cards.get("CCDCHIP") == 1 else 0
        return -round(self.cards.get("LTV1", 0)), above - round(self.cards.get("LTV2", 0))

    def channel_edges(self) -> tuple[int, ...]:
        return (self.middle_column - self.detector_origin[0],)

    def is_tied_to_sky(self) -> bool:
        """A relative fit leaves each exposure's own error against the catalogue, so only a single-image one counts."""
        return bool(re.search(r"FIT.IMG.*GAIA", str(self.cards.get("WCSNAME")).upper()))


class IrExposure(Wfc3Exposure):
    instrument = Instrument("WFC3/IR", 2.4, 0.33, lambda band: 10 * _named_nm(band), 0.12825)
    detector = "IR"
    middle_column = 507
    rejected_bits = 1 | 2 | 4 | 8 | 32 | 128
    saturated_bits = 256


class UvisExposure(Wfc3Exposure):
    instrument = Instrument("WFC3/UVIS", 2.4, 0.33, _named_nm, 0.03962)
    detector = "UVIS"
    middle_column = 2048
    rejected_bits = 1 | 2 | 4 | 8 | 32 | 128 | 1024
    saturated_bits = 256 | 2048
