"""Checking the parts of a FITS file against its own checksums, without holding any of them in memory."""

import gzip
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np

from mpimcom.errors import InputError, reading

_CHUNK_BYTES = 2880 * 1024
_ALL_ONES = 0xFFFFFFFF


@dataclass(frozen=True)
class Extent:
    """Where an HDU lies in its file, in bytes, and what its header says it sums to."""

    name: str
    header_start: int
    data_start: int
    data_size: int
    data_sum: str | None
    has_checksum: bool

    @classmethod
    def of(cls, hdu: Any) -> "Extent":
        place, stated = hdu.fileinfo(), hdu.header.get("DATASUM")
        data_sum = None if stated is None else str(stated).strip()
        return cls(hdu.name, place["hdrLoc"], place["datLoc"], place["datSpan"], data_sum, "CHECKSUM" in hdu.header)


def is_packed(path: Path) -> bool:
    with open(path, "rb") as stream:
        return stream.read(2) == b"\x1f\x8b"


def open_unpacked(path: Path) -> BinaryIO:
    return cast(BinaryIO, gzip.open(path) if is_packed(path) else open(path, "rb"))  # noqa: SIM115


def _folded(total: int) -> int:
    while total > _ALL_ONES:
        total = (total & _ALL_ONES) + (total >> 32)
    return total


def _sum(path: Path, start: int, size: int) -> int:
    """The standard's ones' complement sum."""
    total = 0
    with reading(path), open_unpacked(path) as stream:
        stream.seek(start)
        for offset in range(0, size, _CHUNK_BYTES):
            wanted = min(_CHUNK_BYTES, size - offset)
            if len(chunk := stream.read(wanted)) < wanted:
                raise EOFError
            total += int(np.frombuffer(chunk, ">u4").sum(dtype=np.uint64))
    return _folded(total)


def data_sum(path: Path, extent: Extent) -> int:
    return _sum(path, extent.data_start, extent.data_size)


def _damaged(path: Path, extent: Extent) -> InputError:
    return InputError(f"{path}: is damaged; HDU {extent.name} fails its checksum")


def require_sound_header(path: Path, extent: Extent) -> None:
    """CHECKSUM covers header and data, so with DATASUM taken on trust it checks the header alone."""
    if extent.has_checksum and extent.data_sum is not None:
        header_sum = _sum(path, extent.header_start, extent.data_start - extent.header_start)
        if not extent.data_sum.isdigit() or _folded(header_sum + int(extent.data_sum)) != _ALL_ONES:
            raise _damaged(path, extent)


def require_sound_data(path: Path, extent: Extent) -> None:
    if extent.data_sum is not None and str(data_sum(path, extent)) != extent.data_sum:
        raise _damaged(path, extent)
