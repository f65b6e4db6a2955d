"""mpimcom verdict"""

import json
from typing import Annotated

import typer

from mpimcom.cli import common, finished


def verdict(
    source: finished.Source,
    blocks: common.Blocks = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print it as JSON, for a script.")] = False,
    assignments: common.Assignments = None,
) -> None:
    """Say whether a coadd is good, from its own pixels.

    Exit status: 0 good, 1 poor or not checked in full, 2 refused.
    """
    from mpimcom.mosaic.verdict import Grade
    from mpimcom.planning.blocks import choose_blocks

    mosaic = finished.open_mosaic(source, assignments)
    found = mosaic.verdict(choose_blocks(mosaic.config, blocks), comm=common.world().comm)
    common.say(json.dumps(found.to_dict(), indent=1) if as_json else str(found))
    raise typer.Exit(0 if found.grade is Grade.GOOD else common.FAILED)
