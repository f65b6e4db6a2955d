"""Errors that a user can mend. Each message is one line that names the file or key and the cause."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

from mpimcom.addresses import without_secrets


class MpimcomError(Exception):
    """A fault in the settings or the files, which the user can mend. Its message names the cause.

    Examples
    --------
    >>> try:
    ...     mpimcom.load_config("missing.json")
    ... except mpimcom.MpimcomError as error:
    ...     print(error)
    missing.json: no such file
    """

    def __init__(self, message: str = "") -> None:
        super().__init__(without_secrets(message))


class ConfigError(MpimcomError):
    """A setting or a command-line value is wrong."""


class InputError(MpimcomError):
    """An input file is missing, damaged or of the wrong form."""


class UnusableExposure(InputError):
    """A file is whole, but says itself that it has no place on the sky. It is left out with a warning."""


class NewerFormat(InputError):
    """A later release wrote the file."""


class StorageError(MpimcomError):
    """An output, checkpoint or scratch file cannot be written."""


class DiskFull(StorageError):
    """Further writes to that disk would fail too."""

    CAUSE = "the disk is full or over quota"


class LeaseLost(MpimcomError):
    """Another job has taken over a block, so this one may no longer write to it."""


class Stopped(MpimcomError):
    """A signal or the time limit, which the message names, cut the work short."""


def one_line(error: BaseException) -> str:
    return without_secrets(" ".join(str(error).split()))[:300] or type(error).__name__


@contextmanager
def reading(path: object) -> Iterator[None]:
    """Turn whatever a file-format library raises on a bad file into an InputError that names it."""
    try:
        yield
    except MpimcomError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except EOFError:
        raise InputError(f"{path}: the file is truncated") from None
    except Exception as error:
        cause = error.strerror if isinstance(error, OSError) and error.strerror else one_line(error)
        raise InputError(f"{path}: cannot be read: {cause}") from error


@contextmanager
def writing(path: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        # numpy, HDF5 and astropy report a full disk in words of their own, without the errno.
        signs = ("no space left", "not enough space", "requested and")
        full = error.errno in (errno.ENOSPC, errno.EDQUOT) or any(sign in str(error).lower() for sign in signs)
        if full:
            raise DiskFull(f"{path}: cannot be written: {DiskFull.CAUSE}") from error
        raise StorageError(f"{path}: cannot be written: {error.strerror or one_line(error)}") from error
