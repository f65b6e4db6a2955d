"""mpimcom lightcurve"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mpimcom.cli import common
from mpimcom.cli.finished import TABLE_FORMATS, write_table
from mpimcom.errors import ConfigError

if TYPE_CHECKING:
    from mpimcom.config.model import Config

Template = Annotated[
    str | None, typer.Option(metavar="FIRST,LAST", help="Measure against the exposures of these dates alone.")
]


def require_table_path(path: Path, config: "Config", sources: list[Path]) -> None:
    from mpimcom.products.protection import require_replaceable

    if path.suffix.lower() not in (*TABLE_FORMATS, *common.PICTURE_SUFFIXES):
        raise ConfigError(f"--output: {path} must end in .ecsv, .csv, .fits or, for a picture, .png or .pdf")
    common.world().by_leader(lambda: require_replaceable(path, [config], sources))


def write_by_exposure(table: Any, path: Path) -> None:
    """FITS holds only ASCII, and the column `exposure` has users' file names."""
    from mpimcom.products.writer import header_text

    if path.suffix.lower() == ".fits":
        table = table.copy()
        table["exposure"] = [header_text(name) for name in table["exposure"]] or table["exposure"]
    write_table(table, path)


def lightcurve(
    config_path: common.ConfigPath,
    at: Annotated[str, typer.Option(metavar="RA,DEC", help="A place, or a table with the columns ra and dec.")],
    template: Template = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="A table, or a picture.")] = None,
    assignments: common.Assignments = None,
) -> None:
    """Measure a point source's flux in each exposure.

    The flux is the excess over the source's flux in the coadd, or in a template.
    """
    world, config = common.world(), common.read_config(config_path, assignments, "mpimcom.changes.curves")
    from mpimcom.changes.curves import light_curves
    from mpimcom.changes.epochs import Epochs, template_dates
    from mpimcom.changes.positions import sky_positions

    path, dates = output or Path(config.out + "_lightcurve.ecsv"), template_dates(template)
    require_table_path(path, config, [config_path, Path(at[:255])])
    ra, dec = world.by_leader(lambda: sky_positions(at))
    table = light_curves(Epochs.of(config, world), ra, dec, dates)

    def write() -> None:
        from mpimcom.report.curves import draw_curves

        (write_by_exposure if path.suffix.lower() in TABLE_FORMATS else draw_curves)(table, path)
        if missing := ra.size - len(set(table["source"])):
            common.warn(f"{missing} place(s) have no exposure to be measured against")
        print(f"wrote {path}: {len(table)} fluxes at {ra.size - missing} place(s), over {table.meta['flux_is_over']}")

    world.by_leader(write)
