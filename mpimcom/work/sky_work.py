"""Coadding a block with the Sky kernel: its tiles are the tasks, and each exposure's PSF transforms are an item."""

import logging
import math
import time
from functools import cached_property
from typing import Any

import numpy as np

from mpimcom.arrays import Array
from mpimcom.errors import MpimcomError
from mpimcom.geometry.block import BlockGeometry
from mpimcom.geometry.tiles import TileGrid
from mpimcom.geometry.window import Window
from mpimcom.instrument import NATIVE_PIXEL_ARCSEC
from mpimcom.kernels.sky.maps import coverage_map, leakage_map, noise_map
from mpimcom.kernels.sky.modes import Modes, Waves, band_limit
from mpimcom.kernels.sky.operator import View
from mpimcom.kernels.sky.solver import Solved
from mpimcom.kernels.sky.tile import TAPER, Tile, scattered_order, taper
from mpimcom.kernels.sky.variation import NodeGrid, needed_terms
from mpimcom.parallel.tasks import Fetch, Item, Key, Result, Task
from mpimcom.products.assembly import Patch
from mpimcom.products.diagnostics import STAMP_ROW, TILE_ROW, add_seconds, summarise
from mpimcom.stopwatch import Stopwatch
from mpimcom.work import costs
from mpimcom.work.reading import BlockInputs
from mpimcom.work.targets import psf_lattice, sampled_targets
from mpimcom.work.workers import Workers

log = logging.getLogger(__name__)

LEAST_KAPPA = 1e-6  # κ/C. A tile has more modes than its data fix, so it needs some κ
_QUADRATIC_ARCSEC = 150  # the widest stretch over which three nodes follow a PSF
_TOTAL_WEIGHT_TOLERANCE = 1e-4


