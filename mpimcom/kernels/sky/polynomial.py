"""The preconditioner of the exact equations: a Chebyshev polynomial in those that one mean PSF would give.

Scaled to a diagonal of ones, they are B = 1 + F* (D − mean D) F, with D the density of all pixels. The polynomial
comes near 1 / B. Its degree is even, so it is positive even where B is not, and B may be as rough as is quickest.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, reduce
from operator import add

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from mpimcom.arrays import Complexes, Reals
from mpimcom.kernels.sky.backend import Array, Backend
from mpimcom.kernels.sky.densities import density_weighting, fine_modes
from mpimcom.kernels.sky.modes import SOFT_EDGE, Modes, inner_band, make_real, shared_modes
from mpimcom.kernels.sky.weighting import Weighting

_FINER = 1.4  # than the band, at least, for the density of masks and edges
_STRONG_ALIAS = 0.04  # of the mean density. With such a mode cut off, B is far from positive
_LANCZOS_STEPS, _HEADROOM = 7, 1.12
_LEAST_LIMITS = 0.005, 0.04  # of the least eigenvalue. A few places always lie that low, and they set the pace
_DEGREE_SHARE = 0.3  # beyond it the PSFs' differences limit a step, and not the polynomial
_LEAST_DEGREE, _GREATEST_DEGREE = 6, 14


@lru_cache(2)
def _random_sky(highest: int) -> Complexes:
    noise = np.random.default_rng(0).random((2 * highest + 1, 2 * highest + 2), np.float32) - np.float32(0.5)
    return make_real(noise.view(np.complex64))


def _fine_enough(modes: Modes, highest: int, density: Reals) -> Modes:
    """The density's modes whose grid holds each alias that couples two of the band's, and wraps none into doing so."""
    widest, span = density.shape[1] - 1, 2 * highest  # the band's light lies in a circle
    ky, kx = np.nonzero(density >= _STRONG_ALIAS * density.max())
    across, along = np.sort(np.abs([ky - widest, kx])[:, np.hypot(ky - widest, kx) < span], axis=0)
    unwrapped = (along + np.sqrt(span**2 - across**2)).max() / 2 - SOFT_EDGE * modes.period
    size = fine_modes(modes, max(_FINER * highest, along.max(), unwrapped)).grid_size
    return shared_modes(modes.period, min(size // 2 - 1, widest))


class Polynomial:
    """Each of a few groups of exposures has one of `psfs`, on the band that matters, and the modes of its density.

    `diagonal` is about 1 / (response + κ) on all modes, and `prior` the factors and weights of the prior in any holes.
    """

    def __init__(
        self,
        modes: Modes,
        psfs: Sequence[Complexes],
        densities: Sequence[Array],
        diagonal: Reals,
        prior: tuple[Reals, Reals] | None,
        backend: Backend,
    ) -> None:
        self._backend, self._highest = backend, psfs[0].shape[1] - 1
        roots = np.sqrt(inner_band(diagonal, self._highest))
        beyond = diagonal.copy()
        inner_band(beyond, self._highest)[...] = 0
        self._beyond, self._roots = backend.put_factors(beyond), backend.put_factors(roots)
        fine = _fine_enough(modes, self._highest, np.abs(backend.get_modes(reduce(add, densities))))
        self._products = [density_weighting(backend, psf * roots, fine, own, 0) for psf, own in zip(psfs, densities)]
        if prior:
            self._products.append(Weighting.of_image(backend, inner_band(prior[0], self._highest) * roots, prior[1]))
        low, high = self._extreme_eigenvalues()
        # So few steps stop short of the least eigenvalues, and the more so the lower they get.
        least, greatest = np.clip(2 * low**2, *_LEAST_LIMITS), _HEADROOM * max(high, 1.1)
        self.degree = int(
            np.clip(2 * round(_DEGREE_SHARE * math.sqrt(greatest / least)), _LEAST_DEGREE, _GREATEST_DEGREE)
        )
        self.stability = float(least / _LEAST_LIMITS[1])  # under 1 where B is near singular
        self._middle, self._half = (greatest + least) / 2, (greatest - least) / 2
        for product in self._products:  # as each of Chebyshev's steps wants them
            product.multiply_by(2 / self._half)

    def _add_off_diagonal(self, sky: Array, out: Array) -> None:
        for product in self._products:
            product.add(sky, out)

    def _extreme_eigenvalues(self) -> tuple[float, float]:
        """Of B, from within, by Lanczos's method."""
        backend, highest = self._backend, self._highest
        vector, other = backend.put_modes(_random_sky(highest)), backend.zeros(highest)
        length, on, beside = math.sqrt(backend.dot(vector, vector)), list[float](), list[float]()
        while len(on) < _LANCZOS_STEPS and length > 1e-4:
            vector *= backend.dtype.type(1 / length)
            other *= backend.dtype.type(-length)
            self._add_off_diagonal(vector, other)
            on.append(backend.dot(vector, other))
            backend.combine(other, 1, (-on[-1], vector))
            beside.append(length := math.sqrt(backend.dot(other, other)))
            vector, other = other, vector
        found = 1 + eigvalsh_tridiagonal(on, beside[:-1])
        return max(float(found[0]), 0), float(found[-1])

    def __call__(self, residual: Array) -> Array:
        """Chebyshev's iteration from nothing. Step n holds its solution times `sizes[n]`, over the last of them."""
        backend, middle, half = self._backend, self._middle, self._half
        rhs = backend.scaled(self._roots, residual)
        sizes = [(-1) ** n * math.cosh(n * math.acosh(middle / half)) for n in range(self.degree + 2)]
        earlier, latest = (backend.zeros(self._highest, name=name) for name in ("even steps", "odd steps"))
        backend.combine(latest, 0, (-1 / half / sizes[-1], rhs))
        for size in sizes[1:-1]:
            backend.combine(earlier, -1, (2 * (1 - middle) / half, latest), (-2 / half * size / sizes[-1], rhs))
            self._add_off_diagonal(latest, earlier)
            earlier, latest = latest, earlier
        backend.add_scaled(self._roots, latest, smoothed := backend.scaled(self._beyond, residual))
        return smoothed
