"""Bringing a mosaic's exposures to one unit, as far as their headers allow."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from mpimcom.arrays import Mask, Rows

_SAME_TIME = 1e-4  # exposure times that differ by less than this share are equal


class FluxScales(NamedTuple):
    """A mosaic's unit, and how each exposure comes to it."""

    unit: str
    factors: dict[int, float]  # by index, those that are not 1
    borrowers: frozenset[int]  # in another unit: their factors are guesses, which the stars of the others correct


def flux_scales(entries: Rows, is_used: Mask, wanted_unit: str | None) -> FluxScales:
    """`entries` have each exposure's `unit`, its `counted_seconds` and its `flux_per_rate`.

    The unit is nJy if any exposure is calibrated, and otherwise the commonest. Counts come to the commonest exposure
    time. An exposure in another unit is first given the others' typical flux for one count a second.
    """
    units = Counter(unit.decode() for unit in entries["unit"][is_used] if unit)
    unit = wanted_unit or ("nJy" if "nJy" in units else max(units, key=units.__getitem__, default=""))
    is_borrower = is_used & (entries["unit"] != unit.encode()) & (entries["unit"] != b"")
    is_in_unit = is_used & (entries["unit"] == unit.encode())

    factors = np.ones(len(entries))
    if (is_counts := is_in_unit & (entries["counted_seconds"] > 0)).any():
        seconds, counts = np.unique(entries["counted_seconds"][is_counts], return_counts=True)
        factors[is_counts] = seconds[counts.argmax()] / entries["counted_seconds"][is_counts]
    if is_in_unit.any():
        typical = np.median((entries["flux_per_rate"] * factors)[is_in_unit])
        factors[is_borrower] = typical / entries["flux_per_rate"][is_borrower]
    changed = np.flatnonzero(np.abs(factors - 1) > _SAME_TIME).tolist()
    borrowers = frozenset(np.flatnonzero(is_borrower).tolist())
    return FluxScales(unit, {index: float(factors[index]) for index in changed}, borrowers)
