"""The table of pointings that OBSFILE names."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from mpimcom.errors import InputError
from mpimcom.exposures.fits_images import locate
from mpimcom.exposures.instrument import Pointings
from mpimcom.instruments.roman.bands import survey_name
from mpimcom.tables import angles_deg, read_columns


def _texts(column: Any) -> list[str]:
    return [cell.strip() for cell in np.asarray(column).astype(str).tolist()]


def _bands(column: Any, path: Path) -> tuple[str, ...]:
    name_of = cache(survey_name)
    bands = []
    for row, cell in enumerate(_texts(column)):
        try:
            bands.append(name_of(cell))
        except ValueError:
            raise InputError(f"{path}: row {row}: filter is {cell[:40]!r}, expected a filter's code or name") from None
    return tuple(bands)


def read_pointings(path: Path) -> Pointings:
    path = locate(path)
    columns = read_columns(path, ("ra", "dec", "pa", "filter"), path)
    ra = angles_deg(columns["ra"], path, 720)
    dec = angles_deg(columns["dec"], path, 90)
    pa = angles_deg(columns["pa"], path, 720)
    if "obsid" in columns:
        obsids = [cell.removesuffix(".0").lstrip("0") or "0" for cell in _texts(columns["obsid"])]
        if obsids != [str(row) for row in range(ra.size)]:
            raise InputError(f"{path}: its obsid column is not 0, 1, 2, …, but a pointing's obsid is its row number")
    return Pointings(ra, dec, pa, _bands(columns["filter"], path), tuple(_texts(columns.get("exposure", ()))))
