"""The finished tasks of a block. It grows by whole files, so a kill loses only what was not yet added."""

import json
import secrets
from collections.abc import Iterable, Iterator
from fnmatch import filter as matching
from functools import partial
from pathlib import Path

import numpy as np

from mpimcom.errors import InputError, reading
from mpimcom.files import names_in
from mpimcom.logs import get_logger
from mpimcom.parallel.fence import Fence
from mpimcom.parallel.tasks import Result
from mpimcom.retry import may_pass, retrying

log = get_logger(__name__)

CHECKPOINT_FORMAT = 4


def _tasks_in(path: Path, verify: bool) -> list[int] | None:
    """Return None for a part that is damaged or gone. One that merely cannot be read now is an error."""
    with reading(path):
        try:
            with open(path, "rb") as stream, np.load(stream) as part:
                index = json.loads(part["index"].tobytes())
                version, tasks = int(index["format"]), list(index["tasks"])
                damaged = verify and part.zip.testzip()
        except Exception as error:
            if may_pass(error) or isinstance(error, PermissionError | MemoryError):
                raise
            return None
    if version > CHECKPOINT_FORMAT:
        raise InputError(f"{path}: written by a newer mpimcom; upgrade, or pass --overwrite")
    return None if damaged else tasks


def _result(path: Path, number: int) -> Result:
    with reading(path), np.load(path) as part:
        return Result(number, {name.split("/")[1]: part[name] for name in part.files if name.startswith(f"{number}/")})


class Checkpoint:
    """Anyone may read one. Only those behind the fence of the folder's lease may change it."""

    def __init__(self, folder: Path, fence: Fence | None = None) -> None:
        self.folder, self._fence = folder, fence
        self._expected: set[Path] = set()

    @property
    def fence(self) -> Fence:
        assert self._fence, "this checkpoint was opened for reading"
        return self._fence

    def _parts(self) -> list[Path]:
        return sorted(
            {*(self.folder / name for name in matching(names_in(self.folder), "part-*.npz")), *self._expected}
        )

    def is_empty(self) -> bool:
        return not self._parts()

    def expect(self, parts: Iterable[Path]) -> None:
        """Note parts that other nodes added. On NFS a listing of the folder can lag behind them."""
        self._expected.update(self.folder / part.name for part in parts)

    def add(self, results: list[Result]) -> Path:
        index = json.dumps({"format": CHECKPOINT_FORMAT, "tasks": [result.number for result in results]})
        arrays = {f"{result.number}/{name}": array for result in results for name, array in result.arrays.items()}

        def write(draft: Path) -> None:
            with open(draft, "wb") as stream:
                np.savez(stream, allow_pickle=False, index=np.frombuffer(index.encode(), np.uint8), **arrays)

        path = self.folder / f"part-{secrets.token_hex(6)}.npz"
        self.fence.publish({path: write})
        return path

    def finished(self) -> set[int]:
        """Return the tasks whose results are intact, and drop the parts that are not."""
        found: set[int] = set()
        for path in self._parts():
            # Some readers hide an I/O error behind a complaint about the content, so damage must show twice.
            tasks = retrying(partial(_tasks_in, path, True)) or retrying(partial(_tasks_in, path, True))
            if tasks is None:
                log.warning("%s is damaged, so its stamps are coadded again", path)
                self.fence.remove(path)
            found.update(tasks or ())
        return found

    def results(self, among: range | None = None) -> Iterator[Result]:
        """Yield one result at a time, by rising number whatever order they were made in."""
        homes = {number: path for path in self._parts() for number in retrying(partial(_tasks_in, path, False)) or ()}
        for number, path in sorted(homes.items()):
            if among is None or number in among:
                yield retrying(partial(_result, path, number))

    def clear(self) -> None:
        for path in self._parts():
            self.fence.remove(path)
        self._expected.clear()
