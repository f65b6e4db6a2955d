"""Fitting the PSFs of several exposures to their stars together, so that each borrows what they share."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpimcom.arrays import Float64
from mpimcom.psf.fitted import FIELD_TERMS, MODES, SHAPES, FittedPsf
from mpimcom.psf.profiles import Profile
from mpimcom.sources.shrinking import Priors, shrunk
from mpimcom.sources.stamps import StampFit, Stamps

_FIRST_DAMPING = 1e-4
_SETTLED = 2e-3  # the share by which the cost changes in a step
_STARS_FOR_ORDER = {1: 6, 2: 20}  # that a variation over the detector needs, so that no one star decides it
_FIELD_WIDTH = 0.1  # the greatest σ of a term of that variation, and
_MODE_WIDTH = 0.05  # of a mode


def priors_about(first: FittedPsf, sources: int, with_modes: bool) -> Priors:
    """Return what is believed of PSFs that start from `first`, and are fitted to some number of distinct stars."""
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


class JointFit:
    """The PSFs of some exposures, as they are improved."""

    def __init__(self, first: FittedPsf, psfs: Sequence[FittedPsf], priors: Priors | None = None) -> None:
        self.priors = priors
        self.first = first
        self.mean = first
        self.psfs = list(psfs)
        self.spread = 0.0
        self.cost = 0.0  # before the last step
        self._errors: list[float] = []
        self._damping = _FIRST_DAMPING

    @property
    def error(self) -> float:
        """By which the stars of the typical exposure departed from its PSF before the last step, as a share."""
        return float(np.median(self._errors))

    def _equations(self, stamps: Stamps, psf: FittedPsf, with_modes: bool) -> tuple[Float64, Float64, Stamps]:
        """Return one exposure's normal equations, and its stamps with the stars' new positions."""
        if not len(stamps):
            return np.zeros((len(psf.values),) * 2), np.zeros(len(psf.values)), stamps
        fit = StampFit(stamps, psf, len(psf.parameters), with_modes).fit(3)
        self.cost += fit.cost()
        self._errors.append(fit.model_error)
        matrices, rights = fit.normal_equations()
        return matrices.sum(0), rights.sum(0), replace(stamps, offsets=fit.offsets)

    def improve(self, stars: Sequence[Stamps], sources: int, most_steps: int, with_modes: bool = False) -> "JointFit":
        """Take steps of Levenberg and Marquardt until the cost settles. The damping holds back only the profile."""
        profile = self.first.profile
        priors = self.priors or priors_about(self.first, sources, with_modes)
        stiffness = np.zeros(len(self.first.values))
        stiffness[: len(profile.parameters)] = [each.step**-2 for each in profile.parameters]
        last_cost = math.inf
        for _ in range(most_steps):
            self.cost = 0.0
            self._errors = []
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
