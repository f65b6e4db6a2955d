"""Taking the far wings of the PSF out of an exposure, so that no solver needs margins as wide as they are.

The wings hold a percent or two of the light, and are smooth. So the exposure's own pixels tell well enough where the
sources are, and what is left is the image that the PSF's core alone would have made.
"""

from mpimcom.cleaning.filters import box_mean
import numpy as np
from scipy import fft

from mpimcom.arrays import Float32, Mask

_ABSURD = 1e4  # times the brightest neighbour: no source is that sharp


def without_halos(values: Float32, good: Mask, halo: Float32, core_sum: float) -> Float32:
    """`halo` is centred on its middle pixel."""
    good = good & np.isfinite(values)
    light = np.where(good, values, np.float32(0))
    size = np.pad(np.abs(light), 1, "edge")
    beside = np.maximum(np.maximum(size[:-2, 1:-1], size[2:, 1:-1]), np.maximum(size[1:-1, :-2], size[1:-1, 2:]))
    good &= size[1:-1, 1:-1] <= _ABSURD * beside
    light *= good
    filled = box_mean(light, 3) / np.maximum(box_mean(good, 3), 0.1)
    reach = len(halo) // 2
    shape = [fft.next_fast_len(max(size + reach, len(halo)), True) for size in values.shape]
    wings = fft.rfft2(np.roll(np.pad(halo, [(0, size - len(halo)) for size in shape]), (-reach, -reach), (0, 1)))
    spread = fft.irfft2(fft.rfft2(np.where(good, light, filled), shape) * wings / (core_sum + wings), shape)
    return values - spread[: len(values), : values.shape[1]]
