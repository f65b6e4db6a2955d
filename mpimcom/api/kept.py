"""The folder of a call of `coadd`. It holds all that a later call or command needs, so images are saved there."""

import hashlib
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from mpimcom.config.keys import Settings
from mpimcom.config.model import Config
from mpimcom.config.parsing import format_settings, read_settings
from mpimcom.config.values import FILE_OVERSAMPLING
from mpimcom.errors import ConfigError, MpimcomError, one_line
from mpimcom.exposures.array_exposure import ArrayExposure
from mpimcom.exposures.associations import association_text
from mpimcom.exposures.fits_headers import FitsInMemory
from mpimcom.exposures.inputs import Image, Inputs
from mpimcom.exposures.psf_files import PsfImage
from mpimcom.files import Location, write_bytes, write_text
from mpimcom.parallel.lease import Lease
from mpimcom.products.paths import state_folder


def _packed(hdus: Any, name: object) -> bytes:
    try:
        with warnings.catch_warnings(action="ignore"):
            hdus.writeto(packed := BytesIO(), output_verify="silentfix")
    except (TypeError, ValueError, OSError, fits.VerifyError) as error:
        raise ConfigError(f"{name}: cannot be kept in the folder: {one_line(error)}") from None
    return packed.getvalue()


def _packed_psf(psf: PsfImage) -> bytes:
    return _packed(fits.HDUList([fits.PrimaryHDU(np.asarray(psf.data), psf.header)]), psf.source)


def _digest(*contents: bytes) -> str:
    return hashlib.sha256(b"".join(contents)).hexdigest()[:12]


class KeptFolder:
    """Each saved file is named by what it holds, so none is ever replaced."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self.out = str(self.path / "coadd")
        self._saved: list[Path] = []

    @contextmanager
    def held(self) -> Iterator[None]:
        """Wait until no other call is using the folder, and keep the others out. Bad settings leave no files."""
        lease = Lease.wait_for(state_folder(self.out) / "call")
        assert lease
        try:
            yield
        except ConfigError:
            for path in self._saved:
                path.unlink(missing_ok=True)
            raise
        finally:
            lease.release()

    def _save(self, name: str, content: bytes) -> Path:
        path = self.path / name
        if not path.exists():
            write_bytes(path, content, durable=False)
            self._saved.append(path)
        return path

    def _file_of(self, image: Image, number: int, named_cards: Sequence[str]) -> Location:
        if isinstance(image, ArrayExposure):
            content = _packed(image.to_hdus(named_cards), image.name)
        elif isinstance(image, FitsInMemory):
            content = _packed(fits.HDUList([hdu.copy() for hdu in image.hdus]), image.name)
        else:
            return image
        return self._save(f"inputs/image{number}_{_digest(content)}.fits", content)

    def save_images(self, inputs: Inputs, named_cards: Sequence[str]) -> Inputs:
        """Return a list of images as files, which an association in the folder lists."""
        if not inputs.images:
            return inputs
        files = [self._file_of(image, number, named_cards) for number, image in enumerate(inputs.images)]
        text = association_text("coadd", files).encode()
        name = "coadd_asn.json"
        if (usual := self.path / name).exists() and not (usual.is_file() and usual.read_bytes() == text):
            name = f"coadd_{_digest(text)}_asn.json"
        return Inputs(self._save(name, text), tuple(files))

    def save_psfs(self, psfs: PsfImage | list[PsfImage], files: Sequence[Image]) -> Settings:
        """Return the key that names them."""
        if isinstance(psfs, PsfImage):
            content = _packed_psf(psfs)
            return {"INPSF": str(self._save(f"inputs/psf_{_digest(content)}.fits", content))}
        stems = [file.name.split(".")[0] for file in files]
        if len(set(stems)) < len(stems):
            raise ConfigError("psf: to be kept in a folder, a PSF for each file needs files with names that differ")
        contents = list(map(_packed_psf, psfs))
        folder = f"inputs/psfs_{_digest(*contents, ' '.join(stems).encode())}"
        for stem, content in zip(stems, contents):
            self._save(f"{folder}/{stem}_psf.fits", content)
        return {"INPSF": [str(self.path / folder), "files", FILE_OVERSAMPLING]}

    def save_target(self, target: PsfImage) -> Settings:
        """Return the key that names it."""
        content = _packed_psf(target)
        return {"OUTPSFIMAGE": str(self._save(f"inputs/target_{_digest(content)}.fits", content))}

    def save_config(self, config: Config, overwrite: bool) -> None:
        """A file of that name is replaced only if it is the config of the blocks that have just been replaced."""
        self._saved.clear()  # the blocks rest on them now
        path = self.path / "config.json"
        try:
            is_free = not path.exists() or (overwrite and read_settings(path).get("OUT") == config.out)
        except MpimcomError:
            is_free = False
        if is_free:
            write_text(path, format_settings(config.to_stored()))
