"""Turning images and PSFs in memory into the files that a run reads. A file is named by what it holds."""

import hashlib
import os
import warnings
from collections.abc import Iterable, Sequence
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from mpimcom.config.model import Settings
from mpimcom.errors import ConfigError, one_line
from mpimcom.exposures.associations import association_text
from mpimcom.files import write_bytes

_MODEL_OVERSAMPLING, _MODEL_RADIUS = 6, 16
_TAKEN = "a path, an HDU, an (array, WCS) pair or an astropy image with a WCS"


def _is_path(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


def _is_pair(given: Any) -> bool:
    return isinstance(given, tuple | list) and len(given) == 2 and isinstance(given[0], np.ndarray)


def _image_hdus(given: Any) -> Any:
    from astropy.nddata import CCDData, NDData
    from astropy.wcs import WCS

    if isinstance(given, fits.HDUList):
        return fits.HDUList([hdu.copy() for hdu in given])
    if getattr(given, "is_image", False):
        return fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(given.data, given.header.copy(), name="SCI")])
    if _is_pair(given):
        if isinstance(given[1], fits.Header):
            return _image_hdus(fits.ImageHDU(np.ma.filled(given[0].astype(float), np.nan), given[1]))
        given = NDData(given[0], wcs=given[1])
    if not isinstance(given, NDData) or given.wcs is None:
        raise TypeError(f"it must be {_TAKEN}, and is of the type {type(given).__name__}")
    if not isinstance(given.wcs, WCS):
        raise TypeError("its WCS must be astropy's; a GWCS has the method to_fits_sip")
    cards = {str(name).upper(): value for name, value in given.meta.items()}
    kept = ("FILTER", "EXPTIME", "GAIN", "SATURATE", "MJD-OBS", "MJD-BEG", "DATE-OBS")
    meta = {name: cards[name] for name in kept if name in cards}
    data, mask = (
        np.asarray(given.data, float),
        None if given.mask is None else np.broadcast_to(given.mask, given.data.shape),
    )
    image = CCDData(data, uncertainty=given.uncertainty, mask=mask, wcs=given.wcs, unit=given.unit or "", meta=meta)
    return image.to_hdu()


def _psf_hdus(given: Any) -> Any:
    """An array is on the exposure's own pixels, unless it comes as (array, oversampling)."""
    if _is_path(given):
        with fits.open(given, memmap=False) as hdus:
            return fits.HDUList([hdus[0].copy()])
    cards: dict[str, Any] = {"PIXRESP": True}
    if hasattr(given, "oversampling") and np.ndim(given.data) == 2:
        if len(set(np.ravel(given.oversampling))) > 1:
            raise ValueError("it must have one oversampling along both axes")
        image, oversampling = given.data, np.ravel(given.oversampling)[0]
        cards |= {"CRPIX1": given.origin[0] + 1, "CRPIX2": given.origin[1] + 1}
    elif hasattr(given, "x_0"):
        model, oversampling = given.copy(), _MODEL_OVERSAMPLING
        model.x_0, model.y_0 = np.mean(given.grid_xypos, 0) if hasattr(given, "grid_xypos") else (0, 0)
        y, x = (np.indices((2 * _MODEL_RADIUS * oversampling + 1,) * 2) - _MODEL_RADIUS * oversampling) / oversampling
        image = model(x + model.x_0.value, y + model.y_0.value)
    else:
        image, oversampling = given if _is_pair(given) else (given, 1)
    image = np.array(image, float)
    return fits.HDUList([fits.PrimaryHDU(image, fits.Header(cards | {"OVERSAMP": float(oversampling)}))])


def _packed(make: Any, given: Any, name: str) -> bytes:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            make(given).writeto(packed := BytesIO(), output_verify="silentfix")
    except (TypeError, ValueError, OSError, AttributeError, fits.VerifyError) as error:
        raise ConfigError(f"{name}: {one_line(error)}") from None
    return packed.getvalue()


def _digest(*contents: bytes) -> str:
    return hashlib.sha256(b"".join(contents)).hexdigest()[:12]


class Staging:
    """It never replaces a file. `names` are what the user knows each new file as."""

    def __init__(self, home: Path) -> None:
        self._home, self._made, self.names = home, list[Path](), dict[str, str]()

    def _keep(self, path: Path, content: bytes, name: str) -> Path:
        if not path.exists():
            write_bytes(path, content, durable=False)
            self._made.append(path)
        self.names |= {str(path): name, path.name: name}
        return path

    def discard(self) -> None:
        for path in self._made:
            path.unlink(missing_ok=True)

    def _image(self, given: Any, number: int) -> Path:
        if _is_path(given):
            return Path(given)
        content = _packed(_image_hdus, given, f"image {number}")
        return self._keep(self._home / "inputs" / f"image{number}_{_digest(content)}.fits", content, f"image {number}")

    def source(self, files: Any, psf: Any) -> tuple[Path, Settings]:
        """Return the folder or association to read, and the key that names the PSFs."""
        if _is_path(files) and (Path(files).suffix.lower() in ("", ".json") or os.path.isdir(files)):
            return Path(files), self._psfs(psf, [])
        is_one = _is_path(files) or _is_pair(files) or isinstance(files, fits.HDUList | np.ndarray)
        if not (
            images := [files] if is_one or hasattr(files, "wcs") or not isinstance(files, Iterable) else list(files)
        ):
            raise ConfigError("no files were given to coadd")
        if psf is None and all(getattr(each, "psf", None) is not None for each in images):
            psf = [each.psf for each in images]
        members = [self._image(each, number) for number, each in enumerate(images)]
        text, path = association_text("coadd", members).encode(), self._home / "coadd_asn.json"
        if path.exists() and not (path.is_file() and path.read_bytes() == text):
            path = self._home / f"coadd_{_digest(text)}_asn.json"
        return self._keep(path, text, "the images"), self._psfs(psf, members)

    def _psfs(self, psf: Any, members: Sequence[Path]) -> Settings:
        if psf is None:
            return {}
        if _is_path(psf):
            return {"INPSF": str(psf)}
        if not isinstance(psf, list | tuple) or (_is_pair(psf) and np.ndim(psf[1]) == 0):
            content = _packed(_psf_hdus, psf, "psf")
            return {"INPSF": str(self._keep(self._home / "inputs" / f"psf_{_digest(content)}.fits", content, "psf"))}
        names = [member.name.split(".")[0] for member in members]
        if not len(psf) == len(members) == len(set(names)):
            raise ConfigError(f"psf: {len(psf)} PSFs need a list of as many images, with names that differ")
        contents = [_packed(_psf_hdus, each, f"psf {number}") for number, each in enumerate(psf)]
        folder = self._home / "inputs" / f"psfs_{_digest(*contents, ' '.join(names).encode())}"
        for number, (name, content) in enumerate(zip(names, contents)):
            self._keep(folder / f"{name}_psf.fits", content, f"psf {number}")
        return {"INPSF": [str(folder), "files", _MODEL_OVERSAMPLING]}

    def target(self, given: Any) -> str:
        """A path, an HDU with PIXSCALE, or (array, the side of its pixels in arcsec)."""

        def hdus(given: Any) -> Any:
            image, cards = (
                (given[0], fits.Header({"PIXSCALE": given[1]})) if _is_pair(given) else (given.data, given.header)
            )
            return fits.HDUList([fits.PrimaryHDU(np.array(image, float), cards)])

        if _is_path(given):
            return str(given)
        content = _packed(hdus, given, "target_psf")
        return str(self._keep(self._home / "inputs" / f"target_{_digest(content)}.fits", content, "target_psf"))
