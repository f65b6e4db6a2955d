"""A block's 2×2 groups of output stamps as tasks, and the PSF groups and bundles of A that they share."""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from mpimcom.geometry.block import BlockGeometry
from mpimcom.geometry.window import Cell, Window
from mpimcom.kernels.pixels import BlockPixels
from mpimcom.kernels.stamps.submatrices import Bundle, group_stamps
from mpimcom.parallel.tasks import Item, Key, Task
from mpimcom.recipe.kernels import StampKernel, submatrix_seconds
from mpimcom.recipe.recipe import Recipe

_STRIP = 2  # groups; narrow, so that what waits in the store for the next row is little


def snake(groups: Window) -> Iterator[Cell]:
    """Go up one strip and down the next, and to and fro inside each, so that each group adjoins the last."""
    for strip, left in enumerate(range(groups.x0, groups.x1, _STRIP)):
        columns = range(left, min(left + _STRIP, groups.x1))
        for step, row in enumerate(groups.rows[:: -1 if strip % 2 else 1].tolist()):
            yield from ((row, column) for column in columns[:: -1 if step % 2 else 1])


def bundle(kernel: StampKernel, geometry: BlockGeometry, pixels: BlockPixels, first: Cell, second: Cell) -> Bundle:
    circles = kernel.uses_circles
    reach = 1 if circles and 2 * kernel.acceptance_arcsec <= geometry.stamp_arcsec else 2
    return Bundle(pixels, first, second, reach, kernel.acceptance_arcsec / geometry.pixel_arcsec, circles)


class StampTasks:
    """Item keys are ("psf", group) and ("A", group, group). `spectrum_size` is the float64 values in one PSF."""

    def __init__(self, recipe: Recipe, geometry: BlockGeometry, pixels: BlockPixels, spectrum_size: int) -> None:
        self.geometry, self.pixels, self.spectrum_size = geometry, pixels, spectrum_size
        assert isinstance(recipe.kernel, StampKernel)
        self.recipe = recipe
        self.kernel = recipe.kernel
        self._items: dict[Key, Item] = {}
        self._row_length = geometry.stamps.x1 // 2

    def stamps_of(self, task: Task) -> Window:
        return Window.around(*divmod(task.number, self._row_length), 0).scaled(2)

    def cells(self, stamps: Window) -> list[Cell]:
        return [cell for cell in stamps.cells() if self.geometry.wanted[cell]]

    @cached_property
    def tasks(self) -> list[Task]:
        geometry, shares = self.geometry, self.kernel.neighbour_shares(self.geometry)
        totals, inner = self.pixels.counts.sum(0), self.pixels.area.grown(-1)
        inputs = sum(
            shares[j, i] * totals[inner.shifted(j - 1, i - 1).within(self.pixels.area)] for j, i in np.ndindex(3, 3)
        )
        seconds = self.kernel.stamp_seconds(geometry, inputs, self.recipe.demand)
        tasks = []
        for row, column in snake(geometry.computed.coarsened(2)):
            if cells := self.cells(Window.around(row, column, 0).scaled(2)):
                groups = list(Window(row, row + 2, column, column + 2).cells()) if self.kernel.needs_psf else []
                needs: list[Key] = [("psf", group) for group in groups]
                needs += [("A", *pair) for pair in combinations_with_replacement(groups, 2)]
                cost = sum(seconds[y - inner.y0, x - inner.x0] for y, x in cells)
                cost += 0.6 * sum(self.item(key).cost for key in needs)  # the rest comes from a neighbour
                tasks.append(Task(row * self._row_length + column, float(cost), tuple(needs), len(cells)))
        return tasks

    def item(self, key: Key) -> Item:
        if key not in self._items:
            assert isinstance(key, tuple)
            exposures = [len(self.pixels.present(group_stamps(group))) for group in key[1:]]
            if key[0] == "psf":
                self._items[key] = Item(exposures[0] * self.spectrum_size, 5e-3 * exposures[0], 0)
            else:
                size = bundle(self.kernel, self.geometry, self.pixels, *key[1:]).size
                psf_pairs = exposures[0] * exposures[1] / (2 if key[1] == key[2] else 1)
                self._items[key] = Item(size, submatrix_seconds(size, psf_pairs), 1)
        return self._items[key]
