"""Handing one square of a block's inputs to the model of the scene, for every kernel."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from mpimcom.arrays import Complexes, Float32, Float64, Integers, Mask, Rows
from mpimcom.coadding.misfits import squared_misfits
from mpimcom.coadding.reading import BlockInputs
from mpimcom.geometry.window import Window
from mpimcom.kernels.sky.modes import Modes, band_limit, modes_for
from mpimcom.kernels.sky.views import in_square
from mpimcom.model.tile.frames import Frame
from mpimcom.model.tile.points import FramePsf
from mpimcom.model.tile.scene import SceneFit
from mpimcom.products.assembly import SOURCE_MISFIT, Findings
from mpimcom.products.diagnostics import VARIABLE_ROW
from mpimcom.products.record import reaching
from mpimcom.workspace import Workspace

_DROPPED_POWER = 4e-5  # of a PSF, beyond the band of the model
_CLIP = 1e9  # σ


@dataclass(frozen=True)
class Square:
    """A periodic square of sky. Places are the block's pixels."""

    centre: tuple[float, float]
    period: float  # in native pixels
    margin: float  # the same
    stamps: Window  # that it touches
    low: tuple[float, float]  # the (x, y) from which it decides on the pixels
    high: tuple[float, float]

    def owns(self, xy: Float64) -> Mask:
        return np.asarray(((xy >= np.array(self.low)[:, None]) & (xy < np.array(self.high)[:, None])).all(0))


@dataclass(frozen=True)
class Amended:
    """What the cleaning makes of one exposure's pixels in a square."""

    places: Integers  # in the exposure's arrays
    xy: Float64  # native pixels from the square's centre
    outlier_kinds: Integers | None = None
    excesses: Float32 | None = None  # to be taken out of the science layer
    departures: Float32 | None = None  # the part of those that is from sources that vary


@dataclass(frozen=True)
class CleanSquare:
    exposures: dict[int, Amended]
    sky: Complexes | None = None  # in the science layer's units, on a band that may be narrower than the coadd's
    findings: Findings = field(default_factory=Findings)


def pixels_in(inputs: BlockInputs, square: Square) -> dict[int, Amended]:
    """Return the pixels of each exposure that has any in a square, as yet unjudged."""
    found = {}
    for exposure in inputs.pixels.present(square.stamps).tolist():
        places = inputs.pixels.places(square.stamps, exposure)
        xy = inputs.pixels.exposures[exposure].xy.take(places, 1) - np.array(square.centre)[:, None]
        xy *= inputs.geometry.native_per_pixel
        if (inside := in_square(xy, square.period)).size:
            found[exposure] = Amended(places[inside].astype(np.int32), xy.take(inside, 1))
    return found


