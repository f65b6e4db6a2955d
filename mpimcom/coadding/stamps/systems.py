"""Building the linear systems of a block's stamps from its pixels and PSFs."""

from collections.abc import Mapping

import numpy as np

from mpimcom.arrays import Complexes, Float64
from mpimcom.coadding.reading import BlockInputs
from mpimcom.coadding.stamps.tasks import bundle
from mpimcom.geometry.block import BlockGeometry
from mpimcom.geometry.window import Cell
from mpimcom.kernels.stamps.selection import Selection
from mpimcom.kernels.stamps.submatrices import group_stamps
from mpimcom.kernels.stamps.system import System, fill_b
from mpimcom.parallel.tasks import Fetch, Key, Task
from mpimcom.parallel.workers import Workers
from mpimcom.psf.lattice import Lattice
from mpimcom.psf.overlap import Overlaps
from mpimcom.recipe.kernels import StampKernel
from mpimcom.stopwatch import Stopwatch

_LEAST_DROPPED_POWER = 3e-10
_DROPPED_POWER_PER_KAPPA = 1e-5  # cut power acts as a change in κ
_DROPPED_WITHOUT_INVERSE = 5e-9  # no exact solve amplifies it

Blocks = Mapping[tuple[Cell, Cell], Float64]


class SystemBuilder:
    def __init__(self, geometry: BlockGeometry, inputs: BlockInputs, workers: Workers) -> None:
        self.geometry, self.inputs, self.workers = geometry, inputs, workers
        recipe = inputs.recipe
        assert isinstance(recipe.kernel, StampKernel)
        self.kernel = recipe.kernel
        self.lattice = Lattice(*recipe.targets.sampling)
        self.samples_per_pixel = geometry.native_per_pixel * self.lattice.oversampling
        dropped = max(_LEAST_DROPPED_POWER, _DROPPED_POWER_PER_KAPPA * min(recipe.kernel.kappas[0], 1e-3))
        self.overlaps = Overlaps(self.lattice, _DROPPED_WITHOUT_INVERSE if self.kernel.uses_circles else dropped)
        targets = recipe.targets.sampled()
        self.norms = [
            self.overlaps.norm(self.overlaps.spectrum(target, self.overlaps.period // 2)) for target in targets
        ]

        def band(exposure: int) -> int:
            around = inputs.psfs[exposure].to_detector.bounds
            samples = self._sample(exposure, (around.x0 + around.x1) / 2, (around.y0 + around.y1) / 2)
            return self.overlaps.spectrum(samples).shape[1] - 1

        self.band = max(workers.map(band, range(len(inputs.psfs))), default=1)
        self.targets = [self.overlaps.spectrum(target, self.band) for target in targets]
        self.spectrum_shape = (2 * self.band + 1, self.band + 1)

    def _sample(self, exposure: int, x: float, y: float) -> Float64:
        psf = self.inputs.psfs[exposure]
        return psf.root_weight * self.lattice.sample(*psf.at(x, y))

    def _spectra(self, flat: Float64) -> Complexes:
        return flat.view(complex).reshape(-1, *self.spectrum_shape)

    def make(self, key: Key, fetch: Fetch, out: Float64) -> list[Stopwatch]:
        assert isinstance(key, tuple)
        if not out.size:
            return []
        pixels, side = self.inputs.pixels, self.geometry.stamp_side
        if key[0] == "A":
            spectra = self._spectra(fetch(("psf", key[1]))), self._spectra(fetch(("psf", key[2])))
            penalty = self.kernel.flat_penalty
            layout = bundle(self.kernel, self.geometry, pixels, *key[1:])
            return layout.build(spectra, self.overlaps, side, self.samples_per_pixel, penalty, out, self.workers.map)
        y, x = 2 * side * np.array(key[1]) - 0.5  # the corner that the group's four stamps share
        present = pixels.present(group_stamps(key[1]))

        def transform(slot: int) -> Stopwatch:
            with (watch := Stopwatch())("psf"):
                self._spectra(out)[slot] = self.overlaps.spectrum(self._sample(present[slot], x, y), self.band)
            return watch

        return self.workers.map(transform, range(len(present)))

    def gather(self, task: Task, fetch: Fetch) -> tuple[Blocks, dict[Cell, dict[int, Complexes]]]:
        """Return a task's submatrices, and its PSFs by group and exposure."""
        blocks: dict[tuple[Cell, Cell], Float64] = {}
        spectra, pixels = {}, self.inputs.pixels
        for key in task.needs:
            assert isinstance(key, tuple)
            if key[0] == "A":
                blocks |= bundle(self.kernel, self.geometry, pixels, *key[1:]).blocks(fetch(key))
            else:
                spectra[key[1]] = dict(zip(pixels.present(group_stamps(key[1])).tolist(), self._spectra(fetch(key))))
        return blocks, spectra

    def systems(
        self, selections: list[Selection], blocks: Blocks, spectra: dict[Cell, dict[int, Complexes]], target: int
    ) -> list[System]:
        """Each `b` lives in the thread's workspace, until its next call."""
        reach = (2 * self.geometry.stamp_side + self.geometry.grid.fade) * self.samples_per_pixel
        lags = self.overlaps.lags(-reach, reach, -reach, reach)
        buffers = [
            self.workers.workspace.array(f"b{k}", (len(selection), *selection.outputs.shape))
            for k, selection in enumerate(selections)
        ]
        watch = Stopwatch()

        def table(group: Cell, exposure: int) -> Float64:
            with watch("overlaps"):
                return self.overlaps.table(spectra[group][exposure], self.targets[target], lags)

        with watch("b"):
            fill_b(selections, table, lags, self.samples_per_pixel, buffers)
        systems = [System(selection, blocks, b, self.norms[target]) for selection, b in zip(selections, buffers)]
        for system in systems:
            system.watch.seconds.update({phase: seconds / len(systems) for phase, seconds in watch.seconds.items()})
        return systems
