"""The report's reasons to believe a coadd: a plain mean of its exposures, its stars, and each exposure's figures."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator
from scipy import ndimage

from mpimcom.analysis.summary import Analysis
from mpimcom.arrays import Float64, Mask
from mpimcom.errors import InputError, MpimcomError
from mpimcom.exposures.astrometry import DetectorMap, window_reaching
from mpimcom.exposures.correction import Correction
from mpimcom.exposures.exposure import Exposure
from mpimcom.geometry.sphere import Projection
from mpimcom.geometry.window import Window
from mpimcom.model.science import corrected_cutout
from mpimcom.mosaic.images import window_wcs
from mpimcom.mosaic.mosaic import Mosaic
from mpimcom.parallel.stopping import Stopper
from mpimcom.parallel.team import Team
from mpimcom.planning.loading import calibrating_config
from mpimcom.planning.recipes import recipe_of
from mpimcom.planning.survey import find_footprints
from mpimcom.products.measurements import MISFIT_LIMIT, RESIDUAL_LIMIT
from mpimcom.report.exposures import Conditions
from mpimcom.report.pictures import draw_plane, new_figure, plain, sky_axes, stretch, unit_label
from mpimcom.run.calibrator import stored_calibration

_SIDE = 360  # pixels, of the part of the coadd that is compared


def _interpolated(
    exposure: Exposure, projection: Projection, window: Window, rejects_blank: bool
) -> tuple[Float64, Mask]:
    """Return an exposure's flux for each output pixel of a window, and where that rests on usable pixels."""
    if not (on_detector := window_reaching(exposure, projection, window)):
        return np.zeros(window.shape), np.zeros(window.shape, bool)
    cutout = corrected_cutout(exposure, on_detector, rejects_blank)
    is_usable = cutout.usable & np.isfinite(cutout.image)
    x, y = np.meshgrid(window.columns.astype(float), window.rows.astype(float))
    to_detector = DetectorMap.fit(exposure, projection, on_detector)
    columns, rows = to_detector.rough_positions(x.ravel(), y.ravel()).reshape(2, *window.shape)
    (rows_y, rows_x), (columns_y, columns_x) = np.gradient(rows), np.gradient(columns)
    areas = np.abs(columns_x * rows_y - columns_y * rows_x)  # in the exposure's pixels
    image, share = (
        ndimage.map_coordinates(each, [rows - on_detector.y0, columns - on_detector.x0], order=1)
        for each in (np.where(is_usable, cutout.image, 0), is_usable.astype(float))
    )
    return areas * image / np.maximum(share, 0.5), share > 0.5


def plain_mean(mosaic: Mosaic, window: Window) -> Float64:
    """Return the weighted mean of the calibrated exposures, in the science layer's units. It is NaN without data.

    They are interpolated linearly, and keep their own PSFs and their outliers.
    """
    config = mosaic.ledger.config
    recipe = recipe_of(config)
    footprints = find_footprints(config, Team(), Stopper(), keep_index=False, quietly=True)
    calibration = stored_calibration(calibrating_config(config)) if recipe.needs_calibration else None
    if recipe.needs_calibration and not calibration:
        raise InputError(f"{mosaic.outputs.calibration}: is missing, or is of other settings")
    blocks = (mosaic.block(number) for number in mosaic.touching(window) if number in mosaic.paths)
    weights = {record.key: record.weight for block in blocks for record in block.records}
    total, weight = np.zeros((2, *window.shape))
    for index, key in enumerate(zip(footprints.obsids.tolist(), footprints.scas.tolist())):
        if key in weights:
            with footprints[index].opened(calibration.correction(*key) if calibration else Correction()) as exposure:
                image, is_usable = _interpolated(exposure, mosaic.projection, window, recipe.weighs_exposures)
            total += weights[key] * image * is_usable
            weight += weights[key] * is_usable
    return total / np.where(weight > 0, weight, np.nan) / mosaic.first.native_per_pixel**2


