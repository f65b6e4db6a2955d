"""Coadding a block with the Sky kernel: its tiles are the tasks, and each exposure's PSF transforms are an item."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from mpimcom.arrays import Complexes, Float32, Float64, Reals, Rows
from mpimcom.coadding.reading import BlockInputs
from mpimcom.coadding.tile_scenes import CleanSquare, Square, SquareCleaner, pixels_in
from mpimcom.errors import MpimcomError
from mpimcom.geometry.block import BlockGeometry
from mpimcom.geometry.window import Window
from mpimcom.kernels.sky.basis import LEAST_KAPPA, SkyBasis
from mpimcom.kernels.sky.coadd import Request, TileCoadd, coadd_tile, stamp_weights
from mpimcom.kernels.sky.colours import STAMP_REACH, reached_psfs, region_count
from mpimcom.kernels.sky.cpu import Cpu
from mpimcom.kernels.sky.modes import Modes, band_limit, inner_band
from mpimcom.kernels.sky.operator import SkyOperator, View
from mpimcom.kernels.sky.tile import Tile
from mpimcom.kernels.sky.variation import NodeGrid
from mpimcom.kernels.sky.views import taper
from mpimcom.logs import get_logger
from mpimcom.model.tile.frames import Frame
from mpimcom.parallel.tasks import Fetch, Item, Key, Result, Task
from mpimcom.parallel.workers import Workers
from mpimcom.products.assembly import HALVES_SAMPLE, Patch, ReachedPsfs
from mpimcom.products.correlation import CORRELATION_SAMPLE
from mpimcom.products.diagnostics import STAMP_ROW, TILE_ROW, add_seconds, summarise
from mpimcom.products.record import reaching
from mpimcom.psf.lattice import Lattice
from mpimcom.psf.model import NEGLIGIBLE_LIGHT
from mpimcom.recipe.kernels import MOST_SPECTRA_BYTES, stamp_area
from mpimcom.recipe.maps import Map
from mpimcom.stopwatch import Stopwatch

log = get_logger(__name__)

_WIDE_PSF = 48  # native pixels, beyond which it pays not to sample a PSF on the lattice
_SOUND_MARGIN = 0.6  # the share of the margin in which a block's outer tiles report outliers
_HEAVY = 30.0  # a weight that weakens κ enough to stall a solve
_PROBE_TOLERANCE = 0.08  # for the layer that only shows how the noise is correlated
_HALVES_SAMPLES = 128  # along a side of a tile


class TileInputs(NamedTuple):
    exposures: list[int]
    views: Iterator[View]  # made as they are taken, so that a deep stack's PSFs are never held twice
    values: list[Float32]  # tapered
    cleaned: CleanSquare


class SkyWork:
    def __init__(self, geometry: BlockGeometry, inputs: BlockInputs, workers: Workers) -> None:
        self.geometry = geometry
        self.inputs = inputs
        self.workers = workers
        self.recipe = inputs.recipe
        self.kernel = inputs.recipe.sky
        self.pixels = inputs.pixels
        self.grid = self.kernel.tiles(geometry)
        self.lattice = Lattice(*self.recipe.targets.sampling)
        self._psf_seconds: deque[float] = deque()  # that no task has counted yet
        self.nodes = {
            exposure: self._node_grid(exposure) for exposure in self.pixels.present(self.pixels.area).tolist()
        }
        period = self.grid.period * geometry.native_per_pixel
        self.basis = SkyBasis(self.lattice, period, workers.map(self._band, self.nodes), self.recipe.targets.sampled())
        self._cleaner = SquareCleaner(inputs) if self.recipe.rejects_outliers else None
        self._has_colour = any(psf.model.colour for psf in inputs.psfs)
        self._transformers: dict[int, Callable[[Float64, Float64], Complexes]] = {}
        self._colour_changes: dict[int, Complexes] = {}
        self._throughputs = np.zeros(len(self.pixels.exposures))  # the sums of the PSFs that have been transformed
        self.kappa = max(self.kernel.kappas[0], LEAST_KAPPA)
        if self.kappa > self.kernel.kappas[0] and workers.rank == 0:
            log.warning("the Sky kernel uses κ/C = %g, its lowest, in place of KAPPAC", self.kappa)

    def _node_grid(self, exposure: int) -> NodeGrid:
        geometry, area = self.geometry, self.pixels.area
        reached = Window.bounding(*np.nonzero(self.pixels.counts[exposure])).shifted(area.y0, area.x0)
        box = reached.scaled(geometry.stamp_side).grown(math.ceil(geometry.scaled_arcsec(2) / geometry.pixel_arcsec))
        return NodeGrid.over(box, geometry.native_per_pixel)

    def _is_whole(self, exposure: int) -> bool:
        """Whether the PSF is wide, and yet the lattice would cut nothing off it."""
        side = self.lattice.side_native
        return side > _WIDE_PSF and self.inputs.psfs[exposure].model.reach(NEGLIGIBLE_LIGHT) <= side / 2

    def _band(self, exposure: int) -> float:
        samples = self.lattice.sample(*self.inputs.psfs[exposure].at(*self.nodes[exposure].centre))
        if self.recipe.psf.is_noisy and (psf_noise := self.recipe.instrument.sky.psf_noise):
            return band_limit(samples, self.lattice.oversampling, psf_noise)
        return band_limit(samples, self.lattice.oversampling)

    @cached_property
    def _holds_spectra(self) -> bool:
        """Under a deep stack they would fill the memory, and each tile makes them anew, an exposure at a time."""
        return 8 * sum(self.item(exposure).size for exposure in self.nodes) <= MOST_SPECTRA_BYTES

    @cached_property
    def tasks(self) -> list[Task]:
        tasks, area = [], stamp_area(self.geometry)
        for number, tile in enumerate(self.grid.tiles):
            if stamps := int(self.geometry.wanted[(tile & self.geometry.computed).slices].sum()):
                depth = self.pixels.counts_in(self.grid.reach(tile)).sum(0).mean() / area
                needs = tuple(self.pixels.present(self.grid.reach(tile)).tolist()) if self._holds_spectra else ()
                tasks.append(
                    Task(
                        number, float(self.kernel.tile_seconds(self.geometry, depth, self.recipe.demand)), needs, stamps
                    )
                )
        return tasks

    @cached_property
    def _probed(self) -> Window:
        """The stamps whose noise is probed: the square of tiles with most data, as wide as the correlation's sample."""
        step, geometry = self.grid.stamps_per_tile, self.geometry
        side = step * max(round(CORRELATION_SAMPLE / (step * geometry.stamp_side)), 1)
        squares = (Window.square(side).shifted(tile.y0, tile.x0) & geometry.computed for tile in self.grid.tiles)
        return max(squares, key=lambda each: (self.pixels.counts_in(each).any(0) & geometry.wanted[each.slices]).sum())

    @cached_property
    def _halved(self) -> Window:
        """The tile on which two halves of the exposures are compared: of those that are probed, the fullest."""
        geometry = self.geometry
        probed = [tile for tile in self.grid.tiles if tile & self._probed]
        owned = [tile & geometry.computed for tile in probed]
        return probed[np.argmax([(self.pixels.counts_in(each) * geometry.wanted[each.slices]).sum() for each in owned])]

    def item(self, key: Key) -> Item:
        """A complex64 takes the room of one float64."""
        nodes = self.nodes[cast(int, key)].count ** 2
        return Item(nodes * math.prod(self.basis.modes.shape), 0.01 * nodes, 0)

    def _spectra(self, item: Float64) -> Complexes:
        return item.view(np.complex64).reshape(-1, *self.basis.modes.shape)

    def _transformer(self, exposure: int) -> Callable[[Float64, Float64], Complexes]:
        if exposure not in self._transformers:
            samples, to_detector = self.inputs.psfs[exposure].at(*self.nodes[exposure].centre)
            self._transformers[exposure] = self.basis.quickest(samples, to_detector, self._is_whole(exposure))
        return self._transformers[exposure]

    def make(self, key: Key, fetch: Fetch, out: Float64) -> None:
        exposure = cast(int, key)
        psf, nodes, start = self.inputs.psfs[exposure], self.nodes[exposure], time.perf_counter()
        transform = self._transformer(exposure)
        self._spectra(out)[:] = self.workers.map(
            lambda point: psf.root_weight * transform(*psf.at(*point)), nodes.points()
        )
        self._psf_seconds.append(time.perf_counter() - start)

    def _spectra_of(self, exposure: int, fetch: Fetch) -> Complexes:
        if self._holds_spectra:
            spectra = self._spectra(fetch(exposure))
        else:
            self.make(exposure, fetch, item := np.empty(self.item(exposure).size))
            spectra = self._spectra(item)
        self._throughputs[exposure] = self.basis.total(spectra)
        return spectra

    def square(self, task: Task) -> Square:
        tile, grid, scale = self.grid.tiles[task.number], self.grid, self.geometry.native_per_pixel
        own, whole = (each.scaled(self.geometry.stamp_side) for each in (tile, grid.area))
        beyond = _SOUND_MARGIN * grid.margin
        low = own.x0 - 0.5 - beyond * (own.x0 == whole.x0), own.y0 - 0.5 - beyond * (own.y0 == whole.y0)
        high = own.x1 - 0.5 + beyond * (own.x1 == whole.x1), own.y1 - 0.5 + beyond * (own.y1 == whole.y1)
        margin = self.kernel.margin_arcsec / self.recipe.grid.native_arcsec
        return Square(grid.centre(tile), grid.period * scale, margin, grid.reach(tile), low, high)

    def tile_inputs(self, task: Task, fetch: Fetch) -> TileInputs:
        """The exposures on a tile, without their outliers."""
        square, exposures, positions, values = self.square(task), [], [], []
        made: dict[int, Complexes] = {}

        def series(exposure: int) -> Complexes:
            return self.nodes[exposure].series(self._spectra_of(exposure, fetch), *square.centre, self.grid.period)

        def transform(exposure: int, frame: Frame, modes: Modes) -> Complexes:
            if self._holds_spectra:
                made[exposure] = series(exposure)
                spectrum = made[exposure][0] / np.float32(self.pixels.gains[exposure])
            else:
                spectrum = self._transformer(exposure)(*self.inputs.psfs[exposure].at(*square.centre))
            return inner_band(spectrum, modes.highest) / inner_band(self.basis.penalty, modes.highest).astype("f4")

        def view(exposure: int, xy: Float64) -> View:
            return View(xy, made.pop(exposure) if exposure in made else series(exposure), self.pixels.gains[exposure])

        if self._cleaner:
            cleaned = self._cleaner.clean(square, transform, self.basis.modes.highest, self.workers.workspace)
        else:
            cleaned = CleanSquare(pixels_in(self.inputs, square))
        for exposure, part in cleaned.exposures.items():
            xy, layers = part.xy, self.pixels.exposures[exposure].values.take(part.places, 1)
            if part.outlier_kinds is not None:
                layers[0] -= part.excesses
                is_sound = part.outlier_kinds == 0
                xy, layers = xy.compress(is_sound, 1), layers.compress(is_sound, 1)
            if xy.size:
                exposures.append(exposure)
                positions.append(xy)
                values.append(layers * taper(xy, square.period, square.margin))
        return TileInputs(exposures, map(view, exposures, positions), values, cleaned)

    def starting_sky(self, cleaned: CleanSquare) -> Complexes | None:
        if cleaned.sky is None or self.lattice.penalised:
            return None
        start = np.zeros(self.basis.modes.shape, np.complex64)
        inner_band(start, cleaned.sky.shape[1] - 1)[...] = cleaned.sky
        return start

    def _colour_change(self, exposure: int) -> Complexes:
        """The transforms of the PSF's changes with colour, which need only two digits and so serve the whole block."""
        if exposure not in self._colour_changes:
            psf = self.inputs.psfs[exposure]
            assert psf.model.colour
            to_detector = psf.to_detector.at(*self.nodes[exposure].centre)[1]
            changes = [
                self.basis.rough_transform(psf.root_weight * each, to_detector) for each in psf.model.colour.changes
            ]
            self._colour_changes[exposure] = np.array(changes)
        return self._colour_changes[exposure]

    def _reached_psfs(self, task: Task, tiles: list[Tile], exposures: list[int]) -> ReachedPsfs:
        scale, (x, y) = self.geometry.native_per_pixel, self.grid.centre(self.grid.tiles[task.number])
        side, reach = self.grid.stamps_per_tile * self.geometry.stamp_side, int(STAMP_REACH / scale)
        changes, offsets = list(map(self._colour_change, exposures)), np.linspace(-reach, reach, 2 * reach + 1) * scale
        stamps = np.array([reached_psfs(tile, changes, side * scale, offsets) for tile in tiles]) * np.float32(scale**2)
        line = ((np.arange(region_count(side * scale)) + 0.5) / region_count(side * scale) - 0.5) * side
        places = np.stack(np.meshgrid(x + line, y + line), -1).reshape(-1, 2)
        return ReachedPsfs(places, stamps.reshape(len(tiles), len(places), *stamps.shape[3:]))

    def operator(self, views: Iterable[View]) -> SkyOperator:
        precision = np.float32 if self.kernel.is_mixed_precision else np.float64
        return SkyOperator(self.basis.modes, views, Cpu(precision, self.workers.workspace))

    def tile(self, operator: SkyOperator, target: int, reach: float) -> Tile:
        kappa = self.kappa * self.basis.norms[target]
        return Tile(operator, self.basis.targets[target], kappa, self.kernel.most_steps, reach)

    def _request(self, task: Task, target: int, found: TileInputs) -> Request:
        geometry, square = self.geometry, self.grid.tiles[task.number]
        pixels, (x0, y0) = geometry.faded(square & geometry.computed), self.grid.centre(square)
        x, y = (pixels.columns - x0) * geometry.native_per_pixel, (pixels.rows - y0) * geometry.native_per_pixel
        seed = geometry.number * self.grid.count + task.number
        recipe, records = self.recipe, reaching(self.inputs.records)
        probe = recipe.layer_count if Map.ERROR in recipe.maps else None
        return Request(
            x,
            y,
            maps=recipe.solved_maps,
            norm=self.basis.norms[target],
            tolerances=[self.kernel.tolerance] * recipe.layer_count + [_PROBE_TOLERANCE],
            seed=seed,
            start=self.starting_sky(found.cleaned),
            rough_layer=probe,
            skipped_layer=None if square & self._probed else probe,
            has_fine_maps=recipe.instrument.sky.has_fine_maps,
            noises=[records[each].noise * self.pixels.gains[each] for each in found.exposures],
            halved_layers=(0, probe) if probe and not target and square == self._halved else (),
        )

    def _halves_samples(self, stamps: Window, halves: list[Reals]) -> Rows:
        pixels = self.geometry.faded(stamps)
        inside = pixels & self.geometry.pixels
        step = math.ceil(max(inside.shape) / _HALVES_SAMPLES)
        rows, columns = np.meshgrid(inside.rows[::step], inside.columns[::step])
        table = np.zeros(rows.shape, HALVES_SAMPLE)
        table["x"], table["y"] = columns, rows
        table["science"], table["probe"] = (image[rows - pixels.y0, columns - pixels.x0] for image in halves)
        return table.ravel()

    def _cause_of_stall(self, found: TileInputs) -> str:
        """κ is all that holds the modes of the sky which the pixels leave open."""
        weights = self.pixels.gains[found.exposures] ** 2
        if weights.max() > _HEAVY:
            heaviest = reaching(self.inputs.records)[found.exposures[weights.argmax()]].file
            return f"{heaviest} has {weights.max():.3g} times the typical weight; take it out, or raise KAPPAC"
        return f"{len(weights)} exposure(s) are too few for the detail, or the noise, in their PSFs; raise KAPPAC"

    def _coadd(
        self, task: Task, found: TileInputs, operator: SkyOperator, target: int, watch: Stopwatch
    ) -> tuple[Tile, TileCoadd]:
        """A tile that does not converge is left to DQ. Where nothing would show it, it fails the block."""
        request, square = self._request(task, target, found), self.grid.tiles[task.number]
        tile = self.tile(operator, target, float(np.abs([*request.x, *request.y]).max()))

        def report(share: float) -> None:
            self.workers.underway(task, (target + share) / len(self.recipe.targets))

        made = coadd_tile(tile, found.values, request, self.workers.map, watch, report)
        where = f"the tile at stamp row {square.y0}, column {square.x0} (residual {made.residual:.1e})"
        problem = f"the Sky kernel did not converge in {tile.most_steps} steps on {where}; raise SKYMAXITER or KAPPAC"
        if made.has_stalled:
            problem = f"the Sky kernel stalled on {where}, since {self._cause_of_stall(found)}"
        if not (made.converged or (Map.FLAGS in self.recipe.maps and math.isfinite(made.residual))):
            raise MpimcomError(f"{problem}, or add Q to OUTMAPS to have such a tile flagged")
        if made.has_stalled:
            log.warning("block %s: %s", self.geometry.name, problem)
        return tile, made

    def _weights(self, stamps: Window, fetch: Fetch) -> Float64:
        for exposure in self.pixels.present(stamps).tolist():
            if not self._throughputs[exposure]:
                self._spectra_of(exposure, fetch)
        return stamp_weights(self.pixels.counts_in(stamps).astype(float), self._throughputs, self.pixels.gains)

    def run(self, task: Task, fetch: Fetch) -> Result:
        geometry = self.geometry
        stamps = self.grid.tiles[task.number] & geometry.computed
        wanted = geometry.wanted[stamps.slices]
        patch = Patch.empty(self.recipe, geometry, stamps, len(self.pixels.exposures))
        patch.tile_rows = np.zeros(len(self.recipe.targets), TILE_ROW)
        watch = Stopwatch()
        with watch("other"):
            found, tiles = self.tile_inputs(task, fetch), []
            found.cleaned.exposures.clear()  # the solver needs their memory
            operator, patch.findings = self.operator(found.views) if found.exposures else None, found.cleaned.findings
            weights = self._weights(stamps, fetch) * wanted
            for target, row in enumerate(patch.tile_rows):
                start = time.perf_counter()
                if operator:
                    tile, made = self._coadd(task, found, operator, target, watch)
                    tiles += [tile] if self._has_colour else []
                    patch.images[target], patch.unconverged[target] = made.images, not made.converged
                    if made.halves:
                        patch.findings.halves = self._halves_samples(stamps, made.halves)
                    row["iterations"], row["map_iterations"] = made.iterations, made.map_iterations
                    row["residual"], row["error"] = made.residual, made.error
                    row["float64"] = not self.kernel.is_mixed_precision
                elif Map.LEAKAGE in self.recipe.solved_maps:
                    patch.images[target, self.recipe.solved_layers + self.recipe.solved_maps.index(Map.LEAKAGE)] = 1
                patch.weights[target] = weights * self.basis.total(self.basis.targets[target])
                row["row"], row["column"], (row["rows"], row["columns"]) = stamps.y0, stamps.x0, stamps.shape
                row["target"], row["rank"], row["seconds"] = target, self.workers.rank, time.perf_counter() - start
                row["exposures"], row["input_pixels"] = len(found.values), sum(part.shape[1] for part in found.values)
            if tiles:
                with watch("maps"):
                    patch.psfs = self._reached_psfs(task, tiles, found.exposures)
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
        for letter, name in ((Map.LEAKAGE, "leakage"), (Map.NOISE, "noise")):
            values = np.array([[np.nan]])
            if letter in self.recipe.solved_maps:
                image = images[self.recipe.solved_layers + self.recipe.solved_maps.index(letter)]
                image = image[stamps.scaled(side).within(self.geometry.faded(stamps))]
                values = image.reshape(stamps.shape[0], side, -1, side).swapaxes(1, 2).reshape(len(rows), -1)
            summarise(rows, name, values)
        return rows
