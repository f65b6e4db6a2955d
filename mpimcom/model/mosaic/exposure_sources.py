"""One exposure's bright sources, kept as stamps so that they can be fitted with any PSF. Lengths are its pixels."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mpimcom.arrays import Complexes, Float32, Float64, Mask, Rows, Stored
from mpimcom.exposures.astrometry import directions
from mpimcom.exposures.exposure import Exposure
from mpimcom.geometry.sphere import Projection
from mpimcom.model.mosaic.alignment import STAR
from mpimcom.psf.fitted import FittedPsf
from mpimcom.psf.given import Given
from mpimcom.psf.model import unit_places
from mpimcom.sources.candidates import Candidates
from mpimcom.sources.peaks import bright_sources
from mpimcom.sources.stamps import ANY_SHAPE, USUAL_VARIANCE_PER_FLUX, StampFit, Stamps

_FIT_FWHMS = 1.5  # the radius within which a position and a flux are fitted
_LEAST_FIT_RADIUS = 4
_SHARPEST = -0.25  # ln of a source's short axis over the PSF's, below which it is a cosmic ray
_RESOLVED = 0.04  # ln of its size over the PSF's, above which it is a galaxy if its noise allows
_GALAXIES_FLUX_ERROR = 0.02  # that all of them share, since the light in an aperture depends on the seeing


@dataclass(frozen=True)
class ExposureSources:
    stamps: Stamps
    fwhms: Float64  # rough ones
    is_lone: Mask
    middles: Complexes  # x + iy of each stamp's middle pixel, on a plane that the exposures share
    axes: Complexes  # (source, 2): a step of one pixel along x, and along y, on that plane

    @classmethod
    def find(
        cls, exposure: Exposure, image: Float32, excess: Float32, good: Mask, noise: float, plane: Projection
    ) -> "ExposureSources":
        """The image, and its `excess` over the sky, are in units of the `noise`."""
        found = bright_sources(excess, image, good)
        photons = exposure.flux_per_electron() * exposure.correction.scale / noise
        on_detector = np.transpose(unit_places(exposure.bounds, found.columns, found.rows))
        variance_per_flux = photons if photons > 0 else USUAL_VARIANCE_PER_FLUX
        stamps = Stamps(found.squares, on_detector, found.offsets, variance_per_flux, found.neighbours)
        x, y = found.columns[:, None] + [0.0, 1, 0], found.rows[:, None] + [0.0, 0, 1]
        if x.size:
            x, y = plane.to_pixel(directions(exposure, x, y))
        points = x + 1j * y
        return cls(stamps, found.fwhms, found.is_lone, points[:, 0], points[:, 1:] - points[:, :1])

    def candidates(self) -> Candidates:
        """Return those that may show the PSF."""
        positions = self.middles + (self.axes * self.stamps.offsets).sum(1)
        return Candidates(self.stamps, np.arange(len(positions)), self.fwhms, positions).only(self.is_lone)

    def stars(self, psf: FittedPsf, noise: float) -> Rows:
        """Return the positions and fluxes of the stars and the galaxies."""
        if not len(self.stamps):
            return np.zeros(0, STAR)
        stamps = self.stamps.cropped(max(math.ceil(_FIT_FWHMS * psf.profile.fwhm), _LEAST_FIT_RADIUS))
        shapes, errors = StampFit(stamps, psf).fit(3, ANY_SHAPE).shapes()
        sizes = shapes[:, 0]
        is_sky = sizes - np.hypot(shapes[:, 1], shapes[:, 2]) > _SHARPEST
        is_galaxy = sizes > _RESOLVED + 3 * errors
        stars = np.zeros(len(stamps), STAR)
        for is_chosen in (is_sky & is_galaxy, is_sky & ~is_galaxy):  # apart, since the PSF fits only the stars
            if is_chosen.any():
                fit = StampFit(stamps.only(is_chosen), psf).fit(4, ANY_SHAPE)
                positions = self.middles[is_chosen] + (self.axes[is_chosen] * fit.positions).sum(1)
                stars["x"][is_chosen], stars["y"][is_chosen] = positions.real, positions.imag
                stars["flux"][is_chosen] = fit.fluxes
                stars["flux_error"][is_chosen], stars["position_error"][is_chosen] = fit.errors
        stars["aperture"], stars["aperture_error"] = self.stamps.aperture_fluxes()
        stars["aperture_error"] = np.hypot(stars["aperture_error"], _GALAXIES_FLUX_ERROR * np.sqrt(len(stars)))
        stars["is_galaxy"] = is_galaxy
        stars["flux"] *= noise
        stars["aperture"] *= noise
        return stars[is_sky]


def sources_to_arrays(sources: ExposureSources, psf: Given) -> dict[str, Stored]:
    parts = {"stamps": sources.stamps, "sources": sources, "psf": psf}
    return {
        f"{part}.{name}": np.asarray(value)
        for part, holder in parts.items()
        for name, value in vars(holder).items()
        if isinstance(value, np.ndarray | float | int)
    }


def sources_from_arrays(arrays: Mapping[str, Stored]) -> tuple[ExposureSources, Given]:
    def fields(part: str) -> dict[str, Stored]:
        return {name.partition(".")[2]: value[()] for name, value in arrays.items() if name.startswith(f"{part}.")}

    return ExposureSources(Stamps(**fields("stamps")), **fields("sources")), Given(**fields("psf"))  # type: ignore[arg-type]
