"""Sources at the centres of HEALPix pixels, and the layers that draw them."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import hpgeom
import numpy as np

from mpimcom.arrays import Float64, Integers
from mpimcom.exposures.astrometry import directions, jacobians, sky_to_detector
from mpimcom.exposures.exposure import Exposure
from mpimcom.geometry.sphere import separation_deg, sky_angles, unit_vectors
from mpimcom.geometry.window import Window
from mpimcom.layers.base import Canvas, Layer

MAX_GRID_ORDER = 18  # sources 0.8″ apart


@dataclass(frozen=True)
class Source:
    index: int  # nested
    x: float
    y: float
    jacobian: Float64 = field(default_factory=lambda: np.eye(2), compare=False)  # d(west, north) / d(x, y)

    def reach(self, radius: int) -> Window:
        return Window.around(round(self.y), round(self.x), radius)


def grid_points(order: int, centre: Float64, radius_deg: float) -> tuple[Integers, Float64, Float64]:
    """Return the rising nested index, RA and Dec of the grid's points within a radius of a unit vector."""
    ra, dec = sky_angles(centre)
    indices = np.sort(hpgeom.query_circle(2**order, float(ra), float(dec), radius_deg, nest=True))
    ra, dec = hpgeom.pixel_to_angle(2**order, indices, nest=True) if indices.size else np.zeros((2, 0))
    return indices, ra, dec


def sources_in(exposure: Exposure, order: int, window: Window) -> list[Source]:
    corners = directions(exposure, np.array([[window.x0, window.x1]]), np.array([[window.y0], [window.y1]]))
    centre = corners.sum((0, 1)) / np.linalg.norm(corners.sum((0, 1)))
    indices, ra, dec = grid_points(order, centre, 1.05 * float(separation_deg(corners, centre).max()))
    if not indices.size:
        return []
    x, y = sky_to_detector(exposure, unit_vectors(ra, dec))
    if not (inside := np.flatnonzero(window.holds(y, x))).size:
        return []
    indices, x, y = indices[inside], x[inside], y[inside]
    return list(map(Source, indices.tolist(), x.tolist(), y.tolist(), jacobians(exposure, x, y)))


class GridLayer(Layer):
    radius: int  # pixels from a source beyond which it is not drawn
    off_detector: int  # sources further off the detector than this are left out
    spectrum: Callable[[Float64], Float64] | None = None  # photons at each nm; otherwise that of the PSF's own star
    spectrum_name = ""

    def __init__(self, family: str, number: int | None, options: list[str]) -> None:
        super().__init__(family, number, options)
        if number is None or number > MAX_GRID_ORDER:
            raise ValueError(f"expected a grid order from 0 to {MAX_GRID_ORDER} after {family}, such as {family}14")
        self.order = number

    def files(self, canvas: Canvas) -> list[Path]:
        return canvas.psf_source.files(canvas.exposure)

    def truth(self, indices: Integers) -> dict[str, Float64]:
        """The parameters of the sources at some nested indices, as columns of the truth catalogue."""
        return {}

    @abstractmethod
    def draw_source(self, canvas: Canvas, source: Source, window: Window) -> tuple[Window, Float64] | None:
        """Return a source's pixels and their place, or None if it adds nothing to the window."""

    def sources(self, canvas: Canvas, window: Window) -> list[Source]:
        """Those that the exposure shows, and that may reach a window."""
        around = window.grown(self.radius) & canvas.exposure.bounds.grown(self.off_detector)
        if (self.order, around) not in canvas.sources:
            canvas.sources[self.order, around] = sources_in(canvas.exposure, self.order, around)
        return list(canvas.sources[self.order, around])

    def draw(self, canvas: Canvas, window: Window) -> Float64:
        pixels, sources = np.zeros(window.shape), self.sources(canvas, window)
        canvas = canvas.in_colour(self.spectrum) if self.spectrum else canvas
        for source in sources:
            if drawn := self.draw_source(canvas, source, window):
                place, image = drawn
                pixels[(place & window).within(window)] += image[(place & window).within(place)]
        return pixels
