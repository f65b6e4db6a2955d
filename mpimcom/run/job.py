"""A whole job: teams of ranks take blocks as they come free, dearest first.

Teams claim blocks through lease files, not through a manager rank. That also keeps two jobs off one block.
"""

import json
import logging
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from secrets import token_hex

import numpy as np
from threadpoolctl import threadpool_limits

from mpimcom.config.model import Config
from mpimcom.errors import ConfigError, InputError, MpimcomError, StorageError
from mpimcom.files import read_record, write_text
from mpimcom.geometry.tiles import TileGrid
from mpimcom.layers.registry import make_layer
from mpimcom.parallel.launcher import memory_bytes, usable_cores
from mpimcom.parallel.lease import Lease
from mpimcom.parallel.stopping import Stopper
from mpimcom.parallel.store import Store, clear_abandoned
from mpimcom.parallel.team import Team
from mpimcom.parallel.teams import lay_out
from mpimcom.planning.survey import BlockPlan, refuse_oversized, survey
from mpimcom.products.block import Block
from mpimcom.products.paths import Outputs
from mpimcom.run import restart
from mpimcom.run.block_run import BlockRun, Outcome, workload_class
from mpimcom.run.status import Pace
from mpimcom.work.workers import Workers

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RunOptions:
    overwrite: bool = False
    team_size: int | None = None
    threads: int = 1
    checkpoint_seconds: float = 40.0
    scratch_bytes: int = 1 << 30  # for each rank
    store_driver: str = "auto"


class Listener:
    """Hears how a job is going, on the leader of each team."""

    def started(self, plans: Sequence[BlockPlan]) -> None: ...

    def advanced(self, number: int, fraction: float) -> None: ...

    def finished(self, outcome: Outcome) -> None: ...


