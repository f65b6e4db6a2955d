"""Fitting each exposure's PSF to its stars, with what the exposures of a detector share. Lengths are pixels."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mpimcom.arrays import Float64, Integers, Mask
from mpimcom.psf.fitted import FIELD_TERMS, MODES, SHAPES, FittedPsf
from mpimcom.psf.profiles import Aperture, Profile, Seeing
from mpimcom.sources.locus import Images, stellar_images
from mpimcom.sources.peaks import stamp_radius
from mpimcom.sources.shrinking import Priors, shrunk
from mpimcom.sources.stamps import StampFit, Stamps

_FREE_SHAPE = 0.5  # the prior on a source's size and shape, while it may be a galaxy
_MOST_STARS = 60  # of an exposure
_PILOT_EXPOSURES = 2  # on which the profiles are compared
_FEW_STARS = 12  # of an exposure, for the first steps
_MIRROR_SHARES = 0.6, 0.85  # of the FWHM: first guesses at an unknown λ/D
_WITHOUT_PIXEL = 0.95  # a profile's FWHM, over the rough one of its stars
_FULL_TAPER = 0.8
_FIRST_DAMPING = 1e-4
_SETTLED = 2e-3  # the share by which the cost changes in a step
_CLEAR_GAIN = 30.0  # in χ², by which an unknown telescope's rings must show
_STARS_FOR_ORDER = {1: 6, 2: 20}  # that a variation over the detector needs, so that no one star decides it
_FIELD_WIDTH = 0.1  # the greatest σ of a term of that variation, and
_MODE_WIDTH = 0.05  # of a mode
_GREATEST_BLUR = 0.35  # pixels², with which a lone source is taken for a star of a known telescope


class Optics(NamedTuple):
    """What is known of the telescope. NaN is unknown."""

    lambda_over_d: float
    obscuration: float


class Candidates(NamedTuple):
    """One exposure's sources that may be stars."""

    stamps: Stamps
    sources: Integers  # numbers that their images in other exposures share
    widths: Float64  # rough FWHMs


class StellarPsfs(NamedTuple):
    """The PSFs of one detector's exposures."""

    mean: FittedPsf
    each: list[FittedPsf]
    star_counts: list[int]  # of each exposure
    sources: int  # the distinct stars
    spread: float  # the σ of the PSF's size from one exposure to another, as a share


