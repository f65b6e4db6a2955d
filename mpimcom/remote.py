"""Files on web servers and in S3, read in parts through fsspec."""

from __future__ import annotations

import errno
import io
import os
import re
import ssl
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import PurePosixPath
from typing import Any, TypeVar
from urllib.parse import quote, unquote, urlsplit

from mpimcom.addresses import USER
from mpimcom.errors import InputError, one_line
from mpimcom.retry import retrying

T = TypeVar("T")

_ADDRESS = re.compile(r"(?i)(https?|s3):/+(.*)", re.S)  # pathlib makes one slash of two
_LOCAL_HOSTS = ("localhost", "127.0.0.1", "::1")
_TIMEOUT_SECONDS = 30  # with a server that has fallen silent
_FRESH_SECONDS = 10  # for which a file's size and version are taken on trust
_ABSENT_STATUSES = (404, 410)
_BUSY_STATUSES = (408, 425, 429)
_PAGE_BYTES = 1 << 18
_HELD_PAGES = 1500
_URL_PUNCTUATION = "%/:?@!$&'()*+,;=[]~"  # which a signature covers, and which so must be sent as it is given


@cache
def _file_system(scheme: str, is_local: bool) -> Any:
    import fsspec

    if scheme == "s3":
        import botocore.session

        is_anonymous = botocore.session.Session().get_credentials() is None
        system = fsspec.filesystem("s3", anon=is_anonymous, config_kwargs={"retries": {"max_attempts": 0}})
        system.retries = 1
        system.read_timeout = _TIMEOUT_SECONDS
        return system
    import aiohttp

    timeout = aiohttp.ClientTimeout(sock_connect=_TIMEOUT_SECONDS, sock_read=_TIMEOUT_SECONDS)
    session = {"timeout": timeout, "trust_env": not is_local, "auto_decompress": False}
    return fsspec.filesystem("http", encoded=True, client_kwargs=session, headers={"Accept-Encoding": "identity"})


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def _is_network(causes: list[BaseException]) -> bool:
    return any(isinstance(each, TimeoutError) or type(each).__module__.startswith("aiohttp") for each in causes)


def _classified(error: Exception) -> OSError:
    """Tell a missing file, a refusal and a passing fault apart. fsspec calls them all a missing file."""
    causes = list(_causes(error))
    statuses = (getattr(each, "status", None) for each in causes)
    status = next((each for each in statuses if isinstance(each, int)), 0)
    reason = f"the server answers {status}" if status else one_line(causes[-1])
    is_missing = isinstance(error, FileNotFoundError) and not _is_network(causes)
    if status in _ABSENT_STATUSES or (not status and is_missing):
        return FileNotFoundError(errno.ENOENT, reason)
    is_refused = any(isinstance(each, PermissionError | ssl.SSLCertVerificationError) for each in causes)
    is_lasting = is_refused or (400 <= status < 500 and status not in _BUSY_STATUSES)
    return OSError(errno.EACCES if is_lasting else errno.EAGAIN, reason)


