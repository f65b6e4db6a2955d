"""The quality maps. PyIMCOM's five are stored as 16-bit logarithms."""

from dataclasses import dataclass, replace
from enum import IntFlag
from typing import Any

import numpy as np

from mpimcom.arrays import Mask, Numbers, Reals, Stored

_RUN = 1 << 15  # pixels that are encoded together, so that their float64 steps stay in the cache


@dataclass(frozen=True)
class MapKind:
    letter: str
    hdu: str
    meaning: str
    dtype: Any
    scale: int
    unit: str
    symbol: str  # readers parse the comment that holds it

    def encode(self, values: Numbers) -> Stored:
        flat, limits = np.ravel(values), np.iinfo(self.dtype)
        counts = np.empty(flat.size, self.dtype)
        for start in range(0, flat.size, _RUN):
            logarithms = np.log10(np.fmax(flat[start : start + _RUN], 1e-32), dtype=np.float64)
            counts[start : start + _RUN] = np.clip(np.floor(self.scale * logarithms + 0.5), limits.min, limits.max)
        return counts.reshape(np.shape(values))

    def decode(self, counts: Stored) -> Stored:
        """The count that stands for "too small to store" becomes zero."""
        values = 10 ** (counts.astype(np.float32) / np.float32(self.scale))
        if lowest := self.encode(np.zeros(1))[0]:  # coverage stops at 1, which is a true value too
            values[counts == lowest] = 0
        return values

    @property
    def comment(self) -> str:
        return f"{self.scale}*log10({self.symbol})"


MAPS = {
    kind.letter: kind
    for kind in (
        MapKind("U", "FIDELITY", "PSF leakage U/C", np.uint16, -5000, "-0.2mB", "U/C"),
        MapKind("S", "SIGMA", "noise amplification Σ", np.int16, -10000, "-0.1mB", "Sigma"),
        MapKind("K", "KAPPA", "Lagrange multiplier κ", np.uint16, -5000, "-0.2mB", "kappa"),
        MapKind("T", "INWTSUM", "total weight", np.int16, 200000, "5uB", "Tsum"),
        MapKind("N", "EFFCOVER", "effective coverage", np.uint16, 50000, "20uB", "Neff"),
    )
}


DEEP_COVERAGE = replace(MAPS["N"], scale=10000, unit="0.1mB")  # for a block over 20 deep, where PyIMCOM's scale ends


def kind_for(kind: MapKind, values: Numbers) -> MapKind:
    """The form in which to store some values."""
    return DEEP_COVERAGE if kind.letter == "N" and (values > 20.4).any() else kind


def kind_as_stored(kind: MapKind, header: Any) -> MapKind:
    return DEEP_COVERAGE if kind.letter == "N" and header.get("UNIT") == DEEP_COVERAGE.unit else kind


@dataclass(frozen=True)
class PlainKind(MapKind):
    """A map that is stored as it is."""

    def encode(self, values: Numbers) -> Stored:
        return values.astype(self.dtype)

    def decode(self, counts: Stored) -> Stored:
        return counts.astype(self.dtype)

    @property
    def comment(self) -> str:
        return self.meaning


class Flag(IntFlag):
    """The bits of HDU DQ."""

    NO_DATA = 1
    THIN = 2
    POOR_PSF = 4
    SATURATED = 8
    OUTLIER = 16
    UNCONVERGED = 32
    VARIABLE = 64


FLAG_MEANINGS = {
    Flag.NO_DATA: "no input pixel within 1.5 native pixels",
    Flag.THIN: "under 3 exposures: outliers may stay",
    Flag.POOR_PSF: "U/C is above 1e-3, or the exposures disagree",
    Flag.SATURATED: "near a source that lost pixels to saturation",
    Flag.OUTLIER: "an input pixel was removed as an outlier",
    Flag.UNCONVERGED: "the solver stalled, or reached SKYMAXITER",
    Flag.VARIABLE: "a source varies or moves; this is its mean",
}
BRIGHT = 128  # the further bit, of masks and catalogues, for the surroundings of a very bright source
HARMLESS = Flag.OUTLIER | Flag.VARIABLE  # the value is good
ERROR = PlainKind("E", "ERR", "error of the science layer", np.float32, 1, "", "sigma")
FLAGS = PlainKind("Q", "DQ", "data-quality flags", np.int16, 1, "", "flags")
DETECTION = PlainKind("D", "DETECT", "significance of a point source", np.float32, 1, "", "S/N")
MASKED_FRACTION = PlainKind("M", "MFRAC", "masked share of the input weight", np.float32, 1, "", "masked fraction")
ALL_MAPS = MAPS | {kind.letter: kind for kind in (ERROR, FLAGS, DETECTION, MASKED_FRACTION)}


def map_kind(name: str) -> MapKind | None:
    """Find a map by its letter or its HDU's name."""
    return next((kind for kind in ALL_MAPS.values() if name.upper() in (kind.letter, kind.hdu)), None)


def decibels(leakage: Reals | float) -> Reals:
    """Fidelity, from U/C."""
    return -10 * np.log10(np.maximum(leakage, 1e-32))


def blanked(values: Stored, name: str, no_data: Mask) -> Stored:
    """Where there are no data a layer or map is NaN, but for those that say so themselves. It is changed in place."""
    letter = kind.letter if (kind := map_kind(name)) else ""
    if letter != FLAGS.letter:
        values[no_data] = {"U": 1.0, "N": 0.0, "M": 1.0}.get(letter, np.nan)
    return values
