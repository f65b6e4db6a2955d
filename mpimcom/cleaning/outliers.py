"""Finding the pixels that the other exposures contradict. docs/cleaning.md has the method."""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np
from scipy import ndimage

from mpimcom.arrays import Complexes, Float32, Integers, Mask, Reals
from mpimcom.cleaning.frames import Frame, Jury
from mpimcom.cleaning.noise import robust_sigma
from mpimcom.kernels.sky.fit import SkyFit
from mpimcom.kernels.sky.modes import Modes
from mpimcom.kernels.sky.operator import View
from mpimcom.kernels.sky.views import taper
from mpimcom.workspace import Workspace

CUT = 5.0  # σ
LEAST_JURY = 3  # exposures that can outvote one
_KAPPA = 5e-4  # over the mean exposure's response at zero frequency
_STAGES = ((30, 8), (12, 4), (6, 4), (5, 4), (5, 4))  # the χ at which a weight falls to a quarter; the steps before it
_MODEL_ERROR = 0.02  # of the brightest value nearby
_CORE_ERROR = 0.035  # of a pixel's own value, so that a star that is a fifth too peaked keeps its core
_GROSS_FACTOR = 4.0  # a star's peak differs by less than this between exposures, however it falls on their pixels
_ABSURD, _ABSURD_DEFICIT = 1e8, 100.0  # σ: no sky gives these, however few exposures there are to say so
_DISSENT = 2.5  # an outlier's χ, over that of the typical exposure at its place
_NEGATIVE = 2.5  # how much further a pixel must lie below the model than above it: most faults add light
_FLANK = 2.0  # σ, down to which an outlier's neighbours go with it
_SCALES = (1.5, 4.0)  # pixels, over which residuals are smoothed
_SMOOTH_CUT, _SMOOTH_FLANK = 6.5, 4.0
_EXTENDED = 40  # pixels, in an outlier that is likely to have faint flanks
_NEIGHBOURS = np.ones((3, 3), bool)


class Verdict(IntEnum):
    KEPT = 0
    COMPACT = 1  # a cosmic ray, a hot pixel or an absurd value
    EXTENDED = 2  # a trail or stray light


