"""All of a mosaic's extra layers for one exposure, through INLAYERCACHE where that is set."""

import hashlib
import json
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from pathlib import Path

import numpy as np

from mpimcom.arrays import Float32
from mpimcom.caches import read_arrays, write_arrays
from mpimcom.errors import InputError
from mpimcom.exposures.cutout import Cutout
from mpimcom.exposures.exposure import Exposure
from mpimcom.exposures.psf_sources import PsfSource
from mpimcom.files import Location, file_stamp
from mpimcom.geometry.window import Window
from mpimcom.layers.base import Canvas
from mpimcom.layers.registry import make_layer
from mpimcom.logs import get_logger

log = get_logger(__name__)

CACHE_FORMAT = 3
_CACHE_TILE = 511  # pixels


@dataclass(frozen=True)
class ExtraLayers:
    """The layers that are coadded after the science layer."""

    names: tuple[str, ...]
    psf: PsfSource  # with which sources are drawn
    optional: tuple[str, ...] = ()  # names or families that are zero where their file is missing
    cache_stem: str = ""
    digest: str = ""  # of the settings that decide their pixels

    @property
    def needs_noise(self) -> bool:
        """Whether any is drawn with the noise that the calibration measures."""
        return any(name.startswith(("realnoise", "skynoise")) for name in self.names)


class LayerStack:
    def __init__(
        self, wanted: ExtraLayers, exposure: Exposure, read_corrected: Callable[[Window], Cutout] | None = None
    ) -> None:
        self.wanted = wanted
        self.canvas = Canvas(exposure, wanted.psf, read_corrected)
        self.layers = {name: make_layer(name) for name in wanted.names}

    def files(self) -> list[Location]:
        return [path for layer in self.layers.values() for path in layer.files(self.canvas)]

    def missing(self) -> dict[str, Location]:
        """Return the layers that lack their file and may do so; raise for those that may not."""
        absent = {}
        for name, layer in self.layers.items():
            for path in layer.files(self.canvas):
                if not file_stamp(path):
                    if name != "labnoise" and not {name, name.split(",")[0]} & {*self.wanted.optional}:
                        raise InputError(f"{path}: no such file, for the layer {name}")
                    absent[name] = path
        return absent

    def draw(self, window: Window) -> Float32:
        """Return float32 of shape (layer, y, x)."""
        absent = self.missing()
        for name, path in absent.items():
            log.warning("%s: no such file, so this exposure's %s layer is zero", path, name)
        return self._cached(window, absent) if self.wanted.cache_stem and self.layers else self._fresh(window, absent)

    def _fresh(self, window: Window, absent: dict[str, Location]) -> Float32:
        pixels = np.zeros((len(self.wanted.names), *window.shape), np.float32)
        for plane, name in zip(pixels, self.wanted.names):
            if name not in absent:
                image = self.layers[name].draw(self.canvas, window)
                if np.shape(image) != window.shape:
                    raise InputError(f"the layer {name} drew shape {np.shape(image)} for a window of {window.shape}")
                with np.errstate(over="ignore"):  # an overflow is masked, as any pixel that is not finite
                    plane[:] = image
        return pixels

    def _cache_folder(self) -> Path:
        """Everything that decides the pixels is in the name, so a stale entry is never found."""
        exposure = self.canvas.exposure
        correction = exposure.correction
        inputs = [(path.name, file_stamp(path)) for path in (*exposure.files(), *self.files())]
        placing = correction.rotation, correction.magnification, correction.blur, repr(correction.psf_change)
        scaling = correction.scale, correction.noise, correction.variance_scale, correction.rows is None
        digest = hashlib.sha256(json.dumps([self.wanted.digest, inputs, placing, scaling]).encode()).hexdigest()[:16]
        return Path(f"{self.wanted.cache_stem}_{exposure.obsid:08d}_{exposure.sca:02d}_v{CACHE_FORMAT}_{digest}")

    def _cached(self, window: Window, absent: dict[str, Location]) -> Float32:
        """Tiles are written whole and any writer gives the same bytes, so ranks and jobs need no lock."""
        folder = self._cache_folder()
        pixels = np.empty((len(self.wanted.names), *window.shape), np.float32)
        wanted = {}
        for row, column in window.coarsened(_CACHE_TILE).cells():
            tile = Window(row, row + 1, column, column + 1).scaled(_CACHE_TILE) & self.canvas.exposure.bounds
            path = folder / f"{row}_{column}.npz"
            saved = (read_arrays(path) or {}).get("layers")
            if saved is not None and saved.shape == (len(pixels), *tile.shape):
                pixels[(tile & window).within(window)] = saved[(tile & window).within(tile)]
            else:
                wanted[tile] = path
        if wanted:
            area = reduce(operator.or_, wanted)
            drawn = self._fresh(area, absent)
            pixels[(area & window).within(window)] = drawn[(area & window).within(area)]
            for tile, path in wanted.items():
                write_arrays(path, {"layers": drawn[tile.within(area)]})
        return pixels
