"""What one frame has above the others, smoothly or along its rows, once the model has taken the sources out.

This needs no empty sky, and so serves crowded fields, and stray light that is too small for the calibration's
polynomials. Values are in units of the frame's noise.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from mpimcom.arrays import Float32, Float64, Mask, Reals
from mpimcom.model.filters import box_greatest, box_mean, mean_over
from mpimcom.model.robust import kept_share, robust_fit, robust_sigma, robust_weight
from mpimcom.model.stripes import shared_offsets, stripe_rms
from mpimcom.model.tile.frames import Frame, Stack
from mpimcom.recipe.thresholds import USUAL

_CELL = 12  # pixels
_LEAST_CELLS = 12  # for a plane
_SCALES = (3.5, 0.9, 0.9)  # cells, over which residuals are smoothed, in turn
_EVEN = 0.3  # of a pixel's noise: a frame with so much more light than the others has no say in their level
_LEAST_SHARED = 60  # points of the grid, for a frame's level
_EMPTY = 2.5  # σ of the smoothed model, below which it shows no source
_WIDEST_SOURCE = 31  # pixels


def levels(frames: Sequence[Frame], stack: Stack) -> list[np.float32]:
    """Return how far each frame's background is from the others'. That is no reason to reject its pixels."""
    images = [frame.image(np.clip(frame.values, -1e6, 1e6) / frame.scale, np.nan) for frame in frames]
    layers = stack.on_grid(images, np.nan)[:, ::4, ::4]
    counts = np.isfinite(layers).sum(0)
    shared, counts = layers[:, counts >= 2], counts[counts >= 2][None]
    ranked = np.sort(shared, axis=0)
    medians = (np.take_along_axis(ranked, (counts - 1) // 2, 0) + np.take_along_axis(ranked, counts // 2, 0)) / 2
    known = (row[np.isfinite(row)] for row in shared - medians)
    return [np.float32(np.median(row) * f.scale if row.size > _LEAST_SHARED else 0) for row, f in zip(known, frames)]


def _cell_medians(image: Float32) -> tuple[Float64, Float64]:
    """Return the medians of an image that is NaN where it has no data, and their weights."""
    padded = np.pad(image, [(0, -size % _CELL) for size in image.shape], constant_values=np.nan)
    rows, columns = (size // _CELL for size in padded.shape)
    ranked = np.sort(padded.reshape(rows, _CELL, columns, _CELL).swapaxes(1, 2).reshape(rows, columns, -1))
    counts = np.isfinite(ranked).sum(2)
    lower, middle, upper = (
        np.take_along_axis(ranked, (share * counts).astype(int)[..., None], 2)[..., 0] for share in (0.16, 0.5, 0.84)
    )
    is_used = counts > _CELL**2 / 4
    scatter = np.maximum(np.where(is_used, upper - lower, 0) / 2, 1)
    return np.where(is_used, middle, 0).astype(np.float64), is_used * counts / (np.pi / 2 * scatter**2)


def planes(frames: Sequence[Frame], residuals: Sequence[Reals], used: Sequence[Mask]) -> list[Reals] | None:
    """Return each frame's plane over the usual one, or None if none has any."""
    fitted = np.full((len(frames), 3), np.nan)  # in the frames' common unit
    significance = 0.0
    for number, (frame, values, is_used) in enumerate(zip(frames, residuals, used)):
        medians, weights = _cell_medians(frame.image(np.where(is_used, values, np.nan), np.nan))
        if len(cells := np.argwhere(weights)) >= _LEAST_CELLS:
            on_detector = frame.corner[:, None] + (cells.T[::-1] + 0.5) * _CELL
            xy = np.linalg.solve(frame.affine[:, :2], on_detector - frame.affine[:, 2:])
            terms = np.vstack([np.ones(len(cells)), xy])
            plane, robust = robust_fit(terms, medians[weights > 0], weights[weights > 0])
            error = np.hypot(robust.sum() ** -0.5, USUAL.least_correction)
            significance = max(significance, np.average((plane @ terms) ** 2, weights=robust) ** 0.5 / error)
            fitted[number] = plane / frame.scale
    if not (share := kept_share(significance)):
        return None

    # The mean keeps tiles alike where they meet. A frame that is far from the others has stray light, and no say.
    known = fitted[np.isfinite(fitted[:, 0])]
    departures = np.abs(known - np.median(known, axis=0))
    usual = np.average(known, axis=0, weights=robust_weight(departures / (np.median(departures, axis=0) + 1e-30)))
    fitted = share * np.nan_to_num(fitted - usual)
    return [frame.scale * (plane[0] + plane[1:] @ frame.xy).astype(np.float32) for frame, plane in zip(frames, fitted)]


