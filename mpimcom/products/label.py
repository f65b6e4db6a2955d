"""The first cards of a block, which tell a survey of 40,000 files what each is without opening it properly."""

import os
import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpimcom.config.comparison import settings_digest
from mpimcom.config.model import Config
from mpimcom.geometry.block import BlockGeometry
from mpimcom.products.unpacking import GZIP_MARK

BLOCK_FORMAT = 2
_LABEL = re.compile(rb"MPIMFMT = +(\d+) .*SETTINGS= '(\w+)'.*BLOCKNUM= +(\d+) .*FILESIZE= +(\d+) ", re.S)


@dataclass(frozen=True)
class Label:
    settings: str  # a digest of those that decide the block's content
    number: int


def label_cards(config: Config, geometry: BlockGeometry) -> dict[str, tuple[int | str, str]]:
    return {
        "MPIMFMT": (BLOCK_FORMAT, "version of the mpimcom block format"),
        "SETTINGS": (settings_digest(config), "digest of those that decide the content"),
        "BLOCKNUM": (geometry.number, "BLOCKX * BLOCK + BLOCKY"),
        "FILESIZE": (0, "bytes"),
    }


def state_size(hdus: Sequence[Any]) -> None:
    """Set FILESIZE, just before the HDUs are written with their checksums."""
    if "FILESIZE" in hdus[0].header:
        for hdu in hdus:
            hdu.header.update(CHECKSUM="0" * 16, DATASUM="0")
        hdus[0].header["FILESIZE"] = sum(hdu.filebytes() for hdu in hdus)


def read_label(path: Path) -> Label | None:
    """Return None for any file that has no label, or is not as long as that says. It needs a closer look."""
    try:
        with open(path, "rb", buffering=0) as stream:
            start, size, modulus = stream.read(2880), os.fstat(stream.fileno()).st_size, 1 << 64
            if start.startswith(GZIP_MARK):  # whose last four bytes hold the unpacked size
                stream.seek(-4, os.SEEK_END)
                start = zlib.decompressobj(zlib.MAX_WBITS + 16).decompress(start, 2880)
                size, modulus = int.from_bytes(stream.read(4), "little"), 1 << 32
    except (OSError, zlib.error):
        return None
    match = _LABEL.search(start)
    if not match or int(match[1]) > BLOCK_FORMAT or int(match[4]) % modulus != size:
        return None
    return Label(match[2].decode(), int(match[3]))
