"""Webb's NIRCam: `cal` files."""

import io
import math
import re
from functools import cached_property
from typing import Any

from mpimcom.arrays import Float64
from mpimcom.exposures.asdf_files import quietly_reading, require_asdf
from mpimcom.exposures.fits_exposure import RAW, RESAMPLED, FitsExposure
from mpimcom.exposures.fits_headers import FitsHeaders
from mpimcom.exposures.instrument import Instrument
from mpimcom.exposures.wcs import gwcs_to_icrs

_CHANNEL_WIDTH = 512


def _named_nm(band: str) -> float:
    match = re.match(r"F(\d{3})", band)
    return 10 * float(match[1]) if match else math.nan


class NircamExposure(FitsExposure):
    instrument = Instrument("NIRCam", 6.6, 0.2, _named_nm)  # its two channels have pixels of different sizes
    rejected_bits = 1 | 512
    saturated_bits = 2

    @classmethod
    def recognises(cls, cards: Any) -> bool:
        return str(cards.get("INSTRUME")).upper() == "NIRCAM"

    @classmethod
    def band_of(cls, cards: Any) -> str:
        """Some filters are in the pupil wheel."""
        pupil = str(cards.get("PUPIL"))
        return pupil if re.fullmatch(r"F\d{3}[WMN]", pupil) else super().band_of(cards)

    @classmethod
    def refusal(cls, file: FitsHeaders) -> str:
        cards = file.cards()
        if cards.get("S_RESAMP") == "COMPLETE" or {"WHT", "CON"} <= set(file.names):
            return f"{RESAMPLED}; use the cal files"
        if cards.get("DATAMODL") == "Level1bModel" or str(cards.get("BUNIT")).startswith("DN"):
            return f"{RAW}; use the cal files"
        return super().refusal(file)

    @cached_property
    def _gwcs(self) -> Any:
        """The header's SIP is only a fit to this."""
        if "ASDF" not in self.file.names:
            return None
        require_asdf()
        import asdf

        with quietly_reading(self.path), asdf.config_context() as settings:
            settings.validate_on_read = False
            content = io.BytesIO(self.hdus["ASDF"].data.tobytes())
            options = {"ignore_unrecognized_tag": True, "ignore_missing_extensions": True}
            self._tree = asdf.open(content, lazy_tree=True, **options)  # which the WCS reads from as it is used
            return self._tree["meta"].get("wcs")

    @cached_property
    def wcs(self) -> Any:
        return self._gwcs if callable(self._gwcs) else super().wcs

    def pixel_to_sky(self, x: Float64, y: Float64) -> tuple[Float64, Float64]:
        if not callable(self._gwcs):
            return super().pixel_to_sky(x, y)
        with quietly_reading(self.path):
            return gwcs_to_icrs(self._gwcs, x, y)

    @cached_property
    def detector_name(self) -> str:
        return str(self.cards.get("DETECTOR"))

    @cached_property
    def detector_origin(self) -> tuple[int, int]:
        return self.cards.get("SUBSTRT1", 1) - 1, self.cards.get("SUBSTRT2", 1) - 1

    def channel_edges(self) -> tuple[int, ...]:
        if self.cards.get("NOUTPUTS") != 4:
            return ()
        return tuple(k * _CHANNEL_WIDTH - self.detector_origin[0] for k in (1, 2, 3))
