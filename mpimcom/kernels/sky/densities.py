"""GᵀG for exposures that share one PSF P is P* D P, where D is the density of their pixels.

That takes two FFTs on a finer grid, however many exposures there are, and no gridding.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from mpimcom.arrays import Complexes, Reals
from mpimcom.kernels.sky.backend import Array, Backend, Places
from mpimcom.kernels.sky.modes import SOFT_EDGE, Modes, inner_band, shared_modes
from mpimcom.kernels.sky.operator import View, response
from mpimcom.kernels.sky.weighting import Weighting


def fine_modes(modes: Modes, highest: int, finer: float = 2.0) -> Modes:
    """Those of the density that couples a sky's modes up to `highest`. Less than twice that band is not exact."""
    return shared_modes(modes.period, math.ceil(finer * highest + SOFT_EDGE * modes.period))


def pixel_modes(modes: Modes, places: Iterable[Places], weights: Iterable[Reals], backend: Backend) -> Array:
    """Of the density of some exposures' pixels, which are placed on the modes' grid."""
    found, grid = backend.zeros(modes.shape), backend.spread(modes.grid_size, zip(places, map(backend.put, weights)))
    backend.add_from_grid(grid, [(backend.put(modes.grid_factors[None]), found[None])])
    return found


def density_modes(modes: Modes, view: View, backend: Backend) -> Complexes:
    """Of a view's pixels, with their weights."""
    weights = np.ones(view.xy.shape[1], np.float32) if view.gains is None else view.gains**2
    return backend.get(pixel_modes(modes, [backend.place(view.xy, modes.period, modes.grid_size)], [weights], backend))


def density_image(modes: Modes, density: Complexes, backend: Backend) -> Reals:
    return backend.image(modes.grid_size, [(backend.put(modes.image_factors[None]), backend.put(density[None]))])


class DensityOperator:
    """For views of one term. Modes beyond `highest` keep their diagonal alone."""

    def __init__(
        self, modes: Modes, views: Sequence[View], densities: Sequence[Complexes], highest: int, backend: Backend
    ) -> None:
        fine, rest = shared_modes(modes.period, densities[0].shape[1] - 1), response(modes, views)
        inner_band(rest, highest)[...] = 0
        self._backend, self._rest = backend, backend.put(rest)
        self._products = [
            Weighting(backend, inner_band(view.psf[0], highest), density_image(fine, density, backend))
            for view, density in zip(views, densities)
        ]

    def normal(self, sky: Array) -> Array:
        out = self._backend.scale(self._rest, sky.copy())
        for product in self._products:
            product.add(sky, out)
        return out
