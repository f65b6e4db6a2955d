"""Writing files whole, and reading text as editors save it."""

import codecs
import os
import secrets
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, cast

from mpimcom.errors import InputError, reading, writing
from mpimcom.remote import RemoteStream, remote_of
from mpimcom.retry import may_pass, retrying

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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


def file_stamp(path: Path | str) -> list[int]:
    """Return size and modification time, or an empty list for a missing file. A remote one has a version instead."""
    if remote := remote_of(path):
        return [number if number < 2**62 else zlib.crc32(b"%d" % number) for number in remote.stamp()]
    try:
        status = retrying(lambda: os.stat(path))
    except OSError as error:
        if may_pass(error):
            raise InputError(f"{path}: cannot be read: {error.strerror}") from None
        return []
    return [status.st_size, status.st_mtime_ns]


def open_input(path: Path) -> BinaryIO:
    """Open a file, or an https:// or s3:// address, for reading."""
    if remote := remote_of(path):
        return cast(BinaryIO, RemoteStream(remote))
    return open(path, "rb")


def is_input_file(path: Path) -> bool:
    """As against a folder, or nothing."""
    return bool(path.suffix and file_stamp(path)) if remote_of(path) else path.is_file()


def anchored(path: Path) -> Path:
    """Return a path that means the same in any working folder."""
    return path if remote_of(path) else path.absolute()


def read_text(path: Path, limit_bytes: int, ascii_matters: bool = False) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with any line ending.

    A legacy code page is ambiguous, so it is refused, unless nothing but its ASCII matters.
    """

    def read() -> bytes:
        with reading(path), open_input(path) as stream:
            return stream.read(limit_bytes + 1)

    raw = retrying(read)
    if len(raw) > limit_bytes:
        raise InputError(f"{path}: larger than the limit of {limit_bytes // 1024} KiB for this kind of file")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if ascii_matters and encoding == "utf-8":
            return raw.decode("cp1252", "replace").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line} is not valid {encoding.upper()} text; save the file as UTF-8") from None
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
