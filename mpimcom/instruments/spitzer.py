"""Spitzer's IRAC: basic calibrated frames."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from mpimcom.exposures.fits_exposure import FitsExposure
from mpimcom.exposures.fits_wcs import positive_card
from mpimcom.exposures.instrument import Instrument

_WAVELENGTHS_NM = {"IRAC1": 3550.0, "IRAC2": 4490.0, "IRAC3": 5730.0, "IRAC4": 7870.0}


class IracExposure(FitsExposure):
    instrument = Instrument("IRAC", 0.85, 0.38, lambda band: _WAVELENGTHS_NM.get(band, math.nan), 1.22)

    @classmethod
    def recognises(cls, cards: Any) -> bool:
        return cards.get("INSTRUME") == "IRAC"

    @classmethod
    def band_of(cls, cards: Any) -> str:
        return f"IRAC{cards.get('CHNLNUM')}"

    @classmethod
    def chosen_files(cls, paths: list[Path]) -> list[Path]:
        """The archive keeps errors and masks in files that look like exposures."""
        return [path for path in paths if not re.search(r"_c?b(unc|[a-z]msk)\.", path.name)]

    def flux_per_electron(self) -> float:
        conversion, gain, seconds = (positive_card(self.cards, card) for card in ("FLUXCONV", "GAIN", "EXPTIME"))
        return conversion / gain / seconds * float(np.mean(self.flux_per_value(self.bounds.middle_pixel)))
