"""Positions as users give them: typed, in a table, or from astropy."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from mpimcom import typed
from mpimcom.arrays import Float64
from mpimcom.errors import ConfigError
from mpimcom.tables import angles_deg, read_columns

MOST_POSITIONS = 1_000_000


def _names_a_file(text: str) -> bool:
    return os.path.exists(text) or re.search(r"\.[A-Za-z]{2,7}$", text) is not None


def _pairs(given: Any, source: object) -> Float64:
    if hasattr(given, "icrs"):
        return np.stack([given.icrs.ra.deg, given.icrs.dec.deg], -1)
    if isinstance(given, os.PathLike) or (isinstance(given, str) and _names_a_file(given)):
        given = Path(given)
    if isinstance(given, Path) or hasattr(given, "colnames"):
        columns = read_columns(given, ("ra", "dec"), source)
        return np.transpose([angles_deg(columns["ra"], source, 720), angles_deg(columns["dec"], source, 90)])
    if isinstance(given, str):
        return np.array([typed.degrees(part, is_ra=axis == 0) for axis, part in enumerate(typed.position_parts(given))])
    return np.array(given, float)


def sky_positions(given: Any) -> tuple[Float64, Float64]:
    """Return RA and Dec from a SkyCoord, (ra, dec) pairs, the text of one, or a table with those columns."""
    source = given if isinstance(given, str | os.PathLike) else "the positions"
    try:
        pairs = _pairs(given, source)
        if pairs.shape[-1] != 2:
            raise ValueError("a position is an RA and a Dec")
    except (ValueError, TypeError, IndexError) as error:
        raise ConfigError(f"{source}: {error}") from None
    ra, dec = pairs.reshape(-1, 2).T
    if not (0 < ra.size <= MOST_POSITIONS and np.isfinite(ra).all() and (np.abs(dec) <= 90).all()):
        raise ConfigError(f"{source}: give 1 to {MOST_POSITIONS:,} finite positions, with Dec from −90 to 90")
    return ra, dec
