"""The interface of an input format."""

from __future__ import annotations

import hashlib
import math
import os
import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import ClassVar, NamedTuple, Self

from mpimcom.arrays import Float32, Float64, Mask, Reals
from mpimcom.config.model import Config
from mpimcom.errors import ConfigError, InputError, reading
from mpimcom.exposures.fits_images import locate, read_detector
from mpimcom.exposures.instrument import Instrument
from mpimcom.files import is_input_file
from mpimcom.geometry.window import Window
from mpimcom.remote import remote_of

DEFAULT_BOUNDS = Window.square(4088)  # of a plug-in's format that does not state its own


class Timing(NamedTuple):
    """NaN is unknown."""

    seconds: float = math.nan  # of exposure
    start_mjd: float = math.nan
    is_counts: bool = False  # whether the science pixels grow with the exposure time, and have Poisson noise


@dataclass(frozen=True)
class Adjustment:
    """What the calibration of the mosaic changes in an exposure's WCS and PSF, and the noise that it found."""

    turn: tuple[float, float, float] = (0.0, 0.0, 0.0)  # a small rotation of the sky, radians
    blur: float = 0.0  # native pixels², added to the PSF
    scale: float = 1.0  # of the science pixels
    noise: float = 0.0  # of the background, after that
    variance_scale: float = 0.0  # of `variance`, after that; 0 if it is not to be used
    stretch: float = field(
        default=0.0, repr=False
    )  # by which the WCS's scale is raised, about the middle of the exposure


@dataclass(eq=False)
class Exposure(ABC):
    """One detector's image from one pointing. Subclass it to add an input format."""

    config: Config
    obsid: int
    sca: int
    path: Path
    adjustment: Adjustment = field(default=Adjustment(), kw_only=True)

    instrument: ClassVar[Instrument | None] = None  # a format that names none is taken for the default one

    # These are cached properties, so that a format may also simply assign them.
    @cached_property
    def bounds(self) -> Window:
        """The exposure's pixels, counted from 0."""
        return DEFAULT_BOUNDS

    @cached_property
    def detector_name(self) -> str:
        """Exposures that share it share a PSF."""
        return str(self.sca)

    @cached_property
    def detector_origin(self) -> tuple[int, int]:
        """The (x, y) of a subarray's first pixel on its detector."""
        return 0, 0

    @cached_property
    def surroundings(self) -> Window:
        """The pixels from which levels and corrections are measured. Of a remote file, those near the mosaic."""
        from mpimcom.exposures.astrometry import mosaic_surroundings

        return mosaic_surroundings(self) if remote_of(self.path) else self.bounds

    @cached_property
    def pixel_arcsec(self) -> float:
        """The nominal side of a pixel."""
        return self.config.native_arcsec

    @cached_property
    def band(self) -> str:
        return self.config.filter_name

    @cached_property
    def unit(self) -> str:
        """Of `science`."""
        return self.config.flux_unit

    def channel_edges(self) -> tuple[int, ...]:
        """Return the columns at which another amplifier takes over."""
        return ()

    def is_tied_to_sky(self) -> bool:
        """Return whether the pipeline has fitted the WCS to a catalogue such as Gaia's."""
        return False

    def flux_per_electron(self) -> float:
        """Return what one photon adds to `science`, or NaN if that is unknown."""
        return 1.0 if self.timing().is_counts else math.nan

    def blank(self, window: Window) -> Mask | None:
        """Return the pixels that hold nothing at all, though no flag says so, such as a dead amplifier's."""
        return None

    def jitter(self) -> Float64 | None:
        """Return the covariance of the pointing in arcsec², along the detector's x and y, if the file states it."""
        return None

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
        return read_detector(self.layer_file(family), 0, window, self.bounds, framed=family == "labnoise")

    def close(self) -> None:  # noqa: B027
        """Release open files. The exposure can be read again afterwards."""

    @property
    def folder(self) -> Path:
        source = Path(self.config.exposures[0])
        return source.parent if is_input_file(source) else source  # an association


def matching_files(folder: Path, pattern: str) -> Iterator[tuple[re.Match[str], Path]]:
    """Return the files whose whole name fits the pattern, sorted by name."""
    if remote := remote_of(folder):
        names = remote.names()
    else:
        with reading(folder):
            names = sorted(os.listdir(folder)) if os.path.isdir(folder) else None
    if names is None:
        raise InputError(f"{folder}: no such folder (INDATA)")
    return ((match, folder / name) for name in names if (match := re.fullmatch(pattern, name)))


def stable_obsid(name: str) -> int:
    """A number from the name alone, so that seeds don't change as files join the folder."""
    return int.from_bytes(hashlib.sha256(name.lower().encode(errors="replace")).digest()[:4]) >> 1


def distinct_names(paths: Sequence[Path], source: Path) -> dict[Path, str]:
    """Return each file's name, with its folder where another file of the list has the same one."""
    counts = Counter(path.name for path in paths)
    return {path: os.path.relpath(path, source.parent) if counts[path.name] > 1 else path.name for path in paths}
