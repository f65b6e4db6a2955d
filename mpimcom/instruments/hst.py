"""Hubble's Wide Field Camera 3, and the Wide Field Channel of its ACS: `flt` and `flc` files."""

import math
import re
from functools import cached_property
from typing import Any, ClassVar

from mpimcom.errors import InputError
from mpimcom.exposures.conventions import positive_card
from mpimcom.exposures.fits_exposure import RAW, RESAMPLED, FitsExposure
from mpimcom.exposures.fits_headers import FitsHeaders
from mpimcom.exposures.flux_units import Calibrated, in_stated_unit
from mpimcom.exposures.instrument import Instrument
from mpimcom.exposures.listing import with_twins

_LIGHT = 2.99792458e-14  # PHOTFLAM × PHOTPLAM² over this is nJy
_LIBRARY_CHIP_ROWS = 2048  # PSF libraries stack chip 1 this far above chip 2
_LOST = 1 | 2 | 4 | 8 | 32 | 128  # flags of DQ, as are those below
_SINK = 1024
_DRIZZLES_COSMIC_RAY = 4096
_SPLIT_COSMIC_RAY = 8192  # in the IR channel it marks a jump that the ramp's fit has mended


def _named_nm(band: str) -> float:
    """The number in a filter's name. That of a long-pass filter is its blue edge."""
    match = re.match(r"FQ?(\d{3})(LP)?", band)
    return float(match[1]) * (1.2 if match[2] else 1) if match else math.nan


class HubbleExposure(FitsExposure):
    """Flat-fielded electrons, or electrons a second, with PHOTFLAM."""

    camera: ClassVar[tuple[str, str]]  # INSTRUME and DETECTOR
    middle_column: ClassVar[int]  # where the amplifiers meet

    @classmethod
    def recognises(cls, cards: Any) -> bool:
        return (cards.get("INSTRUME"), cards.get("DETECTOR")) == cls.camera

    @classmethod
    def refusal(cls, file: FitsHeaders) -> str:
        cards = file.cards()
        if "NDRIZIM" in cards or {"WHT", "CTX"} <= set(file.names):
            return f"{RESAMPLED}; use the flt or flc files"
        if not str(cards.get("BUNIT")).upper().startswith("ELECTRONS") or cards.get("FLATCORR") == "PERFORM":
            return f"{RAW}; use the flt or flc files"
        if len(file.science) > 2:
            return "holds the reads of a ramp; use the flt file"
        if re.search(r"\b(G|PR)\d", cls.band_of(cards)) or cards.get("OBSTYPE", "IMAGING") != "IMAGING":
            return f"is no direct image: it is through {cls.band_of(cards)}, with OBSTYPE {cards.get('OBSTYPE')}"
        if cards.get("SCAN_TYP", "N") != "N":
            return "is a spatial scan, whose stars are trails"
        if cards.get("EXPTIME") == 0:
            return "has an EXPTIME of 0, as an exposure has whose guiding failed"
        return super().refusal(file)

    @classmethod
    def superseded(cls, paths: list[Any]) -> dict[Any, Any]:
        """An `flc` file is its `flt` file, corrected for the transfer of charge."""
        return with_twins(paths, "_flt", "_flc")

    def calibration(self) -> Calibrated:
        cards = self.cards
        flam = "PHOTFLAM"
        if cards.get("FLUXCORR") != "COMPLETE" and f"PHTFLAM{cards.get('CCDCHIP')}" in cards:
            flam = f"PHTFLAM{cards['CCDCHIP']}"  # the chips are not yet on one scale
        per_rate = positive_card(cards, flam) * positive_card(cards, "PHOTPLAM") ** 2 / _LIGHT
        if self.facts.given.zero_point or self.facts.given.rate_zero_point:
            return super().calibration()
        if math.isnan(per_rate):  # as for the quadrant filters
            return in_stated_unit(self.facts)
        seconds = 1 if "/S" in cards["BUNIT"].upper() else self.facts.seconds
        if not seconds > 0:
            raise InputError(f"{self.path}: its EXPTIME is not above 0")
        nominal = positive_card(cards, "IDCSCALE")  # which holds the binning already
        nominal = nominal if nominal > 0 else self.instrument.pixel_arcsec * self.binning
        factor = per_rate / seconds / math.radians(nominal / 3600) ** 2
        return Calibrated(factor, is_per_steradian=True, seconds=seconds)

    @cached_property
    def binning(self) -> int:
        return self.cards.get("BINAXIS1", 1)

    @cached_property
    def detector_origin(self) -> tuple[float, float]:
        x, y = ((1 - self.cards.get(card, (1 - 1 / self.binning) / 2)) * self.binning - 1 for card in ("LTV1", "LTV2"))
        is_upper_chip = self.camera[1] != "IR" and self.cards.get("CCDCHIP") == 1
        return x, y + _LIBRARY_CHIP_ROWS * is_upper_chip

    def channel_edges(self) -> tuple[int, ...]:
        return (math.ceil((self.middle_column - round(self.detector_origin[0], 1)) / self.binning),)

    def is_tied_to_sky(self) -> bool:
        """A relative fit leaves each exposure's own error against the catalogue, so only a single-image one counts."""
        return bool(re.search(r"FIT.IMG.*GAIA", str(self.cards.get("WCSNAME")).upper()))


class IrExposure(HubbleExposure):
    instrument = Instrument("WFC3/IR", 2.4, 0.33, lambda band: 10 * _named_nm(band), 0.12825)
    camera = "WFC3", "IR"
    middle_column = 507
    rejected_bits = _LOST | _DRIZZLES_COSMIC_RAY
    saturated_bits = 256


class UvisExposure(HubbleExposure):
    instrument = Instrument("WFC3/UVIS", 2.4, 0.33, _named_nm, 0.03962)
    camera = "WFC3", "UVIS"
    middle_column = 2048
    rejected_bits = _LOST | _SINK | _DRIZZLES_COSMIC_RAY | _SPLIT_COSMIC_RAY
    saturated_bits = 256 | 2048


class AcsExposure(UvisExposure):
    instrument = Instrument("ACS/WFC", 2.4, 0.33, _named_nm, 0.05)
    camera = "ACS", "WFC"
