"""Coadding a block with one of the stamp kernels."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from mpimcom.arrays import Float64, Rows
from mpimcom.coadding.reading import BlockInputs
from mpimcom.coadding.stamps.systems import SystemBuilder
from mpimcom.coadding.stamps.tasks import StampTasks
from mpimcom.geometry.block import BlockGeometry
from mpimcom.geometry.window import Cell, Window
from mpimcom.kernels.pixels import effective_coverage, one_stamp
from mpimcom.kernels.stamps.cholesky import solve_cholesky
from mpimcom.kernels.stamps.eigen import diagonalise, solve_eigen
from mpimcom.kernels.stamps.empirical import solve_empirical, solve_empirical_checked
from mpimcom.kernels.stamps.iterative import solve_iterative
from mpimcom.kernels.stamps.search import Goal
from mpimcom.kernels.stamps.selection import Selection, select
from mpimcom.kernels.stamps.system import Solution, System
from mpimcom.parallel.tasks import Fetch, Key, Result, Task
from mpimcom.parallel.workers import Workers
from mpimcom.products.assembly import Patch
from mpimcom.products.diagnostics import STAMP_ROW, add_seconds, summarise
from mpimcom.recipe.kernels import Cholesky, Eigen, Iterative
from mpimcom.recipe.maps import Map
from mpimcom.stopwatch import Stopwatch

Solved = tuple[Selection, list[Solution], Rows]  # a stamp's solution for each target, and its row of diagnostics


class StampWork(StampTasks):
    def __init__(self, geometry: BlockGeometry, inputs: BlockInputs, workers: Workers) -> None:
        self.workers = workers
        self.builder = SystemBuilder(geometry, inputs, workers) if inputs.recipe.kernel.needs_psf else None
        spectrum_size = 2 * int(np.prod(self.builder.spectrum_shape)) if self.builder else 0
        super().__init__(inputs.recipe, geometry, inputs.pixels, spectrum_size)
        self.goal = Goal(self.kernel.kappas, self.kernel.leakage_target, self.kernel.noise_ceiling)
        self.radius = self.kernel.acceptance_arcsec / geometry.pixel_arcsec
        self._unbilled: list[Stopwatch] = []  # time spent on items, which goes to the next task's stamps

    def make(self, key: Key, fetch: Fetch, out: Float64) -> None:
        assert self.builder
        self._unbilled += self.builder.make(key, fetch, out)

    def select(self, cells: list[Cell]) -> list[Selection]:
        around = (one_stamp(cells[0]) | one_stamp(cells[-1])).grown(1)
        stamps = {cell: self.pixels.take(one_stamp(cell)) for cell in around.cells()}
        return select(cells, stamps, self.geometry.stamp_side, self.recipe.grid.fade, self.radius)

    def solve(self, systems: list[System], decompositions: dict[Cell, Any]) -> list[Solution]:
        kernel, workspace = self.kernel, self.workers.workspace
        if isinstance(kernel, Cholesky):
            quality = bool({Map.LEAKAGE, Map.NOISE} & set(self.recipe.solved_maps))
            return solve_cholesky(systems, self.goal, workspace, kernel.is_mixed_precision, quality)
        (system,) = systems
        if isinstance(kernel, Eigen):
            if system.selection.cell not in decompositions:
                decompositions[system.selection.cell] = diagonalise(system)
            return [solve_eigen(system, self.goal, decompositions[system.selection.cell])]
        if isinstance(kernel, Iterative):
            return [solve_iterative(system, self.goal, self.radius, kernel.tolerance, kernel.most_steps, workspace)]
        return [solve_empirical_checked(system, self.radius, workspace)]

    def _solve_cells(self, cells: list[Cell], shared: Any) -> list[Solved]:
        start = time.perf_counter()
        solved: list[Solved] = [(selection, [], np.zeros(1, STAMP_ROW)) for selection in self.select(cells)]
        filled = [each for each in solved if len(each[0])]
        decompositions: dict[Cell, Any] = {}
        timed = 0.0
        for target in range(len(self.recipe.targets)):
            if self.builder and filled:
                blocks, spectra = shared
                systems = self.builder.systems([selection for selection, _, _ in filled], blocks, spectra, target)
                for (_, solutions, row), system, solution in zip(filled, systems, self.solve(systems, decompositions)):
                    solutions.append(solution)
                    add_seconds(row, system.watch.seconds)
                    timed += sum(system.watch.seconds.values())
        for selection, solutions, row in solved:
            if not solutions:
                solution = solve_empirical(selection, self.radius) if len(selection) else self._nothing(selection)
                solutions += [solution] * len(self.recipe.targets)
            add_seconds(row, {"other": (time.perf_counter() - start - timed) / len(solved)})
        return solved

    def _nothing(self, selection: Selection) -> Solution:
        outputs = selection.outputs.shape[0] ** 2
        return Solution(
            np.zeros((self.recipe.solved_layers, outputs)), np.ones(outputs), np.zeros(outputs), np.ones(outputs)
        )

    def _batches(self, cells: list[Cell]) -> Iterator[list[Cell]]:
        """Cholesky takes the two stamps of a row together, to share their factor."""
        if isinstance(self.kernel, Cholesky):
            return ([cell for cell in cells if cell[0] == row] for row in sorted({row for row, _ in cells}))
        return ([cell] for cell in cells)

    def run(self, task: Task, fetch: Fetch) -> Result:
        stamps = self.stamps_of(task)
        shared = self.builder.gather(task, fetch) if self.builder else None
        batches = self.workers.map_large(
            lambda cells: self._solve_cells(cells, shared), self._batches(self.cells(stamps))
        )
        solved = [each for batch in batches for each in batch]
        patch = Patch.empty(self.recipe, self.geometry, stamps, len(self.pixels.exposures))
        for each in solved:
            self._add(patch, stamps, *each)
        patch.stamp_rows = np.concatenate([row for _, _, row in solved])
        while self._unbilled:
            add_seconds(patch.stamp_rows, self._unbilled.pop().seconds)
        return Result(task.number, patch.to_arrays())

    def _add(self, patch: Patch, stamps: Window, selection: Selection, solutions: list[Solution], row: Rows) -> None:
        geometry, layers = self.geometry, self.recipe.solved_layers
        fade = geometry.fade_image(selection.outputs)
        for target, solution in enumerate(solutions):
            weights = solution.signals[layers:]
            maps = {
                Map.LEAKAGE: solution.leakage,
                Map.NOISE: solution.noise,
                Map.KAPPA: solution.kappa,
                Map.TOTAL_WEIGHT: weights.sum(0),
            }
            maps[Map.COVERAGE] = effective_coverage(weights)
            planes = np.vstack([solution.signals[:layers], *(maps[Map(letter)] for letter in self.recipe.solved_maps)])
            patch.images[target][selection.outputs.within(geometry.faded(stamps))] += (
                planes.reshape(-1, *fade.shape) * fade
            )
            y, x = selection.cell[0] - stamps.y0, selection.cell[1] - stamps.x0
            patch.weights[target, selection.exposures, y, x] = weights @ fade.ravel() / geometry.stamp_side**2
            for event, count in solution.events.items():
                row[event] += count
        row["row"], row["column"], row["rank"] = *selection.cell, self.workers.rank
        row["input_pixels"], row["exposures"] = len(selection), len(selection.exposures)
        for name in ("kappa", "leakage", "noise"):
            summarise(row, name, getattr(solutions[0], name)[None])
