"""One tile's equations, and the coadd of a layer on it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from mpimcom.arrays import Complexes, Reals
from mpimcom.kernels.sky.backend import Array, Backend
from mpimcom.kernels.sky.coverage import Coverage
from mpimcom.kernels.sky.mean_operator import MeanOperator
from mpimcom.kernels.sky.modes import Modes
from mpimcom.kernels.sky.operator import SkyOperator, View, alike, blended, response
from mpimcom.kernels.sky.solver import Equations, Solved, Stop, few_steps, solve
from mpimcom.kernels.sky.weighting import Weighting

_NOISE_FLOOR = 0.1  # of a layer's rms, for layers whose sources dwarf their noise
_PEAK_ALLOWANCE = 8.0  # the greatest error, over the tolerance for its rms
_FAINT_TARGET = 1e-3  # of Γ's transform, where errors stop counting
_ALIKE = 0.12  # the share by which PSFs may differ, and yet be taken as one for the maps
_INNER_STEPS, _LEAST_NESTED = 4, 4  # and the exposures from which an exact step costs several of those
_LEAST_TRUSTED = 1e-3  # of a tile's area


class Tile:
    """`target` is Γ's transform, and `kappa` is in the units of ∫Γ² over native pixels.

    Errors count within `reach` of the centre, along x and y.
    """

    def __init__(
        self,
        modes: Modes,
        views: Sequence[View],
        target: Complexes,
        kappa: float,
        most_steps: int,
        backend: Backend,
        reach: float = math.inf,
    ) -> None:
        self.modes, self.views, self.target, self.kappa, self.most_steps = modes, views, target, kappa, most_steps
        self.backend, self.operator, self.reach = backend, SkyOperator(modes, views, backend), reach
        self.response = response(modes, views)
        self.diagonal = 1 / (self.response + kappa)
        self._diagonal = backend.put(self.diagonal)
        self.coverage = coverage = Coverage(self.operator, views, self.response)
        self._prior, self._local = coverage.prior(), coverage.preconditioner(kappa)
        trust = coverage.trust(reach)
        trust = trust if trust.any() else np.ones_like(trust)
        self._gauge = Weighting.rough(backend, target, trust, _FAINT_TARGET)
        self._trusted = max(float((trust > 0).mean()), _LEAST_TRUSTED)
        self._noise_gain = modes.norm(target * np.sqrt(self.response) * self.diagonal)

    @cached_property
    def _groups(self) -> list[list[int]]:
        return alike(self.views, _ALIKE)

    @cached_property
    def rough_views(self) -> list[View]:
        """Exposures with like PSFs, taken as one. That serves whatever needs only two digits."""
        return [blended([self.views[k] for k in group]) for group in self._groups]

    @cached_property
    def rough_operator(self) -> SkyOperator:
        if len(self._groups) == len(self.views):
            return self.operator.steady()
        return SkyOperator(self.modes, self.rough_views, self.backend)

    def size(self, sky: Array) -> float:
        """The norm of Γ * s, as if all of the tile were like the part that matters.

        The last errors gather in the few places where masks coincide, and would show as seams. So peaks count too.
        """
        norm, peak = self._gauge.norms(sky)
        return max(norm / math.sqrt(self._trusted), peak / _PEAK_ALLOWANCE)

    def add_prior(self, sky: Array, out: Array) -> Array:
        """Add what the equations have beside GᵀG s."""
        self.backend.combine(out, 1, self.kappa, sky)
        if self._prior:
            self._prior.add(sky, out)
        return out

    def _precondition(self, residual: Array) -> Array:
        smoothed = self.backend.scaled(self._diagonal, residual)
        self._local.add(residual, smoothed)
        return smoothed

    def equations(self, operator: SkyOperator) -> Equations:
        def apply(operator: SkyOperator, sky: Array) -> Array:
            return self.add_prior(sky, operator.normal(sky))

        exact, rough = partial(apply, operator), partial(apply, operator.steady())
        return Equations(self.backend, exact, self._precondition, rough, operator.variation)

    @cached_property
    def _nested(self) -> Equations:
        """The exact equations, with a few steps on the exposures' mean PSF as their preconditioner."""
        exact, mean = self.equations(self.operator), MeanOperator(self.modes, self.views, self.backend)
        inner = replace(exact, apply=lambda sky: self.add_prior(sky, mean.normal(sky)))
        return replace(exact, precondition=partial(few_steps, inner, _INNER_STEPS), is_nested=True)

    def _solve_from(self, start: Complexes | None, rhs: Array, stop: Stop, operator: SkyOperator) -> Solved:
        """The solution's sky is a numpy array."""
        is_worth_nesting = operator is self.operator and len(self.views) >= _LEAST_NESTED
        equations, backend = self._nested if is_worth_nesting else self.equations(operator), self.backend
        if start is not None:
            rhs = rhs - equations.apply(backend.put(start))
        solved = solve(equations, rhs, stop)
        return replace(solved, sky=backend.get(solved.sky) + (0 if start is None else start))

    def coadd(
        self,
        values: Sequence[Reals],
        tolerance: float,
        heard: Callable[[float], None] = Stop.heard,
        start: Complexes | None = None,
        is_rough: bool = False,
    ) -> Solved:
        """Return the modes of H for one layer's pixels."""
        solved = self.fit(values, tolerance, heard, start, is_rough)
        return replace(solved, sky=solved.sky * self.target)

    def fit(
        self,
        values: Sequence[Reals],
        tolerance: float,
        heard: Callable[[float], None] = Stop.heard,
        start: Complexes | None = None,
        is_rough: bool = False,
    ) -> Solved:
        """Return the sky behind some pixels. The rms error that it gives H is under `tolerance` times H's noise.

        A layer that is mostly blank has no noise, and its rms stands in. `start` is a sky that is nearly right.
        """
        sample = np.concatenate([part[:: 1 + part.size // 4096] for part in values]).astype(np.float64)
        spread = 1.4826 * np.median(np.abs(sample - np.median(sample)))
        rms = math.sqrt(sum(np.square(part, dtype=np.float64).sum() for part in values) / sum(map(len, values)))
        scale = np.float64(max(float(spread), _NOISE_FLOOR * rms) if spread else rms or 1.0)
        operator = self.rough_operator if is_rough else self.operator
        if is_rough:
            values = [np.concatenate([values[k] for k in group]) for group in self._groups]
        rhs = operator.transposed(self.backend.put(part / scale) for part in values)
        stop = Stop(self.size, tolerance * self._noise_gain, False, self.most_steps, heard)
        solved = self._solve_from(None if start is None else start / np.float32(scale), rhs, stop, operator)
        return replace(solved, sky=solved.sky * scale)

    def total_weight(self, tolerance: float, heard: Callable[[float], None] = Stop.heard) -> Solved:
        """Return the modes of T, the coadd of a flat sky, to an rms error of `tolerance`. It starts from the mean."""
        backend, centre = self.backend, (self.modes.highest, 0)
        rhs = self.operator.transposed(backend.put(np.full(view.xy.shape[1], view.gain)) for view in self.views)
        start = np.zeros(self.modes.shape, complex)
        start[centre] = backend.get(rhs)[centre].real * self.diagonal[centre]
        stop = Stop(self.size, tolerance * self.modes.period, False, self.most_steps, heard)
        solved = self._solve_from(start, rhs, stop, self.operator)
        return replace(solved, sky=solved.sky * self.target)
