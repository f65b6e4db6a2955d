"""The one reader of users' tables: FITS, ECSV, Parquet, or text as a spreadsheet or a person writes it."""

import csv
import re
import warnings
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from mpimcom import typed
from mpimcom.arrays import Float64
from mpimcom.errors import InputError, reading
from mpimcom.files import read_text

_MOST_TEXT_BYTES = 256 << 20
_MOST_TITLE_LINES = 100
_DELIMITERS = ",;\t| "
_FORMATS_BY_START = {b"SIMP": "fits", b"\x1f\x8b\x08": "fits", b"PAR1": "parquet"}
_UNIT = re.compile(r" *[(\[]([^)\]]*)[)\]]")


def _plain_name(name: str) -> str:
    return _UNIT.sub("", name).strip().lstrip("#").strip().lower()


def _cells(line: str, delimiter: str, next_lines: Iterable[str] = ()) -> list[str]:
    """A quoted cell may go on into the next lines."""
    return next(csv.reader(chain([line.strip(" ")], next_lines), delimiter=delimiter, skipinitialspace=True), [])


def _find_header(lines: Sequence[str], required: Sequence[str]) -> tuple[int, str, list[str]]:
    """Return the number, delimiter and names of the line that names most of the required columns.

    A title may mention them too. So a line that a row of as many cells follows wins, and then the first.
    """
    candidates = []
    for number, line in enumerate(lines[:_MOST_TITLE_LINES]):
        next_row = next((each for each in lines[number + 1 : number + _MOST_TITLE_LINES] if each[0] != "#"), "")
        for delimiter in _DELIMITERS:
            names = _cells(_UNIT.sub(r"(\1)", line).lstrip("# "), delimiter)
            named = len(set(required) & set(map(_plain_name, names)))
            heads_a_row = len(_cells(next_row, delimiter)) == len(names)
            candidates.append(((named, heads_a_row), number, delimiter, names))
    _, number, delimiter, names = max(candidates, key=lambda each: each[0], default=(None, 0, ",", []))
    return number, delimiter, names


def _text_columns(path: Path, text: str, required: Sequence[str]) -> list[Any]:
    from astropy.table import Column

    lines = [line for line in text.split("\n") if line.strip(_DELIMITERS + '"') and not line.startswith("```")]
    header_line, delimiter, names = _find_header(lines, required)
    if not set(required) & set(map(_plain_name, names)):
        return []
    rows: list[list[str]] = []
    remaining = iter(lines[header_line + 1 :])
    for line in remaining:
        cells = [cell.strip() for cell in _cells(line, delimiter, () if line.startswith("#") else remaining)]
        # A row may start with a name such as #1, or with a spreadsheet's #N/A.
        is_row = len(cells) == len(names) and re.match(r"#\S", line) and _plain_name(names[0]) not in required
        if line.startswith("#") and not is_row:
            continue
        # With spaces between columns, a short row could have its gap anywhere.
        if any(cells[len(names) :]) or (delimiter == " " and len(cells) < len(names)):
            raise InputError(f"{path}: row {len(rows)} has {len(cells)} values under {len(names)} column names")
        if delimiter != ",":  # a comma is then a decimal mark
            cells = [re.sub(r"^([^,.]*\d),(\d[^,.]*)$", r"\1.\2", cell) for cell in cells]
        rows.append(cells + [""] * (len(names) - len(cells)))
    return [Column([row[k] for row in rows], name, str) for k, name in enumerate(names) if name.strip()]


def _columns_of_file(path: Path, required: Sequence[str]) -> list[Any]:
    from astropy.table import Table

    with reading(path), warnings.catch_warnings(action="ignore"), open(path, "rb") as stream:
        start = stream.peek(4)
        if start.startswith(b"PK\x03"):
            raise InputError(f"{path}: this is a spreadsheet's own format; save it as CSV")
        for mark, name in _FORMATS_BY_START.items():
            if start.startswith(mark):
                return list(Table.read(stream, format=name).itercols())
        text = read_text(path, _MOST_TEXT_BYTES, errors="replace").lstrip()
        if text.startswith("# %ECSV"):
            return list(Table.read(text.split("\n"), format="ascii.ecsv").itercols())
        return _text_columns(path, text, required)


def read_columns(table: Any, required: Sequence[str], source: object) -> dict[str, Any]:
    """Return astropy's columns of a file or a table, by their names in lower case. Messages call it `source`."""
    found = _columns_of_file(table, required) if isinstance(table, Path) else table.itercols()
    columns: dict[str, Any] = {}
    for column in found:
        name = _plain_name(column.info.name)
        if name in required and name in columns:
            raise InputError(f"{source}: two columns are called {name}")
        columns[name] = column
    if missing := [name for name in required if name not in columns]:
        raise InputError(f"{source}: has no column {', '.join(missing)}; it needs {', '.join(required)}")
    return columns


def _degrees_per_unit(column: Any, source: object) -> float | None:
    """Return None for a column that states no unit of angle, either as astropy does or after its name."""
    from astropy.units import Unit

    after_name = _UNIT.search(column.info.name)
    stated = str(getattr(column, "unit", None) or (after_name[1] if after_name else "")).lower()
    if not stated or re.fullmatch(r"j?2000(\.0)?|icrs|hms|dms|.*:.*", stated):
        return None
    spellings = {"degrees": "deg", "°": "deg", "radians": "rad", **dict.fromkeys(("h", "hour", "hours"), "hourangle")}
    try:
        return float(Unit(spellings.get(stated, stated)).to("deg"))
    except ValueError:
        raise InputError(f"{source}: column {column.info.name} is in {stated}, which is no unit of angle") from None


def angles_deg(column: Any, source: object, limit: float) -> Float64:
    """Return a column in degrees. Its cells are numbers in its unit, which is degrees by default, or sexagesimal."""
    name = _plain_name(column.info.name)
    scale = _degrees_per_unit(column, source) or 1.0
    may_be_hours = name == "ra" and not re.search(r"(?i)[(\[] *(dms|d+:m)", column.info.name)
    cells = np.ma.asarray(getattr(column, "value", column)).tolist()  # one that is masked is None
    degrees = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        text = cell.decode() if isinstance(cell, bytes) else str(cell)
        try:
            degrees[row] = typed.degrees(text, is_ra=may_be_hours, degrees_per_unit=scale)
        except ValueError:
            break
    if (is_bad := ~(np.abs(degrees) <= limit)).any():
        row = int(is_bad.argmax())
        raise InputError(
            f"{source}: row {row}: {name} is {repr(cells[row])[:40]}, expected an angle within ±{limit:g}°"
        )
    return degrees
