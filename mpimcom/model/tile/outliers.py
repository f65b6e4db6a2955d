"""Finding the pixels that their own PSF or the other exposures contradict. docs/scene-model.md has the method."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy import ndimage

from mpimcom.arrays import Float32, Integers, Mask, Reals
from mpimcom.model.filters import box_greatest, box_mean, gaussian_mean
from mpimcom.model.robust import robust_sigma
from mpimcom.model.tile.frames import Frame, Stack
from mpimcom.model.tile.points import FramePsf
from mpimcom.recipe.thresholds import Thresholds

_SCALES = (1.5, 4.0)  # pixels, over which residuals are smoothed
_SMOOTH_CUT = 1.16  # of the cut for single pixels
_SMOOTH_FLANK = 0.72
_EXTENDED = 40  # pixels, in an outlier that is likely to have faint flanks
_FRINGE = 2  # pixels, by which such an outlier is widened
_SHARPNESS_MARGIN = 1.3  # by which a star may be more peaked than its PSF
_NEIGHBOURS = np.ones((3, 3), bool)


class OutlierKind(IntEnum):
    NONE = 0
    COMPACT = 1  # a cosmic ray, a hot pixel or an impossible value
    EXTENDED = 2  # a trail or stray light


def one_sided(chi: Reals, thresholds: Thresholds) -> Reals:
    return np.maximum(chi, -chi / np.float32(thresholds.deficit))


def sharper_than_psf(psf: FramePsf, values: Reals, thresholds: Thresholds) -> Mask:
    """Return the pixels that stand higher above those beside them than any sky can, through the frame's PSF."""
    frame, cut = psf.frame, thresholds.outlier
    is_sharp = np.zeros(values.size, bool)
    if not (pixels := np.flatnonzero(values > cut * np.sqrt(frame.variance))).size:
        return is_sharp
    image = np.pad(frame.image(values, np.nan), 1, constant_values=np.nan)
    rows = frame.rows[pixels] - frame.corner[1] + 1
    columns = frame.columns[pixels] - frame.corner[0] + 1
    rings = thresholds.model_error * box_greatest(np.nan_to_num(image), 9)[rows, columns]  # are sharper than a core
    for (down, right), sharpness in zip(np.eye(2, dtype=int), _SHARPNESS_MARGIN * psf.sharpness):
        beside = np.maximum((image[rows - down, columns - right] + image[rows + down, columns + right]) / 2, 0)
        noise = np.sqrt(frame.variance[pixels] + sharpness**2 / 2)
        is_sharp[pixels] |= values[pixels] > sharpness * beside + cut * noise + rings
    return is_sharp


def large_groups(image: Mask) -> Mask:
    """Return the pixels of trails, spikes and large cosmic rays."""
    if np.count_nonzero(image) < _EXTENDED:
        return np.zeros_like(image)
    labels = ndimage.label(image, _NEIGHBOURS)[0]
    return image & (np.bincount(labels.ravel())[labels] >= _EXTENDED)


def _smoothed(image: Float32, scale: float) -> Float32:
    """Nearly a Gaussian, from two passes of a box where that is much quicker."""
    if scale < 2:
        return gaussian_mean(image, scale, round(2.5 * scale))
    width = 2 * round((6 * scale**2 + 1) ** 0.5 / 2 - 0.5) + 1
    return box_mean(box_mean(image, width), width)


