"""One tile's equations, and the coadd of a layer on it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpimcom.arrays import Complexes, Reals
from mpimcom.kernels.mapping import Mapper
from mpimcom.kernels.sky.holes import HOLE, HoleSolver, distance_to_data
from mpimcom.kernels.sky.modes import Modes
from mpimcom.kernels.sky.operator import SkyOperator, View, response
from mpimcom.kernels.sky.solver import Solved, Stop, solve
from mpimcom.kernels.workspace import Workspace

_GAP = 1.0  # native pixels from the nearest input pixel, beyond which Σ climbs steeply
_NOISE_FLOOR = 0.1  # of a layer's rms, for layers that have sources but no noise


class Tile:
    """`target` is Γ's transform, and `kappa` is in the units of ∫Γ² over native pixels."""

    def __init__(
        self,
        modes: Modes,
        views: Sequence[View],
        target: Complexes,
        kappa: float,
        most_steps: int,
        workspace: Workspace,
        float64: bool = False,
        mapper: Mapper = map,
    ) -> None:
        self.modes, self.views, self.target, self.kappa, self.most_steps = modes, views, target, kappa, most_steps
        self.response = response(modes, views)
        self.preconditioner = (1 / (self.response + kappa)).astype(np.float32)
        distance = distance_to_data(modes, views)
        self.has_gaps = bool(distance.max() > _GAP)
        holed = bool(distance.max() > HOLE)
        self._holes = HoleSolver(modes, views, kappa, distance, mapper) if holed else None
        self.float64 = float64 or holed  # a hole amplifies rounding errors as it does noise
        self.rough = SkyOperator(modes, views, np.float64 if float64 else np.float32, workspace)
        self.exact = SkyOperator(modes, views, np.float64, workspace) if holed and not float64 else self.rough
        self._noise_gain = modes.norm(target * np.sqrt(self.response) * self.preconditioner)

    def _precondition(self, residual: Complexes) -> Complexes:
        smoothed = self.preconditioner * residual
        return smoothed + self._holes(residual) if self._holes else smoothed

    def coadd(self, values: Sequence[Reals], tolerance: float) -> Solved:
        """Return the modes of H for one layer's pixels. The rms error is under `tolerance` times H's noise."""
        sample = np.concatenate([part[:: 1 + part.size // 4096] for part in values]).astype(np.float64)
        spread = 1.4826 * np.median(np.abs(sample - np.median(sample)))
        rms = math.sqrt(sum(np.square(part, dtype=np.float64).sum() for part in values) / sum(map(len, values)))
        scale = max(float(spread), _NOISE_FLOOR * rms) or 1.0
        rhs = self.exact.transposed(part / np.float64(scale) for part in values)
        stop = Stop(self.target, tolerance * self._noise_gain, False, self.most_steps)
        solved = solve(self.exact, self.kappa, self._precondition, rhs, stop)
        return replace(solved, sky=solved.sky * self.target * np.float64(scale))

    def solve_roughly(self, rhs: Complexes, gauge: Reals | Complexes, tolerance: float) -> Solved:
        stop = Stop(gauge, tolerance, True, self.most_steps)
        return solve(self.rough, self.kappa, self._precondition, rhs, stop)
