"""mpimcom run"""

import sys
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import closing
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from mpimcom.cli import common, lifetime
from mpimcom.errors import ConfigError, MpimcomError

if TYPE_CHECKING:
    from mpimcom.config.model import Config
    from mpimcom.parallel.team import Team
    from mpimcom.run.outcomes import Outcome

_MODULES = ("mpimcom.cli.progress", "mpimcom.planning.blocks", "mpimcom.run.job")


class StoreDriver(StrEnum):
    auto = "auto"
    serial = "serial"


def run(
    paths: common.ConfigPaths,
    blocks: common.Blocks = None,
    assignments: common.Assignments = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Start again, even where blocks exist.")] = False,
    update: Annotated[
        bool, typer.Option("--update", help="Redo the blocks whose exposures were added, removed or changed.")
    ] = False,
    time_limit: lifetime.TimeLimit = None,
    partial: Annotated[
        bool, typer.Option("--partial", help="Write viewable blocks from checkpoints: now, or after --time-limit.")
    ] = False,
    team_size: Annotated[
        int | None, typer.Option(min=1, help="Ranks that share a block; automatic by default.")
    ] = None,
    threads: common.Threads = None,
    checkpoint_every: Annotated[str, typer.Option(help="Time between checkpoints.")] = "40s",
    scratch_limit: Annotated[float, typer.Option(min=0, max=1e6, help="GiB of scratch store for each rank.")] = 1.0,
    store: Annotated[StoreDriver, typer.Option(help="auto uses parallel HDF5 where h5py has it.")] = StoreDriver.auto,
    stall_limit: lifetime.StallLimit = lifetime.STALL_LIMIT,
    job_id: Annotated[
        str, typer.Option(envvar="MPIMCOM_JOB_ID", help="A job that is requeued under this name overwrites only once.")
    ] = "",
) -> None:
    """Coadd a mosaic, or resume it.

    It takes one mosaic or several, on one rank or under mpiexec, and ends with the verdict on each.

    Exit status: 0 all done, 1 a failure and nothing else to do, 2 refused, 75 unfinished and checkpointed.
    """
    checkpoint_seconds = common.parse_duration(checkpoint_every, "--checkpoint-every")
    if overwrite and update:
        raise ConfigError("give --overwrite or --update, not both")
    with lifetime.supervised(time_limit, stall_limit) as stopper:
        paths = common.config_paths(paths)
        configs = [common.read_config(path, assignments, *_MODULES) for path in paths]
        from mpimcom.cli.progress import Progress
        from mpimcom.planning.blocks import choose_blocks
        from mpimcom.run.campaign import require_own_outputs, share_out
        from mpimcom.run.job import NOT_BEGUN, Job, RunOptions

        require_own_outputs(configs, paths)
        numbers, scratch_bytes = [choose_blocks(config, blocks) for config in configs], int(scratch_limit * 2**30)
        options = RunOptions(
            overwrite, team_size, threads, checkpoint_seconds, scratch_bytes, store.value, update, job_id
        )

        def coadd(mosaic: int, team: "Team") -> "list[Outcome] | MpimcomError":
            try:
                with closing(Progress(configs[mosaic], team)) as progress:
                    job = Job(configs[mosaic], team, options, stopper, progress)
                    return job.run(numbers[mosaic]) if time_limit or not partial else []
            except MpimcomError as error:
                return error

        results = share_out(common.world(), len(configs), coadd)
    statuses = []
    for path, config, chosen, result in zip(paths, configs, numbers, results):
        if len(paths) > 1:
            common.say(f"{path}:")
        if isinstance(result, MpimcomError):
            statuses.append(common.complain(result))
            continue
        if partial:
            _write_partials(common.as_begun(config), chosen)
        statuses.append(summarise(config, result, overwrite and any(each.detail != NOT_BEGUN for each in result)))
        if result and not statuses[-1]:
            _say_verdict(config, chosen)
    lifetime.leave(max(statuses), stopper)


def _say_verdict(config: "Config", numbers: Sequence[int]) -> None:
    from mpimcom.mosaic.mosaic import Mosaic
    from mpimcom.mosaic.verdict import judge

    common.say(common.world().by_leader(lambda: str(judge(Mosaic(config), numbers))))


def _write_partials(config: "Config", numbers: Sequence[int]) -> None:
    from mpimcom.products.paths import Outputs
    from mpimcom.run.partial import write_partial

    world = common.world()
    begun = world.by_leader(lambda: sorted(Outputs(config).begun().keys() & set(numbers)))
    lines = [line for line in world.map(lambda number: write_partial(config, number), begun) if line]
    common.say("\n".join(lines) or "no block has a checkpoint")


def summarise(config: "Config", outcomes: Sequence["Outcome"], overwrite: bool) -> int:
    from mpimcom.run.outcomes import Ending

    troubles = defaultdict(list)
    for outcome in outcomes:
        if outcome.ending in (Ending.FAILED, Ending.ELSEWHERE):
            troubles[outcome.ending, outcome.detail].append(outcome.number)
    for (ending, detail), numbers in troubles.items() if common.speaks() else ():
        label = "error" if ending is Ending.FAILED else "warning"
        print(
            f"{label}: block{'s' * (len(numbers) > 1)} {common.block_names(config, numbers)}: {detail}", file=sys.stderr
        )
    counts = Counter(outcome.ending for outcome in outcomes)
    is_unfinished = any(ending.wants_another_run for ending in counts)
    if outcomes:
        advice = "; run it again without --overwrite to resume" if overwrite else "; run the same command to resume"
        tally = ", ".join(f"{count} {ending}" for ending, count in counts.items())
        common.say(f"blocks: {tally}{advice if is_unfinished else ''}")
    if is_unfinished:  # even if some blocks failed, so that a job script goes on with the rest
        return common.UNFINISHED
    return 0 if all(ending.has_block for ending in counts) else common.FAILED
