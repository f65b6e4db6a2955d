"""Any FITS image with a celestial WCS."""

from typing import Any

from mpimcom.exposures.fits_exposure import FitsExposure
from mpimcom.instruments.hst import IrExposure, UvisExposure
from mpimcom.instruments.jwst import NircamExposure
from mpimcom.instruments.spitzer import IracExposure


class PlainExposure(FitsExposure):
    @classmethod
    def recognises(cls, cards: Any) -> bool:
        """Whatever has no reader of its own, and is not a product of mpimcom's."""
        has_reader = any(each.recognises(cards) for each in (IrExposure, UvisExposure, NircamExposure, IracExposure))
        return not has_reader and "CTYPE1" in cards and "PRODUCT" not in cards