def _priors(first: FittedPsf, sources: int, with_modes: bool) -> Priors:
    parameters = first.profile.parameters
    field_orders = np.repeat([sum(term) for term in FIELD_TERMS], SHAPES)
    mode_families = np.array([max(sum(mode) - 1, 0) // 2 for mode in MODES])
    field = [_FIELD_WIDTH * (sources >= _STARS_FOR_ORDER[order]) for order in field_orders]
    modes = [_MODE_WIDTH * with_modes] * len(MODES)
    count = len(parameters)
    return Priors(
        centre=first.values,
        shared_widths=np.array([*(each.width for each in parameters), *field, *modes]),
        own_widths=np.array([*(each.spread for each in parameters), *field, *modes]),
        families=np.concatenate([np.arange(count), count + field_orders - 1, count + 2 + mode_families]),
        is_shrunk=np.arange(len(first.values)) >= count,
    )


def _stepped(psf: FittedPsf, goal: Float64) -> FittedPsf:
    """Return the PSF moved towards some values, no further than its parameters allow at once."""
    steps, lows, highs = np.transpose([(each.step, each.low, each.high) for each in psf.profile.parameters])
    change = goal - psf.values
    values = psf.values + change / max((np.abs(change[: len(steps)]) / steps).max(), 1)
    values[: len(steps)] = np.clip(values[: len(steps)], lows, highs)
    return replace(psf, values=values)


def _within_limits(
    matrices: Float64, rights: Float64, priors: Priors, profile: Profile
) -> tuple[Float64, Float64, Float64]:
    """As `shrunk`, but a shared value that would pass its limit is held there while the others are solved again."""
    solution = shrunk(matrices, rights, priors)
    count = len(profile.parameters)
    limited = np.clip(solution[0][:count], *np.transpose([(each.low, each.high) for each in profile.parameters]))
    if not len(held := np.flatnonzero(limited != solution[0][:count])):
        return solution
    centre, widths = priors.centre.copy(), priors.shared_widths.copy()
    centre[held] = limited[held]
    widths[held] = 0
    return shrunk(matrices, rights, priors._replace(centre=centre, shared_widths=widths))


class _Fit:
    """The PSFs of some exposures, as they are improved."""

    def __init__(self, first: FittedPsf, psfs: Sequence[FittedPsf]) -> None:
        self.first = first
        self.mean = first
        self.psfs = list(psfs)
        self.spread = 0.0
        self.cost = 0.0  # before the last step
        self._damping = _FIRST_DAMPING

    def _equations(self, stamps: Stamps, psf: FittedPsf, with_modes: bool) -> tuple[Float64, Float64, Stamps]:
        """Return one exposure's normal equations, and its stamps with the stars' new positions."""
        if not len(stamps):
            return np.zeros((len(psf.values),) * 2), np.zeros(len(psf.values)), stamps
        fit = StampFit(stamps, psf, len(psf.parameters), with_modes).fit(3)
        self.cost += fit.cost()
        matrix, right = fit.normal_equations()
        return matrix, right, replace(stamps, offsets=fit.offsets)

    def improve(self, stars: Sequence[Stamps], sources: int, most_steps: int, with_modes: bool = False) -> "_Fit":
        """Take steps of Levenberg and Marquardt until the cost settles. The damping holds back only the profile."""
        profile = self.first.profile
        priors = _priors(self.first, sources, with_modes)
        stiffness = np.zeros(len(self.first.values))
        stiffness[: len(profile.parameters)] = [each.step**-2 for each in profile.parameters]
        last_cost = math.inf
        for _ in range(most_steps):
            self.cost = 0.0
            *equations, stars = zip(*(self._equations(*each, with_modes) for each in zip(stars, self.psfs)))
            matrices, rights = map(np.array, equations)
            self._damping *= 10 if self.cost > last_cost else 0.3
            matrices += self._damping * matrices[:, :1, :1] * np.diag(stiffness)
            rights += (matrices @ np.array([psf.values for psf in self.psfs])[..., None])[..., 0]
            shared, own, own_widths = _within_limits(matrices, rights, priors, profile)
            self.psfs = [_stepped(psf, shared + part) for psf, part in zip(self.psfs, own)]
            self.mean = replace(self.first, values=np.mean([psf.values for psf in self.psfs], axis=0))
            self.spread = float(own_widths[0])
            if abs(self.cost - last_cost) < _SETTLED * self.cost:
                break
            last_cost = self.cost
        return self


def _are_stars(candidates: Sequence[Candidates], psfs: Sequence[FittedPsf], least_stars: int) -> list[Mask]:
    """Return for each exposure which of its sources are stars, as they compare with its PSF."""
    parts = []
    for number, ((stamps, sources, _), psf) in enumerate(zip(candidates, psfs)):
        if len(stamps):
            shapes, errors = StampFit(stamps, psf).fit(4, _FREE_SHAPE).shapes()
            parts.append((sources, np.full(len(stamps), number), shapes, errors, stamps.on_detector))
    images = Images(*map(np.concatenate, zip(*parts)))
    images = images._replace(source=np.unique(images.source, return_inverse=True)[1])
    is_star = stellar_images(images, least_stars)
    return [is_star[images.exposure == number] for number in range(len(candidates))]


def _chosen(candidates: Sequence[Candidates], are_stars: Sequence[Mask], most: int) -> tuple[list[Stamps], int]:
    """Return each exposure's brightest stars, and the count of distinct ones."""
    indices = [np.flatnonzero(is_star)[:most] for is_star in are_stars]
    sources = np.concatenate([each.sources[chosen] for each, chosen in zip(candidates, indices)])
    return [each.stamps.only(chosen) for each, chosen in zip(candidates, indices)], len(np.unique(sources))


def _first_aperture(fwhm: float, lambda_over_d: float, obscuration: float, taper: float) -> FittedPsf:
    profile = Aperture(fwhm)
    return FittedPsf.plain(profile, profile.first_guess(lambda_over_d, obscuration, taper))


def _best_profile(stars: Sequence[Stamps], seeing: _Fit, optics: Optics) -> _Fit:
    """Return the start of a fit with the profile that suits the stars: `seeing` itself, or a mirror's."""
    fwhm = seeing.first.profile.fwhm
    pilots = np.argsort([-len(each) for each in stars], kind="stable")[:_PILOT_EXPOSURES]
    few = [stars[number] for number in pilots]
    is_known = optics.lambda_over_d > 0
    guesses = [optics.lambda_over_d] if is_known else [share * fwhm for share in _MIRROR_SHARES]
    firsts = [_first_aperture(fwhm, guess, optics.obscuration, 0) for guess in guesses]
    firsts.append(_first_aperture(fwhm, _MIRROR_SHARES[-1] * fwhm, 0.1, _FULL_TAPER))  # with next to no rings
    best = min((_Fit(first, [first] * len(few)).improve(few, 0, 4) for first in firsts), key=lambda fit: fit.cost)
    best.improve(few, 0, 12)
    if not is_known:
        plain = _Fit(seeing.first, [seeing.psfs[number] for number in pilots]).improve(few, 0, 8)
        if best.cost > plain.cost - _CLEAR_GAIN:
            return seeing
    return _Fit(best.first, [best.mean] * len(stars))


def _first_seeing(widths: Sequence[Float64], quantile: float) -> _Fit:
    """Return round Moffat profiles as wide as some quantile of each exposure's brightest sources."""
    own = np.array([np.quantile(each[:30], quantile) if len(each) else np.nan for each in widths])
    profile = Seeing(float(np.nanmedian(own)))
    first = FittedPsf.plain(profile, profile.first_guess())
    log_sizes = np.log(_WITHOUT_PIXEL * np.nan_to_num(own / profile.fwhm, nan=1))
    return _Fit(first, [FittedPsf.plain(profile, first.parameters + [each, 0, 0, 0]) for each in log_sizes])


def _cropped(candidates: Sequence[Candidates], psfs: Sequence[FittedPsf]) -> list[Candidates]:
    radii = (stamp_radius(psf.profile.fwhm * math.exp(psf.parameters[0]) / _WITHOUT_PIXEL) for psf in psfs)
    return [each._replace(stamps=each.stamps.cropped(radius)) for each, radius in zip(candidates, radii)]


def fit_psfs(candidates: Sequence[Candidates], optics: Optics) -> StellarPsfs | None:
    """Return None if nothing shows that any of the sources are stars. With a known telescope one star can serve."""
    if not any(len(each.stamps) for each in candidates):
        return None
    least_stars = 1 if optics.lambda_over_d > 0 else 2
    narrowest = _first_seeing([each.widths for each in candidates], 0.1).psfs
    are_stars = _are_stars(_cropped(candidates, narrowest), narrowest, least_stars)
    if not any(map(np.any, are_stars)):
        return None

    seeing = _first_seeing([each.widths[is_star] for each, is_star in zip(candidates, are_stars)], 0.5)
    candidates = _cropped(candidates, seeing.psfs)
    brightest, _ = _chosen(candidates, are_stars, _FEW_STARS)
    fit = _best_profile(brightest, seeing, optics).improve(brightest, 0, 8)

    stars, sources = _chosen(candidates, _are_stars(candidates, fit.psfs, least_stars), _MOST_STARS)
    if not sources:
        return None
    fit.improve(stars, sources, 2).improve(stars, sources, 2, with_modes=True)
    if sources == 1 and 2 * fit.mean.profile.sigma**2 * fit.mean.parameters[0] > _GREATEST_BLUR:
        return None
    return StellarPsfs(fit.mean, fit.psfs, [len(each) for each in stars], sources, fit.spread)


def mirror_psf(optics: Optics, blur: float) -> FittedPsf:
    """Return the PSF of a perfect mirror, with a Gaussian of some variance."""
    profile = Aperture(math.hypot(optics.lambda_over_d, 1))
    parameters = np.zeros(len(profile.parameters))
    parameters[[0, 3, 4]] = blur / (2 * profile.sigma**2), math.log(optics.lambda_over_d), optics.obscuration
    return FittedPsf.plain(profile, parameters)
