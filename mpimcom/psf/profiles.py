"""The families of PSFs that are fitted to stars, as transfer functions. Lengths are pixels."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import fft

from mpimcom.arrays import Complexes, Float32, Float64

FWHM_PER_SIGMA = 2.3548
SIGMA_PER_LAMBDA_OVER_D = 0.42  # of the Gaussian that is like a mirror's core
_MOST_SHARPENING = 3.0  # ln of the factor on a transform
_KOLMOGOROV = 2.1515  # the reciprocal of the frequency at which its transform is 1/e, for a FWHM of 1
_COLOURS = ((0.86, 1 / 6), (1.0, 2 / 3), (1.14, 1 / 6))  # wavelengths and shares, for a band that is 8% wide in rms
_MIXTURE_NODES = np.linspace(-6, 4, 41)  # of the Gaussians that make up a Moffat profile, in σ of their log-precision


@dataclass(frozen=True)
class Frequencies:
    """Those of the real transform of a square that is `period` pixels wide, with `fine` samples to a pixel."""

    period: int
    fine: int

    @property
    def side(self) -> int:
        return self.period * self.fine

    @cached_property
    def ky(self) -> Float64:
        return fft.fftfreq(self.side, 1 / self.fine)[:, None]

    @cached_property
    def kx(self) -> Float64:
        return fft.rfftfreq(self.side, 1 / self.fine)[None]

    @cached_property
    def pixel(self) -> Float64:
        """The transform of a square pixel."""
        return np.sinc(self.ky) * np.sinc(self.kx)

    def sheared(self, g1: float, g2: float) -> Float64:
        """Return the length of each frequency, as a round profile sees it that is then sheared."""
        lengths = np.hypot((1 + g1) * self.kx + g2 * self.ky, g2 * self.kx + (1 - g1) * self.ky)
        return lengths / math.sqrt(max(1 - g1**2 - g2**2, 0.01))

    def blur(self, variance: float, plus: float, cross: float) -> Float64:
        """Return the transform of an elliptical Gaussian. One of negative variance sharpens, up to a limit."""
        form = (variance + plus) * self.kx**2 + (variance - plus) * self.ky**2 + 2 * cross * self.kx * self.ky
        return np.exp(np.minimum(-2 * np.pi**2 * form, _MOST_SHARPENING))


class Parameter(NamedTuple):
    """What is known of one of a profile's parameters before any star is seen."""

    name: str
    sigma: float  # the σ of the exposures' mean about its first guess
    spread: float  # the greatest σ of one exposure about that mean; 0 if all share it
    step: float  # the most by which it may change at once, since the fit is not linear in it
    low: float = -math.inf
    high: float = math.inf
    is_shrunk: bool = False  # the exposures' mean is kept only as far as the stars show it
    is_held: bool = False  # once the modes are free, since they would hide its error in all but the far wings


@dataclass(frozen=True)
class Profile:
    """A family of PSFs. Its first three parameters make a PSF 1% larger, or shear it by 1%, for a change of 0.01."""

    fwhm: float  # a rough one, which sets the scale

    parameters: ClassVar[tuple[Parameter, ...]]

    @property
    def sigma(self) -> float:
        return self.fwhm / FWHM_PER_SIGMA

    @property
    def fine(self) -> int:
        """The samples to a pixel that hold all of its frequencies."""
        return 3 if self.fwhm < 2.6 else 2 if self.fwhm < 7 else 1

    def by_name(self, values: Float64) -> dict[str, float]:
        return {each.name: value for each, value in zip(self.parameters, values.tolist())}

    def in_order(self, named: Mapping[str, float]) -> Float64:
        """Return the parameters' values, with 0 for those that are not named."""
        return np.array([named.get(each.name, 0.0) for each in self.parameters])

    def transfer(self, values: Float64, k: Frequencies) -> Complexes:
        """Return the transform, with the pixel's. At k = 0 it is 1, less any light that falls outside the period."""
        raise NotImplementedError

    def over_detector(self, values: Float64, k: Frequencies) -> Complexes:
        """Return the transforms of its Legendre planes."""
        return self.transfer(values, k)[None]

    def wing_slope(self, values: Float64) -> float:
        """Return the power of the radius with which its far wings fall."""
        return 3.0


class Seeing(Profile):
    """An elliptical Moffat profile, (1 + r²/α²)^-β. As 1/β falls to 0 it becomes a Gaussian."""

    parameters = (
        Parameter("log size", 1.0, 0.4, 0.2),
        Parameter("g1", 0.2, 0.1, 0.1, -0.7, 0.7),
        Parameter("g2", 0.2, 0.1, 0.1, -0.7, 0.7),
        Parameter("1/β", 0.1, 0.04, 0.1, 0.002, 0.5),
    )

    def first_guess(self) -> Float64:
        return np.array([0, 0, 0, 0.27])

    def wing_slope(self, values: Float64) -> float:
        return 2 / self.by_name(values)["1/β"]

    def transfer(self, values: Float64, k: Frequencies) -> Complexes:
        """The profile is a sum of Gaussians exp(−s r²/α²), whose fluxes follow a gamma distribution in s."""
        log_size, g1, g2, inverse_beta = values
        order = 1 / inverse_beta - 1
        alpha = self.fwhm * math.exp(log_size) / 2 / math.sqrt(2**inverse_beta - 1)
        precisions = order * np.exp(_MIXTURE_NODES / math.sqrt(order))
        fluxes = np.exp(order * np.log(precisions / order) - (precisions - order))
        table = np.linspace(0, 1, 1500) ** 2 * 2 * k.fine
        radial = np.exp(-((np.pi * alpha * table[:, None]) ** 2) / precisions) @ fluxes / fluxes.sum()
        return (np.interp(k.sheared(g1, g2), table, radial) * k.pixel).astype(np.complex128)


