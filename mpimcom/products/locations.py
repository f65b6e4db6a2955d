"""Where a block lies: in a file, at a web or S3 address, or in memory. Its name may say where its neighbours are."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

from mpimcom.errors import ConfigError
from mpimcom.files import file_stamp
from mpimcom.remote import Remote


@dataclass(frozen=True, eq=False)
class InMemory:
    """The bytes of a block's file that was never written."""

    name: str
    content: bytes = field(repr=False)

    def __str__(self) -> str:
        return self.name

    def absolute(self) -> "InMemory":
        return self

    def stamp(self) -> tuple[int, ...]:
        return (len(self.content),)

    def read(self, start: int, size: int) -> bytes:
        return self.content[start : start + size]


Location = Path | Remote | InMemory
Source = str | os.PathLike[str] | Remote | InMemory

BLOCK_ENDING = r"(?:_map)?(?:\.cpr)?\.fits(?:\.gz)?"
_ADDRESS = re.compile(r"([A-Za-z][A-Za-z0-9+]+):/+(.*)", re.S)  # pathlib makes one slash of two
_TEMPLATE = re.compile(r"(.*)\^_(\d{1,9})_(\d{1,9})(.*)", re.S)
_NUMBERED = re.compile(rf"(.*)_(\d{{2,9}})_(\d{{2,9}})({BLOCK_ENDING}(?:\?.*)?)", re.S)
_FIELD = re.compile(r"\{([01])(?::(0?\d?d?))?\}")


def _plain_location(text: str) -> Location:
    if not (match := _ADDRESS.fullmatch(text)) or os.path.isdir(match[1] + ":"):
        return Path(text)
    if match[1].lower() == "file":
        return Path("/", unquote(match[2]).removeprefix("localhost/"))
    if not (remote := Remote.parse(text)):
        raise ConfigError(f"{text}: blocks are read from files, and from https://, http:// and s3:// addresses")
    return remote


def _text(source: Source) -> str:
    return source.url if isinstance(source, Remote) else str(source)


@dataclass(frozen=True)
class Naming:
    """The names of a mosaic's blocks. The template has PyIMCOM's fields: {0} for bx and {1} for by."""

    template: str
    endings: tuple[str, ...]

    def locations(self, bx: int, by: int) -> list[Location]:
        stem = _FIELD.sub(lambda found: format((bx, by)[int(found[1])], found[2] or ""), self.template)
        return [_plain_location(stem + ending) for ending in self.endings]

    @classmethod
    def of_stem(cls, stem: str) -> "Naming":
        stem, mark, query = stem.partition("?")
        endings = ".fits", "_map.fits", ".cpr.fits.gz", ".fits.gz"
        return cls(stem + "_{0:02d}_{1:02d}", tuple(ending + mark + query for ending in endings))

    @classmethod
    def of_block(cls, source: Source) -> "Naming | None":
        """None where a look at the block's folder serves, or where its name tells nothing."""
        if match := _TEMPLATE.fullmatch(_text(source)):
            return cls(match[1], (match[4],))
        if isinstance(place := _plain_location(_text(source)), Remote) and (match := _NUMBERED.fullmatch(place.url)):
            return cls(match[1] + "_{0:02d}_{1:02d}", (match[4],))
        return None


def is_address(text: str) -> bool:
    return isinstance(_plain_location(text), Remote)


def location_of(source: Source) -> Location:
    if isinstance(source, InMemory):
        return source
    text = _text(source)
    if (match := _TEMPLATE.fullmatch(text)) and not os.path.exists(text):
        return Naming(match[1], (match[4],)).locations(int(match[2]), int(match[3]))[0]
    return _plain_location(text)


def stamp_of(location: Location) -> tuple[int, ...]:
    """It begins with the size, changes with the content, and is empty for a missing file."""
    return tuple(file_stamp(location)) if isinstance(location, Path) else location.stamp()


def read_part(location: Location, start: int, size: int) -> bytes:
    """It comes short only at the file's end."""
    if not isinstance(location, Path):
        return location.read(start, size)
    with open(location, "rb") as stream:
        stream.seek(start)
        return stream.read(size)
