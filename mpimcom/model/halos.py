"""Taking the far wings of the PSF out of an exposure, so that no solver needs margins as wide as they are.

The wings hold a percent or two of the light, and are smooth. So the exposure's own pixels tell well enough where the
sources are, and what is left is the image that the PSF's core alone would have made.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import fft

from mpimcom.arrays import Complexes, Float32, Mask
from mpimcom.model.filters import box_mean

_SHARPEST = 1e4  # times the brightest neighbour: no source is that sharp
_SIZE_STEP = 64  # pixels


@lru_cache(maxsize=12)  # a detector's halo serves many exposures and blocks
def _wings_share(halo: bytes, side: int, core_sum: float, shape: tuple[int, int]) -> Complexes:
    image = np.pad(np.frombuffer(halo, np.float32).reshape(side, side), [(0, size - side) for size in shape])
    wings = fft.rfft2(np.roll(image, -(side // 2), (0, 1)))
    return wings / (core_sum + wings)


def without_halos(values: Float32, good: Mask, halo: Float32, core_sum: float) -> Float32:
    """`halo` is centred on its middle pixel."""
    good = good & np.isfinite(values)
    light = np.where(good, values, np.float32(0))
    size = np.pad(np.abs(light), 1, "edge")
    beside = np.maximum(np.maximum(size[:-2, 1:-1], size[2:, 1:-1]), np.maximum(size[1:-1, :-2], size[1:-1, 2:]))
    good &= size[1:-1, 1:-1] <= _SHARPEST * beside
    light *= good
    filled = box_mean(light, 3) / np.maximum(box_mean(good, 3), 0.1)
    height, width = (
        _SIZE_STEP * math.ceil(max(size + len(halo) // 2, len(halo)) / _SIZE_STEP) for size in values.shape
    )
    shape = fft.next_fast_len(height, True), fft.next_fast_len(width, True)
    spectrum = fft.rfft2(np.where(good, light, filled), shape)
    spectrum *= _wings_share(halo.astype(np.float32).tobytes(), len(halo), core_sum, shape)
    spread = fft.irfft2(spectrum, shape, overwrite_x=True)
    return values - spread[: len(values), : values.shape[1]]
