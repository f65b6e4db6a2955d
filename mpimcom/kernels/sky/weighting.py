"""Filtering a sky, and weighting the result by place."""

import numpy as np

from mpimcom.arrays import Complexes, Reals
from mpimcom.kernels.sky.backend import Array, Backend, Weights
from mpimcom.kernels.sky.modes import grid_size, inner_band


class Weighting:
    """The symmetric operator Fᵀ w F: `factors` on the modes, weights on a grid, and the factors again."""

    def __init__(self, backend: Backend, factors: Reals | Complexes, weights: Weights, size: int) -> None:
        self._backend, self._weights, self._size = backend, weights, size
        self._factors = backend.put_modes(factors)
        self._factors *= backend.dtype.type(1 / size)

    @classmethod
    def of_image(cls, backend: Backend, factors: Reals | Complexes, weights: Reals) -> "Weighting":
        return cls(backend, factors, backend.weights(weights), len(weights))

    @classmethod
    def rough(cls, backend: Backend, factors: Reals | Complexes, weights: Reals, faint: float) -> "Weighting":
        """On the least grid that holds the factors above `faint` times their peak."""
        highest = strong_band(np.abs(factors), faint)
        size = min(grid_size(highest), len(weights))
        nearest = np.rint(np.arange(size) * len(weights) / size).astype(int) % len(weights)
        return cls.of_image(backend, inner_band(factors, highest), weights[nearest].take(nearest, 1))

    def multiply_by(self, number: float) -> None:
        self._factors *= self._backend.dtype.type(number**0.5)

    def add(self, sky: Array, out: Array) -> None:
        self._backend.add_weighted(self._factors, self._weights, sky, out)

    def norms(self, sky: Array) -> tuple[float, float]:
        """The norm of w F s, and what that would be if all of it were like its peak."""
        total, greatest = self._backend.weighted_squares(self._factors, self._weights, sky)
        return total**0.5, greatest**0.5 * self._size


def strong_band(sizes: Reals, faint: float) -> int:
    """The K that holds all the modes above `faint` times the greatest."""
    is_strong = sizes >= faint * sizes.max()
    rows, columns = np.flatnonzero(is_strong.any(1)), np.flatnonzero(is_strong.any(0))
    return int(max(columns.max(), np.abs(rows - len(sizes) // 2).max()))
