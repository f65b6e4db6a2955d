"""GᵀG for exposures that share one PSF P is P* D P, where D is the density of their pixels.

That takes two FFTs on a finer grid, however many exposures there are, and no gridding.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from mpimcom.arrays import Complexes, Reals
from mpimcom.kernels.sky.backend import Array, Backend, Places
from mpimcom.kernels.sky.modes import SOFT_EDGE, Modes, inner_band, modes_for
from mpimcom.kernels.sky.operator import View, response
from mpimcom.kernels.sky.weighting import Weighting


def fine_modes(modes: Modes, highest: float) -> Modes:
    """For a density that is whole up to that K. To couple a sky's modes exactly, that is twice their own."""
    return modes_for(modes.period, math.ceil(highest + SOFT_EDGE * modes.period))


def pixel_modes(modes: Modes, places: Iterable[Places], weights: Iterable[Reals], backend: Backend) -> Array:
    """Of the density of some exposures' pixels, which are placed on the modes' grid."""
    found, factors = backend.zeros(modes.highest), backend.put_modes(modes.rough_grid_factors)
    for at, values in zip(places, weights):
        backend.spread(backend.put(values), at, [(factors[None], found[None])])
    return found


def density_modes(modes: Modes, view: View, backend: Backend) -> Array:
    """Of a view's pixels, with their weights."""
    weights = np.ones(view.xy.shape[1], np.float32) if view.gains is None else view.gains**2
    return pixel_modes(modes, [backend.place(view.xy, modes.period, modes.grid_size)], [weights], backend)


def density_weighting(backend: Backend, psf: Complexes, fine: Modes, density: Array, mean: float = 1) -> Weighting:
    """P* D P. The density's modes beyond the fine ones are left out, and its mean is multiplied by `mean`."""
    factors = fine.image_factors.copy()
    factors[fine.highest, 0] *= mean
    products = [(backend.put_modes(factors[None]), density[None])]
    return Weighting(backend, psf, backend.image_weights(fine.grid_size, products), fine.grid_size)


class DensityOperator:
    """For views of one term, with densities on the `fine` modes. Modes beyond `highest` keep only their diagonal."""

    def __init__(
        self,
        modes: Modes,
        views: Sequence[View],
        fine: Modes,
        densities: Sequence[Array],
        highest: int,
        backend: Backend,
    ) -> None:
        rest = response(modes, views)
        inner_band(rest, highest)[...] = 0
        self._backend, self._rest = backend, backend.put_factors(rest)
        self._products = [
            density_weighting(backend, inner_band(view.psf[0], highest), fine, density)
            for view, density in zip(views, densities)
        ]

    def normal(self, sky: Array) -> Array:
        out = self._backend.scaled(self._rest, sky)
        for product in self._products:
            product.add(sky, out)
        return out
