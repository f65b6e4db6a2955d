"""Correcting given PSFs, as far as the exposures' stars prove them wrong.

A change that is fitted to half of the stars must predict the residuals of the other half. The scatter from star to star
is the measure of that, so neighbours, companions and colours prove nothing, however many exposures show them.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from mpimcom.arrays import Float64, Integers, Mask
from mpimcom.psf.fitted import FittedPsf
from mpimcom.psf.given import CHANGE_VALUES, COLOUR, Given, PsfChange
from mpimcom.sources.candidates import MOST_STARS, Candidates, brightest, distinct_count, shapes_of
from mpimcom.sources.joint_fit import JointFit, priors_about
from mpimcom.sources.locus import may_be_galaxies, stellar_detections
from mpimcom.sources.shrinking import Priors, shrunk
from mpimcom.sources.stamps import Equations, StampFit

_LEAST_STARS = 4  # two in each half
_MOST_UNLIKE = 0.3  # in shear, and in ln of their size over the PSF's, beyond which sources are not taken for its stars
_FALSE_ALARMS = 1e-3  # the chance that a true PSF is changed at all
_CERTAIN = 1.5  # times the significance that this calls for, from which the whole change is made
_STEPS = 6


def _solved(equations: Sequence[Equations], are_used: Sequence[Mask], priors: Priors) -> Float64:
    """Return (exposure, value) from some of each exposure's stars."""
    matrices = np.array([each.matrices[is_used].sum(0) for each, is_used in zip(equations, are_used)])
    right_sides = np.array([each.right_sides[is_used].sum(0) for each, is_used in zip(equations, are_used)])
    shared, own, _ = shrunk(matrices, right_sides, priors)
    return shared + own


def _proven_share(equations: Sequence[Equations], sources: Sequence[Integers], priors: Priors) -> float:
    """Return 0 unless the two halves of the stars agree on a change, and up to 1 as they do so more clearly.

    `sources` number the distinct stars from 0.
    """
    is_colour = np.arange(len(priors.centre)) == COLOUR
    colour_alone = priors._replace(shared_sigmas=priors.shared_sigmas * is_colour, own_sigmas=priors.own_sigmas * 0)
    unchanged = _solved(equations, [each >= 0 for each in sources], colour_alone)
    from_halves = [_solved(equations, [each % 2 == half for each in sources], priors) - unchanged for half in (0, 1)]

    count = 1 + max(each.max(initial=0) for each in sources)
    agreement = np.zeros(count)  # by star: its residuals times the prediction
    power = np.zeros(count)  # and the prediction squared
    for exposure, ((matrices, right_sides), numbers) in enumerate(zip(equations, sources)):
        predicted = np.where(numbers[:, None] % 2, from_halves[0][exposure], from_halves[1][exposure])
        residuals = right_sides - matrices @ unchanged[exposure]
        np.add.at(agreement, numbers, np.einsum("sv,sv->s", predicted, residuals))
        np.add.at(power, numbers, np.einsum("sv,svw,sw->s", predicted, matrices, predicted))
    if not (agreement.sum() > 0 and power.sum() > 0):
        return 0.0

    departures = agreement - power * agreement.sum() / power.sum()
    variance = max(departures @ departures * count / (count - 1), power.sum())  # noise alone gives the second
    significance = agreement.sum() / np.sqrt(variance)
    required = -special.stdtrit(count - 1, _FALSE_ALARMS)
    return float(np.clip((significance / required - 1) / (_CERTAIN - 1), 0, 1))


def _equations(stars: Candidates, psf: FittedPsf) -> Equations:
    if not len(stars.stamps):
        return Equations(np.zeros((0, len(psf.values), len(psf.values))), np.zeros((0, len(psf.values))))
    return StampFit(stars.stamps, psf, len(psf.parameters), with_modes=True).fit(4).normal_equations()


def psf_changes(candidates: Sequence[Candidates], given: Sequence[Given]) -> list[PsfChange | None]:
    """Return the change of each exposure's PSF; or None for each, if the stars prove nothing."""
    unchanged: list[PsfChange | None] = [None] * len(given)
    if distinct_count(candidates) < _LEAST_STARS:
        return unchanged
    psfs = [each.changed(None) for each in given]
    images = shapes_of(candidates, psfs)
    is_star = stellar_detections(images)
    stars = [each.only(is_star[images.exposure == number]) for number, each in enumerate(candidates)]
    stars = brightest(stars, MOST_STARS)
    count = distinct_count(stars)
    if count < _LEAST_STARS:
        return unchanged
    shape = np.median(images.shapes[is_star], axis=0)
    if may_be_galaxies(count, shape) or np.linalg.norm(shape) > _MOST_UNLIKE:
        return unchanged

    priors = priors_about(psfs[0], count, with_modes=True)
    distinct = np.unique(np.concatenate([each.sources for each in stars]))
    sources = [np.searchsorted(distinct, each.sources) for each in stars]
    if not (share := _proven_share(list(map(_equations, stars, psfs)), sources, priors)):
        return unchanged

    stamps = [each.stamps for each in stars]
    fit = JointFit(psfs[0], psfs).improve(stamps, _STEPS, count).improve(stamps, _STEPS, count, with_modes=True)
    kept = np.full(CHANGE_VALUES, share)
    kept[COLOUR] = 0
    return [PsfChange(psf.profile.fwhm, tuple((kept * psf.values).tolist())) for psf in fit.psfs]
