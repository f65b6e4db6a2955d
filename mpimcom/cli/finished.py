"""What the commands on finished blocks share."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mpimcom.cli import common
from mpimcom.errors import ConfigError
from mpimcom.files import atomic, location_of

if TYPE_CHECKING:
    from mpimcom.geometry.window import Window
    from mpimcom.mosaic.mosaic import Mosaic

TABLE_FORMATS = {".ecsv": "ascii.ecsv", ".csv": "ascii.csv", ".fits": "fits"}
_HELP = "A run's config, its folder of blocks, or one block's file or address."
# An address is not made a Path, which would change its query and show its secrets.
Source = Annotated[Any, typer.Argument(metavar="CONFIG", help=_HELP, parser=location_of)]
Sources = Annotated[list[Any], typer.Argument(metavar="CONFIG...", help=_HELP, parser=location_of)]
Output = Annotated[Path | None, typer.Option("--output", "-o", help="Where to write; beside the blocks by default.")]
StarLayers = Annotated[list[str] | None, typer.Option("--stars", help="A star layer to measure, or LAYER@ORDER.")]
Ra = Annotated[str | None, typer.Option(help="Of the centre: degrees, 00:43:37.6 or 00h43m37.6s.")]
Dec = Annotated[str | None, typer.Option(help="Of the centre: degrees, -46:18:04 or -46d18m04s.")]
Size = Annotated[str | None, typer.Option(help="Side in arcsec, or as 2arcmin; the whole mosaic by default.")]
_WRITTEN = {
    ".fits": (common.FITS_SUFFIXES, "FITS"),
    ".ecsv": ((".ecsv", ".csv", ".fits"), "a table"),
    ".png": (common.PICTURE_SUFFIXES, "a picture"),
    ".html": ((".html", ".htm"), "a web page"),
    "": ((), "a folder"),
}


def open_mosaic(source: Path, assignments: list[str] | None) -> "Mosaic":
    """Collective: one rank looks for the blocks."""

    def find() -> "Mosaic":
        from mpimcom.config.parsing import parse_assignments, read_settings
        from mpimcom.config.validation import make_config
        from mpimcom.mosaic.finding import holds_blocks
        from mpimcom.mosaic.mosaic import Mosaic

        if not assignments:
            return Mosaic(source)
        if holds_blocks(source):
            raise ConfigError(f"--set changes a config, and {source} is not one")
        return Mosaic(make_config(read_settings(source) | parse_assignments(assignments), str(source)))

    return common.world().by_leader(find)


def chosen_window(mosaic: "Mosaic", ra: str | None, dec: str | None, size: str | None) -> "Window":
    if (ra is None) != (dec is None) or (ra is not None and size is None):
        raise ConfigError(
            "give --ra, --dec and --size together, --size alone for the middle, or none for the whole mosaic"
        )
    if size is None:
        return mosaic.first.cell_pixels or mosaic.extent
    centre = mosaic.config.centre if ra is None or dec is None else common.parse_position(ra, dec)
    window = mosaic.window_at(*centre, common.parse_size(size))
    if window != window & mosaic.extent.grown(mosaic.config.pad * mosaic.first.stamp_side):
        width = mosaic.extent.shape[0] * mosaic.first.pixel_arcsec
        common.warn(f"--size {size} reaches beyond the mosaic, which is {width:.4g}″ wide; the rest is blank")
    return window


def warn_of_gaps(mosaic: "Mosaic", window: "Window", checks_inputs: bool = False) -> None:
    from mpimcom.parallel.team import Team
    from mpimcom.run.staleness import stale_blocks, stale_problem

    log = logging.getLogger("mpimcom")
    inside = [number for number in mosaic.touching(window) if mosaic.own_pixels(number) & window]
    if absent := [number for number in inside if number not in mosaic.paths]:
        names = common.block_names(mosaic.config, absent, 10)
        cause = next((f"; {mosaic.problems[number]}" for number in absent if number in mosaic.problems), "")
        log.warning("%d block(s) are missing or unusable, and left blank: %s%s", len(absent), names, cause)
    if stale := stale_blocks(mosaic.ledger, inside, Team()) if checks_inputs else {}:
        log.warning("%s", stale_problem(mosaic.config, stale))
    if old := [number for number in inside if number in mosaic.superseded]:
        names = common.block_names(mosaic.config, old, 10)
        log.warning("%d block(s) are being made again, and their old pixels are shown: %s", len(old), names)


def target_mark(target: int) -> str:
    """For a default name, so that one target's product does not replace another's."""
    return f"_target{target}" if target else ""


def output_path(chosen: Path | None, ending: str, mosaics: Sequence["Mosaic"], sources: Sequence[Path]) -> Path:
    """Collective. Where a command on these mosaics may write."""
    from mpimcom.products.protection import require_replaceable

    path = chosen or mosaics[0].outputs.named(ending)
    if (suffix := Path(ending).suffix) and chosen and common.world().by_leader(chosen.is_dir):
        path = chosen / (mosaics[0].name + ending)
    common.world().by_leader(lambda: require_replaceable(path, [mosaic.config for mosaic in mosaics], sources))
    common.require_suffix(path, *_WRITTEN[suffix])
    return path


def write_table(table: Any, path: Path) -> None:
    with atomic(path) as temporary:
        table.write(temporary, format=TABLE_FORMATS[path.suffix.lower()], overwrite=True)
