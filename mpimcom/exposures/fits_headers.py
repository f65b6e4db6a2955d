"""The headers of a FITS file, read once however many readers ask what it holds."""

import re
import warnings
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

from astropy.io import fits

from mpimcom.errors import reading
from mpimcom.files import file_stamp, open_input

FITS_NAME = r"(?i)[^.].*\.(fits?|fts)(\.gz|\.fz|\.bz2)?"
_NOT_SCIENCE = r"ERR.*|UNCERT|VAR.*|IVAR|DQ|MASK|FLAGS?|WHT|WEIGHT|CTX|CON|SAMP|TIME|AREA|PSF.*|WCSDVARR|D2IMARR"


@dataclass(frozen=True)
class FitsHeaders:
    """Indexed by HDU. `shapes` are empty for whatever is not an image."""

    headers: tuple[Any, ...]
    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]

    @cached_property
    def science(self) -> list[int]:
        """The HDUs called SCI, or else all the images that have a WCS."""
        images = [k for k, shape in enumerate(self.shapes) if shape]
        if named := [k for k in images if self.names[k] == "SCI"]:
            return named
        return [k for k in images if "CTYPE1" in self.headers[k] and not re.fullmatch(_NOT_SCIENCE, self.names[k])]

    def cards(self, hdu: int | None = None) -> Any:
        """The primary cards, under those of a science HDU, by default the first."""
        hdu = next(iter(self.science), 0) if hdu is None else hdu
        merged = self.headers[hdu].copy()
        if hdu:
            merged.extend(self.headers[0], unique=True)
        return merged

    def companion(self, hdu: int, *names: str) -> int | None:
        """The image of one of these names that belongs to a science HDU."""
        version = self.headers[hdu].get("EXTVER", 1)
        for k, name in enumerate(self.names):
            is_same_chip = len(self.science) == 1 or self.headers[k].get("EXTVER", 1) == version
            if name in names and is_same_chip and self.shapes[k] == self.shapes[hdu]:
                return k
        return None


@lru_cache(maxsize=512)
def _read(path: Path, stamp: tuple[int, ...]) -> FitsHeaders:
    with reading(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with open_input(path) as stream, fits.open(stream, memmap=False) as hdus:
            found = [(hdu.header.copy(), hdu.name, tuple(hdu.shape) if hdu.is_image else ()) for hdu in hdus]
    return FitsHeaders(*zip(*found))


def read_headers(path: Path) -> FitsHeaders:
    return _read(path, tuple(file_stamp(path)))
