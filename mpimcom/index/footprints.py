"""Where exposures lie on the sky, held as columns: a survey has a hundred thousand."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from mpimcom.arrays import Float64, Integers
from mpimcom.config.model import Config
from mpimcom.errors import InputError
from mpimcom.exposures.astrometry import corners_of, pixel_sides_arcsec
from mpimcom.exposures.exposure import Adjustment, Exposure
from mpimcom.geometry.sphere import Projection, separation_deg, sky_angles
from mpimcom.instruments.formats import exposure_class

BOW_SHARE = 0.0111  # of a detector's side, by which distortion may bend it
_SCALES = 0.7, 1.4  # the sides that a pixel may have, in native pixels


@dataclass(frozen=True)
class Footprint:
    obsid: int
    sca: int
    path: Path
    pointing: tuple[float, float, float]  # ra, dec, pa
    error: str = ""  # why the file cannot be used
    time_scale: float = 1.0  # that brings its counts to the mosaic's usual exposure time
    corners: Float64 | None = field(default=None, compare=False)

    def exposure(self, config: Config) -> Exposure:
        exposure = exposure_class(config.exposures[1])(config, self.obsid, self.sca, self.path)
        exposure.adjustment = Adjustment(scale=self.time_scale)
        return exposure


@dataclass
class Footprints:
    """Sorted by obsid and detector. What is not known is NaN."""

    obsids: Integers
    scas: Integers
    paths: Sequence[str]
    pointings: Float64  # (exposure, 3), from OBSFILE
    corners: Float64  # (exposure, 4, 3) unit vectors
    slack_arcsec: Float64  # how far outside its corners an exposure may reach
    errors: dict[int, str] = field(default_factory=dict)
    left_out: dict[int, str] = field(default_factory=dict)  # these have no corners, and so reach no block
    time_scales: dict[int, float] = field(default_factory=dict)  # those that are not 1
    other_dates: set[int] = field(default_factory=set)  # those outside DATES, which have no corners either

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, place: int) -> Footprint:
        ra, dec, pa = self.pointings[place].tolist()
        pointing = own_pointing(self.corners[place]) if np.isnan(ra) else (ra, dec, pa)
        identity = int(self.obsids[place]), int(self.scas[place]), Path(self.paths[place])
        return Footprint(
            *identity,
            pointing,
            self.errors.get(int(place), ""),
            self.time_scales.get(int(place), 1.0),
            self.corners[place],
        )

    def __iter__(self) -> Iterator[Footprint]:
        return (self[place] for place in range(len(self)))

    @property
    def unplaced(self) -> dict[str, str]:
        """By file name, why nothing is known of where an exposure lies."""
        return {Path(self.paths[k]).name: why for k, why in self.errors.items() if np.isnan(self.corners[k]).any()}


def own_pointing(corners: Float64) -> tuple[float, float, float]:
    """The detector's own centre, and the position angle of its y axis."""
    ra, dec = map(float, sky_angles(corners.sum(0)))
    west, north = Projection(ra, dec, 1.0).to_pixel(corners[2] / 2 + corners[3] / 2)
    return ra, dec, float(np.degrees(np.arctan2(-west, north)) % 360)


def side_arcsec(corners: Float64) -> Float64:
    """The longest side, for corners of shape (..., 4, 3)."""
    return 3600 * separation_deg(corners, np.roll(corners, 1, axis=-2)).max(-1)


def measure_corners(exposure: Exposure) -> Float64:
    """Refuse a WCS that is far from the config's size of pixel: it is damaged, or of another camera."""
    corners = corners_of(exposure)
    sides, nominal = pixel_sides_arcsec(exposure, corners), exposure.pixel_arcsec
    low, high = _SCALES if exposure.config.native_pixel else (0.8, 1.2)
    if not ((sides >= low * nominal) & (sides <= high * nominal)).all():
        found = f"{sides[1]:.3g}″ × {sides[0]:.3g}″"
        raise InputError(f"{exposure.path}: its WCS gives pixels of {found}, not about {nominal:g}″ (NATIVEPIX)")
    return corners
