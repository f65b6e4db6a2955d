"""A whole job: plan the blocks, form teams, and let each team coadd its share.

Teams claim blocks through leases, not through a manager rank. That also keeps two jobs off one block.
"""

import hashlib
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from secrets import token_hex

import numpy as np
from threadpoolctl import threadpool_limits

from mpimcom.coadding.workloads import phase_classes, workload_class
from mpimcom.config.model import Config
from mpimcom.errors import DiskFull, InputError, MpimcomError, Stopped
from mpimcom.exposures.exposure import Exposure
from mpimcom.exposures.footprints import Footprints
from mpimcom.files import file_stamp, write_bytes
from mpimcom.geometry.block import wanted_blocks
from mpimcom.layers.registry import make_layer
from mpimcom.logs import get_logger
from mpimcom.parallel.imports import sharing_imports
from mpimcom.parallel.launcher import memory_bytes, usable_cores
from mpimcom.parallel.scratch import clear_abandoned
from mpimcom.parallel.stopping import Stopper
from mpimcom.parallel.store import Store
from mpimcom.parallel.team import Team
from mpimcom.parallel.teams import Blocks, Layout, lay_out
from mpimcom.parallel.workers import Workers
from mpimcom.planning import costs
from mpimcom.planning.choosing import with_unit
from mpimcom.planning.loading import calibrating_config
from mpimcom.planning.plans import BlockPlan, MosaicPlan, default_threads, refuse_oversized
from mpimcom.planning.recipes import recipe_of
from mpimcom.planning.survey import find_footprints, mosaic_exposures, survey
from mpimcom.products.calibration import Calibration
from mpimcom.products.paths import Outputs
from mpimcom.recipe.recipe import Recipe
from mpimcom.run.admission import Admission
from mpimcom.run.block_run import BlockRun, Crew
from mpimcom.run.calibrator import Calibrator, require_covered, warn_of_left_out
from mpimcom.run.claiming import Claimer
from mpimcom.run.keepers import OnDisk
from mpimcom.run.life import Claim, Ledger, Listing
from mpimcom.run.outcomes import Ending, Outcome
from mpimcom.run.settling import settle
from mpimcom.run.staleness import Inspector
from mpimcom.run.status import Pace
from mpimcom.run.stellar_psfs import ensure_stellar_psfs
from mpimcom.spelling import listed

log = get_logger(__name__)

NOT_BEGUN = "stopped before the job began"


@dataclass(frozen=True)
class RunOptions:
    overwrite: bool = False
    team_size: int | None = None
    threads: int | None = None  # of each rank; None for `default_threads`
    checkpoint_seconds: float = 40.0
    scratch_bytes: int = 1 << 30  # for each rank
    store_driver: str = "auto"
    update: bool = False
    job_id: str = ""  # a job that is run again under it goes on with its `overwrite`, and does not begin that anew


class Listener:
    """Hears how a job is going, on the leader of each team."""

    def started(self, config: Config, seconds_by_block: Mapping[int, float]) -> None: ...

    def advanced(self, number: int, fraction: float) -> None: ...

    def finished(self, outcome: Outcome) -> None: ...


def deal_blocks(plan: MosaicPlan, indices: Sequence[int], hosts: Sequence[str], team_size: int | None = None) -> Layout:
    """The layout's shares are block numbers."""
    estimates = plan.estimates
    dearest_first = np.array(indices)[np.argsort(-estimates.seconds[indices], kind="stable")]
    numbers = estimates.numbers[dearest_first].tolist()
    blocks = Blocks(
        estimates.seconds[dearest_first].tolist(),
        estimates.exposure_counts[dearest_first].tolist(),
        plan.recipe.kernel.task_count(plan[indices[0]].geometry),
    )
    layout = lay_out(hosts, blocks, team_size)
    return Layout(layout.teams, [[numbers[k] for k in share] for share in layout.shares], layout.seconds)


