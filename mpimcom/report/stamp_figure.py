"""The diagnostic figure of one stamp."""

from typing import Any

import numpy as np
from matplotlib.colors import CenteredNorm, LogNorm
from matplotlib.patches import Rectangle

from mpimcom.analysis.inspection import Inspection
from mpimcom.report.pictures import new_figure


def stamp_figure(found: Inspection) -> Any:
    figure, axes = new_figure(2, 3, 5.0, 4.3)
    pixels, a_axes, b_axes, t_axes, weights, trade = axes.ravel()
    centre = np.array([[found.output_x.mean()], [found.output_y.mean()]])
    x, y = (found.input_xy - centre) * found.pixel_arcsec
    exposure = np.unique(found.input_obsid * 100 + found.input_sca, return_inverse=True)[1]
    pixels.scatter(x, y, c=exposure % 10, s=2, cmap="tab10", vmin=0, vmax=10)
    side = (len(found.output_x) - 2 * found.fade) * found.pixel_arcsec
    pixels.add_patch(Rectangle((-side / 2, -side / 2), side, side, fill=False, lw=1.5))
    pixels.set(
        xlabel="x [arcsec]", ylabel="y [arcsec]", aspect=1, title=f"{len(x)} input pixels by exposure, and the stamp"
    )

    step = 1 + len(x) // 1500
    for place, matrix, name in ((a_axes, found.A, "A"), (b_axes, found.b, "b"), (t_axes, found.T, "T")):
        shown = matrix[::step, ::step]
        style = {"norm": CenteredNorm(0, np.abs(shown).max() / 5), "cmap": "RdBu_r"}
        if name != "T":
            shown, style = np.maximum(shown, 1e-6 * shown.max()), {"norm": LogNorm(), "cmap": "viridis"}
        extent = (0, matrix.shape[1], matrix.shape[0], 0)
        figure.colorbar(place.imshow(shown, aspect="auto", extent=extent, **style), ax=place)
        place.set(title=name, xlabel="input pixel", ylabel="input pixel" if name == "A" else "output pixel")

    middle = len(found.output_x) // 2
    distance = np.hypot(*(found.input_xy - [[found.output_x[middle]], [found.output_y[middle]]])) * found.pixel_arcsec
    weights.scatter(distance, found.T[found.middle], s=3)
    weights.set(xlabel="distance [arcsec]", ylabel="weight T", title="Weights of the middle output pixel")
    trade.loglog(np.maximum(found.trade[:, 1], 1e-12), found.trade[:, 2], "o-")
    for kappa, leakage, noise in found.trade:
        trade.annotate(
            f"{kappa:.0e}", (max(leakage, 1e-12), noise), xytext=(5, 5), textcoords="offset points", size=8, rotation=45
        )
    trade.margins(0.2, 0.1)
    trade.set(xlabel="leakage U/C", ylabel="noise Σ", title="The same pixel, solved exactly at each κ/C")
    return figure
