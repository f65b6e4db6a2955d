"""Roman's PSF over a whole band, from GalSim's pupil and aberrations: its core, its wings and its colour."""

from functools import cache, lru_cache
from typing import NamedTuple

import galsim
import galsim.roman
import numpy as np
from scipy import fft, interpolate

from mpimcom.arrays import Float32, Float64
from mpimcom.caches import read_arrays, write_arrays
from mpimcom.errors import ConfigError
from mpimcom.geometry.ramp import ramp
from mpimcom.instruments.roman.facts import DETECTOR_SIDE, NATIVE_PIXEL_ARCSEC
from mpimcom.instruments.roman.optics import DIAMETER_M, WAVELENGTHS_NM, aberrations_at, aperture, cache_folder
from mpimcom.psf.band_limited import radii
from mpimcom.psf.colour import Passband, blackbody_photons
from mpimcom.psf.model import fit_planes, fitting_nodes

CACHE_FORMAT = 1
REFERENCE_KELVIN = 5800.0
_CORE_SIDE, _CORE_FADE = 44, (14.0, 21.0)  # native pixels. Light beyond the fade belongs to the halo
_HALO_RADIUS = 160
_ORDER = 2  # the aberrations are bilinear over a detector, and the PSF follows their squares
_RELATIVE_STEP = 0.035  # between the wavelengths at which the PSF is computed


class Chromatic(NamedTuple):
    """None has the pixel response."""

    planes: Float32
    changes: Float32
    halo: Float32


@cache
def passband(band: str) -> Passband:
    if band not in WAVELENGTHS_NM:
        raise ConfigError(f"FILTER: GalSim has no imaging PSF for {band}")
    throughput = galsim.roman.getBandpasses()[band]
    wavelengths = np.linspace(throughput.blue_limit, throughput.red_limit, 1000)
    bright = wavelengths[throughput(wavelengths) > 2e-3 * throughput(wavelengths).max()]
    wavelengths = np.linspace(bright[0], bright[-1], 400)
    return Passband(wavelengths, throughput(wavelengths), blackbody_photons(wavelengths, REFERENCE_KELVIN))


class _Pupil:
    def __init__(self, band: str, sca: int) -> None:
        self.band, self.sca, self._aperture = band, sca, aperture(band, sca)

    def wavefront_nm(self, x: float, y: float) -> Float64:
        """At each of the pupil's open cells."""
        terms, cells = aberrations_at(self.band, self.sca, x, y), self._aperture
        screen = galsim.OpticalScreen(DIAMETER_M, aberrations=terms, lam_0=WAVELENGTHS_NM[self.band])
        return screen.wavefront(cells.u[cells.illuminated], cells.v[cells.illuminated])

    def image(self, wavefront_nm: Float64, wavelength_nm: float, side: int, oversampling: float) -> Float32:
        """The share of the light in each sample of a square, as GalSim, and so the mission's simulator, draws it.

        Its `OpticalPSF` gives the same in twice the time.
        """
        is_open, phases = self._aperture.illuminated, (2 * np.pi / wavelength_nm * wavefront_nm).astype(np.float32)
        field = np.zeros(is_open.shape, np.complex64)
        field[is_open] = np.cos(phases) + 1j * np.sin(phases)
        light = fft.fftshift(np.abs(fft.ifft2(field, overwrite_x=True)) ** 2)
        arcsec = 3600 * np.degrees(1e-9 * wavelength_nm / self._aperture.pupil_plane_size)
        samples = galsim.Image(light / light.sum(dtype=np.float64), scale=arcsec)
        unmeasured = {"pad_factor": 1, "_force_stepk": 1.0, "_force_maxk": 1.0}  # as drawing in real space may be
        psf = galsim.InterpolatedImage(samples, use_true_center=False, **unmeasured)
        return psf.drawImage(nx=side, ny=side, scale=NATIVE_PIXEL_ARCSEC / oversampling, method="no_pixel").array


def _core_share(radius: Float64) -> Float64:
    return ramp((_CORE_FADE[1] - radius) / (_CORE_FADE[1] - _CORE_FADE[0]))


def _halo(pupil: _Pupil, wavefront: Float64, nodes: Float64, shares: Float64) -> Float32:
    """On native pixels. It is computed on finer samples, and smoothed as pixels would."""
    fine, side = 2, 2 * _HALO_RADIUS + 1
    image = sum(share * pupil.image(wavefront, node, fine * side, fine) for node, share in zip(nodes, shares))
    radius = radii(fine * side, fine)
    image = image * (1 - _core_share(radius)) * ramp((_HALO_RADIUS - radius) / 20)
    return image.reshape(side, fine, side, fine).sum((1, 3)).astype(np.float32)


def _compute(band: str, sca: int, oversampling: int) -> Chromatic:
    colours, pupil, side = passband(band), _Pupil(band, sca), _CORE_SIDE * oversampling
    wavelengths = colours.wavelengths_nm
    nodes = np.geomspace(
        wavelengths[0], wavelengths[-1], 2 + int(np.log(wavelengths[-1] / wavelengths[0]) / _RELATIVE_STEP)
    )
    to_nodes = colours.shares(colours.reference)[:, None] * interpolate.CubicSpline(nodes, np.eye(len(nodes)))(
        wavelengths
    )
    fade = _core_share(radii(side, oversampling))

    def cube(wavefront: Float64) -> Float64:
        return np.array([pupil.image(wavefront, node, side, oversampling) for node in nodes]) * fade

    places = fitting_nodes(_ORDER, DETECTOR_SIDE)
    images = [[np.tensordot(to_nodes.sum(0), cube(pupil.wavefront_nm(x, y)), 1) for x in places] for y in places]
    middle = pupil.wavefront_nm(places[1], places[1])
    changes = np.tensordot(colours.polynomials @ to_nodes, cube(middle), 1)
    halo = _halo(pupil, middle, nodes, to_nodes.sum(0))
    return Chromatic(fit_planes(np.array(images)).astype(np.float32), changes.astype(np.float32), halo)


@lru_cache(maxsize=18)
def chromatic_psf(folder: str, band: str, sca: int, oversampling: int) -> Chromatic:
    """For a star like the Sun. It is kept in `folder`, or in the user's cache folder if that is empty."""
    name = f"roman_band_{band}_{sca}_x{oversampling}_galsim{galsim.__version__}_v{CACHE_FORMAT}.npz"
    path = cache_folder(folder) / name
    if (saved := read_arrays(path)) is None or saved.keys() != set(Chromatic._fields):
        write_arrays(path, saved := _compute(band, sca, oversampling)._asdict())
    return Chromatic(**saved)
