"""Coadding a block with the Sky kernel: its tiles are the tasks, and each exposure's PSF transforms are an item."""

import logging
import math
import time
from collections import deque
from contextlib import suppress
from functools import cached_property
from typing import cast

import numpy as np

from mpimcom.arrays import Complexes, Float32, Float64, Rows
from mpimcom.coadding import costs
from mpimcom.coadding.reading import BlockInputs
from mpimcom.coadding.targets import psf_lattice, sampled_targets
from mpimcom.errors import MpimcomError
from mpimcom.geometry.block import BlockGeometry
from mpimcom.geometry.tiles import TileGrid
from mpimcom.geometry.window import Window
from mpimcom.instruments.roman.facts import NATIVE_PIXEL_ARCSEC
from mpimcom.kernels.sky.basis import LEAST_KAPPA, SkyBasis
from mpimcom.kernels.sky.coadd import Request, TileCoadd, coadd_tile, stamp_weights
from mpimcom.kernels.sky.cpu import Cpu
from mpimcom.kernels.sky.modes import band_limit
from mpimcom.kernels.sky.operator import View
from mpimcom.kernels.sky.tile import Tile
from mpimcom.kernels.sky.variation import NodeGrid
from mpimcom.kernels.sky.views import Samples, cut_views
from mpimcom.parallel.tasks import Fetch, Item, Key, Result, Task
from mpimcom.parallel.workers import Workers
from mpimcom.products.assembly import Patch
from mpimcom.products.diagnostics import STAMP_ROW, TILE_ROW, add_seconds, summarise
from mpimcom.psf.model import NEGLIGIBLE_LIGHT
from mpimcom.stopwatch import Stopwatch

log = logging.getLogger(__name__)

_WIDE_PSF = 48  # native pixels, beyond which it pays not to sample a PSF on the lattice
_PROBE_TOLERANCE = 0.02  # for the layer that only shows how the noise is correlated


