"""Arrays kept to save time. Whatever goes wrong with one costs only that time."""

import io
import logging
import zipfile
from pathlib import Path

import numpy as np

from mpimcom.arrays import Float32, Stored
from mpimcom.errors import StorageError
from mpimcom.files import atomic

log = logging.getLogger(__name__)


def read_arrays(path: Path) -> dict[str, Stored] | None:
    try:
        with zipfile.ZipFile(path) as archive:  # reading a member to its end checks its CRC, which numpy may not
            names = archive.namelist()
            return {name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name))) for name in names}
    except Exception:  # a damaged byte can raise nearly anything, from zipfile, zlib or numpy's parser
        return None


def read_cached(path: Path, name: str) -> Float32 | None:
    return (read_arrays(path) or {}).get(name)


def write_cached(path: Path, name: str, array: Float32) -> None:
    write_arrays(path, {name: array})


def write_arrays(path: Path, arrays: dict[str, Stored]) -> None:
    try:
        with atomic(path, durable=False) as temporary, open(temporary, "wb") as stream:
            np.savez(stream, allow_pickle=False, **arrays)
    except StorageError as error:
        log.warning("going on without a cache that %s", str(error).removeprefix(f"{path}: "))
