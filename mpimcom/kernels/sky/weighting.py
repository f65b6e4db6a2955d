"""Filtering a sky, and weighting the result by place."""

import ducc0
import numpy as np

from mpimcom.arrays import Complexes, Reals
from mpimcom.kernels.sky.backend import Array, Backend
from mpimcom.kernels.sky.modes import inner_band


class Weighting:
    """The symmetric operator Fᵀ w F: `factors` on the modes, `weights` on a grid, and the factors again."""

    def __init__(self, backend: Backend, factors: Reals | Complexes, weights: Reals) -> None:
        self._backend, self._size = backend, len(weights)
        self._factors, self._weights = backend.put(factors[None] / self._size + 0j), backend.put(weights)

    @classmethod
    def rough(cls, backend: Backend, factors: Reals | Complexes, weights: Reals, faint: float) -> "Weighting":
        """On the least grid that holds the factors above `faint` times their peak."""
        rows, columns = np.nonzero(np.abs(factors) >= faint * np.abs(factors).max())
        highest = int(max(columns.max(), np.abs(rows - len(factors) // 2).max()))
        size = min(2 * ducc0.fft.good_size(highest + 1, True), len(weights))
        nearest = np.rint(np.arange(size) * len(weights) / size).astype(int) % len(weights)
        return cls(backend, inner_band(factors, highest), weights[nearest][:, nearest])

    def _weighted(self, sky: Array) -> Array:
        grid = self._backend.to_grid(self._size, [(self._factors, sky[None])])
        grid *= self._weights
        return grid

    def add(self, sky: Array, out: Array) -> None:
        self._backend.add_from_grid(self._weighted(sky), [(self._factors, out[None])])

    def norms(self, sky: Array) -> tuple[float, float]:
        """The norm of w F s, and what that would be if all of it were like its peak."""
        grid = self._weighted(sky)
        grid *= grid
        return float(grid.sum()) ** 0.5, float(grid.max()) ** 0.5 * self._size
