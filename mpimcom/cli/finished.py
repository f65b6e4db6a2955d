"""What the commands on finished blocks share."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mpimcom.cli import common
from mpimcom.errors import ConfigError

if TYPE_CHECKING:
    from mpimcom.analysis.mosaic import Mosaic
    from mpimcom.geometry.window import Window

_HELP = "A run's config, its folder of blocks, or one of its blocks."
Source = Annotated[Path, typer.Argument(metavar="CONFIG", help=_HELP)]
Sources = Annotated[list[Path], typer.Argument(metavar="CONFIG...", help=_HELP)]
Output = Annotated[Path | None, typer.Option("--output", "-o", help="Where to write; beside the blocks by default.")]
StarLayers = Annotated[list[str] | None, typer.Option("--stars", help="A star layer to measure, or LAYER@ORDER.")]
Ra = Annotated[float | None, typer.Option(min=-360, max=360, help="Of the centre, degrees.")]
Dec = Annotated[float | None, typer.Option(min=-90, max=90, help="Of the centre, degrees.")]
Size = Annotated[float | None, typer.Option(min=0, max=1e6, help="Side in arcsec; the whole mosaic by default.")]


def open_mosaic(source: Path, assignments: list[str] | None) -> "Mosaic":
    """Collective: one rank looks for the blocks."""

    def find() -> "Mosaic":
        from mpimcom.analysis.mosaic import Mosaic
        from mpimcom.config.parsing import parse_assignments, read_settings
        from mpimcom.config.validation import make_config

        if not assignments:
            return Mosaic(source)
        return Mosaic(make_config(read_settings(source) | parse_assignments(assignments), str(source)))

    return common.world().by_leader(find)


def chosen_window(mosaic: "Mosaic", ra: float | None, dec: float | None, size: float | None) -> "Window":
    if (
        (ra is None) != (dec is None)
        or (ra is not None and size is None)
        or math.isnan((ra or 0) + (dec or 0) + (size or 0))
    ):
        raise ConfigError(
            "give --ra, --dec and --size together, --size alone for the middle, or none for the whole mosaic"
        )
    if size is None:
        return mosaic.extent
    return mosaic.window_at(*(mosaic.config.centre if ra is None or dec is None else (ra, dec)), size)


def warn_of_gaps(mosaic: "Mosaic", window: "Window") -> None:
    import logging

    from mpimcom.geometry.block import BlockGeometry

    absent = [n for n in mosaic.touching(window) if n not in mosaic.paths and mosaic.own_pixels(n) & window]
    if absent:
        names = ", ".join(BlockGeometry(mosaic.config, number).name for number in absent[:10])
        logging.getLogger("mpimcom").warning(
            "%d block(s) are missing or damaged, and left blank: %s", len(absent), names
        )
