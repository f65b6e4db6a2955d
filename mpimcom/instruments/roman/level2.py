"""The mission's calibrated Level 2 files."""

import logging
import math
import re
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from astropy.units import Quantity

from mpimcom.arrays import Float64, Mask
from mpimcom.config.bands import MISSION_FILTERS
from mpimcom.config.model import Config
from mpimcom.errors import InputError, UnusableExposure
from mpimcom.exposures.asdf_files import AsdfExposure, require_asdf
from mpimcom.exposures.associations import listed_files
from mpimcom.exposures.astrometry import pixel_areas
from mpimcom.exposures.exposure import Timing, distinct_names, matching_files, stable_obsid
from mpimcom.exposures.pointings import read_pointings
from mpimcom.exposures.sky_level import clipped_median
from mpimcom.files import anchored, file_stamp, is_input_file
from mpimcom.geometry.window import Window
from mpimcom.instruments.roman.exposure import WfiExposure
from mpimcom.instruments.roman.facts import DETECTORS, jitter_covariance
from mpimcom.instruments.roman.identity import Identity, stated_identity
from mpimcom.instruments.roman.quality_flags import SATURATED, rejected_bits

log = logging.getLogger(__name__)

FILE_NAME = r"(?i)(r.*)_wfi(\d\d)(?:_([a-z]+\d*))?_cal\.asdf"
_OTHER_NAME = r"(?i)(?!sim_L2_|\.).*\.asdf"
_MOST_OPENED = 2000  # in a larger folder, a name that gives another filter is taken at its word
NANOJANSKY_PER_MEGAJANSKY = 1e15
_SKY_ROW_STEP = 16
_SHARE_ROWS = 128  # that tell the share of read noise. Each further one has to be unpacked
_sky_levels: dict[tuple[object, ...], float] = {}  # a file reaches many blocks, and its median takes all of it


def pointing_name(file_name: str) -> str:
    match = re.fullmatch(FILE_NAME, file_name)
    return (match[1] if match else file_name).lower()


def _level2_files(source: Path) -> list[Path]:
    """An association's members. Of a folder, the files with the mission's names, or else all that are exposures."""
    if is_input_file(source):
        return listed_files(source, FILE_NAME)
    if named := [path for _, path in matching_files(source, FILE_NAME)]:
        return named
    others = {path: stated_identity(path) for _, path in matching_files(source, _OTHER_NAME)}
    return [path for path, identity in others.items() if identity.sca and not identity.reference_type]


def _detector_in_band(path: Path, band: str, trusts_names: bool) -> int | None:
    """A file that is named for this band is checked when it is read. Any other is asked what it holds."""
    match = re.fullmatch(FILE_NAME, path.name)
    named = (match[3] or "").upper() if match else ""
    if match and named and (named == band or trusts_names):
        return int(match[2]) if named == band else None
    identity = Identity("", "", "", "")
    with suppress(InputError):
        identity = stated_identity(path)
    if not (identity.sca and identity.filter):
        if not named:
            log.warning("%s: does not say which detector and filter it is of, so it is left out", path)
        return None
    if named and identity.filter == band:
        log.warning("%s: is used, because it holds %s, whatever its name says", path, band)
    return identity.sca if identity.filter == band else None


