"""Measuring a mosaic's PSFs from its own stars."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mpimcom.arrays import Float32, Float64, Integers
from mpimcom.calibration.measuring import measured_noise, whole_detector
from mpimcom.cleaning import binning
from mpimcom.cleaning.cells import Cells
from mpimcom.cleaning.noise import Noise
from mpimcom.errors import InputError
from mpimcom.exposures.astrometry import directions
from mpimcom.exposures.exposure import Exposure
from mpimcom.exposures.footprints import Footprint, Footprints
from mpimcom.exposures.psf_sources import PsfSource
from mpimcom.geometry.sphere import Projection, dot, unit_vectors
from mpimcom.geometry.window import Window
from mpimcom.logs import get_logger
from mpimcom.parallel.team import Team
from mpimcom.products.stellar_psfs import psf_key
from mpimcom.psf.from_stars import MeasuredPsf, Optics, StarStamps, modelled_psf, psf_from_stars
from mpimcom.psf.model import PsfModel

log = get_logger(__name__)

_MOST_EXPOSURES = 16  # of each detector, those nearest the mosaic's centre
_MOST_STARS = 120  # of an exposure
_LEAST_PEAK = 12.0  # σ
_SOURCE_REACH = 40  # pixels
_NEIGHBOUR_SHARE = 0.15  # of a star's peak, above which another peak near it rules it out
_USUAL_BLUR = 0.1  # pixels², of a detector's diffusion and a telescope's jitter


class StarSearch(NamedTuple):
    """How the stars are looked for, and how their PSF is sampled."""

    centre: tuple[float, float]  # of the mosaic; the exposures nearest to it are used
    oversampling: int
    rejects_blank: bool


@dataclass(frozen=True)
class MeasuredPsfs(PsfSource):
    """PSFs from the stars that are kept in memory, by `psf_key`."""

    psfs: Mapping[str, MeasuredPsf] = field(default_factory=dict, compare=False)

    is_noisy = True

    def load(self, exposure: Exposure) -> PsfModel:
        if (key := psf_key(exposure)) not in self.psfs:
            raise InputError(f"{exposure.path}: no PSF was measured for {key} (INPSF)")
        return self.model(self.psfs[key].planes, exposure, "the stars")


class _Sources:
    """The brightest peaks of one exposure, with the pixels round them in units of its noise."""

    def __init__(self, exposure: Exposure, rejects_blank: bool) -> None:
        middle = exposure.surroundings.middle_pixel.grown(512) & exposure.surroundings
        noise = measured_noise(exposure, middle, rejects_blank)[0]
        if not noise.sigma:  # a simulation
            peak = np.nanmax(np.abs(exposure.read(exposure.surroundings).image), initial=0)
            noise = Noise(1e-4 * peak or 1.0, is_noiseless=True)
        image, good = whole_detector(exposure, noise, rejects_blank)
        excess = binning.excess_over_sky(image, good, Cells(exposure.bounds, ()))
        self.rows, self.columns = binning.bright_peaks(excess, 4, _MOST_STARS, _LEAST_PEAK)
        padded = np.pad(np.where(good, excess, np.float32(np.nan)), _SOURCE_REACH, constant_values=np.nan)
        side, self.bounds = 2 * _SOURCE_REACH + 1, exposure.bounds
        self.squares = np.array([padded[y : y + side, x : x + side] for y, x in zip(self.rows, self.columns)]).reshape(
            -1, side, side
        )
        self.photons = np.nan_to_num(exposure.flux_per_electron() / noise.sigma, nan=0.1)
        steps = np.array([[0, 1, 0], [0, 0, 1]])[..., None]
        self.vectors = (
            directions(exposure, self.columns + steps[0], self.rows + steps[1])
            if self.rows.size
            else np.zeros((3, 0, 3))
        )

    def widths(self) -> Float64:
        """Each one's FWHM, from the area above half of its peak."""
        found = []
        for square in np.nan_to_num(self.squares):
            fine = ndimage.zoom(
                square[_SOURCE_REACH - 10 : _SOURCE_REACH + 11, _SOURCE_REACH - 10 : _SOURCE_REACH + 11],
                3,
                grid_mode=True,
                mode="nearest",
                order=1,
            )
            labels = ndimage.label(fine > square[_SOURCE_REACH, _SOURCE_REACH] / 2)[0]
            found.append(2 * np.sqrt(np.count_nonzero(labels == labels[31, 31]) / np.pi) / 3)
        return np.array(found)

    def stamps(self, number: int, radius: int, plane: Projection) -> StarStamps:
        part = Window.around(_SOURCE_REACH, _SOURCE_REACH, radius).slices
        squares: Float32 = self.squares[(slice(None), *part)]
        good, values = np.isfinite(squares), np.nan_to_num(squares).astype(np.float64)
        distance, peaks = np.hypot(*np.ogrid[-radius : radius + 1, -radius : radius + 1]), values[:, radius, radius]
        is_other = (ndimage.maximum_filter(values, (1, 3, 3)) == values) & (distance > 0.25 * radius)
        is_alone = (values * is_other)[:, distance < 0.7 * radius].max(1, initial=0) < np.maximum(
            _NEIGHBOUR_SHARE * peaks, 4
        )
        is_bright_other = is_other & (
            values > 5 + 0.03 * peaks[:, None, None] * (0.3 * radius / np.maximum(distance, 1)) ** 3
        )
        good &= ~ndimage.maximum_filter(is_bright_other & (distance > 0.4 * radius), (1, 5, 5))
        is_whole = (good[:, distance < 1.5].all(1)) & (good[:, distance < radius].mean(1) > 0.6)
        here, right, up = np.stack(plane.to_pixel(self.vectors), -1)
        (middle_y, middle_x), (height, width) = self.bounds.middle, self.bounds.shape
        on_detector = np.stack([(self.columns - middle_x) * 2 / width, (self.rows - middle_y) * 2 / height], 1)
        count = len(values)
        stamps = StarStamps(
            values,
            good,
            np.full(count, self.photons),
            np.full(count, number),
            on_detector,
            here,
            np.stack([right - here, up - here], -1),
        )
        return stamps.only(is_alone & is_whole)


