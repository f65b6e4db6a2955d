"""A model of the sky that follows changing pixel weights, for telling what each pixel should have been."""

from collections.abc import Sequence

import numpy as np

from mpimcom.arrays import Complexes, Float32, Reals
from mpimcom.kernels.sky.cpu import Cpu
from mpimcom.kernels.sky.modes import Modes, make_real
from mpimcom.kernels.sky.operator import SkyOperator, View, response
from mpimcom.workspace import Workspace


class SkyFit:
    """Conjugate gradients on (GᵀWG + κ) s = GᵀWI, from wherever the last steps ended."""

    def __init__(
        self, modes: Modes, views: Sequence[View], values: Sequence[Float32], kappa: float, workspace: Workspace
    ) -> None:
        self._operator, self._kappa = SkyOperator(modes, views, Cpu(np.float32, workspace)), np.float32(kappa)
        self._preconditioner = (1 / (response(modes, views) + kappa)).astype(np.float32)
        self._sky: Complexes = np.zeros(modes.shape, np.complex64)
        self.residuals = [part.copy() for part in values]  # of every pixel, whatever its weight

    def improve(self, weights: Sequence[Reals], steps: int) -> None:
        direction, rho, dot = np.zeros_like(self._sky), np.inf, self._operator.backend.dot
        for _ in range(steps):
            pulls = (weight * residual for weight, residual in zip(weights, self.residuals))
            gradient = make_real(self._operator.transposed(pulls) - self._kappa * self._sky)
            smoothed = self._preconditioner * gradient
            previous, rho = rho, dot(gradient, smoothed)
            if not rho > 0:
                return
            direction = smoothed + np.float32(rho / previous) * direction
            changes = list(self._operator.forward(direction))
            curvature = sum(np.sum(weight * change**2, dtype=np.float64) for weight, change in zip(weights, changes))
            alpha = np.float32(rho / (curvature + float(self._kappa) * dot(direction, direction)))
            self._sky += alpha * direction
            for residual, change in zip(self.residuals, changes):
                residual -= alpha * change
