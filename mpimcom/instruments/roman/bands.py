"""The filters. PyIMCOM's configs know each by its index here, or by its survey name."""

FILTERS = ("W146", "F184", "H158", "J129", "Y106", "Z087", "R062", "PRSM", "DARK", "GRSM", "K213")
_MISSION_FILTERS = ("F146", "F184", "F158", "F129", "F106", "F087", "F062", "PRISM", "DARK", "GRISM", "F213")
MISSION_NAMES = dict(zip(FILTERS, _MISSION_FILTERS))  # as the mission's files have them, by survey name
IMAGING_BANDS = tuple(name for name in FILTERS if name not in ("PRSM", "DARK", "GRSM"))
LENSING_BANDS = ("Y106", "J129", "H158", "F184")


def filter_code(value: object) -> int:
    """Return the code of a filter given by code, survey name (H158) or mission name (F158)."""
    text = str(value).strip().upper().removesuffix(".0")
    for names in (FILTERS, _MISSION_FILTERS, tuple(str(code) for code in range(len(FILTERS)))):
        if text in names:
            return names.index(text)
    raise ValueError(f"{value!r} is not a filter; use 0 to 10, one of {', '.join(FILTERS)}, or a name such as F158")


def survey_name(value: object) -> str:
    return FILTERS[filter_code(value)]
