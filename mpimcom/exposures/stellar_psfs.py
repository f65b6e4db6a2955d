"""The file that keeps the PSFs which a mosaic measured from its own stars, one for each detector."""

from collections.abc import Mapping
from io import BytesIO
from pathlib import Path

import numpy as np
from astropy.io import fits

from mpimcom.arrays import Float64
from mpimcom.config.model import Config
from mpimcom.errors import InputError, NewerFormat, reading
from mpimcom.exposures.exposure import Exposure
from mpimcom.psf.from_stars import MeasuredPsf

STELLAR_PSF_FORMAT = 1


def stellar_psf_path(config: Config) -> Path:
    """INPSF may name one that another mosaic has measured."""
    return Path(config.psf_source[0] or config.out + "_psf.fits")


def psf_key(exposure: Exposure) -> str:
    """The same for all exposures that cover the same pixels of the same detector."""
    (height, width), (x, y) = exposure.bounds.shape, exposure.detector_origin
    return f"{exposure.band} {exposure.detector_name} {width}x{height}+{x}+{y}".encode("ascii", "replace").decode()


def packed_psfs(psfs: Mapping[str, MeasuredPsf], oversampling: int) -> bytes:
    first = fits.PrimaryHDU(header=fits.Header({"PRODUCT": "psf", "MPIMPSF": STELLAR_PSF_FORMAT}))
    hdus = fits.HDUList([first])
    for key, psf in sorted(psfs.items()):
        cards = {"PSFKEY": key, "OVERSAMP": oversampling, "NSTARS": psf.stars, "ISMODEL": psf.is_model}
        hdus.append(fits.ImageHDU(psf.planes.astype(np.float32), fits.Header(cards), name="PSF", ver=len(hdus)))
    hdus.writeto(packed := BytesIO())
    return packed.getvalue()


def read_psfs(path: Path, oversampling: int) -> dict[str, MeasuredPsf]:
    with reading(path), open(path, "rb") as stream, fits.open(stream, memmap=False) as hdus:
        if hdus[0].header.get("MPIMPSF", 0) > STELLAR_PSF_FORMAT:
            raise NewerFormat(f"{path}: written by a newer mpimcom")
        return {
            hdu.header["PSFKEY"]: MeasuredPsf(hdu.data.astype(np.float64), hdu.header["NSTARS"], hdu.header["ISMODEL"])
            for hdu in hdus[1:]
            if hdu.header["OVERSAMP"] == oversampling
        }


def stellar_planes(path: Path, exposure: Exposure, oversampling: int) -> Float64:
    if (found := read_psfs(path, oversampling).get(key := psf_key(exposure))) is None:
        raise InputError(f"{path}: has no PSF for {key}, oversampled {oversampling} times (INPSF)")
    return found.planes
