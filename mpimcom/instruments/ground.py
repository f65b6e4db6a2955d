"""Cameras on the ground whose files are more than plain: Rubin's, DECam, ZTF and those of Las Cumbres (LCO)."""

import re
from typing import Any

import numpy as np

from mpimcom.arrays import Integers
from mpimcom.exposures.fits_exposure import RAW, RESAMPLED, FitsExposure
from mpimcom.exposures.fits_headers import FitsHeaders
from mpimcom.exposures.instrument import Instrument
from mpimcom.geometry.window import Window

_FIRST_DECAM_WITH_CODES = (3, 5)  # the version of its pipeline
_DECAM_BIT_OF_CODE = np.array([0, 1, 1, 2, 64, 16, 1, 128, 1024])  # as the earlier versions had them
_DECAM_STREAK = 1024  # which also marks edge-on galaxies; true streaks go as outliers


class RubinExposure(FitsExposure):
    """A visit image. Its mask's header names the bits."""

    instrument = Instrument("Rubin", pixel_arcsec=0.2)

    @classmethod
    def recognises(cls, cards: Any) -> bool:
        return str(cards.get("INSTRUMENT") or cards.get("INSTRUME")).upper().startswith(("LSSTCAM", "LSSTCOMCAM"))

    @classmethod
    def band_of(cls, cards: Any) -> str:
        """A filter's name has its serial number, as r_03 has."""
        return str(cards.get("FILTBAND") or super().band_of(cards).partition("_")[0])


class DecamExposure(FitsExposure):
    """An InstCal image, with its flags and its weights in files beside it."""

    instrument = Instrument("DECam", pixel_arcsec=0.263)
    rejected_bits = ~_DECAM_STREAK
    saturated_bits = 2

    @classmethod
    def recognises(cls, cards: Any) -> bool:
        return str(cards.get("INSTRUME")).upper() == "DECAM" and "MP_BAD" not in cards

    @classmethod
    def band_of(cls, cards: Any) -> str:
        """The card goes on to describe the filter."""
        return super().band_of(cards).split()[0]

    @classmethod
    def refusal(cls, file: FitsHeaders) -> str:
        kind = str(file.cards().get("PROCTYPE")).lower()
        if kind in ("raw", "resampled", "stacked"):
            return f"{RAW if kind == 'raw' else RESAMPLED}; use the InstCal files"
        return super().refusal(file)

    def quality(self, window: Window) -> Integers | None:
        flags = super().quality(window)
        version = tuple(map(int, re.findall(r"\d+", str(self.cards.get("PLVER")))))
        if flags is None or version < _FIRST_DECAM_WITH_CODES:
            return flags
        return np.where(
            (flags >= 0) & (flags < len(_DECAM_BIT_OF_CODE)), _DECAM_BIT_OF_CODE.take(flags, mode="clip"), 1
        )


class ZtfExposure(FitsExposure):
    """A `sciimg` file, with its `mskimg` beside it. Bits 1 and 11 of that mark sources."""

    instrument = Instrument("ZTF", pixel_arcsec=1.01)
    rejected_bits = 6141
    saturated_bits = 256

    @classmethod
    def recognises(cls, cards: Any) -> bool:
        return str(cards.get("INSTRUME")).upper().startswith("ZTF")

    @classmethod
    def superseded(cls, paths: list[Any]) -> dict[Any, Any]:
        """A difference image has its science image's header."""
        images = {path.name.rpartition("_")[0]: path for path in paths if "_sciimg." in path.name}
        twins = {path: images.get(path.name.rpartition("_")[0]) for path in paths}
        return {path: image for path, image in twins.items() if image not in (None, path)}


class LcoExposure(FitsExposure):
    """A frame that BANZAI has reduced."""

    instrument = Instrument("LCO")
    saturated_bits = 2

    @classmethod
    def recognises(cls, cards: Any) -> bool:
        return str(cards.get("ORIGIN")).upper() == "LCOGT"

    @classmethod
    def refusal(cls, file: FitsHeaders) -> str:
        cards = file.cards()
        if cards.get("RLEVEL") == 0:
            return f"{RAW}; use the e91 files"
        if cards.get("WCSERR", 0) != 0:
            return f"has only the pointing for a WCS: its WCSERR is {cards['WCSERR']}"
        return super().refusal(file)
