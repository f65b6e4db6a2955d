"""PyIMCOM's lossy codes for a layer: whole numbers of a few bits, arranged so that gzip packs them well."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpimcom.arrays import Float32, Mask, Stored

_FULL_BITS = 24


def _switch(value: Any) -> bool:
    """PyIMCOM takes any text for true, even `False`, and wrote the file accordingly."""
    return isinstance(value, str) or bool(value)


def _regrouped(plane: Stored) -> Stored:
    """Put every pixel's lowest bit first, then every pixel's next."""
    return np.packbits(plane & (1 << np.arange(8, dtype=np.uint8))[:, None], axis=None, bitorder="little")


def _ungrouped(plane: Stored) -> Stored:
    bits = np.unpackbits(plane, bitorder="little").reshape(8, -1)
    for place in range(6, -1, -1):
        bits[7] += bits[7]
        bits[7] += bits[place]
    return bits[7]


@dataclass(frozen=True)
class Code:
    low: float
    high: float
    bits: int = _FULL_BITS
    scheme: str = "I24B"
    power: float = 1.0
    differenced: bool = True
    bias: int = -1  # -1 interleaves the small steps up with those down
    regrouped: bool = True

    @classmethod
    def from_cards(cls, cards: Mapping[str, Any]) -> "Code":
        code = cls(
            float(cards["VMIN"]),
            float(cards["VMAX"]),
            int(cards.get("BITKEEP", _FULL_BITS)),
            str(cards["SCHEME"]).strip(),
            float(cards.get("ALPHA", 1)),
            _switch(cards.get("DIFF", False)),
            int(cards.get("SOFTBIAS", 0)),
            _switch(cards.get("REORDER", True)),
        )
        if code.scheme not in ("I24A", "I24B"):
            raise ValueError(f"its SCHEME {code.scheme} is neither I24A nor I24B")
        if not (0 < code.high - code.low < math.inf and 1 <= code.bits <= _FULL_BITS and 0 < code.power < math.inf):
            raise ValueError("its VMIN, VMAX, BITKEEP or ALPHA is out of range")
        return code

    def cards(self) -> dict[str, Any]:
        cards = {"VMIN": self.low, "VMAX": self.high, "DIFF": self.differenced, "SOFTBIAS": self.bias}
        cards |= {"BITKEEP": self.bits} if self.bits < _FULL_BITS else {}
        cards |= {"ALPHA": self.power} if self.power != 1 else {}
        return cards | ({} if self.regrouped else {"REORDER": False}) | {"SCHEME": self.scheme}

    def outside(self, image: Float32) -> Mask:
        """The pixels that the code cannot hold, NaN among them."""
        return ~((image >= np.float64(self.low)) & (image <= np.float64(self.high)))

    def quantised(self, image: Float32) -> Stored:
        share = np.subtract(image, self.low, dtype=np.float64)
        share /= self.high - self.low
        np.fmin(np.fmax(share, 0, out=share), 1, out=share)
        if self.power != 1:
            share **= self.power
        share *= 1 << self.bits
        return np.minimum(share.astype(np.uint32), np.uint32((1 << self.bits) - 1))

    def values(self, levels: Stored) -> Float32:
        share = levels + 0.5
        share /= 1 << self.bits
        if self.power != 1:
            share **= 1 / self.power
        share *= self.high - self.low
        share += self.low
        return share.astype(np.float32)

    def arranged(self, levels: Stored) -> Stored:
        """Return the array to store."""
        flat, mask = levels.ravel(), np.uint32((1 << self.bits) - 1)
        if self.differenced:
            flat = np.diff(flat, prepend=np.uint32(0)) & mask
        if self.bias > 0:
            flat = (flat + np.uint32(self.bias & mask)) & mask
        elif self.bias == -1:
            flat = ((flat << 1) ^ ((flat >> (self.bits - 1)) * mask)) & mask
        if self.scheme == "I24A":
            return flat.astype(np.int32).reshape(levels.shape)
        planes = [(flat >> shift).astype(np.uint8) for shift in range(0, self.bits, 8)]
        return np.array([_regrouped(each) if self.regrouped else each for each in planes]).reshape(-1, *levels.shape)

    def levels(self, stored: Stored, shape: tuple[int, ...]) -> Stored:
        """Undo `arranged`."""
        if stored.shape != (wanted := shape if self.scheme == "I24A" else (-(-self.bits // 8), *shape)):
            raise ValueError(f"its shape is {stored.shape}, not {wanted}")
        mask = np.uint32((1 << self.bits) - 1)
        if self.scheme == "I24A":
            flat = stored.ravel().astype(np.uint32)
        else:
            flat = np.zeros(math.prod(shape), np.uint32)
            for plane in stored.reshape(len(stored), -1)[::-1]:
                flat <<= 8
                flat |= _ungrouped(plane) if self.regrouped else plane
        if self.bias > 0:
            flat -= np.uint32(self.bias & mask)
        elif self.bias == -1:
            flat = (flat >> 1) ^ ((flat & 1) * mask)
        if self.differenced:
            np.cumsum(flat, out=flat)
        return (flat & mask).reshape(shape)


_SOURCES = Code(-1 / 64, 7 / 64, 20)
_BY_FAMILY = {
    **dict.fromkeys(("cstar", "gsstar", "gstrstar", "gsfdstar", "gsext"), _SOURCES),
    "nstar": Code(-1500.0, 10500.0, 20),
    "whitenoise": Code(-8.0, 8.0, 14),
    "1fnoise": Code(-32.0, 32.0, 14),
    "noise": Code(-1 / 8, 1 / 8, 14),
    "labnoise": Code(-5.0, 5.0, 16),
}


def production_code(family: str) -> Code | None:
    """The code of PyIMCOM's production for a family of layers. The others stay exact."""
    return _BY_FAMILY.get(family)