class _Trial:
    def __init__(
        self, frames: Sequence[Frame], psfs: Sequence[Complexes], modes: Modes, margin: float, workspace: Workspace
    ) -> None:
        self.frames, self.jury = frames, Jury(frames, modes.period)
        self.jury_sizes = [self.jury.at_pixels(self.jury.size, k) for k in range(len(frames))]
        self.levels = self._levels()
        self.values = [frame.values - level for frame, level in zip(frames, self.levels)]
        self.absurd = [(values > _ABSURD) | (values < -_ABSURD_DEFICIT) for values in self.values]
        self.envelope = self._envelope()
        self.gross = self._gross()
        tapers = [taper(frame.xy, modes.period, margin) for frame in frames]
        self.tapered = [values * fade for values, fade in zip(self.values, tapers)]
        views = [View(frame.xy, (psf * frame.gain)[None]) for frame, psf in zip(frames, psfs)]
        kappa = _KAPPA * np.mean([frame.gain**2 for frame in frames])
        # A gross outlier has no weight, but its size would spoil the precision of its own residual.
        self.fit = SkyFit(
            modes, views, [np.where(bad, 0, part) for bad, part in zip(self.gross, self.tapered)], kappa, workspace
        )

    def _levels(self) -> list[float]:
        """How far each frame's background is from the others'. That is no reason to reject its pixels."""
        images = [frame.image(np.clip(frame.values, -1e6, 1e6) / frame.gain, np.nan) for frame in self.frames]
        votes = self.jury.on_grid(images, np.nan)[:, ::3, ::3]
        shared = votes[:, np.isfinite(votes).sum(0) >= 2]
        offsets = shared - np.nanmedian(shared, axis=0) if shared.size else shared
        known = (row[np.isfinite(row)] for row in offsets)
        return [float(np.median(row)) * frame.gain if row.size > 100 else 0.0 for row, frame in zip(known, self.frames)]

    def _envelope(self) -> Float32:
        """On the jury's grid: the brightest that most frames show near each place, in the common unit."""
        peaks = [frame.nearby_greatest(np.abs(values)) / frame.gain for frame, values in zip(self.frames, self.values)]
        return ndimage.maximum_filter(self.jury.median(peaks), 3)

    def _gross(self) -> list[Mask]:
        """Pixels far beyond the envelope. They get no weight in the model, which they would drag a long way."""
        gross = []
        for k, (frame, values) in enumerate(zip(self.frames, self.values)):
            allowed = _GROSS_FACTOR * frame.gain * self.jury.at_pixels(self.envelope, k) + CUT
            gross.append((np.abs(values) > allowed) & (self.jury_sizes[k] >= 2))
        return [mask | absurd for mask, absurd in zip(gross, self.absurd)]

    def chis(self) -> list[Reals]:
        """Each residual, over what noise and the model's own error allow."""
        chis: list[Reals] = []
        for frame, tapered, residual, gross in zip(self.frames, self.tapered, self.fit.residuals, self.gross):
            model = np.where(gross, 0, tapered) - residual
            brightest = frame.listed(frame.nearby_greatest(np.abs(model)))
            allowed = np.sqrt(frame.variance + (_MODEL_ERROR * brightest) ** 2 + (_CORE_ERROR * model) ** 2)
            chis.append((tapered - model) / allowed)
        return chis

    def excesses(self, chis: Sequence[Reals]) -> list[Reals]:
        """Each χ over its limit. Where nearly all frames fit badly the model is at fault, and the limit is raised."""
        sizes = [frame.nearby_greatest(np.abs(chi)) for frame, chi in zip(self.frames, chis)]
        typical = self.jury.lower_third(sizes)
        limits = (np.maximum(CUT, _DISSENT * self.jury.at_pixels(typical, k)) for k in range(len(chis)))
        return [_one_sided(chi) / limit for chi, limit in zip(chis, limits)]

    def _even_weights(self) -> list[Reals]:
        """On a bright source the model's error outweighs the noise, so a noisy exposure has as good a vote as any."""
        weights: list[Reals] = []
        for k, (frame, gross) in enumerate(zip(self.frames, self.gross)):
            error = (_MODEL_ERROR / 2 * np.minimum(self.jury.at_pixels(self.envelope, k), 1e6)) ** 2
            weights.append(~gross * (1 + error) / (1 + error * frame.gain**2))
        return weights

    def settle(self) -> list[Reals]:
        """Fit the sky with weights that fall, by stages, for the pixels that disagree. Return the last χs."""
        weights = even = self._even_weights()
        for cut, steps in _STAGES:
            self.fit.improve(weights, steps)
            chis = self.chis()
            excesses = (np.minimum(_one_sided(chi) / cut, 1e4) for chi in chis)
            weights = [weight / (1 + excess**2) ** 2 for weight, excess in zip(even, excesses)]
        return chis

    def compact(self, chis: Sequence[Reals]) -> list[Mask]:
        found = []
        for k, (frame, chi, excess) in enumerate(zip(self.frames, chis, self.excesses(chis))):
            # The model clears a diffraction spike, which exposures at other rolls don't show and so seemed gross.
            seeds = self.absurd[k] | ((excess > 1) & (self.gross[k] | (self.jury_sizes[k] >= LEAST_JURY)))
            flanks = frame.image(excess * np.sign(chi) > _FLANK / CUT) > 0
            grown = ndimage.binary_dilation(frame.image(seeds), _NEIGHBOURS, 2, flanks)
            found.append(frame.listed(grown).astype(bool))
        return found

    def _significance(self, frame: Frame, chi: Reals, used: Mask, scale: float) -> Float32:
        """Of the smoothed residual, against its own scatter, which holds whatever stripes there are."""
        total, weight = (
            ndimage.gaussian_filter(frame.image(part), scale, mode="constant", truncate=3)
            for part in (np.clip(chi, -CUT, CUT) * used, used)
        )
        smoothed = total / np.sqrt(np.maximum(weight, 0.05))
        sample = frame.listed(smoothed)[::7]
        white = 0.5 / (np.sqrt(4 * np.pi) * scale)
        return smoothed / np.float32(max(robust_sigma(sample), white))

    def extended(self, chis: Sequence[Reals], compact: Sequence[Mask]) -> list[Mask]:
        """Faint excess light that only shows when it is smoothed, and the flanks of large outliers, with `compact`."""
        rejected = list(compact)
        for scale in _SCALES:
            images = [
                self._significance(frame, chi, ~mask, scale) for frame, chi, mask in zip(self.frames, chis, rejected)
            ]
            typical = self.jury.median(images)
            for k, (frame, image) in enumerate(zip(self.frames, images)):
                stands_out = frame.listed(image) > _DISSENT * self.jury.at_pixels(typical, k)
                is_judged = frame.image(stands_out & (self.jury_sizes[k] >= LEAST_JURY)) > 0
                seeds = ((image > _SMOOTH_CUT) & is_judged) | _large_groups(frame.image(rejected[k]) > 0)
                if seeds.any():
                    grown = ndimage.binary_propagation(seeds, _NEIGHBOURS, (image > _SMOOTH_FLANK) & is_judged)
                    rejected[k] = rejected[k] | frame.listed(grown).astype(bool)
        return rejected

    def reprieve(self, rejected: Sequence[Mask]) -> list[Mask]:
        """Where every frame that has data would lose it, only the gross outliers go."""
        kept = [frame.nearby_greatest((~mask).astype(np.float32)) for frame, mask in zip(self.frames, rejected)]
        is_bare = self.jury.on_grid(kept, 0).max(0) <= 0
        return [mask & (self.gross[k] | (self.jury.at_pixels(is_bare, k) == 0)) for k, mask in enumerate(rejected)]


def _one_sided(chi: Reals) -> Reals:
    return np.maximum(chi, -chi / _NEGATIVE)


def _large_groups(image: Mask) -> Mask:
    labels = ndimage.label(image, _NEIGHBOURS)[0]
    return image & (np.bincount(labels.ravel())[labels] >= _EXTENDED)


def find_outliers(
    frames: Sequence[Frame], psfs: Sequence[Complexes], modes: Modes, margin: float, workspace: Workspace
) -> list[Integers]:
    """Return a Verdict for each pixel of each frame. Within `margin` of the square's edge they are not sound."""
    trial = _Trial(frames, psfs, modes, margin, workspace)
    chis = trial.settle()
    compact = trial.compact(chis)
    rejected = trial.reprieve(trial.extended(chis, compact))
    return [
        (mask * np.where(is_compact, Verdict.COMPACT, Verdict.EXTENDED)).astype(np.uint8)
        for mask, is_compact in zip(rejected, compact)
    ]
