"""One detector's image from one pointing, whatever it is stored in."""

from __future__ import annotations

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

from mpimcom.arrays import Float64, Reals
from mpimcom.errors import ConfigError
from mpimcom.exposures.astrometry import window_reaching
from mpimcom.exposures.conventions import Conventions
from mpimcom.exposures.correction import Correction
from mpimcom.exposures.cutout import Cutout
from mpimcom.exposures.fits_images import locate, read_detector
from mpimcom.exposures.instrument import Instrument, Pointings
from mpimcom.exposures.inventory import Inventory
from mpimcom.exposures.wcs import PixelToSky, pixel_to_sky_of
from mpimcom.files import Location
from mpimcom.geometry.sphere import Projection
from mpimcom.geometry.window import Window
from mpimcom.remote import Remote


class Timing(NamedTuple):
    """When an exposure began, and how long it took. NaN means unknown.

    Parameters
    ----------
    seconds : float
        The exposure time.
    start_mjd : float
        The start, as a modified Julian date.
    is_counts : bool
        Whether the pixels grow with the exposure time, and have Poisson noise.
    """

    seconds: float = math.nan
    start_mjd: float = math.nan
    is_counts: bool = False  # whether the pixels grow with the exposure time, and have Poisson noise


@dataclass(frozen=True)
class ReadOptions:
    """The choices in reading an exposure that are the user's, or the mosaic's, and not the file's."""

    background: str | float = "median"  # the sky to subtract: median, meta, none or a level
    rejected_flags: tuple[int | str, ...] = ("DO_NOT_USE",)
    flux_scale: str = "wcs"  # where pixel areas come from: wcs, nominal or none
    permanent_mask: Path | None = None
    cosmic_ray_rate: float = 0.0  # of simulated hits, per pixel
    conventions: Conventions = Conventions()
    unit: str | None = None  # of the mosaic, if it is stated; an exposure gives its fluxes in that if it can
    native_arcsec: float | None = None  # the unit of length, if it is not the instrument's pixel
    folder: Path = Path()  # under which the files of stored layers lie
    region: tuple[Projection, Window] | None = None  # the part of the sky that is wanted of a remote file


class _StatedAstrometry(NamedTuple):
    """An exposure's place on the sky without any correction."""

    path: object
    bounds: Window
    pixel_arcsec: float
    pixel_to_sky: Callable[[Float64, Float64], tuple[Float64, Float64]]
    correction: Correction = Correction()


