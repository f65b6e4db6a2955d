"""Facts about Roman's Wide Field Instrument."""

import math

NATIVE_PIXEL_ARCSEC = 0.11
DETECTOR_SIDE = 4088
DETECTOR_CENTRE = (DETECTOR_SIDE - 1) / 2
DETECTORS = 18
OBSCURATION = 0.31
FIELD_RADIUS_MM = 151.0713
FIELD_RADIUS_DEG = 0.5
PIXEL_MM = 0.01
INTERPIXEL_CAPACITANCE = ((0.0021, 0.0164, 0.0021), (0.0187, 0.916, 0.0187), (0.0021, 0.0164, 0.0021))  # (y, x)

FILTERS = ("W146", "F184", "H158", "J129", "Y106", "Z087", "R062", "PRSM", "DARK", "GRSM", "K213")
MISSION_FILTERS = ("F146", "F184", "F158", "F129", "F106", "F087", "F062", "PRISM", "DARK", "GRISM", "F213")
LAMBDA_OVER_D = (1.155, 1.456, 1.250, 1.021, 0.834, 0.689, 0.491, 1.009, math.nan, 1.159, 1.685)  # native pixels

_CENTRE_X_MM = (-22.14, -22.29, -22.44, -66.42, -66.92, -67.42, -110.70, -111.48, -112.64)
_CENTRE_Y_MM = (12.15, -37.03, -82.06, 20.90, -28.28, -73.06, 42.20, -6.98, -51.06)


def filter_code(value: object) -> int:
    """Return the code of a filter given by code, survey name (H158) or mission name (F158)."""
    text = str(value).strip().upper().removesuffix(".0")
    for names in (FILTERS, MISSION_FILTERS, tuple(str(code) for code in range(len(FILTERS)))):
        if text in names:
            return names.index(text)
    raise ValueError(f"{value!r} is not a filter; use 0 to 10, one of {', '.join(FILTERS)}, or a name such as F158")


def is_inverted(sca: int) -> bool:
    """Every third detector is mounted upside down."""
    return sca % 3 == 0


def focal_plane_mm(sca: int, x: float, y: float) -> tuple[float, float]:
    side, index = divmod(sca - 1, 9)
    step = PIXEL_MM if is_inverted(sca) else -PIXEL_MM
    return (
        _CENTRE_X_MM[index] * (-1 if side else 1) + step * (x - DETECTOR_CENTRE),
        _CENTRE_Y_MM[index] + step * (y - DETECTOR_CENTRE),
    )
