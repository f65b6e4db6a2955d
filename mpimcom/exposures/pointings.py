"""The table of pointings, from FITS, CSV or ECSV. A pointing's obsid is its row number, from 0."""

import csv
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mpimcom.arrays import Float64, Integers
from mpimcom.config import typed
from mpimcom.config.bands import filter_code
from mpimcom.errors import InputError, reading
from mpimcom.exposures.fits_images import locate, open_hdu
from mpimcom.files import read_text

MAX_TEXT_BYTES = 256 << 20
_REQUIRED = ("ra", "dec", "pa", "filter")
_KNOWN = (*_REQUIRED, "exposure", "obsid")
_DEGREES = re.compile(r" *[(\[](?:deg\w*|°)[)\]]", re.I)
# A row whose first cell is a spreadsheet's error, such as #N/A, is no comment: to skip it would shift every obsid.
_COMMENT = re.compile(r"#(?!(?:N/A|[A-Z/0]+[!?]|##+)[,;\t|])")
Columns = list[tuple[str, Sequence[Any]]]


@dataclass(frozen=True)
class Pointings:
    ra: Float64
    dec: Float64
    pa: Float64
    filter: Integers
    names: tuple[str, ...]  # of the mission's exposures, where the table has them


def _column_name(text: str) -> str:
    """Lower case, without a unit such as (deg)."""
    return _DEGREES.sub("", text).strip().lstrip("#").strip().lower()


def _in_degrees(path: Path, name: str, unit: Any) -> None:
    if _column_name(name) in _REQUIRED[:3] and unit and not str(unit).lower().startswith("deg"):
        raise InputError(f"{path}: column {name} is in {unit}, expected degrees")


def _fits_columns(path: Path) -> Columns:
    with open_hdu(path, 1) as hdu:
        if not hasattr(hdu, "columns"):
            raise InputError(f"{path}: HDU 1 is not a table")
        for column in hdu.columns:
            _in_degrees(path, column.name, column.unit)
        return [(name, np.array(hdu.data[name]).tolist()) for name in hdu.columns.names]


def _ecsv_columns(path: Path, text: str) -> Columns:
    from astropy.table import Table

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table = Table.read(text.split("\n"), format="ascii.ecsv")
    for name in table.colnames:
        _in_degrees(path, name, table[name].unit)
    return [(name, table[name].tolist()) for name in table.colnames]


def _csv_columns(path: Path, text: str) -> Columns:
    """The header is the first line that names the columns; titles may stand above it."""
    lines = text.split("\n")
    layouts = ((number, mark) for number in range(min(len(lines), 100)) for mark in ",;\t| ")
    best: tuple[int, int, str, list[str]] = (0, 0, ",", [])
    for number, mark in layouts:
        header = next(
            csv.reader([_DEGREES.sub("", lines[number]).lstrip("# ").rstrip()], delimiter=mark, skipinitialspace=True),
            [],
        )
        if (named := len({*_REQUIRED} & {_column_name(name) for name in header})) > best[0]:
            best = named, number, mark, header
    _, number, mark, header = best
    body = (line.rstrip(" ") for line in lines[number + 1 :] if not _COMMENT.match(line))
    rows = [row for row in csv.reader(body, delimiter=mark, skipinitialspace=True) if "".join(row).strip()]
    for obsid, row in enumerate(rows):
        # With spaces between columns, a short row could be a name of two words or a gap anywhere.
        if header and ("".join(row[len(header) :]).strip() or (mark == " " and len(row) < len(header))):
            raise InputError(f"{path}: row {obsid} has {len(row)} values under {len(header)} column names")
    columns = [(name, [row[k].strip() if k < len(row) else "" for row in rows]) for k, name in enumerate(header)]
    if mark == ",":
        return list(columns)
    # Beside another separator a comma is a decimal mark: no angle reaches a thousand.
    return [(name, [re.sub(r"^([^,.]*\d),(\d[^,.]*)$", r"\1.\2", cell) for cell in cells]) for name, cells in columns]


def _converted(path: Path, name: str, cells: Sequence[Any], limit: float) -> Float64:
    values = np.empty(len(cells))
    codes: dict[Any, int] = {}
    for row, cell in enumerate(cells):
        try:
            cell = cell.decode() if isinstance(cell, bytes) else cell
            if name == "filter":
                values[row] = codes[cell] if cell in codes else codes.setdefault(cell, filter_code(cell))
            else:
                values[row] = typed.degrees(cell, name == "ra") if isinstance(cell, str) else float(cell)
        except (TypeError, ValueError):
            values[row] = np.nan
        if not abs(values[row]) <= limit:
            wanted = "a filter's code or name" if name == "filter" else f"a number within ±{limit:g}"
            raise InputError(f"{path}: row {row}: {name} is {repr(cell)[:40]}, expected {wanted}")
    return values


def read_pointings(path: Path) -> Pointings:
    path = locate(path)
    with reading(path):
        with open(path, "rb") as stream:
            start = stream.read(6)
        if start.startswith(b"PK\x03"):
            raise InputError(f"{path}: this is a spreadsheet's own format; save it as CSV")
        if start.startswith((b"SIMPLE", b"\x1f\x8b")):
            found = _fits_columns(path)
        else:
            text = read_text(path, MAX_TEXT_BYTES, ascii_matters=True).lstrip()
            found = _ecsv_columns(path, text) if text.startswith("# %ECSV") else _csv_columns(path, text)
    columns: dict[str, Sequence[Any]] = {}
    for name, cells in found:
        if (name := _column_name(name)) in _KNOWN and name in columns:
            raise InputError(f"{path}: two columns are called {name}")
        columns[name] = cells
    if missing := [name for name in _REQUIRED if name not in columns]:
        raise InputError(f"{path}: has no column {', '.join(missing)}; a pointing table needs {', '.join(_REQUIRED)}")
    ra, dec, pa, band = (_converted(path, name, columns[name], 90 if name == "dec" else 720) for name in _REQUIRED)
    if "obsid" in columns and not np.array_equal(
        _converted(path, "obsid", columns["obsid"], 2**31), np.arange(ra.size)
    ):
        raise InputError(f"{path}: its obsid column is not 0, 1, 2, …, but a pointing's obsid is its row number")
    return Pointings(ra, dec, pa, band.astype(int), tuple(str(name).strip() for name in columns.get("exposure", ())))
