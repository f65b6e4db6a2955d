"""mpimcom picture"""

from typing import Annotated

import typer

from mpimcom.cli import common, finished
from mpimcom.errors import ConfigError


def picture(
    sources: finished.Sources,
    layer: Annotated[str, typer.Option("--layer", "--map", help="A layer, or a map such as FIDELITY.")] = "SCI",
    ra: finished.Ra = None,
    dec: finished.Dec = None,
    size: finished.Size = None,
    pixels: Annotated[int, typer.Option(min=16, max=8192, help="Bin the image down to at most this side.")] = 1500,
    target: common.TargetIndex = 0,
    output: finished.Output = None,
    assignments: common.Assignments = None,
) -> None:
    """Draw a layer, a map or a colour composite.

    The picture is a PNG, or a PDF, JPEG or SVG if -o says so. Runs in several bands make a colour composite.
    """
    from mpimcom.config.comparison import grid_differences
    from mpimcom.products.maps import map_kind
    from mpimcom.report import pictures

    world, mosaics = common.world(), [finished.open_mosaic(source, assignments) for source in sources]
    first, bands = mosaics[0], [mosaic.config.band for mosaic in mosaics]
    if len(mosaics) > 1 and (map_kind(layer) or len(set(bands)) < len(bands)):
        raise ConfigError("a colour composite takes a layer, not a map, from runs in different bands")
    for source, mosaic in zip(sources, mosaics):
        if changed := grid_differences(first.config, mosaic.config):
            raise ConfigError(
                f"{source}: is not on the grid of {sources[0]}; it has another {', '.join(sorted(changed))}"
            )
    path = finished.output_path(output, "_picture.png", mosaics, sources)
    world.by_leader(lambda: [mosaic.any_block().path for mosaic in mosaics])
    window = world.by_leader(lambda: finished.chosen_window(first, ra, dec, size))
    images = world.map(lambda mosaic: mosaic.preview(layer, window, pixels, target), mosaics)

    def draw() -> None:
        figure, axes = pictures.new_figure(1, 1, 9, 7.4)
        wcs = first.preview_wcs(window, pixels)
        title = f"{layer}: {' + '.join(mosaic.config.band for mosaic in mosaics)}"
        if len(mosaics) == 1:
            pictures.draw_plane(axes[0, 0], images[0], layer, wcs, title, pictures.unit_label(first.config, layer))
        else:
            rgb = pictures.composite([images[k] for k in pictures.by_wavelength([mosaic.config for mosaic in mosaics])])
            sky = pictures.sky_axes(axes[0, 0], wcs, rgb.shape)
            sky.imshow(rgb, origin="lower")
            sky.set_title(pictures.plain(title))
        pictures.save_figure(figure, path, dpi=max(110, max(images[0].shape) / 7))
        for mosaic in mosaics:
            finished.warn_of_gaps(mosaic, window)
        print(f"wrote {path}")

    world.by_leader(draw)
