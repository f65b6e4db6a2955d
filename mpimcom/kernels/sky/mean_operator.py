"""GᵀG as it would be if all exposures had one PSF: two FFTs, however many exposures there are."""

from collections.abc import Sequence

import numpy as np

from mpimcom.kernels.sky.backend import Array, Backend
from mpimcom.kernels.sky.modes import Modes
from mpimcom.kernels.sky.operator import View, response
from mpimcom.kernels.sky.weighting import Weighting

_FINER = 1.65  # than the operator's grid. Twice would be exact, but the corners of the band hold no light


class MeanOperator:
    """P* D P, where P is the mean PSF and D the density of all pixels, plus the diagonal that the mean lacks."""

    def __init__(self, modes: Modes, views: Sequence[View], backend: Backend) -> None:
        counts = [view.xy.shape[1] for view in views]
        weight = sum(count * view.gain**2 for count, view in zip(counts, views))
        mean = sum(np.float32(count * view.gain / weight) * view.psf[0] for count, view in zip(counts, views))
        fine = Modes(modes.period, int(_FINER * modes.highest))
        size, density = fine.grid_size, backend.zeros(fine.shape)
        pixels = (
            (backend.place(view.xy, modes.period, size), backend.put(np.full(count, view.gain**2, np.float32)))
            for count, view in zip(counts, views)
        )
        spread = backend.spread(size, pixels)
        backend.add_from_grid(spread, [(backend.put(fine.to_grid[None] + 0j), density[None])])
        factors = backend.put(fine.soft_edge[None] / modes.period + 0j)
        self._product = Weighting(
            backend, np.asarray(mean), backend.image(size, [(factors, density[None])])
        )
        self._backend = backend
        self._rest = backend.put(response(modes, views) - weight / modes.period**2 * np.abs(mean) ** 2)

    def normal(self, sky: Array) -> Array:
        out = self._backend.scaled(self._rest, sky)
        self._product.add(sky, out)
        return out
