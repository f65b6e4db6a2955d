"""Reading windows across the finished blocks of a run."""

import zlib
from collections.abc import Callable, Container, Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from mpimcom.arrays import Float32, Mask, Stored
from mpimcom.config.comparison import settings_digest
from mpimcom.errors import ConfigError, InputError
from mpimcom.geometry.sphere import Projection, unit_vectors
from mpimcom.geometry.window import Window
from mpimcom.logs import get_logger
from mpimcom.mosaic.finding import FoundBlocks
from mpimcom.products.assembly import faded_sides
from mpimcom.products.block import Block, opened_block
from mpimcom.products.locations import stamp_of
from mpimcom.products.maps import FLAGS, blanked, map_kind
from mpimcom.products.paths import Outputs

log = get_logger(__name__)

MAX_IMAGE_SIDE = 16384


def binning(window: Window, most_pixels: int) -> int:
    """Return the least factor that brings a window down to so many pixels on a side."""
    return -(-max(window.shape) // most_pixels)


class Stitched:
    """Blocks as one array. Its pixels count from the padded corner of block 00_00."""

    def __init__(self, found: FoundBlocks) -> None:
        self.config = found.config
        self.outputs = Outputs(found.config)
        self.first = found.config.geometry(0)
        self.paths = found.paths
        self.problems = found.problems  # why a block's file cannot be used
        self.superseded = found.superseded  # blocks in `paths` whose replacements are not yet written
        self.ledger = found.ledger
        self.is_listed = found.is_listed
        self._example = found.example
        self._opened = found.opened
        self._current_padding: dict[tuple[object, ...], bool] = {}

    @property
    def name(self) -> str:
        return Path(self.config.out).name

    def without(self, numbers: Container[int]) -> Self:
        fewer = copy(self)
        fewer.paths = {number: path for number, path in self.paths.items() if number not in numbers}
        fewer._example = next(iter(fewer.paths), None)
        return fewer

    def block(self, number: int) -> Block:
        block = self._opened.get(number) or opened_block(self.paths[number])
        if settings_digest(block.config) != settings_digest(self.ledger.config):
            raise InputError(f"{self.paths[number]}: another job has replaced it with a block of other settings")
        return block

    def require_block(self, number: int) -> None:
        if number not in self.paths:
            missing = f"{self.outputs.block(number)}: no such block; run `mpimcom run` first"
            raise InputError(self.problems.get(number, missing))

    def any_block(self) -> Block:
        if self._example is None:
            cause = next(iter(self.problems.values()), "run `mpimcom run` first")
            raise InputError(f"{self.config.out}: no usable block found; {cause}")
        return self.block(self._example)

    def middle_block(self, window: Window) -> Block:
        """The block nearest to the middle of a window, among those that it touches."""

        def distance(number: int) -> int:
            own = self.own_pixels(number)
            return abs(own.y0 + own.y1 - window.y0 - window.y1) + abs(own.x0 + own.x1 - window.x0 - window.x1)

        present = [number for number in self.touching(window) if number in self.paths]
        return self.block(min(present, key=distance)) if present else self.any_block()

    def origin(self, number: int) -> tuple[int, int]:
        """The mosaic pixel (y, x) of a block's first pixel."""
        row, column = self.config.geometry(number).mosaic_offset
        return row * self.first.stamp_side, column * self.first.stamp_side

    def own_pixels(self, number: int) -> Window:
        return self.first.unpadded.scaled(self.first.stamp_side).shifted(*self.origin(number))

    @property
    def extent(self) -> Window:
        """The `Window` of all the blocks, without the padding around the mosaic."""
        return self.own_pixels(0) | self.own_pixels(self.config.blocks_per_side**2 - 1)

    @cached_property
    def projection(self) -> Projection:
        """From a block's header, where PyIMCOM rounds the config's numbers."""
        header = self.any_block().header
        return replace(self.first.projection, ra=header["CRVAL1"], dec=header["CRVAL2"])

    def window_at(self, ra: float, dec: float, size_arcsec: float) -> Window:
        """Return the `Window` of mosaic pixels for a square on the sky.

        Parameters
        ----------
        ra, dec : float
            The middle of the square, in degrees.
        size_arcsec : float
            Its side.
        """
        x, y = self.projection.to_pixel(unit_vectors(ra, dec))
        side = max(round(size_arcsec / self.first.pixel_arcsec), 1)
        window = Window.square(side).shifted(round(float(y) - (side - 1) / 2), round(float(x) - (side - 1) / 2))
        if not window & self.extent:
            centre = "{:.5f}, {:.5f}".format(*self.config.centre)
            raise ConfigError(f"RA {ra:g}, Dec {dec:g} is outside the mosaic, which is centred on {centre}")
        if side > MAX_IMAGE_SIDE and window != (useful := window & self.extent):
            log.warning("a size of %g″ is far larger than the mosaic, so it is cut to the mosaic's edges", size_arcsec)
            return useful
        return window

    def touching(self, window: Window) -> list[int]:
        """The numbers of the blocks, present or not, whose padded arrays overlap a window."""
        count, side = self.config.blocks_per_side, self.own_pixels(0).shape[0]
        reach = self.first.pixels.x1 - side
        places = Window(window.y0 - reach, window.y1, window.x0 - reach, window.x1).coarsened(side) & Window.square(
            count
        )
        return sorted(bx * count + by for by, bx in places.cells())

    def frame(self, number: int) -> Window:
        """A block's whole array, in mosaic pixels."""
        return self.first.pixels.shifted(*self.origin(number))

    def neighbours(self, number: int) -> list[int]:
        """The blocks that have computed some of a block's pixels, with itself."""
        frame = self.frame(number)
        return [other for other in self.touching(frame) if self.own_pixels(other).grown(self.config.fade) & frame]

    def _known_neighbours(self, number: int) -> list[int]:
        return [
            n for n in self.neighbours(number) if n != number and n in self.paths and self.block(n).knows_own_values
        ]

    def neighbourhood_id(self, number: int) -> str:
        """It changes when any block that a block's padding comes from is redone. They must all be there."""
        return f"{zlib.crc32(' '.join(self.block(n).content_id for n in self.neighbours(number)).encode()):08x}"

    def padding_is_current(self, number: int) -> bool:
        """Whether a shared block's padding is from the neighbours that it has now."""
        present = [n for n in self.neighbours(number) if n in self.paths]
        key = (number, *(stamp_of(self.paths[n]) for n in present))
        if key not in self._current_padding:
            shared_from = self.block(number).header.get("SHAREDOF")
            if shared_from and present == self.neighbours(number):
                self._current_padding[key] = shared_from == self.neighbourhood_id(number)
            else:
                self._current_padding[key] = all(self._holds_copy(number, n) for n in self._known_neighbours(number))
        return self._current_padding[key]

    def _holds_copy(self, number: int, other: int) -> bool:
        """Whether a block that doesn't say where its padding came from has the pixels that only `other` made."""
        place = self.frame(number) & self.own_pixels(other).grown(-self.config.fade)
        for layer in self.config.layers if place else ():
            copy, original = (self.block(n).stored(layer, 0, self._local(n, place)) for n in (number, other))
            if not np.allclose(copy, original, rtol=1e-5, atol=1e-5 * np.abs(original).max(), equal_nan=True):
                return False
        return True

    def _local(self, number: int, window: Window) -> Window:
        y, x = self.origin(number)
        return window.shifted(-y, -x)

    def _weight(self, number: int, place: Window) -> Float32:
        block = self.block(number)
        if block.knows_own_values:
            (rows, columns), (along_y, along_x) = faded_sides(block.geometry), self._local(number, place).slices
            return np.outer(rows[along_y].astype(np.float32), columns[along_x].astype(np.float32))
        weight = np.ones(place.shape, np.float32)  # it holds finished sums
        if not self.padding_is_current(number):  # but not of a neighbour that was redone, which must stand alone
            for other in self._known_neighbours(number):
                theirs = self.first.faded(self.block(other).geometry.computed).shifted(*self.origin(other)) & place
                if theirs:
                    weight[theirs.within(place)] = 0
        return weight

    def weighted(self, number: int, name: str, window: Window, target: int) -> tuple[Window, Float32, Float32]:
        """Return the part of a window that a block holds, its values times its fade weight there, and that weight."""
        block, place = self.block(number), window & self.frame(number)
        values, weight = block.own_values(name, target, self._local(number, place)), self._weight(number, place)
        return place, np.where(weight > 0, values * weight if map_kind(name) else values, np.float32(0)), weight

    def read(self, name: str, window: Window, target: int = 0) -> Float32:
        """Return part of a layer or a map as an array, which is NaN where there are no data.

        The blocks are joined whether or not `collect` has filled in their padding. Layers are in flux per native pixel.

        Parameters
        ----------
        name : str
            A layer such as "SCI", or a map such as "FIDELITY".
        window : Window
            The mosaic pixels to read.
        target : int
            The number of the target PSF, where the run has several.

        Examples
        --------
        >>> mosaic = mpimcom.Mosaic("config.json")
        >>> mosaic.read("whitenoise1", mosaic.window_at(*mosaic.config.centre, size_arcsec=5)).shape
        (128, 128)
        """
        if map_kind(name) is FLAGS:
            return self._by_weight(window, lambda block, part: block.stored(name, target, part), np.nan)
        return blanked(self.stitched(name, window, target), name, self.no_data(window))

    def no_data(self, window: Window) -> Mask:
        """Where there is a block, but no exposure."""
        return self._by_weight(window, Block.no_data, 0) > 0

    def _by_weight(self, window: Window, read: Callable[[Block, Window], Stored], missing: float) -> Float32:
        """For what can't be blended: each pixel comes from the block that has most weight there."""
        image, most = np.full(window.shape, missing, np.float32), np.zeros(window.shape, np.float32)
        for number in (number for number in self.touching(window) if number in self.paths):
            place = window & self.frame(number)
            weight, part = self._weight(number, place), place.within(window)
            np.copyto(image[part], read(self.block(number), self._local(number, place)), where=weight > most[part])
            np.maximum(most[part], weight, out=most[part])
        return image

    def stitched(self, name: str, window: Window, target: int = 0) -> Float32:
        """As `read`, but with whatever the kernel made of sky that has no data."""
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

    def preview(self, name: str, window: Window, most_pixels: int, target: int = 0) -> Float32:
        """Return a window binned down to at most `most_pixels` on a side, reading a piece at a time."""
        factor = binning(window, most_pixels)
        whole = Window(0, window.shape[0], 0, window.shape[1]).coarsened(factor)
        small = np.full(whole.shape, np.nan, np.float32)
        for piece in self.pieces(window, factor * max(2048 // factor, 1)):
            if any(number in self.paths for number in self.touching(piece)):
                place = piece.shifted(-window.y0, -window.x0).coarsened(factor)
                short = [(0, -size % factor) for size in piece.shape]
                image = np.pad(self.read(name, piece, target), short, mode="edge")
                small[place.slices] = image.reshape(place.shape[0], factor, -1, factor).mean((1, 3))
        return small
