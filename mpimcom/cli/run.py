"""mpimcom run"""

import sys
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import closing
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from mpimcom.cli import common
from mpimcom.parallel.stopping import Stopper

if TYPE_CHECKING:
    from mpimcom.config.model import Config
    from mpimcom.run.block_run import Outcome


class StoreDriver(StrEnum):
    auto = "auto"
    serial = "serial"


def run(
    config_path: common.ConfigPath,
    blocks: common.Blocks = None,
    assignments: common.Assignments = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Start again, even where blocks exist.")] = False,
    time_limit: Annotated[str | None, typer.Option(help="Checkpoint and stop after this: 600, 90m, 12:00:00.")] = None,
    partial: Annotated[
        bool, typer.Option("--partial", help="Write viewable blocks from checkpoints: now, or after --time-limit.")
    ] = False,
    team_size: Annotated[
        int | None, typer.Option(min=1, help="Ranks that share a block; automatic by default.")
    ] = None,
    threads: common.Threads = 1,
    checkpoint_every: Annotated[str, typer.Option(help="Time between checkpoints.")] = "40s",
    scratch_limit: Annotated[float, typer.Option(min=0, max=1e6, help="GiB of scratch store for each rank.")] = 1.0,
    store: Annotated[StoreDriver, typer.Option(help="auto uses parallel HDF5 where h5py has it.")] = StoreDriver.auto,
) -> None:
    """Coadd a mosaic's blocks, on one rank or under mpiexec. Run it again to resume.

    Exit status: 0 all done, 1 a failure, 2 refused, 75 unfinished and checkpointed.
    """
    stopper = Stopper(common.parse_duration(time_limit, "--time-limit") if time_limit else None)
    checkpoint_seconds = common.parse_duration(checkpoint_every, "--checkpoint-every")
    world = common.world()
    with stopper.catching_signals():
        config = common.read_config(config_path, assignments)
        from mpimcom.cli.progress import Progress
        from mpimcom.planning.survey import choose_blocks
        from mpimcom.run.block_run import write_partial
        from mpimcom.run.job import MosaicRun, RunOptions

        numbers = choose_blocks(config, blocks)
        outcomes = []
        if time_limit or not partial:
            options = RunOptions(
                overwrite, team_size, threads, checkpoint_seconds, int(scratch_limit * 2**30), store.value
            )
            with closing(Progress(config, world)) as progress:
                outcomes = MosaicRun(config, world, options, stopper, progress).run(numbers)
        if partial:
            lines = [line for line in world.map(lambda number: write_partial(config, number), numbers) if line]
            common.say("\n".join(lines) or "no block has a checkpoint")
        status = summarise(config, outcomes)
        world.barrier()  # a launcher may kill the other ranks as soon as one leaves with a status
    raise typer.Exit(status)


def summarise(config: "Config", outcomes: Sequence["Outcome"]) -> int:
    from mpimcom.geometry.block import BlockGeometry

    troubles = defaultdict(list)
    for outcome in outcomes:
        if outcome.state in ("failed", "busy"):
            troubles[outcome.state, outcome.detail].append(BlockGeometry(config, outcome.number).name)
    for (state, detail), names in troubles.items() if common.speaks() else ():
        label = "error" if state == "failed" else "warning"
        print(f"{label}: block{'s' * (len(names) > 1)} {', '.join(names)}: {detail}", file=sys.stderr)
    counts = Counter(outcome.state for outcome in outcomes)
    words = {
        "skipped": "already done",
        "empty": "without exposures",
        "busy": "with another job",
        "stopped": "unfinished",
    }
    unfinished = counts["stopped"] + counts["busy"] > 0
    if outcomes:
        tally = ", ".join(f"{count} {words.get(state, state)}" for state, count in counts.items() if count)
        common.say(f"blocks: {tally}{'; run the same command to resume' * unfinished}")
    return common.FAILED if counts["failed"] else common.UNFINISHED if unfinished else 0
