"""All that the Sky kernel's iterations ask of the machine. `cpu.py` is the one back end so far.

The operator and the solver touch a back end's arrays through these methods and through `+`, `-`, a product with a
number, `copy`, and indices into a stack alone. Setting a tile up, and making its images, are done with numpy.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from mpimcom.arrays import Complexes, Float64, Reals

Array = Any  # of the back end: a sky's modes, a stack of them, or an exposure's pixels
Factors = Any  # a real number for each mode. These three are in whatever form suits the back end
Places = Any
Weights = Any
# Σ factors × skies, as one or two pairs of stacks. The factors' band counts, and the first pair's is the widest.
Products = Sequence[tuple[Array, Array]]


class Backend(Protocol):
    """A grid is periodic, and has a size from `modes.grid_size`. Factors may have a narrower band than a sky."""

    dtype: np.dtype[Any]  # of real numbers

    def put(self, pixels: Reals) -> Array:
        """On the back end, in its precision. That may be the array itself."""

    def get(self, pixels: Array) -> Reals:
        """As a numpy array."""

    def put_modes(self, modes: Complexes | Reals, factors: Factors = None, highest: int | None = None) -> Array:
        """A copy of modes (2K + 1, K + 1), or of a stack of them. It may be scaled, and cut to a lower K."""

    def get_modes(self, sky: Array) -> Complexes:
        """As a numpy array."""

    def put_factors(self, factors: Reals) -> Factors: ...

    def zeros(self, highest: int, terms: int = 0, name: str = "") -> Array:
        """A sky, or a stack of so many. With a name, it may take the place of the last array of that name."""

    def dot(self, a: Array, b: Array) -> float:
        """Of two skies, in which a mode with kx > 0 counts twice."""

    def combine(self, out: Array, keep: float, *terms: tuple[float, Array]) -> None:
        """out = keep × out + Σ factor × sky, for one or two such terms."""

    def scaled(self, factors: Factors, sky: Array) -> Array:
        """A new sky, on the factors' band."""

    def add_scaled(self, factors: Factors, sky: Array, out: Array) -> None: ...

    def make_real(self, modes: Array) -> Array:
        """See `modes.make_real`."""

    def add_times_position(self, modes: Array, axis: int, out: Array) -> None:
        """Add the sky times `variation.SAWTOOTH`'s x (axis 0) or y."""

    def image(self, size: int, products: Products) -> Reals:
        """The products' grid, which is their unnormalised inverse FFT, as a numpy array (y, x)."""

    def weights(self, image: Reals) -> Weights:
        """Prepare a weight for each cell of a grid."""

    def image_weights(self, size: int, products: Products) -> Weights:
        """The `weights` of an `image`."""

    def add_weighted(self, factors: Array, weights: Weights, sky: Array, out: Array) -> None:
        """Add the transpose of making a grid, applied to the weighted grid, with the same factors on both ways."""

    def weighted_squares(self, factors: Array, weights: Weights, sky: Array) -> tuple[float, float]:
        """The sum and the greatest of the squares of that weighted grid."""

    def place(self, xy: Float64, period: float, size: int) -> Places:
        """Prepare pixels at (2, n) positions from the middle of a grid that is `period` wide."""

    def sample(self, products: Products, places: Places) -> Array:
        """Interpolate their grid with `gridding.kernel`."""

    def spread(self, values: Array, places: Places, sums: Products) -> None:
        """The transpose of `sample`, added to the second stack of each pair."""

    def resample(self, products: Products, places: Places, weights: Array, sums: Products) -> None:
        """`sample`, a product with each pixel's weight unless those are None, and `spread`."""
