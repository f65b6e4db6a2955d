"""A model or a file as the starting point of a PSF, and the change that an exposure's stars ask of it.

The change multiplies the PSF's transform. So the PSF keeps its spikes, its variation over the detector and its colour.
Lengths are pixels.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import fft

from mpimcom.arrays import Complexes, Float32, Float64, Reals
from mpimcom.psf.colour import blackbody_photons
from mpimcom.psf.fitted import FIELD_TERMS, MODES, SHAPES, FittedPsf
from mpimcom.psf.model import PsfModel
from mpimcom.psf.profiles import Frequencies, Parameter, Profile
from mpimcom.psf.spectrum import highest_frequency

_WING_SIGMAS = 2.5, 5.0  # of the Gaussians into which light can be moved, in units of the PSF's σ
_COOL_KELVIN = 3500.0  # of the faint stars that are commonest
_DROPPED_POWER = 1e-7  # of the PSF, beyond the frequencies that stars are drawn with
_SAMPLES_PER_CYCLE = 3  # that the interpolation needs
_FINEST = 5
_SPREAD = 3  # pixels, by which a change widens a PSF's array
_LEAST_REACH_FWHMS = 7  # the least radius of a changed PSF's array, which holds the far wing


@dataclass(frozen=True, eq=False)
class Given(Profile):
    """A given PSF, blurred or sharpened by an elliptical Gaussian, with more or less light in its near wings.

    The stars' mean colour is fitted too, so that it is not taken for a change of the PSF.
    """

    planes: Float32  # Legendre planes, with the pixel response
    cool_star: Float32  # what a cool star's PSF has above them; zeros if the PSF has no colour
    oversampling: int
    samples_per_pixel: int
    _transforms: dict[Frequencies, Complexes] = field(default_factory=dict)

    parameters = (
        Parameter("blur", 0.3, 0.3, 0.15, is_shrunk=True),
        Parameter("blur's g1", 0.1, 0.1, 0.1, is_shrunk=True),
        Parameter("blur's g2", 0.1, 0.1, 0.1, is_shrunk=True),
        Parameter("near wing", 0.1, 0.1, 0.1, is_shrunk=True),
        Parameter("far wing", 0.05, 0.05, 0.05, is_shrunk=True),
        Parameter("colour", 0.25, 0.0, 3.0),  # 1 is a cool star's
    )

    @classmethod
    def of(cls, model: PsfModel, reach: float) -> "Given":
        """Take the part of a PSF that lies within `reach` of its centre, and whole samples beyond."""
        cool_star = np.zeros_like(model.planes[0])
        if model.colour:
            passband = model.colour.passband
            weights = passband.weights_of_spectrum(blackbody_photons(passband.wavelengths_nm, _COOL_KELVIN))
            cool_star = np.tensordot(weights, model.colour.changes, 1)
        planes, cool_star = (_middle(each, reach * model.oversampling) for each in (model.planes, cool_star))
        band = highest_frequency(model.planes[0].astype(np.float64), model.oversampling, _DROPPED_POWER)
        fine = min(math.ceil(_SAMPLES_PER_CYCLE * band), _FINEST)
        fwhm = model.sizes(*model.bounds.middle[::-1])[0] or 1.0
        return cls(fwhm, planes, cool_star, model.oversampling, fine)

    @property
    def fine(self) -> int:
        return self.samples_per_pixel

    def changed(self, change: "PsfChange | None") -> FittedPsf:
        return FittedPsf(self, np.array(change.values) if change else np.zeros(CHANGE_VALUES))

    def added_variance(self, change: "PsfChange") -> float:
        """Return the variance of the round Gaussian blur that would change the PSF's core most nearly as much."""
        k = Frequencies(16 * math.ceil(self.fwhm), self.fine)
        before, after = (np.abs(self.changed(each).transforms(k, 0)[0]) for each in (None, change))
        slope = -2 * np.pi**2 * (k.kx**2 + k.ky**2)
        weights = before * after * np.where(k.kx > 0, 2, 1)  # half of the plane is stored
        log_ratios = np.log((after + 1e-12) / (before + 1e-12))
        return float(np.polyfit(slope.ravel(), log_ratios.ravel(), 1, w=np.sqrt(weights).ravel())[0])

    def _transformed(self, k: Frequencies) -> Complexes:
        """Return the transforms of the planes and, last, of `cool_star`."""

        def waves(frequencies: Float64, size: int) -> Complexes:
            offsets = (np.arange(size) - (size - 1) / 2) / self.oversampling
            is_kept = np.outer(np.abs(frequencies) < self.oversampling / 2, np.abs(offsets) < k.period / 2)
            return (np.exp(-2j * np.pi * np.outer(frequencies, offsets)) * is_kept).astype(np.complex64)

        if k not in self._transforms:
            along_y, along_x = waves(k.ky, self.planes.shape[1]), waves(k.kx, self.planes.shape[2])
            self._transforms[k] = np.array([along_y @ (each @ along_x.T) for each in (*self.planes, self.cool_star)])
        return self._transforms[k]

    def transfer(self, values: Float64, k: Frequencies) -> Complexes:
        transforms = self._transformed(k)
        return (transforms[0] + values[-1] * transforms[-1]) * _factor(self.sigma, values, k)

    def over_detector(self, values: Float64, k: Frequencies) -> Complexes:
        planes = self._transformed(k)[:-1] * _factor(self.sigma, values, k)
        planes[0] = self.transfer(values, k)
        return planes


