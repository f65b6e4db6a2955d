"""How far each exposure's bright sources depart from the sky that all the exposures agree on."""

from collections.abc import Sequence

import numpy as np

from mpimcom.arrays import Float32, Float64
from mpimcom.model.tile.points import FramePsf
from mpimcom.model.tile.scene import SceneFit
from mpimcom.products.measurements import MISFIT_LIMIT

_LEAST_PEAK = 15.0  # σ
_MOST_SOURCES = 40  # on a tile


def squared_misfits(fit: SceneFit, psfs: Sequence[FramePsf], departures: Sequence[Float32]) -> tuple[Float64, Float64]:
    """Return the sources' positions (2, source), and (frame, source): the power of the residuals over the light's.

    The noise's power is taken off. The value is NaN where noise could hide the limit, or the frame lacks the source.
    No outlier or variable is excused, since a wrong PSF or position makes those. A median over sources excuses the few
    that are real.
    """
    xy = fit.bright_peaks(_LEAST_PEAK, least_depth=2)[:, :_MOST_SOURCES]
    misfits = np.full((len(psfs), xy.shape[1]), np.nan)
    if not xy.size:
        return xy, misfits
    parts = zip(misfits, psfs, fit.residuals(), fit.sky.models, fit.variables.removed, departures)
    for own, psf, residuals, steady, removed, departure in parts:
        pixels = psf.squares(xy, fit.variables.radius)[0]
        is_used = (pixels >= 0) & ~psf.frame.is_filled[pixels]
        # The mean sky is the steady one, with what was taken out for the variables less this frame's own part.
        light = steady[pixels].astype(np.float64) + removed[pixels] - departure[pixels]
        light -= np.min(light, axis=1, where=is_used, initial=light.max(), keepdims=True)
        variance = psf.frame.variance[pixels].astype(np.float64)
        power, excess, variance_of_excess = (
            np.where(is_used, each, 0).sum(1)
            for each in (light**2, (residuals[pixels] + departure[pixels]) ** 2 - variance, 2 * variance**2)
        )
        is_clear = (is_used.mean(1) > 0.8) & (np.sqrt(variance_of_excess) < MISFIT_LIMIT**2 * power)
        own[is_clear] = excess[is_clear] / power[is_clear]
    return xy, misfits
