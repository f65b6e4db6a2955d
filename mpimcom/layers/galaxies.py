"""gsextN: Sérsic galaxies whose sizes and shapes are fixed by their place on the grid."""

import math
from functools import lru_cache
from typing import Any

import ducc0
import galsim
import numpy as np
from scipy import fft

from mpimcom.arrays import Complexes, Float64, Integers, Reals
from mpimcom.geometry.window import Window
from mpimcom.layers.base import Canvas, real, whole
from mpimcom.layers.galsim_stars import psf_radius
from mpimcom.layers.grid import GridLayer, Source
from mpimcom.psf.model import PsfModel

_TRUNCATION = 8  # half-light radii
_BAND = 2  # cycles per pixel beyond which a PSF with its pixel response holds nothing


def _pair(text: str, name: str) -> complex:
    first, colon, second = text.partition(":")
    value = complex(real(first, name, -1, 1), real(second, name, -1, 1)) if colon else complex(1)
    if abs(value) > 0.9:
        raise ValueError(f"{name} is {text!r}, expected two numbers such as 0.02:0, of length at most 0.9")
    return value


def _traceless(value: complex) -> Float64:
    return np.array([[value.real, value.imag], [value.imag, -value.real]])


@lru_cache(maxsize=1 << 18)  # the layers of one seed have the same galaxies
def _uniform(seed: int, position: int) -> float:
    bits = np.random.PCG64(seed)
    bits.advance(position)
    return float(np.random.Generator(bits).uniform())


