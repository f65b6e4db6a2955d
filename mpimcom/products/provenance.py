"""The files that a block was made from, with their checksums."""

import hashlib
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from astropy.io import fits

from mpimcom.errors import StorageError, reading
from mpimcom.files import Location, file_stamp, write_bytes
from mpimcom.products.writer import header_text
from mpimcom.remote import Remote
from mpimcom.retry import retrying


class InputFile(NamedTuple):
    file: str  # its name, without the folder
    bytes: int
    sha256: str


@lru_cache(maxsize=4096)
def _checksum(path: Path, stamp: tuple[int, ...], cache: Path) -> str:
    """An exposure reaches dozens of blocks, so whoever reads it through first leaves the answer for the others."""
    key = hashlib.sha256(repr((str(path), stamp)).encode(errors="replace")).hexdigest()[:32]
    note = cache / key[:2] / key
    with suppress(OSError, ValueError):
        checksum, seal = note.read_text().split()
        if re.fullmatch(r"[0-9a-f]{64}", checksum) and seal == _seal(checksum):
            return checksum

    def read() -> str:
        with reading(path), open(path, "rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()

    checksum = retrying(read)
    with suppress(StorageError):
        write_bytes(note, f"{checksum} {_seal(checksum)}".encode(), durable=False)
    return checksum


def _seal(checksum: str) -> str:
    return hashlib.sha256(b"format 1" + checksum.encode()).hexdigest()[:8]


def input_files(paths: Sequence[Location], cache: Path) -> list[InputFile]:
    """A file that is not there, as ALLOWMISSING permits, is left out. A remote one is not read through."""
    files = []
    for path in dict.fromkeys(path.absolute() for path in paths):
        stamp = tuple(file_stamp(path))
        if stamp and isinstance(path, Remote):
            files.append(InputFile(path.name, stamp[0], ""))
        elif stamp and isinstance(path, Path) and path.is_file():
            files.append(InputFile(path.name, stamp[0], _checksum(path, stamp, cache)))
    return files


def inputs_hdu(files: Iterable[InputFile]) -> Any:
    rows = sorted(set(files))
    names = [header_text(row.file) for row in rows]
    columns = [
        fits.Column("file", f"{max(map(len, names), default=1)}A", array=names),
        fits.Column("bytes", "K", array=[row.bytes for row in rows]),
        fits.Column("sha256", "64A", array=[row.sha256 for row in rows]),
    ]
    return fits.BinTableHDU.from_columns(columns, name="INPUTS")
