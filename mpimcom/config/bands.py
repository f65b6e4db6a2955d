"""The values of FILTER. PyIMCOM's configs give a code or a survey name; other instruments' bands go by their own."""

import re

FILTERS = ("W146", "F184", "H158", "J129", "Y106", "Z087", "R062", "PRSM", "DARK", "GRSM", "K213")
MISSION_FILTERS = ("F146", "F184", "F158", "F129", "F106", "F087", "F062", "PRISM", "DARK", "GRISM", "F213")


class BandName(str):
    """A FILTER that is not to be read as one of PyIMCOM's."""


def filter_code(value: object) -> int:
    """Return the code of a filter given by code, survey name (H158) or mission name (F158)."""
    text = str(value).strip().upper().removesuffix(".0")
    for names in (FILTERS, MISSION_FILTERS, tuple(str(code) for code in range(len(FILTERS)))):
        if text in names:
            return names.index(text)
    raise ValueError(f"{value!r} is not a filter; use 0 to 10, one of {', '.join(FILTERS)}, or a name such as F158")


def plain_band(text: object) -> str:
    """Return a band's name in the one spelling that is compared, and that is safe in a file's name."""
    return re.sub(r"[^A-Z0-9+.-]+", "_", str(text).strip().upper()).strip("._")[:32] or "UNKNOWN"


def parse_filter(value: object) -> int | str:
    return plain_band(value) if isinstance(value, BandName) else filter_code(value)
