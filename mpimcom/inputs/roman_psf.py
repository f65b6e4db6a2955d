"""GalSim's model of Roman's PSF, as Legendre planes without the pixel response."""

import os
import zipfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import galsim
import galsim.roman
import numpy as np

from mpimcom.arrays import Array
from mpimcom.errors import ConfigError, StorageError
from mpimcom.files import atomic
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
def model_planes(band: int, sca: int, oversampling: int) -> Array:
    """The PSF at the band's effective wavelength, in the detector's own axes."""

    def draw(x: float, y: float) -> Array:
        position, side = galsim.PositionD(x + 1, y + 1), _SIDE_NATIVE * oversampling
        psf = galsim.roman.getPSF(sca, FILTERS[band], SCA_pos=position, pupil_bin=8, wavelength=wavelength)
        scale = NATIVE_PIXEL_ARCSEC / oversampling
        return psf.drawImage(nx=side, ny=side, scale=scale, method="no_pixel", dtype=float).array

    wavelength, nodes = _wavelength_nm(band), fitting_nodes(_ORDER)
    return fit_planes(np.array([[draw(x, y) for x in nodes] for y in nodes])).astype(np.float32)


def cached_planes(folder: str, band: int, sca: int, oversampling: int) -> Array:
    """Use the cache in `folder`, or in the user's cache folder if that is empty."""
    home = Path(folder) if folder else Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mpimcom"
    name = f"roman_psf_{FILTERS[band]}_{sca}_x{oversampling}_galsim{galsim.__version__}_v{CACHE_FORMAT}.npz"
    with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile), np.load(home / name) as saved:
        return saved["planes"]
    planes = model_planes(band, sca, oversampling)
    with suppress(StorageError), atomic(home / name) as temporary, open(temporary, "wb") as stream:
        np.savez(stream, planes=planes)  # a cache that cannot be written only costs time
    return planes
