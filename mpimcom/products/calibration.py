"""The calibration of a mosaic: what is corrected in each exposure. docs/products.md gives the layout."""

import json
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from mpimcom.arrays import Float32, Integers, Rows
from mpimcom.config.keys import Settings
from mpimcom.errors import InputError, NewerFormat, reading
from mpimcom.exposures.correction import Correction
from mpimcom.products.diagnostics import with_columns
from mpimcom.psf.given import CHANGE_VALUES, PsfChange
from mpimcom.retry import retrying

CALIBRATION_FORMAT = 3
BACKGROUND_TERMS = 10
_FIRST_ROW = np.dtype(
    [
        ("obsid", "<i8"),
        ("sca", "<i4"),
        ("files", "S16"),  # a digest of their names, sizes and times
        ("content", "S16"),  # a digest of the pixels
        ("noise", "<f8"),
        ("variance_scale", "<f8"),
        ("weight", "<f8"),
        ("flux_scale", "<f8"),
        ("shift_mas", "<f8", 2),
        ("turn", "<f8", 3),
        ("blur", "<f8"),
        ("stars", "<i4"),
        ("background", "<f8", BACKGROUND_TERMS),
        ("background_rms", "<f8"),
        ("stripes_rms", "<f8"),
        ("rows_crc32", "<u4"),  # 0 if it has no row offsets
    ]
)

_SECOND_ROW = np.dtype([*_FIRST_ROW.descr, ("spin", "<f8"), ("stretch", "<f8"), ("defocus", "<f8")])
EXPOSURE_ROW = np.dtype([*_SECOND_ROW.descr, ("psf_fwhm", "<f8"), ("psf_change", "<f4", CHANGE_VALUES)])


def psf_change_of(row: Rows) -> PsfChange | None:
    return PsfChange(float(row["psf_fwhm"]), tuple(row["psf_change"].tolist())) if row["psf_fwhm"] else None


class Example(NamedTuple):
    """One exposure's empty sky before and after it was corrected, in units of its noise. NaN is where sources lie."""

    row: int
    before: Float32
    after: Float32


def rows_checksum(rows: Float32) -> int:
    return zlib.crc32(rows.astype("<f4").tobytes()) or 1 if rows.any() else 0


@dataclass
class Calibration:
    """The row offsets stay in the file, and are read for one exposure at a time."""

    path: Path
    settings: Settings  # those that it depends on
    typical_noise: float
    exposures: Rows
    left_out: dict[int, str] = field(default_factory=dict)  # by row
    errors: dict[int, str] = field(default_factory=dict)
    example: Example | None = None
    notes: list[str] = field(default_factory=list)  # what was found and could not be mended, or was mended by a guess
    is_fresh: bool = False  # whether no correction was kept from an earlier one
    unsaved_offsets: dict[int, Float32 | None] | None = None  # by row, for a calibration that has no file

    @cached_property
    def _keys(self) -> tuple[Integers, Integers]:
        keys = self.exposures["obsid"] * 100 + self.exposures["sca"]
        order = np.argsort(keys)
        return keys[order], order

    def row_of(self, obsid: int, sca: int) -> int | None:
        keys, order = self._keys
        place = int(np.searchsorted(keys, obsid * 100 + sca))
        return int(order[place]) if place < len(keys) and keys[place] == obsid * 100 + sca else None

    def fingerprint(self, obsid: int, sca: int) -> list[int]:
        """It changes whenever an exposure's correction does."""
        if (row := self.row_of(obsid, sca)) is None:
            return []
        entry = self.exposures[row : row + 1].copy()
        entry["files"] = entry["content"] = b""
        content = entry.tobytes()
        for earlier in (_SECOND_ROW, _FIRST_ROW):  # the blocks of an earlier format know it by that one's columns
            if not any(content[earlier.itemsize :]):
                content = content[: earlier.itemsize]
        return [zlib.crc32(content), int(row in self.left_out)]

    def row_offsets(self, row: int) -> Float32 | None:
        if not (checksum := int(self.exposures["rows_crc32"][row])):
            return None
        if self.unsaved_offsets is not None:
            return self.unsaved_offsets[row]

        def read() -> Float32:
            with reading(self.path), open(self.path, "rb") as stream, h5py.File(stream, "r") as file:
                return np.asarray(file["rows"][row] if "rows" in file else file[f"offsets/{row}"], np.float32)

        if rows_checksum(rows := retrying(read)) != checksum:
            raise InputError(f"{self.path}: is damaged, or another job has replaced it; delete it and run again")
        return rows

    def correction(self, obsid: int, sca: int) -> Correction:
        if (row := self.row_of(obsid, sca)) is None:
            return Correction()
        entry = self.exposures[row]
        change = psf_change_of(entry)
        return Correction(
            noise=float(entry["noise"]),
            variance_scale=float(entry["variance_scale"]),
            weight=float(entry["weight"]),
            flux_scale=float(entry["flux_scale"]),
            rotation=tuple(entry["turn"].tolist()),
            psf_change=change,
            blur=0.0 if change else float(entry["blur"]),
            magnification=float(entry["stretch"]),
            background=entry["background"].copy() if entry["background"].any() else None,
            rows=self.row_offsets(row),
            left_out=self.left_out.get(row, ""),
            error=self.errors.get(row, ""),
        )

    def _facts(self) -> str:
        reasons = list(self.left_out.items()), list(self.errors.items())
        return json.dumps([self.settings, self.typical_noise, *reasons, self.notes, self.is_fresh])

    def save(self, path: Path, offsets: Callable[[int], Float32 | None]) -> None:
        """Write straight to `path`. `offsets` gives those of a row of the table."""
        with open(path, "w+b") as stream, h5py.File(stream, "w") as file:
            for row in np.flatnonzero(self.exposures["rows_crc32"]).tolist():
                file[f"offsets/{row}"] = offsets(row)
            file["exposures"], file["facts"] = self.exposures, self._facts()
            if self.example:
                file["example_before"], file["example_after"] = self.example.before, self.example.after
                file.attrs["example"] = self.example.row
            checksum = zlib.crc32(self._facts().encode() + self.exposures.tobytes())
            file.attrs.update(format_version=CALIBRATION_FORMAT, crc32=checksum, typical_noise=self.typical_noise)

    @classmethod
    def read(cls, path: Path) -> "Calibration":
        def read() -> "Calibration":
            with reading(path), open(path, "rb") as stream, h5py.File(stream, "r") as file:
                if file.attrs["format_version"] > CALIBRATION_FORMAT:
                    raise NewerFormat(f"{path}: written by a newer mpimcom")
                facts, exposures = file["facts"][()], file["exposures"][()]
                if zlib.crc32(facts + exposures.tobytes()) != file.attrs["crc32"]:
                    raise InputError(f"{path}: is damaged; it fails its checksum")
                settings, noise, left_out, errors, *notes = json.loads(facts)
                example = None
                if "example_before" in file:
                    example = Example(int(file.attrs["example"]), file["example_before"][()], file["example_after"][()])
                table = with_columns(exposures, EXPOSURE_ROW)
                return cls(path, settings, noise, table, dict(left_out), dict(errors), example, *notes)

        return retrying(read)
