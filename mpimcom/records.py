"""Small JSON files that mpimcom keeps for itself: dataclasses, sealed with a checksum."""

import json
import zlib
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from pydantic import TypeAdapter

from mpimcom.errors import InputError, reading
from mpimcom.retry import retrying

T = TypeVar("T")

_SEAL = "crc32"


def _checksum(fields: object) -> int:
    return zlib.crc32(json.dumps(fields).encode())


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def as_record(kind: type[T], fields: object) -> T:
    """Fields that `kind` lacks are dropped. Raise ValueError if the rest don't fit."""
    return _adapter(kind).validate_python(fields)  # type: ignore[arg-type]


def encode_record(record: Any) -> bytes:
    plain = json.dumps(record, default=vars).encode()
    return b'%b, "%b": %d}' % (plain[:-1], _SEAL.encode(), zlib.crc32(plain))


def read_if_there(path: Path) -> bytes | None:
    """A file that is there but cannot be read is an error: it must not be taken for one that is absent."""
    with reading(path):
        try:
            return retrying(path.read_bytes)
        except (FileNotFoundError, NotADirectoryError):
            return None


def decode_record(raw: bytes | None, kind: type[T], source: Path, newest_format: int = 1) -> T | None:
    """Return None for a record that is absent or damaged. The first release's have no seal."""
    try:
        fields = json.loads(raw or b"")
        if not isinstance(fields, dict):
            return None
        if isinstance(fields.get("format"), int) and fields["format"] > newest_format:
            raise InputError(f"{source}: written by a newer mpimcom; upgrade, or pass --overwrite")
        if _SEAL in fields and fields.pop(_SEAL) != _checksum(fields):
            return None
        return as_record(kind, fields)
    except (ValueError, RecursionError):
        return None


def read_record(path: Path, kind: type[T], newest_format: int = 1) -> T | None:
    return decode_record(read_if_there(path), kind, path, newest_format)
