"""The report's pictures of the sky itself: the coadd, the PSFs that went in, and the sources that vary."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.patches import Patch

from mpimcom.analysis.summary import Analysis
from mpimcom.config.comparison import grid_differences
from mpimcom.errors import MpimcomError
from mpimcom.geometry.sphere import sky_angles
from mpimcom.geometry.window import Window
from mpimcom.mosaic.mosaic import Mosaic
from mpimcom.parallel.stopping import Stopper
from mpimcom.parallel.team import Team
from mpimcom.planning.field import exposures_at
from mpimcom.planning.recipes import recipe_of
from mpimcom.planning.survey import find_footprints
from mpimcom.products.diagnostics import Diagnostics
from mpimcom.report.pictures import (
    band_colours,
    by_wavelength,
    composite,
    draw_plane,
    new_figure,
    plain,
    sky_axes,
    stretch,
    unit_label,
)

VARIABLE_HEADINGS = ("number", "RA", "Dec", "range of flux", "motion [mas]")
_SIDE = 900  # pixels
_MOST_LISTED, _MOST_SHOWN = 200, 12
_STAMP_NATIVE = 8


def are_bands_of_one_field(analyses: Sequence[Analysis]) -> bool:
    configs = [analysis.mosaic.config for analysis in analyses]
    is_one_grid = not any(grid_differences(configs[0], other) for other in configs)
    return is_one_grid and len({config.band for config in configs}) == len(configs) > 1


def _whole(mosaic: Mosaic) -> Window:
    return mosaic.first.cell_pixels or mosaic.extent


def coadd_picture(analyses: Sequence[Analysis]) -> Any:
    """In colour for several bands of one field, and otherwise of the first run."""
    figure, ((place,),) = new_figure(1, 1, 6.6, 5.6)
    mosaic, target = analyses[0].mosaic, analyses[0].target
    window, wcs = _whole(mosaic), mosaic.preview_wcs(_whole(mosaic), _SIDE)
    if not are_bands_of_one_field(analyses):
        image = mosaic.preview("SCI", window, _SIDE, target)
        draw_plane(place, image, "SCI", wcs, mosaic.name, unit_label(mosaic.config, "SCI"))
        return figure
    mosaics = [analyses[k].mosaic for k in by_wavelength([analysis.mosaic.config for analysis in analyses])]
    colours = composite([each.preview("SCI", window, _SIDE, target) / each.config.native_arcsec**2 for each in mosaics])
    axes = sky_axes(place, wcs, colours.shape[:2])
    axes.imshow(colours, origin="lower")
    key = band_colours(len(mosaics)).T
    patches = [Patch(color=rgb / rgb.max(), label=plain(each.config.band)) for rgb, each in zip(key, mosaics)]
    figure.legend(handles=patches, loc="outside upper center", ncols=len(patches))
    return figure


def input_psfs(label: str, analysis: Analysis) -> Any:
    """Those of a few exposures at the mosaic's centre, or None if their files are out of reach."""
    config, found = analysis.mosaic.ledger.config, []
    with suppress(MpimcomError):
        recipe = recipe_of(config)
        footprints = find_footprints(config, Team(), Stopper(), keep_index=False, quietly=True)
        places = exposures_at(footprints, config.centre).tolist() if recipe.reads_psf else []
        for footprint in list({footprints.scas[k]: footprints[k] for k in places}.values())[:3]:
            with footprint.opened() as exposure:
                found.append((exposure.detector_name, recipe.psf.load(exposure)))
    if not found:
        return None
    figure, axes = new_figure(1, len(found), 3.9, 3.3)
    for place, (name, psf) in zip(axes[0], found):
        image, half = psf.planes[0] / psf.planes[0].max(), np.array(psf.planes.shape[1:]) / psf.oversampling / 2
        extent = -half[1], half[1], -half[0], half[0]
        drawn = place.imshow(
            np.maximum(image, 1e-5), origin="lower", extent=extent, norm=LogNorm(1e-5, 1), cmap="magma"
        )
        place.set(title=plain(f"{label}, detector {name}"), xlabel="detector pixels")
    figure.colorbar(drawn, ax=axes[0], label="over the peak", shrink=0.85)
    return figure


def variables(analysis: Analysis) -> tuple[list[list[str]], Any]:
    """Return rows under VARIABLE_HEADINGS, the greatest changes first, and pictures of the first few."""
    mosaic, found = analysis.mosaic, []
    for number in analysis.blocks["block"].tolist():
        with suppress(MpimcomError):
            (y0, x0), own = mosaic.origin(number), mosaic.own_pixels(number)
            for row in Diagnostics.read(mosaic.outputs.diagnostics(number)).variables:
                if own.holds(row["y"] + y0, row["x"] + x0):
                    found.append((float(row["flux_range"]), row["x"] + x0, row["y"] + y0, float(row["motion"])))
    if not (found := sorted(found, reverse=True)[:_MOST_LISTED]):
        return [], None
    first, rows = mosaic.config.geometry(0), []
    for number, (flux, x, y, motion) in enumerate(found, 1):
        place = (f"{angle:.6f}" for angle in sky_angles(mosaic.projection.to_sky(x, y)))
        change = f"{flux:.3g} {mosaic.config.flux_unit}"
        rows.append([str(number), *place, change, f"{1e3 * motion * first.pixel_arcsec:.0f}"])
    shown = found[:_MOST_SHOWN]
    figure, axes = new_figure(-(-len(shown) // 6), min(len(shown), 6), 1.5, 1.7)
    for place in axes.flat:
        place.set_axis_off()
    for number, (place, (_, x, y, _)) in enumerate(zip(axes.flat, shown), 1):
        window = Window.around(round(y), round(x), round(_STAMP_NATIVE / first.native_per_pixel))
        image = mosaic.read("SCI", window, analysis.target)
        place.imshow(image, origin="lower", norm=stretch(image), cmap="magma")
        place.set_title(str(number), fontsize=9)
    return rows, figure
