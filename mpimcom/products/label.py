"""The first cards of a block, which tell a survey of 40,000 files what each is without opening it properly."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpimcom.config.comparison import settings_digest
from mpimcom.geometry.block import BlockGeometry

BLOCK_FORMAT = 2
_LABEL = re.compile(rb"MPIMFMT = +(\d+) .*SETTINGS= '(\w+)'.*BLOCKNUM= +(\d+) .*FILESIZE= +(\d+) ", re.S)


@dataclass(frozen=True)
class Label:
    settings: str  # a digest of those that decide the block's content
    number: int


def label_cards(geometry: BlockGeometry) -> dict[str, tuple[int | str, str]]:
    return {
        "MPIMFMT": (BLOCK_FORMAT, "version of the mpimcom block format"),
        "SETTINGS": (settings_digest(geometry.config), "digest of those that decide the content"),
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
            match, size = _LABEL.search(stream.read(2880)), os.fstat(stream.fileno()).st_size
    except OSError:
        return None
    if not match or int(match[1]) > BLOCK_FORMAT or int(match[4]) != size:
        return None
    return Label(match[2].decode(), int(match[3]))
