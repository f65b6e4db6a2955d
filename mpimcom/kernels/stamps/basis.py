"""A small basis for b. It is smooth across a stamp, so Σ and U need far fewer solves than there are outputs."""

from dataclasses import dataclass

import numpy as np

from mpimcom.arrays import Float64, Integers, Reals

_CHUNK = 128  # inputs at a time, to stay in cache


@dataclass(frozen=True)
class Basis:
    """Mode k is axis[:, along_y[k]] ⊗ axis[:, along_x[k]]. `coefficients` is (input, mode)."""

    axis: Float64
    along_y: Integers
    along_x: Integers
    coefficients: Float64

    @property
    def rank(self) -> int:
        return len(self.along_x)

    @classmethod
    def of(cls, b: Float64, dropped: float) -> "Basis":
        """Leave out modes that hold, in all, no more than `dropped` of Σ b²."""
        side = b.shape[1]
        step = max(1, len(b) // 512)
        sample = b[::step]
        lines = np.concatenate([sample, sample.transpose(0, 2, 1)]).reshape(-1, side)
        axis = np.linalg.eigh(lines.T @ lines)[1][:, ::-1].copy()
        energy = ((axis.T @ sample @ axis) ** 2).sum(0).ravel() * step
        order = np.argsort(energy, kind="stable")
        needless = min(np.count_nonzero(np.cumsum(energy[order]) < dropped), energy.size - 1)
        along_y, along_x = np.divmod(np.sort(order[needless:]), side)
        axis = np.ascontiguousarray(axis[:, : max(along_y.max(), along_x.max()) + 1])
        width = axis.shape[1]
        coefficients = np.empty((len(b), len(along_x)))
        for start in range(0, len(b), _CHUNK):
            part = (b[start : start + _CHUNK].reshape(-1, side) @ axis).reshape(-1, side, width)
            part = (axis.T @ part).reshape(-1, width * width)
            coefficients[start : start + _CHUNK] = part[:, along_y * width + along_x]
        return cls(axis, along_y, along_x, coefficients)

    def diagonal(self, matrix: Reals) -> Float64:
        """Return the diagonal, over output pixels, of a matrix given over modes."""
        side, width = self.axis.shape
        square = np.zeros((width, width, self.rank))
        square[self.along_y, self.along_x] = matrix
        image = self.axis @ (self.axis @ square.reshape(width, -1)).reshape(side, width, -1)
        return np.einsum("yxk,yk,xk->yx", image, self.axis[:, self.along_y], self.axis[:, self.along_x]).ravel()
