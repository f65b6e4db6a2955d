"""Stars drawn with IMCOM's own interpolator."""

import numpy as np

from mpimcom.arrays import Float64
from mpimcom.geometry.window import Window
from mpimcom.layers.base import Canvas, real, whole
from mpimcom.layers.grid import GridLayer, Source
from mpimcom.psf.interpolate import interpolate_grid
from mpimcom.psf.model import PsfModel

_NOISE_TILE = 32


def interpolated_star(psf: PsfModel, source: Source, place: Window) -> Float64:
    (rows, columns), scale = psf.planes.shape[1:], psf.oversampling
    x, y = (place.columns - source.x) * scale + (columns - 1) / 2, (place.rows - source.y) * scale + (rows - 1) / 2
    return scale**2 * interpolate_grid(psf.at(source.x, source.y), x, y)


class InterpolatedStars(GridLayer):
    """cstarN"""

    radius = off_detector = 64
    form, option_count = "cstarN", 0

    def __init__(self, family: str, number: int | None, options: list[str]) -> None:
        super().__init__(family, number, options)
        self.expect(self.form, True, self.option_count)

    def draw_source(self, canvas: Canvas, source: Source, window: Window) -> tuple[Window, Float64] | None:
        psf = canvas.psf
        place = source.reach(min(self.radius, (max(psf.planes.shape[1:]) // 2 + 5) // psf.oversampling + 2))
        return (place, interpolated_star(psf, source, place)) if place & window else None


class NoisyStars(InterpolatedStars):
    """nstarN,FLUX,SKY,Q: stars on a sky, with Poisson noise, less the sky."""

    form, option_count = "nstarN,FLUX,SKY,SEED", 3

    def __init__(self, family: str, number: int | None, options: list[str]) -> None:
        super().__init__(family, number, options)
        self.flux, self.sky = real(options[0], "the flux", 0, 1e15), real(options[1], "the sky", 0, 1e15)
        self.seed = whole(options[2], "the seed")

    def draw(self, canvas: Canvas, window: Window) -> Float64:
        # Each fixed tile has a stream of its own, so that a pixel doesn't depend on the window.
        tiles = window.coarsened(_NOISE_TILE)
        area = tiles.scaled(_NOISE_TILE)
        mean = self.flux * super().draw(canvas, area) + self.sky
        counts = np.minimum(mean, 0)  # where a PSF dips below the sky there is no noise, but the mean is kept
        for row, column in tiles.cells():
            tile = Window(row, row + 1, column, column + 1).scaled(_NOISE_TILE).within(area)
            rng = np.random.default_rng([canvas.seed(self.seed), row, column])
            counts[tile] += rng.poisson(np.maximum(mean[tile], 0))
        return counts[window.within(area)] - self.sky
