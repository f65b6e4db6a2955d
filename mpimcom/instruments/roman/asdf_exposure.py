"""What Roman's two ASDF formats share."""

from collections.abc import Mapping
from contextlib import ExitStack
from functools import cached_property
from typing import Any, BinaryIO

import numpy as np
from astropy.units import Quantity

from mpimcom.arrays import Float64, Mask, Stored
from mpimcom.errors import InputError, UnusableExposure
from mpimcom.exposures.asdf_blocks import AsdfImages
from mpimcom.exposures.asdf_files import node, open_stream_and_tree, quietly_reading
from mpimcom.exposures.fits_images import require_shape
from mpimcom.exposures.wcs import gwcs_to_icrs
from mpimcom.geometry.window import Window
from mpimcom.instruments.roman.exposure import WfiExposure
from mpimcom.logs import get_logger

log = get_logger(__name__)


def _unknown_tag(wcs: Any) -> str:
    """Return the tag of a part that asdf has no reader for, and so has left as a mapping; or nothing."""
    steps = getattr(wcs, "pipeline", ())
    for part in (wcs, *(getattr(step, name, None) for step in steps for name in ("frame", "transform"))):
        if isinstance(part, Mapping) and (tag := getattr(part, "tag", None) or getattr(part, "_tag", None)):
            return str(tag)
    return ""


class AsdfExposure(WfiExposure):
    """Pixels at roman.data, with a GWCS at roman.meta.wcs."""

    @cached_property
    def _closer(self) -> ExitStack:
        return ExitStack()

    @cached_property
    def _stream_and_tree(self) -> tuple[BinaryIO, Any]:
        return self._closer.enter_context(open_stream_and_tree(self.path))

    @cached_property
    def _images(self) -> AsdfImages:
        with quietly_reading(self.path):
            return AsdfImages(self._stream_and_tree[0])

    @cached_property
    def wcs(self) -> Any:
        self.node("roman.meta")
        wcs = self.node("roman.meta.wcs", required=False)
        if tag := _unknown_tag(wcs):
            raise InputError(f"{self.path}: its WCS needs {tag}, from a newer version of gwcs or asdf; upgrade them")
        if not callable(wcs):
            raise UnusableExposure(f"{self.path}: has no WCS at roman.meta.wcs")
        with quietly_reading(self.path):
            if not hasattr(wcs.output_frame, "reference_frame") or wcs.output_frame.reference_frame is None:
                raise UnusableExposure(f"{self.path}: its WCS ends in the frame {wcs.output_frame}, not on the sky")
        return wcs

    def node(self, dotted: str, required: bool = True) -> Any:
        return node(self._stream_and_tree[1], dotted, self.path, required)

    def image(self, dotted: str, window: Window, row_step: int = 1) -> Stored:
        """Read a window of a detector image in the tree, or every so many of its rows."""
        image = self.node(dotted)
        rows, columns = window.slices
        with quietly_reading(self.path):
            require_shape(self.path, dotted, image.shape, self.bounds.shape)
            try:
                part = self._images.rows(dotted, window.rows[::row_step], columns)
                return np.array(image[rows, columns][::row_step]) if part is None else part
            except (TypeError, ValueError, EOFError) as error:
                raise InputError(f"{self.path}: {dotted} is truncated or damaged") from error

    @cached_property
    def _is_mislabelled(self) -> bool:
        """Simulated files may call their WCS FK5, though its numbers are in the ICRS that their metadata state."""
        stated = str(self.node("roman.meta.coordinates.reference_frame", required=False)).upper()
        if is_so := stated == "ICRS" and self.wcs.output_frame.reference_frame.name == "fk5":
            log.warning("files whose WCS says FK5, and whose metadata say ICRS, are taken to be in ICRS")
        return is_so

    def pixel_to_sky(self, x: Float64, y: Float64) -> tuple[Float64, Float64]:
        with quietly_reading(self.path):
            return gwcs_to_icrs(self.wcs, x, y, self._is_mislabelled)

    def within_wcs(self, window: Window) -> Mask:
        """Return the pixels inside the WCS's bounding box, outside which it does not hold."""
        with quietly_reading(self.path):
            if (box := self.wcs.bounding_box) is None:
                return np.ones(window.shape, bool)
            (left, right), (bottom, top) = (np.asarray(Quantity(box[axis]).value) for axis in (0, 1))
        return np.outer(
            (window.rows >= bottom) & (window.rows <= top), (window.columns >= left) & (window.columns <= right)
        )

    def close(self) -> None:
        for name in ("wcs", "_stream_and_tree", "_images"):
            self.__dict__.pop(name, None)
        self._closer.close()