@dataclass(frozen=True)
class Outliers:
    """Lists are by frame."""

    frames: Sequence[Frame]
    stack: Stack
    chis: Sequence[Reals]  # the residuals, over what noise and the model's own error allow
    usual_misfit: Float32  # the greatest one-sided χ nearby in the typical frame, on the stack's grid
    suspects: Sequence[Mask]  # pixels that were kept out of the fit
    are_plain: Sequence[Mask]  # pixels whose χ is all noise
    thresholds: Thresholds

    def _is_deep(self, k: int) -> Mask:
        return self.stack.at_pixels(self.stack.depth, k) >= self.thresholds.least_depth

    def _compact(self, k: int, certain: Mask) -> Mask:
        frame, chi, thresholds = self.frames[k], self.chis[k], self.thresholds
        cuts = np.maximum(thresholds.outlier, thresholds.dissent * self.stack.at_pixels(self.usual_misfit, k))
        # The model clears a suspect, such as a diffraction spike that exposures at other rolls don't show.
        seeds = certain | ((one_sided(chi, thresholds) > cuts) & (self.suspects[k] | self._is_deep(k)))
        if not seeds.any():
            return seeds
        flanks = frame.image(chi > cuts * (thresholds.flank / thresholds.outlier)) > 0
        return frame.listed(ndimage.binary_dilation(frame.image(seeds), _NEIGHBOURS, 2, flanks)).astype(bool)

    def _smoothed_excess(self, k: int, used: Mask, scale: float) -> Float32:
        """Return the smoothed χ over the cut, by its own scatter, which holds whatever stripes there are."""
        frame, limit = self.frames[k], self.thresholds.significant
        total = _smoothed(frame.image(np.clip(self.chis[k], -limit, limit) * used), scale)
        weight = _smoothed(frame.image(used), scale)
        smoothed = np.asarray(total / np.sqrt(np.maximum(weight, 0.05)), np.float32)
        least_scatter = 0.5 / (np.sqrt(4 * np.pi) * scale)  # half of white noise's
        scatter = robust_sigma(frame.listed(smoothed)[self.are_plain[k]][::7])
        return smoothed / np.float32(max(scatter, least_scatter) * self.thresholds.outlier)

    def _with_extended(self, compact: Sequence[Mask]) -> list[Mask]:
        """Add faint excess light that only shows when it is smoothed, and the flanks of large outliers."""
        rejected, stack = list(compact), self.stack
        for scale in _SCALES:
            images = [self._smoothed_excess(k, ~mask, scale) for k, mask in enumerate(rejected)]
            typical = None
            for k, (frame, image) in enumerate(zip(self.frames, images)):
                is_large = large_groups(frame.image(rejected[k]) > 0)
                if not (is_large.any() or image.max() > _SMOOTH_CUT):
                    continue
                typical = stack.median(images) if typical is None else typical
                stands_out = frame.listed(image) > self.thresholds.dissent * stack.at_pixels(typical, k)
                is_judged = frame.image(stands_out & self._is_deep(k)) > 0
                if (seeds := ((image > _SMOOTH_CUT) & is_judged) | is_large).any():
                    grown = ndimage.binary_propagation(seeds, _NEIGHBOURS, (image > _SMOOTH_FLANK) & is_judged)
                    rejected[k] = rejected[k] | frame.listed(grown).astype(bool)
        return rejected

    def _with_fringes(self, rejected: Sequence[Mask]) -> list[Mask]:
        """Widen large outliers. A frame with most of the weight hides its own flanks, since the model follows it."""
        large = [large_groups(frame.image(mask) > 0) for frame, mask in zip(self.frames, rejected)]
        if not any(each.any() for each in large):
            return list(rejected)
        widened = [box_greatest(each, 2 * _FRINGE + 1) for each in large]
        has_enough = self.stack.depth - self.stack.on_grid(widened, 0).sum(0) >= self.thresholds.least_depth - 1
        parts = enumerate(zip(self.frames, rejected, widened))
        return [
            mask | (frame.listed(wide) * self.stack.at_pixels(has_enough, k) > 0) for k, (frame, mask, wide) in parts
        ]

    def kinds(self, certain: Sequence[Mask]) -> list[Integers]:
        """Return an OutlierKind for each pixel of each frame. Some pixels are `certain` to be outliers."""
        compact = [self._compact(k, mask) for k, mask in enumerate(certain)]
        return [
            (mask * np.where(is_compact, OutlierKind.COMPACT, OutlierKind.EXTENDED)).astype(np.uint8)
            for mask, is_compact in zip(self._with_fringes(self._with_extended(compact)), compact)
        ]
