"""Which blocks were made, or begun, from other exposures than the mosaic has now. Every command asks here."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from mpimcom.config.model import Config
from mpimcom.errors import InputError, MpimcomError
from mpimcom.exposures.footprints import Footprints
from mpimcom.logs import get_logger
from mpimcom.parallel.stopping import Stopper
from mpimcom.parallel.team import Team
from mpimcom.planning.loading import calibrating_config
from mpimcom.planning.plans import BlockPlan
from mpimcom.planning.recipes import recipe_of
from mpimcom.planning.survey import find_footprints, survey
from mpimcom.products.calibration import Calibration
from mpimcom.run import notes, restart
from mpimcom.run.calibrator import ExposureKey, stored_calibration
from mpimcom.run.life import BlockStatus, Ledger, State
from mpimcom.spelling import listed

log = get_logger(__name__)


@dataclass(frozen=True)
class Inspector:
    """Holds earlier work against the exposures and the stored calibration."""

    ledger: Ledger
    footprints: Footprints
    calibration: Calibration | None

    def changes(self, plan: BlockPlan, status: BlockStatus) -> list[str]:
        """Raise InputError if the block's own file cannot be read."""
        unplaced = self.footprints.unplaced
        if status.state is State.DONE and status.file:
            records = restart.finished_inputs(plan, self.ledger.outputs, status.file)
            try:
                return restart.changed_inputs(
                    plan, self.ledger.outputs, records, unplaced, self.calibration, status.file
                )
            except InputError as error:
                log.warning("%s; finished blocks that used it are kept", error)
        elif status.state in (State.PAUSED, State.FAILED) and status.fraction:
            with suppress(InputError):  # a bad input fails its own block later
                if manifest := notes.read_manifest(self.ledger.outputs.block_state(plan.number)):
                    return restart.changed_inputs(
                        plan, self.ledger.outputs, manifest.inputs, unplaced, self.calibration
                    )
        return []

    def _look(
        self, numbers: Sequence[int], world: Team, stopper: Stopper
    ) -> dict[int, tuple[list[str], set[ExposureKey]]]:
        """Collective. For each block that has work: its changes, and the exposures that it rests on."""
        ledger = self.ledger
        numbers = sorted((ledger.listing.begun | ledger.listing.finished.keys()).intersection(numbers))
        plans = survey(recipe_of(ledger.config), self.footprints, numbers, world, stopper=stopper)

        def look(index: int) -> tuple[list[str], set[ExposureKey]]:
            plan, (status,) = plans[index], ledger.statuses([numbers[index]])
            has_work = status.state is State.DONE or status.fraction > 0
            with suppress(InputError):
                return self.changes(plan, status), {each.key for each in plan.footprints if has_work}
            return [], set()

        return dict(
            zip(numbers, world.map(lambda index: stopper.interruptible(partial(look, index)), range(len(numbers))))
        )

    def stale(self, numbers: Sequence[int], world: Team, stopper: Stopper) -> dict[int, str]:
        """Collective. Return the cause for each stale block."""
        return {
            number: listed(changes) for number, (changes, _) in self._look(numbers, world, stopper).items() if changes
        }

    def held_exposures(self, world: Team, stopper: Stopper) -> set[ExposureKey]:
        """Collective. The exposures of the whole mosaic's blocks that are to stay."""
        found = self._look(range(self.ledger.config.blocks_per_side**2), world, stopper).values()
        return {key for changes, keys in found if not changes for key in keys}


def stale_blocks(
    ledger: Ledger, numbers: Sequence[int], world: Team, footprints: Footprints | None = None
) -> dict[int, str]:
    """Collective. None is stale where the exposures cannot be found, as when the blocks have been copied elsewhere."""
    config: Config = ledger.config
    if not (ledger.listing.begun or ledger.listing.finished):
        return {}
    try:
        footprints = footprints or find_footprints(config, world, Stopper(), keep_index=False, quietly=True)
        calibration = None
        if recipe_of(config).needs_calibration:
            calibration = world.by_leader(lambda: stored_calibration(calibrating_config(config)))
            if calibration is None:
                return {}
        return Inspector(ledger, footprints, calibration).stale(numbers, world, Stopper())
    except MpimcomError:
        return {}


def with_stale(statuses: Sequence[BlockStatus], stale: dict[int, str]) -> list[BlockStatus]:
    return [
        replace(each, state=State.STALE, detail=stale[each.number], fraction=0.0) if each.number in stale else each
        for each in statuses
    ]


def stale_problem(config: Config, stale: Mapping[int, str]) -> str:
    names = listed([config.geometry(number).name for number in sorted(stale)], 10, ", ")
    causes = listed(list(dict.fromkeys(stale[number] for number in sorted(stale))))
    return f"{len(stale)} block(s) are stale ({names}): {causes}. `mpimcom run --update` redoes them"
