"""mpimcom inspect"""

import re
from pathlib import Path
from typing import Annotated

import typer

from mpimcom.cli import common
from mpimcom.errors import ConfigError


def inspect(
    config_path: common.ConfigPath,
    block: Annotated[str, typer.Option(help="A block's number, or its name such as 01_02.")] = "0",
    stamp: Annotated[str | None, typer.Option(metavar="ROW,COLUMN", help="From 0; the middle one by default.")] = None,
    target: common.TargetIndex = 0,
    output: Annotated[str | None, typer.Option("--output", "-o", help="Stem of the two files.")] = None,
    assignments: common.Assignments = None,
) -> None:
    """Save and draw the linear system of one stamp.

    It saves A, b and T, and draws the input pixels, the matrices, the weights, and Σ against U.
    """
    import numpy as np

    from mpimcom.analysis.inspection import inspect_stamp
    from mpimcom.files import atomic
    from mpimcom.planning.blocks import choose_blocks
    from mpimcom.products.paths import Outputs
    from mpimcom.products.protection import require_replaceable
    from mpimcom.report.pictures import save_figure
    from mpimcom.report.stamp_figure import stamp_figure

    config = common.read_config(config_path, assignments)
    numbers = choose_blocks(config, block)
    place = re.fullmatch(r"\s*([0-9]{1,9})[\s,]+([0-9]{1,9})\s*", stamp or "")
    if len(numbers) != 1 or (stamp and not place):
        raise ConfigError("--block must name one block, and --stamp be ROW,COLUMN")
    found = inspect_stamp(config, numbers[0], (int(place[1]), int(place[2])) if place else None, target)
    stem = output or str(Outputs(config).block(numbers[0], f"_stamp_{place[1]}_{place[2]}" if place else "_stamp"))
    common.require_suffix(Path(stem), (".npz", *common.PICTURE_SUFFIXES), "an .npz and a picture")
    suffix = next((each for each in (".npz", *common.PICTURE_SUFFIXES) if stem.lower().endswith(each)), "")
    stem = stem[: len(stem) - len(suffix)]
    arrays, picture = Path(stem + ".npz"), Path(stem + (suffix if suffix not in ("", ".npz") else ".png"))
    for path in (arrays, picture):
        require_replaceable(path, [config], [config_path])
    with atomic(arrays) as temporary, open(temporary, "wb") as stream:
        np.savez(stream, **vars(found))
    save_figure(stamp_figure(found), picture)
    print(f"{found.T.shape[1]} inputs and {found.T.shape[0]} outputs: wrote {arrays} and {picture}")
