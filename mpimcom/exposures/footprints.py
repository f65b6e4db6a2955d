"""Where a mosaic's exposures lie on the sky."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mpimcom.arrays import Float64, Integers
from mpimcom.errors import InputError, UnusableExposure
from mpimcom.exposures.astrometry import corners_of, pixel_sides_arcsec
from mpimcom.exposures.correction import Correction
from mpimcom.exposures.exposure import Exposure, ReadOptions
from mpimcom.exposures.inventory import Reason
from mpimcom.geometry.sphere import Projection, separation_deg, sky_angles

BOW_SHARE = 0.0111  # of a detector's side, by which distortion may bend it


@dataclass(frozen=True)
class Footprint:
    """One exposure of a mosaic, as it was found, and its place."""

    exposure: Exposure
    options: ReadOptions
    pointing: tuple[float, float, float]  # ra, dec, pa
    error: str = ""  # why the file cannot be used
    stated_scale: float = 1.0  # as `Correction` has it
    corners: Float64 | None = field(default=None, compare=False)

    @property
    def key(self) -> tuple[int, int]:
        """(obsid, sca)"""
        return self.exposure.obsid, self.exposure.sca

    def opened(self, correction: Correction | None = None) -> Exposure:
        """Return the exposure to read from, in a `with` statement."""
        return self.exposure.opened(self.options, replace(correction or Correction(), stated_scale=self.stated_scale))


@dataclass
class Footprints:
    """The exposures of a mosaic by rising obsid and detector, as columns. What is not known is NaN."""

    exposures: Sequence[Exposure]
    options: ReadOptions
    pointings: Float64  # (exposure, 3), from OBSFILE
    corners: Float64  # (exposure, 4, 3) unit vectors
    slack_arcsec: Float64  # how far outside its corners an exposure may reach
    errors: dict[int, str] = field(default_factory=dict)
    left_out: dict[int, str] = field(default_factory=dict)  # these have no corners, and so reach no block
    unit: str = ""  # of the mosaic
    stated_scales: dict[int, float] = field(default_factory=dict)  # those that are not 1
    borrowers: frozenset[int] = frozenset()  # in another unit, so that only the others' stars tell their flux scale
    other_files: Mapping[Any, Reason] = field(default_factory=dict)  # of the folder, that hold none of the exposures

    def __post_init__(self) -> None:
        self.obsids: Integers = np.array([each.obsid for each in self.exposures], np.int64)
        self.scas: Integers = np.array([each.sca for each in self.exposures], np.int64)

    def __len__(self) -> int:
        return len(self.exposures)

    def __getitem__(self, index: int) -> Footprint:
        index = int(index)
        ra, dec, pa = self.pointings[index].tolist()
        return Footprint(
            self.exposures[index],
            self.options,
            own_pointing(self.corners[index]) if np.isnan(ra) else (ra, dec, pa),
            self.errors.get(index, ""),
            self.stated_scales.get(index, 1.0),
            self.corners[index],
        )

    def __iter__(self) -> Iterator[Footprint]:
        return (self[index] for index in range(len(self)))

    def leave_out_borrowers(self, cause: str) -> None:
        for index in sorted(self.borrowers):
            self.left_out[index] = f"{self.exposures[index].path}: is not calibrated in {self.unit}, {cause}"
            self.corners[index] = np.nan
        self.borrowers = frozenset()

    @property
    def unplaced(self) -> dict[str, str]:
        """By its name, why nothing is known of where an exposure lies."""
        return {self.exposures[k].name: why for k, why in self.errors.items() if np.isnan(self.corners[k]).any()}


def own_pointing(corners: Float64) -> tuple[float, float, float]:
    """Return the detector's own centre, and the position angle of its y axis."""
    ra, dec = map(float, sky_angles(corners.sum(0)))
    west, north = Projection(ra, dec, 1.0).to_pixel(corners[2] / 2 + corners[3] / 2)
    return ra, dec, float(np.degrees(np.arctan2(-west, north)) % 360)


def side_arcsec(corners: Float64) -> Float64:
    """Return the longest side, for corners of shape (..., 4, 3)."""
    return 3600 * separation_deg(corners, np.roll(corners, 1, axis=-2)).max(-1)


def measure_corners(exposure: Exposure) -> Float64:
    """Return the corners. A WCS that is far from the nominal size of pixel is damaged, or of another camera."""
    corners = corners_of(exposure)
    sides = pixel_sides_arcsec(exposure, corners)
    nominal = exposure.pixel_arcsec
    low, high = exposure.instrument.pixel_range
    if not ((sides >= low * nominal) & (sides <= high * nominal)).all():
        found = f"{sides[1]:.3g}″ × {sides[0]:.3g}″"
        error = InputError if exposure.instrument.focal_plane else UnusableExposure  # as one of another binning is
        raise error(f"{exposure.path}: its WCS gives pixels of {found}, not about {nominal:g}″ (NATIVEPIX)")
    return corners