class RomanExposure(WfiExposure, AsdfExposure):
    @classmethod
    def find(cls, config: Config) -> list[Self]:
        require_asdf()
        rejected_bits(config)
        rows = None
        if config.pointing_table:
            listed = read_pointings(Path(config.pointing_table)).names
            if not listed:
                raise InputError(f"{config.pointing_table}: roman_l2 needs a column `exposure` of names, or no OBSFILE")
            rows = {pointing_name(name): row for row, name in enumerate(listed)}
        source = Path(config.exposures[0])
        found, files = [], _level2_files(source)
        names = distinct_names(files, source)
        for path in files:
            sca = _detector_in_band(path, MISSION_FILTERS[int(config.filter)], len(files) > _MOST_OPENED)
            folder = names[path].removesuffix(path.name)  # empty unless two files have one name
            name = pointing_name(path.name)
            obsid = stable_obsid(folder + name) if rows is None else rows.get(name)
            if sca is not None and obsid is not None:
                if not 1 <= sca <= DETECTORS:
                    raise InputError(f"{path}: there is no detector {sca}")
                found.append(cls(config, obsid, sca, path))
        if len(found) < len(files) and is_input_file(source) and found:
            unused = sorted(set(files) - {each.path for each in found})
            log.warning(
                "%d member(s) are left out, being in another filter or not in OBSFILE: %s", len(unused), unused[0]
            )
        return found

    def _positive(self, dotted: str) -> float:
        value = self.node(dotted, required=False)
        value = getattr(value, "value", value)
        if not isinstance(value, int | float | np.number) or not 0 < float(value) < math.inf:
            raise InputError(f"{self.path}: {dotted} is {value}; calibrate the file, or set FLUXSCALE to none")
        return float(value)

    def _check_identity(self) -> None:
        named = {"detector": f"WFI{self.sca:02d}", "optical_element": MISSION_FILTERS[int(self.config.filter)]}
        for field, expected in named.items():
            if (stated := str(self.node(f"roman.meta.instrument.{field}"))).upper() != expected:
                raise InputError(f"{self.path}: its name says {expected} but roman.meta.instrument says {stated}")

    @cached_property
    def _stored_per_rate(self) -> float:
        """The file's value for 1 DN/s. The pipeline's flux step leaves MJy/sr, and says so only among its steps."""
        data = self.node("roman.data")
        unit = str(data.unit) if isinstance(data, Quantity) else ""
        if unit not in ("", "DN / s", "MJy / sr"):
            raise InputError(f"{self.path}: roman.data is in {unit}, expected DN / s or MJy / sr")
        is_converted = str(self.node("roman.meta.cal_step.flux", required=False)).upper() == "COMPLETE"
        if unit == "MJy / sr" or (is_converted and not unit):
            return self._positive("roman.meta.photometry.conversion_megajanskys")
        return 1.0

    def _rate(self, name: str, window: Window) -> Float64:
        rate = self.image(name, window).astype(np.float64)
        return rate if self._stored_per_rate == 1 else rate / self._stored_per_rate

    def _stated_sky(self) -> float | None:
        """Return None where the pipeline only matched the exposures to each other, which leaves the sky itself in."""
        if str(self.node("roman.meta.background.method", required=False)).lower() == "match":
            log.warning("BACKGROUND meta: levels from the method `match` are only offsets, so the median is used")
            return None
        if self.node("roman.meta.background.subtracted", required=False):
            return 0.0
        level = self.node("roman.meta.background.level", required=False)
        level = getattr(level, "value", level)
        if not isinstance(level, int | float | np.number) or not -999999 < float(level) < math.inf:
            raise InputError(f"{self.path}: roman.meta.background.level is not set; use another BACKGROUND")
        return float(level) / self._stored_per_rate

    @cached_property
    def sky_level(self) -> float:
        """In DN/s. It does not depend on the window, so that every block subtracts the same."""
        rule, window = self.config.background, self.surroundings
        if not isinstance(rule, str) or rule == "none":
            return 0.0 if isinstance(rule, str) else rule
        if rule == "meta" and (stated := self._stated_sky()) is not None:
            return stated
        key = anchored(self.path), *file_stamp(self.path), window, rejected_bits(self.config)
        if key not in _sky_levels:
            is_rejected = self.image("roman.dq", window, _SKY_ROW_STEP) & np.uint32(rejected_bits(self.config)) != 0
            sample = self.image("roman.data", window, _SKY_ROW_STEP)[~is_rejected]
            _sky_levels[key] = clipped_median(sample, self._stored_per_rate)
        return _sky_levels[key]

    @cached_property
    def _pixel_areas(self) -> Any:
        return pixel_areas(self)

    def _flux_per_rate(self, window: Window) -> Float64 | float:
        """A flat-fielded rate measures surface brightness, and IMCOM wants the flux in each pixel."""
        if self.config.flux_scale == "none":
            return 1.0
        nominal = self.config.flux_scale == "nominal"
        area = (
            self._positive("roman.meta.photometry.pixel_area")
            if nominal
            else self._pixel_areas(window.rows, window.columns)
        )
        return self._positive("roman.meta.photometry.conversion_megajanskys") * NANOJANSKY_PER_MEGAJANSKY * area

    def science(self, window: Window) -> Float64:
        self._check_identity()
        science = self._rate("roman.data", window)
        science -= self.sky_level
        science *= self._flux_per_rate(window)
        return science

    def subtracted_sky(self, window: Window) -> float:
        middle = window.middle_pixel
        return self.sky_level * float(np.mean(self._flux_per_rate(middle)))

    def variance(self, window: Window) -> Float64 | None:
        if getattr(self.node("roman.err", required=False), "shape", None) != self.bounds.shape:
            return None
        error = self._rate("roman.err", window)
        error *= self._flux_per_rate(window)
        return np.square(error, out=error)

    def read_share(self, window: Window) -> float:
        names = "roman.var_poisson", "roman.err"
        if any(getattr(self.node(name, required=False), "shape", None) != self.bounds.shape for name in names):
            return 0.0
        middle = window.middle_pixel.y0
        window &= Window(middle - _SHARE_ROWS // 2, middle + _SHARE_ROWS // 2, window.x0, window.x1)
        photons, error = (self.image(name, window)[::4, ::4].astype(np.float64) for name in names)
        is_usable = self._usable(window)[::4, ::4] & (error > 0) & np.isfinite(error + photons)
        shares = photons[is_usable] / error[is_usable] ** 2
        return float(np.clip(1 - np.median(shares), 0, 1)) if shares.size else 0.0

    def timing(self) -> Timing:
        seconds = start = math.nan
        for name in ("exposure_time", "effective_exposure_time"):  # the second sets the noise
            with suppress(InputError):
                seconds = self._positive(f"roman.meta.exposure.{name}")
        with suppress(AttributeError, InputError):
            start = float(self.node("roman.meta.exposure.start_time").mjd)
        return Timing(seconds, start)

    def pixel_to_sky(self, x: Float64, y: Float64) -> tuple[Float64, Float64]:
        if str(self.node("roman.meta.cal_step.assign_wcs", required=False)).upper() in ("SKIPPED", "FAILED"):
            raise UnusableExposure(f"{self.path}: has no WCS, because the pipeline's step assign_wcs did not run")
        return super().pixel_to_sky(x, y)

    def _flags(self, part: Window, bits: int) -> Mask:
        return (self.image("roman.dq", part).astype(np.uint32, copy=False) & np.uint32(bits)) != 0

    def _usable(self, part: Window) -> Mask:
        return ~self._flags(part, rejected_bits(self.config))

    def good_pixels(self, window: Window) -> Mask:
        return self._usable(window) & self.within_wcs(window)

    def saturated(self, window: Window) -> Mask:
        return self._flags(window, SATURATED)

    def blank(self, window: Window) -> Mask:
        is_zero = self.image("roman.data", window) == 0
        has_errors = getattr(self.node("roman.err", required=False), "shape", None) == self.bounds.shape
        return is_zero & (self.image("roman.err", window) == 0) if has_errors and is_zero.any() else is_zero

    def is_tied_to_sky(self) -> bool:
        return str(self.node("roman.meta.cal_step.tweakreg", required=False)).upper() == "COMPLETE"

    def jitter(self) -> Float64 | None:
        names = "jitter_major", "jitter_minor", "jitter_position_angle"
        stated = [self.node(f"roman.meta.guide_star.{name}", required=False) for name in names]
        return jitter_covariance(*stated)
