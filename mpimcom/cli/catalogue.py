"""mpimcom catalogue"""

from functools import partial
from typing import Annotated

import typer

from mpimcom.cli import common, finished


def catalogue(
    sources: finished.Sources,
    threshold: Annotated[float, typer.Option(help="The least significance of a source, in σ.")] = 5.0,
    aperture: Annotated[
        list[float] | None, typer.Option(help="A radius in arcsec; give it once for each. By default, 1 and 2 FWHMs.")
    ] = None,
    shapes: Annotated[
        bool, typer.Option("--shapes", help="Let AnaCal find the sources, and add its shapes and responses.")
    ] = False,
    output: finished.Output = None,
    assignments: common.Assignments = None,
) -> None:
    """List the sources, with their fluxes and errors.

    It takes one mosaic, or several bands on one grid.
    """
    from mpimcom.catalogues.table import make_catalogue

    world = common.world()
    mosaics = [finished.open_mosaic(source, assignments) for source in common.config_paths(sources)]
    path = finished.output_path(output, "_catalogue.ecsv", mosaics, sources)
    for mosaic in mosaics:
        world.by_leader(partial(finished.warn_of_gaps, mosaic, mosaic.extent))
    table = make_catalogue(mosaics, threshold, aperture or (), shapes, world)

    def write() -> None:
        finished.write_table(table, path)
        print(f"wrote {path}: {len(table):,} sources in {table.meta['filters']}")

    world.by_leader(write)
