"""The mission's data-quality flags."""

import re
from collections.abc import Iterable

from mpimcom.errors import ConfigError
from mpimcom.spelling import suggestion

DQ_BITS = {
    "DO_NOT_USE": 0, "SATURATED": 1, "JUMP_DET": 2, "DROPOUT": 3, "GW_AFFECTED_DATA": 4, "PERSISTENCE": 5,
    "AD_FLOOR": 6, "OUTLIER": 7, "UNRELIABLE_ERROR": 8, "NON_SCIENCE": 9, "DEAD": 10, "HOT": 11, "WARM": 12,
    "LOW_QE": 13, "TELEGRAPH": 15, "NONLINEAR": 16, "BAD_REF_PIXEL": 17, "NO_FLAT_FIELD": 18, "NO_GAIN_VALUE": 19,
    "NO_LIN_CORR": 20, "NO_SAT_CHECK": 21, "UNRELIABLE_BIAS": 22, "UNRELIABLE_DARK": 23, "UNRELIABLE_SLOPE": 24,
    "UNRELIABLE_FLAT": 25, "UNRELIABLE_RESET": 28, "OTHER_BAD_PIXEL": 30, "REFERENCE_PIXEL": 31,
}  # fmt: skip
SATURATED = 1 << DQ_BITS["SATURATED"]


def rejected_bits(flags: Iterable[int | str]) -> int:
    """Return the bit mask of DQREJECT's names and numbers."""
    bits = 0
    for flag in flags:
        name = str(flag).strip().upper()
        if name in DQ_BITS:
            bits |= 1 << DQ_BITS[name]
        elif re.fullmatch(r"[0-9]{1,10}", name) and int(name) < 2**32:
            bits |= int(name)
        else:
            raise ConfigError(
                f"DQREJECT: {flag!r} is neither a flag's name nor a 32-bit mask{suggestion(name, DQ_BITS)}"
            )
    return bits
