"""Measuring each exposure's PSF from the stars in it."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mpimcom.arrays import Integers
from mpimcom.errors import InputError
from mpimcom.exposures.exposure import Exposure
from mpimcom.exposures.footprints import Footprint, Footprints
from mpimcom.exposures.psf_sources import PsfSource
from mpimcom.geometry.sphere import Projection
from mpimcom.logs import get_logger
from mpimcom.model.mosaic import binning
from mpimcom.model.mosaic.cells import Cells
from mpimcom.model.mosaic.exposure_sources import ExposureSources
from mpimcom.model.mosaic.measuring import measured_noise, whole_detector
from mpimcom.model.noise import Noise
from mpimcom.parallel.team import Team
from mpimcom.products.psf_fits import kept_fit
from mpimcom.products.stellar_psfs import ExposureKey, MeasuredPsf
from mpimcom.psf.model import PsfModel
from mpimcom.sources.candidates import Candidates, repeated
from mpimcom.sources.psf_fit import Optics, StellarPsfs, mirror_psf

log = get_logger(__name__)

_USUAL_BLUR = 0.1  # pixels², of a detector's diffusion and a telescope's jitter
_LEAST_IMAGES = 30  # of sources, for a detector to be fitted apart from the others
_STEADY = 0.02  # the spread in size within which an exposure with no star may have the others' mean PSF


class StarSearch(NamedTuple):
    """How the stars are looked for."""

    centre: tuple[float, float]  # of the mosaic
    rejects_blank: bool
    folder: Path | None = None  # of the fits that are kept
    saves_fits: bool = False


@dataclass(frozen=True)
class MeasuredPsfs(PsfSource):
    """PSFs from the stars that are kept in memory."""

    psfs: Mapping[ExposureKey, MeasuredPsf] = field(default_factory=dict, compare=False)

    is_noisy = True
    is_from_stars = True

    def load(self, exposure: Exposure) -> PsfModel:
        if (key := (exposure.obsid, exposure.sca)) not in self.psfs:
            raise InputError(f"{exposure.path}: no PSF was measured for it (INPSF)")
        return self.psfs[key].model(self, exposure)


class _Seen(NamedTuple):
    """One exposure's lone sources, and what the fit needs to know of it."""

    candidates: Candidates
    detector: str
    optics: Optics
    content: str  # a digest of the stamps


def _look(search: StarSearch, footprint: Footprint) -> _Seen | None:
    """Return None for an exposure that cannot be read. The blocks that need it will say why."""
    try:
        with footprint.opened() as exposure:
            middle = exposure.surroundings.middle_pixel.grown(512) & exposure.surroundings
            noise = measured_noise(exposure, middle, search.rejects_blank)[0]
            if not noise.sigma:  # a simulation
                peak = np.nanmax(np.abs(exposure.read(exposure.surroundings).image), initial=0)
                noise = Noise(1e-4 * peak or 1.0, is_noiseless=True)
            image, good = whole_detector(exposure, noise, search.rejects_blank)
            excess = binning.excess_over_sky(image, good, Cells(exposure.bounds, ()))
            plane = Projection(*search.centre, exposure.pixel_arcsec)
            candidates = ExposureSources.find(exposure, image, excess, good, noise.sigma, plane).candidates()
            instrument = exposure.instrument
            optics = Optics(instrument.lambda_over_d(exposure.band, exposure.pixel_arcsec), instrument.obscuration)
            detector = exposure.detector_name
    except InputError:
        return None
    content = hashlib.sha256(candidates.stamps.values.tobytes()).hexdigest()[:16]
    return _Seen(candidates, detector, optics, content)


def _detector_groups(seen: Sequence[_Seen], candidates: Sequence[Candidates]) -> list[list[int]]:
    """Return the exposures that are fitted together: each detector's, or those of all that have few sources."""
    by_detector = defaultdict(list)
    for number, each in enumerate(seen):
        by_detector[each.detector].append(number)
    groups: list[list[int]] = [[]]
    for group in by_detector.values():
        if sum(len(candidates[number].stamps) for number in group) >= _LEAST_IMAGES:
            groups.append(group)
        else:
            groups[0] += group
    return [group for group in groups if group]


def _of_group(fitted: StellarPsfs | None, seen: Sequence[_Seen], others: StellarPsfs | None) -> list[MeasuredPsf]:
    """An exposure that shows no star has no PSF, unless the PSF is steady or the telescope is known."""
    if fitted is None:
        if others and others.spread < _STEADY:  # another detector's variation over the field is not this one's
            return [MeasuredPsf(others.mean.steady(), 0, each.content, error=others.error) for each in seen]
        models = [mirror_psf(each.optics, _USUAL_BLUR) if each.optics.lambda_over_d > 0 else None for each in seen]
        return [MeasuredPsf(model, 0, each.content, is_model=True) for model, each in zip(models, seen)]
    is_steady = fitted.spread < _STEADY or seen[0].optics.lambda_over_d > 0
    return [
        MeasuredPsf(psf if stars or is_steady else None, stars, each.content, error=fitted.error)
        for psf, stars, each in zip(fitted.each, fitted.star_counts, seen)
    ]


def _report(psfs: Mapping[ExposureKey, MeasuredPsf], first: Exposure) -> None:
    if not any(psf.fitted for psf in psfs.values()):
        raise InputError(
            f"{first.path}: no two sources in it or in the other exposures are alike as stars are, so the PSF is "
            "unknown; give one in INPSF, or in `coadd`'s argument psf"
        )
    if models := sum(psf.is_model and psf.fitted is not None for psf in psfs.values()):
        log.warning("%d exposure(s) show no star, and have a model of the aperture as their PSF (INPSF)", models)
    if stars := sum(psf.stars for psf in psfs.values()):
        log.info("the PSFs of %d exposure(s) are fitted to %d images of stars", len(psfs) - models, stars)


def content_of(search: StarSearch, footprint: Footprint) -> str:
    """Return the digest of the pixels that an exposure's PSF would rest on."""
    seen = _look(search, footprint)
    return seen.content if seen else ""


def measured_psfs(
    search: StarSearch, footprints: Footprints, indices: Integers, world: Team
) -> dict[ExposureKey, MeasuredPsf]:
    """Collective. Return the PSFs of those of some exposures that can be read."""
    looks = world.map(lambda index: _look(search, footprints[index]), indices.tolist())
    indices = indices[[each is not None for each in looks]]
    if not (seen := [each for each in looks if each]):
        return {}
    x, y = Projection(*search.centre, footprints.options.native_arcsec or math.nan).to_pixel(
        footprints.corners[indices]
    )
    candidates = repeated([each.candidates for each in seen], x + 1j * y)
    groups = _detector_groups(seen, candidates)

    def fit(group: list[int]) -> StellarPsfs | None:
        own = [candidates[number] for number in group]
        return kept_fit(own, seen[group[0]].optics, search.folder, search.saves_fits)

    fits = world.map(fit, groups)
    richest = max(filter(None, fits), key=lambda each: each.sources, default=None)
    psfs: dict[ExposureKey, MeasuredPsf] = {}
    for group, fitted in zip(groups, fits):
        keys = (footprints[indices[number]].key for number in group)
        psfs |= dict(zip(keys, _of_group(fitted, [seen[number] for number in group], richest)))
    world.by_leader(partial(_report, psfs, footprints.exposures[indices[0]]))
    return psfs
