"""Stars drawn by GalSim."""

import math
from typing import Any

import galsim
import numpy as np

from mpimcom.arrays import Float64, Integers
from mpimcom.exposures.exposure import Exposure
from mpimcom.geometry.window import Window
from mpimcom.layers.base import Canvas, real
from mpimcom.layers.grid import GridLayer, Source


def psf_radius(canvas: Canvas) -> int:
    return max(canvas.psf.planes.shape[1:]) // (2 * canvas.psf.oversampling) + 1


def psf_profile(canvas: Canvas, source: Source) -> Any:
    """The PSF at a source, in detector pixels."""
    image = galsim.Image(canvas.psf.at(source.x, source.y), scale=1 / canvas.psf.oversampling)
    # Drawing in real space needs neither the padding nor the measured sizes.
    return galsim.InterpolatedImage(
        image, x_interpolant="lanczos32", pad_factor=1, calculate_stepk=False, calculate_maxk=False
    )


def draw_at(profile: Any, source: Source, place: Window) -> Float64:
    offset = source.x - (place.x0 + place.x1 - 1) / 2, source.y - (place.y0 + place.y1 - 1) / 2
    rows, columns = place.shape
    return profile.drawImage(nx=columns, ny=rows, scale=1.0, offset=offset, method="no_pixel", dtype=float).array


def roll_parity(exposure: Exposure) -> int:
    """Return which half of the transients an exposure sees. Opposite rolls see opposite halves."""
    x = np.full(2, exposure.bounds.middle[1])
    _, (bottom_dec, top_dec) = exposure.pixel_to_sky(x, np.array([0.0, exposure.bounds.y1 - 1]))
    focal_plane = exposure.instrument.focal_plane
    is_inverted = focal_plane is not None and focal_plane.is_inverted(exposure.sca)
    return int(bottom_dec > top_dec) ^ is_inverted


def field_radius(exposure: Exposure, x: float, y: float) -> float:
    """Return a pixel's distance from the middle of the field, over the greatest."""
    if focal_plane := exposure.instrument.focal_plane:
        return focal_plane.field_radius(exposure.sca, x, y)
    return 2 * math.dist((y, x), exposure.bounds.middle) / math.hypot(*exposure.shape)


class GalsimStars(GridLayer):
    """gsstarN, gstrstarN (transients) and gsfdstarN,A (flux that depends on the place in the field)."""

    radius, off_detector = 64, 16

    def __init__(self, family: str, number: int | None, options: list[str]) -> None:
        super().__init__(family, number, options)
        self.expect(f"{family}N,AMPLITUDE" if family == "gsfdstar" else f"{family}N", True, int(family == "gsfdstar"))
        self.amplitude = real(options[0], "the amplitude") if options else 0.0

    def truth(self, indices: Integers) -> dict[str, Float64]:
        return {"fdm_amp": np.full(len(indices), self.amplitude)} if self.family == "gsfdstar" else {}

    def sources(self, canvas: Canvas, window: Window) -> list[Source]:
        sources = super().sources(canvas, window)
        if self.family != "gstrstar":
            return sources
        parity = roll_parity(canvas.exposure)
        return [source for source in sources if source.index % 2 == parity]

    def draw_source(self, canvas: Canvas, source: Source, window: Window) -> tuple[Window, Float64] | None:
        place = source.reach(min(psf_radius(canvas), self.radius))
        if not place & window:
            return None
        flux = 1 + self.amplitude * field_radius(canvas.exposure, source.x, source.y) ** 2
        return place, flux * draw_at(psf_profile(canvas, source), source, place)