def _measure(search: StarSearch, footprints: Sequence[Footprint]) -> MeasuredPsf:
    """Return the PSF of one detector."""
    sources = []
    for footprint in footprints:
        with suppress(InputError), footprint.opened() as exposure:
            sources.append(_Sources(exposure, search.rejects_blank))
    first = footprints[0].opened()
    instrument, band, pixel = first.instrument, first.band, first.pixel_arcsec
    optics = Optics(instrument.lambda_over_d(band, pixel), instrument.obscuration, instrument.cutoff(band, pixel))
    widths = np.concatenate([[], *(each.widths() for each in sources)])
    if widths.size:
        width = max(float(np.quantile(widths, 0.3)), 1.2)
        radius = int(np.clip(4.5 * width, 10, _SOURCE_REACH))
        plane = Projection(*search.centre, pixel)
        parts = [each.stamps(number, radius, plane) for number, each in enumerate(sources)]
        if len(stamps := StarStamps(*(np.concatenate(each) for each in zip(*(vars(part).values() for part in parts))))):
            return psf_from_stars(stamps, optics, width, search.oversampling)
    if math.isnan(optics.lambda_over_d):
        raise InputError(f"{first.path}: shows no star, and its telescope is unknown; name a PSF's file in INPSF")
    return MeasuredPsf(modelled_psf(optics, _USUAL_BLUR, search.oversampling, 24), 0, is_model=True)


def _by_detector(search: StarSearch, footprints: Footprints, indices: Integers) -> dict[str, list[Footprint]]:
    nearness = dot(footprints.corners[indices].mean(1), unit_vectors(*search.centre))
    groups = defaultdict(list)
    for index in indices[np.argsort(-nearness, kind="stable")].tolist():
        with suppress(InputError), footprints[index].opened() as exposure:
            groups[psf_key(exposure)].append(footprints[index])
    return {key: group[:_MOST_EXPOSURES] for key, group in sorted(groups.items())}


def measured_psfs(
    search: StarSearch, footprints: Footprints, indices: Integers, world: Team, known: Sequence[str] = ()
) -> dict[str, MeasuredPsf]:
    """Collective. Return the PSFs of the detectors that some exposures are from, but for the `known` ones."""
    groups = {
        key: group
        for key, group in world.by_leader(partial(_by_detector, search, footprints, indices)).items()
        if key not in known
    }
    psfs = dict(zip(groups, world.map(partial(_measure, search), list(groups.values()))))
    for key, psf in psfs.items() if world.leads else ():
        if psf.is_model:
            fitted = f"with a blur fitted to {psf.stars} image(s) of stars" if psf.stars else "for want of any star"
            log.warning("the PSF of %s is a model of the aperture, %s; a file in INPSF would be better", key, fitted)
        else:
            log.info("the PSF of %s is measured from %d images of stars", key, psf.stars)
    return psfs
