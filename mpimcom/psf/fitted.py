"""One exposure's PSF as a few numbers, and its image. Lengths are pixels.

Its transform at a position on the detector is

    pixel(k) × [profile(k; θ) + Σ L_t(position) v_tm ∂profile/∂θ_m] × [1 + Σ c_n φ_n(k)]

The profile brings the wings. The L_t are Legendre terms, by which its size and shape (m = 1, 2, 3) vary over the
detector. The φ_n are Gauss-Hermite modes for whatever the profile lacks. Since they multiply it, they put no power
at frequencies where it has none.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial.hermite import hermvander
from numpy.polynomial.legendre import legvander2d
from scipy import fft

from mpimcom.arrays import Complexes, Float64
from mpimcom.geometry.ramp import ramp
from mpimcom.psf.band_limited import radii
from mpimcom.psf.profiles import Frequencies, Profile

SHAPES = 3  # size, g1 and g2
FIELD_TERMS = ((1, 0), (0, 1), (2, 0), (1, 1), (0, 2))  # Legendre orders along x and y
MODES = tuple((along_x, order - along_x) for order in range(11) for along_x in range(order + 1))  # Hermite orders
_MODE_SCALE = 1.2  # times the profile's σ
_SMALL = 2e-3  # the step of a derivative
_LIGHT_LEFT_OUT = 1e-3
_LEAST_REACH = 24  # pixels, and
_REACH_IN_FWHMS = 10  # FWHMs, to which wings are drawn if they still hold light
_GREATEST_REACH = 100


def field_terms(x: Float64, y: Float64) -> Float64:
    """Return (position, term) for positions from −1 to 1."""
    return legvander2d(x, y, (2, 2)).astype(np.float64)[:, [3 * along_x + along_y for along_x, along_y in FIELD_TERMS]]


@lru_cache(maxsize=4)
def _modes(sigma: float, k: Frequencies) -> Complexes:
    """Return each φ_n. It is 0 at k = 0, so that it moves light and adds none."""

    def hermite(frequencies: Float64) -> Complexes:
        u = 2 * np.pi * _MODE_SCALE * sigma * frequencies.ravel()
        orders = np.arange(MODES[-1][0] + 1)
        norms = np.sqrt([2.0**order * math.factorial(order) for order in orders])
        return np.asarray(
            hermvander(u, orders[-1]) * np.exp(-(u[:, None] ** 2) / 2) * (-1j) ** orders / norms, complex
        ).T

    along_y, along_x = hermite(k.ky), hermite(k.kx)
    modes = np.array([np.outer(along_y[b], along_x[a]) for a, b in MODES], np.complex64)
    return modes - modes[:, :1, :1]


def _images(transforms: Complexes, k: Frequencies, reach: int, fine: int | None = None) -> Float64:
    """Return the middle of each image, `reach` samples each way. It has `fine` samples to a pixel, and sums to 1."""
    side = k.period * (fine or k.fine)
    if side != k.side:
        half = min(k.side, side) // 2
        padded = np.zeros((len(transforms), side, side // 2 + 1), transforms.dtype)
        padded[:, :half, :half] = transforms[:, :half, :half]
        padded[:, 1 - half :, :half] = transforms[:, 1 - half :, :half]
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

    @property
    def fine(self) -> int:
        """The samples to a pixel that hold all of its frequencies."""
        return 3 if self.profile.fwhm < 2.6 else 2 if self.profile.fwhm < 7 else 1

    def transforms(self, k: Frequencies, derivatives: int, with_modes: bool = False) -> Complexes:
        """Return the PSF's, those of its derivatives by the first few θ, and perhaps those by each c."""
        steps = _SMALL * np.eye(len(self.parameters))[:derivatives]
        profile = self.profile.transfer(self.parameters, k)
        slopes = [(self.profile.transfer(self.parameters + step, k) - profile) / _SMALL for step in steps]
        planes = (np.array([profile, *slopes]) * (np.sinc(k.ky) * np.sinc(k.kx))).astype(np.complex64)
        coefficients = self.values[-len(MODES) :].astype(np.complex64)
        if not (with_modes or coefficients.any()):
            return planes
        modes = _modes(self.profile.sigma, k)
        whole = planes * (1 + np.tensordot(coefficients, modes, 1))
        return np.concatenate([whole, planes[0] * modes]) if with_modes else whole

    def samples(self, reach: int, derivatives: int, with_modes: bool = False) -> Float64:
        """Return the images of `transforms` as flux in a pixel, at `fine` samples to one, out to `reach` samples."""
        period = 16 * math.ceil((2 * reach / self.fine + 16) / 16)
        k = Frequencies(period, self.fine)
        return _images(self.transforms(k, derivatives, with_modes), k, reach) * self.fine**2

    def _centroid(self) -> tuple[float, float]:
        """Return the x and y of the core, on which a WCS is taken to be centred."""
        reach = math.ceil(3 * self.profile.fwhm * self.fine)
        image = self.samples(reach, 0)[0]
        offsets = np.arange(-reach, reach + 1) / self.fine
        centre = np.zeros(2)
        for _ in range(20):
            along_x, along_y = np.exp(-0.5 * ((offsets - centre[:, None]) / self.profile.sigma) ** 2)
            weighted = image * np.outer(along_y, along_x)
            centre = np.array([weighted.sum(0) @ offsets, weighted.sum(1) @ offsets]) / weighted.sum()
        return centre[0], centre[1]

    def planes(self, oversampling: int) -> Float64:
        """Return its Legendre planes. Their sum lacks the light beyond them."""
        widest = min(max(_LEAST_REACH, round(_REACH_IN_FWHMS * self.profile.fwhm)), _GREATEST_REACH)
        k = Frequencies(16 * math.ceil(3 * widest / 16), self.fine)
        order = max((sum(term) for term, shapes in zip(FIELD_TERMS, self.variation) if shapes.any()), default=0)
        x, y = self._centroid()
        transforms = self.transforms(k, SHAPES if order else 0) * np.exp(2j * np.pi * (k.kx * x + k.ky * y))
        psf, *slopes = _images(transforms, k, widest * oversampling, oversampling)

        distance = radii(len(psf), oversampling)
        light_within = np.cumsum(np.bincount(np.ceil(distance).astype(int).ravel(), psf.ravel()))
        reach = min(int(np.count_nonzero(light_within < 1 - _LIGHT_LEFT_OUT)) + 4, widest)
        planes = np.zeros((order + 1, order + 1, *psf.shape))
        planes[0, 0] = psf
        for (along_x, along_y), shapes in zip(FIELD_TERMS, self.variation):
            if shapes.any():
                planes[along_y, along_x] = np.tensordot(shapes, slopes, 1)
        kept = slice((widest - reach) * oversampling, (widest + reach) * oversampling + 1)
        return (planes * ramp((reach - distance) / 4)).reshape(-1, *psf.shape)[:, kept, kept]
