"""mpimcom compress"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from mpimcom.cli import common, finished
from mpimcom.errors import ConfigError, DiskFull, MpimcomError

Errors = dict[str, float]  # the greatest that was added to each layer
Output = Annotated[
    Path | None, typer.Option("--output", "-o", help="X.cpr.fits.gz, or a folder; else beside the blocks.")
]


def _one_block(source: Path, output: Path | None) -> list[Errors | str | None]:
    from mpimcom.mosaic.archiving import archive, twin_name
    from mpimcom.products.block import Block

    block = Block(source)
    path = output or (block.path.parent if isinstance(block.path, Path) else Path())
    path = path / twin_name(block) if path.is_dir() else path
    if (errors := archive(block, path)) is not None:
        print(f"wrote {path}")
    return [errors]


def _many_blocks(
    source: Path, output: Path | None, blocks: str | None, assignments: list[str] | None
) -> list[Errors | str | None]:
    """Collective. A block that fails gives the reason."""
    from mpimcom.mosaic.archiving import archive
    from mpimcom.planning.blocks import choose_blocks

    mosaic = finished.open_mosaic(source, assignments)
    if output and (".fits" in output.suffixes or output.is_file()):
        raise ConfigError(f"--output: {output} must be a folder, since {source} stands for a whole mosaic")

    def compress_one(number: int) -> Errors | str | None:
        path = mosaic.outputs.compressed(number)
        try:
            mosaic.require_block(number)
            if number in mosaic.superseded:
                return f"{mosaic.paths[number]}: is being made again; finish that with `mpimcom run`"
            return archive(mosaic.block(number), output / path.name if output else path)
        except DiskFull:
            raise
        except MpimcomError as error:
            return str(error)

    return common.world().map(compress_one, choose_blocks(mosaic.config, blocks))


def compress(
    source: finished.Source, output: Output = None, blocks: common.Blocks = None, assignments: common.Assignments = None
) -> None:
    """Write blocks in PyIMCOM's compressed format.

    It takes one block, or all of a mosaic. The originals are kept.
    """
    from mpimcom.mosaic.finding import holds_blocks

    if holds_blocks(source) and not (isinstance(source, Path) and source.is_dir()) and blocks is None:
        results = common.world().by_leader(lambda: _one_block(source, output))
    else:
        results = _many_blocks(source, output, blocks, assignments)
    made = [each for each in results if isinstance(each, dict)]
    problems = [each for each in results if isinstance(each, str)]
    common.say(f"{len(made)} block(s) compressed; {results.count(None)} were so already")
    for layer in dict.fromkeys(name for each in made for name in each):
        common.say(f"  {layer}: off by at most {max(each.get(layer, 0) for each in made):.2g}")
    if made:
        common.say("The science layer, the maps and any layer that is not named here are exact.")
    for problem in problems if common.speaks() else ():
        print(f"error: {problem}", file=sys.stderr)
    common.world().barrier()
    raise typer.Exit(common.FAILED if problems else 0)
