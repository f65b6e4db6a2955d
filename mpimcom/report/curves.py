"""A picture of light curves."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mpimcom.changes.curves import CurveFlag
from mpimcom.errors import ConfigError
from mpimcom.files import atomic

_MOST_CURVES = 24
_DOUBTFUL = CurveFlag.MASKED | CurveFlag.SATURATED | CurveFlag.POOR_FIT


def draw_curves(table: Any, path: Path) -> None:
    """A panel for each place. Doubtful fluxes are hollow."""
    curves = table.group_by("source").groups
    if len(curves) > _MOST_CURVES:
        raise ConfigError(f"--output: a picture holds {_MOST_CURVES} curves at most; write a table")
    figure = Figure(figsize=(7, 1 + 2.2 * len(curves)), layout="constrained")
    is_dated = np.isfinite(table["mjd"]).all()
    for axes, curve in zip(figure.subplots(len(curves), squeeze=False)[:, 0], curves):
        when, is_doubtful = curve["mjd"] if is_dated else np.arange(len(curve)), (curve["flags"] & _DOUBTFUL.value) > 0
        for chosen, face in ((~is_doubtful, "C0"), (is_doubtful, "white")):
            axes.errorbar(when[chosen], curve["flux"][chosen], curve["flux_err"][chosen], fmt="o", c="C0", mfc=face)
        axes.axhline(0, color="grey", linewidth=0.7)
        axes.ticklabel_format(useOffset=False)
        axes.set_title(f"RA {curve['ra'][0]:.6f}, Dec {curve['dec'][0]:.6f} in {table.meta['filter']}", fontsize=10)
        axes.set_ylabel(f"{table['flux'].unit} over {table.meta['flux_is_over']}")
    axes.set_xlabel("MJD" if is_dated else "exposure")
    with atomic(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=130)
