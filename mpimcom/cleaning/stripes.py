"""Offsets of single rows, over the whole detector or in one amplifier's columns. Values are in units of the noise.

The two halves of a row share its offset, and neither its noise nor its small sources. So what they share tells how
strong the stripes are at each frequency, and how far a row's mean may be trusted.
"""

import numpy as np
from scipy import fft

from mpimcom.arrays import Float32, Float64, Reals
from mpimcom.cleaning.binning import FineBinned, by_halves
from mpimcom.cleaning.cells import OthersSky, SkyMap
from mpimcom.cleaning.noise import robust_sigma

_SIGNIFICANT = 5.0  # σ
_LEAST_ROWS = 50
_LEAST_ALTERNATION = 0.02
_OTHERS_LIGHT = 0.6  # of a pixel's noise
_CELL_CLIP = 1.5  # of a pixel's noise: a fine cell that is further from the others' sky holds a source


def _means(sums: Reals, counts: Reals) -> Float64:
    """A row with few pixels is drawn towards zero."""
    usual = np.median(counts[counts > 0]) if counts.any() else 1
    return sums / np.maximum(counts, 0.5 * usual).astype(np.float64)


def are_shared(sums: Reals, counts: Reals) -> bool:
    """Whether two halves, along the first axis, have significantly more in common than noise."""
    halves = _means(sums, counts)[:, counts.min(0) > 0]
    if halves.shape[1] < _LEAST_ROWS:
        return False
    left, right = (np.clip(half, -8 * robust_sigma(half), 8 * robust_sigma(half)) for half in halves)
    return bool(np.mean(left * right) > _SIGNIFICANT * np.sqrt(np.mean(left**2) * np.mean(right**2) / left.size))


def shared_offsets(sums: Reals, counts: Reals) -> Float64:
    """Return Wiener's estimate of what the halves share. The input is (half, series, row)."""
    if not are_shared(sums, counts):
        return np.zeros(sums.shape[1:])
    left, right = fft.rfft(_means(sums, counts))
    octave = np.log2(np.maximum(np.arange(left.shape[1]) * len(left), 32) / 32 + 1).astype(int)
    signal, noise = (
        np.bincount(octave, each.sum(0)) for each in ((left * right.conj()).real, np.abs(left - right) ** 2 / 4)
    )
    trust = np.maximum(signal, 0) / np.maximum(np.maximum(signal, 0) + noise, 1e-300)
    return fft.irfft(fft.rfft(_means(sums.sum(0), counts.sum(0))) * trust[octave], sums.shape[-1]) * counts.any(0)


def _whole_rows(values: Reals, counts: Reals) -> Float64:
    """Sum (half, channel, row) to (half, 1, row), with about as many pixels in each half."""
    values, counts = (each.swapaxes(0, 1).reshape(-1, each.shape[-1]) for each in (values, counts))
    is_left = np.cumsum(counts, 0) - counts / 2 < counts.sum(0) / 2
    return np.array([(values * side).sum(0, keepdims=True) for side in (is_left, ~is_left)], np.float64)


def row_offsets(sums: Reals, counts: Reals) -> Float64:
    """Return (channel, row), from the sums of residuals in (half, channel, row)."""
    common = shared_offsets(_whole_rows(sums, counts), _whole_rows(counts, counts))
    return common + shared_offsets(sums - counts * common, counts) * (sums.shape[1] > 1)


def _jumps(sums: Reals, counts: Reals) -> tuple[Float64, Reals]:
    """The sums and counts of second differences, of three rows at a time."""
    whole = sums.shape[-1] // 3 * 3
    means, least = (each[..., :whole].reshape(*each.shape[:-1], -1, 3) for each in (_means(sums, counts), counts))
    return means @ [1.0, -2.0, 1.0] * least.min(-1), least.min(-1)


def own_stripes(binned: FineBinned) -> tuple[bool, bool]:
    """Whether whole rows have offsets, and whether each channel's rows have their own.

    Only the jumps from one row to the next count. A source that both halves share is smoother than that.
    """
    sums, counts = binned.rows, binned.row_counts
    whole_sums, whole_counts = _whole_rows(sums, counts), _whole_rows(counts, counts)
    common = _means(whole_sums.sum(0), whole_counts.sum(0))
    has_own = sums.shape[1] > 1 and are_shared(*_jumps(sums - counts * common, counts))
    return are_shared(*_jumps(whole_sums, whole_counts)), has_own


def offsets_against(binned: FineBinned, own: SkyMap, others: OthersSky, smooth: Float32) -> Float64:
    """Return (channel, row): what is left in an exposure's rows once the sky that the others show is taken out.

    `own` is its corrected fine cells. Where no other exposure overlaps, its own `smooth` level stands in for the sky.
    """
    differences = own.values - np.where(others.weights > 0, others.values, smooth)
    is_used = np.isfinite(own.variances) & (np.abs(differences) < _CELL_CLIP + 4 * robust_sigma(differences[::7, ::7]))
    theirs = own.values - smooth - differences
    is_used &= (theirs < _OTHERS_LIGHT) | (differences > -0.5 * theirs)  # or it is another's spike or trail
    band = own.cells.cell_of_pixels()[0]
    totals, cells = (
        by_halves(each.astype(np.float32), own.cells)[..., band] for each in (differences * is_used, is_used)
    )
    counts = binned.row_counts * (cells > 0)
    return row_offsets(binned.rows * (cells > 0) + counts * totals / np.maximum(cells, 1), counts)


def alternation(amplitudes: Reals, counts: Reals) -> Float64:
    """Return each channel's difference of even and odd columns, if any channel's is significant."""
    is_clear = np.abs(amplitudes) > np.maximum(_SIGNIFICANT * 1.5 / np.sqrt(np.maximum(counts, 1)), _LEAST_ALTERNATION)
    power = float(np.mean(amplitudes**2)) * is_clear.any()
    return amplitudes * power * counts / (power * counts + 1.0)


def stripe_rms(offsets: Reals) -> float:
    """Over the rows that have data, and so an offset."""
    return float(offsets[offsets != 0].std()) if offsets.any() else 0.0
