"""The one robust weight, and the one rule by which a fitted term is kept."""

import numpy as np

from mpimcom.arrays import Float64, Reals
from mpimcom.recipe.thresholds import USUAL

SIGMA_PER_MEDIAN_DEVIATION = 1.4826  # of a Gaussian
_REWEIGHTINGS = 3
_SAMPLE = 2000  # residuals, which are plenty for their scatter


def robust_sigma(values: Reals) -> float:
    """Return the σ that the median absolute deviation implies, or 0 if there are no values."""
    return float(SIGMA_PER_MEDIAN_DEVIATION * np.median(np.abs(values - np.median(values)))) if values.size else 0.0


def robust_weight(chi: Reals, cut: float | Reals = USUAL.significant) -> Reals:
    """Return a factor on a weight: nearly 1 for a sound value, a quarter at the cut, and soon nothing."""
    return 1 / (1 + np.minimum(np.abs(chi) / cut, np.float32(1e4)) ** 2) ** 2


def reweighted(weights: Reals, residuals: Reals) -> Reals:
    """Return the weights without the outliers, which are judged by the residuals' own scatter if that is more."""
    chi = residuals * np.sqrt(weights)
    judged = chi[weights > 0]
    return weights * robust_weight(chi / max(robust_sigma(judged[:: 1 + judged.size // _SAMPLE]), 1))


def robust_fit(terms: Reals, values: Reals, weights: Reals) -> tuple[Float64, Reals]:
    """Return the coefficients of some terms (term, value), and the weights that they were fitted with."""
    residuals: Reals = values - np.median(values)
    for _ in range(_REWEIGHTINGS):
        robust = reweighted(weights, residuals)
        weighted = terms * robust
        coefficients = np.linalg.lstsq(weighted @ terms.T, weighted @ values, rcond=1e-9)[0]
        residuals = values - coefficients @ terms
    return coefficients.astype(np.float64), robust


def kept_share(significance: Reals | float, least: float = USUAL.significant) -> Reals:
    """Return the share of a fitted term to keep: none up to `least` σ, and then nearly all. It has no jump."""
    return 1 - (least / np.maximum(significance, least)) ** 4
