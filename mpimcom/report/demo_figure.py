"""The demo's picture: a raw exposure beside the coadd of all of them, and its errors."""

from typing import Any

import numpy as np
from astropy.wcs import WCS

from mpimcom.arrays import Reals
from mpimcom.mosaic.images import window_wcs
from mpimcom.mosaic.mosaic import Mosaic
from mpimcom.report.pictures import draw_plane, new_figure, stretch, unit_label


def demo_figure(exposure: Reals, exposure_wcs: WCS, mosaic: Mosaic) -> Any:
    """The exposure's own pixels are shown as squares where they lie on the coadd's grid."""
    figure, axes = new_figure(1, 3, 5.2, 4.3)
    window, count = mosaic.extent, len(mosaic.any_block().exposures)
    wcs, coadd = window_wcs(mosaic, window), mosaic.read("SCI", window)
    x, y = exposure_wcs.all_world2pix(*wcs.pixel_to_world_values(*np.indices(window.shape)[::-1]), 0)
    raw = exposure[np.rint(y).astype(int), np.rint(x).astype(int)]
    norm, unit = stretch(raw), unit_label(mosaic.config, "SCI")
    draw_plane(axes[0, 0], raw, "SCI", wcs, "One raw exposure", unit, norm)
    draw_plane(axes[0, 1], coadd, "SCI", wcs, f"The coadd of {count}", unit, norm)
    draw_plane(axes[0, 2], mosaic.read("ERR", window), "ERR", wcs, "Its error", unit_label(mosaic.config, "ERR"))
    return figure
