"""The paper's one-point statistics of the stars, and their correlations with the quality maps."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.table import Table

from mpimcom.arrays import Float64

ERRORS = {
    "AMPLITUDE_ERROR": "amplitude error",
    "OFFSET": "centroid offset [mas]",
    "SIZE_ERROR": "size error",
    "ELLIPTICITY": "ellipticity",
    "FOURTH_MOMENT": "spin-2 fourth moment",
}
# Each is a logarithm, signed so that higher is better; a correlation is then expected to be positive.
_CORRELATED = {
    "U/C": ("MEAN_UC", -1), "Σ": ("MEAN_SIGMA", -1), "Neff": ("MEAN_NEFF", 1), "Tsum": ("STD_TSUM", -1),
    "Amp": ("AMPLITUDE_ERROR", -1), "Off": ("OFFSET", -1), "Size": ("SIZE_ERROR", -1), "Ellip": ("ELLIPTICITY", -1),
    "M4": ("FOURTH_MOMENT", -1),
}  # fmt: skip


def add_errors(stars: Any, ideal: Mapping[str, float], flux: float, pixel_arcsec: float) -> None:
    """`ideal` has the moments of the target PSF, and `flux` is a star's."""
    column = {name: np.asarray(stars[name]) for name in stars.colnames}
    with np.errstate(all="ignore"):
        stars["AMPLITUDE_ERROR"] = np.abs(column["AMPLITUDE"] / (flux * ideal["AMPLITUDE"]) - 1)
    stars["OFFSET"] = np.hypot(column["OFFSET_X"], column["OFFSET_Y"]) * pixel_arcsec * 1000
    stars["OFFSET"].unit = "mas"
    stars["SIZE_EXCESS"] = column["WIDTH"] / ideal["WIDTH"] - 1
    stars["SIZE_ERROR"] = np.abs(stars["SIZE_EXCESS"])
    stars["ELLIPTICITY"] = np.hypot(column["SHAPE_G1"], column["SHAPE_G2"])
    stars["FOURTH_MOMENT"] = np.hypot(column["M42_REAL"], column["M42_IMAG"])


def usable(stars: Any) -> Any:
    """The stars that were measured, without those that the mosaic's edge cuts unless there are no others."""
    measured = stars[np.isfinite(np.asarray(stars["WIDTH"]))]
    return measured[np.asarray(measured["COMPLETE"])] if measured["COMPLETE"].any() else measured


def measured_stars(by_layer: Mapping[str, Any]) -> tuple[str, Any] | None:
    """The first star layer in which any star was measured, and those stars."""
    return next(((layer, good) for layer, stars in by_layer.items() if len(good := usable(stars))), None)


def one_point(stars: Any) -> Any:
    rows, stars = [], usable(stars)
    for name in ERRORS if len(stars) else ():
        values = np.asarray(stars[name])
        rows.append(
            (
                name,
                str(stars[name].unit or ""),
                len(values),
                np.sqrt(np.mean(values**2)),
                np.median(values),
                values.max(),
            )
        )
    return Table(
        rows=rows or None,
        names=("quantity", "unit", "stars", "rms", "median", "worst"),
        dtype=(str, str, int, float, float, float),
    )


def correlations(stars: Any) -> tuple[list[str], Float64, Float64]:
    """Return labels, and Pearson's and Spearman's coefficients. A quantity that does not vary is left out."""
    from scipy.stats import rankdata

    stars = usable(stars)
    columns = {
        label: sign * np.log10(np.maximum(np.asarray(stars[name]), 1e-30))
        for label, (name, sign) in _CORRELATED.items()
    }
    columns = {label: values for label, values in columns.items() if len(values) > 2 and np.ptp(values) > 0}
    if len(columns) < 2:
        return [], np.zeros((0, 0)), np.zeros((0, 0))
    values = np.array(list(columns.values()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return list(columns), np.corrcoef(values), np.corrcoef(rankdata(values, axis=1))
