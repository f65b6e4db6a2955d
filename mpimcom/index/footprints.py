"""Where exposures lie on the sky, held as columns: a survey has a hundred thousand."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from mpimcom.arrays import Float64, Integers
from mpimcom.config.model import Config
from mpimcom.errors import InputError
from mpimcom.exposures.astrometry import directions
from mpimcom.exposures.exposure import Adjustment, Exposure
from mpimcom.geometry.sphere import Projection, separation_deg, sky_angles
from mpimcom.instruments.formats import exposure_class
from mpimcom.instruments.roman.facts import DETECTOR_SIDE, NATIVE_PIXEL_ARCSEC, PIXEL_MM, focal_plane_mm

CORNERS_X = np.array([0, 1, 1, 0]) * DETECTOR_SIDE - 0.5
CORNERS_Y = np.array([0, 0, 1, 1]) * DETECTOR_SIDE - 0.5
BOW_ARCSEC = 5.0  # how far distortion may bend a detector's side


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


def nominal_corners(sca: int, ra: float, dec: float, pa: float) -> Float64:
    x, y = np.array([focal_plane_mm(sca, *corner) for corner in zip(CORNERS_X, CORNERS_Y)]).T / PIXEL_MM
    cos, sin = np.cos(np.radians(pa)), np.sin(np.radians(pa))
    return Projection(ra, dec, NATIVE_PIXEL_ARCSEC).to_sky(x * cos + y * sin, x * sin - y * cos)


def pixel_scales_arcsec(corners: Float64) -> Float64:
    """Along each side and then each diagonal, for corners of shape (..., 4, 3)."""
    sides = separation_deg(corners, np.roll(corners, 1, axis=-2))
    diagonals = separation_deg(corners[..., :2, :], corners[..., 2:, :]) / np.sqrt(2)
    return np.concatenate([sides, diagonals], axis=-1) * 3600 / DETECTOR_SIDE


def is_detector_shaped(corners: Float64) -> bool:
    return bool((np.abs(pixel_scales_arcsec(corners) / NATIVE_PIXEL_ARCSEC - 1) <= 0.2).all())


def measure_corners(exposure: Exposure) -> Float64:
    corners = directions(exposure, CORNERS_X, CORNERS_Y)
    if not is_detector_shaped(corners):
        height, width = pixel_scales_arcsec(corners)[:2]
        raise InputError(
            f"{exposure.path}: its WCS gives pixels of {width:.3g}″ × {height:.3g}″, not Roman's 0.11″ square"
        )
    return corners
