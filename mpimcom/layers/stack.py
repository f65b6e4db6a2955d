"""All of a config's extra layers for one exposure, through INLAYERCACHE where that is set."""

import hashlib
import json
import logging
import operator
import os
from dataclasses import astuple
from functools import reduce
from pathlib import Path

import numpy as np

from mpimcom.arrays import Float32
from mpimcom.errors import InputError
from mpimcom.exposures.caches import read_cached, write_cached
from mpimcom.exposures.exposure import Adjustment
from mpimcom.files import file_stamp
from mpimcom.geometry.window import Window
from mpimcom.instruments.psf_sources import MODELLED_FORMATS
from mpimcom.layers.base import Canvas
from mpimcom.layers.registry import make_layer

log = logging.getLogger(__name__)

CACHE_FORMAT = 1
_CACHE_TILE = 511  # pixels


class LayerStack:
    def __init__(self, canvas: Canvas) -> None:
        self.canvas, self.config = canvas, canvas.exposure.config
        self.layers = {name: make_layer(name) for name in self.config.extra_layers}

    def files(self) -> list[Path]:
        return [path for layer in self.layers.values() for path in layer.files(self.canvas)]

    def missing(self) -> dict[str, Path]:
        """Return the layers that lack their file and may do so; raise for those that may not."""
        absent = {}
        for name, layer in self.layers.items():
            for path in layer.files(self.canvas):
                if not os.path.exists(path):
                    if name != "labnoise" and not {name, name.split(",")[0]} & {*self.config.optional_layers}:
                        raise InputError(f"{path}: no such file, for the layer {name}")
                    absent[name] = path
        return absent

    def draw(self, window: Window) -> Float32:
        """Return float32 of shape (layer, y, x)."""
        absent = self.missing()
        for name, path in absent.items():
            log.warning("%s: no such file, so this exposure's %s layer is zero", path, name)
        return self._cached(window, absent) if self.config.layer_cache and self.layers else self._fresh(window, absent)

    def _fresh(self, window: Window, absent: dict[str, Path]) -> Float32:
        pixels = np.zeros((len(self.config.extra_layers), *window.shape), np.float32)
        for plane, name in zip(pixels, self.config.extra_layers):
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
        inputs = [(path.name, file_stamp(path)) for path in (exposure.path, *self.files())]
        config = self.config
        recipe: list[object] = [CACHE_FORMAT, config.extra_layers, self.canvas.psf_source[1:], inputs]
        if exposure.adjustment != Adjustment():
            recipe.append(astuple(exposure.adjustment)[: None if exposure.adjustment.stretch else -1])
        blurs = config.interpixel_capacitance, config.diffusion_arcsec, config.jitter_arcsec
        if self.canvas.psf_source[1] in MODELLED_FORMATS and any(blurs):
            recipe.append(blurs)
        digest = hashlib.sha256(json.dumps(recipe).encode()).hexdigest()[:16]
        return Path(f"{self.config.layer_cache}_{exposure.obsid:08d}_{exposure.sca:02d}_v{CACHE_FORMAT}_{digest}")

    def _cached(self, window: Window, absent: dict[str, Path]) -> Float32:
        """Tiles are written whole and any writer gives the same bytes, so ranks and jobs need no lock."""
        folder = self._cache_folder()
        pixels = np.empty((len(self.config.extra_layers), *window.shape), np.float32)
        wanted = {}
        for row, column in window.coarsened(_CACHE_TILE).cells():
            tile = Window(row, row + 1, column, column + 1).scaled(_CACHE_TILE) & self.canvas.exposure.bounds
            path = folder / f"{row}_{column}.npz"
            saved = read_cached(path, "layers")
            if saved is not None and saved.shape == (len(pixels), *tile.shape):
                pixels[(tile & window).within(window)] = saved[(tile & window).within(tile)]
            else:
                wanted[tile] = path
        if wanted:
            area = reduce(operator.or_, wanted)
            drawn = self._fresh(area, absent)
            pixels[(area & window).within(window)] = drawn[(area & window).within(area)]
            for tile, path in wanted.items():
                write_cached(path, "layers", drawn[tile.within(area)])
        return pixels
