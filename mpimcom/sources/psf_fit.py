"""Fitting each exposure's PSF to its stars, with what the exposures of a detector share. Lengths are pixels."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpimcom.arrays import Float64
from mpimcom.psf.fitted import SHAPES, FittedPsf
from mpimcom.psf.profiles import SIGMA_PER_LAMBDA_OVER_D, Aperture, EvenAperture, Seeing, Turbulence
from mpimcom.sources.candidates import MOST_STARS, Candidates, brightest, distinct_count, stars_among
from mpimcom.sources.joint_fit import JointFit
from mpimcom.sources.peaks import stamp_radius
from mpimcom.sources.stamps import Stamps

_PILOT_EXPOSURES = 2  # on which the profiles are compared
_FEW_STARS = 12  # of an exposure, for the first steps
_MIRROR_SHARES = 0.6, 0.85  # of the FWHM: first guesses at an unknown λ/D
_WITHOUT_PIXEL = 0.95  # a profile's FWHM, over the rough one of its stars
_FULL_TAPER = 0.8
_CLEAR_GAIN = 30.0  # in χ² beyond its own scatter, by which an unknown telescope's rings must show
_MOST_MIRRORS_BLUR = 0.2  # of an unknown telescope; it is then 40% of the PSF's variance
_GREATEST_BLUR = 0.35  # pixels², with which a few sources are taken for stars of a known telescope
_LEAST_FOR_ANY_BLUR = 5  # distinct stars
_LEAST_FOR_SPREAD = 3  # exposures with stars, to show that the PSF is steady


class Optics(NamedTuple):
    """What is known of the telescope. NaN is unknown."""

    lambda_over_d: float
    obscuration: float


class StellarPsfs(NamedTuple):
    """The PSFs of one detector's exposures."""

    mean: FittedPsf
    each: list[FittedPsf]
    star_counts: list[int]  # of each exposure
    sources: int  # the distinct stars
    spread: float  # the σ of the PSF's size from one exposure to another, as a share
    error: float  # by which the stars' cores depart from their PSFs, beyond their noise, as a share


def _first_aperture(fwhm: float, lambda_over_d: float, obscuration: float, taper: float) -> FittedPsf:
    profile = Aperture(fwhm)
    return FittedPsf.plain(profile, profile.first_guess(lambda_over_d, obscuration, taper))


def _without_taper(psf: FittedPsf) -> FittedPsf:
    even = EvenAperture(psf.profile.fwhm)
    return FittedPsf.plain(even, even.in_order(even.by_name(psf.parameters) | {"taper": 0}))


def _as_turbulence(moffat: FittedPsf) -> FittedPsf:
    return FittedPsf.plain(Turbulence(moffat.profile.fwhm), np.append(moffat.parameters[:SHAPES], 5 / 3))


def _best_mirror(stars: Sequence[Stamps], fwhm: float, optics: Optics) -> JointFit:
    guesses = [optics.lambda_over_d] if optics.lambda_over_d > 0 else [share * fwhm for share in _MIRROR_SHARES]
    firsts = [_first_aperture(fwhm, guess, optics.obscuration, 0) for guess in guesses]
    firsts.append(_first_aperture(fwhm, _MIRROR_SHARES[-1] * fwhm, 0.1, _FULL_TAPER))  # with next to no rings
    fits = (JointFit(first, [first] * len(stars)).improve(stars, most_steps=3) for first in firsts)
    return min(fits, key=lambda fit: fit.cost).improve(stars, most_steps=12)


def _best_profile(stars: Sequence[Stamps], moffat: JointFit, optics: Optics) -> JointFit:
    """Return the start of a fit with the profile that suits the stars: Moffat's, turbulence's or a mirror's."""
    pilots = np.argsort([-len(each) for each in stars], kind="stable")[:_PILOT_EXPOSURES]
    few = [stars[number] for number in pilots]
    mirror = _best_mirror(few, moffat.first.profile.fwhm, optics)
    named = mirror.mean.profile.by_name(mirror.mean.parameters)
    if not optics.lambda_over_d > 0:
        starts = moffat, JointFit(_as_turbulence(moffat.first), list(map(_as_turbulence, moffat.psfs)))
        costs = [
            JointFit(each.first, [each.psfs[k] for k in pilots]).improve(few, most_steps=8).cost for each in starts
        ]
        # A much blurred mirror can mimic any seeing's core, but has the wrong wings.
        if mirror.cost > min(costs) - _CLEAR_GAIN - math.sqrt(min(costs)) or named["blur"] > _MOST_MIRRORS_BLUR:
            return starts[np.argmin(costs)]
    first, mean = mirror.first, mirror.mean
    if named["taper"] < _FULL_TAPER / 2:
        first, mean = map(_without_taper, (first, mean))
    return JointFit(first, [mean] * len(stars))


