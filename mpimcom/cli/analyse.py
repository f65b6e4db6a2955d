"""mpimcom analyse"""

import logging
from enum import StrEnum
from typing import Annotated

import typer

from mpimcom.cli import common, finished


class TableFormat(StrEnum):
    ecsv = "ecsv"
    fits = "fits"


def analyse(
    source: finished.Source,
    blocks: common.Blocks = None,
    stars: finished.StarLayers = None,
    target: common.TargetIndex = 0,
    form: Annotated[TableFormat, typer.Option("--format", case_sensitive=False)] = TableFormat.ecsv,
    output: finished.Output = None,
    assignments: common.Assignments = None,
) -> None:
    """Write tables of noise, star shapes and shear biases.

    They cover the coverage, the cost, the maps' histograms, noise spectra, star moments, and the biases m and c.
    """
    from mpimcom.analysis import summary
    from mpimcom.analysis.tables import write_tables
    from mpimcom.planning.blocks import choose_blocks
    from mpimcom.report.lensing import lensing_text

    world, mosaic = common.world(), finished.open_mosaic(source, assignments)
    folder = finished.output_path(output, "_analysis", [mosaic], [source])
    analysis = summary.analyse(
        mosaic, choose_blocks(mosaic.config, blocks), star_layers=stars, target=target, comm=world.comm
    )
    if analysis.problems and world.leads:
        first = next(iter(analysis.problems.values()))
        logging.getLogger("mpimcom").warning("%d block(s) left out; the first: %s", len(analysis.problems), first)
    written = world.by_leader(lambda: write_tables(analysis, folder, form.value))
    common.say("\n".join(f"wrote {path}" for path in written))
    if len(analysis.lensing.requirements):
        common.say(lensing_text(analysis.lensing))
