"""Before any work: which of the chosen blocks need coadding, and whether earlier work allows the job at all."""

from collections.abc import Container, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

from mpimcom.errors import ConfigError, InputError, MpimcomError
from mpimcom.logs import get_logger
from mpimcom.parallel.stopping import Stopper
from mpimcom.parallel.team import Team
from mpimcom.planning.plans import BlockPlan, MosaicPlan
from mpimcom.products.calibration import Calibration
from mpimcom.records import read_record
from mpimcom.run import notes
from mpimcom.run.life import BlockStatus, Claim, Ledger, Move, State
from mpimcom.run.outcomes import Ending, Outcome
from mpimcom.run.staleness import Inspector
from mpimcom.spelling import listed

log = get_logger(__name__)


def _busy(block: BlockPlan) -> ConfigError:
    return ConfigError(f"--overwrite: another job is coadding block {block.geometry.name}; stop it first")


class Admission:
    """Each rank looks at its part of the blocks that earlier work has touched."""

    def __init__(self, plan: MosaicPlan, ledger: Ledger, world: Team, stopper: Stopper) -> None:
        self._plan, self._ledger, self._world, self._stopper = plan, ledger, world, stopper
        touched = ledger.listing.begun | ledger.listing.finished.keys()
        indices = [index for index, number in enumerate(plan.estimates.numbers.tolist()) if number in touched]
        self._mine = indices[world.rank :: world.size]

    def _my_blocks(self, examine: bool = True) -> Iterator[tuple[BlockPlan, BlockStatus]]:
        for index in self._mine:
            block = self._plan[index]
            yield block, self._ledger.statuses([block.number], examine)[0]

    def refuse_other_settings(self) -> None:
        """Collective."""

        def check_mine() -> None:
            for _, status in self._my_blocks():
                if status.state is State.MISMATCHED:
                    raise ConfigError(status.detail)

        self._world.by_leader(self._check_another_block)
        self._world.together(partial(self._stopper.interruptible, check_mine))

    def settled(self, calibration: Calibration | None, update: bool) -> list[Outcome]:
        """Collective. Return the blocks that are not to be coadded.

        Stale ones are started again with `update`. Without it, they are all named in one ConfigError.
        """
        world, self._inspector = self._world, Inspector(self._ledger, self._plan.footprints, calibration)
        self._stale: dict[int, list[str]] = {}

        def check_mine() -> list[Outcome]:
            return [outcome for block, status in self._my_blocks() if (outcome := self._check(block, status))]

        shares = world.gather(world.together(partial(self._stopper.interruptible, check_mine)))
        stale = {number: changes for share in world.allgather(self._stale) for number, changes in share.items()}
        if stale and not update:
            names = listed([self._plan.recipe.geometry(number).name for number in sorted(stale)], 10, ", ")
            causes = listed(list(dict.fromkeys(change for number in sorted(stale) for change in stale[number])))
            raise ConfigError(
                f"{self._ledger.config.out}: {len(stale)} block(s) are stale ({names}), being made before a change: "
                f"{causes}. Pass --update to redo those, or --overwrite to start again"
            )
        world.together(partial(self._mark, self._stale, afresh=False))
        return world.broadcast([outcome for share in shares for outcome in share])

    def wants_fresh_calibration(self) -> bool:
        """Collective. Whether this job goes on with one that --overwrite began."""

        def look() -> bool:
            begun = (self._plan[index].number for index in self._mine)
            folders = (
                self._ledger.outputs.block_state(number) for number in begun if number in self._ledger.listing.begun
            )
            return any((redo := read_record(folder / notes.REDO, notes.Redo)) and redo.afresh for folder in folders)

        return any(self._world.allgather(self._world.together(look)))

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
        try:
            changes = self._inspector.changes(block, status)
        except InputError as error:
            return Outcome(block.number, Ending.FAILED, f"{error}. Delete it to have it coadded again")
        if changes:
            self._stale[block.number] = changes
        if changes or status.state is not State.DONE:
            return None
        if block.number in self._ledger.listing.begun:
            with suppress(MpimcomError):
                if isinstance(claim := self._ledger.claim(block.number, Move.TIDY), Claim):
                    with claim:
                        claim.tidy()
        return Outcome(block.number, Ending.SKIPPED)

    def _mark(self, numbers: Container[int] | None, afresh: bool) -> None:
        """Start this rank's blocks again: all, or those of some numbers. Another job may be at a stale one already."""
        for block in (self._plan[index] for index in self._mine):
            if numbers is not None and block.number not in numbers:
                continue
            if isinstance(claim := self._ledger.claim(block.number, Move.START_AGAIN), Claim):
                with claim:
                    claim.start_again(afresh)
            elif afresh:
                raise _busy(block)

    def start_again(self) -> None:
        """Collective, for --overwrite. Nothing is touched unless every block is free."""

        def require_free() -> None:
            for block, status in self._my_blocks(examine=False):
                if status.state is State.RUNNING:
                    raise _busy(block)
                paths = [each.exposure.path for each in block.footprints if not each.error]
                if status.file and any(isinstance(path, Path) and status.file.samefile(path) for path in paths):
                    raise ConfigError(f"--overwrite: {status.file} is an exposure, not a block; change OUT")

        self._world.together(partial(self._stopper.interruptible, require_free))
        self._world.together(partial(self._mark, None, afresh=True))
