"""The permanent mask and the simulated cosmic rays. True is a usable pixel."""

from pathlib import Path

import numpy as np

from mpimcom.arrays import Mask
from mpimcom.exposures.fits_images import open_hdu, read_rows, require_shape
from mpimcom.geometry.window import Window
from mpimcom.instruments.roman.facts import DETECTOR, DETECTOR_SIDE, DETECTORS

_RAY_BORDER = 10
_RAY_SIDE = DETECTOR_SIDE + 2 * _RAY_BORDER


def permanent_mask(path: Path, sca: int, window: Window) -> Mask:
    with open_hdu(path, 0) as hdu:
        require_shape(path, "the permanent mask", hdu.shape, (DETECTORS, *DETECTOR.shape))
        values = read_rows(hdu, window, sca - 1)
        return values == 0 if hdu.header.get("GOODVAL") == 0 else values != 0


def cosmic_ray_mask(obsid: int, sca: int, window: Window, rate: float) -> Mask:
    """One stream covers all 18 detectors; only the window's rows of it are drawn."""
    hits_window = window.shifted(_RAY_BORDER, _RAY_BORDER).grown(1)
    bits = np.random.PCG64(100_000_000 + obsid)
    bits.advance(((sca - 1) * _RAY_SIDE + hits_window.y0) * _RAY_SIDE)
    hits = np.random.Generator(bits).random((hits_window.shape[0], _RAY_SIDE))[:, hits_window.slices[1]] < rate
    hits = hits[:-2] | hits[1:-1] | hits[2:]
    return ~(hits[:, :-2] | hits[:, 1:-1] | hits[:, 2:])
