"""The mission's calibrated Level 2 files."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from astropy.units import Quantity

from mpimcom.arrays import Float64, Mask, Stored
from mpimcom.errors import InputError, UnusableExposure
from mpimcom.exposures.asdf_files import require_asdf
from mpimcom.exposures.astrometry import pixel_areas
from mpimcom.exposures.cutout import Cutout
from mpimcom.exposures.exposure import Timing, stable_obsid
from mpimcom.exposures.instrument import Pointings
from mpimcom.exposures.listing import Source, as_association, distinct_names, listed_files
from mpimcom.exposures.sky_level import clipped_median
from mpimcom.files import Location, file_stamp
from mpimcom.geometry.window import Window
from mpimcom.instruments.roman.asdf_exposure import AsdfExposure
from mpimcom.instruments.roman.bands import IMAGING_BANDS, MISSION_NAMES
from mpimcom.instruments.roman.facts import DETECTORS, jitter_covariance
from mpimcom.instruments.roman.identity import Identity, stated_identity
from mpimcom.instruments.roman.quality_flags import SATURATED, rejected_bits
from mpimcom.logs import get_logger

log = get_logger(__name__)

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


def _level2_files(source: Source) -> list[Location]:
    """Return an association's members; or a folder's files with the mission's names, or else all its exposures."""
    if named := listed_files(source, FILE_NAME):
        return named
    others = {path: stated_identity(path) for path in listed_files(source, _OTHER_NAME)}
    return [path for path, identity in others.items() if identity.sca and not identity.reference_type]


def _detector_in_band(path: Location, band: str, trusts_names: bool) -> int | None:
    """A file that is named for this band is checked when it is read. Any other is asked what it holds."""
    match = re.fullmatch(FILE_NAME, path.name)
    named = (match[3] or "").upper() if match else ""
    if match and named and (named == band or trusts_names):
        return int(match[2]) if named == band else None
    identity = Identity()
    with suppress(InputError):
        identity = stated_identity(path)
    if not (identity.sca and identity.filter):
        if not named:
            log.warning("%s: does not say which detector and filter it is of, so it is left out", path)
        return None
    if named and identity.filter == band:
        log.warning("%s: is used, because it holds %s, whatever its name says", path, band)
    return identity.sca if identity.filter == band else None


