"""The Cholesky factor of A + κ. Neighbouring stamps share most of their pixels, and that part of the factor."""

from typing import Any

import numpy as np

from mpimcom.arrays import Float64, Reals
from mpimcom.kernels.stamps import blas
from mpimcom.kernels.stamps.system import System
from mpimcom.kernels.stamps.thin_product import PANEL, add_product, widened
from mpimcom.workspace import Workspace

_EIGENVALUE_TOLERANCE = 1e-7


class Factor:
    """Factors, one after another, the systems of one call of `select`."""

    def __init__(self, workspace: Workspace, capacity: int) -> None:
        self._workspace, self._capacity = workspace, capacity
        self._held: tuple[float, Any] | None = None  # the κ and type for which the shared part is factored
        self.lower = self._storage = np.empty((0, 0))
        self.flops = 0.0

    def compute(self, system: System, kappa: float, dtype: Any) -> bool:
        """Return False if A + κ is not positive definite in this precision."""
        n = len(system)
        done = system.selection.shared if self._held == (kappa, dtype) else 0
        self._held = None
        stride = -(-self._capacity // 32) * 32 + 16  # never a large power of two, which would thrash the cache
        self._storage = storage = self._workspace.array("factor", (self._capacity, stride), dtype)
        system.fill(storage, skip=done)
        self.lower = lower = storage.T[:n, :n]
        with system.watch("factor"):
            rest = np.arange(done, n)
            lower[rest, rest] += kappa
            self.flops += (n**3 - done**3) / 3
            if 0 < done < n:
                blas.divide_by_lower(lower[done:, :done], lower[:done, :done], transposed=True)
                blas.subtract_gram(lower[done:, done:], lower[done:, :done])
            if done < n and not blas.factor_lower(lower[done:, done:]):
                return False
        self._held = (kappa, dtype)
        return True

    def forward(self, x: Reals) -> None:
        """x ← L⁻¹ x, for C-ordered (input, column)."""
        blas.divide_by_lower(x.T, self.lower, transposed=True)

    def backward(self, x: Reals) -> None:
        blas.divide_by_lower(x.T, self.lower, transposed=False)

    def solve(self, x: Float64) -> Reals:
        """For a few columns."""
        work, flat = widened(x, self.lower.dtype), self._storage.ravel()
        within = np.arange(len(x))
        starts, panels = within * self._storage.shape[1], [slice(top, top + PANEL) for top in within[::PANEL]]
        for some in panels:  # the storage's rows are the factor's columns
            blas.divide_by_lower(work[some].T, self.lower[some, some], transposed=True)
            add_product(flat, within[some.stop :], starts[some], -work[some], work[some.stop :])
        for some in reversed(panels):
            later = np.zeros_like(work[some])
            add_product(flat, starts[some], within[some.stop :], work[some.stop :], later)
            work[some] -= later
            blas.divide_by_lower(work[some].T, self.lower[some, some], transposed=False)
        return work[:, : x.shape[1]]

    def repair(self, system: System, kappa: float) -> float:
        """After a failure, factor with the diagonal raised by |lowest eigenvalue of A|. Return the new κ.

        Any shift that factors turns that eigenvalue into the largest of the inverse, which Lanczos finds in few steps.
        """
        from scipy.sparse.linalg import LinearOperator, eigsh

        def factor_from(shift: float) -> float:
            while not self.compute(system, shift, np.float64):
                shift *= 4
                if not shift < 1e6 * system.norm:
                    raise FloatingPointError("A is not finite")
            return shift

        n = len(system)
        shift = factor_from(max(4 * kappa, 1e-5 * system.norm))
        with system.watch("solve"):
            inverse = LinearOperator((n, n), lambda x: self.solve(x.reshape(n, 1)), dtype=np.float64)
            start = np.random.default_rng(0).standard_normal(n)
            largest = eigsh(inverse, 1, v0=start, tol=_EIGENVALUE_TOLERANCE)[0][0] if n > 2 else 1 / shift
        # At κ = 0 the raised matrix would be singular, so the raise errs a little on the high side.
        lowest = abs(1 / largest - shift)
        return factor_from(max(kappa + lowest, lowest + 1e-5 * shift))
