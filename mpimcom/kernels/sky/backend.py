"""All that the Sky kernel's iterations ask of the machine. `cpu.py` is the one back end so far.

The operator and the solver touch a back end's arrays through these methods and through `*`, `+`, `-`, `copy` and
slices alone. Setting a tile up, and making images of its solutions, are done with numpy.
"""

from collections.abc import Iterable, Sequence
from typing import Any, Protocol

import numpy as np

from mpimcom.arrays import Float64, Reals, Stored

Array = Any  # of the back end: modes (2K + 1, K + 1), a stack of them, or an exposure's pixels
Grid = Any  # these three are in whatever form suits the back end
Places = Any
Weights = Any


class Backend(Protocol):
    """A grid is periodic, has a size from `modes.grid_size`, and lasts until the next call that returns one."""

    dtype: np.dtype[Any]  # of real numbers

    def put(self, array: Stored) -> Array:
        """On the back end, in its precision. That may be the array itself."""

    def get(self, array: Array) -> Any:
        """As a numpy array."""

    def zeros(self, shape: tuple[int, ...], name: str = "") -> Array:
        """Complex. With a name, it may take the place of the last array of that name."""

    def dot(self, a: Array, b: Array) -> float:
        """Of two skies, in which a mode with kx > 0 counts twice."""

    def combine(self, out: Array, keep: float, factor: float, other: Array) -> None:
        """out = keep × out + factor × other."""

    def scale(self, factors: Array, sky: Array) -> Array:
        """Multiply each mode by a real factor, in place."""

    def make_real(self, modes: Array) -> Array:
        """See `modes.make_real`."""

    def add_times_position(self, modes: Array, axis: int, out: Array) -> None:
        """Add the sky times `variation.SAWTOOTH`'s x (axis 0) or y."""

    def to_grid(self, size: int, products: Sequence[tuple[Array, Array]]) -> Grid:
        """The unnormalised inverse FFT of Σ factors × skies, for one or two pairs of stacks.

        Of a pair, the narrower band counts. The first pair's is the widest.
        """

    def image(self, size: int, products: Sequence[tuple[Array, Array]]) -> Reals:
        """The same as a numpy array, (y, x)."""

    def add_from_grid(self, grid: Grid, products: Sequence[tuple[Array, Array]]) -> None:
        """The transpose of `to_grid`, added to the second stack of each pair."""

    def weights(self, image: Reals) -> Weights:
        """Prepare a weight for each cell of a grid."""

    def add_weighted(self, factors: Array, weights: Weights, sky: Array, out: Array) -> None:
        """`to_grid`, a product with the weights, and `add_from_grid`, with the same factors on both ways."""

    def weighted_squares(self, factors: Array, weights: Weights, sky: Array) -> tuple[float, float]:
        """The sum and the greatest of the squares of that weighted grid."""

    def place(self, xy: Float64, period: float, size: int) -> Places:
        """Prepare pixels at (2, n) positions from the middle of a grid that is `period` wide."""

    def sample(self, grid: Grid, places: Places) -> Array:
        """Interpolate with `gridding.kernel`."""

    def spread(self, size: int, pixels: Iterable[tuple[Places, Array]]) -> Grid:
        """The transpose of `sample`, summed over some exposures' places and values."""

    def resample(self, grid: Grid, places: Places, weights: Array = None) -> Grid:
        """`sample`, a product with each pixel's weight if there are any, and `spread`."""