COLOUR = len(Given.parameters) - 1  # its index among the values
CHANGE_VALUES = len(Given.parameters) + len(FIELD_TERMS) * SHAPES + len(MODES)


def _middle(images: Reals, reach: float) -> Float32:
    rows, columns = (max(int(size / 2 - reach), 0) for size in images.shape[-2:])
    return images[..., rows : images.shape[-2] - rows, columns : images.shape[-1] - columns].astype(np.float32)


def _factor(sigma: float, values: Float64, k: Frequencies) -> Float64:
    squares = k.kx**2 + k.ky**2
    wings = (np.exp(-2 * (np.pi * width * sigma) ** 2 * squares) - 1 for width in _WING_SIGMAS)
    return k.blur(*2 * sigma**2 * values[:SHAPES]) * (1 + sum(map(np.multiply, values[SHAPES:COLOUR], wings)))


@dataclass(frozen=True, eq=False)
class _Transformed(Profile):
    """`Given`, for a whole PSF that has been transformed already."""

    planes: Complexes

    parameters = Given.parameters

    def transfer(self, values: Float64, k: Frequencies) -> Complexes:
        return self.planes[0] * _factor(self.sigma, values, k)

    def over_detector(self, values: Float64, k: Frequencies) -> Complexes:
        return self.planes * _factor(self.sigma, values, k)


@dataclass(frozen=True)
class PsfChange:
    """The values of a `FittedPsf` whose profile is `Given`, and that profile's FWHM."""

    fwhm: float
    values: tuple[float, ...]

    def apply(self, model: PsfModel) -> PsfModel:
        fine = model.oversampling
        sides = model.planes.shape[1:]
        pad = max(_SPREAD * fine, math.ceil(_LEAST_REACH_FWHMS * self.fwhm * fine - min(sides) / 2))
        k = Frequencies(fft.next_fast_len(math.ceil((max(sides) + 2 * pad) / fine), real=True), fine)

        def changed(planes: Reals, varies: bool) -> Float32:
            padded = np.pad(planes.astype(np.float32), [(0, 0), (pad, pad), (pad, pad)])
            psf = FittedPsf(_Transformed(self.fwhm, fft.rfft2(padded, (k.side, k.side))), np.array(self.values))
            transforms = psf.over_detector(k) if varies else psf.transforms(k, 0)
            images = fft.irfft2(transforms.astype(np.complex64), (k.side, k.side))
            return np.ascontiguousarray(images[:, : padded.shape[1], : padded.shape[2]])

        colour = model.colour
        if colour:
            colour = replace(colour, changes=np.concatenate([changed(each[None], False) for each in colour.changes]))
        return replace(model, planes=changed(model.planes, True), colour=colour)
