"""The quality maps, which are stored as 16-bit logarithms."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpimcom.arrays import Float32, Integers, Reals


@dataclass(frozen=True)
class MapKind:
    letter: str
    hdu: str
    meaning: str
    dtype: Any
    scale: int
    unit: str
    symbol: str  # readers parse the comment that holds it

    def encode(self, values: Reals) -> Integers:
        counts = np.floor(self.scale * np.log10(np.fmax(values, 1e-32), dtype=np.float64) + 0.5)
        return np.clip(counts, np.iinfo(self.dtype).min, np.iinfo(self.dtype).max).astype(self.dtype)

    def decode(self, counts: Integers) -> Float32:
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


def map_kind(name: str) -> MapKind | None:
    """Find a map by its letter or its HDU's name."""
    return next((kind for kind in MAPS.values() if name.upper() in (kind.letter, kind.hdu)), None)


def decibels(leakage: Reals | float) -> Reals:
    """Fidelity, from U/C."""
    return -10 * np.log10(np.maximum(leakage, 1e-32))
