"""The headers of a FITS file, read once however many readers ask what it holds."""

import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

from astropy.io import fits

from mpimcom.errors import reading
from mpimcom.files import Location, file_stamp, open_input

FITS_NAME = r"(?i)[^.].*\.(fits?|fts)(\.gz|\.fz|\.bz2)?"
_NOT_SCIENCE = r"ERR.*|UNCERT|VAR.*|IVAR|DQ|MASK|FLAGS?|WHT|WEIGHT|CTX|CON|SAMP|TIME|AREA|PSF.*|WCS.*|D2IMARR"


@dataclass(frozen=True, eq=False)
class FitsInMemory:
    """An HDUList that a caller holds, which stands where a file's path would."""

    name: str
    hdus: Any

    def __str__(self) -> str:
        return self.name


@contextmanager
def open_hdus(path: Location | FitsInMemory) -> Iterator[Any]:
    """Yield astropy's HDUList, with all its headers read."""
    if isinstance(path, FitsInMemory):
        yield path.hdus
        return
    with ExitStack() as closer:
        with reading(path), warnings.catch_warnings(action="ignore"):
            stream = closer.enter_context(open_input(path))
            hdus = fits.open(stream, memmap=False, decompress_in_memory=True, lazy_load_hdus=False)
        yield closer.enter_context(hdus)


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


def _headers_of(path: Location | FitsInMemory) -> FitsHeaders:
    with open_hdus(path) as hdus, reading(path), warnings.catch_warnings(action="ignore"):
        headers = tuple(hdu.header.copy() for hdu in hdus)
        names = tuple(hdu.name for hdu in hdus)
        shapes = tuple(tuple(hdu.shape) if hdu.is_image else () for hdu in hdus)
    return FitsHeaders(headers, names, shapes)


@lru_cache(maxsize=512)
def _headers_of_file(path: Location, stamp: tuple[int, ...]) -> FitsHeaders:
    return _headers_of(path)


def read_headers(path: Location | FitsInMemory) -> FitsHeaders:
    if isinstance(path, FitsInMemory):
        return _headers_of(path)
    return _headers_of_file(path, tuple(file_stamp(path)))