class Galaxies(GridLayer):
    radius = off_detector = 128

    def __init__(self, family: str, number: int | None, options: list[str]) -> None:
        super().__init__(family, number, options)
        given = {name: value for name, _, value in (option.partition("=") for option in options)}
        if len(given) < len(options) or not given.keys() <= {"seed", "n", "hlr", "shape", "rot", "shear"}:
            raise ValueError(
                "the options are seed=, n=, hlr=, shape=G1:G2, rot=, sed= and shear=S1:S2, each at most once"
            )
        self.seed = whole(given.get("seed", "4096"), "seed")
        self.sersic_index = real(given.get("n", "1"), "n", 0.3, 6.2)
        self.half_light_arcsec = real(given["hlr"], "hlr", 0.001, 2) if "hlr" in given else None
        self.shape = _pair(given["shape"], "shape") if "shape" in given else None
        self.rotation = np.radians(real(given.get("rot", "0"), "rot"))
        self.shear = _pair(given.get("shear", "0:0"), "shear")

    @property
    def population(self) -> tuple[object, ...]:
        """It is the same for layers that differ only in their shear."""
        return (
            self.order,
            self.seed,
            self.sersic_index,
            self.half_light_arcsec,
            self.shape,
            self.rotation,
            self.spectrum_name,
        )

    @property
    def reach_arcsec(self) -> float:
        """No galaxy has light further from its centre."""
        g = 0.5 if self.shape is None else abs(self.shape)
        return float(_TRUNCATION * (self.half_light_arcsec or 0.5) * np.exp(np.arctanh(g) + abs(self.shear)))

    def intrinsic(self, index: int) -> tuple[float, complex]:
        """The half-light radius in arcsec, and the shape before it is turned and sheared."""
        size, length, angle = (_uniform(self.seed, index + k * 12 * 4**self.order) for k in range(3))
        g = 0.5 * np.sqrt(length) * np.exp(2j * np.pi * angle) if self.shape is None else self.shape
        return self.half_light_arcsec or 0.5 / 4**size, g

    def truth(self, indices: Integers) -> dict[str, Float64]:
        radii, shapes = np.array([self.intrinsic(index) for index in indices.tolist()], complex).reshape(-1, 2).T
        turned = shapes * np.exp(2j * self.rotation)
        reduced = self.shear * np.tanh(abs(self.shear)) / abs(self.shear) if self.shear else 0j
        final = (turned + reduced) / (1 + reduced.conjugate() * turned)
        return {
            "sersic_r": radii.real,
            "g1": final.real,
            "g2": final.imag,
            "sersic_n": np.full(len(radii), self.sersic_index),
        }

    def sky_matrix(self, index: int) -> Float64:
        """The map from a round galaxy of unit half-light radius to arcsec west and north."""
        radius, g = self.intrinsic(index)
        shape = (np.eye(2) + _traceless(g)) / np.sqrt(1 - abs(g) ** 2)
        cos, sin, s = np.cos(self.rotation), np.sin(self.rotation), abs(self.shear)
        shear = np.cosh(s) * np.eye(2) + (np.sinh(s) / s if s else 0) * _traceless(self.shear)
        return radius * shear @ np.array([[cos, -sin], [sin, cos]]) @ shape

    def profile(self, canvas: Canvas, source: Source) -> tuple[Any, float]:
        matrix = np.linalg.solve(source.jacobian, self.sky_matrix(source.index))
        return self._stretched(matrix / canvas.exposure.pixel_arcsec)

    def profile_on(self, to_pixels: Float64, index: int) -> tuple[Any, float]:
        """`to_pixels` is the matrix from arcsec west and north."""
        return self._stretched(to_pixels @ self.sky_matrix(index))

    def _stretched(self, matrix: Float64) -> tuple[Any, float]:
        """Return the galaxy in pixels, before the PSF, and the radius that holds all of it."""
        # One unit profile for all sizes lets GalSim reuse its table of the transform.
        unit = galsim.Sersic(self.sersic_index, half_light_radius=1, trunc=_TRUNCATION)
        return unit.transform(*matrix.ravel()).withFlux(1), _TRUNCATION * float(np.linalg.norm(matrix, axis=1).max())

    def draw_source(self, canvas: Canvas, source: Source, window: Window) -> tuple[Window, Float64] | None:
        galaxy, extent = self.profile(canvas, source)
        radius = int(extent) + psf_radius(canvas) + 1
        place = source.reach(min(radius, self.radius))
        if not place & window:
            return None
        return place, convolved(
            galaxy, canvas.psf, source, place, ducc0.fft.good_size(radius + place.shape[0] // 2 + 1)
        )


def convolved(galaxy: Any, model: PsfModel, source: Source, place: Window, period: int) -> Float64:
    """Multiply the transforms of galaxy and PSF, and fold them onto the pixel grid.

    The PSF's transform is taken at just the modes that are needed, which is far cheaper than GalSim's interpolation.
    """
    psf, scale = model.at(source.x, source.y).astype(np.float32), model.oversampling
    half = min(math.ceil(min(model.band, _BAND) * period), (scale * period - 1) // 2)
    modes = np.arange(-half, half + 1)

    def along(axis: int, values: Reals | Complexes, shift: float, frequencies: Integers) -> Complexes:
        size, length = values.shape[axis], scale * period
        spectrum = fft.rfft(values, length) if axis else fft.fft(values, length, 0)
        phases = np.exp(-2j * np.pi / period * frequencies * (shift - (size - 1) / 2 / scale)).astype(np.complex64)
        return spectrum.take(frequencies, axis) * np.expand_dims(phases, 1 - axis)

    # The image is real, so kx ≥ 0 is enough.
    transform = along(0, along(1, psf, source.x - place.x0, modes[half:]), source.y - place.y0, modes)
    half_plane = galsim.ImageCF(galsim.BoundsI(0, half, -half, half), scale=2 * np.pi / period)
    transform *= galaxy.drawKImage(half_plane, recenter=False).array
    transform[:, 0] /= 2
    folded = np.zeros((period, period), np.complex128)
    for top in range(-_BAND * period, half + 1, period):
        rows = transform[max(half + top, 0) : max(half + top + period, 0)]
        for part in np.split(rows, range(period, half + 1, period), 1):
            folded[max(-half - top, 0) :][: len(part), : part.shape[1]] += part
    return 2 * ducc0.fft.c2c(folded, forward=False, inorm=2).real[: place.shape[0], : place.shape[1]]
