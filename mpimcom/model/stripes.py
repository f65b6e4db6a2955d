"""Offsets of single rows, over the whole detector or in one amplifier's columns. Values are in units of the noise.

The two halves of a row share its offset, and neither its noise nor its small sources. So what they share tells how
strong the stripes are at each frequency, and how far a row's mean may be trusted.
"""

import numpy as np
from scipy import fft

from mpimcom.arrays import Float64, Reals
from mpimcom.model.robust import robust_sigma
from mpimcom.recipe.thresholds import USUAL

_LEAST_ROWS = 50


def row_means(sums: Reals, counts: Reals) -> Float64:
    """A row with few pixels is drawn towards zero."""
    usual = np.median(counts[counts > 0]) if counts.any() else 1
    return sums / np.maximum(counts, 0.5 * usual).astype(np.float64)


def are_shared(sums: Reals, counts: Reals) -> bool:
    """Whether two halves, along the first axis, have significantly more in common than noise."""
    halves = row_means(sums, counts)[:, counts.min(0) > 0]
    if halves.shape[1] < _LEAST_ROWS:
        return False
    left, right = (np.clip(half, -8 * robust_sigma(half), 8 * robust_sigma(half)) for half in halves)
    return bool(np.mean(left * right) > USUAL.significant * np.sqrt(np.mean(left**2) * np.mean(right**2) / left.size))


def shared_offsets(sums: Reals, counts: Reals) -> Float64:
    """Return Wiener's estimate of what the halves share. The input is (half, series, row)."""
    if not are_shared(sums, counts):
        return np.zeros(sums.shape[1:])
    left, right = fft.rfft(row_means(sums, counts))
    octave = np.log2(np.maximum(np.arange(left.shape[1]) * len(left), 32) / 32 + 1).astype(int)
    signal, noise = (
        np.bincount(octave, each.sum(0)) for each in ((left * right.conj()).real, np.abs(left - right) ** 2 / 4)
    )
    trust = np.maximum(signal, 0) / np.maximum(np.maximum(signal, 0) + noise, 1e-300)
    return fft.irfft(fft.rfft(row_means(sums.sum(0), counts.sum(0))) * trust[octave], sums.shape[-1]) * counts.any(0)


def stripe_rms(offsets: Reals) -> float:
    """Over the rows that have data, and so an offset."""
    return float(offsets[offsets != 0].std()) if offsets.any() else 0.0