class Exposure(ABC):
    """One detector's image from one pointing. Subclass it to add an input format.

    A subclass has a `shape` and a `wcs`, as attributes or properties, and defines `find` and `read`. The exposures
    that `find` returns are passed between ranks, so they should be small, and hold no open file. Only the copy that
    `opened` returns may hold one.

    Parameters
    ----------
    path : Path
        The exposure's file.
    obsid, sca : int
        The numbers of the pointing and of the detector. They order the exposures, and seed their noise.
    band : str
        The name of its band.
    name : str
        The name by which products know the file. By default it is that of `path`.
    """

    instrument: ClassVar[Instrument] = Instrument("images")
    is_calibrated: ClassVar[bool] = True  # unlike a simulation's pixels, so that by default it is cleaned
    default_settings: ClassVar[dict[str, Any]] = {}  # config keys whose defaults differ for this format

    options = ReadOptions()
    correction = Correction()

    def __init__(self, path: Any, obsid: int = 0, sca: int = 1, band: str = "UNKNOWN", name: str = "") -> None:
        self.path = path
        self.obsid = obsid
        self.sca = sca
        self.band = band
        self.name = name or path.name  # by which products know its file

    @classmethod
    @abstractmethod
    def find(cls, source: Any, band: str) -> list[Self]:
        """List the exposures of one band, without reading their pixels.

        Parameters
        ----------
        source : Path or address
            INDATA's folder or association.
        band : str
            The band that FILTER names.
        """

    @classmethod
    def discover(cls, source: Any) -> list[Self]:
        """List those of every band, for `init`. A format that cannot tell its own files lists none."""
        return []

    @classmethod
    def inventory(cls, source: Any, band: str | None, conventions: Conventions) -> Inventory[Exposure]:
        """List those of one band, or of all for None. A format may also say why it leaves other files out."""
        return Inventory(list(cls.discover(source) if band is None else cls.find(source, band)))

    @classmethod
    def numbered_by(cls, pointings: Pointings, exposures: Sequence[Self], table: Path) -> Sequence[Self]:
        """Return the exposures with their rows in a table of pointings as their obsids."""
        return exposures

    @classmethod
    def files_beside(cls, exposures: Sequence[Self], folder: Path) -> dict[str, Any]:
        """Return the keys that name any PSFs and masks in the exposures' folder, for `init`."""
        return {"INPSF": "stars"}

    @classmethod
    def usual_unit(cls, flux_scale: str) -> str:
        """Return the unit of this format's fluxes, where FLUXUNIT names none."""
        return "nJy"

    def opened(self, options: ReadOptions | None = None, correction: Correction | None = None) -> Self:
        """Return a copy to read from in a `with` statement. It opens its file when that is first needed."""
        other = copy(self)
        other.options = options or self.options
        other.correction = correction or self.correction
        return other

    def close(self) -> None:  # noqa: B027
        """Release any open file."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    # The properties are cached ones, so that a format may also simply assign them.

    @cached_property
    def shape(self) -> tuple[int, int]:
        """(rows, columns)"""
        raise ConfigError(f"INDATA: the format {type(self).__name__} must give its exposures a `shape`")

    @cached_property
    def wcs(self) -> Any:
        """Any celestial WCS that has astropy's shared interface (APE 14)."""
        raise ConfigError(f"INDATA: the format {type(self).__name__} must give its exposures a `wcs`")

    @cached_property
    def unit(self) -> str:
        """The unit of the fluxes that `read` returns, such as "nJy"."""
        return self.options.unit or self.usual_unit(self.options.flux_scale)

    @cached_property
    def detector_name(self) -> str:
        """A name that the exposures of one detector share, as they share its PSF."""
        return str(self.sca)

    @cached_property
    def detector_origin(self) -> tuple[float, float]:
        """The (x, y) of a subarray's first pixel on its detector, in pixels that are not binned."""
        return 0, 0

    @cached_property
    def binning(self) -> int:
        """The detector's pixels along each side of one of the image's."""
        return 1

    def library_part(self, rows: int, columns: int) -> tuple[slice, slice]:
        """Return which rows and columns of a library's grid of PSFs are for this detector."""
        return slice(rows), slice(columns)

    @cached_property
    def bounds(self) -> Window:
        """The window of all the pixels."""
        return Window(0, self.shape[0], 0, self.shape[1])

    @property
    def pixel_arcsec(self) -> float:
        """The nominal side of a pixel."""
        return self.options.native_arcsec or self.instrument.pixel_arcsec

    @cached_property
    def surroundings(self) -> Window:
        """The pixels from which levels and corrections are measured: all, or a remote file's near the mosaic."""
        if not (isinstance(self.path, Remote) and self.options.region):
            return self.bounds
        stated = _StatedAstrometry(self.path, self.bounds, self.pixel_arcsec, self.pixel_to_sky)
        return window_reaching(stated, *self.options.region) or self.bounds.middle_pixel

    @cached_property
    def _pixel_to_sky(self) -> PixelToSky:
        return pixel_to_sky_of(self.wcs, self.shape, self.path)

    def pixel_to_sky(self, x: Float64, y: Float64) -> tuple[Float64, Float64]:
        """Return ICRS RA and Dec in degrees for 0-based pixels, which may lie a little off the detector."""
        return self._pixel_to_sky(x, y)

    @abstractmethod
    def read(self, window: Window, with_variance: bool = False) -> Cutout:
        """Return the pixels of a window as a `Cutout`. A pixel's value must not depend on the window.

        Parameters
        ----------
        window : Window
            The pixels of the detector to read.
        with_variance : bool
            Whether the variance is wanted too, if the format has one.
        """

    def subtracted_sky(self, window: Window) -> float:
        """Return the level that `read` takes off a window's pixels."""
        return 0.0

    def timing(self) -> Timing:
        """Return when the exposure began and how long it took, as far as that is known."""
        return Timing()

    def flux_per_rate(self) -> float:
        """Return the flux that a source of one count a second has here, or 1 if the pixels are not counts."""
        return 1.0

    def flux_per_electron(self) -> float:
        """Return what one photon adds to a pixel, or NaN if that is unknown."""
        return 1.0 if self.timing().is_counts else math.nan

    def read_noise_share(self, window: Window) -> float:
        """Return the share of the background's variance that is not from photons, if the file tells."""
        return 0.0

    def channel_edges(self) -> tuple[int, ...]:
        """Return the columns at which another amplifier takes over."""
        return ()

    def is_tied_to_sky(self) -> bool:
        """Return whether the pipeline has fitted the WCS to a catalogue such as Gaia's."""
        return False

    def jitter(self) -> Float64 | None:
        """Return the covariance of the pointing in arcsec², along the detector's x and y, if the file states it."""
        return None

    def files(self) -> list[Location]:
        """Return the files behind the pixels and their mask, so that a restart notices when they change."""
        return [self.path] if isinstance(self.path, Path | Remote) else []

    def layer_file(self, family: str) -> Path:
        """Return the file of a stored layer: truth, labnoise, skyerr or noise."""
        if family == "labnoise":
            return locate(self.options.folder / "labnoise" / f"slope_{self.obsid}_{self.sca}.fits")
        raise ConfigError(f"EXTRAINPUT: {self.path} is of a format that has no {family} layer")

    def layer_pixels(self, family: str, label: str, window: Window) -> Reals:
        return read_detector(self.layer_file(family), 0, window, self.bounds, framed=family == "labnoise")


def stable_obsid(name: str) -> int:
    """Return a number that follows from a name alone, so that seeds don't change as files join the folder."""
    return int.from_bytes(hashlib.sha256(name.lower().encode(errors="replace")).digest()[:4]) >> 1
