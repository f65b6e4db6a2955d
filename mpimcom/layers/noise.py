"""Simulated read noise.

A normal deviate takes a varying number of random bits, so a stream cannot be skipped through: it is drawn,
a piece at a time, as far as the window's end.
"""

import ducc0
import numpy as np

from mpimcom.arrays import Float32
from mpimcom.errors import ConfigError
from mpimcom.exposures.variance import corrected_variance
from mpimcom.files import Location
from mpimcom.geometry.window import Window
from mpimcom.layers.base import Canvas, Layer

_TILE = 128
_CHANNEL_WIDTH = 128
_FRAME_SIDE = 4096
_STREAM_LENGTH = 2 * _CHANNEL_WIDTH * _FRAME_SIDE


def deviates(seed: int, window: Window, stream: int = 0) -> Float32:
    """Unit normal noise. Each fixed tile has a generator of its own, so a pixel doesn't depend on the window."""
    tiles = window.coarsened(_TILE)
    area = tiles.scaled(_TILE)
    pixels = np.empty(area.shape, np.float32)
    for row, column in tiles.cells():
        rng = np.random.default_rng([seed, stream, row, column])
        pixels[Window.around(row, column, 0).scaled(_TILE).within(area)] = rng.standard_normal(
            (_TILE, _TILE), np.float32
        )
    return pixels[window.within(area)]


class NoiseLayer(Layer):
    def __init__(self, family: str, number: int | None, options: list[str]) -> None:
        super().__init__(family, number, options)
        self.expect(f"{family} and a seed, such as {family}1", True, 0)


class WhiteNoise(NoiseLayer):
    def draw(self, canvas: Canvas, window: Window) -> Float32:
        rng = canvas.rng(self.number or 0)
        pixels, row = np.empty(window.shape, np.float32), np.empty(canvas.exposure.bounds.x1)
        for y in range(window.y1):
            rng.standard_normal(out=row)
            if y >= window.y0:
                pixels[y - window.y0] = row[window.x0 : window.x1]
        return pixels


class FlickerNoise(NoiseLayer):
    """1/f noise in each readout channel, with unit variance per logarithmic range of frequency."""

    def draw(self, canvas: Canvas, window: Window) -> Float32:
        rng = canvas.rng(self.number or 0)
        if (frame := (_FRAME_SIDE - max(canvas.exposure.bounds.shape)) // 2) < 0:
            raise ConfigError(f"EXTRAINPUT: 1fnoise is for exposures up to {_FRAME_SIDE} pixels wide")
        framed = window.shifted(frame, frame)
        frequency = np.abs(np.fft.fftfreq(_STREAM_LENGTH, 1 / _STREAM_LENGTH))
        frequency[0] = np.inf
        amplitude = frequency**-0.5
        pixels, deviates = np.empty(window.shape, np.float32), np.empty((2, _STREAM_LENGTH))
        for channel in range(-(-framed.x1 // _CHANNEL_WIDTH)):
            rng.standard_normal(out=deviates)
            strip = Window(0, _FRAME_SIDE, channel * _CHANNEL_WIDTH, (channel + 1) * _CHANNEL_WIDTH)
            if part := strip & framed:
                stream = ducc0.fft.c2c((deviates[0] + 1j * deviates[1]) * amplitude)[: _STREAM_LENGTH // 2].real
                image = ((stream - stream.mean()) / np.sqrt(2)).reshape(strip.shape)
                pixels[part.within(framed)] = (image[:, ::-1] if channel % 2 else image)[part.within(strip)]
        return pixels


class RealNoise(NoiseLayer):
    """A realisation of the noise that the exposure really has, its sources' included, in the science layer's units."""

    def files(self, canvas: Canvas) -> list[Location]:
        return canvas.exposure.files()

    def draw(self, canvas: Canvas, window: Window) -> Float32:
        exposure = canvas.exposure
        cutout = exposure.read(window, with_variance=bool(exposure.correction.variance_scale))
        variance = corrected_variance(exposure, cutout.image * exposure.correction.scale, cutout.variance)
        return deviates(canvas.seed(self.number or 0), window) * np.sqrt(np.nan_to_num(variance, posinf=0))
