"""Layers that are read from files."""

from pathlib import Path

from mpimcom.arrays import Reals
from mpimcom.geometry.window import Window
from mpimcom.layers.base import Canvas, Layer, real


class StoredLayer(Layer):
    """truth[,SCALE], labnoise, skyerr and noise,LABEL."""

    def __init__(self, family: str, number: int | None, options: list[str]) -> None:
        super().__init__(family, number, options)
        self.scale = 1.0
        if family == "truth":
            self.expect("truth or truth,SCALE", False, 0, 1)
            self.scale = real(options[0], "the scale") if options else 1.0
        elif family == "noise":
            self.expect("noise,LABEL", False, 1)
        else:
            self.expect(f"{family} alone", False, 0)

    def files(self, canvas: Canvas) -> list[Path]:
        return [canvas.exposure.layer_file(self.family)]

    def draw(self, canvas: Canvas, window: Window) -> Reals:
        # All but the laboratory's noise are in the units of the science pixels, and so scale as those do.
        scale = self.scale * (canvas.exposure.correction.scale if self.family != "labnoise" else 1)
        return scale * canvas.exposure.layer_pixels(self.family, "".join(self.options), window)
