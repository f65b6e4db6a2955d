"""Layers that are nearly multiples of others, such as the same galaxies with another shear.

The one's sky is then a good start for the other, which is still solved to its own tolerance.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpimcom.arrays import Float32

_UNEXPLAINED = 0.1  # the share of a layer's power beyond which a start costs more than it saves


class Likeness(NamedTuple):
    layer: int
    factor: float


def like_layers(values: Sequence[Float32]) -> dict[int, Likeness]:
    """For each layer that has one, the most alike of the earlier layers that have none. `values` are by exposure."""
    if (count := len(values[0])) == 1:
        return {}
    products = np.zeros((count, count))
    for part in values:
        exact = part.astype(np.float64)  # in any unit, the squares stay in its range
        products += exact @ exact.T
    sizes = np.sqrt(products.diagonal())
    explained, found = (products / np.maximum(np.outer(sizes, sizes), 1e-300)) ** 2, dict[int, Likeness]()
    for layer in range(1, count):
        best = max((other for other in range(layer) if other not in found), key=explained[layer].__getitem__)
        if explained[layer, best] > 1 - _UNEXPLAINED:
            found[layer] = Likeness(best, float(products[layer, best] / products[best, best]))
    return found
