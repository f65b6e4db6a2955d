"""One exposure's PSF as a few numbers, and its image. Lengths are pixels.

Its transform at a position on the detector is

    [profile(k; θ) + Σ L_t(position) v_tm ∂profile/∂θ_m] × [1 + Σ c_n φ_n(k)]

The profile brings the pixel and the wings. The L_t are Legendre terms, by which its size and shape (m = 1, 2, 3) vary
over the detector. The φ_n are Gauss-Hermite modes for whatever the profile lacks. Since they multiply it, they put no
power at frequencies where it has none.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial.hermite import hermvander
from numpy.polynomial.legendre import legvander2d
from scipy import fft

from mpimcom.arrays import Complexes, Float32, Float64
from mpimcom.geometry.ramp import ramp
from mpimcom.psf.band_limited import radii
from mpimcom.psf.profiles import Frequencies, Profile

SHAPES = 3  # size, g1 and g2
FIELD_TERMS = ((1, 0), (0, 1), (2, 0), (1, 1), (0, 2))  # Legendre orders along x and y
_HIGHEST_MODE = 10
MODES = tuple((along_x, order - along_x) for order in range(_HIGHEST_MODE + 1) for along_x in range(order + 1))
_MODE_SCALE = 1.2  # times the profile's σ
_SMALL = 2e-3  # the step of a derivative
_LIGHT_LEFT_OUT = 1e-3
_LEAST_REACH = 24  # pixels, and
_REACH_IN_FWHMS = 10  # FWHMs, to which wings are drawn if they still hold light
_GREATEST_REACH = 100
_FADE = 4  # pixels, over which its planes give way to its halo
_HALO_REACHES = 4  # the halo's radius over the planes'


def legendre_terms(x: Float64, y: Float64, order: int) -> Float64:
    """Return (position, plane): the weights of Legendre planes, at positions from −1 to 1."""
    return legvander2d(y, x, (order, order)).astype(np.float64)


def field_terms(x: Float64, y: Float64) -> Float64:
    """Return (position, term), in the order of FIELD_TERMS."""
    return legendre_terms(x, y, 2)[:, [3 * along_y + along_x for along_x, along_y in FIELD_TERMS]]


def _hermite(sigma: float, frequencies: Float64) -> Complexes:
    """Return (order, frequency): the transforms of Gauss-Hermite functions along one axis."""
    u = 2 * np.pi * _MODE_SCALE * sigma * frequencies.ravel()
    orders = np.arange(_HIGHEST_MODE + 1)
    norms = np.sqrt([2.0**order * math.factorial(order) for order in orders])
    functions = hermvander(u, _HIGHEST_MODE) * np.exp(-(u[:, None] ** 2) / 2) / norms
    return np.asarray(functions * (-1j) ** orders, np.complex64).T


@lru_cache(maxsize=4)
def _modes(sigma: float, k: Frequencies) -> Complexes:
    """Return each φ_n. It is 0 at k = 0, so that it moves light and adds none."""
    along_y, along_x = _hermite(sigma, k.ky), _hermite(sigma, k.kx)
    modes = np.array([np.outer(along_y[y_order], along_x[x_order]) for x_order, y_order in MODES])
    return modes - modes[:, :1, :1]


def _sum_of_modes(coefficients: Float64, sigma: float, k: Frequencies) -> Complexes:
    """Return Σ c_n φ_n, without making each."""
    by_orders = np.zeros((_HIGHEST_MODE + 1,) * 2, np.float32)
    x_orders, y_orders = np.transpose(MODES)
    by_orders[y_orders, x_orders] = coefficients
    total = _hermite(sigma, k.ky).T @ by_orders @ _hermite(sigma, k.kx)
    return total - total[0, 0]


def _images(transforms: Complexes, k: Frequencies, reach: int, fine: int | None = None) -> Float64:
    """Return the middle of each image, `reach` samples each way. It has `fine` samples to a pixel, and sums to 1."""
    side = k.period * (fine or k.fine)
    if side != k.side:
        half = min(k.side, side) // 2
        padded = np.zeros((len(transforms), side, half), transforms.dtype)  # `irfft` pads the other axis
        padded[:, :half] = transforms[:, :half, :half]
        padded[:, 1 - half :] = transforms[:, 1 - half :, :half]
        transforms = padded
    kept = np.arange(-reach, reach + 1)
    return fft.irfft(fft.ifft(transforms, axis=1)[:, kept], side)[:, :, kept]


@dataclass(frozen=True)
class FittedPsf:
    """`values` are the profile's θ, then the v by term and shape, and then the c."""

    profile: Profile
    values: Float64

    @classmethod
    def plain(cls, profile: Profile, parameters: Float64) -> "FittedPsf":
        """Return the profile alone, the same all over the detector."""
        return cls(profile, np.concatenate([parameters, np.zeros(len(FIELD_TERMS) * SHAPES + len(MODES))]))

    @property
    def parameters(self) -> Float64:
        return self.values[: len(self.profile.parameters)]

    @property
    def variation(self) -> Float64:
        """(term, shape)"""
        return self.values[len(self.profile.parameters) : -len(MODES)].reshape(-1, SHAPES)

    def steady(self) -> "FittedPsf":
        """Return its mean over the detector."""
        steady = FittedPsf(self.profile, self.values.copy())
        steady.variation[:] = 0
        return steady

    def _with_modes(self, transforms: Complexes, k: Frequencies) -> Complexes:
        if not (coefficients := self.values[-len(MODES) :]).any():
            return transforms
        return transforms * (1 + _sum_of_modes(coefficients, self.profile.sigma, k))

    def transforms(self, k: Frequencies, derivatives: int, with_modes: bool = False) -> Complexes:
        """Return its mean over the detector, the derivatives of that by the first few θ, and perhaps those by the c."""
        steps = _SMALL * np.eye(len(self.parameters))[:derivatives]
        profile = self.profile.transfer(self.parameters, k)
        slopes = [(self.profile.transfer(self.parameters + step, k) - profile) / _SMALL for step in steps]
        plain = np.array([profile, *slopes], np.complex64)
        if with_modes:
            return np.concatenate([self._with_modes(plain, k), plain[0] * _modes(self.profile.sigma, k)])
        return self._with_modes(plain, k)

    def over_detector(self, k: Frequencies) -> Complexes:
        """Return the transforms of its Legendre planes."""
        own = self._with_modes(self.profile.over_detector(self.parameters, k).astype(np.complex64), k)
        if not (terms := {term: shapes for term, shapes in zip(FIELD_TERMS, self.variation) if shapes.any()}):
            return own
        own_side = math.isqrt(len(own))
        side = max(own_side, 1 + max(map(sum, terms)))
        planes = np.zeros((side, side, *own.shape[1:]), np.complex64)
        planes[:own_side, :own_side] = own.reshape(own_side, own_side, *own.shape[1:])
        slopes = self.transforms(k, SHAPES)[1:]
        for (along_x, along_y), shapes in terms.items():
            planes[along_y, along_x] += np.tensordot(shapes.astype(np.float32), slopes, 1)
        return planes.reshape(-1, *own.shape[1:])

    def _frequencies(self, reach: int) -> Frequencies:
        return Frequencies(16 * math.ceil((2 * reach / self.profile.fine + 16) / 16), self.profile.fine)

    def samples(self, reach: int, derivatives: int, with_modes: bool = False) -> Float64:
        """Return the images of `transforms` as flux in a pixel, out to `reach` of the profile's fine samples."""
        k = self._frequencies(reach)
        return _images(self.transforms(k, derivatives, with_modes), k, reach) * k.fine**2

    def at(self, on_detector: Float64, reach: int) -> Float64:
        """Return such an image of the PSF for each of some positions (x, y), which run from −1 to 1."""
        k = self._frequencies(reach)
        planes = _images(self.over_detector(k), k, reach) * k.fine**2
        weights = legendre_terms(on_detector[:, 0], on_detector[:, 1], math.isqrt(len(planes)) - 1)
        return np.tensordot(weights.astype(planes.dtype), planes, 1)

    def _centroid(self) -> tuple[float, float]:
        """Return the x and y of the core, on which a WCS is taken to be centred."""
        reach = math.ceil(3 * self.profile.fwhm * self.profile.fine)
        image = self.samples(reach, 0)[0]
        offsets = np.arange(-reach, reach + 1) / self.profile.fine
        centre = np.zeros(2)
        for _ in range(20):
            along_x, along_y = np.exp(-0.5 * ((offsets - centre[:, None]) / self.profile.sigma) ** 2)
            weighted = image * np.outer(along_y, along_x)
            centre = np.array([weighted.sum(0) @ offsets, weighted.sum(1) @ offsets]) / weighted.sum()
        return centre[0], centre[1]

    def planes(self, oversampling: int) -> Float64:
        """Return its Legendre planes. Their sum lacks the light beyond them."""
        widest = min(max(_LEAST_REACH, round(_REACH_IN_FWHMS * self.profile.fwhm)), _GREATEST_REACH)
        k = Frequencies(16 * math.ceil(3 * widest / 16), self.profile.fine)
        x, y = self._centroid()
        centred = self.over_detector(k) * np.exp(2j * np.pi * (k.kx * x + k.ky * y)).astype(np.complex64)
        planes = _images(centred, k, widest * oversampling, oversampling)

        distance = radii(planes.shape[1], oversampling)
        light_within = np.cumsum(np.bincount(np.ceil(distance).astype(int).ravel(), planes[0].ravel()))
        reach = min(int(np.count_nonzero(light_within < 1 - _LIGHT_LEFT_OUT)) + 4, widest)
        kept = slice((widest - reach) * oversampling, (widest + reach) * oversampling + 1)
        return (planes * ramp((reach - distance) / _FADE))[:, kept, kept]

    def halo(self, planes: Float64, oversampling: int) -> Float32 | None:
        """Return the wings beyond its `planes`, on native pixels, if they hold light that matters."""
        reach = planes.shape[1] // (2 * oversampling)
        slope = self.profile.wing_slope(self.parameters)
        distance = radii(planes.shape[1], oversampling) / reach
        is_outer = (distance > 0.5) & (distance < 1 - _FADE / reach)
        if 1 - planes[0].sum() < 2 * _LIGHT_LEFT_OUT or not is_outer.any():
            return None
        at_reach = oversampling**2 * planes[0][is_outer].sum() / np.sum(distance[is_outer] ** -slope)

        distance = radii(2 * _HALO_REACHES * reach + 1, 1)
        share = (1 - ramp((reach - distance) / _FADE)) * ramp(_HALO_REACHES - distance / reach)
        return (at_reach * share * np.maximum(distance / reach, 0.5) ** -slope).astype(np.float32)
