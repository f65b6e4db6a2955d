"""What one frame has above the others, smoothly or along its rows, once the model has taken the sources out.

This needs no empty sky, and so serves crowded fields, and glows too small for the calibration's polynomials.
Values are in units of the frame's noise.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from mpimcom.arrays import Float32, Float64, Mask, Reals
from mpimcom.cleaning import stripes
from mpimcom.cleaning.filters import box_greatest, box_mean
from mpimcom.cleaning.frames import Frame, Stack
from mpimcom.cleaning.noise import robust_sigma
from mpimcom.geometry.ramp import ramp

_BLOCK = 12  # pixels
_SCALES = (3.5, 0.9)  # blocks, over which residuals are smoothed
_SIGNIFICANT, _FLANK = 6.0, 1.5  # σ
_LEAST_GLOW = 0.04  # of a pixel's noise
_EVEN = 0.15  # of a pixel's noise
_LEAST_BLOCKS = 12
_EMPTY = 2.5  # σ of the smoothed model, below which it shows no source
_ROW_CLIP = 4.0


def _block_medians(image: Float32) -> tuple[Float64, Float64]:
    """Of an image that is NaN where it has no data; and their weights."""
    padded = np.pad(image, [(0, -size % _BLOCK) for size in image.shape], constant_values=np.nan)
    rows, columns = (size // _BLOCK for size in padded.shape)
    ranked = np.sort(padded.reshape(rows, _BLOCK, columns, _BLOCK).swapaxes(1, 2).reshape(rows, columns, -1))
    counts = np.isfinite(ranked).sum(2)
    lower, middle, upper = (
        np.take_along_axis(ranked, (share * counts).astype(int)[..., None], 2)[..., 0] for share in (0.16, 0.5, 0.84)
    )
    is_used = counts > _BLOCK**2 / 4
    scatter = np.maximum(np.where(is_used, upper - lower, 0) / 2, 1)
    return np.where(is_used, middle, 0).astype(np.float64), is_used * counts / (1.57 * scatter**2)


def _smooth_part(medians: Float64, weights: Float64) -> Float64:
    """As much of some block medians as is significant, on either scale."""
    found = np.zeros_like(medians)
    for scale in (*_SCALES, _SCALES[-1]):
        total = np.maximum(ndimage.gaussian_filter(weights, scale, mode="constant"), 1e-9)
        mean = ndimage.gaussian_filter(weights * (medians - found), scale, mode="constant") / total
        significance = np.abs(mean) * np.sqrt(4 * np.pi * scale**2 * total)
        seeds = (significance > _SIGNIFICANT) & (np.abs(mean) > _LEAST_GLOW)
        found += mean * ndimage.binary_propagation(seeds, mask=significance > _FLANK) * ramp(significance / _FLANK - 1)
    return found


def _glow(frame: Frame, residuals: Reals, is_used: Mask) -> Float32:
    medians, weights = _block_medians(frame.image(np.where(is_used, residuals, np.nan), np.nan))
    # A trail, which is narrower than three blocks, is left to be rejected.
    around = ndimage.median_filter(medians, 3, mode="nearest")
    is_sharp = np.abs(medians - around) > 0.3 * np.abs(around) + 4 / np.sqrt(np.maximum(weights, 1e-9))
    if not (found := _smooth_part(np.where(is_sharp, around, medians), weights)).any():
        return np.zeros(frame.shape, np.float32)
    along_y, along_x = (
        np.maximum(
            1 - np.abs(np.clip((np.arange(size) + 0.5) / _BLOCK - 0.5, 0, count - 1)[:, None] - np.arange(count)), 0
        )
        for size, count in zip(frame.shape, found.shape)
    )
    return (along_y @ found @ along_x.T).astype(np.float32)


def planes(frames: Sequence[Frame], residuals: Sequence[Reals], used: Sequence[Mask]) -> list[Reals] | None:
    """Return each frame's plane over the usual one, or None if none has any. The usual one is a plane too."""
    fitted = np.zeros((len(frames), 3))  # in the frames' common unit
    is_clear = False
    for number, (frame, values, is_used) in enumerate(zip(frames, residuals, used)):
        medians, weights = _block_medians(frame.image(np.where(is_used, values, np.nan), np.nan))
        if np.count_nonzero(weights) < _LEAST_BLOCKS:
            fitted[number] = np.nan
            continue
        rows, columns = np.nonzero(weights)
        medians, weights = medians[rows, columns], weights[rows, columns]
        terms = np.vstack([np.ones(len(rows)), frame.positions_of((rows + 0.5) * _BLOCK, (columns + 0.5) * _BLOCK)])
        trust = weights
        for _ in range(3):
            plane = np.linalg.lstsq((terms * trust) @ terms.T, (terms * trust) @ medians)[0]
            chis = (medians - plane @ terms) * np.sqrt(weights)
            scatter = max(robust_sigma(chis), 1)
            trust = weights / (1 + (chis / (3 * scatter)) ** 2) ** 2
        power = weights @ (plane @ terms) ** 2
        is_clear |= power > max((_SIGNIFICANT * scatter) ** 2, _LEAST_GLOW**2 * weights.sum())
        fitted[number] = plane / frame.gain
    if not is_clear:
        return None

    # The mean keeps tiles alike where they meet. A frame that is far from the others has stray light, and no say.
    known = fitted[np.isfinite(fitted[:, 0])]
    departures = np.abs(known - np.median(known, axis=0))
    is_usual = departures <= 4 * np.median(departures, axis=0)
    fitted = np.nan_to_num(fitted - (known * is_usual).sum(0) / is_usual.sum(0))
    return [frame.gain * (plane[0] + plane[1:] @ frame.xy) for frame, plane in zip(frames, fitted)]


