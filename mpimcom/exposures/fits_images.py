"""Reading parts of FITS images: plain, gzipped or tile-compressed."""

import gzip
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from mpimcom.arrays import Float32, Stored
from mpimcom.errors import InputError, reading
from mpimcom.files import file_stamp
from mpimcom.geometry.window import Window

COMPRESSED = (".gz", ".fz")
_FITS_RECORD = 2880


def locate(path: Path) -> Path:
    """Return the path, or its compressed twin where only that exists."""
    twins = (path.with_name(path.name + suffix) for suffix in ("", *COMPRESSED))
    return next((twin for twin in twins if os.path.exists(twin)), path)


@lru_cache(maxsize=256)
def _unpacked_size(path: Path, stamp: tuple[int, ...]) -> int:
    """Reading a gzipped file to its end also checks its CRC."""
    with open(path, "rb") as stream:
        if stream.read(2) != b"\x1f\x8b":
            return stamp[0]
    with gzip.open(path) as unpacked:
        return sum(map(len, iter(lambda: unpacked.read(1 << 20), b"")))


@contextmanager
def open_fits(path: Path) -> Iterator[Any]:
    """Yield astropy's HDUList, which reads each header when it is first asked for."""
    with ExitStack() as closer:
        with reading(path), warnings.catch_warnings(action="ignore"):
            hdus = fits.open(closer.enter_context(open(path, "rb")), memmap=False)
        yield closer.enter_context(hdus)


def find_hdu(path: Path, hdus: Any, name: str | int, whole: bool = True, required: bool = True) -> Any:
    """Return an HDU of an open file. Unless `whole` is off, its data are checked to be all there."""
    with reading(path), warnings.catch_warnings(action="ignore"):
        size = _unpacked_size(path, tuple(file_stamp(path))) if whole else None
        try:
            hdu = hdus[name]
        except (KeyError, IndexError):
            if not required:
                return None
            raise InputError(f"{path}: has no HDU {name}; it is truncated or of another format") from None
        if name == 0 and not hdu.shape and len(hdus) > 1:  # tile compression moves the primary image
            hdu = hdus[1]
        if size is not None:
            start, span = hdu.fileinfo()["datLoc"], hdu.fileinfo()["datSpan"]
            lacks_records = start + span - _FITS_RECORD >= size
            ends_within_data = size % _FITS_RECORD and start + hdu.size > size
            if lacks_records or ends_within_data:
                raise EOFError
        return hdu


@contextmanager
def open_hdu(path: Path, name: str | int, whole: bool = True) -> Iterator[Any]:
    """Yield one HDU of a file. What goes wrong in reading it is reported as a fault of the file."""
    with open_fits(path) as hdus, reading(path), warnings.catch_warnings(action="ignore"):
        yield find_hdu(path, hdus, name, whole)


def require_intact_header(path: object, hdu: Any) -> None:
    """astropy passes over a card that is garbage, and the card lost could be a term of the distortion."""
    place = hdu.fileinfo()
    place["file"].seek(place["hdrLoc"])
    raw = place["file"].read(place["datLoc"] - place["hdrLoc"])
    for number, keyword in enumerate((raw[start : start + 10] for start in range(0, len(raw), 80)), 1):
        if keyword.startswith(b"END     "):
            return
        if not re.match(rb"[\w .-]{8}|[ -~]{8}= ", keyword):
            raise InputError(f"{path}: card {number} in the header of HDU {hdu.name} is damaged")


def require_shape(path: object, what: str, shape: tuple[int, ...], *allowed: tuple[int, ...]) -> None:
    if tuple(shape) not in allowed:
        found, wanted = (" × ".join(map(str, sizes)) or "empty" for sizes in (shape, allowed[0]))
        raise InputError(f"{path}: {what} is {found}, expected {wanted}")


def read_rows(hdu: Any, window: Window, *plane: int) -> Stored:
    """Whole rows come in one read, which is faster than one read for each."""
    rows, columns = window.slices
    return np.array(hdu.section[(*plane, rows, slice(None))][:, columns])


def read_detector(
    path: Path, name: str | int, window: Window, bounds: Window, flip: int | None = None, framed: bool = False
) -> Float32:
    """Read a window of a detector image. `flip` is an axis to reverse; a `framed` one may have reference pixels."""
    if flip == 0:
        window = Window(bounds.y1 - window.y1, bounds.y1 - window.y0, window.x0, window.x1)
    elif flip == 1:
        window = Window(window.y0, window.y1, bounds.x1 - window.x1, bounds.x1 - window.x0)
    with open_hdu(path, name) as hdu:
        require_shape(path, f"HDU {name}", hdu.shape, bounds.shape, *([bounds.grown(4).shape] if framed else []))
        frame = (hdu.shape[0] - bounds.y1) // 2
        pixels = read_rows(hdu, window.shifted(frame, frame))
    return pixels if flip is None else np.flip(pixels, flip)
