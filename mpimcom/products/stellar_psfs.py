"""The file that keeps the PSFs which a mosaic measured from its own stars, one for each detector."""

from collections.abc import Mapping
from io import BytesIO
from pathlib import Path

import numpy as np
from astropy.io import fits

from mpimcom.errors import InputError, NewerFormat, reading
from mpimcom.exposures.exposure import Exposure
from mpimcom.exposures.psf_sources import PsfSource
from mpimcom.psf.from_stars import MeasuredPsf
from mpimcom.psf.model import PsfModel

STELLAR_PSF_FORMAT = 1


def psf_key(exposure: Exposure) -> str:
    """Return a name that is the same for all exposures that cover the same pixels of the same detector."""
    height, width = exposure.shape
    x, y = exposure.detector_origin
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
        if "MPIMPSF" not in hdus[0].header:
            raise InputError(f"{path}: is not a file of PSFs that mpimcom measured")
        if hdus[0].header["MPIMPSF"] > STELLAR_PSF_FORMAT:
            raise NewerFormat(f"{path}: written by a newer mpimcom")
        return {
            hdu.header["PSFKEY"]: MeasuredPsf(hdu.data.astype(np.float64), hdu.header["NSTARS"], hdu.header["ISMODEL"])
            for hdu in hdus[1:]
            if hdu.header["OVERSAMP"] == oversampling
        }


class StoredPsfs(PsfSource):
    """The PSFs in such a file, which may be another mosaic's."""

    is_noisy = True

    def files(self, exposure: Exposure) -> list[Path]:
        return [Path(self.path)]

    def load(self, exposure: Exposure) -> PsfModel:
        key = psf_key(exposure)
        if (found := read_psfs(Path(self.path), self.oversampling).get(key)) is None:
            raise InputError(f"{self.path}: has no PSF for {key}, oversampled {self.oversampling} times (INPSF)")
        return self.model(found.planes, exposure, self.path)