def tasks_per_block(plan: BlockPlan) -> int:
    geometry = plan.geometry
    return len(TileGrid(geometry).tiles) if plan.config.kernel == "Sky" else -(-int(geometry.wanted.sum()) // 4)


def release(lease: Lease) -> None:
    """Also remove the lease's folder if nothing else is in it."""
    with suppress(OSError):
        lease.release()
        lease.path.parent.rmdir()


@dataclass
class MosaicRun:
    config: Config
    world: Team = field(default_factory=Team)
    options: RunOptions = RunOptions()
    stopper: Stopper = field(default_factory=Stopper)
    listener: Listener = field(default_factory=Listener)

    def __post_init__(self) -> None:
        self.outputs = Outputs(self.config)
        self._lease: Lease | None = None

    def run(self, numbers: Sequence[int]) -> list[Outcome]:
        """Collective. Every rank gets each block's outcome, or the same MpimcomError before any work."""
        world = self.world
        blank = BlockPlan(self.config, 0, [], np.zeros((1, 1), int), 0)  # refused without waiting for the survey
        world.by_leader(lambda: refuse_oversized([blank], 1, 1, memory_bytes()))
        world.by_leader(self.outputs.prepare)
        world.in_turn(lambda: (workload_class(self.config), [make_layer(name) for name in self.config.extra_layers]))
        with threadpool_limits(1):
            plans = survey(self.config, numbers, world)
            self._check_nodes(plans)
            pending = sorted(self._pending(plans), key=lambda plan: -plan.seconds)
            outcomes = {plan.number: Outcome(plan.number, "skipped") for plan in plans}
            outcomes |= {plan.number: Outcome(plan.number, "stopped", "before it began") for plan in pending}
            if pending:
                self.listener.started(pending)
                heard = world.broadcast([each for share in world.gather(self._share(pending)) for each in share])
                # A team that found a block claimed cannot tell if that was by another team of this job.
                outcomes |= {
                    each.number: each for each in sorted(heard, key=lambda e: e.state not in ("busy", "skipped"))
                }
        done = world.by_leader(self.outputs.finished)
        return [Outcome(n, "skipped") if o.state == "busy" and n in done else o for n, o in sorted(outcomes.items())]

    def _check_nodes(self, plans: Sequence[BlockPlan]) -> None:
        world, threads = self.world, self.options.threads
        host = world.hosts[world.rank]
        self._ranks_on_node = world.hosts.count(host)
        node = world.split(world.hosts.index(host))
        cores = len(set().union(*node.allgather(usable_cores())))
        if node.leads:
            clear_abandoned(self.config.scratch)
            if node.size * threads > cores and world.leads:
                log.warning(
                    "%d ranks × %d threads share %d cores on %s, which is slow", node.size, threads, cores, host
                )
        world.together(lambda: refuse_oversized(plans, threads, node.size, memory_bytes()) if node.leads else None)

    def _pending(self, plans: Sequence[BlockPlan]) -> list[BlockPlan]:
        finished, begun = self.world.by_leader(lambda: (self.outputs.finished(), self.outputs.begun()))

        def check(plan: BlockPlan) -> None:
            if self.options.overwrite:
                self._start_again(plan, finished.get(plan.number))
            elif plan.number in finished:
                restart.check_finished(plan, finished[plan.number])
                if plan.number in begun and (lease := Lease.claim(begun[plan.number])):
                    self._tidy(lease)  # a kill came between writing the block and clearing its checkpoint
            else:
                with suppress(InputError):  # a bad input fails its own block later
                    restart.check_begun(plan)

        others = [finished[number] for number in sorted(finished.keys() - {plan.number for plan in plans})]
        if others and not self.options.overwrite:
            self.world.by_leader(lambda: self._check_neighbour(others[0]))
        self.world.map(check, [plan for plan in plans if plan.number in finished or plan.number in begun])
        return [plan for plan in plans if self.options.overwrite or plan.number not in finished]

    def _check_neighbour(self, path: Path) -> None:
        with suppress(InputError):
            restart.refuse_changes(path, restart.config_changes(Block(path).config, self.config))

    def _start_again(self, plan: BlockPlan, finished: Path | None) -> None:
        if not (lease := Lease.claim(self.outputs.block_state(plan.number))):
            raise ConfigError(f"--overwrite: another job is coadding block {plan.geometry.name}; stop it first")
        try:
            restart.start_again(self.outputs, plan.number, finished)
        finally:
            release(lease)

    def _tidy(self, lease: Lease) -> None:
        for path in lease.path.parent.iterdir():
            if not path.name.startswith("lease."):
                path.unlink(missing_ok=True)
        release(lease)

    def _claims(self, pending: Sequence[BlockPlan], first: int, reserved: set[int]) -> Iterator[int | Outcome]:
        """On a leader: yield the place of each block that it claims, or why it could not."""
        for place in [first, *(place for place in range(len(pending)) if place not in reserved)]:
            plan = pending[place]
            folder, path = self.outputs.block_state(plan.number), self.outputs.block(plan.number)
            if self.stopper.reason():
                return
            try:
                lease = None if path.exists() else Lease.claim(folder)
                if path.exists():
                    if lease:
                        release(lease)
                    restart.refuse_changes(path, restart.config_changes(Block(path).config, self.config))
                    yield Outcome(plan.number, "skipped")
                elif lease and read_record(folder / restart.FAILURE).get("job") == self._job:
                    release(lease)
                elif lease:
                    self._lease = lease
                    yield place
                else:
                    yield Outcome(plan.number, "busy", "another job has it, or had it under 90 s ago")
            except MpimcomError as error:
                yield Outcome(plan.number, "failed", str(error))

    def _share(self, pending: Sequence[BlockPlan]) -> list[Outcome]:
        world, options = self.world, self.options
        costs, tasks = [plan.seconds for plan in pending], tasks_per_block(pending[0])
        hosts = world.hosts
        layout, self._job = world.by_leader(lambda: (lay_out(hosts, costs, tasks, options.team_size), token_hex(8)))
        colour = next(k for k, ranks in enumerate(layout.teams) if world.rank in ranks)
        team = world.split(colour)
        if world.leads:
            sizes = "–".join(map(str, sorted({min(map(len, layout.teams)), max(map(len, layout.teams))})))
            log.info(
                "%s kernel: %d block(s), %d team(s) of %s rank(s)",
                self.config.kernel,
                len(costs),
                len(layout.teams),
                sizes,
            )
        limit = options.scratch_bytes if self.config.needs_psf else 0
        store = world.together(
            lambda: Store(team, self.config.scratch, limit, options.store_driver, self._ranks_on_node)
        )
        claims = self._claims(pending, layout.first_blocks[colour], set(layout.first_blocks))
        outcomes: list[Outcome] = []

        def next_place() -> int | None:
            for claim in claims:
                if isinstance(claim, int):
                    return claim
                outcomes.append(claim)
            return None

        with closing(Workers(options.threads, world.rank)) as workers:
            while (place := team.by_leader(next_place)) is not None:
                outcome, go_on = self._coadd(pending[place], store, workers)
                outcomes += [outcome] if team.leads else []
                if not go_on:
                    break
        store.close()
        return outcomes

    def _coadd(self, plan: BlockPlan, store: Store, workers: Workers) -> tuple[Outcome, bool]:
        lease, self._lease = self._lease, None
        pace = Pace()

        def report(fraction: float) -> None:
            if lease:
                lease.notes = pace.notes(fraction)
                self.listener.advanced(plan.number, fraction)

        try:
            outcome = BlockRun(plan, store, workers, self.stopper, self.options.checkpoint_seconds, report).run()
            go_on = outcome.state != "stopped"
        except MpimcomError as error:
            # With a full disk, every further block would fail too.
            outcome, go_on = Outcome(plan.number, "failed", str(error)), not isinstance(error, StorageError)
        except BaseException:
            if lease:
                release(lease)
            raise
        if lease:
            with suppress(StorageError):
                if outcome.state == "failed":
                    note = json.dumps({"message": outcome.detail, "job": self._job})
                    write_text(lease.path.with_name(restart.FAILURE), note)
            (self._tidy if outcome.state in ("done", "empty") else release)(lease)
            self.listener.finished(outcome)
        return outcome, go_on
