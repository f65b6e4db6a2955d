"""mpimcom cutout"""

from typing import Annotated

import typer

from mpimcom.cli import common, finished


def cutout(
    source: finished.Source,
    ra: finished.Ra = None,
    dec: finished.Dec = None,
    size: finished.Size = None,
    layer: Annotated[str, typer.Option(help="The layer to cut.")] = "SCI",
    target: common.TargetIndex = 0,
    maps: Annotated[bool, typer.Option(help="Add the quality maps as further HDUs.")] = True,
    units: Annotated[
        str | None, typer.Option(help="nJy in each pixel, ready to sum, or MJy/sr; as stored by default.")
    ] = None,
    output: finished.Output = None,
    assignments: common.Assignments = None,
) -> None:
    """Stitch part or all of a mosaic into a plain 2D FITS image, with its maps and its PSF."""
    from mpimcom.mosaic.cutout import write_cutout

    mosaic = finished.open_mosaic(source, assignments)
    path = finished.output_path(output, "_cutout.fits", [mosaic], [source])

    def write() -> None:
        window = finished.chosen_window(mosaic, ra, dec, size)
        write_cutout(mosaic, path, window, layer, target, maps, units)
        finished.warn_of_gaps(mosaic, window)
        print(f"wrote {path}: {window.shape[1]} × {window.shape[0]} pixels")
        if not units and layer.upper() == "SCI":
            print("Its values are a surface brightness. For photometry, pass --units nJy and sum the pixels.")

    common.world().by_leader(write)
