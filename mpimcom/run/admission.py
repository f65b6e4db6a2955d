"""Before any work: which of the chosen blocks need coadding, and whether earlier work allows the job at all."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from mpimcom.errors import ConfigError, InputError, MpimcomError
from mpimcom.parallel.stopping import Stopper
from mpimcom.parallel.team import Team
from mpimcom.planning.plans import BlockPlan, MosaicPlan
from mpimcom.products.calibration import Calibration
from mpimcom.run import notes, restart
from mpimcom.run.life import BlockStatus, Claim, Ledger, Move, State
from mpimcom.run.outcomes import Ending, Outcome

log = logging.getLogger(__name__)


class Admission:
    """Each rank looks at its part of the blocks that earlier work has touched."""

    def __init__(self, plan: MosaicPlan, ledger: Ledger, world: Team, stopper: Stopper) -> None:
        self._plan, self._ledger, self._world, self._stopper = plan, ledger, world, stopper
        self._unplaced = plan.footprints.unplaced
        touched = ledger.listing.begun | ledger.listing.finished.keys()
        places = [place for place, number in enumerate(plan.estimates.numbers.tolist()) if number in touched]
        self._mine = places[world.rank :: world.size]

    def _my_blocks(self, examine: bool = True) -> Iterator[tuple[BlockPlan, BlockStatus]]:
        for place in self._mine:
            block = self._plan[place]
            yield block, self._ledger.statuses([block.number], examine)[0]

    def refuse_other_settings(self) -> None:
        """Collective."""

        def check_mine() -> None:
            for _, status in self._my_blocks():
                if status.state is State.MISMATCHED:
                    raise ConfigError(status.detail)

        self._world.by_leader(self._check_another_block)
        self._world.together(partial(self._stopper.interruptible, check_mine))

    def settled(self, calibration: Calibration | None) -> list[Outcome]:
        """Collective. Return the blocks that are not to be coadded, or raise ConfigError if anything has changed."""
        world, self._calibration = self._world, calibration

        def check_mine() -> list[Outcome]:
            return [outcome for block, status in self._my_blocks() if (outcome := self._check(block, status))]

        shares = world.gather(world.together(partial(self._stopper.interruptible, check_mine)))
        return world.broadcast([outcome for share in shares for outcome in share])

    def _check_another_block(self) -> None:
        """A job that takes only some blocks must not add them to a mosaic with other settings."""
        others = self._ledger.listing.finished.keys() - set(self._plan.estimates.numbers.tolist())
        if others:
            nearest = min(others, key=lambda number: abs(number - int(self._plan.estimates.numbers[0])))
            status = self._ledger.status(nearest)
            if status.state is State.MISMATCHED and not self._is_redoing():
                raise ConfigError(status.detail)

    def _is_redoing(self) -> bool:
        """Whether this job goes on with one that --overwrite began, and that allowed other settings."""
        begun = self._ledger.listing.begun.intersection(self._plan.estimates.numbers.tolist())
        return any(self._ledger.status(number, examine=False).is_being_replaced for number in begun)

    def _check(self, block: BlockPlan, status: BlockStatus) -> Outcome | None:
        if status.state is State.MISMATCHED:
            raise ConfigError(status.detail)
        if status.state is State.DAMAGED:
            return Outcome(block.number, Ending.FAILED, status.detail)
        if status.state is State.DONE:
            return self._check_finished(block, status)
        if status.state is not State.RUNNING and status.fraction:
            folder = self._ledger.outputs.block_state(block.number)
            with suppress(InputError):  # a bad input fails its own block later
                if manifest := notes.read_manifest(folder):
                    restart.check_inputs(block, folder, manifest.inputs, self._unplaced, self._calibration)
        return None

    def _check_finished(self, block: BlockPlan, status: BlockStatus) -> Outcome:
        assert status.file
        try:
            records = restart.finished_inputs(block, status.file)
        except InputError as error:
            return Outcome(block.number, Ending.FAILED, f"{error}. Delete it to have it coadded again")
        try:
            restart.check_inputs(block, status.file, records, self._unplaced, self._calibration)
        except InputError as error:
            log.warning("%s; finished blocks that used it are kept", error)
        if block.number in self._ledger.listing.begun:
            with suppress(MpimcomError):
                if isinstance(claim := self._ledger.claim(block.number, Move.TIDY), Claim):
                    with claim:
                        claim.tidy()
        return Outcome(block.number, Ending.SKIPPED)

    def start_again(self) -> None:
        """Collective, for --overwrite. Nothing is touched unless every block is free."""

        def refusal(block: BlockPlan) -> ConfigError:
            return ConfigError(f"--overwrite: another job is coadding block {block.geometry.name}; stop it first")

        def require_free() -> None:
            for block, status in self._my_blocks(examine=False):
                if status.state is State.RUNNING:
                    raise refusal(block)
                if status.file and any(status.file.samefile(each.path) for each in block.footprints if not each.error):
                    raise ConfigError(f"--overwrite: {status.file} is an exposure, not a block; change OUT")

        def mark() -> None:
            for block in (self._plan[place] for place in self._mine):
                if not isinstance(claim := self._ledger.claim(block.number, Move.START_AGAIN), Claim):
                    raise refusal(block)
                with claim:
                    claim.start_again()

        self._world.together(partial(self._stopper.interruptible, require_free))
        self._world.together(mark)