class SkyWork:
    def __init__(self, geometry: BlockGeometry, inputs: BlockInputs, workers: Workers) -> None:
        self.geometry, self.config, self.inputs, self.workers = geometry, geometry.config, inputs, workers
        self.pixels, self.grid, self.lattice = inputs.pixels, TileGrid(geometry), psf_lattice(geometry.config)
        self._watch = Stopwatch()
        self.nodes = {e: self._node_grid(e) for e in self.pixels.present(self.pixels.area).tolist()}
        oversampling, targets = self.lattice.oversampling, sampled_targets(self.config)
        bands = workers.map(lambda e: band_limit(self._sample(e, *self.nodes[e].centre), oversampling), self.nodes)
        period = self.grid.period * geometry.native_per_pixel
        self.modes = Modes(period, int(max(bands, default=1) * period))
        self._transformer = self.modes.transformer(self.lattice)
        self._penalty = self.lattice.penalty(self.modes.ky, self.modes.kx)
        exact = self.modes.transformer(self.lattice, np.complex128)
        self.targets = [exact.transform(target) * self._penalty for target in targets]
        # C is the part inside the band, which AMPPEN changes, and the rest, which it leaves alone.
        self.norms = [
            (target**2).sum() * oversampling**2
            + (self.modes.norm(spectrum) ** 2 - self.modes.norm(spectrum / self._penalty) ** 2) / period**2
            for target, spectrum in zip(targets, self.targets)
        ]
        self.kappa = max(self.config.kappas[0], LEAST_KAPPA)
        if self.kappa > self.config.kappas[0] and workers.rank == 0:
            log.warning("the Sky kernel uses κ/C = %g, its lowest, in place of KAPPAC", self.kappa)

    def _node_grid(self, exposure: int) -> NodeGrid:
        geometry, area = self.geometry, self.pixels.area
        reached = Window.bounding(*np.nonzero(self.pixels.counts[exposure])).shifted(area.y0, area.x0)
        box = reached.scaled(geometry.stamp_side).grown(math.ceil(2 / geometry.pixel_arcsec))
        count = 3 + int(max(box.shape) * geometry.pixel_arcsec / _QUADRATIC_ARCSEC)
        return NodeGrid(
            ((box.x0 + box.x1) / 2, (box.y0 + box.y1) / 2), (box.shape[1] / 2, box.shape[0] / 2), min(count, 6)
        )

    def _sample(self, exposure: int, x: float, y: float) -> Array:
        return self.lattice.sample(*self.inputs.psfs[exposure].at(x, y))

    def _reach(self, tile: Window) -> Window:
        return tile.grown(math.ceil(self.grid.margin / self.geometry.stamp_side))

    @cached_property
    def tasks(self) -> list[Task]:
        tasks, area = [], costs.stamp_area(self.geometry)
        for number, tile in enumerate(self.grid.tiles):
            if stamps := int(self.geometry.wanted[(tile & self.geometry.computed).slices].sum()):
                depth = self.pixels.counts_in(self._reach(tile)).sum(0).mean() / area
                needs = tuple(self.pixels.present(self._reach(tile)).tolist())
                tasks.append(Task(number, float(costs.tile_seconds(self.geometry, depth)), needs, stamps))
        return tasks

    def item(self, key: Key) -> Item:
        """A complex64 takes the room of one float64."""
        assert isinstance(key, int)
        nodes = self.nodes[key].count ** 2
        return Item(nodes * math.prod(self.modes.shape), 0.01 * nodes, 0)

    def make(self, key: Key, fetch: Fetch, out: Array) -> None:
        assert isinstance(key, int)
        with self._watch("psf"):
            points = self.nodes[key].points()
            spectra = self.workers.map(lambda point: self._transformer.transform(self._sample(key, *point)), points)
            out.view(np.complex64).reshape(-1, *self.modes.shape)[:] = spectra * (self._penalty * self.modes.soft_edge)

    def views(self, tile: Window, exposures: tuple[Key, ...], fetch: Fetch) -> tuple[list[View], list[Array]]:
        """Return the exposures that have pixels in a tile's square, and their tapered layers, a layer of ones last."""
        centre, period = self.grid.centre(tile), self.modes.period
        width = min(TAPER, self.config.margin_arcsec / NATIVE_PIXEL_ARCSEC / 2)
        positions, series, values = [], [], []
        for exposure in exposures:
            assert isinstance(exposure, int)
            pixels = self.pixels.take(self._reach(tile), [exposure])
            xy = (pixels.xy - np.array(centre)[:, None]) * self.geometry.native_per_pixel
            if (inside := np.flatnonzero((np.abs(xy) < period / 2).all(0))).size:
                inside = inside[scattered_order(inside.size)]
                positions.append(xy.take(inside, axis=1))
                layers = np.vstack([pixels.values.take(inside, axis=1), np.ones(inside.size, np.float32)])
                values.append(layers * taper(positions[-1], period, width).astype(np.float32))
                weights = self.nodes[exposure].taylor(*centre, self.grid.period).astype(np.float32)
                terms = weights @ fetch(exposure).view(np.float32).reshape(weights.shape[1], -1)
                series.append(terms.view(np.complex64).reshape(-1, *self.modes.shape))
        count = needed_terms(series) if series else 0
        return [View(xy, terms[:count].copy()) for xy, terms in zip(positions, series)], values

    def tile(self, views: list[View], target: int) -> Tile:
        kappa, float64 = self.kappa * self.norms[target], self.config.precision == "float64"
        return Tile(
            self.modes,
            views,
            self.targets[target],
            kappa,
            self.config.sky_steps,
            self.workers.workspace,
            float64,
            self.workers.map,
        )

    def _require_converged(self, square: Window, solves: list[Solved]) -> None:
        for solved in solves:
            if not solved.error <= 1:
                raise MpimcomError(
                    f"the Sky kernel did not converge in {solved.iterations} steps on the tile at stamp row "
                    f"{square.y0}, column {square.x0} (residual {solved.residual:.1e}); raise SKYMAXITER or KAPPAC"
                )

    def _coadd(self, task: Task, tile: Tile, values: list[Array], target: int, images: Array, row: Any) -> None:
        """Fill the unfaded layers and maps of one target."""
        config, geometry, mapper = self.config, self.geometry, self.workers.map
        square, count = self.grid.tiles[task.number], len(config.layers)
        pixels, (x0, y0) = geometry.faded(square & geometry.computed), self.grid.centre(square)
        x, y = (pixels.columns - x0) * geometry.native_per_pixel, (pixels.rows - y0) * geometry.native_per_pixel
        outputs = Waves(self.modes, x, y, tile.exact.complex.type)
        plane = {letter: count + k for k, letter in enumerate(config.maps)}

        def coadd(layer: int) -> Solved:
            tolerance = config.sky_tolerance if layer < count else _TOTAL_WEIGHT_TOLERANCE
            solved = tile.coadd([part[layer] for part in values], tolerance)
            images[layer if layer < count else plane["T"]] = outputs.image(solved.sky)
            return solved

        with self._watch("solve"):
            solves = mapper(coadd, range(count + ("T" in plane)))
        self._require_converged(square, solves)
        seed = geometry.number * len(self.grid.tiles) + task.number
        rough: list[Solved] = []
        with self._watch("maps"):
            if "U" in plane:
                pixel, norm = geometry.native_per_pixel, self.norms[target]
                images[plane["U"]], rough = leakage_map(tile, outputs, pixel, norm, seed, mapper)
            if "S" in plane:
                images[plane["S"]], more = noise_map(tile, x, y, seed, mapper)
                rough += more
            if "N" in plane:
                images[plane["N"]] = coverage_map(tile, outputs)
        self._require_converged(square, rough)
        row["iterations"], row["float64"] = max(solved.iterations for solved in solves), tile.float64
        row["map_iterations"] = max((solved.iterations for solved in rough), default=0)
        row["residual"] = max(solved.residual for solved in solves)
        row["error"] = max(solved.error for solved in solves[:count]) * config.sky_tolerance

    def _weights(self, task: Task, stamps: Window, fetch: Fetch) -> Array:
        """INWEIGHT for a target of unit sum: by pixel count and throughput, so that a flat sky comes out flat."""
        counts = self.pixels.counts_in(stamps)
        throughput = np.zeros((len(counts), 1, 1))
        for exposure in task.needs:
            assert isinstance(exposure, int)
            spectra = fetch(exposure).view(np.complex64).reshape(-1, *self.modes.shape)
            throughput[exposure] = spectra[:, self.modes.highest, 0].real.mean()
        return counts * throughput / np.maximum((counts * throughput**2).sum(0), 1e-30)

    def run(self, task: Task, fetch: Fetch) -> Result:
        geometry, square = self.geometry, self.grid.tiles[task.number]
        stamps = square & geometry.computed
        wanted = geometry.wanted[stamps.slices]
        patch = Patch.empty(geometry, stamps, len(self.pixels.exposures))
        patch.tile_rows = np.zeros(len(self.targets), TILE_ROW)
        with self._watch("other"):
            views, values = self.views(square, task.needs, fetch)
            weights = self._weights(task, stamps, fetch) * wanted
            for target, row in enumerate(patch.tile_rows):
                start = time.perf_counter()
                if views:
                    self._coadd(task, self.tile(views, target), values, target, patch.images[target], row)
                elif "U" in self.config.maps:
                    patch.images[target, len(self.config.layers) + self.config.maps.index("U")] = 1
                patch.weights[target] = weights * self.targets[target][self.modes.highest, 0].real
                row["row"], row["column"], (row["rows"], row["columns"]) = stamps.y0, stamps.x0, stamps.shape
                row["target"], row["rank"], row["seconds"] = target, self.workers.rank, time.perf_counter() - start
                row["exposures"], row["input_pixels"] = len(views), sum(view.xy.shape[1] for view in views)
            patch.stamp_rows = self._stamp_rows(stamps, patch.images[0])[wanted.ravel()]
            patch.images *= geometry.summed_fade(stamps).astype(np.float32)
        add_seconds(patch.stamp_rows, self._watch.seconds)
        self._watch = Stopwatch()
        return Result(task.number, patch.to_arrays())

    def _stamp_rows(self, stamps: Window, images: Array) -> Array:
        side, counts = self.geometry.stamp_side, self.pixels.counts_in(stamps)
        rows = np.zeros(math.prod(stamps.shape), STAMP_ROW)
        rows["row"], rows["column"] = np.array(list(stamps.cells())).T
        rows["rank"], rows["input_pixels"] = self.workers.rank, counts.sum(0).ravel()
        rows["exposures"] = np.count_nonzero(counts, axis=0).ravel()
        summarise(rows, "kappa", np.array([[self.kappa * self.norms[0] / self.lattice.oversampling**2]]))
        for letter, name in (("U", "leakage"), ("S", "noise")):
            values = np.array([[np.nan]])
            if letter in self.config.maps:
                image = images[len(self.config.layers) + self.config.maps.index(letter)]
                image = image[stamps.scaled(side).within(self.geometry.faded(stamps))]
                values = image.reshape(stamps.shape[0], side, -1, side).swapaxes(1, 2).reshape(len(rows), -1)
            summarise(rows, name, values)
        return rows
