"""The exposures on each tile of a mosaic, with a model of the steady sky that predicts every pixel."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
from threadpoolctl import threadpool_limits

from mpimcom.arrays import Complexes, Float32, Float64, Mask, Reals
from mpimcom.coadding.reading import BlockInputs, load_exposure
from mpimcom.coadding.sky.work import SkyWork
from mpimcom.coadding.tile_scenes import SquareCleaner
from mpimcom.config.model import Config
from mpimcom.dates import SLACK, date_range
from mpimcom.errors import ConfigError, InputError
from mpimcom.exposures.footprints import Footprints
from mpimcom.kernels.sky.operator import SkyOperator, View
from mpimcom.kernels.sky.tile import Tile
from mpimcom.kernels.sky.views import taper
from mpimcom.model.tile.points import FramePsf
from mpimcom.parallel.spill import map_spilling
from mpimcom.parallel.tasks import Key, Task
from mpimcom.parallel.team import Team
from mpimcom.parallel.workers import Workers
from mpimcom.planning.choosing import with_unit
from mpimcom.planning.plans import BlockPlan
from mpimcom.planning.recipes import recipe_of
from mpimcom.planning.survey import survey
from mpimcom.products.calibration import Calibration
from mpimcom.products.record import ExposureRecord, reaching
from mpimcom.recipe.recipe import Recipe
from mpimcom.run.job import Job

Dates = tuple[float, float]
_TOLERANCE = 0.01  # of the model, over the coadd's noise
_LIT = 8.0  # σ, from which a pixel's variance shows its photons


def template_dates(text: object) -> Dates | None:
    try:
        return None if text is None else date_range(text)
    except ValueError as error:
        raise ConfigError(f"the template's dates: {error}") from None


@dataclass(frozen=True)
class Epoch:
    """One exposure on a tile. Values are in units of its noise."""

    number: int  # among the block's exposures
    record: ExposureRecord
    psf: FramePsf  # a unit of flux in it is one of the mosaic's
    view: View  # of all its pixels
    unit: np.float32  # its noise, as the view's values have it
    values: Float32  # less its stray light and stripes
    steady: Float32  # and less the changes that the cleaning found
    is_sound: Mask
    fade: Float32

    @cached_property
    def variance_per_flux(self) -> float:
        """What a unit of light adds to a pixel's variance. Weights from a pixel's own value would bias a flux."""
        frame = self.psf.frame
        is_lit = self.is_sound & (frame.values > _LIT) & ~frame.is_filled
        return max(float(np.median((frame.variance[is_lit] - 1) / frame.values[is_lit])), 0) if is_lit.any() else 0.0

    def weights(self, light: Reals) -> Reals:
        return 1 / (1 + self.variance_per_flux * np.maximum(light, 0))

    def began_within(self, dates: Dates) -> bool:
        return bool(self.record.mjd) and dates[0] - SLACK <= self.record.mjd <= dates[1] + SLACK


class TileEpochs:
    def __init__(self, work: SkyWork, task: Task, fetch: "Spectra") -> None:
        found, cleaner = work.tile_inputs(task, fetch), SquareCleaner(work.inputs)
        self._work, self.square, self.epochs = work, work.square(task), list[Epoch]()
        self.start, records = work.starting_sky(found.cleaned), reaching(work.inputs.records)
        for number, view in zip(found.exposures, found.views):
            part = found.cleaned.exposures[number]
            if not records[number].noise or not (frame := cleaner.frame(number, part, 1.0)).is_placeable:
                continue
            unit, steady, values = np.float32(cleaner.unit(number)), frame.values, frame.values
            if part.excesses is not None and part.departures is not None:
                steady = values - part.excesses / unit
                values = steady + part.departures / unit
            is_sound = np.ones(values.size, bool) if part.outlier_kinds is None else part.outlier_kinds == 0
            seen = cleaner.psf(number, frame), View(part.xy, view.psf, view.gain), unit, values, steady, is_sound
            fade = taper(part.xy, self.square.period, self.square.margin)
            self.epochs.append(Epoch(number, records[number], *seen, fade))

    def model(self, epochs: Sequence[Epoch]) -> "Model":
        views = [View(each.view.xy[:, each.is_sound], each.view.psf, each.view.gain) for each in epochs]
        return Model(
            self._work.tile(self._work.operator(views), 0, self.square.period / 2 - self.square.margin / 2), epochs
        )


class Model:
    """The sky that some epochs show."""

    def __init__(self, tile: Tile, epochs: Sequence[Epoch]) -> None:
        self._tile, self._epochs = tile, epochs

    def sky(self, values: Sequence[Reals], start: Complexes | None = None, tolerance: float = _TOLERANCE) -> Complexes:
        pixels = [(part * each.fade * each.unit)[each.is_sound] for part, each in zip(values, self._epochs)]
        return self._tile.fit(pixels, tolerance, start=start).sky

    def predicted(self, sky: Complexes, epochs: Sequence[Epoch]) -> list[Float32]:
        operator = SkyOperator(self._tile.modes, [each.view for each in epochs], self._tile.backend)
        return [part / each.unit for part, each in zip(operator.forward(self._tile.backend.put_modes(sky)), epochs)]


class Spectra:
    """Each exposure's PSF transforms, made when they are first needed."""

    def __init__(self, work: SkyWork) -> None:
        self._work, self._made = work, cache(self._make)

    def _make(self, key: Key) -> Float64:
        self._work.make(key, self, out := np.empty(self._work.item(key).size))
        return out

    def __call__(self, key: Key) -> Float64:
        return self._made(key)


@dataclass(frozen=True)
class Epochs:
    """A calibrated mosaic. It needs no blocks."""

    config: Config
    recipe: Recipe  # with the Sky kernel, whatever the config's is
    footprints: Footprints
    calibration: Calibration
    world: Team

    @classmethod
    def of(cls, config: Config, world: Team) -> "Epochs":
        """Collective."""
        job = Job(config, world)
        if not job.recipe.reads_psf or (calibration := job.calibrate()) is None:
            raise ConfigError("changes are measured with each exposure's PSF and noise; set CLEAN to all")
        if not calibration.typical_noise:
            raise InputError(f"{config.source}: its exposures have no noise, against which to measure changes")
        kappa = config.instrument.usual_target(config.band).sky_kappa
        modelled = {"kernel_name": "Sky", "kappas": (kappa,), "extra_layers": (), "stop": 0}
        return cls(
            with_unit(config, job.footprints),
            recipe_of(job.config.model_copy(update=modelled)),
            job.footprints,
            calibration,
            world,
        )

    def blocks(self, numbers: Sequence[int]) -> Iterator[tuple[BlockPlan, SkyWork, Spectra]]:
        """Collective. Every rank holds one block's inputs at a time."""
        plans = survey(self.recipe, self.footprints, numbers, self.world)
        for plan in plans:
            load = partial(load_exposure, self.recipe, plan.geometry, calibration=self.calibration)
            with threadpool_limits(1):
                loaded = map_spilling(self.world, load, plan.footprints, self.config.scratch)
                work = SkyWork(
                    plan.geometry, BlockInputs(self.recipe, plan.geometry, loaded), Workers(1, self.world.rank)
                )
                yield plan, work, Spectra(work)
