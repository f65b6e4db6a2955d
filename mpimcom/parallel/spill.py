"""Keeping a deep stack's inputs in a scratch file, so that a rank's memory does not follow their number.

The arrays are mapped from that file, and so serve as any others do. The file has no name, and goes when they do.
"""

import mmap
import os
import pickle
import tempfile
import threading
import time
import weakref
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import IO, NamedTuple, TypeVar

from mpimcom.logs import get_logger
from mpimcom.parallel.scratch import scratch_place
from mpimcom.parallel.team import Team

log = get_logger(__name__)

T = TypeVar("T")
R = TypeVar("R")

HELD = 24  # results that stay in memory: more exposures than reach a block of the wide survey
_BATCH = 8  # results that arrive together, unless the team has more ranks
_ALIGNMENT = 64  # bytes
_REST_SECONDS = 0.1


class _Written(NamedTuple):
    pickled: bytes  # all but its arrays
    places: list[slice]  # of those, in the file


def _write(value: object, file: IO[bytes]) -> _Written:
    arrays, places = list[pickle.PickleBuffer](), []
    pickled = pickle.dumps(value, 5, buffer_callback=arrays.append)
    for content in (array.raw() for array in arrays):
        start = -(-os.fstat(file.fileno()).st_size // _ALIGNMENT) * _ALIGNMENT
        places.append(slice(start, stop := start + len(content)))
        while content:
            content = content[os.pwrite(file.fileno(), content, stop - len(content)) :]
    return _Written(pickled, places)


def _let_pages_go(mapping: "weakref.ref[mmap.mmap]") -> None:
    """Pages that have been read would stay in the process's resident size, by which a scheduler may kill it."""
    while (mapped := mapping()) is not None:
        mapped.madvise(mmap.MADV_DONTNEED)
        del mapped
        time.sleep(_REST_SECONDS)


def _contents(file: IO[bytes] | None) -> memoryview:
    if file is None or not os.fstat(file.fileno()).st_size:
        return memoryview(bytearray())
    mapped = mmap.mmap(file.fileno(), 0)
    threading.Thread(target=_let_pages_go, args=(weakref.ref(mapped),), daemon=True).start()
    return memoryview(mapped)


def map_spilling(team: Team, function: Callable[[T], R], items: Sequence[T], stem: str | None) -> list[R]:
    """As `Team.map`. Results after the first HELD go to a file under TEMPFILE, as far as that has room.

    With no `stem` they all stay in memory.
    """
    if stem is None:
        return team.map(function, items)
    results: list[R | _Written] = [*team.map(function, items[: max(HELD, team.size)])]
    folder, file, has_room = scratch_place(stem)[0], None, True
    with ExitStack() as closer:
        while batch := items[len(results) : len(results) + max(_BATCH, team.size)]:
            for result in team.map(function, batch):
                results.append(result)
                try:
                    if has_room:
                        folder.mkdir(parents=True, exist_ok=True)
                        file = file or closer.enter_context(tempfile.TemporaryFile(dir=folder))
                        results[-1] = _write(result, file)
                except OSError as error:
                    log.warning("%s: %s, so a deep stack's inputs stay in memory (TEMPFILE)", folder, error.strerror)
                    has_room = False
        contents = _contents(file)
    return [
        pickle.loads(each.pickled, buffers=[contents[place] for place in each.places])
        if isinstance(each, _Written)
        else each
        for each in results
    ]
