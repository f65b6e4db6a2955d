"""The finished blocks of a run, as one image."""

import os
import re
from collections.abc import Container, Iterator
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np

from mpimcom.arrays import Array
from mpimcom.config.model import Config
from mpimcom.config.parsing import read_settings
from mpimcom.config.validation import make_config
from mpimcom.errors import ConfigError, InputError
from mpimcom.files import file_stamp
from mpimcom.geometry.block import BlockGeometry
from mpimcom.geometry.sphere import Projection, unit_vectors
from mpimcom.geometry.window import Window
from mpimcom.products.assembly import faded_sides
from mpimcom.products.block import Block
from mpimcom.products.maps import map_kind
from mpimcom.products.paths import Outputs

_FORM = (
    "CTR",
    "LONPOLE",
    "BLOCK",
    "OUTSIZE",
    "PAD",
    "FADE",
    "FILTER",
    "EXTRAINPUT",
    "LAKERNEL",
    "NOUT",
    "OUTPSF",
    "EXTRASMOOTH",
    "KAPPAC",
)
_FITS = r"(?i)[^.].*\.fits?(\.gz)?"


def differences(first: Config, second: Config) -> list[str]:
    """The keys in which two configs describe different mosaics."""
    one, other = first.to_dict(), second.to_dict()
    return [name for name in _FORM if one[name] != other[name]]


@lru_cache(maxsize=32)
def _opened(path: Path, stamp: tuple[int, ...]) -> Block:
    return Block(path)


def _fits_files(folder: Path) -> list[Path]:
    return (
        [folder / name for name in sorted(os.listdir(folder)) if re.fullmatch(_FITS, name)] if folder.is_dir() else []
    )


def _stored_config(source: Path) -> Config:
    """The config that the blocks of a folder, or one block, were made with."""
    configs = []
    for path in _fits_files(source) if source.is_dir() else ():
        with suppress(InputError):
            configs.append(Block(path).config)
    configs = configs if source.is_dir() else [Block(source).config]
    if not configs:
        raise InputError(f"{source}: holds no IMCOM block")
    if any(differences(configs[0], other) or Path(other.out).name != Path(configs[0].out).name for other in configs):
        raise InputError(f"{source}: holds blocks of several runs; name a config, or one block, instead")
    folder = source if source.is_dir() else source.parent
    return configs[0].model_copy(update={"out": str(folder / Path(configs[0].out).name)})


