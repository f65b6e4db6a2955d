"""A block's FITS file, read in parts and checked against its own checksums, wherever it lies and gzipped or not."""

import math
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
from astropy.io import fits

from mpimcom.arrays import Stored
from mpimcom.config.model import MAX_BLOCK_SIDE
from mpimcom.errors import InputError, reading
from mpimcom.geometry.window import Window
from mpimcom.products.locations import Location, read_part, stamp_of
from mpimcom.products.unpacking import GZIP_MARK, Unpacked
from mpimcom.remote import Remote

Reader = Callable[[int, int], bytes]

RECORD = 2880
_CHUNK_BYTES = RECORD * 1024
_HEADER_BYTES = (2 * RECORD, 16 * RECORD, 256 * RECORD)  # how far to look for END, in turn
_MOST_HDUS = 1000
_END = re.compile(rb"(?:.{80})*?END {77}", re.S)
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_ALL_ONES = 0xFFFFFFFF


def _whole_records(size: int) -> int:
    return size + -size % RECORD


def _ones_complement_sum(content: bytes, start: int = 0) -> int:
    total = start + int(np.frombuffer(content, ">u4").sum(dtype=np.uint64))
    while total > _ALL_ONES:
        total = (total & _ALL_ONES) + (total >> 32)
    return total


@dataclass(frozen=True)
class Part:
    """An HDU's header, and where its data lie."""

    name: str
    header: Any
    raw_header: bytes
    start: int
    shape: tuple[int, ...]
    size: int  # in bytes, without the padding

    @classmethod
    def parse(cls, raw: bytes, offset: int) -> "Part":
        header = fits.Header.fromstring(raw)
        shape = tuple(header[f"NAXIS{axis}"] for axis in range(header["NAXIS"], 0, -1))
        counts = [*shape, header.get("PCOUNT", 0)]
        if header["BITPIX"] not in _TYPES or not all(isinstance(count, int) and count >= 0 for count in counts):
            raise ValueError("a header is damaged")
        size = abs(header["BITPIX"]) // 8 * (math.prod(shape) + counts[-1]) if shape else 0
        name = str(header.get("EXTNAME", "")).upper() if offset else "PRIMARY"
        return cls(name, header, raw, offset + len(raw), shape, size)

    @property
    def stated_sum(self) -> str | None:
        return None if (stated := self.header.get("DATASUM")) is None else str(stated).strip()


def _header_at(read: Reader, offset: int) -> bytes | None:
    for size in _HEADER_BYTES:
        if not (raw := read(offset, size)).startswith(b"XTENSION" if offset else b"SIMPLE"):
            return None
        if end := _END.match(raw):
            return raw[: _whole_records(end.end())]
    return None


def _scan(location: Location, read: Reader) -> dict[str, Part]:
    parts: dict[str, Part] = {}
    offset = 0
    for _ in range(_MOST_HDUS):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if not (raw := _header_at(read, offset)):
                return parts
            part = Part.parse(raw, offset)
        image = parts.setdefault("PRIMARY", part).shape[-2:]
        if max(image, default=0) > MAX_BLOCK_SIDE:
            raise InputError(f"{location}: its image is {max(image)} pixels wide; the limit is {MAX_BLOCK_SIDE}")
        if part.name.startswith(("HSHX", "HSHV")) and part.size > 12 * math.prod(image):
            raise InputError(f"{location}: is damaged; HDU {part.name} is larger than its layer")
        parts.setdefault(part.name, part)
        offset = part.start + _whole_records(part.size)
    raise InputError(f"{location}: has more than the limit of {_MOST_HDUS} HDUs")


@lru_cache(maxsize=9)  # a block and its neighbours
def _unpacked(location: Location, stamp: tuple[int, ...]) -> tuple[Unpacked, dict[str, Part]]:
    unpacked = Unpacked(location, stamp[0])
    parts = _scan(location, unpacked.read)
    if parts:
        unpacked.finish()
    return unpacked, parts


