"""Files on web servers and in S3, read in parts through fsspec."""

import errno
import io
import os
import re
import ssl
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import PurePosixPath
from typing import Any, TypeVar
from urllib.parse import unquote, urlsplit

from mpimcom.errors import InputError, one_line
from mpimcom.retry import retrying

T = TypeVar("T")

SCHEMES = ("http", "https", "s3")
_PATIENCE_SECONDS = 30  # with a server that has fallen silent
_FRESH_SECONDS = 10  # for which a file's size and version are taken on trust
_ABSENT, _BUSY = (404, 410), (408, 425, 429)
_ADDRESS = re.compile(r"(?i)(https?|s3):/+(.*)", re.S)  # pathlib makes one slash of two
_PAGE_BYTES = 1 << 16
_HELD_PAGES = 6000
_pages, _pages_lock = OrderedDict[tuple[object, int], bytes](), threading.Lock()  # the last used come last
_LOCAL_HOSTS = ("localhost", "127.0.0.1", "::1")


@cache
def _file_system(scheme: str, is_local: bool) -> Any:
    import fsspec

    if scheme == "s3":
        is_anonymous = not {"AWS_ACCESS_KEY_ID", "AWS_PROFILE"} & os.environ.keys()
        system = fsspec.filesystem("s3", anon=is_anonymous, config_kwargs={"retries": {"max_attempts": 0}})
        system.retries, system.read_timeout = 1, _PATIENCE_SECONDS
        return system
    import aiohttp

    timeout = aiohttp.ClientTimeout(sock_connect=_PATIENCE_SECONDS, sock_read=_PATIENCE_SECONDS)
    session = {"timeout": timeout, "trust_env": not is_local, "auto_decompress": False}
    return fsspec.filesystem("http", client_kwargs=session, headers={"Accept-Encoding": "identity"})


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def _classified(error: Exception) -> OSError:
    """fsspec calls any failed look at a web address a missing file, so the cause decides."""
    causes = list(_causes(error))
    status = next((each.status for each in causes if isinstance(getattr(each, "status", None), int)), 0)  # type: ignore[attr-defined]
    reason = f"the server answers {status}" if status else one_line(causes[-1])
    if status in _ABSENT or (not status and isinstance(error, FileNotFoundError) and not _is_network(causes)):
        return FileNotFoundError(errno.ENOENT, reason)
    is_refused = any(isinstance(each, PermissionError | ssl.SSLCertVerificationError) for each in causes)
    is_lasting = is_refused or (400 <= status < 500 and status not in _BUSY)
    return OSError(errno.EACCES if is_lasting else errno.EAGAIN, reason)


def _is_network(causes: list[BaseException]) -> bool:
    return any(isinstance(each, TimeoutError) or type(each).__module__.startswith("aiohttp") for each in causes)


@dataclass(frozen=True)
class Remote:
    url: str

    def __str__(self) -> str:
        return self.url

    @property
    def name(self) -> str:
        return PurePosixPath(unquote(urlsplit(self.url).path)).name

    def absolute(self) -> "Remote":
        return self

    def _ask(self, request: Callable[[Any], T]) -> T | None:
        """Return None if there is no such file."""
        try:
            parts = urlsplit(self.url)
            system = _file_system(parts.scheme, parts.hostname in _LOCAL_HOSTS)
        except ImportError:
            raise InputError(f"{self}: reading it needs mpimcom's extra `remote`") from None
        except ValueError as error:
            raise InputError(f"{self}: is not a valid address: {error}") from None

        def attempt() -> T:
            try:
                return request(system)
            except Exception as error:
                failure = _classified(error)
            raise failure

        try:
            return retrying(attempt)
        except FileNotFoundError:
            return None
        except OSError as error:
            reason = error.strerror
        raise InputError(f"{self}: cannot be read: {reason}")  # with no cause, or callers would try again too

    def stamp(self) -> tuple[int, ...]:
        """The size, and a number that changes with the content. It is empty for a missing file."""
        return _stamp(self, int(time.monotonic() / _FRESH_SECONDS))

    def names(self) -> list[str] | None:
        """List a folder in S3, or the links of a web server's index page. Return None if there is none."""
        listed = self._ask(lambda system: system.ls(self.url.rstrip("/") + "/", detail=False))
        return None if listed is None else sorted({unquote(each.rstrip("/").rpartition("/")[2]) for each in listed})

    def read(self, start: int, size: int) -> bytes:
        """It comes short only at the file's end."""
        length = next(iter(self.stamp()), 0)
        if (end := min(start + size, length)) <= start:
            return b""

        def fetch(system: Any) -> bytes:
            content = system.cat_file(self.url, start=start, end=end)
            if len(content) == length > end - start:
                raise PermissionError("the server does not send parts of files; download the file")
            if len(content) != end - start:
                raise EOFError(f"the server sent {len(content)} bytes of {end - start}")
            return content

        if (content := self._ask(fetch)) is None:
            raise InputError(f"{self}: no such file")
        return content


@lru_cache(maxsize=256)
def _stamp(remote: Remote, period: int) -> tuple[int, ...]:
    def look(system: Any) -> Any:
        system.invalidate_cache()
        return system.info(remote.url)

    if (facts := remote._ask(look)) is None or facts["type"] != "file":
        return ()
    if facts["size"] is None:
        raise InputError(f"{remote}: the server does not say how long it is; download the file")
    return facts["size"], int.from_bytes(str(facts.get("ETag") or facts.get("Last-Modified")).encode())


def remote_of(path: object) -> Remote | None:
    """Return the address that a path spells, if it is one."""
    match = _ADDRESS.fullmatch(str(path))
    return Remote(f"{match[1].lower()}://{match[2]}") if match else None


class RemoteStream(io.BufferedIOBase):
    """A remote file for libraries that seek and read. A run reads the same rows several times, so they are kept."""

    def __init__(self, remote: Remote) -> None:
        if not (stamp := remote.stamp()):
            raise FileNotFoundError(errno.ENOENT, "no such file")
        self._remote, self._size, self._position = remote, stamp[0], 0
        self._key = remote, stamp

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max(offset + (0, self._position, self._size)[whence], 0)
        return self._position

    def _pages(self, numbers: range) -> list[bytes]:
        with _pages_lock:
            held = {number: _pages.pop((self._key, number), b"") for number in numbers}
        if lacking := [number for number, page in held.items() if not page]:
            content = self._remote.read(lacking[0] * _PAGE_BYTES, (lacking[-1] + 1 - lacking[0]) * _PAGE_BYTES)
            for number in lacking:
                start = (number - lacking[0]) * _PAGE_BYTES
                held[number] = content[start : start + _PAGE_BYTES]
        with _pages_lock:
            _pages.update({(self._key, number): page for number, page in held.items()})
            while len(_pages) > _HELD_PAGES:
                _pages.popitem(last=False)
        return list(held.values())

    def read(self, size: int | None = -1) -> bytes:
        start, size = self._position, self._size if size is None or size < 0 else size
        numbers = range(start // _PAGE_BYTES, (min(start + size, self._size) - 1) // _PAGE_BYTES + 1)
        content = b"".join(self._pages(numbers))[start % _PAGE_BYTES :][:size]
        self._position += len(content)
        return content
