"""The smooth step that fades stamps, tile edges and the edge of the band."""

import numpy as np
from numpy.typing import ArrayLike

from mpimcom.arrays import Float64


def ramp(depth: ArrayLike) -> Float64:
    """Rise from 0 to 1 as `depth` does, flat at both ends. ramp(t) + ramp(1 − t) is 1."""
    t = np.clip(np.asarray(depth, np.float64), 0, 1)
    return t - np.sin(2 * np.pi * t) / (2 * np.pi)
