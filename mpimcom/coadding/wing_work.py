"""The phase of PSFSPLIT: fit the sky with the whole PSFs, and take from each pixel what their wings put there.

The stamp kernels then coadd with the cores alone. Cells of the mosaic are the tasks, and no item is shared.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from mpimcom.arrays import Complexes, Float64, Integers, Stored
from mpimcom.coadding.phases import WINGS
from mpimcom.coadding.reading import BlockInputs, PlacedPsf
from mpimcom.geometry.block import BlockGeometry
from mpimcom.kernels.pixels import BlockPixels
from mpimcom.kernels.sky.modes import Modes, band_limit
from mpimcom.kernels.sky.views import in_square, taper
from mpimcom.kernels.sky.wings import wing_light
from mpimcom.parallel.tasks import Fetch, Item, Key, Result, Task
from mpimcom.parallel.workers import Workers
from mpimcom.psf.spectrum import rotated_transform
from mpimcom.recipe.areas import wing_cells

_DROPPED_POWER = 1e-5
_SECONDS_PER_VALUE = 4e-6


def _with_unit_sum(psf: PlacedPsf) -> PlacedPsf:
    """PSFNORM is for the whole PSF, at every place. Its core must then be left with less."""
    planes, sums = psf.model.planes, psf.model.planes.sum((1, 2), keepdims=True)
    even = planes - (np.arange(len(planes)) > 0)[:, None, None] * sums / sums[0] * planes[0]
    return replace(psf, model=replace(psf.model, planes=even / sums[0]))


class WingWork:
    def __init__(self, geometry: BlockGeometry, inputs: BlockInputs, workers: Workers) -> None:
        assert inputs.recipe.psf_core
        self.geometry = geometry
        self.inputs = inputs
        self.workers = workers
        self.grid = wing_cells(inputs.recipe, geometry)
        self.cells = list(self.grid.cells.cells())
        period = self.grid.period * geometry.native_per_pixel
        self.wholes = [_with_unit_sum(psf) if inputs.recipe.normalises_psf else psf for psf in inputs.psfs]
        self.cores = [replace(psf, model=psf.model.core(*inputs.recipe.psf_core)) for psf in self.wholes]

        bands = [band_limit(psf.model.planes[0], psf.model.oversampling, _DROPPED_POWER) for psf in inputs.psfs]
        self.modes = Modes(period, int(max(bands, default=1) * period))

    @cached_property
    def tasks(self) -> list[Task]:
        pixels = self.inputs.pixels
        sizes = [int(pixels.counts_in(self.grid.reach(*cell)).sum()) * pixels.layers for cell in self.cells]
        return [Task(WINGS[k], 0.01 + _SECONDS_PER_VALUE * size) for k, size in enumerate(sizes)]

    def item(self, key: Key) -> Item:
        raise KeyError(key)

    def make(self, key: Key, fetch: Fetch, out: Float64) -> None:
        raise KeyError(key)

    def _inside(self, cell: tuple[int, int], exposure: int) -> tuple[Integers, Float64]:
        places = self.inputs.pixels.places(self.grid.reach(*cell), exposure)
        xy = self.inputs.pixels.exposures[exposure].xy.take(places, 1) - np.array(self.grid.centre(*cell))[:, None]
        inside = in_square(xy, self.grid.period)
        return places[inside], xy.take(inside, 1) * self.geometry.native_per_pixel

    def _spectra(self, cell: tuple[int, int], exposure: int) -> tuple[Complexes, Complexes]:
        """Of the whole PSF and of its wings."""
        modes, spectra = self.modes, []
        for psf in (self.wholes[exposure], self.cores[exposure]):
            samples, to_detector = psf.at(*self.grid.centre(*cell))
            spectrum = rotated_transform(samples, psf.model.oversampling, to_detector, modes.ky, modes.kx)
            spectra.append((spectrum * modes.soft_edge * psf.root_weight).astype(np.complex64))
        return spectra[0], spectra[0] - spectra[1]

    def run(self, task: Task, fetch: Fetch) -> Result:
        cell, pixels = self.cells[WINGS.index(task.number)], self.inputs.pixels
        found = {each: self._inside(cell, each) for each in pixels.present(self.grid.reach(*cell)).tolist()}
        if not (found := {each: pair for each, pair in found.items() if pair[0].size}):
            return Result(task.number, {})
        margin = self.grid.margin_arcsec / self.geometry.grid.native_arcsec
        values = [
            pixels.exposures[each].values[:, places] * taper(xy, self.modes.period, margin)
            for each, (places, xy) in found.items()
        ]
        spectra = self.workers.map(lambda each: self._spectra(cell, each), found)
        steps, workspace = self.inputs.recipe.sky.most_steps, self.workers.workspace
        positions = [xy for _, xy in found.values()]
        light = wing_light(self.modes, positions, spectra, values, steps, workspace, self.workers.map)
        low, high = (np.array(corner)[:, None] for corner in self.grid.edges(*cell))
        arrays: dict[str, Stored] = {}
        for (each, (places, _)), wings in zip(found.items(), light):
            xy = pixels.exposures[each].xy[:, places]
            is_own = ((xy >= low) & (xy < high)).all(0)
            arrays |= {f"places{each}": places[is_own], f"wings{each}": wings[:, is_own]}
        return Result(task.number, arrays)

    def apply(self, results: Iterable[Result]) -> None:
        inputs, area = self.inputs, self.inputs.recipe.kernel.input_area(self.geometry)
        exposures = [replace(pixels, values=pixels.values.copy()) for pixels in inputs.pixels.exposures]
        for result in results:
            for each, pixels in enumerate(exposures):
                if f"places{each}" in result.arrays:
                    pixels.values[:, result.arrays[f"places{each}"]] -= result.arrays[f"wings{each}"]
        inner = [pixels.only(np.ones(pixels.xy.shape[1], bool), inputs.pixels.area, area) for pixels in exposures]
        inputs.pixels, inputs.psfs = BlockPixels(inner, area, inputs.pixels.layers), self.cores
