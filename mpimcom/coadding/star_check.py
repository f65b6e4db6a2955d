"""Whether the stars of a coadd have the target PSF. Lengths are output pixels."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from mpimcom.arrays import Float32, Mask, Reals
from mpimcom.geometry.window import Window
from mpimcom.model.robust import robust_sigma
from mpimcom.products.measurements import RESIDUAL_LIMIT, SHAPE_LIMIT, SIZE_LIMIT
from mpimcom.psf.fitted import FittedPsf
from mpimcom.psf.given import Given
from mpimcom.psf.model import PsfModel
from mpimcom.sources.candidates import Candidates, shapes_of
from mpimcom.sources.locus import may_be_galaxies, stellar_detections
from mpimcom.sources.peaks import bright_sources
from mpimcom.sources.stamps import USUAL_VARIANCE_PER_FLUX, StampFit, Stamps

_CORRELATED = 3.0  # about the factor by which the coadd's correlated noise raises a star's errors
_LEAST_NOISE = 1e-5  # of the brightest pixel, for a simulation that has none
_STAMP_FWHMS = 2
_LEAST_STARS = 3  # to contradict the target; fewer could be galaxies that are alike by chance
_PRECISE = 0.01  # the greatest error of a size that counts
_PIXEL_VARIANCE = 1 / 12  # native pixels², as are the next two
_LIKE_A_PIXEL = 0.035  # within which a lack of variance is that of a pixel
_GREATEST_BLUR = 0.14  # that diffusion or jitter could explain

PsfOrigin = Literal["stars", "model", "files"]


@dataclass(frozen=True)
class StarErrors:
    """The stars' medians against the target. `size` is their σ over the target's, less 1."""

    count: int = 0
    size: float = 0.0
    g1: float = 0.0
    g2: float = 0.0
    residual: float = 0.0  # the greatest value of the stack beyond its noise
    stack: Float32 = field(default_factory=lambda: np.zeros((1, 1), np.float32))  # of the residuals, over the peaks
    may_be_galaxies: bool = False  # the sources are wider than the target, but too few to be surely stars

    @property
    def are_small(self) -> bool:
        return abs(self.size) <= SIZE_LIMIT and math.hypot(self.g1, self.g2) <= SHAPE_LIMIT


def target_sigma(target: Reals) -> float:
    """Of the Gaussian that is as peaked."""
    return float(np.sqrt(target.sum() / target.max() / (2 * np.pi)))


def _stacked_residual(stars: Stamps, psf: FittedPsf) -> tuple[float, Float32]:
    """Return the greatest residual above the noise, and the median image of the residuals over their peaks."""
    models = StampFit(stars, psf).fit(4, shape_scatter=1e-6).models
    peaks = np.ptp(models, axis=(1, 2))
    stack = np.median((stars.values - models) / peaks[:, None, None], axis=0).astype(np.float32)
    noise = 1 / np.median(peaks) / math.sqrt(len(peaks))  # which is about 3σ, since the stamps' unit is _CORRELATED σ
    return max(float(np.abs(stack).max() - noise), 0.0), stack


def star_errors(image: Reals, usable: Mask, target: Reals, origin: PsfOrigin) -> StarErrors:
    """`target` is centred on its middle pixel. Even one source that is like it counts as a star."""
    sample = image[::3, ::3][usable[::3, ::3]]
    if sample.size < 100:
        return StarErrors()
    noise = max(_CORRELATED * robust_sigma(sample), _LEAST_NOISE * float(np.abs(sample).max()))
    if not noise > 0:
        return StarErrors()
    excess = np.where(usable, (image - np.median(sample)) / noise, 0).astype(np.float32)
    found = bright_sources(excess, excess, usable)
    count = len(found.rows)
    stamps = Stamps(found.squares, np.zeros((count, 2)), found.offsets, USUAL_VARIANCE_PER_FLUX)
    psf = Given.of(PsfModel(target[None], 1, Window.square(1)), len(target))
    sources = Candidates(stamps, np.arange(count), found.fwhms, found.columns + 1j * found.rows)
    sources = sources.cropped(math.ceil(_STAMP_FWHMS * psf.fwhm))
    sources = sources.only(found.is_lone & np.isfinite(sources.stamps.values).all((1, 2)))
    if not len(sources.stamps):
        return StarErrors()

    stated = psf.changed(None)
    images = shapes_of([sources], [stated])

    def of_group(least_stars: int) -> StarErrors:
        is_star = stellar_detections(images, least_stars) & (images.errors < _PRECISE)
        if (count := int(is_star.sum())) < least_stars:
            return StarErrors()
        size, g1, g2 = shape = np.median(images.shapes[is_star], axis=0)
        residual, stack = _stacked_residual(sources.stamps.only(is_star), stated)
        errors = StarErrors(count, math.expm1(size), float(g1), float(g2), residual, stack)
        is_doubtful = origin != "stars" and may_be_galaxies(count, shape) and not errors.are_small
        return replace(errors, may_be_galaxies=is_doubtful)

    # Three stars may refute the target. One may only confirm it.
    several = of_group(_LEAST_STARS)
    if several.count and not several.may_be_galaxies:
        return several
    few = of_group(1)
    return few if few.count and few.are_small and few.residual < RESIDUAL_LIMIT else several


def likely_cause(errors: StarErrors, sigma_native: float, origin: PsfOrigin) -> str:
    """Return a hint that suits the origin of the input PSFs, or nothing if the stars are as they should be."""
    is_elongated = np.hypot(errors.g1, errors.g2) > max(SHAPE_LIMIT, abs(errors.size))
    if errors.are_small:
        return ""
    if origin == "stars":
        return "the PSFs fitted to the exposures' stars may miss some detail, which matters less under a wider target"
    if origin == "model":
        return "the exposures may be out of focus, trailed or misaligned; INPSF `stars` measures their own PSFs"
    added = sigma_native**2 * ((1 + errors.size) ** 2 - 1)
    if is_elongated:
        return "the input PSFs may be transposed or flipped, or the exposures misaligned"
    if abs(added + _PIXEL_VARIANCE) < _LIKE_A_PIXEL:
        return "the PSF files may hold the pixel response already, so that it is applied twice"
    if abs(added) > _GREATEST_BLUR:
        return "the oversampling in INPSF may be wrong"
    if added > 0:
        return "the input PSFs may lack a blur, such as charge diffusion or jitter, or the exposures are misaligned"
    return "the input PSFs are wider than the exposures' stars"
