"""AnaCal's detections and shapes, with their responses to shear."""

from collections.abc import Sequence

import numpy as np

from mpimcom.arrays import Float64, Reals
from mpimcom.catalogues.bands import Band
from mpimcom.catalogues.measuring import Columns
from mpimcom.geometry.window import Window
from mpimcom.mosaic.mosaic import Mosaic
from mpimcom.psf.profiles import FWHM_PER_SIGMA

# AnaCal's settings are for one PSF and one depth, so each image is given to it in units that make it like that.
_PSF_SIGMA = 0.1  # arcsec
_POINT_ERROR = 15.0  # nJy
_SETTINGS = {"sigma_arcsec": 0.2, "omega_f": 0.15, "omega_v": 0.003, "fpfs_c0": 30.0}
_FORCED = {"num_epochs": 0, "force_size": True, "force_center": True}
_STAMP, _CELL, _OVERLAP = 64, 1024, 160  # pixels
_TURNED = 128
_SAMPLE = 512
_COLUMNS = {
    "e1": "fpfs_e1", "e2": "fpfs_e2", "de1_dg1": "fpfs_de1_dg1", "de2_dg2": "fpfs_de2_dg2",
    "w": "wsel", "dw_dg1": "dwsel_dg1", "dw_dg2": "dwsel_dg2",
}  # fmt: skip


def flux_unit(mosaic: Mosaic) -> float:
    """Return the flux that AnaCal is to take for 1 nJy. It is one number for a mosaic, so that all shapes compare."""
    for number in mosaic.paths:
        own = mosaic.own_pixels(number)
        for window in (own.middle_pixel.grown(_SAMPLE // 2) & own, own):
            if (errors := Band(mosaic, window).point_errors).any():
                return float(np.median(errors[errors > 0])) / _POINT_ERROR
    return 1.0


def psf_stamp(psf: Float64) -> Float64:
    """Its peak is at the pixel (32, 32)."""
    middle = len(psf) // 2 + _STAMP
    return np.pad(psf, _STAMP)[Window.square(_STAMP).shifted(middle - _STAMP // 2, middle - _STAMP // 2).slices]


def turned(noise: Reals, window: Window) -> Reals:
    """AnaCal needs noise whose correlation is turned by 90°. Small squares are turned, so the depth stays in place."""
    whole = window.coarsened(_TURNED).scaled(_TURNED)
    padding = [(window.y0 - whole.y0, whole.y1 - window.y1), (window.x0 - whole.x0, whole.x1 - window.x1)]
    squares = np.pad(noise, padding, "reflect").reshape(whole.shape[0] // _TURNED, _TURNED, -1, _TURNED)
    return np.rot90(squares, axes=(3, 1)).reshape(whole.shape)[window.within(whole)]


def anacal_sources(bands: Sequence[Band], units: Sequence[float], owned: Window, threshold: float) -> Columns:
    """Return x, y and the shapes of the sources in a part of the bands' window. `units` are from `flux_unit`."""
    import anacal

    units = [unit for unit, band in zip(units, bands) if band.sky_error]
    if not (inputs := [band.mosaic.for_shear(band.window) for band in bands if band.sky_error]):
        return dict.fromkeys(("x", "y", *_COLUMNS), np.zeros(0))
    scale = _PSF_SIGMA * FWHM_PER_SIGMA / max(band.fwhm for band in bands)
    height, width = bands[0].window.shape
    cells = anacal.geometry.get_cell_list(
        img_nx=width, img_ny=height, cell_nx=_CELL, cell_ny=_CELL, cell_overlap=_OVERLAP, scale=scale
    )
    found = anacal.task.Task(scale=scale, snr_peak_min=threshold, **_SETTINGS, **_FORCED).process_image(
        np.array([each.image.data / unit for each, unit in zip(inputs, units)], np.float32),
        np.array([psf_stamp(each.psf) for each in inputs]),
        [1 / float(np.median(each.weight[each.weight > 0])) / unit**2 for each, unit in zip(inputs, units)],
        cells,
        noise_array=np.array(
            [turned(each.noise, bands[0].window) / unit for each, unit in zip(inputs, units)], np.float32
        ),
    )
    x, y = found["x1_det"] / scale, found["x2_det"] / scale
    is_kept = found["is_primary"] & owned.holds(y, x)
    return {"x": x[is_kept], "y": y[is_kept]} | {name: found[own][is_kept] for name, own in _COLUMNS.items()}
