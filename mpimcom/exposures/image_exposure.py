"""An image with the cards of a header: what FITS files and arrays in memory have in common."""

import math
from abc import abstractmethod
from contextlib import suppress
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from mpimcom.arrays import Float64, Integers, Mask, Stored
from mpimcom.dates import mjd_of
from mpimcom.errors import ConfigError, InputError
from mpimcom.exposures.astrometry import pixel_areas
from mpimcom.exposures.cutout import Cutout
from mpimcom.exposures.exposure import Exposure, Timing
from mpimcom.exposures.fits_wcs import positive_card
from mpimcom.exposures.flux_units import Calibrated, from_bunit
from mpimcom.exposures.instrument import Instrument
from mpimcom.exposures.sky_level import clipped_median
from mpimcom.geometry.window import Window

_SIDES = range(8, 32768)  # in pixels
_SKY_ROWS = 512  # that the sky's level is taken from, at most


def shape_refusal(shape: tuple[int, ...]) -> str:
    """Return why an image of some shape cannot be coadded, or nothing if it can."""
    if len(shape) == 2 and shape[0] in _SIDES and shape[1] in _SIDES:
        return ""
    return f"holds an image of shape {shape}, and not one of 8 to 32,767 pixels on each of two sides"


class ImageExposure(Exposure):
    """It turns stored values into fluxes as the cards say. A subclass gives the cards and the planes."""

    instrument: ClassVar[Instrument] = Instrument("FITS images")
    rejected_bits: ClassVar[int] = -1  # of the quality flags: those that DQREJECT's DO_NOT_USE stands for
    saturated_bits: ClassVar[int] = 0

    @property
    @abstractmethod
    def cards(self) -> Any:
        """The header, as a mapping."""

    @abstractmethod
    def values(self, window: Window) -> Stored:
        """Return a window of the image, as it is stored."""

    @abstractmethod
    def errors(self, window: Window) -> Float64 | None:
        """Return each pixel's 1σ in the unit of the stored values, if it is stated."""

    @abstractmethod
    def quality(self, window: Window) -> Integers | None:
        """Return the image's own quality flags, if it has any."""

    @classmethod
    def band_of(cls, cards: Any) -> str:
        """Return the name of the band that some cards state."""
        return str(cards.get("FILTER") or cards.get("BAND") or "UNKNOWN")

    def calibration(self) -> Calibrated:
        """Return how the stored values become fluxes."""
        return from_bunit(self.cards.get("BUNIT"), self.path)

    @cached_property
    def _calibration(self) -> Calibrated:
        return self.calibration()

    @cached_property
    def unit(self) -> str:
        return self._calibration.unit

    @cached_property
    def _areas(self) -> Any:
        return pixel_areas(self)

    def flux_per_value(self, window: Window) -> Float64 | float:
        """Return the factor from stored values to fluxes, for each pixel or for all."""
        calibration = self._calibration
        if self.options.unit not in (None, calibration.unit):
            raise InputError(f"{self.path}: is in {calibration.unit}, and the mosaic in {self.options.unit} (FLUXUNIT)")
        if calibration.is_per_steradian:
            return calibration.factor * self._areas(window.rows, window.columns)
        return calibration.factor

    def _even_sky(self, window: Window) -> Float64 | float:
        """Return the stored values of an even sky, over the middle pixel's.

        It puts more flux into a larger pixel. Counts are taken to be flat-fielded, and so even.
        """
        if self._calibration.unit != "nJy" or self._calibration.is_per_steradian:
            return 1.0
        return self._areas(window.rows, window.columns) / self._areas(*self.bounds.middle)

    @cached_property
    def _rejected_bits(self) -> int:
        bits = 0
        for flag in map(str, self.options.rejected_flags):
            if flag.isdecimal():
                bits |= int(flag) % 2**32
            elif flag.upper() == "DO_NOT_USE":
                bits |= self.rejected_bits
            else:
                raise ConfigError(f"DQREJECT: {flag!r} is neither DO_NOT_USE nor a bit mask of {self.instrument.name}")
        return bits

    @cached_property
    def _whole_chip(self) -> tuple[float, Mask, Mask]:
        """The sky's level, and which rows and which columns hold only zeros. Every block must find the same."""
        window = self.surroundings
        values = self.values(window)
        is_zero = values == 0
        blank_rows, blank_columns = (np.zeros(size, bool) for size in self.shape)
        blank_rows[window.slices[0]] = is_zero.all(axis=1)
        blank_columns[window.slices[1]] = is_zero.all(axis=0)
        rule = self.options.background
        if rule == "meta":
            raise ConfigError(f"BACKGROUND: {self.path} states no level of the sky for `meta` to take; use median")
        if rule != "median":
            return 0.0 if rule == "none" else float(rule), blank_rows, blank_columns
        is_usable = ~(blank_rows[window.slices[0], None] | blank_columns[window.slices[1]])
        if (quality := self.quality(window)) is not None:
            is_usable &= (quality & self._rejected_bits) == 0
        some_rows = slice(None, None, 1 + window.shape[0] // _SKY_ROWS)
        sky = (values / self._even_sky(window))[some_rows]
        return clipped_median(sky[is_usable[some_rows]]), blank_rows, blank_columns

    def read(self, window: Window, with_variance: bool = False) -> Cutout:
        sky_level, blank_rows, blank_columns = self._whole_chip
        rejected_bits = self._rejected_bits
        values = self.values(window)
        to_flux = self.flux_per_value(window)
        errors = self.errors(window) if with_variance else None
        with np.errstate(all="ignore"):
            image = (values.astype(np.float64) - sky_level * self._even_sky(window)) * to_flux
            variance = None if errors is None else (errors * to_flux) ** 2
        is_rejected = None
        is_saturated = values >= positive_card(self.cards, "SATURATE")
        if (quality := self.quality(window)) is not None:
            is_rejected = (quality & rejected_bits) != 0
            is_saturated |= (quality & self.saturated_bits) != 0
        is_blank = blank_rows[window.slices[0], None] | blank_columns[window.slices[1]]
        return Cutout.of(window, image, variance, rejected=is_rejected, saturated=is_saturated, blank=is_blank)

    def subtracted_sky(self, window: Window) -> float:
        middle = window.middle_pixel
        sky_level = self._whole_chip[0]
        return float(np.mean(sky_level * self._even_sky(middle) * self.flux_per_value(middle)))

    def timing(self) -> Timing:
        start = positive_card(self.cards, "EXPSTART", "MJD-BEG", "MJD-OBS", "MJD_OBS")
        if math.isnan(start) and (date := self.cards.get("DATE-BEG") or self.cards.get("DATE-OBS")):
            with suppress(ValueError):
                start = mjd_of(date)
        seconds = positive_card(self.cards, "EFFEXPTM", "EXPTIME", "XPOSURE")
        return Timing(seconds, start, self._calibration.is_counts)

    def flux_per_electron(self) -> float:
        if not self._calibration.is_counts:
            return math.nan
        gain = positive_card(self.cards, "GAIN")
        return 1 / gain if gain > 0 else 1.0
