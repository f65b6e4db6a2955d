"""Opening ASDF exposures, and what the two ASDF formats share."""

import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from astropy.units import Quantity

from mpimcom.arrays import Float64, Mask, Stored
from mpimcom.errors import ConfigError, InputError, UnusableExposure, reading
from mpimcom.exposures.asdf_blocks import AsdfImages
from mpimcom.exposures.exposure import Exposure
from mpimcom.exposures.fits_images import require_shape
from mpimcom.exposures.frames import to_icrs
from mpimcom.files import open_input
from mpimcom.geometry.window import Window
from mpimcom.remote import remote_of

log = logging.getLogger(__name__)


def require_asdf() -> None:
    if not all(find_spec(package) for package in ("asdf", "gwcs")):
        raise ConfigError('INDATA: ASDF exposures need the asdf extra: run pip install ".[asdf]" in mpimcom\'s folder')


@contextmanager
def quietly_reading(path: Path) -> Iterator[None]:
    """Without roman_datamodels, asdf warns about each Roman tag, and reads it as the plain mapping that we want."""
    with reading(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def save_tree(path: Path, tree: dict[str, Any]) -> None:
    """asdf takes a name for a URL, and would drop what follows a # or a ?. So it is only ever given open files."""
    import asdf

    with open(path, "wb") as stream:
        asdf.AsdfFile(tree).write_to(stream, all_array_compression="lz4")


@contextmanager
def open_tree(path: Path) -> Iterator[Any]:
    import asdf

    with quietly_reading(path):
        _ = asdf.get_config().extensions  # loaded in the context below, they would be loaded again for each file
        stream = open_input(path)
    with stream:
        with quietly_reading(path), asdf.config_context() as settings:
            settings.validate_on_read = False
            options = {"memmap": not remote_of(path), "ignore_missing_extensions": True}
            opened = asdf.open(stream, lazy_load=True, lazy_tree=True, **options)
        with opened:
            yield opened


def gwcs_to_icrs(wcs: Any, x: Float64, y: Float64, is_icrs: bool = False) -> tuple[Float64, Float64]:
    """With `is_icrs`, the numbers are taken to be that whatever the WCS says."""
    frame, angles = wcs.output_frame, wcs(x, y, with_bounding_box=False)
    if tuple(frame.axes_order) == (1, 0):
        angles = angles[::-1]
    longitude, latitude = (Quantity(angles[k], frame.unit[k] or "deg").to_value("deg") for k in (0, 1))
    return to_icrs(longitude, latitude, None if is_icrs else frame.reference_frame)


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


def _unknown_tag(wcs: Any) -> str:
    """asdf leaves a part that it has no reader for as a tagged mapping."""
    steps = getattr(wcs, "pipeline", ())
    parts = [wcs, *(getattr(step, name, None) for step in steps for name in ("frame", "transform"))]
    return next(
        (
            str(getattr(part, "tag", None) or getattr(part, "_tag", ""))
            for part in parts
            if isinstance(part, Mapping) and (hasattr(part, "tag") or hasattr(part, "_tag"))
        ),
        "",
    )


class AsdfExposure(Exposure):
    """Pixels at roman.data, with a GWCS at roman.meta.wcs."""

    @cached_property
    def _opened(self) -> ExitStack:
        return ExitStack()

    @cached_property
    def _file(self) -> Any:
        return self._opened.enter_context(open_tree(self.path))

    @cached_property
    def _images(self) -> AsdfImages:
        with quietly_reading(self.path):
            return AsdfImages(self._opened.enter_context(open_input(self.path)))

    @cached_property
    def _wcs(self) -> Any:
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
        return node(self._file, dotted, self.path, required)

    def image(self, dotted: str, window: Window, row_step: int = 1) -> Stored:
        """Read a window of a detector image in the tree, or every so many of its rows."""
        image, (rows, columns) = self.node(dotted), window.slices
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
        if is_so := stated == "ICRS" and self._wcs.output_frame.reference_frame.name == "fk5":
            log.warning("files whose WCS says FK5, and whose metadata say ICRS, are taken to be in ICRS")
        return is_so

    def pixel_to_sky(self, x: Float64, y: Float64) -> tuple[Float64, Float64]:
        with quietly_reading(self.path):
            return gwcs_to_icrs(self._wcs, x, y, self._is_mislabelled)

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
        for name in ("_wcs", "_file", "_images"):
            self.__dict__.pop(name, None)
        self._opened.close()