def _cropped(candidates: Sequence[Candidates], seeing: Sequence[FittedPsf]) -> list[Candidates]:
    fwhms = (psf.profile.fwhm * math.exp(psf.parameters[0]) / _WITHOUT_PIXEL for psf in seeing)
    return [each.cropped(stamp_radius(fwhm)) for each, fwhm in zip(candidates, fwhms)]


def _first_seeing(widths: Sequence[Float64], quantile: float) -> JointFit:
    """Return round Moffat profiles as wide as some quantile of each exposure's brightest sources."""
    own = np.array([np.quantile(each[:30], quantile) if len(each) else np.nan for each in widths])
    profile = Seeing(float(np.nanmedian(own)))
    first = FittedPsf.plain(profile, profile.first_guess())
    log_sizes = np.log(_WITHOUT_PIXEL * np.nan_to_num(own / profile.fwhm, nan=1))
    return JointFit(first, [FittedPsf.plain(profile, first.parameters + [each, 0, 0, 0]) for each in log_sizes])


def _excess_blur(psf: FittedPsf, optics: Optics) -> float:
    """Return the variance by which a mirror's PSF is wider than the telescope's own diffraction."""
    named = psf.profile.by_name(psf.parameters)
    diffraction = SIGMA_PER_LAMBDA_OVER_D**2 * (math.exp(2 * named["log λ/D"]) - optics.lambda_over_d**2)
    return 2 * psf.profile.sigma**2 * named["blur"] + diffraction


def fit_psfs(candidates: Sequence[Candidates], optics: Optics) -> StellarPsfs | None:
    """Return None if nothing shows that any of the sources are stars. With a known telescope one star can serve."""
    if not any(len(each.stamps) for each in candidates):
        return None
    least_stars = 1 if optics.lambda_over_d > 0 else 2
    narrowest = _first_seeing([each.fwhms for each in candidates], 0.1).psfs
    stars = stars_among(_cropped(candidates, narrowest), narrowest, least_stars)
    if not distinct_count(stars):
        return None

    seeing = _first_seeing([each.fwhms for each in stars], 0.5)
    stars = [each.only(np.isin(each.sources, own.sources)) for each, own in zip(candidates, stars)]
    few = [each.stamps for each in brightest(_cropped(stars, seeing.psfs), _FEW_STARS)]
    candidates = _cropped(candidates, seeing.psfs)
    fit = _best_profile(few, seeing, optics).improve(few, most_steps=8)

    stars = brightest(stars_among(candidates, fit.psfs, least_stars), MOST_STARS)
    if not (sources := distinct_count(stars)):
        return None
    fine = fit.first.profile.fine
    stamps = [each.stamps.without_neighbours(psf.planes(fine)[0], fine) for each, psf in zip(stars, fit.psfs)]
    fit.improve(stamps, most_steps=6, star_count=sources, with_modes=True)
    if optics.lambda_over_d > 0 and sources < _LEAST_FOR_ANY_BLUR and _excess_blur(fit.mean, optics) > _GREATEST_BLUR:
        return None
    counts = [len(each) for each in stamps]
    spread = fit.spread if np.count_nonzero(counts) >= _LEAST_FOR_SPREAD else math.inf
    return StellarPsfs(fit.mean, fit.psfs, counts, sources, spread, fit.error)


def mirror_psf(optics: Optics, blur: float) -> FittedPsf:
    """Return the PSF of a perfect mirror, with a Gaussian of some variance."""
    profile = Aperture(math.hypot(optics.lambda_over_d, 1))
    named = {"blur": blur / (2 * profile.sigma**2), "log λ/D": math.log(optics.lambda_over_d)}
    return FittedPsf.plain(profile, profile.in_order(named | {"obscuration": optics.obscuration}))
