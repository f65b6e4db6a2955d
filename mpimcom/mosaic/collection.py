"""Verifying a run's blocks, sharing their padding, and merging their diagnostics."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from mpimcom.arrays import Rows
from mpimcom.errors import ConfigError, DiskFull, InputError, MpimcomError
from mpimcom.files import atomic, remove_leftovers
from mpimcom.mosaic.mosaic import Mosaic
from mpimcom.mosaic.padding import needs_sharing, share_padding
from mpimcom.parallel.team import Team
from mpimcom.products.diagnostics import DIAGNOSTICS_FORMAT, Diagnostics

_BLOCK_ROW = np.dtype(
    [
        ("block", "i4"),
        ("team_size", "i4"),
        ("wall_seconds", "f8"),
        ("core_seconds", "f8"),
        ("items_computed_twice", "i8"),
    ]
)


@dataclass(frozen=True)
class Collected:
    good: list[int]
    missing: list[int]
    damaged: list[str]
    shared: list[int]
    unshared: list[int]  # for want of a neighbour, or because a job has them
    superseded: list[int]  # that wait for their replacements
    index: Path | None


def _numbered(rows: Rows, block: int) -> Rows:
    table = np.empty(len(rows), [("block", "i4"), *((name, rows.dtype[name]) for name in rows.dtype.names or ())])
    table["block"] = block
    for name in rows.dtype.names or ():
        table[name] = rows[name]
    return table


def merge_diagnostics(mosaic: Mosaic, numbers: Sequence[int]) -> tuple[Path | None, list[str]]:
    """Append one block at a time. Return the index, if any block has diagnostics, and those that are damaged."""
    path, problems = mosaic.outputs.named("_index.h5"), []
    if not (numbers := [number for number in numbers if mosaic.outputs.diagnostics(number).exists()]):
        return None, []
    remove_leftovers(path)
    with atomic(path) as temporary, open(temporary, "w+b") as stream, h5py.File(stream, "w") as index:
        index.attrs["format_version"], index["config"] = DIAGNOSTICS_FORMAT, mosaic.config.to_json()
        for number in numbers:
            try:
                found = Diagnostics.read(mosaic.outputs.diagnostics(number))
                if not found.describes(mosaic.block(number).records):
                    raise InputError(f"{mosaic.outputs.diagnostics(number)}: belongs to another coadd of its block")
            except InputError as error:
                problems.append(str(error))
                continue
            run = asdict(found.run) | {"core_seconds": sum(found.seconds_by_phase().values())}
            tables = {name: _numbered(getattr(found, name), number) for name in ("stamps", "tiles", "ranks")}
            tables["blocks"] = np.array([tuple(run[name] for name in _BLOCK_ROW.names or ())], _BLOCK_ROW)
            for name, rows in tables.items():
                if name not in index:
                    index.create_dataset(name, (0,), rows.dtype, maxshape=(None,), chunks=(1024,))
                start = len(index[name])
                index[name].resize((start + len(rows),))
                index[name][start:] = rows
    return path, problems


def collect(mosaic: Mosaic, numbers: Sequence[int], world: Team) -> Collected:
    """Collective."""

    def fault(number: int) -> str:
        try:
            mosaic.block(number).verify()
        except InputError as error:
            return str(error)
        return ""

    def share(number: int) -> bool | str:
        """Return whether the padding was shared, or what went wrong."""
        try:
            return share_padding(mosaic, number)
        except DiskFull:
            raise
        except MpimcomError as error:
            return str(error)

    if not mosaic.is_listed:
        raise ConfigError("collect changes blocks where they lie, so it needs them in one folder on this machine")
    nearby = sorted({other for number in numbers for other in mosaic.neighbours(number)})
    involved = [number for number in nearby if number in mosaic.paths]
    faults = mosaic.problems | {number: text for number, text in zip(involved, world.map(fault, involved)) if text}
    mosaic = mosaic.without(faults.keys() | mosaic.superseded)
    good = [number for number in numbers if number in mosaic.paths]
    wanting = [n for n, needs in zip(good, world.map(partial(needs_sharing, mosaic), good)) if needs]
    ready = [number for number in wanting if all(other in mosaic.paths for other in mosaic.neighbours(number))]
    results: dict[int, bool | str] = {}
    for turn in _turns(mosaic, ready):
        results |= zip(turn, world.map(share, turn))
    index, problems = world.by_leader(lambda: merge_diagnostics(mosaic, good))
    problems += [result for result in results.values() if isinstance(result, str)]
    superseded = [number for number in numbers if number in mosaic.superseded and number not in faults]
    return Collected(
        good=good,
        missing=sorted(set(numbers).difference(good, faults, superseded)),
        damaged=[faults[number] for number in numbers if number in faults] + problems,
        shared=[number for number in ready if results[number] is True],
        unshared=[number for number in wanting if results.get(number) is not True],
        superseded=superseded,
        index=index,
    )


def _turns(mosaic: Mosaic, numbers: Sequence[int]) -> list[list[int]]:
    """Blocks that touch take turns, so that no rank's reading is started again by another's writing."""
    config = mosaic.config
    period = 2 + config.pad // config.output_size[0]
    turns = defaultdict(list)
    for number in numbers:
        bx, by = divmod(number, config.blocks_per_side)
        turns[bx % period, by % period].append(number)
    return list(turns.values())
