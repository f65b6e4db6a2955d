"""The difference of two halves of a tile's exposures, which holds their noise and none of the sky."""

from collections.abc import Sequence

import numpy as np

from mpimcom.arrays import Complexes, Reals
from mpimcom.kernels.sky.tile import Tile


def _signs(weights: Sequence[float]) -> list[int]:
    """Deal the exposures, the heaviest first, to whichever half is lighter."""
    signs = [0] * len(weights)
    balance = 0.0
    for exposure in np.argsort(weights, kind="stable")[::-1]:
        signs[exposure] = -1 if balance > 0 else 1
        balance += signs[exposure] * weights[exposure]
    return signs


def halves_difference(tile: Tile, values: Sequence[Reals], sky: Complexes) -> Complexes:
    """Return the modes of a rough coadd of the residuals from `sky`, with one half of the exposures negated.

    Half of the exposures may not sample the sky, so they can't be coadded alone. The residuals lack the noise that the
    sky has taken up. The same steps on a layer of known noise tell how much that is.
    """
    backend, operator = tile.backend, tile.operator
    signs = _signs([view.gain**2 * view.xy.shape[1] for view in tile.views])
    models = operator.forward(backend.put_modes(sky))
    signed = (sign * (backend.put(part) - model) for sign, part, model in zip(signs, values, models))
    return backend.get_modes(operator.transposed(signed)) * tile.diagonal * tile.target
