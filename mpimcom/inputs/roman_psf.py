"""GalSim's model of Roman's PSF, as Legendre planes without the pixel response."""

import os
from functools import cache
from pathlib import Path

import galsim
import galsim.roman
import numpy as np

from mpimcom.arrays import Float32, Float64
from mpimcom.errors import ConfigError
from mpimcom.inputs.caches import read_cached, write_cached
from mpimcom.instrument import FILTERS, NATIVE_PIXEL_ARCSEC
from mpimcom.psf.model import fit_planes, fitting_nodes

CACHE_FORMAT = 1
_SIDE_NATIVE = 32
_ORDER = 1  # GalSim's aberrations are themselves bilinear across a detector


@cache
def _wavelength_nm(band: int) -> float:
    bandpasses = galsim.roman.getBandpasses()
    if FILTERS[band] not in bandpasses:
        raise ConfigError(f"FILTER: GalSim has no imaging PSF for {FILTERS[band]}")
    return bandpasses[FILTERS[band]].effective_wavelength


@cache
def model_planes(band: int, sca: int, oversampling: int) -> Float32:
    """The PSF at the band's effective wavelength, in the detector's own axes."""

    def draw(x: float, y: float) -> Float64:
        position, side = galsim.PositionD(x + 1, y + 1), _SIDE_NATIVE * oversampling
        psf = galsim.roman.getPSF(sca, FILTERS[band], SCA_pos=position, pupil_bin=8, wavelength=wavelength)
        scale = NATIVE_PIXEL_ARCSEC / oversampling
        return psf.drawImage(nx=side, ny=side, scale=scale, method="no_pixel", dtype=float).array

    wavelength, nodes = _wavelength_nm(band), fitting_nodes(_ORDER)
    return fit_planes(np.array([[draw(x, y) for x in nodes] for y in nodes])).astype(np.float32)


def cached_planes(folder: str, band: int, sca: int, oversampling: int) -> Float32:
    """Use the cache in `folder`, or in the user's cache folder if that is empty."""
    home = Path(folder) if folder else Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mpimcom"
    name = f"roman_psf_{FILTERS[band]}_{sca}_x{oversampling}_galsim{galsim.__version__}_v{CACHE_FORMAT}.npz"
    if (planes := read_cached(home / name, "planes")) is None:
        planes = model_planes(band, sca, oversampling)
        write_cached(home / name, "planes", planes)
    return planes
