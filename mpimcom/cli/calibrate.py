"""mpimcom calibrate"""

from typing import Annotated

import typer

from mpimcom.cli import common, lifetime
from mpimcom.errors import Stopped


def calibrate(
    paths: common.ConfigPaths,
    assignments: common.Assignments = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Solve it afresh, for blocks that will be too.")
    ] = False,
    time_limit: lifetime.TimeLimit = None,
    stall_limit: lifetime.StallLimit = lifetime.STALL_LIMIT,
) -> None:
    """Measure each exposure's noise, background and alignment.

    That includes its stripes and its flux scale. `run` does this itself if the calibration is missing.

    Exit status: 0 done, 1 a failure, 2 refused, 75 unfinished, with its finished steps saved.
    """
    status = 0
    with lifetime.supervised(time_limit, stall_limit) as stopper:
        configs = [common.read_config(path, assignments, "mpimcom.run.job") for path in common.config_paths(paths)]
        from mpimcom.run.calibrator import summary
        from mpimcom.run.job import Job, RunOptions

        try:
            for config in configs:
                made = Job(config, common.world(), RunOptions(overwrite), stopper).calibrate()
                common.say(f"ready: {summary(made)}" if made else "nothing to calibrate: CLEAN is empty")
        except Stopped as reason:
            common.say(f"stopped by {reason}; run the same command to resume")
            status = common.UNFINISHED
    lifetime.leave(status, stopper)