class SkyWork:
    def __init__(self, geometry: BlockGeometry, inputs: BlockInputs, workers: Workers) -> None:
        self.geometry, self.config, self.inputs, self.workers = geometry, geometry.config, inputs, workers
        self.pixels, self.grid, self.lattice = inputs.pixels, TileGrid(geometry), psf_lattice(geometry.config)
        self._psf_seconds: deque[float] = deque()  # that no task has counted yet
        self.nodes = {
            exposure: self._node_grid(exposure) for exposure in self.pixels.present(self.pixels.area).tolist()
        }
        period = self.grid.period * geometry.native_per_pixel
        self.basis = SkyBasis(self.lattice, period, workers.map(self._band, self.nodes), sampled_targets(self.config))
        self.kappa = max(self.config.kappas[0], LEAST_KAPPA)
        if self.kappa > self.config.kappas[0] and workers.rank == 0:
            log.warning("the Sky kernel uses κ/C = %g, its lowest, in place of KAPPAC", self.kappa)

    def _node_grid(self, exposure: int) -> NodeGrid:
        geometry, area = self.geometry, self.pixels.area
        reached = Window.bounding(*np.nonzero(self.pixels.counts[exposure])).shifted(area.y0, area.x0)
        box = reached.scaled(geometry.stamp_side).grown(math.ceil(2 / geometry.pixel_arcsec))
        return NodeGrid.over(box, geometry.native_per_pixel)

    def _is_whole(self, exposure: int) -> bool:
        """Whether the PSF is wide, and yet the lattice would cut nothing off it."""
        side = self.config.psf_side
        return side > _WIDE_PSF and self.inputs.psfs[exposure].model.reach(NEGLIGIBLE_LIGHT) <= side / 2

    def _band(self, exposure: int) -> float:
        samples = self.lattice.sample(*self.inputs.psfs[exposure].at(*self.nodes[exposure].centre))
        return band_limit(samples, self.lattice.oversampling)

    def _exposures_of(self, task: Task) -> list[int]:
        return cast(list[int], list(task.needs))

    @cached_property
    def tasks(self) -> list[Task]:
        tasks, area = [], costs.stamp_area(self.geometry)
        for number, tile in enumerate(self.grid.tiles):
            if stamps := int(self.geometry.wanted[(tile & self.geometry.computed).slices].sum()):
                depth = self.pixels.counts_in(self.grid.reach(tile)).sum(0).mean() / area
                needs = tuple(self.pixels.present(self.grid.reach(tile)).tolist())
                tasks.append(Task(number, float(costs.tile_seconds(self.geometry, depth)), needs, stamps))
        return tasks

    def item(self, key: Key) -> Item:
        """A complex64 takes the room of one float64."""
        nodes = self.nodes[cast(int, key)].count ** 2
        return Item(nodes * math.prod(self.basis.modes.shape), 0.01 * nodes, 0)

    def _spectra(self, item: Float64) -> Complexes:
        return item.view(np.complex64).reshape(-1, *self.basis.modes.shape)

    def make(self, key: Key, fetch: Fetch, out: Float64) -> None:
        exposure = cast(int, key)
        psf, is_whole = self.inputs.psfs[exposure], self._is_whole(exposure)

        def transform(point: tuple[float, float]) -> Complexes:
            if is_whole:
                return psf.gain * self.basis.transform_whole(*psf.at(*point))
            return psf.gain * self.basis.transform(self.lattice.sample(*psf.at(*point)))

        start = time.perf_counter()
        self._spectra(out)[:] = self.workers.map(transform, self.nodes[exposure].points())
        self._psf_seconds.append(time.perf_counter() - start)

    def _samples(self, square: Window, exposure: int, fetch: Fetch) -> Samples:
        centre, pixels = self.grid.centre(square), self.pixels.take(self.grid.reach(square), [exposure])
        xy = (pixels.xy - np.array(centre)[:, None]) * self.geometry.native_per_pixel
        psf = self.nodes[exposure].series(self._spectra(fetch(exposure)), *centre, self.grid.period)
        return Samples(xy, pixels.values, psf, self.pixels.gains[exposure])

    def views(self, task: Task, fetch: Fetch) -> tuple[list[View], list[Float32]]:
        samples = (self._samples(self.grid.tiles[task.number], each, fetch) for each in self._exposures_of(task))
        return cut_views(samples, self.basis.modes.period, self.config.margin_arcsec / NATIVE_PIXEL_ARCSEC)

    def tile(self, views: list[View], target: int, reach: float) -> Tile:
        basis, precision = self.basis, np.float64 if self.config.precision == "float64" else np.float32
        kappa, backend = self.kappa * basis.norms[target], Cpu(precision, self.workers.workspace)
        return Tile(basis.modes, views, basis.targets[target], kappa, self.config.sky_steps, backend, reach)

    def _request(self, task: Task, target: int) -> Request:
        geometry, square = self.geometry, self.grid.tiles[task.number]
        pixels, (x0, y0) = geometry.faded(square & geometry.computed), self.grid.centre(square)
        x, y = (pixels.columns - x0) * geometry.native_per_pixel, (pixels.rows - y0) * geometry.native_per_pixel
        seed = geometry.number * self.grid.count + task.number
        tolerances = [self.config.sky_tolerance] * len(self.config.layers) + [_PROBE_TOLERANCE]
        return Request(x, y, self.config.solved_maps, self.basis.norms[target], tolerances, seed)

    def _coadd(self, task: Task, views: list[View], values: list[Float32], target: int, watch: Stopwatch) -> TileCoadd:
        """A tile that does not converge is left to DQ. Where nothing would show it, it fails the block."""
        request, square = self._request(task, target), self.grid.tiles[task.number]
        tile = self.tile(views, target, float(np.abs([*request.x, *request.y]).max()))

        def report(share: float) -> None:
            self.workers.underway(task, (target + share) / self.config.target_count)

        made = coadd_tile(tile, values, request, self.workers.map, watch, report)
        if not (made.converged or ("Q" in self.config.maps and math.isfinite(made.residual))):
            raise MpimcomError(
                f"the Sky kernel did not converge in {tile.most_steps} steps on the tile at stamp row {square.y0}, "
                f"column {square.x0} (residual {made.residual:.1e}); "
                "raise SKYMAXITER or KAPPAC, or add Q to OUTMAPS to have such a tile flagged"
            )
        return made

    def _weights(self, task: Task, stamps: Window, fetch: Fetch) -> Float64:
        throughputs = np.zeros(len(self.pixels.exposures))
        for exposure in self._exposures_of(task):
            throughputs[exposure] = self.basis.total(self._spectra(fetch(exposure)))
        return stamp_weights(self.pixels.counts_in(stamps).astype(float), throughputs, self.pixels.gains)

    def run(self, task: Task, fetch: Fetch) -> Result:
        geometry = self.geometry
        stamps = self.grid.tiles[task.number] & geometry.computed
        wanted = geometry.wanted[stamps.slices]
        patch = Patch.empty(geometry, stamps, len(self.pixels.exposures))
        patch.tile_rows = np.zeros(self.config.target_count, TILE_ROW)
        watch = Stopwatch()
        with watch("other"):
            views, values = self.views(task, fetch)
            weights = self._weights(task, stamps, fetch) * wanted
            for target, row in enumerate(patch.tile_rows):
                start = time.perf_counter()
                if views:
                    made = self._coadd(task, views, values, target, watch)
                    patch.images[target], patch.unconverged[target] = made.images, not made.converged
                    row["iterations"], row["map_iterations"] = made.iterations, made.map_iterations
                    row["residual"], row["error"] = made.residual, made.error
                    row["float64"] = self.config.precision == "float64"
                elif "U" in self.config.solved_maps:
                    patch.images[target, self.config.solved_layers + self.config.solved_maps.index("U")] = 1
                patch.weights[target] = weights * self.basis.total(self.basis.targets[target])
                row["row"], row["column"], (row["rows"], row["columns"]) = stamps.y0, stamps.x0, stamps.shape
                row["target"], row["rank"], row["seconds"] = target, self.workers.rank, time.perf_counter() - start
                row["exposures"], row["input_pixels"] = len(views), sum(view.xy.shape[1] for view in views)
            patch.stamp_rows = self._stamp_rows(stamps, patch.images[0])[wanted.ravel()]
            patch.images *= geometry.summed_fade(stamps).astype(np.float32)
        with suppress(IndexError):
            while True:
                watch.seconds["psf"] += self._psf_seconds.pop()
        add_seconds(patch.stamp_rows, watch.seconds)
        return Result(task.number, patch.to_arrays())

    def _stamp_rows(self, stamps: Window, images: Float32) -> Rows:
        side, counts = self.geometry.stamp_side, self.pixels.counts_in(stamps)
        rows = np.zeros(math.prod(stamps.shape), STAMP_ROW)
        rows["row"], rows["column"] = np.array(list(stamps.cells())).T
        rows["rank"], rows["input_pixels"] = self.workers.rank, counts.sum(0).ravel()
        rows["exposures"] = np.count_nonzero(counts, axis=0).ravel()
        summarise(rows, "kappa", np.array([[self.kappa * self.basis.norms[0] / self.lattice.oversampling**2]]))
        for letter, name in (("U", "leakage"), ("S", "noise")):
            values = np.array([[np.nan]])
            if letter in self.config.solved_maps:
                image = images[self.config.solved_layers + self.config.solved_maps.index(letter)]
                image = image[stamps.scaled(side).within(self.geometry.faded(stamps))]
                values = image.reshape(stamps.shape[0], side, -1, side).swapaxes(1, 2).reshape(len(rows), -1)
            summarise(rows, name, values)
        return rows
