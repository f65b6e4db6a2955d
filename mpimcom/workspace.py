"""Large buffers that are reused, because fresh pages cost more than the arithmetic that fills them."""

import math
import threading
from typing import Any

import numpy as np

from mpimcom.arrays import Integers, Stored

_CACHE_LINE = 64  # bytes


def aligned(shape: tuple[int, ...], dtype: Any = np.float64) -> Stored:
    """An empty array that starts on a cache line. A vector that straddles two takes twice as long to load."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    space = np.empty(size + _CACHE_LINE, np.uint8)
    return space[-space.ctypes.data % _CACHE_LINE :][:size].view(dtype).reshape(shape)


class Workspace(threading.local):
    """Each thread sees buffers of its own."""

    def __init__(self) -> None:
        self._buffers: dict[str, Integers] = {}

    def array(self, name: str, shape: tuple[int, ...], dtype: Any = np.float64) -> Stored:
        """Return the buffer of that name, with whatever it held, unless it had to grow."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if name not in self._buffers or self._buffers[name].size < size:
            self._buffers.pop(name, None)
            self._buffers[name] = aligned((size + size // 16,), np.uint8)
        return self._buffers[name][:size].view(dtype).reshape(shape)
