"""A model of the sky that follows changing pixels and weights, for telling what each pixel should have been."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from mpimcom.arrays import Complexes, Float32, Reals
from mpimcom.kernels.sky.backend import Array
from mpimcom.kernels.sky.cpu import Cpu
from mpimcom.kernels.sky.modes import Modes
from mpimcom.kernels.sky.operator import SkyOperator, View, response
from mpimcom.kernels.sky.solver import Equations, Stop, solve
from mpimcom.workspace import Workspace

_SETTLED = 4.0  # in χ², over all the pixels of a tile: a step that gains less moves none of them by 2σ


class SkyFit:
    """Steps of the coadd's solver on (GᵀWG + κ) s = GᵀWI, from wherever the last ones ended."""

    def __init__(self, modes: Modes, views: Sequence[View], kappa: float, workspace: Workspace) -> None:
        self._backend = Cpu(np.float32, workspace)
        self._operator, self._kappa = SkyOperator(modes, views, self._backend), np.float32(kappa)
        self._diagonal = self._backend.put_factors(1 / (response(modes, views) + self._kappa))
        self._sky = self._backend.zeros(modes.highest)
        self.models: list[Float32] = [np.zeros(view.xy.shape[1], np.float32) for view in views]

    @property
    def sky(self) -> Complexes:
        return self._backend.get_modes(self._sky)

    def improve(self, values: Sequence[Reals], weights: Sequence[Reals], steps: int) -> None:
        weights = [self._backend.put(weight) for weight in weights]

        def apply(sky: Array, leeway: float) -> Array:
            product = self._operator.normal(sky, weights)
            self._backend.combine(product, 1, (float(self._kappa), sky))
            return product

        pulls = (weight * (part - model) for weight, part, model in zip(weights, values, self.models))
        rhs, precondition = self._operator.transposed(pulls), partial(self._backend.scaled, self._diagonal)
        self._backend.combine(rhs, 1, (-float(self._kappa), self._sky))
        equations = Equations(self._backend, self._operator.modes.highest, apply, precondition)
        self._sky += solve(equations, rhs, Stop.after(steps, least_gain=_SETTLED)).sky
        self.models = list(self._operator.forward(self._sky))
