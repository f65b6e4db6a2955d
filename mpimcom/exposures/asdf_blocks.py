"""Reading some rows of an ASDF file's images, without unpacking or fetching the others."""

import struct
from functools import lru_cache, partial
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from mpimcom.arrays import Integers, Stored

_MAGIC = b"\xd3BLK"
_HEADER = struct.Struct(">4sHI4sQQQ")  # magic, header size, flags, compression, allocated, used and unpacked sizes
_PLAIN, _LZ4 = b"\0\0\0\0", b"lz4\0"
_RUN_BYTES = 1 << 20  # that are read at a time
_HELD_PIECES = 6  # enough for a window of each of the images that are read together


class _Block(NamedTuple):
    start: int
    compression: bytes
    used: int


class _Piece(NamedTuple):
    """asdf's lz4 is a chain of these, each with its two lengths in front."""

    start: int
    size: int
    unpacked_start: int
    unpacked_size: int


@lru_cache(maxsize=32)  # an exposure is opened for each block that it reaches
def _parsed(text: bytes) -> Any:
    """Tags are passed over, and every number is left as text."""
    import yaml

    return yaml.load(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader))


def _read(stream: BinaryIO, start: int, size: int, exact: bool = True) -> bytes:
    stream.seek(start)
    if len(content := stream.read(size)) < size and exact:
        raise EOFError
    return content


def _unpack(stream: BinaryIO, piece: _Piece) -> bytes:
    import lz4.block

    return lz4.block.decompress(_read(stream, piece.start, piece.size))


class AsdfImages:
    """The two-dimensional arrays of an open file, as its tree describes them."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        stream.seek(0)
        text = b""
        while b"\n...\n" not in text and (more := stream.read(1 << 16)):
            text += more
        end = text.find(b"\n...\n") + 5
        self._tree = _parsed(text[:end])
        self._next = end + _read(self._stream, end, 1 << 16, exact=False).find(_MAGIC)
        self._blocks: list[_Block] = []
        self._pieces: dict[_Block, list[_Piece]] = {}
        self._unpacked = lru_cache(maxsize=_HELD_PIECES)(partial(_unpack, stream))

    def _block(self, number: int) -> _Block:
        while len(self._blocks) <= number:
            magic, header, _, compression, allocated, used, _ = _HEADER.unpack(
                _read(self._stream, self._next, _HEADER.size)
            )
            if magic != _MAGIC:
                raise ValueError("a block's header is damaged")
            self._blocks.append(_Block(self._next + 6 + header, compression, used))
            self._next += 6 + header + allocated
        return self._blocks[number]

    def _chain(self, block: _Block, until: int) -> list[_Piece]:
        pieces = self._pieces.setdefault(block, [])
        while (reached := pieces[-1].unpacked_start + pieces[-1].unpacked_size if pieces else 0) < until:
            start = pieces[-1].start + pieces[-1].size if pieces else block.start
            if start >= block.start + block.used:
                raise EOFError
            lengths = _read(self._stream, start, 8)
            pieces.append(
                _Piece(start + 4, int.from_bytes(lengths[:4]), reached, int.from_bytes(lengths[4:], "little"))
            )
        return pieces

    def _bytes(self, block: _Block, start: int, stop: int) -> bytes | memoryview:
        if block.compression == _PLAIN:
            return _read(self._stream, block.start + start, stop - start)
        parts = [
            memoryview(self._unpacked(piece))[max(start - piece.unpacked_start, 0) : stop - piece.unpacked_start]
            for piece in self._chain(block, stop)
            if piece.unpacked_start < stop and piece.unpacked_start + piece.unpacked_size > start
        ]
        return parts[0] if len(parts) == 1 else b"".join(parts)

    def rows(self, dotted: str, rows: Integers, columns: slice) -> Stored | None:
        """Return some rising rows. Return None for an array that is stored in a way that only asdf can read."""
        entry = self._tree
        for name in dotted.split("."):
            entry = entry[name]
        if set(entry) != {"source", "datatype", "byteorder", "shape"} or not entry["source"].isdigit():
            return None
        if (block := self._block(int(entry["source"]))).compression not in (_PLAIN, _LZ4):
            return None
        _read(
            self._stream, block.start + block.used - 1, 1
        )  # a file that is cut short is refused, whatever part is wanted
        dtype = np.dtype(entry["datatype"].replace("bool8", "bool")).newbyteorder(entry["byteorder"])
        width = int(entry["shape"][1])
        out = np.empty((len(rows), len(range(width)[columns])), dtype.newbyteorder("="))
        row_bytes, done = width * dtype.itemsize, 0
        while done < len(rows):
            some = rows[done : np.searchsorted(rows, rows[done] + max(_RUN_BYTES // row_bytes, 1))]
            content = self._bytes(block, int(some[0]) * row_bytes, (int(some[-1]) + 1) * row_bytes)
            image = np.frombuffer(content, dtype).reshape(-1, width)[:, columns]
            out[done : done + len(some)] = image if len(image) == len(some) else image[some - some[0]]
            done += len(some)
        return out
