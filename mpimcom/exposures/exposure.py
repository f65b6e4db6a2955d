"""The interface of an input format."""

from __future__ import annotations

import math
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Self

from mpimcom.arrays import Float32, Float64, Mask, Reals
from mpimcom.config.model import Config
from mpimcom.errors import ConfigError, InputError, reading
from mpimcom.exposures.fits_images import locate, read_detector
from mpimcom.geometry.window import Window
from mpimcom.instruments.roman.facts import DETECTORS


class Timing(NamedTuple):
    """NaN is unknown."""

    seconds: float = math.nan  # of exposure
    start_mjd: float = math.nan
    is_counts: bool = False  # whether the science pixels grow with the exposure time, and have Poisson noise


@dataclass(frozen=True)
class Adjustment:
    """What the calibration of the mosaic changes in an exposure's WCS and PSF, and the noise that it found."""

    turn: tuple[float, float, float] = (0.0, 0.0, 0.0)  # a small rotation of the sky, radians
    blur: float = 0.0  # native pixels², added to the built-in PSF
    scale: float = 1.0  # of the science pixels
    noise: float = 0.0  # of the background, after that
    variance_scale: float = 0.0  # of `variance`, after that; 0 if it is not to be used


@dataclass(eq=False)
class Exposure(ABC):
    """One detector's image from one pointing. Subclass it to add an input format."""

    config: Config
    obsid: int
    sca: int
    path: Path
    adjustment: Adjustment = field(default=Adjustment(), kw_only=True)

    @classmethod
    @abstractmethod
    def find(cls, config: Config) -> list[Self]:
        """List the exposures in INDATA's folder that are in the config's band, without opening them."""

    @abstractmethod
    def pixel_to_sky(self, x: Float64, y: Float64) -> tuple[Float64, Float64]:
        """Return RA and Dec in degrees for 0-based pixels, which may lie a little off the detector."""

    @abstractmethod
    def science(self, window: Window) -> Reals:
        """Return flux per pixel, less the sky."""

    def good_pixels(self, window: Window) -> Mask | None:
        """Return the exposure's own mask, true where a pixel is usable."""
        return None

    def saturated(self, window: Window) -> Mask | None:
        """Return the pixels that are flagged as saturated, whether or not they are usable."""
        return None

    def variance(self, window: Window) -> Reals | None:
        """Return the variance of `science`, the sources' own photons included, if the file states it."""
        return None

    def subtracted_sky(self, window: Window) -> float:
        """Return the level that `science` takes off a window's pixels."""
        return 0.0

    def read_share(self, window: Window) -> float:
        """Return the share of the background's variance that is not from photons, if the file tells."""
        return 0.0

    def timing(self) -> Timing:
        return Timing()

    def files(self) -> list[Path]:
        """The files behind the science layer and its mask."""
        return [self.path]

    def layer_file(self, family: str) -> Path:
        """The file of a stored layer: truth, labnoise, skyerr or noise."""
        if family == "labnoise":
            return locate(self.folder / "labnoise" / f"slope_{self.obsid}_{self.sca}.fits")
        raise ConfigError(f"EXTRAINPUT: the format {self.config.exposures[1]} has no {family} layer")

    def layer_pixels(self, family: str, label: str, window: Window) -> Float32:
        return read_detector(self.layer_file(family), 0, window, framed=family == "labnoise")

    def close(self) -> None:  # noqa: B027
        """Release open files. The exposure can be read again afterwards."""

    @property
    def folder(self) -> Path:
        source = Path(self.config.exposures[0])
        return source.parent if source.is_file() else source  # an association


def matching_files(folder: Path, pattern: str) -> Iterator[tuple[re.Match[str], Path]]:
    """Return the files whose whole name fits the pattern, sorted by name."""
    if not os.path.isdir(folder):
        raise InputError(f"{folder}: no such folder (INDATA)")
    with reading(folder):
        names = sorted(os.listdir(folder))
    return ((match, folder / name) for name in names if (match := re.fullmatch(pattern, name)))


def numbered_files(folder: Path, prefix: str, suffix: str) -> dict[tuple[int, int], Path]:
    """Return the files PREFIX_OBSID_SCA.SUFFIX by (obsid, sca). A plain file wins over its compressed twin."""
    found: dict[tuple[int, int], Path] = {}
    for match, path in matching_files(folder, rf"{prefix}_(\d{{1,9}})_(\d+){suffix}"):
        if 1 <= int(match[2]) <= DETECTORS:
            found.setdefault((int(match[1]), int(match[2])), path)
    return found