@dataclass
class Job:
    """The coadding of one mosaic's blocks. Once it has surveyed them, `config` has the keys that it chose."""

    config: Config
    world: Team = field(default_factory=Team)
    options: RunOptions = RunOptions()
    stopper: Stopper = field(default_factory=Stopper)
    listener: Listener = field(default_factory=Listener)
    exposures: Sequence[Exposure] | None = None  # in index of those that INDATA lists

    @property
    def recipe(self) -> Recipe:
        return recipe_of(self.config)

    def run(self, numbers: Sequence[int]) -> list[Outcome]:
        """Collective. Every rank gets each block's outcome, or the same MpimcomError before any work."""
        self._has_begun = False
        if not numbers:
            return []
        try:
            self._prepare()
            if (note := self._overwrite_note(numbers)) and self.world.by_leader(partial(file_stamp, note)):
                self.options = replace(self.options, overwrite=False)
            with threadpool_limits(1):
                outcomes = self._plan_and_coadd(numbers)
        except Stopped:
            if self.options.overwrite and not self._has_begun:  # no block has even been started again
                return [Outcome(number, Ending.STOPPED, NOT_BEGUN) for number in numbers]
            outcomes = []
        return self._complete(numbers, outcomes)

    def _overwrite_note(self, numbers: Sequence[int]) -> Path | None:
        """A file that says that this job has started its blocks again."""
        if not (self.options.overwrite and self.options.job_id):
            return None
        name = hashlib.sha256(repr((self.options.job_id, list(numbers))).encode()).hexdigest()[:24]
        return Outputs(self.config).state / "overwrites" / name

    def _prepare(self) -> None:
        world, config, recipe = self.world, self.config, self.recipe
        blank = BlockPlan(recipe, 0, [], costs.Depth(0, 0), 0)  # refused without waiting for the survey
        world.by_leader(lambda: refuse_oversized(blank, 1, 1, memory_bytes()))
        world.by_leader(Outputs(config).prepare)

        def load_code() -> None:
            self.stopper.interruptible(
                lambda: (phase_classes(recipe), workload_class(recipe), *map(make_layer, config.extra_layers))
            )

        # One rank compiles. Then one on each node loads the result, or compiles for its kind of processor.
        sharing_imports(world, load_code, load_code)
        leads_host = world.leads_host
        world.together(lambda: load_code() if leads_host else None)
        world.together(load_code)

    def _survey(self, numbers: Sequence[int]) -> tuple[MosaicPlan, Ledger]:
        """This also settles the keys that the config leaves open."""
        world, discarded = self.world, frozenset(numbers if self.options.overwrite else ())
        self.footprints = footprints = find_footprints(self.config, world, self.stopper, exposures=self.exposures)
        ensure_stellar_psfs(self.config, footprints, world, self.options.overwrite)
        settling = partial(self.stopper.interruptible, partial(settle, self.config, footprints, discarded))
        self.config = sharing_imports(world, settling)
        plan = survey(self.recipe, footprints, numbers, world, self.options.threads or 1, self.stopper)
        return plan, Ledger(self.config, world.by_leader(partial(Listing.take, self.config)))

    def _calibrator(self, footprints: Footprints) -> Calibrator:
        config = self.config
        if config.shared_calibration:
            config = self.world.by_leader(partial(calibrating_config, config))
            self.world.by_leader(Outputs(config).prepare)
            footprints = find_footprints(config, self.world, self.stopper)
            config = with_unit(config, footprints)
        indices = self.world.by_leader(lambda: mosaic_exposures(recipe_of(config), footprints))
        return Calibrator(config, footprints, indices, self.world, self.stopper)

    def _current(self, calibrator: Calibrator, plan: MosaicPlan, afresh: bool, again: bool = False) -> Calibration:
        def held() -> set[tuple[int, int]] | None:
            if self.config.shared_calibration:  # other mosaics' blocks may rest on any
                return None
            ledger = Ledger(self.config, self.world.by_leader(partial(Listing.take, self.config)))
            return Inspector(ledger, plan.footprints, calibrator.stored()).held_exposures(self.world, self.stopper)

        calibration = calibrator.current(held, afresh, again)
        require_covered(self.config, calibration, plan)
        return calibration

    def _admit(self, plan: MosaicPlan, ledger: Ledger) -> tuple[list[Outcome], Calibration | None]:
        """Return the blocks that are not to be coadded, and the calibration for the rest.

        Earlier work is held against the stored calibration, so that a job that is refused leaves that as it is.
        """
        admission, numbers = Admission(plan, ledger, self.world, self.stopper), plan.estimates.numbers.tolist()
        calibrator = self._calibrator(plan.footprints) if self.recipe.needs_calibration else None
        if self.options.overwrite:
            admission.start_again()
            self._has_begun = True
            if note := self._overwrite_note(numbers):
                self.world.by_leader(partial(write_bytes, note, b"format 1\n"))
            return [], self._current(calibrator, plan, afresh=True) if calibrator else None
        admission.refuse_other_settings()
        if not calibrator:
            return admission.settled(None, self.options.update), None
        is_overwriting = admission.wants_fresh_calibration()
        stored = None if is_overwriting else calibrator.stored()
        settled = admission.settled(stored or self._current(calibrator, plan, is_overwriting), self.options.update)
        return settled, self._current(calibrator, plan, is_overwriting) if len(settled) < len(numbers) else None

    def calibrate(self) -> Calibration | None:
        """Collective. Make the calibration alone. With `overwrite`, it is solved afresh whatever blocks there are."""
        self._prepare()
        with threadpool_limits(1):
            plan, ledger = self._survey(wanted_blocks(self.config.grid))
            if not self.recipe.needs_calibration:
                return None
            if not (again := self.options.overwrite):
                Admission(plan, ledger, self.world, self.stopper).refuse_other_settings()
            calibration = self._current(self._calibrator(plan.footprints), plan, again, again)
        if errors := list(dict.fromkeys(calibration.errors.values())):
            raise InputError(f"{len(calibration.errors)} exposure(s) could not be measured: {listed(errors, 3)}")
        return calibration

    def _plan_and_coadd(self, numbers: Sequence[int]) -> list[Outcome]:
        world = self.world
        plan, ledger = self._survey(numbers)
        self._check_nodes(plan)
        settled, self._calibration = self._admit(plan, ledger)
        if self._calibration and world.leads:
            warn_of_left_out(self._calibration)
        settled_numbers = {outcome.number for outcome in settled}
        indices = {number: index for index, number in enumerate(numbers) if number not in settled_numbers}
        if not indices:
            return settled
        if world.leads:
            self.listener.started(
                self.config, {number: float(plan.estimates.seconds[index]) for number, index in indices.items()}
            )
        heard = world.gather(self._coadd_shares(plan, indices, ledger))
        outcomes = world.broadcast(settled + [outcome for team in heard for outcome in team])
        return outcomes + self._of_other_inputs(set(indices) - {outcome.number for outcome in outcomes})

    def _of_other_inputs(self, numbers: set[int]) -> list[Outcome]:
        """Collective. Of some blocks that another job has taken since this one began, fail those of other exposures."""
        if not numbers:
            return []
        ledger = Ledger(self.config, self.world.by_leader(partial(Listing.take, self.config)))
        finished = sorted(numbers & ledger.listing.finished.keys())
        try:
            stale = Inspector(ledger, self.footprints, self._calibration).stale(finished, self.world, self.stopper)
        except Stopped:
            return [Outcome(number, Ending.STOPPED) for number in finished]
        problem = "another job with the same OUT has just made it from other inputs"
        return [Outcome(number, Ending.FAILED, f"{problem}: {why}") for number, why in stale.items()]

    def _complete(self, numbers: Sequence[int], outcomes: list[Outcome]) -> list[Outcome]:
        """Add the blocks that no team of this job held: another job did, or this one stopped short of them."""
        known: dict[int, Outcome] = {}
        for outcome in outcomes:
            if outcome.number not in known or outcome.ending.has_block:  # one team may finish what another could not
                known[outcome.number] = outcome
        if rest := [number for number in numbers if number not in known]:
            was_stopped = any(self.world.allgather(bool(self.stopper.reason())))
            disk_is_full = any(outcome.detail.endswith(DiskFull.CAUSE) for outcome in known.values())
            otherwise = Ending.NOT_TRIED if disk_is_full and not was_stopped else Ending.STOPPED
            for status in self.world.by_leader(lambda: Ledger(self.config).statuses(rest, examine=not was_stopped)):
                known[status.number] = Outcome.of_untouched(status, otherwise)
        return [known[number] for number in sorted(numbers)]

    def _check_nodes(self, plan: MosaicPlan) -> None:
        world = self.world
        self._threads = threads = self.options.threads or default_threads(plan.largest, world)
        host = world.hosts[world.rank]
        node = world.split(world.hosts.index(host))
        self._ranks_on_node = node.size
        cores = len(set().union(*node.allgather(usable_cores())))
        if node.leads:
            clear_abandoned(self.config.scratch)
        if world.leads and node.size * threads > cores:
            log.warning("%d ranks × %d threads share %d cores on %s, which is slow", node.size, threads, cores, host)
        world.together(
            lambda: refuse_oversized(plan.largest, threads, node.size, memory_bytes()) if node.leads else None
        )

    def _announce(self, layout: Layout) -> None:
        sizes = sorted({min(map(len, layout.teams)), max(map(len, layout.teams))})
        teams = f"{len(layout.teams)} team(s) of {'–'.join(map(str, sizes))} rank(s)"
        log.info("%s kernel: %d block(s), %s", self.config.kernel, sum(map(len, layout.shares)), teams)
        if idle := self.world.size - sum(map(len, layout.teams)):
            log.warning("%d of %d ranks have nothing to do: there are too few blocks or tasks", idle, self.world.size)

    def _coadd_shares(self, plan: MosaicPlan, indices: Mapping[int, int], ledger: Ledger) -> list[Outcome]:
        """Return, on each team's leader, what became of the blocks that the team held."""
        world, options, hosts = self.world, self.options, self.world.hosts
        layout = world.by_leader(lambda: deal_blocks(plan, list(indices.values()), hosts, options.team_size))
        job = world.broadcast(token_hex(8))
        if world.leads:
            self._announce(layout)
        colour = next((k for k, ranks in enumerate(layout.teams) if world.rank in ranks), len(layout.teams))
        team = world.split(colour)
        if colour == len(layout.teams):
            return []
        limit = options.scratch_bytes if self.recipe.kernel.needs_psf else 0
        store = Store(team, self.config.scratch, limit, options.store_driver, self._ranks_on_node)
        claimer, outcomes = Claimer(ledger, layout.shares, colour, job), []
        claims = iter(claimer)
        with closing(Workers(self._threads, world.rank)) as workers:
            crew = Crew(
                self.config,
                store,
                workers,
                self.stopper,
                options.checkpoint_seconds,
                self._calibration,
                self.config.scratch,
            )
            may_go_on = True
            while may_go_on:
                claim = next(claims, None) if team.leads and not self.stopper.reason() else None
                if (number := team.broadcast(claim.number if claim else None)) is None:
                    break
                outcome, may_go_on = self._coadd(plan[indices[number]], crew, claim, job)
                outcomes.append(outcome)
        store.close()
        return outcomes + claimer.failures if team.leads else []

    def _coadd(self, plan: BlockPlan, crew: Crew, claim: Claim | None, job: str) -> tuple[Outcome, bool]:
        """Also return whether the team should take another block."""
        pace, may_go_on = Pace(), True

        def report(fraction: float) -> None:
            if claim:
                claim.lease.note(fraction, pace.rate(fraction))
                self.listener.advanced(plan.number, fraction)

        try:
            keeper = OnDisk(Outputs(self.config), plan.number, claim, crew.store.team, self.footprints.unplaced)
            outcome = BlockRun(plan, crew, keeper, report).run()
        except MpimcomError as error:
            outcome, may_go_on = Outcome.of_error(plan.number, error), not isinstance(error, Stopped | DiskFull)
            if claim and outcome.ending is Ending.FAILED:
                with suppress(MpimcomError):
                    claim.fail(outcome.detail, job)
        finally:
            if claim:
                claim.lease.release()
        if claim:
            self.listener.finished(outcome)
        return outcome, may_go_on
