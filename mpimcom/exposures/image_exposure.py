"""An image with the cards of a header: what FITS files and arrays in memory have in common."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mpimcom.arrays import Float64, Integers, Mask, Stored
from mpimcom.errors import ConfigError
from mpimcom.exposures import mask_bits
from mpimcom.exposures.astrometry import pixel_areas
from mpimcom.exposures.blanks import blank_pixels, pixel_noise, seems_inverted
from mpimcom.exposures.conventions import HeaderFacts, usual_band
from mpimcom.exposures.cutout import Cutout
from mpimcom.exposures.exposure import Exposure, Timing
from mpimcom.exposures.flux_units import Calibrated, calibration_of, in_stated_unit
from mpimcom.exposures.instrument import Instrument
from mpimcom.exposures.sky_level import clipped_median
from mpimcom.geometry.window import Window
from mpimcom.logs import get_logger

log = get_logger(__name__)

_SIDES = range(8, 32768)  # in pixels
_SKY_ROWS = 512  # that the sky's level is taken from, at most
_ABSOLUTE_WITHIN = 4.0  # the factor by which weights may miss the inverse variance, and still be taken for it
_BRIGHTEST = 9  # pixels
_BRIGHT = 4.0  # a source's own variance over the sky's, from which a pixel shows whether its error includes that


def shape_refusal(shape: tuple[int, ...]) -> str:
    """Return why an image of some shape cannot be coadded, or nothing if it can."""
    if len(shape) == 2 and shape[0] in _SIDES and shape[1] in _SIDES:
        return ""
    return f"holds an image of shape {shape}, and not one of 8 to 32,767 pixels on each of two sides"


class _Chip(NamedTuple):
    """What is measured once on all of an exposure, so that every block finds the same."""

    sky: float  # a stored value, at the middle pixel
    blank: Mask | None  # of the `surroundings`
    has_inverted_mask: bool = False


class _Repair(NamedTuple):
    """What makes true variances of those that a file states."""

    scale: float = 1.0
    adds_photons: bool = False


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

    def weights(self, window: Window) -> Float64 | None:
        """Return the inverse variances, perhaps times a factor, if they are stated. 0 or NaN rejects a pixel."""
        return None

    @cached_property
    def named_bits(self) -> dict[str, int]:
        """The values of the quality flags by name, if the file names them."""
        return {}

    @classmethod
    def band_of(cls, cards: Any) -> str:
        """Return the name of the band that some cards state."""
        return usual_band(cards)

    @cached_property
    def facts(self) -> HeaderFacts:
        return HeaderFacts(self.cards, self.options.conventions, self.path)

    def calibration(self) -> Calibrated:
        """Return how the stored values become fluxes."""
        return calibration_of(self.facts)

    @cached_property
    def _calibration(self) -> Calibrated:
        """The zero point is skipped if the mosaic is wanted in the file's own unit."""
        best = self.calibration()
        if self.options.unit in (None, best.unit):
            return best
        stated = in_stated_unit(self.facts)
        return stated if stated.unit == self.options.unit else best

    @cached_property
    def unit(self) -> str:
        return self._calibration.unit

    @cached_property
    def _areas(self) -> Any:
        return pixel_areas(self)

    def _relative_areas(self, window: Window) -> Float64:
        return self._areas(window.rows, window.columns) / self._areas(*self.bounds.middle)

    def flux_per_value(self, window: Window) -> Float64 | float:
        """Return the factor from stored values to fluxes, for each pixel or for all."""
        calibration = self._calibration
        if calibration.is_per_steradian:
            return calibration.factor * self._areas(window.rows, window.columns)
        if calibration.is_flat_fielded and self.options.flux_scale == "wcs":
            return calibration.factor * self._relative_areas(window)
        return calibration.factor

    def _middle_flux_per_value(self) -> float:
        return float(np.mean(self.flux_per_value(self.bounds.middle_pixel)))

    def _even_sky(self, window: Window) -> Float64 | float:
        """Return the stored values of an even sky, over the middle pixel's. It puts more flux into a larger pixel."""
        if self._calibration.is_flat_fielded or self._calibration.is_per_steradian:
            return 1.0
        return self._relative_areas(window)

    @cached_property
    def _rejected_bits(self) -> int:
        bits = 0
        for flag in map(str, self.options.rejected_flags):
            if flag.isdecimal():
                bits |= int(flag) % 2**32
            elif flag.upper() == "DO_NOT_USE":
                bits |= self.rejected_bits & ~mask_bits.harmless_bits(self.named_bits)
            elif flag.upper() in self.named_bits:
                bits |= self.named_bits[flag.upper()]
            else:
                known = ", ".join(["DO_NOT_USE", *self.named_bits])
                raise ConfigError(f"DQREJECT: {flag!r} is neither a bit mask nor a flag of {self.path}: {known}")
        return bits

    def _masks(self, window: Window) -> tuple[Mask, Mask]:
        """Return which pixels the flags or the weights reject, and which the flags call saturated."""
        rejected_bits = self._rejected_bits
        is_rejected, is_saturated = np.zeros((2, *window.shape), bool)
        if (quality := self.quality(window)) is not None:
            is_rejected = (quality & rejected_bits) != 0
            is_saturated = (quality & (self.saturated_bits | mask_bits.saturation_bits(self.named_bits))) != 0
        if (weights := self.weights(window)) is not None:
            is_rejected |= ~(weights > 0)
        return is_rejected, is_saturated

    @cached_property
    def _chip(self) -> _Chip:
        window = self.surroundings
        rule = self.options.background
        if rule == "meta":
            raise ConfigError(f"BACKGROUND: {self.path} states no level of the sky for `meta` to take; use median")
        values = self.values(window)
        blank = blank_pixels(values)
        is_unusable = self._masks(window)[0]
        if has_inverted_mask := seems_inverted(is_unusable):
            log.warning("%s: its mask leaves only specks; if it marks the good pixels, name it in WHTPLANE", self.path)
        if rule != "median":
            return _Chip(0.0 if rule == "none" else float(rule), blank, has_inverted_mask)
        if blank is not None:
            is_unusable |= blank
        some_rows = slice(None, None, 1 + window.shape[0] // _SKY_ROWS)
        sky = (values / self._even_sky(window))[some_rows]
        return _Chip(clipped_median(sky[~is_unusable[some_rows]]), blank, has_inverted_mask)

    def _blank(self, window: Window) -> Mask | None:
        if self._chip.blank is None:
            return None
        is_blank = np.zeros(window.shape, bool)
        if shared := window & self.surroundings:
            is_blank[shared.within(window)] = self._chip.blank[shared.within(self.surroundings)]
        return is_blank

    def _stated_variance(self, window: Window) -> tuple[Float64 | None, bool]:
        """Return it in the unit of the stored values, and whether it is from weights."""
        if (errors := self.errors(window)) is not None:
            return errors**2, False
        weights = self.weights(window)
        if weights is None:
            return None, False
        return (weights if self._weights_are_variances else 1 / weights), True

    @cached_property
    def _weights_are_variances(self) -> bool:
        """Pan-STARRS calls its variances weights. Unlike true weights, they rise on the brightest pixels."""
        values, weights = self.values(self.surroundings), self.weights(self.surroundings)
        assert weights is not None
        if not (is_used := (weights > 0) & np.isfinite(values)).any():
            return False
        values, weights = values[is_used], weights[is_used]
        brightest = np.argpartition(values, -min(_BRIGHTEST, len(values)))[-_BRIGHTEST:]
        return bool(
            np.median(weights[brightest]) > _ABSOLUTE_WITHIN * np.quantile(weights[:: 1 + len(weights) // 10**5], 0.9)
        )

    def _repair(self, is_from_weights: bool) -> _Repair:
        return self._measured_repair if is_from_weights or self._calibration.electrons > 0 else _Repair()

    @cached_property
    def _measured_repair(self) -> _Repair:
        """Weights may be relative, and many maps of the noise are of the sky alone. The pixels show if either is so."""
        window = self.surroundings
        some_rows = slice(None, None, 1 + window.shape[0] // _SKY_ROWS)
        stated, is_from_weights = self._stated_variance(window)
        assert stated is not None
        is_usable = ~self._masks(window)[0] & np.isfinite(stated) & (stated > 0)
        values = np.where(is_usable, self.values(window), np.nan)[some_rows]
        is_known = np.isfinite(values)
        if not is_known.any():
            return _Repair()
        variances = stated[some_rows][is_known]
        scale = pixel_noise(values) ** 2 / float(np.median(variances)) if is_from_weights else 1.0
        if not scale or 1 / _ABSOLUTE_WITHIN < scale < _ABSOLUTE_WITHIN:
            scale = 1.0
        if not self._calibration.electrons > 0:
            return _Repair(scale)
        sky_variance = scale * np.median(variances)
        photons = (values[is_known] - np.median(values[is_known])) / self._calibration.electrons
        if not (is_bright := photons > _BRIGHT * sky_variance).any():
            return _Repair(scale, is_from_weights)
        share_included = np.median((scale * variances[is_bright] - sky_variance) / photons[is_bright])
        return _Repair(scale, bool(share_included < 0.25))

    def _variance(self, window: Window, light: Float64) -> Float64 | None:
        """Return it in the unit of the stored values, as the `light` above the sky is."""
        variance, is_from_weights = self._stated_variance(window)
        if variance is None:
            return None
        scale, adds_photons = self._repair(is_from_weights)
        variance = scale * variance
        if adds_photons:  # light that could be the sky's own noise is in its variance already
            variance += np.where(light > 3 * np.sqrt(variance), light, 0) / self._calibration.electrons
        return variance

    def read(self, window: Window, with_variance: bool = False) -> Cutout:
        values = self.values(window)
        to_flux = self.flux_per_value(window)
        with np.errstate(all="ignore"):
            light = values.astype(np.float64) - self._chip.sky * self._even_sky(window)
            variance = self._variance(window, light) if with_variance else None
            image = light * to_flux
            variance = None if variance is None else variance * to_flux**2
        is_rejected, is_saturated = self._masks(window)
        is_rejected |= self._chip.has_inverted_mask
        is_clipped = values >= self.facts.saturation
        if values.dtype.kind in "iu" and values.dtype.itemsize == 2:  # the converter's limit, also with 12 bits
            is_clipped |= values >= np.iinfo(values.dtype).max - 15
        blank = self._blank(window)
        cutout = Cutout.of(window, image, variance, rejected=is_rejected, saturated=is_saturated, blank=blank)
        return cutout.flagged(saturated=is_clipped, clipped=is_clipped)

    def subtracted_sky(self, window: Window) -> float:
        middle = window.middle_pixel
        return float(np.mean(self._chip.sky * self._even_sky(middle) * self.flux_per_value(middle)))

    def timing(self) -> Timing:
        return Timing(self.facts.seconds, self.facts.start_mjd, self._calibration.is_counts)

    def flux_per_rate(self) -> float:
        seconds = self._calibration.seconds
        return self._middle_flux_per_value() * (seconds if seconds > 0 else 1)

    def flux_per_electron(self) -> float:
        """Counts that are called so, and have no gain, are taken for electrons."""
        electrons = self._calibration.electrons
        if math.isnan(electrons) and self.facts.unit and self._calibration.is_counts:
            electrons = 1.0
        return self._middle_flux_per_value() / electrons
