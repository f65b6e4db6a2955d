"""mpimcom cutout"""

from typing import TYPE_CHECKING, Annotated

import typer

from mpimcom.cli import common, finished
from mpimcom.errors import ConfigError

if TYPE_CHECKING:
    from mpimcom.geometry.window import Window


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
    separate: Annotated[
        bool,
        typer.Option("--separate", help="Write the image, weights, flags and PSF as a file each, in flux per pixel."),
    ] = False,
    aperture: Annotated[
        float | None,
        typer.Option(min=0.001, help="With --separate: the radius in arcsec whose error the weights give."),
    ] = None,
    shear: Annotated[
        bool, typer.Option("--shear", help="Add what shear codes need: noise, weight, masked fraction and mask.")
    ] = False,
    output: finished.Output = None,
    assignments: common.Assignments = None,
) -> None:
    """Write all or part of a mosaic as one FITS image.

    The file also holds the maps and the PSF.
    """
    from mpimcom.mosaic import handing_on
    from mpimcom.mosaic.cutout import write_cutout
    from mpimcom.products.writer import write_fits

    mosaic = finished.open_mosaic(source, assignments)
    path = finished.output_path(output, f"{finished.target_mark(target)}_cutout.fits", [mosaic], [source])
    is_regridded = bool(mosaic.config.output_grid) and size is None
    for other in handing_on.companions(path).values() if separate else ():
        finished.output_path(other, other.name, [mosaic], [source])

    def write_image(window: "Window") -> None:
        if layer.upper() != "SCI" or (units or "nJy").lower() != "njy":
            raise ConfigError(
                "--separate and OUTWCS give the science layer, in flux per pixel; drop --layer and --units"
            )
        image = mosaic.image(None if is_regridded else window, target)
        if separate:
            radius = handing_on.write_apart(image, path, aperture)
            names = ", ".join(other.name for other in handing_on.companions(path).values())
            print(f"wrote {path}, with {names}; the weights give the error in a circle of radius {radius:g}″")
        else:
            write_fits(path, handing_on.image_hdus(image))
            print(f"wrote {path}: {image.shape[1]} × {image.shape[0]} pixels, on the grid of OUTWCS")

    def write() -> None:
        window = finished.chosen_window(mosaic, ra, dec, size)
        finished.warn_of_gaps(mosaic, window)
        if shear:
            if separate or layer.upper() != "SCI" or (units or "nJy").lower() != "njy":
                raise ConfigError("--shear gives one file, in flux per pixel; drop --separate, --layer and --units")
            mosaic.for_shear(window, target).write(path)
            return print(
                f"wrote {path}: {window.shape[1]} × {window.shape[0]} pixels, with NOISE, WEIGHT, MFRAC and MASK"
            )
        if separate or is_regridded:
            return write_image(window)
        write_cutout(mosaic, path, window, layer, target, maps, units)
        print(f"wrote {path}: {window.shape[1]} × {window.shape[0]} pixels")
        if not units and layer.upper() == "SCI":
            how = "--units nJy" if mosaic.any_block().config.flux_unit == "nJy" else "--separate"
            print(f"Its values are a surface brightness. For photometry, pass {how} and sum the pixels.")

    common.world().by_leader(write)
