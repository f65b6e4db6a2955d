"""Verifying a run's blocks, sharing their padding, and merging their diagnostics."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from mpimcom.analysis.mosaic import Mosaic
from mpimcom.analysis.padding import needs_sharing, neighbours, share_padding
from mpimcom.arrays import Array
from mpimcom.errors import InputError
from mpimcom.files import atomic, remove_leftovers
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
    unshared: list[int]  # for want of a neighbour
    index: Path | None


def _numbered(rows: Array, block: int) -> Array:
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
            except InputError as error:
                problems.append(str(error))
                continue
            run = found.run | {"core_seconds": sum(found.seconds_by_phase().values())}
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

    involved = sorted({other for number in numbers for other in neighbours(mosaic, number)} & mosaic.paths.keys())
    faults = mosaic.problems | {number: text for number, text in zip(involved, world.map(fault, involved)) if text}
    sound = mosaic.paths.keys() - faults.keys()
    good = [number for number in numbers if number in sound]
    wanting = [n for n, needs in zip(good, world.map(lambda number: needs_sharing(mosaic, number), good)) if needs]
    ready = [number for number in wanting if sound.issuperset(neighbours(mosaic, number))]
    # Ranks read their neighbours while replacing their own, so blocks that touch take turns.
    while (queue := [number for number in ready if number in wanting]) and (turn := _apart(mosaic, queue)):
        world.map(lambda number: share_padding(mosaic, number), sorted(turn))
        wanting = [number for number in wanting if number not in turn]
    index, problems = world.by_leader(lambda: merge_diagnostics(mosaic, good))
    missing = [number for number in numbers if number not in sound and number not in faults]
    damaged = [faults[number] for number in numbers if number in faults]
    return Collected(good, missing, damaged + problems, ready, wanting, index)


def _apart(mosaic: Mosaic, numbers: Sequence[int]) -> set[int]:
    chosen: set[int] = set()
    for number in numbers:
        if chosen.isdisjoint(neighbours(mosaic, number)):
            chosen.add(number)
    return chosen
