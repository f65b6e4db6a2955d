"""The phase before a coadd that finds its outliers. Cells of the mosaic are its tasks, and it shares no items."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from mpimcom.arrays import Complexes, Float64, Integers
from mpimcom.cleaning.frames import Frame
from mpimcom.cleaning.outliers import find_outliers
from mpimcom.coadding.areas import kept_area, outlier_cells
from mpimcom.coadding.phases import OUTLIERS
from mpimcom.coadding.reading import BlockInputs
from mpimcom.exposures.record import reaching
from mpimcom.geometry.block import BlockGeometry
from mpimcom.instruments.roman.facts import NATIVE_PIXEL_ARCSEC
from mpimcom.kernels.pixels import BlockPixels
from mpimcom.kernels.sky.modes import Modes, band_limit
from mpimcom.kernels.sky.views import scattered_order
from mpimcom.parallel.tasks import Fetch, Item, Key, Result, Task
from mpimcom.parallel.workers import Workers
from mpimcom.products.diagnostics import REJECTED_ROW
from mpimcom.psf.spectrum import rotated_transform

_DROPPED_POWER = 4e-5  # of a PSF, beyond the band of the model
_SECONDS_PER_PIXEL = 3e-6
_ABSURD = 1e9  # σ


class OutlierWork:
    """A cell's result depends on the pixels in its own square alone, and on nothing of the block."""

    def __init__(self, geometry: BlockGeometry, inputs: BlockInputs, workers: Workers) -> None:
        self.geometry, self.inputs, self.workers, self.grid = geometry, inputs, workers, outlier_cells(geometry)
        self.cells, self.period = list(self.grid.cells.cells()), self.grid.period * geometry.native_per_pixel
        self._noises = [record.noise for record in reaching(inputs.records)]
        self._bands: dict[int, float] = {}

    @cached_property
    def tasks(self) -> list[Task]:
        pixels = self.inputs.pixels
        counts = [int(pixels.counts_in(self.grid.reach(*cell)).sum()) for cell in self.cells]
        return [Task(OUTLIERS[k], 0.01 + _SECONDS_PER_PIXEL * count) for k, count in enumerate(counts)]

    def item(self, key: Key) -> Item:
        raise KeyError(key)

    def make(self, key: Key, fetch: Fetch, out: Float64) -> None:
        raise KeyError(key)

    def _frame(self, cell: tuple[int, int], exposure: int) -> tuple[Frame, Integers]:
        """Also return where the frame's pixels are in the exposure's arrays."""
        pixels, noise = self.inputs.pixels.exposures[exposure], self._noises[exposure]
        assert pixels.details is not None
        places = self.inputs.pixels.places(self.grid.reach(*cell), exposure)
        xy = (pixels.xy.take(places, 1) - np.array(self.grid.centre(*cell))[:, None]) * self.geometry.native_per_pixel
        inside = np.flatnonzero((np.abs(xy) < self.period / 2).all(0))
        inside = inside[scattered_order(inside.size)]
        places, details = places[inside], pixels.details.take(places[inside])
        values = np.clip(pixels.values[0].take(places) / np.float64(pixels.gain * noise), -_ABSURD, _ABSURD)
        rows, columns = (details[name].astype(np.int32) for name in ("row", "column"))
        frame = Frame(
            xy.take(inside, 1), rows, columns, values.astype(np.float32), details["variance"].copy(), 1 / noise
        )
        return frame, places

    def _band(self, exposure: int) -> float:
        if exposure not in self._bands:
            model = self.inputs.psfs[exposure].model
            self._bands[exposure] = band_limit(model.planes[0], model.oversampling, _DROPPED_POWER)
        return self._bands[exposure]

    def _psf(self, exposure: int, frame: Frame, modes: Modes) -> Complexes:
        model = self.inputs.psfs[exposure].model
        psf = model.at(*frame.affine[:, 2])
        spectrum = rotated_transform(psf, model.oversampling, frame.affine[:, :2], modes.ky, modes.kx, 1e-4)
        total = spectrum[modes.highest, 0].real if self.geometry.config.psf_normalised else 1
        return (spectrum * modes.soft_edge / total).astype(np.complex64)

    def run(self, task: Task, fetch: Fetch) -> Result:
        cell, pixels = self.cells[OUTLIERS.index(task.number)], self.inputs.pixels
        present = [each for each in pixels.present(self.grid.reach(*cell)).tolist() if self._noises[each]]
        framed = {each: pair for each in present if (pair := self._frame(cell, each))[0].is_placeable}
        found = [np.zeros((3, 0), np.int64)]
        if framed:
            modes = Modes(self.period, int(max(map(self._band, framed)) * self.period))
            typical = float(np.median([frame.gain for frame, _ in framed.values()]))
            frames = [replace(frame, gain=frame.gain / typical) for frame, _ in framed.values()]
            psfs = self.workers.map(lambda pair: self._psf(*pair, modes), zip(framed, frames))
            margin = self.grid.margin_arcsec / NATIVE_PIXEL_ARCSEC
            verdicts = find_outliers(frames, psfs, modes, margin, self.workers.workspace)
            low, high = (np.array(corner)[:, None] for corner in self.grid.edges(*cell))
            for (exposure, (_, places)), verdict in zip(framed.items(), verdicts):
                places, verdict = places[verdict > 0], verdict[verdict > 0]
                xy = pixels.exposures[exposure].xy[:, places]
                is_own = ((xy >= low) & (xy < high)).all(0)
                found.append(np.array([np.full(places.size, exposure), places, verdict], np.int64)[:, is_own])
        return Result(task.number, {"outliers": np.hstack(found)})

    def apply(self, results: Iterable[Result]) -> None:
        """Take the outliers out of every layer of the inputs, and note them there."""
        inputs, area, side = self.inputs, kept_area(self.geometry), self.geometry.stamp_side
        exposures, places, verdicts = np.hstack([result.arrays["outliers"] for result in results])
        kept, tables, positions, counts = [], [inputs.rejected], [inputs.rejected_xy], {}
        for exposure, (pixels, record) in enumerate(zip(inputs.pixels.exposures, reaching(inputs.records))):
            assert pixels.details is not None
            own = np.flatnonzero(exposures == exposure)
            own = own[area.scaled(side).holds(*pixels.xy[::-1, places[own]])]
            is_kept = np.ones(len(pixels.details), bool)
            is_kept[places[own]] = False
            kept.append(pixels.only(is_kept, inputs.pixels.area, area))
            table = np.zeros(own.size, REJECTED_ROW)
            table["obsid"], table["sca"], table["kind"] = record.obsid, record.sca, verdicts[own]
            table["x"], table["y"] = (pixels.details[name][places[own]] for name in ("column", "row"))
            tables.append(np.sort(table, order=["y", "x"]))
            positions.append(pixels.xy[:, places[own]])
            counts[record.key] = {"outliers": own.size, "pixels": kept[-1].xy.shape[1]}
        inputs.pixels = BlockPixels(kept, area, inputs.pixels.layers)
        inputs.rejected, inputs.rejected_xy = np.concatenate(tables), np.hstack(positions)
        inputs.records = [replace(record, **counts.get(record.key, {})) for record in inputs.records]  # type: ignore[arg-type]
