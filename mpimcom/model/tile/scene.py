"""Fitting the model of the scene on one tile.

Whatever the model lacks would be taken for a fault. So it has the sources that vary or move, and each exposure's own
stray light and stripes, before any pixel is rejected. The terms are fitted in turn, each to what the others leave.
docs/scene-model.md has the equations.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpimcom.arrays import Complexes, Float32, Float64, Integers, Mask, Reals
from mpimcom.kernels.sky.fit import SkyFit
from mpimcom.kernels.sky.modes import Modes
from mpimcom.kernels.sky.operator import View
from mpimcom.kernels.sky.views import taper
from mpimcom.model.filters import box_greatest
from mpimcom.model.robust import robust_weight
from mpimcom.model.tile import bias
from mpimcom.model.tile.frames import Stack
from mpimcom.model.tile.outliers import Outliers, large_groups, one_sided, sharper_than_psf
from mpimcom.model.tile.points import FramePsf
from mpimcom.model.tile.star_hits import hits_on_stars
from mpimcom.model.tile.variables import Misfit, Variable, Variables
from mpimcom.recipe.thresholds import Thresholds
from mpimcom.sources.peaks import local_peaks
from mpimcom.workspace import Workspace

_KAPPA = 3e-4  # over the mean exposure's response at zero frequency
_STEPS = 4  # of the sky's solver, in each turn
_STAGES = (6.0, 2.4, 1.2, 1.0)  # the robust weight's cut, over its last
_STRICT_STAGE = 0.6  # the same, where the frames are split over what the sky is
_PROGRESS = 0.8  # the share of the unfit positions that may be left, for further turns to be worth while
_SEARCHES = 3  # for variables, each of which may add a source to a blend
_FAR_REACHES = (7, 18, 45)  # pixels, at which the model's error round a bright source is worked out
_UNALIASED_BAND = 1.1  # cycles to a pixel. Beyond it the sky converges more slowly, and that error is greater
_MOST_ALIASED = 20.0  # times, as measured on stars in Roman's bluest band
_PEAK_RANGE = 4.0  # a star's peak differs by less than this between exposures, however it falls on their pixels
_POSSIBLE = -100.0, 1e8  # σ: no sky gives a value beyond these
_FILLED_WEIGHT = 0.02  # of a value that stands in for a saturated one
_FLANKS = 5  # pixels beside a trail or a spike
_PLAIN = 1.2  # times the noise's variance, below which the model's error does not matter
_UNFIT_REACH = 3  # pixels


@dataclass(frozen=True)
class FittedScene:
    """Lists are by frame. Within the margin of the tile's edge none of it is sound."""

    outlier_kinds: list[Integers]
    excesses: list[Float32]  # to be taken out of the values
    departures: list[Float32]  # the part of those that is from sources that vary
    sky: Complexes  # in the frames' common unit
    variables: list[Variable]
    unfit: Float64  # (2, position): where no sky explains the exposures, and the model stands in for them


