"""A gzipped file, unpacked once into a nameless temporary file, and no further than is asked for."""

import gzip
import os
import tempfile
import weakref
import zlib

from mpimcom.errors import InputError, writing
from mpimcom.products.locations import Location, read_part

GZIP_MARK = b"\x1f\x8b"
MAX_UNPACKED_BYTES = 32 << 30
_BEST_RATIO = 1032  # that deflate can reach
_CHUNK_BYTES = 1 << 20
_ZEROS = bytes(_CHUNK_BYTES)
_FETCH_BYTES = 8 << 20


class _Stream:
    def __init__(self, location: Location) -> None:
        self._location, self._fetched, self._held = location, 0, memoryview(b"")

    def read(self, size: int) -> bytes:
        if len(self._held) < size:
            more = read_part(self._location, self._fetched, _FETCH_BYTES)
            self._fetched, self._held = self._fetched + len(more), memoryview(bytes(self._held) + more)
        part, self._held = self._held[:size], self._held[size:]
        return bytes(part)


class Unpacked:
    def __init__(self, location: Location, packed_size: int) -> None:
        self._location, self._most = location, packed_size * _BEST_RATIO + _CHUNK_BYTES
        self._source: gzip.GzipFile | None = gzip.GzipFile(fileobj=_Stream(location), mode="rb")  # type: ignore[call-overload]
        self.size = 0
        with writing(tempfile.gettempdir()):
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def _unpack_to(self, end: int) -> None:
        if end > MAX_UNPACKED_BYTES:
            raise InputError(f"{self._location}: would unpack to more than the limit of {MAX_UNPACKED_BYTES >> 30} GiB")
        if end > self._most:
            raise EOFError
        while self._source and self.size < end:
            try:
                chunk = self._source.read(_CHUNK_BYTES)
            except (zlib.error, gzip.BadGzipFile) as error:
                raise InputError(f"{self._location}: is damaged; it cannot be unpacked ({error})") from None
            with writing(f"{tempfile.gettempdir()} ($TMPDIR, to unpack {self._location.name})"):
                self._file.truncate(self.size + len(chunk))
                if chunk != _ZEROS:  # half of a compressed block is zeros, which need no room
                    self._file.seek(self.size)
                    self._file.write(chunk)
                    self._file.flush()
            self.size += len(chunk)
            if len(chunk) < _CHUNK_BYTES:
                self._source = None

    def read(self, start: int, size: int) -> bytes:
        if self._source:
            self._unpack_to(start + size)
        return os.pread(self._file.fileno(), size, start)

    def finish(self) -> None:
        """Go on to the end, where gzip checks all that came before."""
        self._unpack_to(min(self.size + 1, self._most))
        if self._source:
            raise InputError(f"{self._location}: is damaged; it goes on past its last HDU")
