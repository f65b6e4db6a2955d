"""What readers and planning need to know of a telescope and its camera."""

import math
from collections.abc import Callable
from dataclasses import dataclass

_BLUE_EDGE = 0.86  # of a broad band's middle wavelength


def unknown_wavelength(band: str) -> float:
    return math.nan


@dataclass(frozen=True)
class Instrument:
    """A camera behind a round mirror. What is NaN is unknown, and is then taken from the stars."""

    name: str
    mirror_m: float = math.nan
    obscuration: float = 0.3  # the share of the mirror's diameter that is hidden
    wavelength_nm: Callable[[str], float] = unknown_wavelength  # in the middle of a band, by the band's name
    pixel_arcsec: float = math.nan  # nominal

    def lambda_over_d(self, band: str, pixel_arcsec: float) -> float:
        """The scale of the diffraction pattern, in pixels."""
        return 1e-9 * self.wavelength_nm(band) / self.mirror_m / math.radians(pixel_arcsec / 3600)

    def cutoff(self, band: str, pixel_arcsec: float) -> float:
        """The highest frequency that the optics pass, in cycles per pixel."""
        return 1 / (_BLUE_EDGE * self.lambda_over_d(band, pixel_arcsec))
