"""Fitting the PSFs of several exposures to their stars together, so that each borrows what they share."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mpimcom.arrays import Float64, Integers
from mpimcom.psf.fitted import FIELD_TERMS, MODES, SHAPES, FittedPsf
from mpimcom.psf.profiles import Profile
from mpimcom.sources.shrinking import Priors, shrunk
from mpimcom.sources.stamps import StampFit, Stamps

_FIRST_DAMPING = 1e-4
_SETTLED = 2e-3  # the share by which the cost changes in a step
_SETTLED_AT_LAST = 2e-4  # the same, once the modes are free
_STARS_FOR_ORDER = {1: 6, 2: 20}  # that a variation over the detector needs, so that no one star decides it
_FIELD_SIGMA = 0.1  # the greatest σ of a term of that variation
_MODE_SIGMA = 0.05  # the greatest σ of a mode


def priors_about(first: FittedPsf, star_count: int, with_modes: bool) -> Priors:
    """Return what is believed of PSFs that start from `first`, and are fitted to some number of distinct stars."""
    parameters = first.profile.parameters
    field_orders = np.repeat([sum(term) for term in FIELD_TERMS], SHAPES)
    mode_families = np.array([max(sum(mode) - 1, 0) // 2 for mode in MODES])
    field = [_FIELD_SIGMA * (star_count >= _STARS_FOR_ORDER[order]) for order in field_orders]
    modes = [_MODE_SIGMA * with_modes] * len(MODES)
    count = len(parameters)
    return Priors(
        centre=first.values,
        shared_sigmas=np.array([*(each.sigma for each in parameters), *field, *modes]),
        own_sigmas=np.array([*(each.spread for each in parameters), *field, *modes]),
        families=np.concatenate([np.arange(count), count + field_orders - 1, count + 2 + mode_families]),
        is_shrunk=np.array([each.is_shrunk for each in parameters] + [True] * (len(field) + len(modes))),
    )


def _stepped(psf: FittedPsf, goal: Float64) -> FittedPsf:
    """Return the PSF moved towards some values, no further than its parameters allow at once."""
    steps, lows, highs = np.transpose([(each.step, each.low, each.high) for each in psf.profile.parameters])
    change = goal - psf.values
    values = psf.values + change / max((np.abs(change[: len(steps)]) / steps).max(), 1)
    values[: len(steps)] = np.clip(values[: len(steps)], lows, highs)
    return replace(psf, values=values)


def _holding(priors: Priors, held: Integers, values: Float64) -> Priors:
    """Return priors that keep some of the values as they are."""
    centre, shared_sigmas, own_sigmas = (each.copy() for each in priors[:3])
    centre[held] = values[held]
    shared_sigmas[held] = own_sigmas[held] = 0
    return priors._replace(centre=centre, shared_sigmas=shared_sigmas, own_sigmas=own_sigmas)


def _within_limits(
    matrices: Float64, right_sides: Float64, priors: Priors, profile: Profile
) -> tuple[Float64, Float64, Float64]:
    """As `shrunk`, but a shared value that would pass its limit is held there while the others are solved again."""
    solution = shrunk(matrices, right_sides, priors)
    count = len(profile.parameters)
    limited = np.clip(solution[0][:count], *np.transpose([(each.low, each.high) for each in profile.parameters]))
    if not len(held := np.flatnonzero(limited != solution[0][:count])):
        return solution
    return shrunk(matrices, right_sides, _holding(priors, held, limited))


class _Trial(NamedTuple):
    """Some PSFs, and how they fit their stars."""

    psfs: list[FittedPsf]
    stars: list[Stamps]  # with the positions that were fitted
    matrices: Float64  # (exposure, value, value), of the normal equations for a step
    right_sides: Float64
    cost: float
    error: float

    @classmethod
    def of(cls, psfs: Sequence[FittedPsf], stars: Sequence[Stamps], with_modes: bool) -> "_Trial":
        count = len(psfs[0].values)
        matrices = np.zeros((len(psfs), count, count))
        right_sides = np.zeros((len(psfs), count))
        moved = list(stars)
        cost = 0.0
        errors = []
        for number, (stamps, psf) in enumerate(zip(stars, psfs)):
            if len(stamps):
                fit = StampFit(stamps, psf, len(psf.parameters), with_modes).fit(3)
                matrices[number], right_sides[number] = (each.sum(0) for each in fit.normal_equations())
                moved[number] = replace(stamps, offsets=fit.offsets)
                cost += fit.cost()
                errors.append(fit.model_error)
        return cls(list(psfs), moved, matrices, right_sides, cost, float(np.median(errors)))


class JointFit:
    """The PSFs of some exposures, as they are improved."""

    def __init__(self, first: FittedPsf, psfs: Sequence[FittedPsf]) -> None:
        self.first = first
        self.psfs = list(psfs)
        self.spread = 0.0  # the σ of the size from one exposure to another, as a share
        self.error = 0.0  # by which the stars of the typical exposure depart from its PSF, as a share
        self.cost = math.inf
        self._damping = _FIRST_DAMPING

    @property
    def mean(self) -> FittedPsf:
        return replace(self.first, values=np.mean([psf.values for psf in self.psfs], axis=0))

    def _step(self, start: _Trial, priors: Priors) -> list[FittedPsf]:
        """The damping holds back only the profile, since the PSF is linear in the rest."""
        profile = self.first.profile
        stiffness = np.zeros(len(self.first.values))
        stiffness[: len(profile.parameters)] = [each.step**-2 for each in profile.parameters]
        matrices = start.matrices + self._damping * start.matrices[:, :1, :1] * np.diag(stiffness)
        values = np.array([psf.values for psf in start.psfs])
        right_sides = start.right_sides + (matrices @ values[..., None])[..., 0]
        shared, own, own_sigmas = _within_limits(matrices, right_sides, priors, profile)
        self.spread = float(own_sigmas[0])
        return [_stepped(psf, shared + part) for psf, part in zip(start.psfs, own)]

    def improve(
        self, stars: Sequence[Stamps], most_steps: int, star_count: int = 0, with_modes: bool = False
    ) -> "JointFit":
        """Take steps of Levenberg and Marquardt until the cost settles.

        `star_count` is that of the distinct stars. With few, the PSF is the same all over the detector.
        """
        priors = priors_about(self.first, star_count, with_modes)
        if with_modes:
            held = np.flatnonzero([each.is_held for each in self.first.profile.parameters])
            priors = _holding(priors, held, self.mean.values)
        best = _Trial.of(self.psfs, stars, with_modes)
        self._damping = min(self._damping, _FIRST_DAMPING)
        for _ in range(most_steps):
            trial = _Trial.of(self._step(best, priors), best.stars, with_modes)
            has_settled = abs(trial.cost - best.cost) < (_SETTLED_AT_LAST if with_modes else _SETTLED) * best.cost
            if has_settled or trial.cost < best.cost:
                best = trial
                self._damping *= 0.3
            else:
                self._damping *= 20
            if has_settled:
                break
        self.psfs = best.psfs
        self.cost = best.cost
        self.error = best.error
        return self
