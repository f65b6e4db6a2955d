"""Opening ASDF exposures, and what the two ASDF formats share."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from astropy.units import Quantity

from mpimcom.arrays import Float64, Mask, Stored
from mpimcom.errors import ConfigError, InputError, UnusableExposure, reading
from mpimcom.exposures.exposure import Exposure
from mpimcom.exposures.fits_images import DETECTOR, require_shape
from mpimcom.exposures.frames import to_icrs
from mpimcom.geometry.window import Window


def require_asdf() -> None:
    if not all(find_spec(package) for package in ("asdf", "gwcs")):
        raise ConfigError('INDATA: ASDF exposures need the asdf extra: run pip install ".[asdf]" in mpimcom\'s folder')


@contextmanager
def quietly_reading(path: Path) -> Iterator[None]:
    """Without roman_datamodels, asdf warns about each Roman tag, and reads it as the plain mapping that we want."""
    with reading(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def open_tree(path: Path) -> Any:
    import asdf

    with quietly_reading(path):
        _ = asdf.get_config().extensions  # loaded in the context below, they would be loaded again for each file
        with asdf.config_context() as settings:
            settings.validate_on_read = False
            return asdf.open(path, lazy_load=True, lazy_tree=True, memmap=True, ignore_missing_extensions=True)


def node(tree: Any, dotted: str, path: Path, required: bool = True) -> Any:
    with quietly_reading(path):
        for name in dotted.split("."):
            try:
                tree = tree[name]
            except (KeyError, TypeError):
                if required:
                    raise InputError(f"{path}: has no {dotted}") from None
                return None
    return tree


class AsdfExposure(Exposure):
    """Pixels at roman.data, with a GWCS at roman.meta.wcs."""

    @cached_property
    def _file(self) -> Any:
        return open_tree(self.path)

    @cached_property
    def _wcs(self) -> Any:
        self.node("roman.meta")
        if not callable(wcs := self.node("roman.meta.wcs", required=False)):
            raise UnusableExposure(f"{self.path}: has no WCS at roman.meta.wcs")
        with quietly_reading(self.path):
            if not hasattr(wcs.output_frame, "reference_frame") or wcs.output_frame.reference_frame is None:
                raise UnusableExposure(f"{self.path}: its WCS ends in the frame {wcs.output_frame}, not on the sky")
        return wcs

    def node(self, dotted: str, required: bool = True) -> Any:
        return node(self._file, dotted, self.path, required)

    def image(self, dotted: str, part: Window | slice) -> Stored:
        """Read a window, or some whole rows, of a detector image in the tree."""
        image = self.node(dotted)
        with quietly_reading(self.path):
            require_shape(self.path, dotted, image.shape, DETECTOR.shape)
            try:
                return np.array(image[part.slices if isinstance(part, Window) else part])
            except (TypeError, ValueError) as error:
                raise InputError(f"{self.path}: {dotted} is truncated or damaged") from error

    def pixel_to_sky(self, x: Float64, y: Float64) -> tuple[Float64, Float64]:
        with quietly_reading(self.path):
            ra, dec = self._wcs(x, y, with_bounding_box=False)
            frame = self._wcs.output_frame
            angles = dict(zip(frame.axes_order, (ra, dec))) if tuple(frame.axes_order) == (1, 0) else {0: ra, 1: dec}
            longitude, latitude = (Quantity(angles[k], frame.unit[k] or "deg").to_value("deg") for k in (0, 1))
            return to_icrs(longitude, latitude, frame.reference_frame)

    def within_wcs(self, window: Window) -> Mask:
        """The pixels inside the WCS's bounding box, outside which it does not hold."""
        with quietly_reading(self.path):
            if (box := self._wcs.bounding_box) is None:
                return np.ones(window.shape, bool)
            (left, right), (bottom, top) = (np.asarray(Quantity(box[axis]).value) for axis in (0, 1))
        return np.outer(
            (window.rows >= bottom) & (window.rows <= top), (window.columns >= left) & (window.columns <= right)
        )

    def close(self) -> None:
        self.__dict__.pop("_wcs", None)
        if (opened := self.__dict__.pop("_file", None)) is not None:
            opened.close()