class Turbulence(Profile):
    """The elliptical profile whose transform is exp(−k^n). Kolmogorov's turbulence has n = 5/3, and a Gaussian 2."""

    parameters = (*Seeing.parameters[:3], Parameter("n", 0.1, 0.04, 0.1, 1.2, 2))

    def wing_slope(self, values: Float64) -> float:
        return 2 + self.by_name(values)["n"]

    def transfer(self, values: Float64, k: Frequencies) -> Complexes:
        log_size, g1, g2, power = values
        scaled = _KOLMOGOROV * self.fwhm * math.exp(log_size) * k.sheared(g1, g2)
        return (np.exp(-(scaled**power)) * k.pixel).astype(np.complex128)


@lru_cache(maxsize=8)
def _pupil(
    radius: float, shear: complex, obscuration: float, taper: float, side: int
) -> tuple[Float32, float, Float32]:
    """Return the amplitude at each sample, the light that passes, and Zernike's terms. The radius is in samples."""
    reach = min(math.ceil(radius / (1 - abs(shear)) + 1), (side - 1) // 2)
    steps = np.arange(-reach, reach + 1)
    z: Complexes = np.add.outer(1j * steps, steps) / radius
    z = z + shear * z.conj()
    r2 = np.abs(z) ** 2
    defocus = 3**0.5 * (2 * r2 - 1)
    astigmatism = 6**0.5 * z**2
    coma = 8**0.5 * (3 * r2 - 2) * z
    trefoil = 8**0.5 * z**3
    spherical = 5**0.5 * (6 * r2**2 - 6 * r2 + 1)
    zernikes = [
        defocus,
        astigmatism.real,
        astigmatism.imag,
        coma.real,
        coma.imag,
        trefoil.real,
        trefoil.imag,
        spherical,
    ]
    depth = np.minimum(1 - np.abs(z), np.abs(z) - obscuration) * radius
    is_open = np.clip(depth + 0.5, 0, 1)
    amplitude = 1 - taper * r2
    light = float((is_open * amplitude**2).sum())
    return (is_open * amplitude).astype(np.float32), light, np.stack(zernikes, -1).astype(np.float32)


@lru_cache(maxsize=2)
def _optics(
    k: Frequencies, log_lambda_over_d: float, obscuration: float, taper: float, g1: float, g2: float, *waves: float
) -> Complexes:
    """Return the transform of a mirror's diffraction pattern."""
    image = np.zeros((k.side, k.side), np.float32)
    for colour, share in _COLOURS:
        radius = k.period / (2 * colour * math.exp(log_lambda_over_d))
        amplitude, light, zernikes = _pupil(radius, complex(g1, g2), obscuration, taper, k.side)
        phase = zernikes @ (2 * np.pi / colour * np.array(waves)).astype(np.float32)
        pupil = amplitude * (np.cos(phase) + np.complex64(1j) * np.sin(phase))
        field = fft.ifft(fft.ifft(pupil, k.side, axis=0), k.side)
        image += share * k.side**2 / light * np.abs(field) ** 2
    dimming = np.sinc(fft.fftfreq(k.side)).astype(np.float32) ** 2  # of the wings, by the pupil's soft edge
    return fft.rfft2(image / np.outer(dimming, dimming))


class Aperture(Profile):
    """A round, obscured mirror with aberrations in waves rms, and a Gaussian for jitter and diffusion."""

    parameters = (
        Parameter("blur", 0.5, 0.2, 0.1, -0.2),
        Parameter("blur's g1", 0.1, 0.1, 0.1),
        Parameter("blur's g2", 0.1, 0.1, 0.1),
        Parameter("log λ/D", 0.15, 0, 0.1),
        Parameter("obscuration", 0.05, 0, 0.05, 0.02, 0.6),
        Parameter("taper", 0.2, 0, 0.3, -0.5, 1, is_held=True),  # the amplitude's fall to the edge weakens the wings
        Parameter("pupil's g1", 0.03, 0, 0.05, -0.2, 0.2),  # for pixels that are not square
        Parameter("pupil's g2", 0.03, 0, 0.05, -0.2, 0.2),
        Parameter("defocus", 0.06, 0.06, 0.03),
        *(Parameter(name, 0.04, 0.01, 0.03) for name in ("astigmatism 1", "astigmatism 2", "coma x", "coma y")),
        *(Parameter(name, 0.03, 0, 0.03) for name in ("trefoil 1", "trefoil 2", "spherical")),
    )

    def first_guess(self, lambda_over_d: float, obscuration: float, taper: float) -> Float64:
        """The blur is what the mirror and the pixel leave of the rough width. A fit could not leave zero defocus."""
        blur = max(self.sigma**2 - (SIGMA_PER_LAMBDA_OVER_D * lambda_over_d) ** 2 - 1 / 12, 0.03) / (2 * self.sigma**2)
        mirror = {"log λ/D": math.log(lambda_over_d), "obscuration": obscuration, "taper": taper}
        return self.in_order(mirror | {"blur": blur, "defocus": 0.03, "astigmatism 1": 0.01, "astigmatism 2": 0.01})

    def transfer(self, values: Float64, k: Frequencies) -> Complexes:
        return _optics(k, *values[3:]) * (k.blur(*2 * self.sigma**2 * values[:3]) * k.pixel)


class EvenAperture(Aperture):
    """The same with no taper, as real mirrors are. Stamps are too small to tell a slight one from the sky's level."""

    parameters = tuple(each._replace(sigma=0) if each.name == "taper" else each for each in Aperture.parameters)


PROFILES: dict[str, type[Profile]] = {each.__name__: each for each in (Seeing, Turbulence, Aperture, EvenAperture)}
