"""What is known of a telescope and its camera. The defaults suit one of which nothing is known."""

import math
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from mpimcom.arrays import Float64, Mask
from mpimcom.geometry.window import Window

_BLUE_EDGE = 0.86  # of a broad band's middle wavelength


class Pointings(NamedTuple):
    """A table of where the telescope pointed, in degrees. A pointing's obsid is its row number, from 0."""

    ra: Float64
    dec: Float64
    pa: Float64
    bands: tuple[str, ...]
    names: tuple[str, ...]  # of the exposures, where the table has them


class FocalPlane(Protocol):
    """The layout of a camera's detectors, which a table of pointings and the masks of PMASK and CMASK rest on."""

    radius_deg: float
    detectors: range

    def read_pointings(self, path: Path) -> Pointings: ...

    def corners(self, sca: int, ra: float, dec: float, pa: float) -> Float64:
        """Return the unit vectors of a detector's corners, roughly, for a pointing."""

    def is_inverted(self, sca: int) -> bool:
        """Return whether a detector is mounted upside down."""

    def field_radius(self, sca: int, x: float, y: float) -> float:
        """Return a pixel's distance from the middle of the field, over the greatest."""

    def permanent_mask(self, path: Path, sca: int, window: Window) -> Mask:
        """Return which pixels a file that covers all the detectors leaves usable."""

    def cosmic_ray_mask(self, obsid: int, sca: int, window: Window, rate: float) -> Mask:
        """Return which pixels simulated cosmic rays leave usable."""


@dataclass(frozen=True)
class SkyDefaults:
    """How far the Sky kernel takes a solve. These values suit PSFs that are known to a few percent."""

    tolerance: float = 5e-3  # SKYRTOL
    margin_arcsec: float = 2.4  # the least SKYMARGIN, for the default native pixel
    tile_arcsec: float = 44.8  # SKYTILE under a shallow stack. Wider ones save margins, but miss the cache
    psf_noise: float | None = 1e-4  # the share of a measured PSF's power, at its highest frequencies, that is cut
    has_fine_maps: bool = False  # whether the maps get further probes where the coverage is thin


class UsualTarget(NamedTuple):
    """A Gaussian target PSF, and the κ/C with which each family of kernels reaches it."""

    sigma: float  # native pixels
    stamp_kappa: float
    sky_kappa: float

    def settings(self, for_sky: bool) -> dict[str, Any]:
        """Return it as the keys of a config."""
        kappa = self.sky_kappa if for_sky else self.stamp_kappa
        return {"OUTPSF": "GAUSSIAN", "EXTRASMOOTH": self.sigma, "KAPPAC": [kappa]}


def unknown_wavelength(band: str) -> float:
    return math.nan


@dataclass(frozen=True)
class Instrument:
    """A camera behind a round mirror. Whatever is NaN is unknown, and is then measured from the stars.

    Parameters
    ----------
    name : str
        The name that messages use.
    mirror_m : float
        The mirror's diameter, in metres.
    obscuration : float
        The fraction of that diameter that is hidden.
    wavelength_nm : function
        It takes a band's name, and returns the wavelength in the middle of the band.
    pixel_arcsec : float
        The nominal side of a pixel.

    Examples
    --------
    >>> camera = mpimcom.Instrument("MyCam", mirror_m=1.0, wavelength_nm=lambda band: 1250.0, pixel_arcsec=0.3)
    """

    name: str
    mirror_m: float = math.nan
    obscuration: float = 0.3  # the share of the mirror's diameter that is hidden
    wavelength_nm: Callable[[str], float] = unknown_wavelength  # in the middle of a band, by the band's name
    pixel_arcsec: float = math.nan  # nominal
    _: KW_ONLY
    pixel_range: tuple[float, float] = (0.7, 1.4)  # the sides that a sound WCS may give a pixel, in native pixels
    output_pixel_arcsec: float = math.nan  # that its survey's coadds have
    focal_plane: FocalPlane | None = None
    sky: SkyDefaults = SkyDefaults()
    psf_formats: Mapping[str, Any] = field(default_factory=dict, compare=False)  # its own kinds of PsfSource
    presets: Mapping[str, Mapping[str, Any]] = field(default_factory=dict, compare=False)  # published configs
    default_settings: Mapping[str, Any] = field(
        default_factory=lambda: {"INPSF": "stars", "OUTPSF": "GAUSSIAN", "EXTRASMOOTH": 0.94}, compare=False
    )

    def band_named(self, text: object) -> str:
        """Return a band's name in the one spelling that is compared, and that is safe in a file's name.

        Raise ValueError if the instrument is known to have no such band.
        """
        spelt = re.sub("['′’]", "P", str(text).strip())  # Sloan's r' is also called rp
        spelt = re.sub("[α-ω]", lambda letter: unicodedata.name(letter[0]).split()[-1], spelt)
        return re.sub(r"[^A-Z0-9+.-]+", "_", spelt.upper()).strip("._")[:32] or "UNKNOWN"

    def bands_named(self, spellings: Collection[str]) -> dict[str, str]:
        """Return the band of each of a folder's spellings. An r beside an R is Sloan's, and so are u, g and i."""
        sloan = {text for text in spellings if text in ("u", "g", "r", "i") and text.upper() in spellings}
        return {text: self.band_named(f"{text}'" if text in sloan else text) for text in spellings}

    def stored_band(self, band: str) -> int | str:
        """Return a band as a stored config has it."""
        return band

    def lambda_over_d(self, band: str, pixel_arcsec: float) -> float:
        """Return the scale of the diffraction pattern, in pixels."""
        return 1e-9 * self.wavelength_nm(band) / self.mirror_m / math.radians(pixel_arcsec / 3600)

    def cutoff(self, band: str, pixel_arcsec: float) -> float:
        """Return the highest frequency that the optics pass, in cycles per pixel."""
        return 1 / (_BLUE_EDGE * self.lambda_over_d(band, pixel_arcsec))

    def usual_target(self, band: str) -> UsualTarget:
        """Return the target for a band, before the dithers are looked at."""
        return UsualTarget(0.9342540, 6e-4, 2e-4)

    def keeps_usual_target(self, band: str, depth: int) -> bool:
        """Return whether a survey has fixed the band's target, for about so many exposures."""
        return False
