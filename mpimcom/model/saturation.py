"""Saturated stars. A point source that is fitted to the sound pixels round one tells what the others should hold."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import ndimage

from mpimcom.arrays import Float32, Mask, Reals
from mpimcom.geometry.window import Window
from mpimcom.psf.fitted import FittedPsf
from mpimcom.psf.given import Given
from mpimcom.psf.model import PsfModel, unit_places
from mpimcom.recipe.thresholds import USUAL
from mpimcom.sources.stamps import StampFit, Stamps

REACH = 64  # pixels from a saturated one that decide about it
_RIM = 5
_LEAST_SOUND = 18  # pixels, for a fit
_STEPS = 6
_HIT = 5.0
_TOLERANCE = 0.08  # of the predicted value
_WORST_FIT = 0.2  # the misfit beyond which not even a first guess can be had from a star
_STARLIKE = 0.06  # the same, within which the source is a star
_SPOILT = 13.0  # pixels beyond the lost ones that are in doubt if it is not
_WINGS_LOST, _HALO_REACH = 5.5, 7.0  # a lost core of this radius means a halo that no PSF holds, to so many radii


@dataclass(frozen=True)
class Cores:
    trusted: Mask  # the saturated pixels that hold a valid slope
    predicted: Float32  # for the other saturated pixels; NaN where no star fits
    doubts: list[tuple[float, float, float]]  # the x, y and radius of what is likely to be wrong round a lost core


def _is_as_predicted(stated: Reals, predicted: Reals, variance: Reals, misfit: float) -> bool:
    """`misfit` is the share by which the star that was fitted misses the sound pixels too."""
    if stated.min() <= 0 or np.count_nonzero(stated == stated.max()) > 1:  # zeros, or a ceiling
        return False
    return bool((np.abs(stated - predicted) < (_TOLERANCE + misfit) * predicted + 3 * np.sqrt(variance)).all())


def _is_spike(values: Reals, variance: Reals, group: Mask, sound: Mask) -> bool:
    """Whether some saturated pixels have no light round them, as a cosmic ray or a hot pixel has none."""
    is_beside = ndimage.binary_dilation(group, np.ones((3, 3))) & sound
    if not is_beside.any():
        return False
    excess = np.median(values[is_beside]) - np.median(values[sound])
    return bool(excess < USUAL.significant * np.sqrt(np.median(variance[sound])))


def _fitted_star(values: Reals, variance: Reals, used: Mask, psf: FittedPsf, on_detector: tuple[float, float]) -> Reals:
    """Return the point source, with its sky, that fits some pixels of a square."""
    noise = float(np.sqrt(variance[used].min()))
    stamp = np.where(used, values / noise, np.nan).astype(np.float32)
    brightest = np.nanargmax(stamp)
    photons = (variance.flat[brightest] / noise**2 - 1) / max(float(stamp.flat[brightest]), 1)
    stamps = Stamps(stamp[None], np.array([on_detector]), np.zeros((1, 2)), float(photons))
    return noise * StampFit(stamps, psf).fit(_STEPS, shape_scatter=1e-6).models[0]


def _misfit(values: Reals, model: Reals) -> float:
    """Return the rms residual over the rms light. A pixel that has many times the star's light is a cosmic ray's."""
    residuals = values - model
    return float(np.std(residuals * (residuals < _HIT * (model - model.min()))) / np.std(model))


def saturated_cores(
    values: Reals, variance: Reals, good: Mask, saturated: Mask, psf: PsfModel, window: Window
) -> Cores:
    """`good` are the pixels that no flag rejects, saturated or not. The arrays cover `window` of the detector.

    A group of saturated pixels is trusted whole or not at all.
    """
    cores = Cores(np.zeros(values.shape, bool), np.full(values.shape, np.nan, np.float32), [])
    labels = ndimage.label(saturated, np.ones((3, 3)))[0]
    given = cache(lambda: Given.of(psf, REACH).changed(None))
    whole = Window(0, len(values), 0, values.shape[1])
    for label, (rows, columns) in enumerate(ndimage.find_objects(labels), 1):
        radius = max(rows.stop - rows.start, columns.stop - columns.start) // 2 + _RIM
        row, column = (rows.start + rows.stop - 1) // 2, (columns.start + columns.stop - 1) // 2
        stamp = Window.around(row, column, radius)
        lost_radius = float(np.sqrt(np.count_nonzero(labels[rows, columns] == label) / np.pi))
        reach = _HALO_REACH * lost_radius if lost_radius > _WINGS_LOST else lost_radius + _SPOILT
        around = (stamp & whole).slices
        if _is_spike(values[around], variance[around], labels[around] == label, good[around] & ~saturated[around]):
            continue
        cores.doubts.append((column + window.x0, row + window.y0, reach))
        if 2 * radius > REACH or stamp & whole != stamp:
            continue
        part = stamp.slices
        group, sound = labels[part] == label, good[part] & ~saturated[part]
        if np.count_nonzero(sound) < _LEAST_SOUND:
            continue
        on_detector = unit_places(psf.bounds, column + window.x0, row + window.y0)
        model = _fitted_star(values[part], variance[part], sound, given(), on_detector)
        if not (misfit := _misfit(values[part][sound], model[sound])) <= _WORST_FIT:
            continue
        doubtful = group & good[part]
        if doubtful.any() and _is_as_predicted(
            values[part][doubtful], model[doubtful], variance[part][doubtful], misfit
        ):
            cores.trusted[part] |= doubtful
        lost = group & ~cores.trusted[part]
        cores.predicted[part][lost] = model[lost]
        if not lost.any() or (misfit < _STARLIKE and lost_radius <= _WINGS_LOST):
            cores.doubts.pop()
    return cores
