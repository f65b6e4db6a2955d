"""A window of a mosaic as a plain FITS image. It is written a piece at a time, so it may be larger than memory."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

import numpy as np
from astropy.io import fits

from mpimcom.arrays import Float64
from mpimcom.errors import ConfigError, StorageError
from mpimcom.files import atomic
from mpimcom.geometry.window import Window
from mpimcom.mosaic.handing_on import photometry_cards
from mpimcom.mosaic.images import time_cards
from mpimcom.mosaic.mosaic import Mosaic
from mpimcom.mosaic.psfs import full_width, local_psf, target_psf
from mpimcom.products.maps import ALL_MAPS, ERROR, FLAGS, Flag
from mpimcom.products.units import conversion, shares_science_unit
from mpimcom.products.writer import COLOUR_CARDS, PASSBAND_CARDS, Cards, correlation_cards, header, map_cards, packing

_PIECE = 2048


@dataclass(frozen=True)
class _Plane:
    source: str
    name: str  # of its HDU; empty for the first
    cards: Cards
    factor: float = 1.0
    dtype: str = ">f4"


def _image_header(shape: tuple[int, ...], cards: Cards, name: str, dtype: str = ">f4") -> bytes:
    made = (fits.ImageHDU if name else fits.PrimaryHDU)(np.zeros((1,) * len(shape), dtype), header(cards)).header
    made.update({f"NAXIS{axis}": size for axis, size in enumerate(shape[::-1], 1)})
    if name:
        made.set("EXTNAME", name)
    else:
        made.set("EXTEND", True, after="NAXIS2")
    return made.tostring().encode()


def _planes(mosaic: Mosaic, layer: str, maps: bool, units: str | None) -> list[_Plane]:
    block, config = mosaic.any_block(), mosaic.config
    factor, unit = conversion(block.config, units)
    is_science = shares_science_unit(layer)
    if units and not is_science:
        raise ConfigError(
            f"--units: the layer {layer} has units of its own, which only the science layer's kind converts"
        )
    facts: Cards = {"LAYER": layer, "FILTER": config.band, "LAKERNEL": config.kernel.name}
    if is_science:
        facts["BUNIT"] = unit, "in each pixel; ready to sum" if unit == "nJy" else "a surface brightness"
        if "FLUXUNIT" in block.header and not units:
            facts["FLUXUNIT"] = block.header["FLUXUNIT"], f"per {config.native_arcsec:g} arcsec pixel"
        if block.config.flux_unit == "nJy":
            facts |= photometry_cards(conversion(block.config, "nJy")[0] / factor)
    planes = [_Plane(layer, "", facts, factor)]
    for kind in (kind for kind in ALL_MAPS.values() if maps and kind.hdu in block.map_names):
        if kind is FLAGS:
            planes.append(_Plane(kind.hdu, kind.hdu, map_cards(kind, config), dtype=">i2"))
        elif kind is not ERROR:
            estimated = config.kernel.is_tiled and kind.letter in "USN"
            planes.append(_Plane(kind.hdu, kind.hdu, {"QUANTITY": kind.symbol, "ESTIMATE": estimated}))
        elif is_science:
            planes.append(_Plane(kind.hdu, kind.hdu, {"BUNIT": unit}, factor))
    return planes


def _write_plane(stream: BinaryIO, mosaic: Mosaic, plane: _Plane, window: Window, target: int) -> None:
    start, size = stream.tell(), np.dtype(plane.dtype).itemsize
    for piece in mosaic.pieces(window, _PIECE):
        image = mosaic.read(plane.source, piece, target) * np.float32(plane.factor)
        if plane.source == FLAGS.hdu:
            image = np.nan_to_num(image, nan=Flag.NO_DATA.value)
        for y, line in zip(piece.rows, image.astype(plane.dtype)):
            stream.seek(start + size * ((int(y) - window.y0) * window.shape[1] + piece.x0 - window.x0))
            stream.write(line.tobytes())
    stream.write(bytes(-stream.tell() % 2880))


def _write_small(stream: BinaryIO, image: Float64, cards: Cards, name: str) -> None:
    stream.write(_image_header(image.shape, cards, name))
    stream.write(image.astype(">f4").tobytes())
    stream.write(bytes(-stream.tell() % 2880))


@contextmanager
def _seekable(path: Path) -> Iterator[BinaryIO]:
    """A file that is to be gzipped is written plain first."""
    with atomic(path) as temporary, open(temporary, "wb") as final:
        if path.suffix.lower() != ".gz":
            yield final
            return
        with tempfile.TemporaryFile(dir=path.parent) as plain, packing(final) as packed:
            yield plain
            plain.seek(0)
            shutil.copyfileobj(plain, packed)


def write_cutout(
    mosaic: Mosaic, path: Path, window: Window, layer: str, target: int, maps: bool = True, units: str | None = None
) -> None:
    block, pixel_arcsec = mosaic.any_block(), mosaic.first.pixel_arcsec
    block.layer_index(layer)  # names a wrong layer before any work
    block.require_target(target)
    whole, planes = mosaic.projection, _planes(mosaic, layer, maps, units)
    wcs = replace(whole, x0=whole.x0 - window.x0, y0=whole.y0 - window.y0).fits_cards()
    psf = target_psf(mosaic, target)
    width = {"PSFFWHM": (round(full_width(psf) * pixel_arcsec, 4), "arcsec")}
    planes[0].cards.update({**width, **time_cards(mosaic, window, target)})
    planes[0].cards.update({"SEEING": width["PSFFWHM"], "PIXSCALE": (pixel_arcsec, "arcsec")})
    with _seekable(path) as stream:
        if (needed := 4 * window.shape[0] * window.shape[1] * len(planes)) > shutil.disk_usage(path.parent).free:
            raise StorageError(f"{path}: the cutout needs {needed / 2**30:.1f} GiB, more than the disk has free")
        for plane in planes:
            stream.write(_image_header(window.shape, {**wcs, **plane.cards}, plane.name, plane.dtype))
            _write_plane(stream, mosaic, plane, window, target)
        _write_small(stream, psf, {"PIXSCALE": (pixel_arcsec, "arcsec"), **width}, "PSF")
        if any(plane.source == ERROR.hdu for plane in planes):
            correlation = mosaic.middle_block(window).noise_correlation(target)
            _write_small(stream, correlation.astype(float), correlation_cards(correlation, pixel_arcsec), "NOISECOR")
        if local := local_psf(mosaic, window, target):
            _write_small(stream, local.planes, dict(COLOUR_CARDS), "PSFCOLOR")
            _write_small(stream, local.passband.table(), dict(PASSBAND_CARDS), "PASSBAND")
