"""The mission's calibrated Level 2 files."""

import hashlib
import math
import re
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
from astropy.units import Quantity

from mpimcom.arrays import Float64, Mask
from mpimcom.config.model import Config
from mpimcom.config.values import suggestion
from mpimcom.errors import ConfigError, InputError
from mpimcom.geometry.sphere import unit_vectors
from mpimcom.geometry.window import Window
from mpimcom.inputs.asdf_files import AsdfExposure, require_asdf
from mpimcom.inputs.exposure import matching_files
from mpimcom.inputs.pointings import read_pointings
from mpimcom.instrument import DETECTORS, MISSION_FILTERS

FILE_NAME = r"(?i)(r.*)_wfi(\d\d)_([a-z]+\d*)_cal\.asdf"
NANOJANSKY_PER_MEGAJANSKY = 1e15
DQ_BITS = {
    "DO_NOT_USE": 0, "SATURATED": 1, "JUMP_DET": 2, "DROPOUT": 3, "GW_AFFECTED_DATA": 4, "PERSISTENCE": 5,
    "AD_FLOOR": 6, "OUTLIER": 7, "UNRELIABLE_ERROR": 8, "NON_SCIENCE": 9, "DEAD": 10, "HOT": 11, "WARM": 12,
    "LOW_QE": 13, "TELEGRAPH": 15, "NONLINEAR": 16, "BAD_REF_PIXEL": 17, "NO_FLAT_FIELD": 18, "NO_GAIN_VALUE": 19,
    "NO_LIN_CORR": 20, "NO_SAT_CHECK": 21, "UNRELIABLE_BIAS": 22, "UNRELIABLE_DARK": 23, "UNRELIABLE_SLOPE": 24,
    "UNRELIABLE_FLAT": 25, "UNRELIABLE_RESET": 28, "OTHER_BAD_PIXEL": 30, "REFERENCE_PIXEL": 31,
}  # fmt: skip


def rejected_bits(config: Config) -> int:
    bits = 0
    for flag in config.rejected_flags:
        name = str(flag).strip().upper()
        if name in DQ_BITS:
            bits |= 1 << DQ_BITS[name]
        elif re.fullmatch(r"[0-9]{1,10}", name) and int(name) < 2**32:
            bits |= int(name)
        else:
            raise ConfigError(
                f"DQREJECT: {flag!r} is neither a flag's name nor a 32-bit mask{suggestion(name, DQ_BITS)}"
            )
    return bits


def stable_obsid(pointing_name: str) -> int:
    """A number from the name alone, so that seeds don't change as files join the folder."""
    return int.from_bytes(hashlib.sha256(pointing_name.lower().encode(errors="replace")).digest()[:4]) >> 1


def pointing_name(file_name: str) -> str:
    match = re.fullmatch(FILE_NAME, file_name)
    return (match[1] if match else file_name).lower()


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
        found = []
        for match, path in matching_files(Path(config.exposures[0]), FILE_NAME):
            obsid = stable_obsid(match[1]) if rows is None else rows.get(match[1].lower())
            if match[3].upper() == MISSION_FILTERS[config.filter] and obsid is not None:
                if not 1 <= int(match[2]) <= DETECTORS:
                    raise InputError(f"{path}: there is no detector {match[2]}")
                found.append(cls(config, obsid, int(match[2]), path))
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
        unit = str(self.node("roman.data").unit) if isinstance(self.node("roman.data"), Quantity) else "DN / s"
        if unit != "DN / s":
            raise InputError(f"{self.path}: roman.data is in {unit}, expected DN / s")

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
            return float(level)
        from astropy.stats import sigma_clipped_stats

        rows = slice(None, None, 16)
        sample = self.image("roman.data", rows)[self._usable(rows)]
        sample = sample[np.isfinite(sample)]
        return float(sigma_clipped_stats(sample.astype(np.float64))[1]) if sample.size else 0.0

    def _pixel_areas(self, window: Window) -> Float64:
        """Steradians, from the WCS on a coarse grid that is the same for every window."""
        from scipy.interpolate import RectBivariateSpline

        nodes = np.linspace(0, 4087, 9)
        x, y = np.meshgrid(nodes, nodes)
        left, right, down, up = (
            unit_vectors(*self.pixel_to_sky(x + dx, y + dy)) for dx, dy in ((-0.5, 0), (0.5, 0), (0, -0.5), (0, 0.5))
        )
        areas = np.linalg.norm(np.cross(right - left, up - down), axis=-1)
        return RectBivariateSpline(nodes, nodes, areas)(window.rows, window.columns)

    def science(self, window: Window) -> Float64:
        self._check_identity()
        rate = self.image("roman.data", window).astype(np.float64) - self.sky_level
        if self.config.flux_scale == "none":
            return rate
        # A flat-fielded rate measures surface brightness, and IMCOM wants the flux in each pixel.
        nominal = self.config.flux_scale == "nominal"
        area = self._positive("roman.meta.photometry.pixel_area") if nominal else self._pixel_areas(window)
        return rate * (
            self._positive("roman.meta.photometry.conversion_megajanskys") * NANOJANSKY_PER_MEGAJANSKY * area
        )

    def _usable(self, part: Window | slice) -> Mask:
        return (self.image("roman.dq", part).astype(np.uint32) & np.uint32(rejected_bits(self.config))) == 0

    def good_pixels(self, window: Window) -> Mask:
        return self._usable(window)
