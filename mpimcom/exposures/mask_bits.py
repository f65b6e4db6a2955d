"""The bits of a mask whose header names them, as Rubin's does."""

import re
from typing import Any

from mpimcom.exposures.conventions import card_value

# These mark sources, or say how a pixel was processed. Any other named plane marks a fault.
_HARMLESS = r"DETECTED.*|OBJECTS?|SOURCES?|STARS?|BRIGHT_OBJECT|NOT_DEBLENDED|CROSSTALK|INEXACT_PSF|INJECTED.*|FAKE"
_SATURATED = r"SAT|SATUR.*"
_BITS = range(63)


def named_bits(cards: Any) -> dict[str, int]:
    """Return each plane's value, from cards such as MP_SAT = 1 or BIT1 = 'SAT', which count bits from 0."""
    planes = {}
    for card in cards:
        if match := re.fullmatch(r"MP_(\w+)", card.upper()):
            name, bit = match[1], card_value(cards, card)
        elif match := re.fullmatch(r"(?:MASK)?BIT_?(\d+)", card.upper()):
            name, bit = card_value(cards, card), int(match[1])
        else:
            continue
        if isinstance(name, str) and isinstance(bit, int) and bit in _BITS:
            planes[name.strip().upper()] = 1 << bit
    return planes


def harmless_bits(planes: dict[str, int]) -> int:
    return sum({value for name, value in planes.items() if re.fullmatch(_HARMLESS, name)})


def saturation_bits(planes: dict[str, int]) -> int:
    return sum({value for name, value in planes.items() if re.fullmatch(_SATURATED, name)})