def _smooth_part(frame: Frame, residuals: Reals, is_used: Mask) -> Float32:
    """Return an image of as much of the residuals as is significant, on wide scales and then on small ones."""
    medians, weights = _cell_medians(frame.image(np.where(is_used, residuals, np.nan), np.nan))
    # A trail, which is narrower than three cells, is left to be rejected.
    around = ndimage.median_filter(medians, 3, mode="nearest")
    is_narrow = np.abs(medians - around) > 0.3 * np.abs(around) + 4 / np.sqrt(np.maximum(weights, 1e-9))
    medians = np.where(is_narrow, around, medians)
    found = np.zeros_like(medians)
    for scale in _SCALES:
        total = np.maximum(ndimage.gaussian_filter(weights, scale, mode="constant"), 1e-9)
        mean = ndimage.gaussian_filter(weights * (medians - found), scale, mode="constant") / total
        error = np.hypot((4 * np.pi * scale**2 * total) ** -0.5, USUAL.least_correction / 2)
        # A patch of light is as significant as its brightest part, which vouches for its flanks.
        significance = ndimage.maximum_filter(np.abs(mean) / error, 2 * round(2 * scale) + 1)
        found += mean * kept_share(significance)
    along_y, along_x = (  # bilinear interpolation, from the cells to the pixels
        np.maximum(
            1 - np.abs(np.clip((np.arange(size) + 0.5) / _CELL - 0.5, 0, cells - 1)[:, None] - np.arange(cells)), 0
        )
        for size, cells in zip(frame.shape, found.shape)
    )
    return (along_y @ found @ along_x.T).astype(np.float32)


def stray_light(
    frames: Sequence[Frame], stack: Stack, residuals: Sequence[Reals], used: Sequence[Mask]
) -> list[Float32] | None:
    """Return each frame's smooth light over that of the usual frames, or None if none has any."""
    images = [_smooth_part(f, own, is_used) / np.float32(f.scale) for f, own, is_used in zip(frames, residuals, used)]
    if not any(image.any() for image in images):
        return None
    # The sky has taken up the mean of the frames' light. Those near the lower median say how much is truly its own.
    layers, median = stack.on_grid(images, np.inf), np.where(stack.depth > 0, stack.median(images), 0)
    weights = robust_weight(layers - median, _EVEN) * np.isfinite(layers)
    weights *= np.array([frame.scale**2 for frame in frames], np.float32)[:, None, None]
    usual = mean_over(
        (np.where(weights > 0, layers, 0) * weights).sum(0) / (weights.sum(0) + 1e-30), stack.depth > 0, 5
    )
    return [f.scale * (f.listed(image) - stack.at_pixels(usual, k)) for k, (f, image) in enumerate(zip(frames, images))]


def lacks_light(frame: Frame, residuals: Reals, model: Reals) -> Mask:
    """Return where much of the model's light is not in this frame, as with another exposure's trail or spike."""
    lack, light = (frame.listed(box_mean(frame.image(each), 5)) for each in (-residuals, model))
    light -= np.median(light[::11])
    return (lack > 0.3 * light) & (light > 0.5)


def row_offsets(frame: Frame, residuals: Reals, weights: Reals, most_rms: float = np.inf) -> Float32 | None:
    """Return each pixel's share of the stripes, or None if there are none. `weights` are 1 on empty sky."""
    weights = frame.image(weights * robust_weight(residuals * np.sqrt(weights), 2 * USUAL.significant))
    is_left = (
        np.cumsum(frame.indices >= 0, axis=1, dtype=np.int16) <= np.count_nonzero(frame.indices >= 0, 1)[:, None] // 2
    )
    sums, counts = (
        np.array([np.einsum("yx,yx->y", each, half) for half in (is_left, ~is_left)])[:, None]
        for each in (weights * frame.image(residuals), weights)
    )
    level = sums.sum() / max(counts.sum(), 1)  # which both halves share, and is no stripe
    offsets = shared_offsets(sums - level * counts, counts)[0]
    if not offsets.any():
        return None
    return (offsets[frame.rows - frame.corner[1]] * min(most_rms / stripe_rms(offsets), 1)).astype(np.float32)


def shared_row_offsets(frame: Frame, model: Reals, is_used: Mask, most_rms: float) -> Float32 | None:
    """Return the stripes that the model has taken up, as it does where the frames' rows are parallel.

    Only empty sky can show them. They are no stronger than `most_rms`, which the frames' own stripes foretell.
    """
    has_data = frame.image(is_used) > 0
    is_empty, image = has_data.copy(), frame.image(model)
    for _ in range(4):
        if not is_empty.any():
            return None
        excess = image - mean_over(image, is_empty, _WIDEST_SOURCE)
        smoothed = mean_over(excess, has_data, 3)
        is_empty &= box_greatest(smoothed > _EMPTY * robust_sigma(smoothed[is_empty]), 3) == 0
    return row_offsets(frame, frame.listed(excess), frame.listed(is_empty), most_rms)
