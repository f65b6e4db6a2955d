"""A calibrated FITS image with a celestial WCS. An instrument's reader says only how its files differ from this."""

import logging
import math
import re
import warnings
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from astropy.io import fits

from mpimcom.arrays import Float64, Mask, Stored
from mpimcom.config.bands import plain_band
from mpimcom.config.dates import date_range
from mpimcom.config.model import Config
from mpimcom.errors import ConfigError, InputError, reading
from mpimcom.exposures.associations import listed_files
from mpimcom.exposures.astrometry import pixel_areas
from mpimcom.exposures.exposure import Exposure, Timing, distinct_names, stable_obsid
from mpimcom.exposures.fits_headers import FITS_NAME, FitsHeaders, read_headers
from mpimcom.exposures.fits_images import read_rows, require_intact_header
from mpimcom.exposures.fits_wcs import FitsWcs, positive_card
from mpimcom.exposures.flux_units import Calibrated, from_bunit
from mpimcom.exposures.instrument import Instrument
from mpimcom.exposures.sky_level import clipped_median
from mpimcom.files import open_input
from mpimcom.geometry.window import Window

log = logging.getLogger(__name__)

RAW = "is raw, and not yet calibrated"
RESAMPLED = "is already resampled (drizzled), so its noise is correlated and its aliasing cannot be undone"
_SIDES = range(8, 32768)  # in pixels
_MOST_CHIPS = 99
_MOST_NAMED = 20
_SKY_ROWS = 512  # that the sky's level is taken from, at most


