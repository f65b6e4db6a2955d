"""Trying again after the I/O errors that a cluster's file system gives and then forgets."""

import errno
import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

PAUSES_SECONDS = (0.1, 0.5, 1.5, 4.0)
_PASSING = {
    errno.EIO, errno.ESTALE, errno.EAGAIN, errno.EINTR, errno.EBUSY, errno.ETIMEDOUT, errno.ENOLCK, errno.ENFILE,
    errno.EMFILE, errno.ECONNRESET, errno.ENOTCONN, errno.EHOSTDOWN, errno.EHOSTUNREACH, errno.ESHUTDOWN,
}  # fmt: skip


def may_pass(error: BaseException | None) -> bool:
    """Whether an error, or one that led to it, says nothing about the file's content."""
    while error is not None:
        if isinstance(error, OSError) and error.errno in _PASSING:
            return True
        error = error.__cause__ or error.__context__
    return False


def retrying(work: Callable[[], T]) -> T:
    """`work` must be safe to repeat."""
    for pause in PAUSES_SECONDS:
        try:
            return work()
        except Exception as error:
            if not may_pass(error):
                raise
        time.sleep(pause)
    return work()
