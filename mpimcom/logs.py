"""The loggers of mpimcom's modules. Their messages hold no address's secrets, and need not be repeated."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from mpimcom.addresses import without_secrets

_said: ContextVar[set[str] | None] = ContextVar("said", default=None)


def _is_to_be_said(record: logging.LogRecord) -> bool:
    record.msg = without_secrets(record.getMessage())
    record.args = None
    if (said := _said.get()) is None:
        return True
    is_new = record.msg not in said
    said.add(record.msg)
    return is_new


def get_logger(name: str) -> logging.Logger:
    logger = logging.getLogger(name)
    logger.addFilter(_is_to_be_said)
    return logger


@contextmanager
def each_message_once() -> Iterator[None]:
    """Drop the repeats among this thread's messages. An exposure warns of the same thing in each block."""
    token = _said.set(set())
    try:
        yield
    finally:
        _said.reset(token)