@dataclass(frozen=True, repr=False)
class Remote:
    """The address of a file or a folder, with the parts of pathlib's interface that make sense for one.

    As text it has no user, password or query, so it is safe in a message or a product. Only `url` has those.
    """

    scheme: str
    user: str  # with its password and the @, or empty
    path: PurePosixPath  # from the host on
    query: str  # with the ?, or empty

    @classmethod
    def parse(cls, text: str) -> Remote | None:
        """Return the address that a text spells, if it is one."""
        if not (match := _ADDRESS.fullmatch(text)):
            return None
        scheme = match[1].lower()
        user = found[0] if (found := re.match(USER, match[2])) else ""
        rest = match[2].removeprefix(user)
        rest, mark, query = (rest, "", "") if scheme == "s3" else rest.partition("#")[0].partition("?")
        user = re.sub("[/?#]", lambda sign: quote(sign[0], safe=""), user)
        return cls(scheme, user, PurePosixPath(rest), mark + query)

    def __str__(self) -> str:
        return f"{self.scheme}://{self.path}"

    __repr__ = __str__

    @property
    def url(self) -> str:
        return f"{self.scheme}://{self.user}{self.path}{self.query}"

    @property
    def name(self) -> str:
        return unquote(self.path.name)

    @property
    def suffix(self) -> str:
        return self.path.suffix if len(self.path.parts) > 1 else ""

    @property
    def parent(self) -> Remote:
        return Remote(self.scheme, self.user, self.path.parent, self.query)

    def __truediv__(self, name: str) -> Remote:
        """A file in a folder is asked for with the folder's password and query."""
        escaped = name if self.scheme == "s3" else quote(name)
        return Remote(self.scheme, self.user, PurePosixPath(os.path.normpath(self.path / escaped)), self.query)

    def absolute(self) -> Remote:
        return self

    def _request_url(self, ending: str = "") -> str:
        if self.scheme == "s3":
            return f"{self}{ending}"
        return quote(f"{self.scheme}://{self.user}{self.path}{ending}{self.query}", safe=_URL_PUNCTUATION)

    def _ask(self, request: Callable[[Any], T]) -> T | None:
        """Make a request of the file system, and again if it fails in passing. Return None if there is no such file."""
        try:
            is_local = urlsplit(str(self)).hostname in _LOCAL_HOSTS
        except ValueError as error:
            raise InputError(f"{self}: is not a valid address: {error}") from None

        def attempt() -> T:
            try:
                return request(_file_system(self.scheme, is_local))
            except ImportError:
                raise InputError(f"{self}: reading it needs mpimcom's extra `remote`") from None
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
        """Return the size, and a number that changes with the content; or nothing for a missing file."""
        return _stamp(self, int(time.monotonic() / _FRESH_SECONDS))

    def names(self) -> list[str] | None:
        """List a folder in S3, or the links of a web server's index page. Return None if there is none."""

        def listing(system: Any) -> list[str]:
            if self.scheme == "s3":
                return system.ls(self._request_url("/"), detail=False)
            page = system.cat_file(self._request_url("/")).decode(errors="replace")
            return [unquote(link) for link in re.findall(r"""(?i)href=["']([^"'?#]+)""", page)]

        found = self._ask(listing)
        return None if found is None else sorted({PurePosixPath(each).name for each in found})

    def read(self, start: int, size: int) -> bytes:
        """Return some bytes, which come short only at the file's end."""
        length = next(iter(self.stamp()), 0)
        end = min(start + size, length)
        if end <= start:
            return b""

        def fetch(system: Any) -> bytes:
            content = system.cat_file(self._request_url(), start=start, end=end)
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
        return system.info(remote._request_url())

    facts = remote._ask(look)
    if facts is None or facts["type"] != "file":
        return ()
    if facts["size"] is None:
        raise InputError(f"{remote}: the server does not say how long it is; download the file")
    return facts["size"], int.from_bytes(str(facts.get("ETag") or facts.get("Last-Modified")).encode())


@lru_cache(maxsize=_HELD_PAGES)
def _page(remote: Remote, stamp: tuple[int, ...], number: int) -> bytes:
    """The phases of a run read the same rows, so the latest pages of all files are kept."""
    return remote.read(number * _PAGE_BYTES, _PAGE_BYTES)


class RemoteStream(io.BufferedIOBase):
    """A remote file, for libraries that seek and read."""

    def __init__(self, remote: Remote) -> None:
        self._remote = remote
        self._stamp = remote.stamp()
        self._position = 0
        if not self._stamp:
            raise FileNotFoundError(errno.ENOENT, "no such file")

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._stamp[0]}
        self._position = max(origins[whence] + offset, 0)
        return self._position

    def read(self, size: int | None = -1) -> bytes:
        start = self._position
        stop = self._stamp[0] if size is None or size < 0 else min(start + size, self._stamp[0])
        if stop <= start:
            return b""
        numbers = range(start // _PAGE_BYTES, (stop - 1) // _PAGE_BYTES + 1)
        pages = b"".join(_page(self._remote, self._stamp, number) for number in numbers)
        self._position = stop
        return pages[start % _PAGE_BYTES :][: stop - start]
