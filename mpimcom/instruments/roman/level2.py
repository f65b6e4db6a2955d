"""The mission's calibrated Level 2 files."""

import hashlib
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
from mpimcom.config.model import Config
from mpimcom.errors import InputError, UnusableExposure
from mpimcom.exposures.asdf_files import AsdfExposure, require_asdf
from mpimcom.exposures.associations import read_association, require_members
from mpimcom.exposures.exposure import Timing, matching_files
from mpimcom.exposures.fits_images import DETECTOR
from mpimcom.exposures.pointings import read_pointings
from mpimcom.geometry.sphere import unit_vectors
from mpimcom.geometry.window import Window
from mpimcom.instruments.roman.facts import DETECTORS, MISSION_FILTERS
from mpimcom.instruments.roman.identity import Identity, stated_identity
from mpimcom.instruments.roman.quality_flags import SATURATED, rejected_bits

log = logging.getLogger(__name__)

FILE_NAME = r"(?i)(r.*)_wfi(\d\d)(?:_([a-z]+\d*))?_cal\.asdf"
_OTHER_NAME = r"(?i)(?!sim_L2_|\.).*\.asdf"
_MOST_OPENED = 2000  # in a larger folder, a name that gives another filter is taken at its word
NANOJANSKY_PER_MEGAJANSKY = 1e15
_CLIPS = 5


def clipped_median(values: Float64) -> float:
    """As astropy's `sigma_clipped_stats` gives it, but from one sort, which is ten times as fast."""
    kept = np.sort(values)
    for _ in range(_CLIPS):
        middle, reach = (kept[(kept.size - 1) // 2] + kept[kept.size // 2]) / 2, 3 * kept.std()
        kept = kept[np.searchsorted(kept, middle - reach) : np.searchsorted(kept, middle + reach, "right")]
    return float(kept[(kept.size - 1) // 2] + kept[kept.size // 2]) / 2


def stable_obsid(pointing_name: str) -> int:
    """A number from the name alone, so that seeds don't change as files join the folder."""
    return int.from_bytes(hashlib.sha256(pointing_name.lower().encode(errors="replace")).digest()[:4]) >> 1


def pointing_name(file_name: str) -> str:
    match = re.fullmatch(FILE_NAME, file_name)
    return (match[1] if match else file_name).lower()


def _level2_files(source: Path) -> list[Path]:
    """An association's members. Of a folder, the files with the mission's names, or else all that are exposures."""
    if source.is_file():
        require_members(source, members := read_association(source).members)
        return members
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


class RomanExposure(AsdfExposure):
    @classmethod
    def find(cls, config: Config) -> list[Self]:
        require_asdf()
        rejected_bits(config)
        rows = None
        if config.pointing_table:
            names = read_pointings(Path(config.pointing_table)).names
            if not names:
                raise InputError(f"{config.pointing_table}: roman_l2 needs a column `exposure` of names, or no OBSFILE")
            rows = {pointing_name(name): row for row, name in enumerate(names)}
        found, files = [], _level2_files(Path(config.exposures[0]))
        for path in files:
            name, sca = (
                pointing_name(path.name),
                _detector_in_band(path, MISSION_FILTERS[config.filter], len(files) > _MOST_OPENED),
            )
            obsid = stable_obsid(name) if rows is None else rows.get(name)
            if sca is not None and obsid is not None:
                if not 1 <= sca <= DETECTORS:
                    raise InputError(f"{path}: there is no detector {sca}")
                found.append(cls(config, obsid, sca, path))
        if len(found) < len(files) and Path(config.exposures[0]).is_file() and found:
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
        named = {"detector": f"WFI{self.sca:02d}", "optical_element": MISSION_FILTERS[self.config.filter]}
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

    def _rate(self, name: str, part: Window | slice) -> Float64:
        return self.image(name, part).astype(np.float64) / self._stored_per_rate

    @cached_property
    def sky_level(self) -> float:
        """In DN/s. It comes from the whole detector, so that every block subtracts the same."""
        rule = self.config.background
        if not isinstance(rule, str) or rule == "none":
            return 0.0 if isinstance(rule, str) else rule
        if rule == "meta":
            if self.node("roman.meta.background.subtracted", required=False):
                return 0.0
            level = self.node("roman.meta.background.level", required=False)
            level = getattr(level, "value", level)
            if not isinstance(level, int | float | np.number) or not -999999 < float(level) < math.inf:
                raise InputError(f"{self.path}: roman.meta.background.level is not set; use another BACKGROUND")
            return float(level) / self._stored_per_rate
        rows = slice(None, None, 16)
        sample = self._rate("roman.data", rows)[self._usable(rows)]
        sample = sample[np.isfinite(sample)]
        return clipped_median(sample) if sample.size else 0.0

    @cached_property
    def _pixel_areas(self) -> Any:
        """Steradians by row and column, from the WCS on a coarse grid that is the same for every window."""
        from scipy.interpolate import RectBivariateSpline

        nodes = np.linspace(0, 4087, 9)
        x, y = np.meshgrid(nodes, nodes)
        left, right, down, up = (
            unit_vectors(*self.pixel_to_sky(x + dx, y + dy)) for dx, dy in ((-0.5, 0), (0.5, 0), (0, -0.5), (0, 0.5))
        )
        areas = np.linalg.norm(np.cross(right - left, up - down), axis=-1)
        return RectBivariateSpline(nodes, nodes, areas)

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
        return (self._rate("roman.data", window) - self.sky_level) * self._flux_per_rate(window)

    def subtracted_sky(self, window: Window) -> float:
        middle = Window.around((window.y0 + window.y1) // 2, (window.x0 + window.x1) // 2, 0)
        return self.sky_level * float(np.mean(self._flux_per_rate(middle)))

    def variance(self, window: Window) -> Float64 | None:
        if getattr(self.node("roman.err", required=False), "shape", None) != DETECTOR.shape:
            return None
        return (self._rate("roman.err", window) * self._flux_per_rate(window)) ** 2

    def read_share(self, window: Window) -> float:
        names = "roman.var_poisson", "roman.err"
        if any(getattr(self.node(name, required=False), "shape", None) != DETECTOR.shape for name in names):
            return 0.0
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

    def _flags(self, part: Window | slice, bits: int) -> Mask:
        return (self.image("roman.dq", part).astype(np.uint32, copy=False) & np.uint32(bits)) != 0

    def _usable(self, part: Window | slice) -> Mask:
        return ~self._flags(part, rejected_bits(self.config))

    def good_pixels(self, window: Window) -> Mask:
        return self._usable(window) & self.within_wcs(window)

    def saturated(self, window: Window) -> Mask:
        return self._flags(window, SATURATED)
