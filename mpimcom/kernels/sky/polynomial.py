"""The preconditioner of the exact equations: a Chebyshev polynomial in those that one mean PSF would give.

Scaled to a diagonal of ones, they are B = 1 + F* (D − mean D) F, with D the density of all pixels. The polynomial
comes near 1 / B. Its degree is even, so it is positive even where B is not, and B may be as rough as is quickest.
"""

import math

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from mpimcom.arrays import Complexes, Reals
from mpimcom.kernels.sky.backend import Array, Backend
from mpimcom.kernels.sky.densities import density_image, fine_modes
from mpimcom.kernels.sky.modes import Modes, inner_band, make_real
from mpimcom.kernels.sky.weighting import Weighting

_FINER = 1.75  # the corners of the band hold no light. At 1.55, B is far from positive
_LANCZOS_STEPS, _HEADROOM = 7, 1.12
_LEAST_DEGREE, _GREATEST_DEGREE = 4, 14


class Polynomial:
    """`psf` is the mean on the band that matters, and `density` the modes of all the pixels' density.

    `diagonal` is 1 / (response + κ) on all modes, and `prior` the factors and weights of the prior in holes, if any.
    """

    def __init__(
        self,
        modes: Modes,
        psf: Complexes,
        density: Complexes,
        diagonal: Reals,
        prior: tuple[Reals, Reals] | None,
        backend: Backend,
    ) -> None:
        self._backend, self._highest = backend, psf.shape[1] - 1
        roots = np.sqrt(inner_band(diagonal, self._highest))
        self._diagonal, self._roots = backend.put(diagonal), backend.put(roots)
        image = density_image(fine_modes(modes, self._highest, _FINER), density, backend)
        image -= density[len(density) // 2, 0].real / modes.period
        self._products = [Weighting(backend, psf * roots, image)]
        if prior:
            self._products.append(Weighting(backend, inner_band(prior[0], self._highest) * roots, prior[1]))
        low, high = self._extreme_eigenvalues()
        # So few steps stop short of the least eigenvalues, and the more so the lower they get.
        least, greatest = np.clip(2 * low**2, 0.005, 0.5), _HEADROOM * max(high, 1.1)
        self.degree = int(np.clip(2 * round(math.sqrt(greatest / least) / 2), _LEAST_DEGREE, _GREATEST_DEGREE))
        self._middle, self._half = (greatest + least) / 2, (greatest - least) / 2

    def _add_off_diagonal(self, sky: Array, out: Array) -> None:
        for product in self._products:
            product.add(sky, out)

    def _extreme_eigenvalues(self) -> tuple[float, float]:
        """Of B, from within, by Lanczos's method."""
        backend, (rows, columns) = self._backend, self._roots.shape
        noise = np.random.default_rng(0).random((rows, 2 * columns), np.float32) - np.float32(0.5)
        vector, other = backend.put(make_real(noise.view(np.complex64))), backend.zeros((rows, columns))
        length, on, beside = math.sqrt(backend.dot(vector, vector)), list[float](), list[float]()
        while len(on) < _LANCZOS_STEPS and length > 1e-4:
            backend.combine(vector, 1 / length, 0, other)
            backend.combine(other, -length, 0, vector)
            self._add_off_diagonal(vector, other)
            on.append(backend.dot(vector, other))
            backend.combine(other, 1, -on[-1], vector)
            beside.append(length := math.sqrt(backend.dot(other, other)))
            vector, other = other, vector
        found = 1 + eigvalsh_tridiagonal(on, beside[:-1])
        return max(float(found[0]), 0), float(found[-1])

    def __call__(self, residual: Array) -> Array:
        """Chebyshev's iteration from nothing. Step n holds its solution times (−1)ⁿ T(n) at the place of B = 0."""
        backend, middle, half = self._backend, self._middle, self._half
        rhs = backend.scale(self._roots, inner_band(residual, self._highest).copy())
        sizes = [(-1) ** n * math.cosh(n * math.acosh(middle / half)) for n in range(self.degree + 2)]
        earlier, latest = backend.zeros(rhs.shape), rhs * backend.dtype.type(-1 / half)
        for size in sizes[1:-1]:
            backend.combine(earlier, -half / 2, 1 - middle, latest)
            backend.combine(earlier, 1, -size, rhs)
            self._add_off_diagonal(latest, earlier)
            backend.combine(earlier, 2 / half, 0, rhs)
            earlier, latest = latest, earlier
        backend.combine(latest, 1 / sizes[-1], 0, rhs)
        smoothed = backend.scale(self._diagonal, residual.copy())
        inner_band(smoothed, self._highest)[...] = backend.scale(self._roots, latest)
        return smoothed