def glows(
    frames: Sequence[Frame], stack: Stack, residuals: Sequence[Reals], used: Sequence[Mask]
) -> list[Float32] | None:
    """Return each frame's smooth light over the median frame's, or None if none has any."""
    images = [_glow(*each) for each in zip(frames, residuals, used)]
    if not any(image.any() for image in images):
        return None
    ranked = stack.in_order([image / frame.gain for image, frame in zip(images, frames)], np.inf)
    lower, upper = (
        np.take_along_axis(ranked, rank[None], 0)[0] for rank in (np.maximum(stack.depth - 1, 0) // 2, stack.depth // 2)
    )
    has_data = stack.depth > 0
    # If half of the frames have far more light than the rest, it is theirs.
    usual = ndimage.uniform_filter(np.where(has_data, lower + np.minimum(upper, lower + _EVEN), 0) / 2, _BLOCK // 2 | 1)
    usual /= np.maximum(ndimage.uniform_filter(has_data.astype(np.float32), _BLOCK // 2 | 1), 1e-3)
    return [
        frame.listed(image) - frame.gain * stack.at_pixels(usual, k)
        for k, (frame, image) in enumerate(zip(frames, images))
    ]


def lacks_light(frame: Frame, residuals: Reals, model: Reals) -> Mask:
    """Where much of the model's light is not in this frame, as with another exposure's trail or spike."""
    lack, light = (frame.listed(box_mean(frame.image(each), 5)) for each in (-residuals, model))
    light -= np.median(light[::11])
    return (lack > 0.3 * light) & (light > 0.5)


def row_offsets(frame: Frame, residuals: Reals, weights: Reals, most_rms: float = np.inf) -> Float32 | None:
    """Return each pixel's share of the stripes, or None if there are none. `weights` are 1 on empty sky."""
    rows, slots = frame.rows - frame.rows.min(), frame.half_rows
    weights = weights * (np.abs(residuals) * np.sqrt(weights) < _ROW_CLIP)
    sums, counts = (
        np.bincount(slots, each, 2 * frame.shape[0]).reshape(2, 1, -1) for each in (weights * residuals, weights)
    )
    offsets = stripes.shared_offsets(sums.astype(np.float32), counts.astype(np.float32))[0]
    if not offsets.any():
        return None
    return (offsets[rows] * min(most_rms / stripes.stripe_rms(offsets), 1)).astype(np.float32)


def shared_row_offsets(frame: Frame, model: Reals, is_used: Mask, most_rms: float) -> Float32 | None:
    """Return the stripes that the model has taken up, as it does where the frames' rows are parallel.

    Only empty sky can show them. They are no stronger than `most_rms`, which the frames' own stripes foretell.
    """
    is_empty = frame.image(is_used) > 0
    image = frame.image(model)
    for _ in range(4):
        excess = image - _mean_over(image, is_empty, 31)
        smoothed = _mean_over(excess, frame.image(is_used) > 0, 3)
        if not is_empty.any():
            return None
        is_source = smoothed > _EMPTY * robust_sigma(smoothed[is_empty])
        is_empty &= box_greatest(is_source, 3) == 0
    return row_offsets(frame, frame.listed(excess), frame.listed(is_empty), most_rms)


def _mean_over(image: Reals, is_used: Mask, side: int) -> Reals:
    total, share = (box_mean(box_mean(each, side), side) for each in (image * is_used, is_used))
    return total / np.maximum(share, np.float32(1e-6))
