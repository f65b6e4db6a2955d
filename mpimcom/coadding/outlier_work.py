"""The phase that cleans the stamp kernels' inputs. Cells of the mosaic are its tasks, and it shares no items."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from mpimcom.arrays import Complexes, Float64, Stored
from mpimcom.coadding.phases import OUTLIERS
from mpimcom.coadding.reading import BlockInputs
from mpimcom.coadding.tile_scenes import Square, SquareCleaner
from mpimcom.geometry.block import BlockGeometry
from mpimcom.kernels.pixels import BlockPixels
from mpimcom.kernels.sky.modes import Modes
from mpimcom.model.tile.frames import Frame
from mpimcom.parallel.tasks import Fetch, Item, Key, Result, Task
from mpimcom.parallel.workers import Workers
from mpimcom.products.assembly import Findings
from mpimcom.psf.spectrum import rotated_transform
from mpimcom.recipe.areas import kept_area, outlier_cells

_SECONDS_PER_PIXEL = 3e-6


class OutlierWork:
    """A cell's result depends on nothing of the block, so neighbouring blocks agree."""

    def __init__(self, geometry: BlockGeometry, inputs: BlockInputs, workers: Workers) -> None:
        self.geometry, self.inputs, self.workers = geometry, inputs, workers
        self.grid, self._cleaner = outlier_cells(inputs.recipe, geometry), SquareCleaner(inputs)
        self.cells = list(self.grid.cells.cells())

    @cached_property
    def tasks(self) -> list[Task]:
        pixels = self.inputs.pixels
        counts = [int(pixels.counts_in(self.grid.reach(*cell)).sum()) for cell in self.cells]
        return [Task(OUTLIERS[k], 0.01 + _SECONDS_PER_PIXEL * count) for k, count in enumerate(counts)]

    def item(self, key: Key) -> Item:
        raise KeyError(key)

    def make(self, key: Key, fetch: Fetch, out: Float64) -> None:
        raise KeyError(key)

    def _psf(self, exposure: int, frame: Frame, modes: Modes) -> Complexes:
        model = self.inputs.psfs[exposure].model
        psf = model.at(*frame.affine[:, 2])
        spectrum = rotated_transform(psf, model.oversampling, frame.affine[:, :2], modes.ky, modes.kx, 1e-4)
        return spectrum / (spectrum[modes.highest, 0].real if self.inputs.recipe.normalises_psf else 1)

    def run(self, task: Task, fetch: Fetch) -> Result:
        cell, grid = self.cells[OUTLIERS.index(task.number)], self.grid
        period, margin = (
            grid.period * self.geometry.native_per_pixel,
            grid.margin_arcsec / self.geometry.grid.native_arcsec,
        )
        square = Square(grid.centre(*cell), period, margin, grid.reach(*cell), *grid.edges(*cell))
        cleaned = self._cleaner.clean(square, self._psf, None, self.workers.workspace)
        arrays: dict[str, Stored] = cleaned.findings.to_arrays()
        for exposure, part in cleaned.exposures.items():
            if part.outlier_kinds is not None and part.excesses is not None:
                is_own = square.owns(self.inputs.pixels.exposures[exposure].xy[:, part.places])
                is_amended = is_own & (part.excesses != 0)
                arrays[f"dropped{exposure}"] = part.places[is_own & (part.outlier_kinds > 0)]
                arrays[f"amended{exposure}"], arrays[f"excesses{exposure}"] = (
                    part.places[is_amended],
                    part.excesses[is_amended],
                )
        return Result(task.number, arrays)

    def apply(self, results: Iterable[Result]) -> None:
        """Take the outliers out of every layer of the inputs, amend the science layer, and note what was found."""
        inputs, area, results = self.inputs, kept_area(self.inputs.recipe, self.geometry), list(results)
        kept = []
        for exposure, pixels in enumerate(inputs.pixels.exposures):
            is_kept, values = np.ones(pixels.xy.shape[1], bool), pixels.values.copy()
            for arrays in (result.arrays for result in results if f"dropped{exposure}" in result.arrays):
                is_kept[arrays[f"dropped{exposure}"]] = False
                values[0, arrays[f"amended{exposure}"]] -= arrays[f"excesses{exposure}"]
            kept.append(replace(pixels, values=values).only(is_kept, inputs.pixels.area, area))
        inputs.pixels = BlockPixels(kept, area, inputs.pixels.layers)
        found = Findings.joined([Findings.from_arrays(result.arrays) for result in results])
        inputs.findings = found.within(area.scaled(self.geometry.stamp_side))
