"""The sources that may show the PSFs of some exposures, and the choice of the stars among them. Lengths are pixels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpimcom.arrays import Complexes, Float64, Integers, Mask
from mpimcom.psf.fitted import FittedPsf
from mpimcom.sources.locus import Detections, stellar_detections
from mpimcom.sources.matching import source_numbers
from mpimcom.sources.stamps import ANY_SHAPE, StampFit, Stamps

MOST_STARS = 60  # of an exposure, to which its PSF is fitted
_LEAST_MATCH_RADIUS = 1.5


class Candidates(NamedTuple):
    """One exposure's lone sources, the brightest first."""

    stamps: Stamps
    sources: Integers  # numbers that their images in other exposures share
    fwhms: Float64  # rough ones
    positions: Complexes  # x + iy, on a plane that the exposures share

    def only(self, chosen: Mask | Integers) -> "Candidates":
        return Candidates(self.stamps.only(chosen), self.sources[chosen], self.fwhms[chosen], self.positions[chosen])

    def cropped(self, radius: int) -> "Candidates":
        return self._replace(stamps=self.stamps.cropped(radius))


def _within(corners: Complexes, positions: Complexes) -> Mask:
    sides = ((np.roll(corners, -1) - corners).conj() * (positions[:, None] - corners)).imag
    return np.asarray((sides > 0).all(1) | (sides < 0).all(1))


def repeated(candidates: Sequence[Candidates], corners: Complexes) -> list[Candidates]:
    """Number the sources, and drop those that too few of the exposures over them show: the cosmic rays.

    `corners` are each exposure's four, on the plane of the positions.
    """
    widths = np.concatenate([each.fwhms for each in candidates])
    radius = max(_LEAST_MATCH_RADIUS, 0.5 * float(np.median(widths)) if widths.size else 0)
    numbers = source_numbers([each.positions for each in candidates], radius)
    detections = np.bincount(np.concatenate(numbers), minlength=1)
    is_clear = np.array([len(each.stamps) > 0 for each in candidates])  # a clouded exposure is no witness
    kept = []
    for each, sources, own in zip(candidates, numbers, corners):
        diagonal = np.abs(own[2] - own[0])
        neighbours = corners[is_clear & (np.abs(corners.mean(1) - own.mean()) < 1.5 * diagonal)]
        chances = sum(_within(other, each.positions).astype(int) for other in neighbours)
        required = np.minimum(chances, np.maximum(2, chances / 3))
        kept.append(each._replace(sources=sources).only(detections[sources] >= required))
    return kept


def shapes_of(candidates: Sequence[Candidates], psfs: Sequence[FittedPsf]) -> Detections:
    """Return every image's size and shape against its exposure's PSF. There must be at least one."""
    parts = []
    for number, (each, psf) in enumerate(zip(candidates, psfs)):
        if len(each.stamps):
            shapes, errors = StampFit(each.stamps, psf).fit(4, ANY_SHAPE).shapes()
            parts.append((each.sources, np.full(len(shapes), number), shapes, errors, each.stamps.on_detector))
    images = Detections(*map(np.concatenate, zip(*parts)))
    return images._replace(source=np.unique(images.source, return_inverse=True)[1])


def stars_among(candidates: Sequence[Candidates], psfs: Sequence[FittedPsf], least_stars: int) -> list[Candidates]:
    """Return each exposure's stars. Its PSF need only be roughly right."""
    images = shapes_of(candidates, psfs)
    is_star = stellar_detections(images, least_stars)
    return [each.only(is_star[images.exposure == number]) for number, each in enumerate(candidates)]


def brightest(stars: Sequence[Candidates], most: int) -> list[Candidates]:
    return [each.only(np.arange(len(each.stamps))[:most]) for each in stars]


def distinct_count(stars: Sequence[Candidates]) -> int:
    return len(np.unique(np.concatenate([each.sources for each in stars])))