class FitsExposure(Exposure):
    """One chip of a FITS file. `sca` counts the file's science images from 1."""

    instrument: ClassVar[Instrument] = Instrument("FITS images")
    rejected_bits: ClassVar[int] = -1  # of HDU DQ: those that DQREJECT's DO_NOT_USE stands for
    saturated_bits: ClassVar[int] = 0

    @classmethod
    def recognises(cls, cards: Any) -> bool:
        """Return whether a file is this instrument's. `cards` are those of its primary and first science HDUs."""
        return True

    @classmethod
    def band_of(cls, cards: Any) -> str:
        return str(cards.get("FILTER") or cards.get("BAND") or "UNKNOWN")

    @classmethod
    def refusal(cls, file: FitsHeaders) -> str:
        """Return why a file cannot be coadded, or nothing if it can."""
        cards = file.cards()
        if "NDRIZIM" in cards or "MPIMFMT" in cards or "LAKERNEL" in cards:
            return RESAMPLED
        if not file.science:
            return "holds no image with a WCS"
        if len(file.science) > _MOST_CHIPS:
            return f"holds {len(file.science)} images; the limit is {_MOST_CHIPS}"
        for shape in (file.shapes[hdu] for hdu in file.science):
            if len(shape) != 2 or shape[0] not in _SIDES or shape[1] not in _SIDES:
                return f"holds an image of shape {shape}, and not one of 8 to 32,767 pixels on each of two sides"
        return ""

    @classmethod
    def chosen_files(cls, paths: list[Path]) -> list[Path]:
        """Return those of a folder's files that may be exposures."""
        return paths

    @classmethod
    def usable_files(cls, paths: list[Path]) -> dict[Path, FitsHeaders]:
        """Return this instrument's exposures. Its other files are named, or refused if there are only such."""
        files, refusals = {}, []
        for path in paths:
            try:
                file = read_headers(path)
            except InputError as error:
                refusals.append(str(error))
                continue
            if cls.recognises(file.cards()):
                if why := cls.refusal(file):
                    refusals.append(f"{path}: {why}")
                else:
                    files[path] = file
        if refusals and not files:
            raise InputError(refusals[0])
        for why in refusals[:_MOST_NAMED]:
            log.warning("%s; it is left out", why)
        return files

    @classmethod
    def find(cls, config: Config) -> list[Self]:
        source = Path(config.exposures[0])
        files = cls.usable_files(cls.chosen_files(listed_files(source, FITS_NAME)))
        names, found = distinct_names(list(files), source), []
        for path, file in files.items():
            if plain_band(cls.band_of(file.cards())) == config.filter_name:
                obsid = stable_obsid(re.sub(r"\.(gz|fz|bz2)$", "", names[path]))
                found += [cls(config, obsid, chip, path) for chip in range(1, len(file.science) + 1)]
        return found

    def calibration(self) -> Calibrated:
        """Return how the stored values become fluxes."""
        return from_bunit(self.cards.get("BUNIT"), self.path)

    @cached_property
    def file(self) -> FitsHeaders:
        return read_headers(self.path)

    @cached_property
    def _hdu(self) -> int:
        if self.sca > len(self.file.science):
            raise InputError(f"{self.path}: has no science image {self.sca}; it is truncated or has been replaced")
        return self.file.science[self.sca - 1]

    @cached_property
    def cards(self) -> Any:
        """The chip's own, and the primary HDU's."""
        return self.file.cards(self._hdu)

    @cached_property
    def bounds(self) -> Window:
        rows, columns = self.file.shapes[self._hdu]
        return Window(0, rows, 0, columns)

    @cached_property
    def unit(self) -> str:
        return self._calibration.unit

    @cached_property
    def _calibration(self) -> Calibrated:
        return self.calibration()

    @cached_property
    def _hdus(self) -> Any:
        with reading(self.path), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            stream = open_input(self.path)
            hdus = fits.open(stream, memmap=False, decompress_in_memory=True, lazy_load_hdus=False)
            if not isinstance(hdus[self._hdu], fits.CompImageHDU):
                require_intact_header(self.path, hdus[self._hdu])
        return hdus, stream

    def pixels(self, hdu: int, window: Window) -> Stored:
        """Return a window of an HDU, as it is stored."""
        image = self._hdus[0][hdu]
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return read_rows(image, window)
        except (TypeError, ValueError, EOFError) as error:
            raise InputError(f"{self.path}: HDU {image.name} is truncated or damaged") from error

    @cached_property
    def _wcs(self) -> FitsWcs:
        return FitsWcs(self.file.headers[self._hdu], self.path)

    def pixel_to_sky(self, x: Float64, y: Float64) -> tuple[Float64, Float64]:
        return self._wcs(x, y)

    @cached_property
    def _areas(self) -> Any:
        return pixel_areas(self)

    def _relative_areas(self, window: Window) -> Float64:
        return self._areas(window.rows, window.columns) / self._areas(*self.bounds.middle)

    def _flux_per_value(self, window: Window) -> Float64 | float:
        calibration = self._calibration
        if calibration.unit != self.config.flux_unit:
            expected = f"{self.config.flux_unit} (FLUXUNIT)"
            raise InputError(f"{self.path}: is in {calibration.unit}, and the mosaic in {expected}")
        if calibration.is_per_steradian:
            return calibration.factor * self._areas(window.rows, window.columns)
        return calibration.factor

    def _sky_shape(self, window: Window) -> Float64 | float:
        """An even sky puts more flux into a larger pixel. Counts are taken to be flat-fielded, and so even."""
        is_flux = self._calibration.unit == "nJy" and not self._calibration.is_per_steradian
        return self._relative_areas(window) if is_flux else 1.0

    @cached_property
    def sky_level(self) -> float:
        """In the file's own unit. It comes from the whole chip, so that every block subtracts the same."""
        rule = self.config.background
        if not isinstance(rule, str):
            return rule
        if rule == "meta":
            raise ConfigError(f"BACKGROUND: meta is for roman_l2, and {self.path} states no level; use median")
        if rule == "none":
            return 0.0
        window = self.surroundings
        some = slice(None, None, 1 + window.shape[0] // _SKY_ROWS)
        values = self.pixels(self._hdu, window) / self._sky_shape(window)
        return clipped_median(values[some][(self.good_pixels(window) & ~self.blank(window))[some]])

    def science(self, window: Window) -> Float64:
        values = self.pixels(self._hdu, window).astype(np.float64)
        return (values - self.sky_level * self._sky_shape(window)) * self._flux_per_value(window)

    def subtracted_sky(self, window: Window) -> float:
        middle = window.middle_pixel
        return float(np.mean(self.sky_level * self._sky_shape(middle) * self._flux_per_value(middle)))

    def errors(self, window: Window) -> Float64 | None:
        """Return each pixel's 1σ in the file's own unit, if it is stated."""
        if (hdu := self.file.companion(self._hdu, "ERR", "ERROR", "UNCERT", "VAR", "VARIANCE", "IVAR")) is None:
            return None
        kind = str(self.file.headers[hdu].get("UTYPE", self.file.names[hdu])).upper()  # astropy's images have UTYPE
        power = -0.5 if kind.startswith(("IVAR", "INVERSE")) else 0.5 if kind.startswith("VAR") else 1
        with np.errstate(all="ignore"):
            return self.pixels(hdu, window).astype(np.float64) ** power

    def variance(self, window: Window) -> Float64 | None:
        errors = self.errors(window)
        return None if errors is None else (errors * self._flux_per_value(window)) ** 2

    def _flags(self, window: Window, bits: int) -> Mask:
        if not bits or (hdu := self.file.companion(self._hdu, "DQ", "MASK", "FLAGS")) is None:
            return np.zeros(window.shape, bool)
        return (self.pixels(hdu, window).astype(np.int64) & bits) != 0

    def good_pixels(self, window: Window) -> Mask:
        bits = 0
        for flag in map(str, self.config.rejected_flags):
            if not (flag.isdecimal() or flag.upper() == "DO_NOT_USE"):
                raise ConfigError(f"DQREJECT: {flag!r} is neither DO_NOT_USE nor a bit mask of {self.instrument.name}")
            bits |= int(flag) % 2**32 if flag.isdecimal() else self.rejected_bits
        return ~self._flags(window, bits)

    def saturated(self, window: Window) -> Mask:
        flagged, ceiling = self._flags(window, self.saturated_bits), positive_card(self.cards, "SATURATE")
        return flagged | (self.pixels(self._hdu, window) >= ceiling) if ceiling > 0 else flagged

    @cached_property
    def _blank_lines(self) -> tuple[Mask, Mask]:
        rows, columns = (np.zeros(size, bool) for size in self.bounds.shape)
        is_zero, (along_y, along_x) = self.pixels(self._hdu, self.surroundings) == 0, self.surroundings.slices
        rows[along_y], columns[along_x] = is_zero.all(1), is_zero.all(0)
        return rows, columns

    def blank(self, window: Window) -> Mask:
        rows, columns = self._blank_lines
        return rows[window.slices[0], None] | columns[window.slices[1]]

    def timing(self) -> Timing:
        start = positive_card(self.cards, "EXPSTART", "MJD-BEG", "MJD-OBS", "MJD_OBS")
        if math.isnan(start) and (date := self.cards.get("DATE-BEG") or self.cards.get("DATE-OBS")):
            with suppress(ValueError):
                start = (date_range([date, None]) or [start])[0]
        seconds = positive_card(self.cards, "EFFEXPTM", "EXPTIME", "XPOSURE")
        return Timing(seconds, start, self._calibration.is_counts)

    def flux_per_electron(self) -> float:
        if self._calibration.is_counts:
            return 1 / gain if (gain := positive_card(self.cards, "GAIN")) > 0 else 1.0
        return math.nan

    def close(self) -> None:
        for opened in self.__dict__.pop("_hdus", ()):
            opened.close()