class SceneFit:
    """`transforms` are those of the frames' PSFs, and `steps` are CLEAN's. Lists are by frame."""

    def __init__(
        self,
        psfs: Sequence[FramePsf],
        transforms: Iterable[Complexes],
        modes: Modes,
        margin: float,
        steps: Collection[str],
        thresholds: Thresholds,
        workspace: Workspace,
    ) -> None:
        self.frames = frames = [psf.frame for psf in psfs]
        self.stack = stack = Stack(frames, modes.period)
        self.thresholds = thresholds
        self.variables = Variables(psfs, stack, thresholds)
        self._psfs = psfs
        self._steps = steps
        self._reach = modes.period / 2 - margin / 3
        self._tapers = [taper(frame.xy, modes.period, margin) for frame in frames]
        self._levels = bias.levels(frames, stack)  # taken out for the fit alone, until a smooth bias replaces them
        self._unbiased = [frame.values - level for frame, level in zip(frames, self._levels)]
        self._has_shared_stripes = False

        self._is_sharp = [sharper_than_psf(psf, values, thresholds) for psf, values in zip(psfs, self._unbiased)]
        self._is_impossible = [(values < _POSSIBLE[0]) | (values > _POSSIBLE[1]) for values in self._unbiased]
        peaks = [frame.nearby_greatest(np.abs(values)) / frame.scale for frame, values in zip(frames, self._unbiased)]
        envelope = box_greatest(stack.median(peaks), 3)  # the brightest that most frames show
        self._envelopes = [np.minimum(stack.at_pixels(envelope, k), 1e9) for k in range(len(frames))]
        envelope[envelope == np.inf] = 0
        self._brightest = envelope
        far_light = np.max([box_greatest(envelope, 2 * reach + 1) / reach**2 for reach in _FAR_REACHES], axis=0)
        far_light *= np.clip((modes.highest / modes.period / _UNALIASED_BAND) ** 6, 1, _MOST_ALIASED)
        self._far_light = [frame.scale * stack.at_pixels(far_light, k) for k, frame in enumerate(frames)]
        self._weights = list(map(self._evened_weights, range(len(frames))))
        self._find_suspects()

        views = [View(frame.xy, (each * frame.scale)[None]) for frame, each in zip(frames, transforms)]
        self.sky = SkyFit(modes, views, _KAPPA * float(np.mean([frame.scale**2 for frame in frames])), workspace)

    def _evened_weights(self, k: int) -> Reals:
        """On a bright source the model's error outweighs the noise, so a noisy exposure counts as much as any."""
        error = (np.float32(self.thresholds.typical_model_error) * np.minimum(self._envelopes[k], np.float32(1e6))) ** 2
        weights = (1 + error) / (1 + error * np.float32(self.frames[k].scale ** 2))
        weights[self.frames[k].is_filled] *= _FILLED_WEIGHT
        return weights

    def _steady(self) -> list[Float32]:
        """Return the values that the steady sky has to explain."""
        return list(map(np.subtract, self._unbiased, self.variables.removed)) if self.variables else self._unbiased

    def _find_suspects(self) -> None:
        """Pixels far beyond what most frames show, or sharper than the PSF, would drag the sky. They get no weight."""
        self.suspects = []
        for k, (frame, values) in enumerate(zip(self.frames, self._steady())):
            limits = _PEAK_RANGE * frame.scale * self._envelopes[k] + self.thresholds.significant
            if self.variables:
                limits += 0.1 * frame.listed(frame.nearby_greatest(np.abs(self.variables.removed[k])))
            is_beyond = (np.abs(values) > limits) & (self.stack.at_pixels(self.stack.depth, k) >= 2)
            self.suspects.append(is_beyond | self._is_sharp[k] | self._is_impossible[k] | self.variables.passing[k])

    def _fit_sky(self, robust: Sequence[Reals] | None = None, steps: int = _STEPS) -> None:
        parts = zip(self._weights, self.suspects, self.variables.hits)
        weights = [own * ~(suspects | hits) for own, suspects, hits in parts]
        weights = weights if robust is None else list(map(np.multiply, weights, robust))
        self.sky.improve(list(map(np.multiply, self._steady(), self._tapers)), weights, steps)

    def residuals(self) -> list[Float32]:
        return [values * fade - model for values, fade, model in zip(self._steady(), self._tapers, self.sky.models)]

    def variances(self, model_error: float) -> list[Reals]:
        """Return the variance of each residual: the noise's, and that of a share of the light nearby."""
        variances: list[Reals] = []
        for frame, model, removed, far_light in zip(
            self.frames, self.sky.models, self.variables.removed, self._far_light
        ):
            light = np.maximum(np.abs(model), np.abs(model + removed)) if self.variables else np.abs(model)
            nearby = (light + frame.listed(frame.nearby_greatest(light)) + far_light) / 2
            variances.append(frame.variance + (np.float32(model_error) * nearby) ** 2)
        return variances

    def _judge(self) -> None:
        """Work out each pixel's χ, and how far off the typical frame is near each position: either way, and above."""
        self._judged_variances = self.variances(self.thresholds.model_error)
        self.chis = [residuals / np.sqrt(each) for residuals, each in zip(self.residuals(), self._judged_variances)]
        telling = [chi * ~is_sharp for chi, is_sharp in zip(self.chis, self._is_sharp)]  # hits say nothing of the model
        self._usual_misfit = self._in_typical_frame(map(np.abs, telling))
        self._usual_excess = self._in_typical_frame(telling)

    def _in_typical_frame(self, values: Iterable[Reals]) -> Float32:
        """Return the greatest of some values nearby, on the stack's grid."""
        nearby = [frame.nearby_greatest(each) for frame, each in zip(self.frames, values)]
        return np.where(self.stack.depth > 1, self.stack.lower_third(nearby), np.float32(0))

    def _robust_weights(self, stage: float) -> list[Reals]:
        """Where nearly all frames are off, the model is at fault, and needs their weight to get better.

        But if only some of them lie above it, as on a diffraction spike, those are at fault.
        """
        thresholds, cut = self.thresholds, np.float32(stage * self.thresholds.significant)
        above, below = (np.maximum(cut, thresholds.dissent * each) for each in (self._usual_excess, self._usual_misfit))
        weights = []
        for k, chi in enumerate(self.chis):
            cuts = np.where(chi > 0, self.stack.at_pixels(above, k), self.stack.at_pixels(below, k))
            weights.append(robust_weight(one_sided(chi, thresholds), cuts))
        return weights

    def _misfits(self) -> list[Misfit]:
        are_bad = map(np.logical_or, self._is_sharp, self._is_impossible)
        parts = zip(self.residuals(), self.variances(self.thresholds.typical_model_error), are_bad, self.sky.models)
        return [Misfit(residuals, ~is_bad / variance, model) for residuals, variance, is_bad, model in parts]

    def _find_variables(self) -> None:
        for _ in range(_SEARCHES):
            if not self.variables.search(self._misfits(), self._reach):
                break
            for _ in range(3):
                self.variables.rearrange(self._misfits())
                self._find_suspects()
                self._fit_sky()
        if self.variables:
            self._confirm_variables(_STAGES[0])

    def _confirm_variables(self, stage: float) -> None:
        self.variables.confirm(self._misfits())
        self._find_suspects()
        self._judge()
        self._fit_sky(self._robust_weights(stage))

    def _take_off(self, biases: Sequence[Reals | None]) -> None:
        self._unbiased = [values if own is None else values - own for values, own in zip(self._unbiased, biases)]
        self._find_suspects()

    @cached_property
    def _uncontested(self) -> list[Mask]:
        """The pixels that show a frame's bias. Beside a trail or a spike, the model holds some of its flanks."""
        trails = [large_groups(frame.image(each) > 0) for frame, each in zip(self.frames, self.suspects)]
        is_contested = box_greatest(self.stack.on_grid(trails, 0).max(0), 2 * _FLANKS + 1)
        return [(fade > 0.95) & (self.stack.at_pixels(is_contested, k) == 0) for k, fade in enumerate(self._tapers)]

    def _fit_smooth_bias(self, used: Sequence[Mask]) -> bool:
        def with_levels() -> list[Reals]:
            return list(map(np.add, self.residuals(), self._levels))

        def take_off(found: Sequence[Reals]) -> None:
            """A frame that has too few pixels for any keeps its level."""
            levels = [level * np.float32(not own.any()) for level, own in zip(self._levels, found)]
            self._take_off([own + now - was for own, now, was in zip(found, levels, self._levels)])
            self._levels = levels

        if planes := bias.planes(self.frames, with_levels(), used):
            take_off(planes)
            self._fit_sky()
        if stray_light := bias.stray_light(self.frames, self.stack, with_levels(), used):
            take_off(stray_light)
        return bool(planes or stray_light)

    def _fit_stripes(self, used: Sequence[Mask]) -> bool:
        own = []
        variances = self.variances(self.thresholds.model_error)
        for k, (frame, residuals) in enumerate(zip(self.frames, self.residuals())):
            # Where other exposures have put light into the model that this one lacks, its rows are not at fault.
            is_used = used[k] & ~bias.lacks_light(frame, residuals, self.sky.models[k])
            own.append(bias.row_offsets(frame, residuals, is_used / variances[k]))
        if all(each is None for each in own):
            return False
        self._take_off(own)
        if len(own) > 1 and not self._has_shared_stripes:
            self._has_shared_stripes = True
            self._judge()
            self._fit_sky(self._robust_weights(_STAGES[1]))
            # The model is a mean of the frames, and so holds this much of stripes that are as strong as their own.
            weights = np.array([frame.scale**2 for frame in self.frames])
            powers = np.array([0 if each is None else np.mean(each**2) for each in own])
            rms = np.sqrt(powers @ weights / weights.sum() ** 2 * len(own) / (len(own) - 1))
            parts = zip(self.frames, self.sky.models, used, powers)
            self._take_off(
                [
                    bias.shared_row_offsets(frame, model, is_used, frame.scale * rms) if power else None
                    for frame, model, is_used, power in parts
                ]
            )
        return True

    def _fit_bias(self) -> bool:
        """Return whether any frame had some left."""
        used = self._uncontested
        has_smooth_bias = "background" in self._steps and self._fit_smooth_bias(used)
        has_stripes = "stripes" in self._steps and self._fit_stripes(used)
        return has_smooth_bias or has_stripes

    def settle(self) -> None:
        """Fit all the terms, with weights that fall by stages for the pixels that disagree."""
        significant = self.thresholds.significant
        self._fit_sky(steps=2 * _STEPS)
        if has_bias := self._fit_bias():
            self._fit_sky()
        self._find_variables()
        self._judge()
        for stage in _STAGES:
            worst = max((one_sided(chi, self.thresholds) * ~each).max() for chi, each in zip(self.chis, self.suspects))
            is_quiet = not (has_bias or self.variables)
            if is_quiet and stage > 1 and worst < _STAGES[-2] * significant:
                continue
            robust = self._robust_weights(stage)
            if self.variables:
                self.variables.refit(self._misfits())
            has_bias = has_bias and self._fit_bias()
            self._fit_sky(robust)
            self._judge()
        if self.variables:  # some only seemed to vary, while the sky held a cosmic ray
            self._confirm_variables(_STAGES[-1])
            self._judge()
        if self.variables:
            self._try_steady()
        self._converge()

    def _try_steady(self) -> None:
        robust = self._robust_weights(_STAGES[-1])

        def refit() -> list[Misfit]:
            self._fit_sky(robust, 2 * _STEPS)
            return self._misfits()

        if self.variables.drop_if_steady(self._misfits(), refit):
            self._find_suspects()
            refit()
            self._judge()

    def _converge(self) -> None:
        """Go on while fewer and fewer positions are off in the typical frame, as the sky lets go of a fault."""
        earlier = np.inf
        while True:
            count = int(np.count_nonzero(self._is_unfit(self._usual_misfit)))
            if not 0 < count < _PROGRESS * earlier:
                return
            self._fit_sky(self._robust_weights(_STRICT_STAGE), 2 * _STEPS)
            self._judge()
            earlier = count

    def _is_unfit(self, misfit: Reals) -> Mask:
        is_deep = (self.stack.depth >= self.thresholds.least_depth) & self.stack.within(self._reach)
        return is_deep & (misfit > self.thresholds.significant - 1)

    @cached_property
    def _light(self) -> Float32:
        """The settled model of the sky, in units of the typical noise, on the stack's grid."""
        return self.stack.median(
            [f.image(model) / np.float32(f.scale) for f, model in zip(self.frames, self.sky.models)]
        )

    def bright_peaks(self, least: float, least_depth: int) -> Float64:
        """Return (2, source): the peaks of the settled model that are above some σ, the highest first."""
        is_bright = (self._light > least) & (self.stack.depth >= least_depth) & self.stack.within(self._reach)
        return self.stack.positions(*local_peaks(self._light, is_bright, self.variables.radius))

    def _hits_on_stars(self) -> list[Mask]:
        """They are sought where the model's error is more than the noise."""
        xy = self.bright_peaks(self.thresholds.significant / self.thresholds.model_error, self.thresholds.least_depth)
        if not xy.size:
            return [np.zeros_like(each) for each in self.suspects]
        parts = zip(self.frames, self.variances(self.thresholds.star_error), self.suspects, self._tapers)
        weights = [~(suspects | f.is_filled) * (fade == 1) / variance for f, variance, suspects, fade in parts]
        return hits_on_stars(self._psfs, xy, self._steady(), weights, self.thresholds)

    def result(self, frame_weights: Float64) -> FittedScene:
        """The weights are the frames' own in the coadd."""
        stack, thresholds = self.stack, self.thresholds
        certain = [a | b | c for a, b, c in zip(self._is_impossible, self.variables.passing, self._hits_on_stars())]
        misfit = np.maximum(self._usual_excess, self._usual_misfit / np.float32(thresholds.deficit))
        parts = zip(self.frames, self._judged_variances, self._tapers)
        are_plain = [(fade == 1) & (variance < _PLAIN * frame.variance) for frame, variance, fade in parts]
        outliers = Outliers(self.frames, stack, self.chis, misfit, self.suspects, are_plain, thresholds)
        kinds = outliers.kinds(certain)
        # Frames that show less light than they are off by agree with each other, and only the model is wrong.
        is_unfit = self._is_unfit(misfit) & (self._brightest > thresholds.dissent * misfit)
        is_near_unfit = box_greatest(is_unfit, 2 * _UNFIT_REACH + 1)
        departures = self.variables.departures(frame_weights)
        excesses = []
        for k, (frame, residuals) in enumerate(zip(self.frames, self.residuals())):
            # Values that contradict each other would ring far across the coadd. The model's are at least consistent.
            is_replaced = frame.is_filled | (stack.at_pixels(is_near_unfit, k) > 0)
            is_replaced &= (self._tapers[k] == 1) & ~certain[k]
            biases = frame.values - self._levels[k] - self._unbiased[k]
            excesses.append(biases + departures[k] + np.where(is_replaced, residuals, np.float32(0)))
            kinds[k][is_replaced] = 0
        unfit = stack.positions(*np.nonzero(is_unfit))
        return FittedScene(kinds, excesses, departures, self.sky.sky, self.variables.found(), unfit)