class FitsFile:
    """It holds no open file. Reading gives whatever is there now, so a caller must watch `is_current`."""

    def __init__(self, location: Location) -> None:
        self.location, self.stamp = location, stamp_of(location)
        self._sound: set[str] = set()
        with reading(str(location)):
            if not self.stamp:
                raise FileNotFoundError
            self.is_packed = read_part(location, 0, 2) == GZIP_MARK
            self.parts = self._unpacked()[1] if self.is_packed else _scan(location, partial(read_part, location))
        # PyIMCOM's compression leaves the checksums of the plain block in place.
        primary = self.parts["PRIMARY"].header if self.parts else {}
        self._has_sums = "CPRSTYPE" not in primary or "MPIMCPR" in primary

    def _unpacked(self) -> tuple[Unpacked, dict[str, Part]]:
        return _unpacked(self.location.absolute(), self.stamp)

    @property
    def is_current(self) -> bool:
        return stamp_of(self.location) == self.stamp

    def _bytes(self, start: int, size: int) -> bytes:
        with reading(str(self.location)):
            read = self._unpacked()[0].read if self.is_packed else partial(read_part, self.location)
            length = self._unpacked()[0].size if self.is_packed else self.stamp[0]
            if start + size > length or len(content := read(start, size)) < size:
                raise EOFError
        return content

    def part(self, name: str) -> Part:
        """CHECKSUM covers header and data, so with DATASUM taken on trust it checks the header alone."""
        if name not in self.parts:
            raise InputError(f"{self.location}: is truncated; it lacks {name}")
        part = self.parts[name]
        stated = part.stated_sum if self._has_sums and "CHECKSUM" in part.header else None
        if stated is not None and not (
            stated.isdigit() and _ones_complement_sum(part.raw_header, int(stated)) == _ALL_ONES
        ):
            raise self._damaged(name)
        return part

    def _damaged(self, name: str) -> InputError:
        return InputError(f"{self.location}: is damaged; HDU {name} fails its checksum")

    def data_sum(self, name: str) -> int:
        part, total = self.part(name), 0
        end = part.start + _whole_records(part.size)
        for start in range(part.start, end, _CHUNK_BYTES):
            total = _ones_complement_sum(self._bytes(start, min(_CHUNK_BYTES, end - start)), total)
        return total

    def require_whole(self) -> None:
        last = max(self.parts.values(), key=lambda part: part.start)
        self._bytes(last.start + last.size - 1, 1)

    def require_sound(self, name: str, again: bool = False) -> Part:
        part = self.part(name)
        if again or name not in self._sound:
            if self._has_sums and part.stated_sum is not None and str(self.data_sum(name)) != part.stated_sum:
                raise self._damaged(name)
            self._sound.add(name)
        return part

    def image(self, name: str, plane: tuple[int, ...] = (), window: Window | None = None) -> Stored:
        """Return all of an image or one `plane`, or a window of that. Of a remote file only its rows are fetched."""
        is_partial = isinstance(self.location, Remote) and not self.is_packed and (bool(plane) or window is not None)
        part = self.part(name) if is_partial else self.require_sound(name)
        dtype, shape = np.dtype(_TYPES[part.header["BITPIX"]]), part.shape[len(plane) :]
        with reading(str(self.location)):
            first = int(np.ravel_multi_index(plane, part.shape[: len(plane)])) * math.prod(shape) if plane else 0
            if window is not None:
                rows = range(shape[0])[window.slices[0]]
                first, shape = first + rows.start * shape[1], (len(rows), shape[1])
            content = self._bytes(part.start + first * dtype.itemsize, math.prod(shape) * dtype.itemsize)
            stored = np.frombuffer(content, dtype).reshape(shape)
            return _scaled(stored if window is None else stored[:, window.slices[1]], part.header)

    def hdu(self, name: str) -> Any:
        """As astropy reads it, with its data in memory."""
        part = self.require_sound(name)
        content = self._bytes(part.start, part.size) + bytes(-part.size % RECORD)
        with reading(str(self.location)), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            kind = str(part.header.get("XTENSION")).strip()
            if kind not in ("TABLE", "BINTABLE"):
                return fits.ImageHDU(self.image(name) if part.shape else None, part.header.copy())
            table = (fits.TableHDU if kind == "TABLE" else fits.BinTableHDU).fromstring(part.raw_header + content)
            return type(table)(table.data.copy(), table.header.copy())


def _scaled(stored: Stored, header: Any) -> Stored:
    """FITS keeps unsigned numbers as signed ones with an offset."""
    scale, zero, size = header.get("BSCALE", 1), header.get("BZERO", 0), stored.dtype.itemsize
    native = stored.astype(stored.dtype.newbyteorder("="))
    if (scale, zero) == (1, 0):
        return native
    if (scale, zero, stored.dtype.kind) == (1, 1 << (8 * size - 1), "i"):
        return native.view(f"u{size}") ^ np.array(int(zero), f"u{size}")
    return native * np.float64(scale) + zero
