"""Which saturated pixels hold a valid slope, and not a clipped value or a zero."""

from functools import cache, partial

import numpy as np
from scipy import ndimage

from mpimcom.arrays import Mask, Reals
from mpimcom.cleaning.point_sources import PsfFitter
from mpimcom.geometry.window import Window
from mpimcom.psf.model import PsfModel

REACH = 24  # pixels from a saturated one that decide about it
_RIM = 4
_TOLERANCE = 0.08  # of the predicted value


def _is_as_predicted(
    fitter: PsfFitter, values: Reals, variance: Reals, good: Mask, doubtful: Mask, place: Window
) -> bool:
    stated = values[doubtful]
    if stated.min() <= 0 or np.count_nonzero(stated == stated.max()) > 1:
        return False
    middle = (place.x0 + place.x1 - 1) / 2, (place.y0 + place.y1 - 1) / 2
    fit = fitter.fit(values, variance, good, middle, free_blur=False)
    if fit is None:
        return False
    predicted = fit.model[doubtful]
    return bool((np.abs(stated - predicted) < _TOLERANCE * predicted + 3 * np.sqrt(variance[doubtful])).all())


def trusted_slopes(values: Reals, variance: Reals, good: Mask, saturated: Mask, psf: PsfModel, window: Window) -> Mask:
    """Trust a group of saturated pixels if a star that is fitted to the others round it predicts them all.

    `good` are the pixels that no flag rejects, saturated or not. The arrays cover `window` of the detector.
    """
    trusted, fitter = np.zeros(values.shape, bool), cache(partial(PsfFitter, psf))
    labels = ndimage.label(saturated, np.ones((3, 3)))[0]
    whole = Window(0, len(values), 0, values.shape[1])
    for label, (rows, columns) in enumerate(ndimage.find_objects(labels), 1):
        radius = max(rows.stop - rows.start, columns.stop - columns.start) // 2 + _RIM
        stamp = Window.around((rows.start + rows.stop - 1) // 2, (columns.start + columns.stop - 1) // 2, radius)
        if 2 * radius > REACH or stamp & whole != stamp:
            continue
        part = stamp.slices
        doubtful, sound = (labels[part] == label) & good[part], good[part] & ~saturated[part]
        place = stamp.shifted(window.y0, window.x0)
        if doubtful.any() and _is_as_predicted(fitter(radius), values[part], variance[part], sound, doubtful, place):
            trusted[part] |= doubtful
    return trusted
