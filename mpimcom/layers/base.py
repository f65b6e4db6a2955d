"""The interface of a layer."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mpimcom.arrays import Float64, Numbers
from mpimcom.errors import ConfigError
from mpimcom.exposures.cutout import Cutout
from mpimcom.exposures.exposure import Exposure
from mpimcom.exposures.psf_sources import PsfSource
from mpimcom.files import Location
from mpimcom.geometry.window import Window
from mpimcom.psf.model import PsfModel


@dataclass
class Canvas:
    """The exposure that a layer is drawn for, as `Layer.draw` gets it.

    Attributes
    ----------
    exposure : Exposure
        The exposure itself.
    """

    exposure: Exposure
    psf_source: PsfSource
    read_corrected: Callable[[Window], Cutout] | None = None

    def corrected(self, window: Window) -> Cutout:
        """Return some of the science pixels, with the calibration's corrections if there are any."""
        return self.read_corrected(window) if self.read_corrected else self.exposure.read(window)

    @cached_property
    def psf(self) -> PsfModel:
        """The PSF for injected sources, which is read on first use. `psf.at(x, y)` is its oversampled image."""
        return self.psf_source.load(self.exposure)

    @cached_property
    def sources(self) -> dict[tuple[int, Window], Any]:
        """Those of a grid's order in a window, once a layer has placed them."""
        return {}

    def in_colour(self, spectrum: Callable[[Float64], Float64]) -> "Canvas":
        """Return the canvas of sources that have so many photons at each wavelength."""
        if not (colour := self.psf.colour):
            raise ConfigError(
                f"EXTRAINPUT: sed= needs a PSF with colour, which the format {self.psf_source.name} lacks"
            )
        planes = self.psf.planes.copy()
        weights = colour.passband.weights_of_spectrum(spectrum(colour.passband.wavelengths_nm))
        planes[0] += np.tensordot(weights, colour.changes, 1)
        coloured = Canvas(self.exposure, self.psf_source)
        coloured.psf = replace(self.psf, planes=planes)
        return coloured

    def seed(self, number: int) -> int:
        """PyIMCOM's, which has room for 18 chips. Further ones go far beyond all of those."""
        beyond, chip = divmod(self.exposure.sca - 1, 18) if self.exposure.sca > 0 else (0, self.exposure.sca - 1)
        return 1_000_000 * (18 * number + chip + 1) + self.exposure.obsid + (beyond << 80)

    def rng(self, number: int) -> np.random.Generator:
        """Return a random generator that depends only on this exposure and on a number.

        Parameters
        ----------
        number : int
            The layer's seed.
        """
        return np.random.default_rng(self.seed(number))


class Layer(ABC):
    """An image that is drawn for each exposure, and coadded with the science layer's weights. Subclass it to add one.

    Its name in EXTRAINPUT is FAMILY[NUMBER][,OPTION…]. To refuse bad options, raise `ValueError` in `__init__`.

    Parameters
    ----------
    family : str
        The first part of the name.
    number : int or None
        The number that follows it, if there is one.
    options : list of str
        The parts after the commas.
    """

    def __init__(self, family: str, number: int | None, options: list[str]) -> None:
        self.family = family
        self.number = number
        self.options = options

    @abstractmethod
    def draw(self, canvas: Canvas, window: Window) -> Numbers:
        """Return the layer's pixels in a window, as an array. A pixel's value must not depend on the window.

        Parameters
        ----------
        canvas : Canvas
            The exposure to draw for.
        window : Window
            The pixels of its detector.
        """

    def files(self, canvas: Canvas) -> Sequence[Location]:
        """Return the files that `draw` reads for a canvas, so that caches and restarts notice when they change."""
        return []

    def expect(self, form: str, numbered: bool, *option_counts: int) -> None:
        if numbered != (self.number is not None) or len(self.options) not in option_counts:
            raise ValueError(f"expected {form}")


def real(text: str, name: str, low: float = -1e30, high: float = 1e30) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not low <= value <= high:
        raise ValueError(f"{name} is {text!r}, expected a number from {low:g} to {high:g}")
    return value


def whole(text: str, name: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 19):
        raise ValueError(f"{name} is {text!r}, expected a whole number")
    return int(text)
