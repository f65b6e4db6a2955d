"""Spitzer's IRAC: basic calibrated frames, with their errors and masks in files beside them."""

import math
import re
from typing import Any

from mpimcom.exposures.conventions import positive_card
from mpimcom.exposures.fits_exposure import RAW, RESAMPLED, FitsExposure
from mpimcom.exposures.fits_headers import FitsHeaders
from mpimcom.exposures.instrument import Instrument
from mpimcom.exposures.listing import with_twins

_WAVELENGTHS_NM = {"IRAC1": 3550.0, "IRAC2": 4490.0, "IRAC3": 5730.0, "IRAC4": 7870.0}


class IracExposure(FitsExposure):
    instrument = Instrument("IRAC", 0.85, 0.38, lambda band: _WAVELENGTHS_NM.get(band, math.nan), 1.22)
    rejected_bits = 32520 | 4 | 32  # the pattern that the mission's mosaics reject, with ghosts and afterimages
    saturated_bits = 8192

    @classmethod
    def recognises(cls, cards: Any) -> bool:
        return cards.get("INSTRUME") == "IRAC"

    @classmethod
    def band_of(cls, cards: Any) -> str:
        return f"IRAC{cards.get('CHNLNUM')}"

    @classmethod
    def refusal(cls, file: FitsHeaders) -> str:
        if re.search(r"_m(aic|saic|unc|sunc|cov|scov|std)s?\.", file.name):
            return f"{RESAMPLED}; use the cbcd files"
        if "_dce." in file.name:
            return f"{RAW}; use the cbcd files"
        return super().refusal(file)

    @classmethod
    def superseded(cls, paths: list[Any]) -> dict[Any, Any]:
        """A `cbcd` file is its `bcd` file, with the artefacts of bright stars corrected."""
        return with_twins(paths, "_bcd", "_cbcd")

    def flux_per_electron(self) -> float:
        conversion, gain, seconds = (positive_card(self.cards, card) for card in ("FLUXCONV", "GAIN", "EXPTIME"))
        return conversion / gain / seconds * self.flux_per_rate()
