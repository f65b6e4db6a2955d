"""Reading files, here or at an address, and writing them whole."""

import io
import json
import os
import secrets
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, cast

from mpimcom.errors import InputError, reading, writing
from mpimcom.remote import Remote, RemoteStream
from mpimcom.retry import may_pass, retrying

Location = Path | Remote


def location_of(given: str | os.PathLike[str] | Remote) -> Location:
    """Return the file or the address that a user names."""
    if isinstance(given, Remote):
        return given
    return Remote.parse(os.fspath(given)) or Path(given)


def full_name(location: Location) -> str:
    """Return the text that `location_of` turns back into a location. Unlike `str`, it has an address's secrets."""
    return location.url if isinstance(location, Remote) else str(location)


def sync(path: Path) -> None:
    """Force a file, or a folder's list of names, to the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def atomic(path: Path, durable: bool = True) -> Iterator[Path]:
    """Yield a temporary name that replaces `path` on success, so a reader never sees half a file."""
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield temporary
            if durable:
                sync(temporary)
            os.replace(temporary, path)
    finally:
        with suppress(OSError):
            temporary.unlink()


def names_in(folder: Path) -> list[str]:
    """Sorted. A folder that is not there is empty, but one that cannot be listed is an error."""
    with reading(folder):
        try:
            return sorted(retrying(lambda: os.listdir(folder)))
        except (FileNotFoundError, NotADirectoryError):
            return []


def remove_leftovers(path: Path) -> None:
    """Delete the temporary files of `path` that a killed process left. This lists its folder."""
    for name in names_in(path.parent):
        if name.startswith(f".{path.name}.") and name.endswith(".tmp"):
            (path.parent / name).unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes, durable: bool = True) -> None:
    def write() -> None:
        with atomic(path, durable) as temporary:
            temporary.write_bytes(content)

    retrying(write)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def file_stamp(path: Location) -> list[int]:
    """Return size and modification time, or an empty list for a missing file. A remote one has a version instead."""
    if isinstance(path, Remote):
        return [number if number < 2**62 else zlib.crc32(b"%d" % number) for number in path.stamp()]
    try:
        status = retrying(lambda: os.stat(path))
    except OSError as error:
        if may_pass(error):
            raise InputError(f"{path}: cannot be read: {error.strerror}") from None
        return []
    return [status.st_size, status.st_mtime_ns]


def open_input(path: Location, buffering: int = -1) -> BinaryIO:
    """Open a file, or an https:// or s3:// address, for reading."""
    if isinstance(path, Remote):
        return cast(BinaryIO, RemoteStream(path))
    return cast(BinaryIO, open(path, "rb", buffering))  # noqa: SIM115


def is_input_file(path: Location) -> bool:
    """Return whether a location is a file, and not a folder or nothing."""
    if isinstance(path, Remote):
        return bool(path.suffix and path.stamp())
    return path.is_file()


def read_text(path: Location, limit_bytes: int, errors: str = "strict") -> str:
    """Return a file in any of Unicode's encodings, with plain line endings. `errors` is as for `bytes.decode`."""

    def read() -> bytes:
        with reading(path), open_input(path) as stream:
            return stream.read(limit_bytes + 1)

    raw = retrying(read)
    if len(raw) > limit_bytes:
        raise InputError(f"{path}: larger than the limit of {limit_bytes // 1024} KiB for this kind of file")
    try:
        return io.TextIOWrapper(io.BytesIO(raw), json.detect_encoding(raw), errors).read()
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line} is not valid UTF-8 text; save the file as UTF-8") from None
