"""The L2_2506 simulation format."""

from pathlib import Path
from typing import Self

import numpy as np

from mpimcom.arrays import Mask, Reals, Stored
from mpimcom.config.model import Config
from mpimcom.errors import InputError
from mpimcom.exposures.asdf_files import AsdfExposure, node, open_tree, quietly_reading, require_asdf
from mpimcom.exposures.fits_images import locate, read_detector, require_shape
from mpimcom.geometry.window import Window
from mpimcom.instruments.roman.exposure import WfiExposure, numbered_files
from mpimcom.instruments.roman.facts import is_inverted


class L2Exposure(WfiExposure, AsdfExposure):
    @classmethod
    def find(cls, config: Config) -> list[Self]:
        require_asdf()
        files = numbered_files(Path(config.exposures[0]), f"sim_L2_{config.filter_name}", r"\.asdf")
        return [cls(config, obsid, sca, path) for (obsid, sca), path in files.items()]

    def _beside(self, ending: str) -> Path:
        return locate(self.path.with_name(self.path.stem + ending))

    def files(self) -> list[Path]:
        return [self.path, self._beside("_mask.fits")]

    def science(self, window: Window) -> Reals:
        return self.image("roman.data", window)

    def good_pixels(self, window: Window) -> Mask:
        if self.node("mask", required=False) is not None:
            return (self.image("mask", window) == 0) & self.within_wcs(window)
        return (read_detector(self._beside("_mask.fits"), "MASK", window, self.bounds) == 0) & self.within_wcs(window)

    def layer_file(self, family: str) -> Path:
        if family == "truth":
            name = f"Roman_WAS_truth_{self.config.filter_name}_{self.obsid}_{self.sca}.fits"
            return locate(self.folder / "truth" / name)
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
