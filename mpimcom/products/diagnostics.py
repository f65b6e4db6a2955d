"""The HDF5 diagnostics beside each block. docs/products.md gives the layout."""

import io
import json
import platform
import secrets
import zlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import cache
from importlib import metadata
from pathlib import Path

import h5py
import numpy as np

from mpimcom.arrays import Reals, Rows
from mpimcom.config.keys import Settings
from mpimcom.errors import InputError, reading
from mpimcom.products.record import ExposureRecord, reaching
from mpimcom.records import as_record
from mpimcom.retry import retrying
from mpimcom.version import __version__

DIAGNOSTICS_FORMAT = 3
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
RANK_PHASES = ("read", "store", "checkpoint", "wait", "clean")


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
REJECTED_ROW = np.dtype(_columns("i4", "obsid") + _columns("i2", "sca", "x", "y", "kind"))
VARIABLE_ROW = np.dtype(_columns("f8", "x", "y", "flux_range", "motion"))  # in the block's pixels and units


@cache
def versions() -> dict[str, str]:
    found = {"mpimcom": __version__, "python": platform.python_version()}
    for package in ("numpy", "scipy", "numba", "astropy", "galsim", "ducc0", "h5py", "mpi4py"):
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


@dataclass(frozen=True)
class RunFacts:
    """Of the run that finished a block."""

    block: int
    team_size: int
    threads: int
    wall_seconds: float
    resumed_stamps: int
    non_finite_pixels: int
    store_driver: str
    items_computed_twice: int
    stars: int = 0  # of the science layer, whose medians follow
    star_size_error: float = 0.0
    star_g1: float = 0.0
    star_g2: float = 0.0


def with_columns(rows: Rows, columns: np.dtype[np.void]) -> Rows:
    """Those that an earlier release did not have are zero."""
    full = np.zeros(len(rows), columns)
    for name in rows.dtype.names or ():
        full[name] = rows[name]
    return full


def _checksum(run: RunFacts, texts: Sequence[bytes], tables: Sequence[Rows]) -> int:
    return zlib.crc32(b"".join([json.dumps(asdict(run)).encode(), *texts, *(table.tobytes() for table in tables)]))


@dataclass
class Diagnostics:
    config: Settings
    inputs: list[ExposureRecord]
    run: RunFacts
    stamps: Rows
    tiles: Rows
    ranks: Rows
    rejected: Rows = field(default_factory=lambda: np.zeros(0, REJECTED_ROW))
    variables: Rows = field(default_factory=lambda: np.zeros(0, VARIABLE_ROW))

    def to_bytes(self) -> bytes:
        """The file is built in memory, because HDF5 does not survive a disk that fills while it has a file open."""
        config, inputs = json.dumps(self.config), json.dumps([asdict(record) for record in self.inputs])
        checksum = _checksum(
            self.run,
            [config.encode(), inputs.encode()],
            [self.stamps, self.tiles, self.ranks, self.rejected, self.variables],
        )
        with h5py.File(secrets.token_hex(8), "w", driver="core", backing_store=False) as file:
            file.attrs.update({"format_version": DIAGNOSTICS_FORMAT, "crc32": checksum, **asdict(self.run)})
            file.create_group("versions").attrs.update(versions())
            file["config"], file["inputs"] = config, inputs
            file["stamps"], file["tiles"], file["ranks"] = self.stamps, self.tiles, self.ranks
            file["rejected"], file["variables"] = self.rejected, self.variables
            file.flush()
            return bytes(file.id.get_file_image())

    @classmethod
    def read(cls, path: Path | str) -> "Diagnostics":
        with reading(path), h5py.File(io.BytesIO(retrying(Path(path).read_bytes)), "r") as file:
            attributes = {name: np.asarray(value).item() for name, value in file.attrs.items()}
            if attributes["format_version"] > DIAGNOSTICS_FORMAT:
                raise InputError(f"{path}: written by a newer mpimcom")
            run, texts = as_record(RunFacts, attributes), [file[name][()] for name in ("config", "inputs")]
            tables = [file[name][()] for name in ("stamps", "tiles", "ranks", "rejected", "variables") if name in file]
            if attributes.get("crc32") not in (None, _checksum(run, texts, tables)):
                raise InputError(f"{path}: is damaged; it fails its checksum")
            tables[2] = with_columns(tables[2], RANK_ROW)
            return cls(json.loads(texts[0]), as_record(list[ExposureRecord], json.loads(texts[1])), run, *tables)

    def describes(self, records: Sequence[ExposureRecord]) -> bool:
        """Whether a block with these exposures is the one that it was written for. A kill can part the two."""
        own, theirs = ({record.key: record.digest for record in reaching(each)} for each in (self.inputs, records))
        return own == theirs

    def seconds_by_phase(self) -> dict[str, float]:
        """Core-seconds."""
        return {phase: float(self.stamps[f"seconds_{phase}"].sum()) for phase in PHASES} | {
            phase: float(self.ranks[f"seconds_{phase}"].sum()) for phase in RANK_PHASES
        }


def add_seconds(rows: Rows, seconds: Mapping[str, float]) -> None:
    """Share some time equally among stamps."""
    for phase, value in seconds.items():
        rows[f"seconds_{phase}"] += value / len(rows)


def summarise(rows: Rows, name: str, values: Reals) -> None:
    """`values` is (stamp, anything)."""
    rows[f"{name}_min"], rows[f"{name}_mean"], rows[f"{name}_max"] = values.min(1), values.mean(1), values.max(1)