def beside_plain_mean(label: str, analysis: Analysis) -> Any:
    """Return None if the exposures are out of reach."""
    mosaic = analysis.mosaic
    window = mosaic.extent.middle_pixel.grown(_SIDE // 2) & mosaic.extent
    try:
        mean = plain_mean(mosaic, window)
    except MpimcomError:
        return None
    if np.isnan(mean).all():
        return None
    coadd = mosaic.read("SCI", window, analysis.target)
    figure, (places,) = new_figure(1, 3, 4.4, 3.9)
    wcs, unit, norm = window_wcs(mosaic, window), unit_label(mosaic.config, "SCI"), stretch(coadd)
    draw_plane(places[0], coadd, "SCI", wcs, label, "", norm)
    draw_plane(places[1], mean, "SCI", wcs, "a plain weighted mean", "", norm)
    axes = sky_axes(places[2], wcs, coadd.shape, "k")
    limit = float(np.nanquantile(np.abs(coadd - mean), 0.995)) or 1.0
    drawn = axes.imshow(coadd - mean, origin="lower", cmap="RdBu_r", norm=Normalize(-limit, limit))
    axes.set(title="the coadd less the mean", facecolor="0.8")
    figure.colorbar(drawn, ax=axes, label=unit, shrink=0.85)
    return figure


def stacked_stars(label: str, analysis: Analysis) -> Any:
    """Return the mean over the blocks of their stars' residual, or None if none has stars of this target."""
    mosaic = analysis.mosaic
    checks = [each for number in analysis.blocks["block"].tolist() if (each := mosaic.block(number).measurements).stars]
    if analysis.target or not checks:
        return None
    reach = min(len(each.star_stack) for each in checks) // 2
    stacks = [each.star_stack[Window.square(len(each.star_stack)).middle_pixel.grown(reach).slices] for each in checks]
    stack = 100 * np.average(stacks, axis=0, weights=[each.stars for each in checks])
    figure, ((place,),) = new_figure(1, 1, 4.8, 3.9)
    half, limit = (reach + 0.5) * mosaic.first.pixel_arcsec, max(np.abs(stack).max(), 100 * RESIDUAL_LIMIT / 3)
    drawn = place.imshow(stack, origin="lower", extent=(-half, half) * 2, cmap="RdBu_r", vmin=-limit, vmax=limit)
    title = f"{label}: {sum(each.stars for each in checks)} star(s) less the stated PSF"
    place.set(title=plain(title), xlabel="x [″]", ylabel="y [″]")
    figure.colorbar(drawn, ax=place, label="% of the peak", shrink=0.85)
    return figure


def each_exposure(conditions: Mapping[tuple[int, int], Conditions]) -> Any:
    """Return a panel for each quantity that was measured, against the exposures' numbers in the report's table."""
    labels = {
        "fwhm": "PSF FWHM [″]",
        "ellipticity": "PSF ellipticity",
        "transparency": "transparency",
        "weight": "weight",
        "misfit": "misfit",
    }
    series = {name: np.array([getattr(each, name) for each in conditions.values()]) for name in labels}
    if len(conditions) < 2 or not (series := {name: each for name, each in series.items() if np.isfinite(each).any()}):
        return None
    figure, (places,) = new_figure(1, len(series), 2.5, 2.4)
    for place, (name, values) in zip(places, series.items()):
        place.plot(1 + np.arange(len(values)), values, "o", markersize=4 if len(values) < 100 else 1.5)
        top = max(np.nanmax(values), MISFIT_LIMIT * (name == "misfit"), 0.05 * (name == "ellipticity"))
        place.set(title=labels[name], xlabel="exposure", ylim=(0, 1.15 * top))
        place.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        if name == "misfit":
            place.axhline(MISFIT_LIMIT, color="#c2410c", linestyle="--", linewidth=1)
    return figure
