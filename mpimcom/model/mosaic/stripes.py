"""Finding an exposure's stripes in its binned pixels, before any sky is modelled. Values are in units of the noise."""

import numpy as np

from mpimcom.arrays import Float32, Float64, Reals
from mpimcom.model.mosaic.binning import FineBinned, by_halves
from mpimcom.model.mosaic.cells import OthersSky, SkyMap
from mpimcom.model.robust import robust_sigma
from mpimcom.model.stripes import are_shared, row_means, shared_offsets
from mpimcom.recipe.thresholds import USUAL

_LEAST_ALTERNATION = 0.02
_LEAST_CROSSED = 20  # fine cells of a row
_OTHERS_LIGHT = 0.6  # of a pixel's noise
_CELL_CLIP = 1.5  # of a pixel's noise: a fine cell that is further from the others' sky holds a source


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
    means, least = (each[..., :whole].reshape(*each.shape[:-1], -1, 3) for each in (row_means(sums, counts), counts))
    return means @ [1.0, -2.0, 1.0] * least.min(-1), least.min(-1)


def own_stripes(binned: FineBinned) -> tuple[bool, bool]:
    """Whether whole rows have offsets, and whether each channel's rows have their own.

    Only the jumps from one row to the next count. A source that both halves share is smoother than that.
    """
    sums, counts = binned.rows, binned.row_counts
    whole_sums, whole_counts = _whole_rows(sums, counts), _whole_rows(counts, counts)
    common = row_means(whole_sums.sum(0), whole_counts.sum(0))
    has_own = sums.shape[1] > 1 and are_shared(*_jumps(sums - counts * common, counts))
    return are_shared(*_jumps(whole_sums, whole_counts)), has_own


def offsets_against(
    binned: FineBinned, own: SkyMap, crossing: OthersSky, parallel: OthersSky, smooth: Float32
) -> Float64:
    """Return (channel, row): what is left in an exposure's rows once the sky that the others show is taken out.

    `own` is its corrected fine cells. The sky is that of the exposures whose rows cross its own; failing those, of the
    ones with parallel rows; and where none overlaps, its own `smooth` level.
    """
    is_crossed = crossing.weights > 0
    is_parallel = (parallel.weights > 0) & ~is_crossed
    differences = own.values - np.where(is_crossed, crossing.values, np.where(is_parallel, parallel.values, smooth))
    is_used = np.isfinite(own.variances) & (np.abs(differences) < _CELL_CLIP + 4 * robust_sigma(differences[::7, ::7]))
    theirs = own.values - smooth - differences
    is_used &= (theirs < _OTHERS_LIGHT) | (differences > -0.5 * theirs)  # or it is another's spike or trail

    # The parallel exposures' own stripes show as a step between their part of a row and the rest of it.
    with_theirs, without = (
        (differences * part).sum(1) / np.maximum(part.sum(1), 1)
        for part in (is_used & is_parallel, is_used & ~is_parallel)
    )
    is_known = (is_used & is_crossed).sum(1) >= _LEAST_CROSSED
    differences -= is_parallel * ((with_theirs - without) * is_known)[:, None].astype(np.float32)

    band = own.cells.cell_of_pixels()[0]
    totals, cells = (
        by_halves(each.astype(np.float32), own.cells)[..., band] for each in (differences * is_used, is_used)
    )
    counts = binned.row_counts * (cells > 0)
    return row_offsets(binned.rows * (cells > 0) + counts * totals / np.maximum(cells, 1), counts)


def alternation(amplitudes: Reals, counts: Reals) -> Float64:
    """Return each channel's difference of even and odd columns, if any channel's is significant."""
    is_clear = np.abs(amplitudes) > np.maximum(
        USUAL.significant * 1.5 / np.sqrt(np.maximum(counts, 1)), _LEAST_ALTERNATION
    )
    power = float(np.mean(amplitudes**2)) * is_clear.any()
    return amplitudes * power * counts / (power * counts + 1.0)
