"""The calibrated frames of Euclid's VIS and NISP. Their zero points and their planes have usual names."""

import math
from functools import cached_property
from typing import Any

from mpimcom.exposures.fits_exposure import FitsExposure
from mpimcom.exposures.instrument import Instrument

_NISP_NM = {"Y": 1081.0, "J": 1367.0, "H": 1771.0}


class EuclidExposure(FitsExposure):
    """The first flag sums up all the bad ones. Some of the others mark sources."""

    rejected_bits = 1

    @cached_property
    def detector_name(self) -> str:
        """Files hold the detectors in any order."""
        return str(self.cards.get("EXTNAME", self.sca)).removesuffix(".SCI")


class VisExposure(EuclidExposure):
    instrument = Instrument("Euclid VIS", 1.2, 0.33, lambda band: 715.0, 0.1)
    saturated_bits = 8

    @classmethod
    def recognises(cls, cards: Any) -> bool:
        return str(cards.get("INSTRUME")).upper() == "VIS" and "EUCLID" in str(cards.get("TELESCOP", "Euclid")).upper()

    @classmethod
    def band_of(cls, cards: Any) -> str:
        return "VIS"


class NispExposure(EuclidExposure):
    instrument = Instrument("Euclid NISP", 1.2, 0.33, lambda band: _NISP_NM.get(band[-1], math.nan), 0.3)

    @classmethod
    def recognises(cls, cards: Any) -> bool:
        return str(cards.get("INSTRUME")).upper() == "NISP"
