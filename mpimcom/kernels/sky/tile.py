"""One tile's equations, and the coadd of a layer on it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpimcom.arrays import Array
from mpimcom.kernels.sky.modes import Modes
from mpimcom.kernels.sky.operator import SkyOperator, View
from mpimcom.kernels.sky.solver import Solved, Stop, solve
from mpimcom.kernels.workspace import Workspace

TAPER = 10.0  # native pixels
_HOLE = 1.5  # an empty square this wide, in native pixels, is a gap that no exposure bridges
_NOISE_FLOOR = 0.1  # of a layer's rms, for layers that have sources but no noise


def taper(xy: Array, period: float, width: float = TAPER) -> Array:
    """Fades the values to zero at the square's edge, where they would wrap onto unrelated sky."""
    depth = np.clip((period / 2 - np.abs(xy)) / width, 0, 1)
    return (depth - np.sin(2 * np.pi * depth) / (2 * np.pi)).prod(0)


def scattered_order(count: int) -> Array:
    """Interleave eight stretches of a list. Neighbouring pixels write to the same grid cells, and would wait."""
    return np.argsort(np.arange(count) % max(-(-count // 8), 1), kind="stable")


def has_hole(views: Sequence[View], period: float) -> bool:
    size = int(2 * period / _HOLE)
    filled = np.zeros((size, size), bool)
    for view in views:
        column, row = np.clip(((view.xy / period + 0.5) * size).astype(int), 0, size - 1)
        filled[row, column] = True
    filled = filled[1:] | filled[:-1]
    return not (filled[:, 1:] | filled[:, :-1])[2:-2, 2:-2].all()


class Tile:
    """`target` is Γ's transform, and `kappa` is in the units of ∫Γ² over native pixels."""

    def __init__(
        self, modes: Modes, views: Sequence[View], target: Array, kappa: float, most_steps: int, workspace: Workspace,
        float64: bool = False,
    ) -> None:  # fmt: skip
        self.modes, self.views, self.target, self.kappa, self.most_steps = modes, views, target, kappa, most_steps
        self.response = np.zeros(modes.shape)  # the diagonal of GᵀG
        for view in views:
            self.response += view.xy.shape[1] / modes.period**2 * np.abs(view.psf[0]) ** 2
        self.preconditioner = 1 / (self.response + kappa)
        # In a hole only κ holds the sky. Those modes are far from the preconditioner's guess: they need float64,
        # and for some √(condition number) steps they hardly move, which would pass for convergence.
        self.holed = holed = has_hole(views, modes.period)
        self.least_steps = min(int(math.sqrt(self.response.max() / kappa)), most_steps) if holed else 0
        self.float64 = float64 or holed
        self.rough = SkyOperator(modes, views, np.float64 if float64 else np.float32, workspace)
        self.exact = SkyOperator(modes, views, np.float64, workspace) if holed and not float64 else self.rough
        self._noise_gain = modes.norm(target * np.sqrt(self.response) * self.preconditioner)

    def coadd(self, values: Sequence[Array], tolerance: float) -> Solved:
        """Return the modes of H for one layer's pixels. The rms error is under `tolerance` times H's noise."""
        sample = np.concatenate([part[:: 1 + part.size // 4096] for part in values]).astype(np.float64)
        spread = 1.4826 * np.median(np.abs(sample - np.median(sample)))
        rms = math.sqrt(sum(np.square(part, dtype=np.float64).sum() for part in values) / sum(map(len, values)))
        scale = max(float(spread), _NOISE_FLOOR * rms) or 1.0
        rhs = self.exact.transposed(part / np.float64(scale) for part in values)
        stop = Stop(self.target, tolerance * self._noise_gain, False, self.least_steps, self.most_steps)
        solved = solve(self.exact, self.kappa, self.preconditioner, rhs, stop)
        return replace(solved, sky=solved.sky * self.target * np.float64(scale))

    def solve_roughly(self, rhs: Array, gauge: Array, tolerance: float) -> Solved:
        stop = Stop(gauge, tolerance, True, self.least_steps, self.most_steps)
        return solve(self.rough, self.kappa, self.preconditioner, rhs, stop)
