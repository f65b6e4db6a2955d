"""Positions as users give them: typed, in a table, or from astropy."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from mpimcom.arrays import Float64
from mpimcom.config import typed
from mpimcom.errors import ConfigError, InputError, reading
from mpimcom.files import read_text

MOST_PLACES = 1_000_000
_MOST_BYTES = 256 << 20


def _read_table(path: Path) -> Any:
    from astropy.table import Table

    with reading(path):
        if path.suffix.lower() in (".fits", ".fit", ".gz", ".parquet"):
            return Table.read(path)
        lines = [line for line in read_text(path, _MOST_BYTES).splitlines() if line.strip(" ,;\t")]
        if lines and lines[0].startswith("# %ECSV"):
            return Table.read(lines, format="ascii.ecsv")
        # A title may stand above the names, and those may be a comment.
        naming = [k for k, line in enumerate(lines) if {"ra", "dec"} <= set(re.split(r"\W+", line.lower()))]
        naming = [k for k in naming if lines[k][0] != "#"][:1] or naming
        if not naming:
            raise InputError(f"{path}: needs a line that names the columns ra and dec")
        lines = [lines[naming[-1]].lstrip("# "), *(line for line in lines[naming[-1] + 1 :] if line[:3] != "```")]
        mark = next((mark for mark in ";\t," if mark in lines[0]), " ")
        return Table.read(lines, format="ascii.basic", delimiter=mark, guess=False, converters={"*": str})


def _angles(column: Any, is_ra: bool, source: object) -> list[float]:
    if getattr(column, "unit", None):
        return list(column.quantity.to_value("deg"))
    try:
        return [typed.degrees(str(each), is_ra) for each in column]
    except ValueError as error:
        raise InputError(f"{source}: {error}") from None


def sky_places(given: Any) -> tuple[Float64, Float64]:
    """Return RA and Dec from a SkyCoord, (ra, dec) pairs, the text of one, or a table with those columns."""
    source = given if isinstance(given, str | os.PathLike) else "the places"
    if isinstance(given, os.PathLike) or (
        isinstance(given, str) and (os.path.exists(given) or given[-1:].isalpha() and "." in given[-6:-2])
    ):
        given = _read_table(Path(given))
    try:
        if hasattr(given, "icrs"):
            places = np.stack([given.icrs.ra.deg, given.icrs.dec.deg], -1)
        elif hasattr(given, "colnames"):
            columns = {name.strip().lower(): given[name] for name in given.colnames}
            if not {"ra", "dec"} <= columns.keys():
                raise InputError(f"{source}: needs the columns ra and dec, and has {', '.join(given.colnames[:20])}")
            places = np.transpose([_angles(columns[name], name == "ra", source) for name in ("ra", "dec")])
        elif isinstance(given, str):
            places = np.array([typed.degrees(part, k == 0) for k, part in enumerate(typed.position_parts(given))])
        else:
            places = np.array(given, float)
        if places.shape[-1] != 2:
            raise ValueError("a place is an RA and a Dec")
    except (ValueError, TypeError, IndexError) as error:
        raise ConfigError(f"{source}: {error}") from None
    ra, dec = places.reshape(-1, 2).T
    if not (0 < ra.size <= MOST_PLACES and np.isfinite(ra).all() and (np.abs(dec) <= 90).all()):
        raise ConfigError(f"{source}: give 1 to {MOST_PLACES:,} finite places, with Dec from −90 to 90")
    return ra, dec
