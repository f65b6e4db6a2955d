"""Finding the pixels that the other exposures contradict, given a model of the sky. docs/cleaning.md has the method."""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np
from scipy import ndimage

from mpimcom.arrays import Float32, Integers, Mask, Reals
from mpimcom.cleaning.filters import box_greatest, box_mean, gaussian_mean
from mpimcom.cleaning.frames import Frame, Stack
from mpimcom.cleaning.noise import robust_sigma
from mpimcom.cleaning.psf_table import PsfTable

CUT = 5.0  # σ, that the model is fitted with, and to which the cuts on smoothed residuals belong
LEAST_DEPTH = 3  # exposures that can outweigh one
_DISSENT = 2.5  # an outlier's χ, over that of the typical exposure at its place
_NEGATIVE = 2.5  # how much further a pixel must lie below the model than above it: most faults add light
_FLANK = 2.0  # σ, down to which an outlier's neighbours go with it
_SCALES = (1.5, 4.0)  # pixels, over which residuals are smoothed
_SMOOTH_CUT, _SMOOTH_FLANK = 5.8, 3.6  # σ
_EXTENDED = 40  # pixels, in an outlier that is likely to have faint flanks
_SHARPNESS_MARGIN = 1.3  # by which a star may be more peaked than its PSF
_RING_SHARE = 0.05  # of a star's peak
_NEIGHBOURS = np.ones((3, 3), bool)


class Verdict(IntEnum):
    KEPT = 0
    COMPACT = 1  # a cosmic ray, a hot pixel or an absurd value
    EXTENDED = 2  # a trail or stray light


def one_sided(chi: Reals) -> Reals:
    return np.maximum(chi, -chi / np.float32(_NEGATIVE))


def sharper_than_psf(table: PsfTable, values: Reals) -> Mask:
    """Return the pixels that stand higher above those beside them than any sky can, through the frame's PSF."""
    frame = table.frame
    is_sharp = np.zeros(values.size, bool)
    if not (pixels := np.flatnonzero(values > CUT * np.sqrt(frame.variance))).size:
        return is_sharp
    image = np.pad(frame.image(values, np.nan), 1, constant_values=np.nan)
    rows, columns = frame.rows[pixels] - frame.rows.min() + 1, frame.columns[pixels] - frame.columns.min() + 1
    brightest = box_greatest(np.nan_to_num(image), 9)[rows, columns]  # a star's rings are sharper than its core
    for (down, right), sharpness in zip(np.eye(2, dtype=int), _SHARPNESS_MARGIN * table.sharpness):
        beside = np.maximum((image[rows - down, columns - right] + image[rows + down, columns + right]) / 2, 0)
        noise = np.sqrt(frame.variance[pixels] + sharpness**2 / 2)
        is_sharp[pixels] |= values[pixels] > sharpness * beside + CUT * noise + _RING_SHARE * brightest
    return is_sharp


def _large_groups(image: Mask) -> Mask:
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


class Outliers:
    """`chis` are the residuals over what noise and the model's own error allow. `gross` pixels were kept out of it."""

    def __init__(
        self,
        frames: Sequence[Frame],
        stack: Stack,
        chis: Sequence[Reals],
        gross: Sequence[Mask],
        tapers: Sequence[Reals],
        cut: float,
    ) -> None:
        self._cut = cut
        self._is_inner = [each == 1 for each in tapers]
        self._frames, self._stack, self._chis, self._gross = frames, stack, chis, gross
        self._is_deep = [stack.at_pixels(stack.depth, k) >= LEAST_DEPTH for k in range(len(frames))]
        # Where nearly all frames fit badly the model is at fault.
        self.usual_misfit = stack.lower_third([frame.nearby_greatest(np.abs(chi)) for frame, chi in zip(frames, chis)])
        self.usual_misfit[stack.depth <= 1] = 0

    def _compact(self, k: int, absurd: Mask) -> Mask:
        frame, chi = self._frames[k], self._chis[k]
        excess = one_sided(chi) / np.maximum(self._cut, _DISSENT * self._stack.at_pixels(self.usual_misfit, k))
        # The model clears a diffraction spike, which exposures at other rolls don't show and so seemed gross.
        seeds = absurd | ((excess > 1) & (self._gross[k] | self._is_deep[k]))
        if not seeds.any():
            return seeds
        flanks = frame.image(excess * np.sign(chi) > _FLANK / CUT) > 0
        return frame.listed(ndimage.binary_dilation(frame.image(seeds), _NEIGHBOURS, 2, flanks)).astype(bool)

    def _significance(self, k: int, used: Mask, scale: float) -> Float32:
        """Of the smoothed residual, against its own scatter, which holds whatever stripes there are."""
        frame = self._frames[k]
        total, weight = (
            _smoothed(frame.image(part), scale) for part in (np.clip(self._chis[k], -CUT, CUT) * used, used)
        )
        smoothed = np.asarray(total / np.sqrt(np.maximum(weight, 0.05)), np.float32)
        white = 0.5 / (np.sqrt(4 * np.pi) * scale)
        smoothed /= max(robust_sigma(frame.listed(smoothed)[self._is_inner[k]][::7]), white) * self._cut / CUT
        return smoothed

    def _extended(self, compact: Sequence[Mask]) -> list[Mask]:
        """Faint excess light that only shows when it is smoothed, and the flanks of large outliers, with `compact`."""
        rejected, stack = list(compact), self._stack
        for scale in _SCALES:
            images = [self._significance(k, ~mask, scale) for k, mask in enumerate(rejected)]
            typical = None
            for k, (frame, image) in enumerate(zip(self._frames, images)):
                is_large = _large_groups(frame.image(rejected[k]) > 0)
                if not (is_large.any() or image.max() > _SMOOTH_CUT):
                    continue
                typical = stack.median(images) if typical is None else typical
                stands_out = frame.listed(image) > _DISSENT * stack.at_pixels(typical, k)
                is_judged = frame.image(stands_out & self._is_deep[k]) > 0
                if (seeds := ((image > _SMOOTH_CUT) & is_judged) | is_large).any():
                    grown = ndimage.binary_propagation(seeds, _NEIGHBOURS, (image > _SMOOTH_FLANK) & is_judged)
                    rejected[k] = rejected[k] | frame.listed(grown).astype(bool)
        return rejected

    def _reprieve(self, rejected: Sequence[Mask]) -> list[Mask]:
        """Where every frame that has data would lose it, only the gross outliers go."""
        if not any(mask.any() for mask in rejected):
            return list(rejected)
        kept = [frame.nearby_greatest((~mask).astype(np.float32)) for frame, mask in zip(self._frames, rejected)]
        is_bare = self._stack.on_grid(kept, 0).max(0) <= 0
        return [mask & (self._gross[k] | (self._stack.at_pixels(is_bare, k) == 0)) for k, mask in enumerate(rejected)]

    def verdicts(self, absurd: Sequence[Mask]) -> list[Integers]:
        """Return a Verdict for each pixel of each frame."""
        compact = [self._compact(k, mask) for k, mask in enumerate(absurd)]
        return [
            (mask * np.where(is_compact, Verdict.COMPACT, Verdict.EXTENDED)).astype(np.uint8)
            for mask, is_compact in zip(self._reprieve(self._extended(compact)), compact)
        ]
