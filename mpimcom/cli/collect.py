"""mpimcom collect"""

import sys
from functools import partial
from pathlib import Path

from mpimcom.cli import common, finished


def collect(sources: finished.Sources, blocks: common.Blocks = None, assignments: common.Assignments = None) -> None:
    """Verify the blocks, and fill in their padding.

    It also merges their diagnostics into one file. It is safe to interrupt and to repeat.
    """
    common.for_each(common.config_paths(sources), lambda source: _collect(source, blocks, assignments))


def _collect(source: Path, blocks: str | None, assignments: list[str] | None) -> int:
    from mpimcom.mosaic import collection
    from mpimcom.planning.blocks import choose_blocks
    from mpimcom.run.staleness import stale_blocks, stale_problem

    mosaic = finished.open_mosaic(source, assignments)
    numbers = choose_blocks(mosaic.config, blocks)
    found = collection.collect(mosaic, numbers, common.world())

    names, problems = partial(common.block_names, mosaic.config), list(found.damaged)
    if found.missing:
        problems.insert(0, f"missing block(s) of {mosaic.config.out}: {names(found.missing)}")
    if found.superseded:
        problems.append(f"block(s) {names(found.superseded)} are being made again; finish that with `mpimcom run`")
    if stale := stale_blocks(mosaic.ledger, numbers, common.world()):
        problems.append(stale_problem(mosaic.config, stale))
    for problem in problems if common.speaks() else ():
        print(f"error: {problem}", file=sys.stderr)
    common.say(f"{len(found.good)} of {len(numbers)} blocks verified; padding shared into {len(found.shared)}")
    if found.unshared:
        common.say(f"padding waits for a missing neighbour, or a running job, in {names(found.unshared)}")
    common.say(f"diagnostics merged into {found.index}" if found.index else "no diagnostics to merge")
    common.world().barrier()
    return common.FAILED if problems else 0
