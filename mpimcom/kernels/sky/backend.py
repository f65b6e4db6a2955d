"""All that the Sky kernel's iterations ask of the machine. `cpu.py` is the one back end so far.

The operator and the solver touch a back end's arrays through these methods and through `*`, `+`, `-` and slices
alone. Setting a tile up, and making images of its solutions, are done with numpy.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from mpimcom.arrays import Float64, Stored

Array = Any  # of the back end: modes (2K + 1, K + 1), a stack of them, a grid, or an exposure's pixels
Places = Any


class Backend(Protocol):
    """A grid is periodic, and lasts until the next call that returns one."""

    dtype: np.dtype[Any]  # of real numbers

    def put(self, array: Stored) -> Array:
        """A copy on the back end, in its precision."""

    def get(self, array: Array) -> Any:
        """As a numpy array."""

    def zeros(self, shape: tuple[int, ...], name: str = "") -> Array:
        """Complex. With a name, it may take the place of the last array of that name."""

    def dot(self, a: Array, b: Array) -> float:
        """Of two skies, in which a mode with kx > 0 counts twice."""

    def combine(self, out: Array, keep: float, factor: float, other: Array) -> None:
        """out = keep × out + factor × other."""

    def make_real(self, modes: Array) -> Array:
        """See `modes.make_real`."""

    def add_times_position(self, modes: Array, axis: int, out: Array) -> None:
        """Add the sky times `variation.SAWTOOTH`'s x (axis 0) or y."""

    def to_grid(self, size: int, products: Sequence[tuple[Array, Array]]) -> Array:
        """The unnormalised inverse FFT of Σ factors × skies, for pairs of stacks.

        A pair's factors may have a narrower band than its skies. The first pair's factors have the widest.
        """

    def add_from_grid(self, grid: Array, products: Sequence[tuple[Array, Array]]) -> None:
        """The transpose of `to_grid`, added to the second stack of each pair."""

    def place(self, cells: Float64, size: int) -> Places:
        """Prepare pixels at (2, n) positions from 0 to `size`."""

    def sample(self, grid: Array, places: Places) -> Array:
        """Interpolate with the kernel whose transform is `gridding.kernel_transform`."""

    def spread(self, size: int, places: Places, values: Array) -> Array:
        """The transpose of `sample`."""

    def resample(self, grid: Array, places: Places, weights: Array = None) -> Array:
        """`sample`, a product with each pixel's weight if there are any, and `spread`."""
