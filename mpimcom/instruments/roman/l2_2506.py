"""The L2_2506 simulation format."""

from pathlib import Path
from typing import Self

import numpy as np

from mpimcom.arrays import Stored
from mpimcom.errors import InputError
from mpimcom.exposures.asdf_files import node, open_tree, quietly_reading, require_asdf
from mpimcom.exposures.cutout import Cutout
from mpimcom.exposures.fits_images import locate, read_detector, require_shape
from mpimcom.exposures.listing import Source
from mpimcom.files import Location
from mpimcom.geometry.window import Window
from mpimcom.instruments.roman.asdf_exposure import AsdfExposure
from mpimcom.instruments.roman.exposure import SimulatedExposure
from mpimcom.instruments.roman.facts import is_inverted


class L2Exposure(SimulatedExposure, AsdfExposure):
    prefix = "sim_L2"
    ending = r"\.asdf"
    psf_format = "L2_2506"

    @classmethod
    def find(cls, source: Source, band: str) -> list[Self]:
        require_asdf()
        return super().find(source, band)

    @classmethod
    def usual_unit(cls, flux_scale: str) -> str:
        return "DN / s"

    def _beside(self, ending: str) -> Path:
        return locate(self.path.with_name(self.path.stem + ending))

    def files(self) -> list[Location]:
        return [self.path, self._beside("_mask.fits")]

    def read(self, window: Window, with_variance: bool = False) -> Cutout:
        image = self.image("roman.data", window)
        if self.node("mask", required=False) is not None:
            mask = self.image("mask", window)
        else:
            mask = read_detector(self._beside("_mask.fits"), "MASK", window, self.bounds)
        return Cutout.of(window, image, rejected=(mask != 0) | ~self.within_wcs(window))

    def layer_file(self, family: str) -> Path:
        if family == "truth":
            name = f"Roman_WAS_truth_{self.band}_{self.obsid}_{self.sca}.fits"
            return locate(self.options.folder / "truth" / name)
        return self._beside("_noise.asdf") if family == "noise" else super().layer_file(family)

    def layer_pixels(self, family: str, label: str, window: Window) -> Stored:
        path = self.layer_file(family)
        if family != "noise":
            return read_detector(
                path, 0, window, self.bounds, flip=int(is_inverted(self.sca)), framed=family == "labnoise"
            )
        with open_tree(path) as tree, quietly_reading(path):
            labels = [str(name) for name in node(tree, "config.NOISE.LAYER", path)]
            matches = [label] if label in labels else [name for name in labels if name.lower() == label.lower()]
            if len(matches) != 1:
                raise InputError(f"{path}: no single noise layer is called {label}; it has {', '.join(labels)}")
            cube = node(tree, "noise", path)
            require_shape(path, "noise", cube.shape, (len(labels), *self.bounds.shape))
            return np.array(cube[(labels.index(matches[0]), *window.slices)])
