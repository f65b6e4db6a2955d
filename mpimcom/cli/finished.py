"""What the commands on finished blocks share."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mpimcom.cli import common
from mpimcom.errors import ConfigError

if TYPE_CHECKING:
    from mpimcom.analysis.mosaic import Mosaic
    from mpimcom.geometry.window import Window

_HELP = "A run's config, its folder of blocks, or one block's file or address."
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
    log = logging.getLogger("mpimcom")
    inside = [number for number in mosaic.touching(window) if mosaic.own_pixels(number) & window]
    if absent := [number for number in inside if number not in mosaic.paths]:
        names = common.block_names(mosaic.config, absent, 10)
        cause = next((f"; {mosaic.problems[number]}" for number in absent if number in mosaic.problems), "")
        log.warning("%d block(s) are missing or unusable, and left blank: %s%s", len(absent), names, cause)
    if old := [number for number in inside if number in mosaic.superseded]:
        names = common.block_names(mosaic.config, old, 10)
        log.warning("%d block(s) are being made again, and their old pixels are shown: %s", len(old), names)


def output_path(chosen: Path | None, ending: str, mosaics: Sequence["Mosaic"], sources: Sequence[Path]) -> Path:
    """Collective. Where a command on these mosaics may write."""
    from mpimcom.products.protection import require_replaceable

    path = chosen or mosaics[0].outputs.named(ending)
    common.world().by_leader(lambda: require_replaceable(path, [mosaic.config for mosaic in mosaics], sources))
    return path
