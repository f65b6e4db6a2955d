"""mpimcom properties"""

from typing import Annotated

import typer

from mpimcom.cli import common, finished


def properties(
    source: finished.Source,
    nside: Annotated[int | None, typer.Option(help="Of the HEALPix table; 16384 by default.")] = None,
    target: common.TargetIndex = 0,
    output: finished.Output = None,
    assignments: common.Assignments = None,
) -> None:
    """Write maps of depth, exposure time, date and seeing.

    The background has a map too. Each is written as an image and as a HEALPix table.
    """
    import numpy as np

    from mpimcom.mosaic.conditions import PROPERTIES, property_hdus
    from mpimcom.products.writer import write_fits

    mosaic = finished.open_mosaic(source, assignments)
    path = finished.output_path(output, "_properties.fits", [mosaic], [source])
    hdus = property_hdus(mosaic, target, nside, common.world())

    def write() -> None:
        write_fits(path, hdus)
        finished.warn_of_gaps(mosaic, mosaic.extent)
        print(f"wrote {path}; the medians are:")
        for name in PROPERTIES:
            values, unit = hdus[1].data[name], hdus[1].columns[name].unit or ""
            known = values[np.isfinite(values)]
            print(f"  {name:12}" + (f"{np.median(known):.7g} {unit}" if known.size else "not recorded in these blocks"))

    common.world().by_leader(write)
