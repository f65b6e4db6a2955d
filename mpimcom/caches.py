"""Arrays kept to save time. Whatever goes wrong with one costs only that time."""

import io
import zipfile
from pathlib import Path

import numpy as np

from mpimcom.arrays import Stored
from mpimcom.errors import StorageError
from mpimcom.files import atomic
from mpimcom.logs import get_logger

log = get_logger(__name__)


def read_arrays(path: Path) -> dict[str, Stored] | None:
    try:
        with zipfile.ZipFile(path) as archive:  # reading a member to its end checks its CRC, which numpy may not
            names = archive.namelist()
            return {name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name))) for name in names}
    except Exception:  # a damaged byte can raise nearly anything, from zipfile, zlib or numpy's parser
        return None


def write_arrays(path: Path, arrays: dict[str, Stored]) -> None:
    try:
        with atomic(path, durable=False) as temporary, open(temporary, "wb") as stream:
            np.savez(stream, allow_pickle=False, **arrays)
    except StorageError as error:
        log.warning("going on without a cache that %s", str(error).removeprefix(f"{path}: "))
