"""Bringing sky coordinates of any frame to ICRS."""

from typing import Any

import numpy as np

from mpimcom.arrays import Float64


def to_icrs(longitude: Float64, latitude: Float64, frame: Any) -> tuple[Float64, Float64]:
    """In degrees. `frame` is astropy's, or None for ICRS."""
    if frame is None or frame.name == "icrs":
        return np.asarray(longitude), np.asarray(latitude)
    from astropy.coordinates import SkyCoord

    converted = SkyCoord(longitude, latitude, unit="deg", frame=frame).icrs
    return converted.ra.deg, converted.dec.deg
