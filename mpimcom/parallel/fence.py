"""Changing files only for as long as a lease stands.

A lease has a folder of its own, which whoever takes the lease over removes first. Every change is a rename out of that
folder or into it. So a holder that was paused and has been replaced can change nothing, however late it wakes.
"""

import errno
import os
import secrets
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from mpimcom.errors import LeaseLost, StorageError, writing
from mpimcom.files import atomic, sync
from mpimcom.retry import retrying

Writer = Callable[[Path], object]  # fills the file that it is given, and makes no folder


@dataclass(frozen=True)
class Fence:
    """The holder of a lease may hand this to the ranks that work for it."""

    folder: Path

    def require_standing(self) -> None:
        try:
            retrying(self.folder.stat)
        except FileNotFoundError:
            raise LeaseLost("its lease lapsed, and another job has taken it over") from None

    @contextmanager
    def _changing(self, path: Path) -> Iterator[None]:
        try:
            with writing(path):
                yield
        except StorageError:
            with writing(path):
                self.require_standing()
            raise

    def _spare_name(self) -> Path:
        return self.folder / f".{secrets.token_hex(6)}.tmp"

    def _move_out(self, draft: Path, path: Path) -> None:
        try:
            os.replace(draft, path)
        except OSError as error:
            if error.errno != errno.EXDEV:
                raise
            with atomic(path) as copy:  # the lease's folder is on another disk, so a last look must do
                shutil.copyfile(draft, copy)
                self.require_standing()
        with suppress(OSError):  # not every file system can
            sync(path.parent)

    def _publish(self, writers: Mapping[Path, Writer]) -> None:
        drafts = {path: self._spare_name() for path in writers}
        try:
            for path, write in writers.items():
                with self._changing(path):
                    write(drafts[path])
                    sync(drafts[path])
            for path, draft in drafts.items():
                with self._changing(path):
                    self._move_out(draft, path)
        finally:
            for draft in drafts.values():
                with suppress(OSError):
                    draft.unlink()

    def publish(self, writers: Mapping[Path, Writer]) -> None:
        """Write every file in full, and only then put them in their places, in the order given."""
        retrying(lambda: self._publish(writers))

    def publish_bytes(self, path: Path, content: bytes) -> None:
        self.publish({path: lambda draft: draft.write_bytes(content)})

    def remove(self, path: Path) -> None:
        """A file that is not there is no error."""
        doomed = self._spare_name()
        with self._changing(path):
            try:
                retrying(lambda: os.rename(path, doomed))
            except FileNotFoundError:
                return self.require_standing()
            except OSError as error:
                if error.errno != errno.EXDEV:
                    raise
                self.require_standing()
                doomed = path
        with suppress(OSError):  # or else it goes with the lease
            doomed.unlink()
