"""Which blocks were made, or begun, from other exposures than the mosaic has now. Every command asks here."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from mpimcom.calibration.calibrator import ExposureKey, stored_calibration
from mpimcom.config.comparison import listed
from mpimcom.config.model import Config
from mpimcom.errors import InputError, MpimcomError
from mpimcom.geometry.block import geometry_of
from mpimcom.index.footprints import Footprints
from mpimcom.parallel.stopping import Stopper
from mpimcom.parallel.team import Team
from mpimcom.planning.plans import BlockPlan
from mpimcom.planning.settings import calibrating_config
from mpimcom.planning.survey import find_footprints, survey
from mpimcom.products.calibration import Calibration
from mpimcom.run import notes, restart
from mpimcom.run.life import BlockStatus, Ledger, State

log = logging.getLogger(__name__)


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
            records = restart.finished_inputs(plan, status.file)
            try:
                return restart.changed_inputs(plan, records, unplaced, self.calibration, status.file)
            except InputError as error:
                log.warning("%s; finished blocks that used it are kept", error)
        elif status.state in (State.PAUSED, State.FAILED) and status.fraction:
            with suppress(InputError):  # a bad input fails its own block later
                if manifest := notes.read_manifest(self.ledger.outputs.block_state(plan.number)):
                    return restart.changed_inputs(plan, manifest.inputs, unplaced, self.calibration)
        return []

    def _look(
        self, numbers: Sequence[int], world: Team, stopper: Stopper
    ) -> dict[int, tuple[list[str], set[ExposureKey]]]:
        """Collective. For each block that has work: its changes, and the exposures that it rests on."""
        ledger = self.ledger
        numbers = sorted((ledger.listing.begun | ledger.listing.finished.keys()).intersection(numbers))
        plans = survey(ledger.config, numbers, world, stopper=stopper, footprints=self.footprints)

        def look(place: int) -> tuple[list[str], set[ExposureKey]]:
            plan, (status,) = plans[place], ledger.statuses([numbers[place]])
            has_work = status.state is State.DONE or status.fraction > 0
            with suppress(InputError):
                return self.changes(plan, status), {(each.obsid, each.sca) for each in plan.footprints if has_work}
            return [], set()

        return dict(
            zip(numbers, world.map(lambda place: stopper.interruptible(partial(look, place)), range(len(numbers))))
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
        calibration = (
            world.by_leader(lambda: stored_calibration(calibrating_config(config)))
            if config.needs_calibration
            else None
        )
        if config.needs_calibration and calibration is None:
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
    names = listed([geometry_of(config, number).name for number in sorted(stale)], 10).replace(";", ",")
    causes = listed(list(dict.fromkeys(stale[number] for number in sorted(stale))))
    return f"{len(stale)} block(s) are stale ({names}): {causes}. `mpimcom run --update` redoes them"
