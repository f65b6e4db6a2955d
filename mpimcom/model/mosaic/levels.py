"""Fitting a mosaic's backgrounds and stripes, and the level of its empty sky, into the calibration's table."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mpimcom.arrays import Float32, Float64, Rows
from mpimcom.model.mosaic import backgrounds
from mpimcom.model.mosaic.backgrounds import Freedom
from mpimcom.model.mosaic.measuring import Facts
from mpimcom.model.mosaic.saved_steps import StepRunner
from mpimcom.model.mosaic.steps import CalibrationWork
from mpimcom.model.robust import kept_share, robust_fit
from mpimcom.model.stripes import stripe_rms
from mpimcom.products.calibration import rows_checksum
from mpimcom.recipe.thresholds import USUAL

_SWEEPS = 10  # With many more, the curvature that all exposures share drifts, since no data fix it
_FIRST_SWEEPS = 3  # that leave each channel's own rows alone, since those could take up everything else
_SIGNIFICANT_LEVEL = 2.5  # σ, from which the sky's level is corrected


@dataclass(frozen=True)
class LevelFit:
    """Every method but `offsets` is collective."""

    runner: StepRunner
    work: CalibrationWork
    table: Rows
    facts: Sequence[Facts]

    def solve(self) -> Float64:
        """Solve for all the planes at once, and then step each exposure towards the others. Return a term's errors."""
        runner, work, world = self.runner, self.work, self.runner.world
        solution, terms = work.solution, len(backgrounds.POWERS)
        for levels, bands in zip(solution.levels, runner.for_each(work.own_bands)):
            levels.offsets += bands
        work.corrected.cache_clear()
        found = runner.once_for_each("planes", work.compare_planes)
        pairs, equations = (np.concatenate([each[name] for each in found]) for name in ("pairs", "equations"))
        planes = world.by_leader(partial(backgrounds.solve_planes, pairs, equations, solution.is_held))
        for levels, plane in zip(solution.levels, planes):
            levels.background += plane
        errors = np.full(len(found), np.inf)
        for sweep in range(_SWEEPS):
            work.corrected.cache_clear()
            name = f"sweep-{sweep}-{runner.stage}"
            if (saved := world.by_leader(partial(runner.saved.get, name))) is None:
                steps = runner.for_each(partial(work.improve, allowed=Freedom(True, True, sweep >= _FIRST_SWEEPS)))
                saved = {"steps": np.concatenate(steps), "ends": np.cumsum([len(step) for step in steps])}
                world.by_leader(partial(runner.saved.put, name, saved))
            for row, step in enumerate(np.split(saved["steps"], saved["ends"][:-1])):
                if step.size:
                    (errors[row],), background, offsets = np.split(step, [1, 1 + terms])
                    levels = solution.levels[row]
                    levels.background += background
                    levels.offsets += offsets.reshape(levels.offsets.shape) if offsets.size else 0
        work.corrected.cache_clear()
        return errors

    def keep_backgrounds(self, errors: Float64) -> None:
        """Keep them as far as the data call for any, and so that their mean over the mosaic is zero."""
        solution, table = self.work.solution, self.table
        free = np.flatnonzero(solution.is_used & ~solution.is_held & np.isfinite(errors)).tolist()
        found = np.array([solution.levels[row].background for row in free]).reshape(-1, len(backgrounds.POWERS))
        least = USUAL.least_correction * table["noise"][free]
        significances = backgrounds.significance(found, errors[free]) * (backgrounds.rms(found) > least)
        if not (share := kept_share(significances.max(initial=0))):
            return
        if not solution.is_held.any():
            weights = np.array([self.facts[row].area + 1e-9 for row in free]) / table["noise"][free] ** 2
            found[:, 0] -= np.average(self.runner.for_each(self.work.level_at_pivot, free), weights=weights)
        table["background"][free] = share * found * (backgrounds.rms(found) > least)[:, None]

    def lower_to_empty_sky(self) -> None:
        """Take off all exposures what their readers left of the sky, as far as it is significant."""
        table, is_used = self.table, self.work.solution.is_used
        levels, errors = np.array([(each.level, each.level_error) for each in self.facts]).T / table["flux_scale"]
        if not (is_known := is_used & np.isfinite(errors)).any():
            return
        weights = errors[is_known] ** -2
        level = robust_fit(np.ones((1, len(weights))), (levels - table["background"][:, 0])[is_known], weights)[0][0]
        # Much of each error is the same in all exposures, and doesn't average out.
        table["background"][is_used, 0] += level * kept_share(abs(level) * np.mean(weights) ** 0.5, _SIGNIFICANT_LEVEL)

    def offsets(self, row: int) -> Float32:
        """Return an exposure's offsets of rows, in the form of `Correction.rows`."""
        return self.runner.once(f"rows-{row}", lambda: {"rows": self.work.row_offsets(row)})["rows"]

    def keep_offsets(self, rows: list[int]) -> None:
        def summary(row: int) -> tuple[int, float]:
            offsets = self.offsets(row)
            alternation = float(offsets[-1].std()) if offsets.ndim == 2 else 0.0
            return rows_checksum(offsets), float(np.hypot(stripe_rms(offsets), alternation))

        for row, (checksum, rms) in zip(rows, self.runner.for_each(summary, rows)):
            if rms > USUAL.least_correction * self.table["noise"][row]:
                self.table["rows_crc32"][row] = checksum
                self.table["stripes_rms"][row] = rms