class SquareCleaner:
    """A square's result depends on the pixels in it alone."""

    def __init__(self, inputs: BlockInputs) -> None:
        self._inputs, self._records = inputs, reaching(inputs.records)
        self._bands: dict[int, float] = {}

    def _band(self, exposure: int) -> float:
        if exposure not in self._bands:
            model = self._inputs.psfs[exposure].model
            self._bands[exposure] = band_limit(model.planes[0], model.oversampling, _DROPPED_POWER)
        return self._bands[exposure]

    def unit(self, exposure: int) -> float:
        """The noise of its pixels as they are held, with their weight."""
        return self._inputs.pixels.exposures[exposure].gain * self._records[exposure].noise

    def frame(self, exposure: int, part: Amended, typical_noise: float) -> Frame:
        pixels = self._inputs.pixels.exposures[exposure]
        assert pixels.details is not None
        details = pixels.details.take(part.places)
        values = np.clip(pixels.values[0].take(part.places) / np.float64(self.unit(exposure)), -_CLIP, _CLIP)
        rows, columns = (details[name].astype(np.int32) for name in ("row", "column"))
        scale, variance = typical_noise / self._records[exposure].noise, details["variance"].copy()
        return Frame(part.xy, rows, columns, values.astype(np.float32), variance, scale, details["is_filled"].copy())

    def psf(self, exposure: int, frame: Frame) -> FramePsf:
        model = self._inputs.psfs[exposure].model

        def image() -> Float64:
            samples = model.at(*frame.affine[:, 2])
            return samples / samples.sum() if self._inputs.recipe.normalises_psf else samples

        return FramePsf(frame, image, model.oversampling)

    def _findings(self, square: Square, exposures: Mapping[int, Amended]) -> Findings:
        tables = [Findings().rejected]
        for exposure, part in exposures.items():
            pixels = self._inputs.pixels.exposures[exposure]
            if part.outlier_kinds is not None and pixels.details is not None:
                chosen = np.flatnonzero(part.outlier_kinds)
                chosen = chosen[square.owns(pixels.xy[:, part.places[chosen]])]
                places, table = part.places[chosen], np.zeros(chosen.size, tables[0].dtype)
                table["exposure"], table["kind"], table["xy"] = (
                    exposure,
                    part.outlier_kinds[chosen],
                    pixels.xy[:, places].T,
                )
                table["column"], table["row"] = pixels.details["column"][places], pixels.details["row"][places]
                tables.append(table)
        return Findings(np.concatenate(tables))

    def _misfits(self, square: Square, exposures: list[int], xy: Float64, squared: Float64) -> Rows:
        """List the misfits (frame, source) that were measured, of the sources that the square owns."""
        xy = xy / self._inputs.geometry.native_per_pixel + np.array(square.centre)[:, None]
        frames, sources = np.nonzero(np.isfinite(squared) & square.owns(xy))
        table = np.zeros(frames.size, SOURCE_MISFIT)
        table["exposure"] = np.take(exposures, frames)
        table["squared"] = squared[frames, sources]
        table["x"], table["y"] = xy[:, sources]
        return table

    def clean(
        self,
        square: Square,
        transform: Callable[[int, Frame, Modes], Complexes],
        widest: int | None,
        workspace: Workspace,
    ) -> CleanSquare:
        """`transform` gives an exposure's PSF on some modes, whose highest is at most `widest`."""
        exposures, scale = pixels_in(self._inputs, square), self._inputs.geometry.native_per_pixel
        if not (noises := [self._records[each].noise for each in exposures if self._records[each].noise]):
            return CleanSquare(exposures)
        typical = float(np.median(noises))
        frames = {
            each: self.frame(each, part, typical) for each, part in exposures.items() if self._records[each].noise
        }
        if not (frames := {each: frame for each, frame in frames.items() if frame.is_placeable}):
            return CleanSquare(exposures)
        highest = int(max(map(self._band, frames)) * square.period)
        modes = modes_for(square.period, min(highest, widest or highest))
        transforms = (
            np.multiply(transform(each, frame, modes), modes.soft_edge, dtype=np.complex64)
            for each, frame in frames.items()
        )
        psfs = [self.psf(each, frame) for each, frame in frames.items()]
        weights = self._inputs.pixels.gains[list(frames)] ** 2
        recipe = self._inputs.recipe
        fit = SceneFit(psfs, transforms, modes, square.margin, recipe.cleaning, recipe.thresholds, workspace)
        fit.settle()
        cleaned = fit.result(weights)
        for each, outlier_kinds, *changes in zip(frames, cleaned.outlier_kinds, cleaned.excesses, cleaned.departures):
            part, unit = exposures[each], np.float32(self.unit(each))
            exposures[each] = Amended(part.places, part.xy, outlier_kinds, changes[0] * unit, changes[1] * unit)
        centre, findings = np.array(square.centre)[:, None], self._findings(square, exposures)
        variables = np.array([tuple(each) for each in cleaned.variables], VARIABLE_ROW)
        variables["x"], variables["y"] = xy = np.array([variables["x"], variables["y"]]) / scale + centre
        variables["flux_range"] *= typical
        variables["motion"] /= scale
        unfit = cleaned.unfit / scale + centre
        findings.variables, findings.unfit = variables[square.owns(xy)], unfit[:, square.owns(unfit)].T
        findings.misfits = self._misfits(square, list(frames), *squared_misfits(fit, psfs, cleaned.departures))
        return CleanSquare(exposures, cleaned.sky * np.float32(typical), findings)
