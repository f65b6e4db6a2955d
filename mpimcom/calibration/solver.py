"""Solving a mosaic's calibration over the ranks. Every step's result is saved, so a killed job resumes."""

import hashlib
import io
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from mpimcom.arrays import Float32, Float64, Integers, Mask, Rows, Stored
from mpimcom.calibration.measuring import Measurement, measure
from mpimcom.calibration.steps import CalibrationWork, Solution, matches_of
from mpimcom.cleaning import alignment, backgrounds
from mpimcom.config.model import Config
from mpimcom.errors import InputError
from mpimcom.exposures.caches import read_arrays
from mpimcom.geometry.block import BlockGeometry
from mpimcom.index.footprints import Footprints
from mpimcom.instruments.psf_sources import MODELLED_FORMATS
from mpimcom.parallel.fence import Fence
from mpimcom.parallel.stopping import Stopper
from mpimcom.parallel.team import Team
from mpimcom.products.calibration import EXPOSURE_ROW, Example, rows_checksum
from mpimcom.retry import retrying

log = logging.getLogger(__name__)

_SWEEPS = 8
_LEAST_CORRECTION = 0.01  # of a pixel's noise, in rms, below which no data support one
_LEAST_OWN_STARS = 30  # for an exposure to have a blur of its own
_GROUP = 16  # exposures that a rank takes together, since they share neighbours

T = TypeVar("T")
Arrays = dict[str, Stored]


@dataclass(frozen=True)
class Sighting:
    """What every rank knows of an exposure's measurement."""

    content: str = ""
    noise: float = 0.0
    variance_scale: float = 0.0
    area: float = 0.0
    is_binned: bool = False
    is_striped: bool = False
    stars: int = 0
    blur: float | None = None
    error: str = ""


@dataclass
class Solved:
    table: Rows
    left_out: dict[int, str]
    errors: dict[int, str]
    offsets: Callable[[int], Float32]  # by row of the table, for those that have any
    example: Example | None


