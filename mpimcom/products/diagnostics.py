"""The HDF5 diagnostics beside each block. docs/products.md gives the layout."""

import json
import platform
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpimcom.arrays import Array
from mpimcom.errors import InputError, reading
from mpimcom.files import atomic
from mpimcom.version import __version__

DIAGNOSTICS_FORMAT = 1
PHASES = (
    "psf",
    "overlaps",
    "interpolate",
    "b",
    "assemble",
    "factor",
    "solve",
    "refine",
    "basis",
    "search",
    "maps",
    "other",
)
EVENTS = ("float64_fallbacks", "raised_diagonals", "full_rank_fallbacks", "unconverged", "factor_flops")
TRAFFIC = ("items_computed", "items_written", "items_from_others", "items_read_back", "bytes_written", "bytes_read")
RANK_PHASES = ("read", "store", "checkpoint", "wait")


def _columns(kind: str, *names: str) -> list[tuple[str, str]]:
    return [(name, kind) for name in names]


STAMP_ROW = np.dtype(
    _columns("i4", "row", "column", "rank", "input_pixels", "exposures")
    + _columns("f4", *(f"{name}_{how}" for name in ("kappa", "leakage", "noise") for how in ("min", "mean", "max")))
    + _columns("i8", *EVENTS)
    + _columns("f4", *(f"seconds_{phase}" for phase in PHASES))
)
TILE_ROW = np.dtype(
    _columns("i4", "row", "column", "rows", "columns", "target", "rank", "exposures", "input_pixels")
    + _columns("i4", "iterations", "map_iterations", "float64")
    + _columns("f4", "residual", "error", "seconds")
)
RANK_ROW = np.dtype(
    _columns("i4", "rank")
    + _columns("S64", "host")
    + _columns("i8", "peak_memory_bytes", *TRAFFIC)
    + _columns("f4", *(f"seconds_{phase}" for phase in RANK_PHASES))
)


@cache
def versions() -> dict[str, str]:
    found = {"mpimcom": __version__, "python": platform.python_version()}
    for package in ("numpy", "scipy", "numba", "astropy", "galsim", "ducc0", "h5py", "mpi4py"):
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


@dataclass
class Diagnostics:
    config: dict[str, Any]
    inputs: list[dict[str, Any]]
    run: dict[str, Any]
    stamps: Array
    tiles: Array
    ranks: Array

    def write(self, path: Path) -> None:
        # Built in memory, because HDF5 does not survive a disk that fills while it has a file open.
        with h5py.File(path.name, "w", driver="core", backing_store=False) as file:
            file.attrs.update({"format_version": DIAGNOSTICS_FORMAT, **self.run})
            file.create_group("versions").attrs.update(versions())
            file["config"], file["inputs"] = json.dumps(self.config), json.dumps(self.inputs)
            file["stamps"], file["tiles"], file["ranks"] = self.stamps, self.tiles, self.ranks
            file.flush()
            image = file.id.get_file_image()
        with atomic(path) as temporary:
            temporary.write_bytes(image)

    @classmethod
    def read(cls, path: Path) -> "Diagnostics":
        with reading(path), h5py.File(path, "r", locking=False) as file:
            run = {name: getattr(value, "item", lambda v=value: v)() for name, value in file.attrs.items()}
            if run.pop("format_version") > DIAGNOSTICS_FORMAT:
                raise InputError(f"{path}: written by a newer mpimcom")
            config, inputs = (json.loads(file[name][()]) for name in ("config", "inputs"))
            return cls(config, inputs, run, *(file[name][()] for name in ("stamps", "tiles", "ranks")))

    def seconds_by_phase(self) -> dict[str, float]:
        """Core-seconds."""
        return {phase: float(self.stamps[f"seconds_{phase}"].sum()) for phase in PHASES} | {
            phase: float(self.ranks[f"seconds_{phase}"].sum()) for phase in RANK_PHASES
        }


def add_seconds(rows: Array, seconds: Mapping[str, float]) -> None:
    """Share some time equally among stamps."""
    for phase, value in seconds.items():
        rows[f"seconds_{phase}"] += value / len(rows)


def summarise(rows: Array, name: str, values: Array) -> None:
    """`values` is (stamp, anything)."""
    rows[f"{name}_min"], rows[f"{name}_mean"], rows[f"{name}_max"] = values.min(1), values.mean(1), values.max(1)