class Mosaic:
    """Blocks from mpimcom or PyIMCOM, given by their config, their folder or one of them.

    Mosaic pixels count from the padded corner of block 00_00. Only the windows asked for are read.
    """

    def __init__(self, source: Config | str | os.PathLike[str]) -> None:
        if not isinstance(source, Config):
            path = Path(source)
            holds_blocks = path.is_dir() or re.fullmatch(_FITS, path.name)
            source = _stored_config(path) if holds_blocks else make_config(read_settings(path), str(path))
        self.config, self.outputs, self.first = source, Outputs(source), BlockGeometry(source, 0)
        self.paths: dict[int, Path] = {}
        self.problems: dict[int, str] = {}  # why a block's file cannot be used
        self._find()

    def _find(self) -> None:
        """A block's place comes from its WCS. A renamed one is known by the OUT in its own config."""
        named = {path: number for number, path in self.outputs.finished().items()}
        others = [path for path in _fits_files(Path(self.config.out).parent) if path not in named]
        for path in [*named, *others]:
            if path not in named and len(self.paths) == self.config.blocks_per_side**2:
                break
            try:
                block = Block(path)
                if changed := differences(block.config, self.config):
                    raise InputError(f"{path}: was made with another {', '.join(changed)}")
                if path in named or (Path(block.config.out).name == self.name and not block.header.get("PARTIAL")):
                    self.paths.setdefault(block.geometry.number, path)
            except InputError as error:
                if path in named:
                    self.problems[named[path]] = str(error)
        self.paths = dict(sorted(self.paths.items()))

    @property
    def name(self) -> str:
        return Path(self.config.out).name

    def without(self, numbers: Container[int]) -> "Mosaic":
        fewer = copy(self)
        fewer.paths = {number: path for number, path in self.paths.items() if number not in numbers}
        return fewer

    def block(self, number: int) -> Block:
        return _opened(self.paths[number].absolute(), tuple(file_stamp(self.paths[number])))

    def any_block(self) -> Block:
        if not self.paths:
            cause = next(iter(self.problems.values()), "run `mpimcom run` first")
            raise InputError(f"{self.config.out}: no usable block found; {cause}")
        return self.block(next(iter(self.paths)))

    def origin(self, number: int) -> tuple[int, int]:
        """The mosaic pixel (y, x) of a block's first pixel."""
        row, column = BlockGeometry(self.config, number).mosaic_offset
        return row * self.first.stamp_side, column * self.first.stamp_side

    def own_pixels(self, number: int) -> Window:
        return self.first.unpadded.scaled(self.first.stamp_side).shifted(*self.origin(number))

    @property
    def extent(self) -> Window:
        """All the blocks, without the outer padding."""
        return self.own_pixels(0) | self.own_pixels(self.config.blocks_per_side**2 - 1)

    @cached_property
    def projection(self) -> Projection:
        """From a block's header, where PyIMCOM rounds the config's numbers."""
        header = self.any_block().header
        return replace(self.first.projection, ra=header["CRVAL1"], dec=header["CRVAL2"])

    def window_at(self, ra: float, dec: float, size_arcsec: float) -> Window:
        x, y = self.projection.to_pixel(unit_vectors(ra, dec))
        side = max(round(size_arcsec / self.first.pixel_arcsec), 1)
        window = Window.square(side).shifted(round(float(y) - (side - 1) / 2), round(float(x) - (side - 1) / 2))
        if not window & self.extent:
            centre = "{:.5f}, {:.5f}".format(*self.config.centre)
            raise ConfigError(f"RA {ra:g}, Dec {dec:g} is outside the mosaic, which is centred on {centre}")
        return window & self.extent.grown(max(self.extent.shape))

    def touching(self, window: Window) -> list[int]:
        """The numbers of the blocks, present or not, whose padded arrays overlap a window."""
        count, side = self.config.blocks_per_side, self.own_pixels(0).shape[0]
        reach = self.first.pixels.x1 - side
        places = Window(window.y0 - reach, window.y1, window.x0 - reach, window.x1).coarsened(side) & Window.square(
            count
        )
        return sorted(bx * count + by for by, bx in places.cells())

    def weighted(self, number: int, name: str, window: Window, target: int) -> tuple[Window, Array, Array]:
        """Return the part of a window that a block holds, its values times its fade weight there, and that weight."""
        block, (y, x) = self.block(number), self.origin(number)
        local = window.shifted(-y, -x) & self.first.pixels
        rows, columns = [np.ones(self.first.pixels.x1)] * 2 if block.is_shared else faded_sides(block.geometry)
        weight = np.outer(rows[local.slices[0]].astype(np.float32), columns[local.slices[1]].astype(np.float32))
        values = block.map(name, target, local) * weight if map_kind(name) else block.layer(name, target, local)
        return local.shifted(y, x), values, weight

    def read(self, name: str, window: Window, target: int = 0) -> Array:
        """Stitch a layer or map across blocks, whether or not their padding is shared. NaN is where none has data."""
        parts = [(n, *self.weighted(n, name, window, target)) for n in self.touching(window) if n in self.paths]
        total, weights = np.zeros((2, *window.shape), np.float32)
        for _, place, values, weight in parts:
            total[place.within(window)] += values
            weights[place.within(window)] += weight
        image = np.divide(total, weights, out=np.full_like(total, np.nan), where=weights > 0)
        for owned in (False, True):  # a whole value beats a sum, and the owner's beats a neighbour's
            for number, place, values, weight in parts:
                if part := place & self.own_pixels(number) if owned else place:
                    inner = part.within(place)
                    np.copyto(image[part.within(window)], values[inner], where=weight[inner] == 1)
        return image

    def pieces(self, window: Window, side: int) -> Iterator[Window]:
        for row, column in Window(0, window.shape[0], 0, window.shape[1]).coarsened(side).cells():
            yield Window.around(row, column, 0).scaled(side).shifted(window.y0, window.x0) & window

    def preview(self, name: str, window: Window, most_pixels: int, target: int = 0) -> Array:
        """Return a window binned down to at most `most_pixels` on a side, reading a piece at a time."""
        factor = -(-max(window.shape) // most_pixels)
        whole = Window(0, window.shape[0], 0, window.shape[1]).coarsened(factor)
        small = np.full(whole.shape, np.nan, np.float32)
        for piece in self.pieces(window, factor * max(2048 // factor, 1)):
            if any(number in self.paths for number in self.touching(piece)):
                place = piece.shifted(-window.y0, -window.x0).coarsened(factor)
                short = [(0, -size % factor) for size in piece.shape]
                image = np.pad(self.read(name, piece, target), short, mode="edge")
                small[place.slices] = image.reshape(place.shape[0], factor, -1, factor).mean((1, 3))
        return small
