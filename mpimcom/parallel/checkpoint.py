"""The finished tasks of a block. It grows by whole files, so a kill loses only what was not yet added."""

import json
import logging
import secrets
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from mpimcom.errors import InputError, reading
from mpimcom.files import atomic
from mpimcom.parallel.tasks import Result

log = logging.getLogger(__name__)

CHECKPOINT_FORMAT = 1


class Checkpoint:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._expected: set[Path] = set()

    def _parts(self) -> list[Path]:
        return sorted({*self.folder.glob("part-*.npz"), *self._expected})

    def is_empty(self) -> bool:
        return not self._parts()

    def expect(self, parts: Iterable[Path]) -> None:
        """Note parts that other nodes added. On NFS a listing of the folder can lag behind them."""
        self._expected.update(self.folder / part.name for part in parts)

    def add(self, results: list[Result]) -> Path:
        index = {"format": CHECKPOINT_FORMAT, "tasks": [result.number for result in results]}
        arrays = {f"{result.number}/{name}": array for result in results for name, array in result.arrays.items()}
        path = self.folder / f"part-{secrets.token_hex(6)}.npz"
        with atomic(path) as temporary, open(temporary, "wb") as stream:
            np.savez(stream, allow_pickle=False, index=np.frombuffer(json.dumps(index).encode(), np.uint8), **arrays)
        return path

    def _index(self, verify: bool) -> dict[int, Path]:
        found: dict[int, Path] = {}
        for path in self._parts():
            try:
                with np.load(path) as part:
                    index = json.loads(part["index"].tobytes())
                    if verify and part.zip.testzip():
                        raise ValueError("bad checksum")
            except (OSError, ValueError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile):
                if verify:
                    log.warning("%s is damaged, so its stamps are coadded again", path)
                    path.unlink(missing_ok=True)
                continue
            if index["format"] > CHECKPOINT_FORMAT:
                raise InputError(f"{path}: written by a newer mpimcom; upgrade, or pass --overwrite")
            found |= dict.fromkeys(index["tasks"], path)
        return found

    def finished(self) -> set[int]:
        """Return the tasks whose results are intact. Only the block's owner may ask: damaged files are deleted."""
        return set(self._index(verify=True))

    def results(self) -> Iterator[Result]:
        """Yield one result at a time, by rising number whatever order they were made in."""
        for number, path in sorted(self._index(verify=False).items()):
            with reading(path), np.load(path) as part:
                arrays = {name.split("/")[1]: part[name] for name in part.files if name.startswith(f"{number}/")}
            yield Result(number, arrays)

    def clear(self) -> None:
        for path in (*self._parts(), *self.folder.glob(".*.tmp")):
            path.unlink(missing_ok=True)
