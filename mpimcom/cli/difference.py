"""mpimcom difference"""

from fnmatch import fnmatch
from pathlib import Path
from typing import Annotated

import typer

from mpimcom.cli import common
from mpimcom.cli.lightcurve import Template, require_table_path, write_by_exposure
from mpimcom.errors import ConfigError


def _matches(name: str, pattern: str) -> bool:
    """An exposure's name has its folder only where two share a file name, and only then does the pattern's count."""
    own = [part for part in Path(name).parts if part != ".."]
    return all(fnmatch(part, wanted) for part, wanted in zip(own[::-1], Path(pattern).parts[::-1]))


def difference(
    config_path: common.ConfigPath,
    exposures: Annotated[
        list[str] | None, typer.Option("--exposure", help="A file's name, which may hold * and ?; all by default.")
    ] = None,
    dates: Annotated[str | None, typer.Option(metavar="FIRST,LAST", help="Only the exposures of these dates.")] = None,
    template: Template = None,
    blocks: common.Blocks = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="A folder; OUT_differences by default.")] = None,
    assignments: common.Assignments = None,
) -> None:
    """Write difference images, and list what has changed.

    Each is an exposure minus the model of the other exposures, or of a template.
    """
    world, config = common.world(), common.read_config(config_path, assignments, "mpimcom.changes.differences")
    from mpimcom.changes.differences import write_differences
    from mpimcom.changes.epochs import Epochs, template_dates
    from mpimcom.planning.blocks import choose_blocks
    from mpimcom.products.record import ExposureRecord

    folder, wanted, basis = output or Path(config.out + "_differences"), template_dates(dates), template_dates(template)
    common.require_suffix(folder, (), "a folder")
    numbers = choose_blocks(config, blocks)
    listing = folder / ("changes.ecsv" if blocks is None or not numbers else f"changes_{numbers[0]}.ecsv")
    require_table_path(listing, config, [config_path])

    def is_chosen(record: ExposureRecord) -> bool:
        if exposures and not any(_matches(record.file, pattern) for pattern in exposures):
            return False
        if wanted:
            return wanted[0] <= record.mjd <= wanted[1]
        return bool(exposures) or not (basis and basis[0] <= record.mjd <= basis[1])

    paths, changes = write_differences(Epochs.of(config, world), numbers, folder, is_chosen, basis)
    if not paths:
        raise ConfigError(
            "no chosen exposure overlaps another, or the template; see --exposure, --dates and --template"
        )
    world.by_leader(lambda: write_by_exposure(changes, listing))
    common.say(f"wrote {len(paths)} difference(s) in {folder}, and {len(changes)} change(s) in {listing}")
