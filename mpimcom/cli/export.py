"""mpimcom export"""

from pathlib import Path
from typing import Annotated

import typer

from mpimcom.cli import common, finished
from mpimcom.errors import InputError


def export(
    source: finished.Source,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="A folder; the blocks' own by default.")] = None,
    target: common.TargetIndex = 0,
    assignments: common.Assignments = None,
) -> None:
    """Write a mosaic as Roman's Level 3 files.

    They are in MJy/sr, with errors, and on the mosaic's skycell if it has one.
    """
    from mpimcom.mosaic.export import export_sheet, sheets

    world, mosaic = common.world(), finished.open_mosaic(source, assignments)
    folder = output or Path(mosaic.config.out).parent
    common.require_suffix(folder, (), "a folder")
    written = world.map(
        lambda sheet: export_sheet(mosaic, sheet, folder, target),
        world.by_leader(lambda: sheets(mosaic, finished.target_mark(target))),
    )
    world.by_leader(lambda: finished.warn_of_gaps(mosaic, mosaic.extent, checks_inputs=True))
    if not (paths := [path for path in written if path]):
        raise InputError(f"{mosaic.config.out}: its blocks have no data to export")
    common.say(f"wrote {paths[0]}" + (f" and {len(paths) - 1} more" if len(paths) > 1 else ""))
