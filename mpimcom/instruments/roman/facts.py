"""Facts about Roman's Wide Field Instrument."""

import math

import numpy as np

from mpimcom.arrays import Float64, Reals
from mpimcom.geometry.sphere import Projection
from mpimcom.geometry.window import Window
from mpimcom.instruments.roman.bands import FILTERS
from mpimcom.psf.model import with_coupling

NATIVE_PIXEL_ARCSEC = 0.11
DETECTOR_SIDE = 4088
DETECTOR_CENTRE = (DETECTOR_SIDE - 1) / 2
DETECTORS = 18
DETECTOR = Window.square(DETECTOR_SIDE)
MIRROR_M = 2.37
OBSCURATION = 0.31
FIELD_RADIUS_MM = 151.0713
FIELD_RADIUS_DEG = 0.5
DIFFUSION_ARCSEC, JITTER_ARCSEC = 0.033, 0.006  # σ along an axis, as STPSF has them
PIXEL_MM = 0.01
INTERPIXEL_CAPACITANCE = ((0.0021, 0.0164, 0.0021), (0.0187, 0.916, 0.0187), (0.0021, 0.0164, 0.0021))  # (y, x)

CHANNEL_WIDTH, REFERENCE_PIXELS = 128, 4  # the columns that one amplifier reads; the border that Level 2 has lost
LAMBDA_OVER_D = (1.155, 1.456, 1.250, 1.021, 0.834, 0.689, 0.491, 1.009, math.nan, 1.159, 1.685)  # native pixels

_CENTRE_X_MM = (-22.14, -22.29, -22.44, -66.42, -66.92, -67.42, -110.70, -111.48, -112.64)
_CENTRE_Y_MM = (12.15, -37.03, -82.06, 20.90, -28.28, -73.06, 42.20, -6.98, -51.06)


def wavelength_nm(band: str) -> float:
    return LAMBDA_OVER_D[FILTERS.index(band)] * math.radians(NATIVE_PIXEL_ARCSEC / 3600) * MIRROR_M * 1e9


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


def jitter_covariance(major_mas: object, minor_mas: object, angle_deg: object) -> Float64 | None:
    """Return arcsec² along x and y, or None for placeholders. The angle runs from +Y towards +X."""
    numbers = [
        float(each) if isinstance(each, int | float | np.number) else math.nan
        for each in (major_mas, minor_mas, angle_deg)
    ]
    major, minor, angle = numbers
    if not (0 < major < 1000 and 0 <= minor < 1000):
        return None
    angle = math.radians(angle) if abs(angle) <= 360 else 0.0
    axes = np.array([[math.sin(angle), math.cos(angle)], [math.cos(angle), -math.sin(angle)]]) * [major, minor] / 1000
    return axes @ axes.T


def nominal_corners(sca: int, ra: float, dec: float, pa: float) -> Float64:
    """Return the unit vectors of a detector's corners, as a flat focal plane puts them for a pointing."""
    edges = (np.array(each) * DETECTOR_SIDE - 0.5 for each in ([0, 1, 1, 0], [0, 0, 1, 1]))
    x, y = np.array([focal_plane_mm(sca, *corner) for corner in zip(*edges)]).T / PIXEL_MM
    cos, sin = np.cos(np.radians(pa)), np.sin(np.radians(pa))
    return Projection(ra, dec, NATIVE_PIXEL_ARCSEC).to_sky(x * cos + y * sin, x * sin - y * cos)


def with_capacitance(planes: Reals, oversampling: int) -> Float64:
    return with_coupling(planes, oversampling, INTERPIXEL_CAPACITANCE)
