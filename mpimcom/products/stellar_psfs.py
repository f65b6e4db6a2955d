"""The file that keeps the PSFs which a mosaic measured from its own stars."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from mpimcom.errors import InputError, NewerFormat, UnusableExposure, reading
from mpimcom.exposures.exposure import Exposure
from mpimcom.exposures.psf_sources import PsfSource
from mpimcom.files import file_stamp
from mpimcom.psf.fitted import FittedPsf
from mpimcom.psf.model import PsfModel
from mpimcom.psf.profiles import PROFILES

STELLAR_PSF_FORMAT = 2

ExposureKey = tuple[int, int]  # obsid and detector


@dataclass(frozen=True)
class MeasuredPsf:
    """One exposure's PSF, and what it rests on."""

    fitted: FittedPsf | None  # None if nothing tells it
    stars: int
    content: str  # a digest of the pixels round its sources
    is_model: bool = False  # it is the telescope's mirror alone, for want of stars
    files: str = ""  # a digest of the sizes and times of the exposure's files
    error: float = 0.0  # by which stars' cores depart from it, beyond their noise, as a share

    def model(self, source: PsfSource, exposure: Exposure) -> PsfModel:
        if self.fitted is None:
            raise UnusableExposure(f"{exposure.path}: shows no star, so its PSF is unknown (INPSF)")
        planes = self.fitted.planes(source.oversampling)
        model = source.model(planes, exposure, source.path or "the stars")
        return replace(model, halo=self.fitted.halo(planes, source.oversampling))


class PsfFile(NamedTuple):
    """Format 1 has an image for each detector, and format 2 a row of a table for each exposure."""

    by_exposure: dict[ExposureKey, MeasuredPsf]
    by_detector: dict[str, Any]  # image HDUs, by `detector_key`


def detector_key(exposure: Exposure) -> str:
    """Return a name that is the same for all exposures that cover the same pixels of the same detector."""
    height, width = exposure.shape
    x, y = exposure.detector_origin
    return f"{exposure.band} {exposure.detector_name} {width}x{height}+{x:g}+{y:g}".encode("ascii", "replace").decode()


def packed_psfs(psfs: Mapping[ExposureKey, MeasuredPsf], by_detector: Mapping[str, Any]) -> bytes:
    longest = max((len(psf.fitted.values) for psf in psfs.values() if psf.fitted), default=1)
    columns = [("obsid", "i8"), ("sca", "i8"), ("stars", "i8"), ("is_model", "?"), ("content", "S16"), ("files", "S16")]
    columns += [("error", "f8"), ("profile", "S16"), ("scale", "f8"), ("count", "i8")]
    table = np.zeros(len(psfs), [*columns, ("values", "f8", (longest,))])
    for row, (key, psf) in enumerate(sorted(psfs.items())):
        values = psf.fitted.values if psf.fitted else np.zeros(0)
        profile = (type(psf.fitted.profile).__name__, psf.fitted.profile.fwhm) if psf.fitted else ("", 0)
        padded = np.pad(values, (0, longest - len(values)))
        table[row] = *key, psf.stars, psf.is_model, psf.content, psf.files, psf.error, *profile, len(values), padded
    first = fits.PrimaryHDU(header=fits.Header({"PRODUCT": "psf", "MPIMPSF": STELLAR_PSF_FORMAT}))
    rows = fits.BinTableHDU(table, fits.Header({"NSTARS": int(table["stars"].sum())}), name="EXPOSURES")
    fits.HDUList([first, rows, *by_detector.values()]).writeto(packed := BytesIO())
    return packed.getvalue()


def _of_row(row: Any) -> MeasuredPsf:
    values = np.array(row["values"], np.float64, ndmin=1)[: row["count"]]
    fitted = FittedPsf(PROFILES[row["profile"]](float(row["scale"])), values) if row["count"] else None
    return MeasuredPsf(fitted, int(row["stars"]), row["content"], bool(row["is_model"]), row["files"], row["error"])


@lru_cache(maxsize=4)
def _read(path: Path, stamp: tuple[int, ...]) -> PsfFile:
    with reading(path), open(path, "rb") as stream, fits.open(stream, memmap=False) as hdus:
        if "MPIMPSF" not in hdus[0].header:
            raise InputError(f"{path}: is not a file of PSFs that mpimcom measured")
        if hdus[0].header["MPIMPSF"] > STELLAR_PSF_FORMAT:
            raise NewerFormat(f"{path}: written by a newer mpimcom")
        rows = hdus["EXPOSURES"].data if "EXPOSURES" in hdus else ()
        by_exposure = {(int(row["obsid"]), int(row["sca"])): _of_row(row) for row in rows}
        return PsfFile(by_exposure, {hdu.header["PSFKEY"]: hdu.copy() for hdu in hdus if "PSFKEY" in hdu.header})


def read_psfs(path: Path) -> PsfFile:
    return _read(path, tuple(file_stamp(path)))


class StoredPsfs(PsfSource):
    """The PSFs in such a file, which may be another mosaic's of the same exposures."""

    is_noisy = True
    is_from_stars = True

    def files(self, exposure: Exposure) -> list[Path]:
        return [Path(self.path)]

    def load(self, exposure: Exposure) -> PsfModel:
        by_exposure, by_detector = read_psfs(Path(self.path))
        if own := by_exposure.get((exposure.obsid, exposure.sca)):
            return own.model(self, exposure)
        hdu = by_detector.get(detector_key(exposure))
        if hdu is None or hdu.header["OVERSAMP"] != self.oversampling:
            raise InputError(f"{self.path}: has no PSF for {exposure.path} (INPSF)")
        return self.model(hdu.data.astype(np.float64), exposure, self.path)
