"""One tile's equations, and the coadd of a layer on it."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from operator import add, sub

import numpy as np

from mpimcom.arrays import Complexes, Float64, Reals
from mpimcom.kernels.sky.backend import Array
from mpimcom.kernels.sky.coverage import Coverage
from mpimcom.kernels.sky.densities import DensityOperator, density_modes, fine_modes
from mpimcom.kernels.sky.modes import Modes, inner_band
from mpimcom.kernels.sky.operator import SkyOperator, View, alike, blended, mean_psf, response
from mpimcom.kernels.sky.polynomial import Polynomial
from mpimcom.kernels.sky.solver import Equations, Solved, Stop, solve
from mpimcom.kernels.sky.weighting import Weighting, strong_band

_NOISE_FLOOR = 0.1  # of a layer's rms, for layers whose sources dwarf their noise
_PEAK_ALLOWANCE = 8.0  # the greatest error, over the tolerance for its rms
_FAINT_TARGET = 1e-3  # of Γ's transform, where errors stop counting
_ALIKE = 0.12  # the share by which PSFs may differ, and yet be taken as one for the maps
_ROUGH_BAND = 0.1  # U is mostly the aliasing of modes whose response is near κ, or a little under it
_FAINTEST_RESPONSE = 1e-3  # of its peak, that counts whatever κ is
# The polynomial gains nothing from modes whose response is under this share of its peak, and under so many times κ.
_SMOOTHED_RESPONSE, _SMOOTHED_KAPPAS = 2e-6, 12.0
_THIN_SHARE = 0.03  # of a tile, that is thin or empty
_ALIASED_BAND = 0.7  # cycles to a pixel. Up to about here, the aliases are too faint to matter
_THIN_KAPPAS = 8.0  # times κ: the least response that the preconditioner assumes on a thin and aliased tile
_MEAN_SERVES = 0.5  # the share of the detail that the mean PSF must account for, to precondition alone
_LEAST_TRUSTED = 1e-3  # of a tile's area


class Tile:
    """`target` is Γ's transform, and `kappa` is in the units of ∫Γ² over native pixels.

    Errors count within `reach` of the centre, along x and y.
    """

    def __init__(
        self, operator: SkyOperator, target: Complexes, kappa: float, most_steps: int, reach: float = math.inf
    ) -> None:
        self.operator, self.target, self.kappa, self.most_steps, self.reach = operator, target, kappa, most_steps, reach
        self.modes, self.views, self.backend = modes, views, backend = operator.modes, operator.views, operator.backend
        self.response = response(modes, views)
        self.diagonal = 1 / (self.response + np.float32(kappa))
        self.coverage = coverage = Coverage(operator, self.response)
        self._holes = coverage.prior()
        self._prior = Weighting.of_image(backend, *self._holes) if self._holes else None
        trust = coverage.trust(reach)
        trust = trust if trust.any() else np.ones_like(trust)
        self._gauge = Weighting.rough(backend, target, trust, _FAINT_TARGET)
        self._trusted = max(float((trust > 0).mean()), _LEAST_TRUSTED)
        self._noise_gain = modes.norm(target * np.sqrt(self.response) * self.diagonal)

    @cached_property
    def is_partly_thin(self) -> bool:
        """There the solutions change fast from place to place, and come slowly."""
        return self.coverage.thin_share(self.reach) > _THIN_SHARE

    @cached_property
    def _groups(self) -> list[list[int]]:
        return alike(self.views, _ALIKE)

    @cached_property
    def rough_views(self) -> list[View]:
        """Exposures with like PSFs, taken as one. That serves whatever needs only two digits."""
        return [blended([self.views[k] for k in group]) for group in self._groups]

    @cached_property
    def rough_operator(self) -> SkyOperator:
        return SkyOperator(self.modes, self.rough_views, self.backend)

    def _band(self, kappas: float) -> int:
        """Where the response falls to so many times κ. Beyond, the data hardly couple one mode to another."""
        return strong_band(self.response, min(kappas * self.kappa / self.response.max(), _FAINTEST_RESPONSE))

    @cached_property
    def _fine(self) -> Modes:
        """What the densities leave out is less than κ, so that the rough equations stay positive."""
        return fine_modes(self.modes, 2 * self._band(1))

    @cached_property
    def _densities(self) -> list[Array]:
        """Of each rough view."""
        return [density_modes(self._fine, view, self.backend) for view in self.rough_views]

    def rough_image(self, sky: Complexes, x: Float64, y: Float64) -> Reals:
        """A sky's image on a grid of points. It is good to 10⁻⁴, and several times as quick as `Waves`."""
        backend, modes = self.backend, self.modes
        wrapped = ((line + modes.period / 2) % modes.period - modes.period / 2 for line in (x, y))
        places = backend.place(np.reshape(np.meshgrid(*wrapped), (2, -1)), modes.period, modes.grid_size)
        factors = backend.put_modes(modes.rough_grid_factors[None])
        return backend.get(backend.sample([(factors, backend.put_modes(sky[None]))], places)).reshape(y.size, -1)

    def rms(self, sky: Array) -> float:
        """The same as `size`, whatever the peaks."""
        return self._gauge.norms(sky)[0] / math.sqrt(self._trusted)

    def size(self, sky: Array) -> float:
        """The norm of Γ * s, as if all of the tile were like the part that matters.

        The last errors gather in the few places where masks coincide, and would show as seams. So peaks count too.
        """
        norm, peak = self._gauge.norms(sky)
        return max(norm / math.sqrt(self._trusted), peak / _PEAK_ALLOWANCE)

    def add_prior(self, sky: Array, out: Array) -> Array:
        """Add what the equations have beside GᵀG s."""
        self.backend.combine(out, 1, (self.kappa, sky))
        if self._prior:
            self._prior.add(sky, out)
        return out

    @cached_property
    def _density_operator(self) -> DensityOperator:
        band = self._band(_ROUGH_BAND)
        return DensityOperator(self.modes, self.rough_views, self._fine, self._densities, band, self.backend)

    @cached_property
    def _smoothed_band(self) -> int:
        return self._band(float(np.clip(_SMOOTHED_RESPONSE * self.response.max() / self.kappa, 1, _SMOOTHED_KAPPAS)))

    @cached_property
    def has_open_aliases(self) -> bool:
        """Whether part of the tile has too few exposures to tell the sky's modes from their aliases."""
        return self.is_partly_thin and self._smoothed_band > _ALIASED_BAND * self.modes.period

    def _sharp_and_blurred(self) -> list[list[int]]:
        """Return the rough views as one set; or as two, if a few sharp exposures hold most of the fine detail.

        Where those few are masked or absent, the sky is far less sure than the density of all the pixels says.
        """
        together = [list(range(len(self._groups)))]
        if len(self._groups) == 1:
            return together
        psf, weight = mean_psf(self.views)
        detail_of_mean_psf = weight / self.modes.period**2 * np.vdot(psf, psf * self.diagonal).real
        details = np.array([np.vdot(response(self.modes, [view]), self.diagonal) for view in self.rough_views])
        if detail_of_mean_psf > _MEAN_SERVES * details.sum():
            return together
        sharpest_first = np.argsort([-np.vdot(view.power, self.diagonal) for view in self.rough_views], kind="stable")
        # They are split where the sharp ones hold nearest to half of the detail.
        count = int(np.abs(np.cumsum(details[sharpest_first])[:-1] - details.sum() / 2).argmin()) + 1
        return [sharpest_first[:count].tolist(), sharpest_first[count:].tolist()]

    @cached_property
    def _polynomial(self) -> Polynomial:
        """The preconditioner. Sets of unlike PSFs must keep their power, which their plain means would lose."""
        band, sets = self._smoothed_band, self._sharp_and_blurred()
        views = [[self.views[k] for group in own for k in self._groups[group]] for own in sets]
        psfs = [inner_band(blended(own).psf[0] if len(sets) > 1 else mean_psf(own)[0], band) for own in views]
        densities = [reduce(add, (self._densities[group] for group in own)) for own in sets]
        diagonal = self.diagonal
        if self.has_open_aliases:
            # The solution leaves the faint aliases near zero there. Boosting them would only mislead the first steps.
            diagonal = 1 / (self.response + np.float32(_THIN_KAPPAS * self.kappa))
        return Polynomial(self.modes, psfs, densities, diagonal, self._holes, self.backend)

    # The equations refer to the tile. If it held them, only the garbage collector could free it, many tiles later.
    @property
    def rough_equations(self) -> Equations:
        """Those of the rough views."""

        def apply(sky: Array, leeway: float) -> Array:
            return self.add_prior(sky, self._density_operator.normal(sky))

        return Equations(self.backend, self.modes.highest, apply, self._polynomial)

    @property
    def equations(self) -> Equations:
        def apply(sky: Array, leeway: float) -> Array:
            # Under few exposures the solution magnifies an error of the operator.
            return self.add_prior(sky, self.operator.within(leeway * self._polynomial.stability).normal(sky))

        return Equations(self.backend, self.modes.highest, apply, self._polynomial)

    def _solve_from(self, start: Complexes | None, values: Iterable[Reals], stop: Stop) -> Solved:
        """The solution's sky is a numpy array."""
        backend, pixels = self.backend, map(self.backend.put, values)
        if start is None:
            solved = solve(self.equations, self.operator.transposed(pixels), stop)
            return replace(solved, sky=backend.get_modes(solved.sky))
        sky = backend.put_modes(start)
        rhs = self.operator.transposed(map(sub, pixels, self.operator.forward(sky)))
        solved = solve(self.equations, rhs - self.add_prior(sky, backend.zeros(self.modes.highest)), stop)
        return replace(solved, sky=backend.get_modes(solved.sky + sky))

    def fit(
        self,
        values: Sequence[Reals],
        tolerance: float,
        heard: Callable[[float], None] = Stop.heard,
        start: Complexes | None = None,
        is_rough: bool = False,
    ) -> Solved:
        """Return the sky behind some pixels. Times `target`, it is their coadd H.

        The rms error of H is under `tolerance` times its noise.
        A layer that is mostly blank has no noise, and its rms stands in. `start` is a sky that is nearly right.
        """
        sample = np.concatenate([part[:: 1 + part.size // 4096] for part in values]).astype(np.float64)
        spread = 1.4826 * np.median(np.abs(sample - np.median(sample)))
        rms = math.sqrt(sum(np.square(part, dtype=np.float64).sum() for part in values) / sum(map(len, values)))
        scale = np.float64(max(float(spread), _NOISE_FLOOR * rms) if spread else rms or 1.0)
        values = [np.multiply(part, 1 / scale, out=np.empty(part.shape, self.backend.dtype)) for part in values]

        stop = Stop(self.size, tolerance * self._noise_gain, False, self.most_steps, heard)
        if is_rough:
            stop = replace(stop, size=self.rms, is_rough=True)
            joined = (self.backend.put(np.concatenate([values[k] for k in group])) for group in self._groups)
            solved = solve(self.rough_equations, self.rough_operator.transposed(joined), stop)
            return replace(solved, sky=self.backend.get_modes(solved.sky) * scale)
        solved = self._solve_from(None if start is None else start / scale, values, stop)
        return replace(solved, sky=solved.sky * scale)

    def total_weight(self, tolerance: float, heard: Callable[[float], None] = Stop.heard) -> Solved:
        """Return the modes of T, the coadd of a flat sky, to an rms error of `tolerance`. It starts from the mean."""
        centre, ones = (self.modes.highest, 0), [np.full(view.xy.shape[1], view.gain) for view in self.views]
        light = sum(part.sum() * view.psf[0][centre].real for part, view in zip(ones, self.views))
        start = np.zeros(self.modes.shape, complex)
        start[centre] = light / self.modes.period * self.diagonal[centre]
        stop = Stop(self.size, tolerance * self.modes.period, False, self.most_steps, heard)
        solved = self._solve_from(start, ones, stop)
        return replace(solved, sky=solved.sky * self.target)