class RomanExposure(AsdfExposure):
    """A `cal` file, in DN/s or in MJy/sr."""

    default_settings = {"PSFIPC": True}
    psf_format = "L2_2506"

    @classmethod
    def _in_band(cls, files: Sequence[Location], source: Source, band: str) -> list[Self]:
        found = []
        for path, name in distinct_names(files, source).items():
            sca = _detector_in_band(path, MISSION_NAMES[band], trusts_names=len(files) > _MOST_OPENED)
            if sca is None:
                continue
            if not 1 <= sca <= DETECTORS:
                raise InputError(f"{path}: there is no detector {sca}")
            folder = name.removesuffix(path.name)  # empty unless two files have one name
            found.append(cls(path, stable_obsid(folder + pointing_name(path.name)), sca, band, name))
        return found

    @classmethod
    def find(cls, source: Source, band: str) -> list[Self]:
        require_asdf()
        files = _level2_files(source)
        found = cls._in_band(files, source, band)
        used = {exposure.path for exposure in found}
        if used and (unused := [path for path in files if path not in used]) and as_association(source):
            log.warning("%d member(s) are left out, being in another filter: %s", len(unused), unused[0])
        return found

    @classmethod
    def discover(cls, source: Source) -> list[Self]:
        """What a file says of its band outranks its name."""
        if not any(path.name.lower().endswith(".asdf") for path in listed_files(source, _OTHER_NAME)):
            return []
        require_asdf()
        files = _level2_files(source)
        found = []
        for band in IMAGING_BANDS:
            with suppress(InputError):
                named = cls._in_band(files, source, band)
                found += [each for each in named if stated_identity(each.path).filter in ("", MISSION_NAMES[band])]
        return found

    @classmethod
    def numbered_by(cls, pointings: Pointings, exposures: Sequence[Self], table: Path) -> Sequence[Self]:
        if not pointings.names:
            raise InputError(f"{table}: roman_l2 needs a column `exposure` of names, or no OBSFILE")
        rows = {pointing_name(name): row for row, name in enumerate(pointings.names)}
        numbered = []
        for each in exposures:
            if (row := rows.get(pointing_name(each.path.name))) is not None:
                numbered.append(cls(each.path, row, each.sca, each.band, each.name))
        if numbered and len(numbered) < len(exposures):
            log.warning("%d file(s) are left out, because %s does not name them", len(exposures) - len(numbered), table)
        return numbered

    @classmethod
    def usual_unit(cls, flux_scale: str) -> str:
        return "DN / s" if flux_scale == "none" else "nJy"

    def _positive(self, dotted: str) -> float:
        value = self.node(dotted, required=False)
        value = getattr(value, "value", value)
        if not isinstance(value, int | float | np.number) or not 0 < float(value) < math.inf:
            raise InputError(f"{self.path}: {dotted} is {value}; calibrate the file, or set FLUXSCALE to none")
        return float(value)

    def _check_identity(self) -> None:
        named = {"detector": f"WFI{self.sca:02d}", "optical_element": MISSION_NAMES[self.band]}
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

    def _as_rate(self, stored: Stored) -> Float64:
        rate = stored.astype(np.float64)
        return rate if self._stored_per_rate == 1 else rate / self._stored_per_rate

    @cached_property
    def _rejected_bits(self) -> int:
        return rejected_bits(self.options.rejected_flags)

    def _has_plane(self, dotted: str) -> bool:
        return getattr(self.node(dotted, required=False), "shape", None) == self.shape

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
        """The sky in DN/s. It does not depend on the window, so that every block subtracts the same."""
        rule = self.options.background
        window = self.surroundings
        if not isinstance(rule, str) or rule == "none":
            return 0.0 if isinstance(rule, str) else rule
        if rule == "meta" and (stated := self._stated_sky()) is not None:
            return stated
        key = self.path.absolute(), *file_stamp(self.path), window, self._rejected_bits
        if key not in _sky_levels:
            is_rejected = self.image("roman.dq", window, _SKY_ROW_STEP) & np.uint32(self._rejected_bits) != 0
            sample = self.image("roman.data", window, _SKY_ROW_STEP)[~is_rejected]
            _sky_levels[key] = clipped_median(sample, self._stored_per_rate)
        return _sky_levels[key]

    @cached_property
    def _pixel_areas(self) -> Any:
        return pixel_areas(self)

    def _flux_per_rate(self, window: Window) -> Float64 | float:
        """A flat-fielded rate measures surface brightness, and IMCOM wants the flux in each pixel."""
        if self.options.flux_scale == "none":
            return 1.0
        nominal = self.options.flux_scale == "nominal"
        area = (
            self._positive("roman.meta.photometry.pixel_area")
            if nominal
            else self._pixel_areas(window.rows, window.columns)
        )
        return self._positive("roman.meta.photometry.conversion_megajanskys") * NANOJANSKY_PER_MEGAJANSKY * area

    def _is_rejected(self, quality: Stored) -> Mask:
        return (quality & np.uint32(self._rejected_bits)) != 0

    def _quality(self, window: Window) -> Stored:
        return self.image("roman.dq", window).astype(np.uint32, copy=False)

    def read(self, window: Window, with_variance: bool = False) -> Cutout:
        self._check_identity()
        stored = self.image("roman.data", window)
        to_flux = self._flux_per_rate(window)
        image = self._as_rate(stored)
        with np.errstate(all="ignore"):
            image -= self.sky_level
            image *= to_flux

        is_blank = stored == 0
        variance = None
        if (with_variance or is_blank.any()) and self._has_plane("roman.err"):
            error = self.image("roman.err", window)
            is_blank &= error == 0
            if with_variance:
                with np.errstate(all="ignore"):
                    variance = np.square(self._as_rate(error) * to_flux)

        quality = self._quality(window)
        is_rejected = self._is_rejected(quality) | ~self.within_wcs(window)
        is_saturated = (quality & np.uint32(SATURATED)) != 0
        return Cutout.of(window, image, variance, rejected=is_rejected, saturated=is_saturated, blank=is_blank)

    def subtracted_sky(self, window: Window) -> float:
        middle = window.middle_pixel
        return self.sky_level * float(np.mean(self._flux_per_rate(middle)))

    def read_noise_share(self, window: Window) -> float:
        names = "roman.var_poisson", "roman.err"
        if not all(map(self._has_plane, names)):
            return 0.0
        middle = window.middle_pixel.y0
        window &= Window(middle - _SHARE_ROWS // 2, middle + _SHARE_ROWS // 2, window.x0, window.x1)
        photons, error = (self.image(name, window)[::4, ::4].astype(np.float64) for name in names)
        is_usable = ~self._is_rejected(self._quality(window)[::4, ::4]) & (error > 0) & np.isfinite(error + photons)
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

    def is_tied_to_sky(self) -> bool:
        return str(self.node("roman.meta.cal_step.tweakreg", required=False)).upper() == "COMPLETE"

    def jitter(self) -> Float64 | None:
        names = "jitter_major", "jitter_minor", "jitter_position_angle"
        stated = [self.node(f"roman.meta.guide_star.{name}", required=False) for name in names]
        return jitter_covariance(*stated)
