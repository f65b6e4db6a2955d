"""A window of a mosaic as a plain FITS image. It is written a piece at a time, so it may be larger than memory."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits

from mpimcom.analysis.mosaic import Mosaic
from mpimcom.arrays import Float64
from mpimcom.errors import StorageError
from mpimcom.files import atomic
from mpimcom.geometry.block import BlockGeometry
from mpimcom.geometry.window import Window
from mpimcom.products.maps import MAPS
from mpimcom.products.writer import Cards, header
from mpimcom.psf.interpolate import interpolate_grid
from mpimcom.work.targets import psf_lattice, sampled_targets

_PIECE = 2048


def target_image(geometry: BlockGeometry, target: int, side: int | None = None) -> Float64:
    """The target PSF on output pixels, centred on the middle one, as a star of unit flux appears in a layer."""
    lattice = psf_lattice(geometry.config)
    step = geometry.native_per_pixel * lattice.oversampling
    side = side or 2 * int(lattice.size / 2 / step) + 1
    points = (np.arange(side) - side // 2) * step + (lattice.size - 1) / 2
    return interpolate_grid(sampled_targets(geometry.config)[target], points, points) * lattice.oversampling**2


def _image_header(shape: tuple[int, ...], cards: Cards, name: str) -> bytes:
    made = (fits.ImageHDU if name else fits.PrimaryHDU)(np.zeros((1, 1), np.float32), header(cards)).header
    made.update({"NAXIS1": shape[1], "NAXIS2": shape[0]})
    made.set("EXTNAME", name) if name else made.set("EXTEND", True, after="NAXIS2")
    return made.tostring().encode()


def write_cutout(mosaic: Mosaic, path: Path, window: Window, layer: str, target: int, maps: bool = True) -> None:
    block, config = mosaic.any_block(), mosaic.config
    block.layer_index(layer)  # names a wrong layer before any work
    block.require_target(target)
    whole = mosaic.projection
    wcs = replace(whole, x0=whole.x0 - window.x0, y0=whole.y0 - window.y0).fits_cards()
    facts: Cards = {"LAYER": layer, "FILTER": config.filter_name, "LAKERNEL": config.kernel}
    if "FLUXUNIT" in block.header and layer.upper() == "SCI":
        facts["FLUXUNIT"] = block.header["FLUXUNIT"]
    planes: list[tuple[str, str, Cards]] = [(layer, "", facts)]
    for kind in MAPS.values():
        if maps and kind.hdu in block.map_names:
            planes.append(
                (
                    kind.hdu,
                    kind.hdu,
                    {"QUANTITY": kind.symbol, "ESTIMATE": config.kernel == "Sky" and kind.letter != "T"},
                )
            )
    rows, columns = window.shape
    with atomic(path) as temporary, open(temporary, "wb") as stream:
        if (needed := 4 * rows * columns * len(planes)) > shutil.disk_usage(path.parent).free:
            raise StorageError(f"{path}: the cutout needs {needed / 2**30:.1f} GiB, more than the disk has free")
        for source, name, cards in planes:
            stream.write(_image_header(window.shape, {**wcs, **cards}, name))
            start = stream.tell()
            for piece in mosaic.pieces(window, _PIECE):
                for y, line in zip(piece.rows, mosaic.read(source, piece, target).astype(">f4")):
                    stream.seek(start + 4 * ((int(y) - window.y0) * columns + piece.x0 - window.x0))
                    stream.write(line.tobytes())
            stream.write(bytes(-stream.tell() % 2880))
        psf = target_image(mosaic.first, target) * mosaic.first.native_per_pixel**2
        stream.write(_image_header(psf.shape, {"PIXSCALE": (mosaic.first.pixel_arcsec, "arcsec")}, "PSF"))
        stream.write(psf.astype(">f4").tobytes())
        stream.write(bytes(-stream.tell() % 2880))