class Solver:
    """`places` are those of the mosaic's exposures among the footprints, and `files` their digests."""

    def __init__(
        self,
        config: Config,
        footprints: Footprints,
        places: Integers,
        files: Sequence[str],
        folder: Path,
        fence: Fence,
        world: Team,
        stopper: Stopper,
    ) -> None:
        self.config, self.footprints, self.places, self.files = config, footprints, places, files
        self.folder, self.fence, self.world, self.stopper = folder, fence, world, stopper
        self.measured = lru_cache(maxsize=128)(self._measured)
        self._stage = ""

    def _saved(self, name: str, make: Callable[[], Arrays]) -> Arrays:
        path = self.folder / f"{name}.npz"
        if (arrays := read_arrays(path)) is None:
            np.savez(packed := io.BytesIO(), allow_pickle=False, **(arrays := make()))
            self.fence.publish_bytes(path, packed.getvalue())
        return arrays

    def _measured(self, row: int) -> Measurement:
        footprint = self.footprints[self.places[row]]
        if footprint.error:
            raise InputError(footprint.error)
        name = f"exposure-{footprint.obsid}-{footprint.sca}-{self.files[row]}"
        return Measurement.from_arrays(
            self._saved(name, lambda: retrying(partial(measure, self.config, footprint)).to_arrays())
        )

    def _for_each(self, work: Callable[[int], T], rows: Sequence[int] | None = None) -> list[T]:
        rows = range(len(self.places)) if rows is None else rows
        size = max(min(_GROUP, len(rows) // (4 * self.world.size)), 1)
        groups = [rows[start : start + size] for start in range(0, len(rows), size)]
        done = self.world.map(lambda group: [self.stopper.interruptible(partial(work, row)) for row in group], groups)
        return [result for group in done for result in group]

    def _step(self, name: str, work: Callable[[int], Arrays]) -> list[Arrays]:
        return self._for_each(lambda row: self._saved(f"{name}-{row}-{self._stage}", partial(work, row)))

    def _sight(self, row: int) -> Sighting:
        try:
            found = self.measured(row)
        except InputError as error:  # it fails the blocks that need it, and no others
            return Sighting(error=str(error))
        binned, stars = found.binned, found.stars
        striped = binned is not None and backgrounds.stripe_variance(binned.rows, binned.row_counts) > 0
        blur = alignment.stellar_blur(stars["blur"], stars["blur_error"], _LEAST_OWN_STARS)
        return Sighting(
            found.content, found.noise, found.variance_scale, found.area, bool(binned), striped, len(stars), blur
        )

    def sightings(self, rows: Sequence[int] | None = None) -> list[Sighting]:
        return self._for_each(self._sight, rows)

    def _align(self, work: CalibrationWork, table: Rows, seen: list[Sighting], is_used: Mask) -> dict[int, str]:
        """Fill in the shifts and scales, and return the exposures that fit nothing."""
        pairs = np.concatenate(
            [each["pairs"] for each in self._step("stars", partial(work.match_stars, is_used=is_used))]
        )

        def solve() -> tuple[Mask, Float64, Mask]:
            is_stranger = alignment.strangers(len(seen), *matches_of(pairs), pairs["expected"])
            sound = pairs[~(is_stranger[pairs["first"]] | is_stranger[pairs["second"]])]
            return is_stranger, *alignment.solve_alignment(*matches_of(sound), np.array([each.area for each in seen]))

        is_stranger, errors, is_gross = self.world.by_leader(solve)
        table["flux_scale"], table["shift_mas"] = np.exp(errors[:, 2]), -1000 * errors[:, :2] + 0.0
        first, centres = BlockGeometry(self.config, 0), self.footprints.corners[self.places].mean(1)
        x, y = first.projection.to_pixel(centres / np.linalg.norm(centres, axis=1, keepdims=True))
        dx, dy = -errors[:, :2].T / first.pixel_arcsec
        table["turn"] = np.cross(first.projection.to_sky(x, y), first.projection.to_sky(x + dx, y + dy)) + 0.0
        for row in np.flatnonzero(is_gross).tolist() if self.world.leads else ():
            size = f"{np.hypot(*errors[row, :2]):.3f}″ in place and {np.expm1(errors[row, 2]):+.1%} in flux"
            log.warning("%s: is off by %s, which is corrected", self.footprints.paths[self.places[row]], size)
        why = f"its stars match no other exposure's within {alignment.SEARCH_ARCSEC:g}″"
        return {
            row: f"{self.footprints.paths[self.places[row]]}: {why}" for row in np.flatnonzero(is_stranger).tolist()
        }

    def _fit_blur(self, table: Rows, seen: list[Sighting]) -> None:
        """An exposure with few stars gets the blur of all the stars of some of the mosaic's."""

        def common() -> float | None:
            rows = np.flatnonzero([each.stars for each in seen])
            catalogues = [self.measured(row).stars for row in rows[:: 1 + len(rows) // 100].tolist()]
            stars = np.concatenate([np.zeros(0, alignment.STAR), *catalogues])
            return alignment.stellar_blur(stars["blur"], stars["blur_error"])

        usual = self.world.by_leader(common) or 0.0
        table["blur"] = [usual if each.blur is None else each.blur for each in seen]

    def _fit_backgrounds(self, work: CalibrationWork, solution: Solution) -> None:
        found = self._step("planes", partial(work.compare_planes, solution=solution))
        pairs, equations = (np.concatenate([each[name] for each in found]) for name in ("pairs", "equations"))
        solution.backgrounds = self.world.by_leader(lambda: backgrounds.solve_planes(len(found), pairs, equations))
        terms = len(backgrounds.POWERS)
        for sweep in range(_SWEEPS):
            path = self.folder / f"sweep-{sweep}-{self._stage}.npz"
            if (saved := self.world.by_leader(partial(read_arrays, path))) is None:
                saved = {"steps": np.array(self._for_each(partial(work.improve, solution=solution)), np.float32)}
                self.world.by_leader(partial(self._saved, path.stem, saved.copy))
            solution.backgrounds += saved["steps"][:, :terms]
            solution.bands += saved["steps"][:, terms:]

    def _offsets(self, work: CalibrationWork, solution: Solution, row: int) -> Float32:
        return self._saved(f"rows-{row}-{self._stage}", lambda: {"rows": work.row_offsets(row, solution)})["rows"]

    def _example(self, work: CalibrationWork, solution: Solution, table: Rows) -> Example | None:
        """Of the exposure that is changed most, for the report."""
        change = np.hypot(table["background_rms"], table["stripes_rms"]) / np.maximum(table["noise"], 1e-300)
        if not change.any():
            return None
        row = int(change.argmax())
        binned, coarse = self.measured(row).binned, work.coarse(row, solution)
        assert binned
        rows = (
            (binned.rows * binned.row_counts).sum(0)
            / np.maximum(binned.row_counts.sum(0), 1)
            / solution.flux_scales[row]
        )
        return Example(
            row, np.where(coarse.weights > 0, coarse.values, np.nan).astype(np.float32), rows.astype(np.float32)
        )

    def solve(self) -> Solved:
        """Collective."""
        steps, seen = self.config.cleaning, self.sightings()
        inputs = " ".join([*self.files, *(each.content for each in seen)])
        self._stage = hashlib.sha256(inputs.encode()).hexdigest()[:12]
        table, count = np.zeros(len(seen), EXPOSURE_ROW), len(seen)
        table["obsid"], table["sca"] = self.footprints.obsids[self.places], self.footprints.scas[self.places]
        table["files"] = ["" if each.error else files for each, files in zip(seen, self.files)]  # to be tried again
        for name in ("content", "noise", "variance_scale", "stars"):
            table[name] = [getattr(each, name) for each in seen]
        table["flux_scale"] = table["weight"] = 1
        is_used, left_out = np.array([each.is_binned for each in seen], bool), dict[int, str]()
        is_striped = np.array([each.is_striped and "stripes" in steps for each in seen], bool)
        bands = np.zeros((count, backgrounds.BANDS), np.float32)
        solution = Solution(is_used, table["flux_scale"], table["background"].copy(), bands, is_striped)
        errors = {row: each.error for row, each in enumerate(seen) if each.error}
        if not is_used.any():
            return Solved(table, left_out, errors, lambda row: np.zeros(0, np.float32), None)
        work = CalibrationWork(self.config, self.measured, self.footprints.corners[self.places].mean(1))
        if "align" in steps:
            left_out = self._align(work, table, seen, is_used)
            is_used[list(left_out)] = is_striped[list(left_out)] = False
            table["noise"] /= table["flux_scale"]
            if self.config.psf_source[1] in MODELLED_FORMATS:
                self._fit_blur(table, seen)
        if "background" in steps or is_striped.any():
            self._fit_backgrounds(work, solution)
        if "background" in steps:
            sizes = backgrounds.rms(solution.backgrounds)
            is_supported = sizes > _LEAST_CORRECTION * table["noise"]
            table["background"][is_supported] = solution.backgrounds[is_supported]
            table["background_rms"] = sizes * is_supported
        offsets, striped = partial(self._offsets, work, solution), np.flatnonzero(is_striped).tolist()
        found = self._for_each(lambda row: (rows_checksum(rows := offsets(row)), backgrounds.stripe_rms(rows)), striped)
        for row, (checksum, rms) in zip(striped, found):
            if rms > _LEAST_CORRECTION * table["noise"][row]:
                table["rows_crc32"][row], table["stripes_rms"][row] = checksum, rms
        return Solved(
            table, left_out, errors, offsets, self.world.by_leader(partial(self._example, work, solution, table))
        )
