"""GalSim's model of Roman's PSF, as Legendre planes without the pixel response."""

import os
from functools import cache
from pathlib import Path
from typing import Any

import galsim
import galsim.roman
import numpy as np

from mpimcom.arrays import Float32, Float64
from mpimcom.errors import ConfigError
from mpimcom.instruments.roman.bands import FILTERS
from mpimcom.instruments.roman.facts import DETECTOR_SIDE, NATIVE_PIXEL_ARCSEC
from mpimcom.psf.model import fit_planes, fitting_nodes

_SIDE_NATIVE = 32
DIAMETER_M = 2.36
_OBSCURATION = 0.32
_PUPIL_BIN = 8
WAVELENGTHS_NM = {
    "R062": 633.990138, "Z087": 871.907202, "Y106": 1059.511643, "J129": 1293.601308, "H158": 1579.106585,
    "F184": 1841.816168, "W146": 1472.435751, "K213": 2125.540899,
}  # fmt: skip
_ORDER = 1  # GalSim's aberrations are themselves bilinear across a detector


def aperture(band: str, sca: int) -> Any:
    """The mission's picture of the exit pupil, turned over into the detector's axes.

    GalSim does that itself only from 2.8.5 on, which moves a star by 0.9 mas. As there, the picture's scale follows
    from the mirror's diameter.
    """
    mask = "F184" if band in ("F184", "K213") else "skinny"
    path = Path(galsim.meta_data.share_dir, "roman", f"RST_WIM_Filter_{mask}_SCA_{sca}.fits.gz")
    pupil = galsim.Image(galsim.fits.read(str(path)).bin(_PUPIL_BIN, _PUPIL_BIN).array[::-1].copy())
    return galsim.Aperture(DIAMETER_M, WAVELENGTHS_NM[band], obscuration=_OBSCURATION, pupil_plane_im=pupil)


def aberrations_at(band: str, sca: int, x: float, y: float) -> Float64:
    """GalSim's Zernike terms at a place on a detector, in waves of the band's effective wavelength."""
    position = galsim.PositionD(x + 1, y + 1)
    psf = galsim.roman.getPSF(sca, band, SCA_pos=position, pupil_bin=_PUPIL_BIN, wavelength=WAVELENGTHS_NM[band])
    return psf._screen.aberrations


def cache_folder(folder: str) -> Path:
    return Path(folder) if folder else Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mpimcom"


@cache
def model_planes(band: int, sca: int, oversampling: int) -> Float32:
    """Return the PSF at the band's effective wavelength alone, with which simulated scenes are drawn."""
    if (name := FILTERS[band]) not in WAVELENGTHS_NM:
        raise ConfigError(f"FILTER: GalSim has no imaging PSF for {name}")
    wavelength, nodes, pupil = WAVELENGTHS_NM[name], fitting_nodes(_ORDER, DETECTOR_SIDE), aperture(name, sca)

    def draw(x: float, y: float) -> Float64:
        side, terms = _SIDE_NATIVE * oversampling, aberrations_at(name, sca, x, y)
        psf = galsim.OpticalPSF(lam=wavelength, diam=DIAMETER_M, aberrations=terms, aper=pupil)
        scale = NATIVE_PIXEL_ARCSEC / oversampling
        return psf.drawImage(nx=side, ny=side, scale=scale, method="no_pixel", dtype=float).array

    return fit_planes(np.array([[draw(x, y) for x in nodes] for y in nodes])).astype(np.float32)
