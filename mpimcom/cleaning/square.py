"""Cleaning the exposures on one square of sky, by fitting a model of that sky to them all.

Whatever the model lacks would be taken for a fault. So it has the sources that vary or move, and each exposure's own
glows and stripes, before any pixel is rejected. docs/cleaning.md has the method.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mpimcom.arrays import Complexes, Float32, Float64, Integers, Mask, Reals
from mpimcom.cleaning import glows
from mpimcom.cleaning.filters import box_greatest, box_mean
from mpimcom.cleaning.frames import Stack
from mpimcom.cleaning.outliers import CUT, LEAST_DEPTH, Outliers, one_sided, sharper_than_psf
from mpimcom.cleaning.psf_table import PsfTable
from mpimcom.cleaning.variables import Misfit, Variable, Variables
from mpimcom.kernels.sky.fit import SkyFit
from mpimcom.kernels.sky.modes import Modes
from mpimcom.kernels.sky.operator import View
from mpimcom.kernels.sky.views import taper
from mpimcom.workspace import Workspace

_KAPPA = 3e-4  # over the mean exposure's response at zero frequency
_FIRST_STEPS, _STEPS = 8, 4
_CUTS = (30, 12, 6, 5)  # the χ at which a weight falls to a quarter, stage by stage
_WELL_FITTED = 6.0  # χ
_MODEL_ERROR = 0.02  # of the brightest value nearby
_CORE_ERROR = 0.035  # of a pixel's own value, so that a star that is a fifth too peaked keeps its core
# The model's error round a bright source, from its few steps and its narrow band: shares of the peak, within pixels
_RIPPLES = (4e-4, 7), (1e-4, 18), (1e-5, 45)
_GROSS_FACTOR = 4.0  # a star's peak differs by less than this between exposures, however it falls on their pixels
_ABSURD, _ABSURD_DEFICIT = 1e8, 100.0  # σ: no sky gives these, however few exposures there are to say so
_UNALIASED_BAND = 1.1  # cycles to a pixel. Beyond it the model converges more slowly, and leaves more
_FILLED_WEIGHT = 0.02  # of a value that stands in for a saturated one
_UNFIT = 4.0  # χ in nearly all frames, at which a source cannot be reconciled with the PSFs
_FLANKS = 5  # native pixels
_CROWDED = 15.5 / 25  # of 5 × 5 pixels that are gross
_UNFIT_REACH = 3  # native pixels


@dataclass(frozen=True)
class Wanted:
    """Which of CLEAN's other steps the model may finish, and how far from it a pixel may lie."""

    background: bool
    stripes: bool
    cut: float  # σ


@dataclass(frozen=True)
class Cleaned:
    """Lists are by frame. Within the margin of the square's edge none of it is sound."""

    verdicts: list[Integers]
    excesses: list[Float32]  # to be taken out of the values
    departures: list[Float32]  # the part of those that is from sources that vary
    sky: Complexes  # in the frames' common unit
    variables: list[Variable]
    unfit: Float64  # (2, place): where no sky explains the exposures, and the model stands in for them


def _excesses(chis: Sequence[Reals]) -> list[Reals]:
    return [np.minimum(one_sided(chi), np.float32(1e4)) for chi in chis]


def _trust(excesses: Sequence[Reals], cut: float) -> list[Reals]:
    return [1 / (1 + (excess / np.float32(cut)) ** 2) ** 2 for excess in excesses]


def _near(is_unfit: Mask) -> Mask:
    return np.asarray(ndimage.maximum_filter(is_unfit, 2 * _UNFIT_REACH + 1)) if is_unfit.any() else is_unfit


class _Square:
    def __init__(
        self, tables: Sequence[PsfTable], psfs: Iterable[Complexes], modes: Modes, margin: float, workspace: Workspace
    ) -> None:
        self.frames = frames = [table.frame for table in tables]
        self.stack, self.reach = Stack(frames, modes.period), modes.period / 2 - margin / 3
        self.tapers = [taper(frame.xy, modes.period, margin) for frame in frames]
        self.levels = self._levels()
        self._has_shared_stripes = False
        self.biases = [np.zeros_like(frame.values) for frame in frames]
        self.unbiased = [frame.values - level for frame, level in zip(frames, self.levels)]
        self._is_sharp = list(map(sharper_than_psf, tables, self.unbiased))
        self.variables = Variables(tables, self.stack, self._is_sharp)
        self.absurd = [(values > _ABSURD) | (values < -_ABSURD_DEFICIT) for values in self.steady()]
        peaks = [frame.nearby_greatest(np.abs(values)) / frame.gain for frame, values in zip(frames, self.steady())]
        envelope = box_greatest(self.stack.median(peaks), 3)  # the brightest that most frames show
        self.envelopes = [np.minimum(self.stack.at_pixels(envelope, k), 1e9) for k in range(len(frames))]
        seen = np.where(envelope < np.inf, envelope, 0)
        around = np.max([share * box_greatest(seen, 2 * reach + 1) for share, reach in _RIPPLES], axis=0)
        around *= min(max(modes.highest / modes.period / _UNALIASED_BAND, 1) ** 6, 20)
        self.ripples = [frame.gain * self.stack.at_pixels(around, k) for k, frame in enumerate(frames)]
        self.is_shared = [self.stack.at_pixels(self.stack.depth, k) >= 2 for k in range(len(frames))]
        self.gross, self._evenness = self._gross(), self._even_out()
        views = [View(frame.xy, (psf * frame.gain)[None]) for frame, psf in zip(frames, psfs)]
        self.fit = SkyFit(modes, views, _KAPPA * float(np.mean([frame.gain**2 for frame in frames])), workspace)

    def _levels(self) -> list[np.float32]:
        """How far each frame's background is from the others'. That is no reason to reject its pixels."""
        images = [frame.image(np.clip(frame.values, -1e6, 1e6) / frame.gain, np.nan) for frame in self.frames]
        layers = self.stack.on_grid(images, np.nan)[:, ::4, ::4]
        shared = layers[:, (counts := np.isfinite(layers).sum(0)) >= 2]
        ranked, counts = np.sort(shared, axis=0), counts[counts >= 2][None]
        middle = (np.take_along_axis(ranked, (counts - 1) // 2, 0) + np.take_along_axis(ranked, counts // 2, 0)) / 2
        known = (row[np.isfinite(row)] for row in shared - middle)
        return [
            np.float32(np.median(row) * frame.gain if row.size > 60 else 0) for row, frame in zip(known, self.frames)
        ]

    def steady(self) -> list[Float32]:
        """The values that the steady sky has to explain."""
        return list(map(np.subtract, self.unbiased, self.variables.removed)) if self.variables else self.unbiased

    def _gross(self) -> list[Mask]:
        """Pixels far beyond the envelope, or sharper than the PSF. They get no weight, or would drag the model far."""
        gross = []
        for k, (frame, values) in enumerate(zip(self.frames, self.steady())):
            allowed = _GROSS_FACTOR * frame.gain * self.envelopes[k] + CUT
            if self.variables:
                allowed += 0.1 * frame.listed(frame.nearby_greatest(np.abs(self.variables.removed[k])))
            gross.append((np.abs(values) > allowed) & self.is_shared[k] | self.absurd[k] | self._is_sharp[k])
        return gross

    def _even_out(self) -> list[Reals]:
        """On a bright source the model's error outweighs the noise, so a noisy exposure counts as much as any."""
        weights: list[Reals] = []
        for frame, envelope in zip(self.frames, self.envelopes):
            error = (np.float32(_MODEL_ERROR / 2) * np.minimum(envelope, np.float32(1e6))) ** 2
            weights.append((1 + error) / (1 + error * np.float32(frame.gain**2)))
            weights[-1][frame.is_filled] *= _FILLED_WEIGHT
        return weights

    def improve(self, steps: int = _STEPS, trust: Sequence[Reals] | None = None) -> None:
        weights = [even * ~(gross | hits) for even, gross, hits in zip(self._evenness, self.gross, self.variables.hits)]
        weights = weights if trust is None else list(map(np.multiply, weights, trust))
        self.fit.improve([values * fade for values, fade in zip(self.steady(), self.tapers)], weights, steps)
        self.brightest = [f.listed(f.nearby_greatest(np.abs(model))) for f, model in zip(self.frames, self.fit.models)]

    def residuals(self) -> list[Float32]:
        return [values * fade - model for values, fade, model in zip(self.steady(), self.tapers, self.fit.models)]

    def misfits(self) -> list[Misfit]:
        residuals = (np.where(is_sharp, 0, each) for is_sharp, each in zip(self._is_sharp, self.residuals()))
        return list(map(Misfit, residuals, self.brightest))

    def allowed(self) -> list[Reals]:
        """The scatter that noise and the model's own error give each residual."""
        allowed: list[Reals] = []
        for frame, model, brightest, removed, ripples in zip(
            self.frames, self.fit.models, self.brightest, self.variables.removed, self.ripples
        ):
            if self.variables:
                model, brightest = model + removed, brightest + frame.listed(frame.nearby_greatest(np.abs(removed)))
            errors = (_MODEL_ERROR * brightest) ** 2 + (_CORE_ERROR * model) ** 2 + ripples**2
            allowed.append(np.sqrt(frame.variance + errors))
        return allowed

    def chis(self) -> list[Reals]:
        return [residual / allowed for residual, allowed in zip(self.residuals(), self.allowed())]

    def _fit_variables(self) -> None:
        for _ in range(3):  # the model has taken up part of each change, and gives it back by degrees
            self.variables.refit(self.misfits())
            self.gross = self._gross()
            self.improve()
        self.variables.refit(self.misfits())

    def find_variables(self) -> None:
        self.variables.propose(self.misfits(), self.reach)
        if not self.variables:
            return
        self._fit_variables()
        if self.variables.resolve_blends(self.misfits()):
            self._fit_variables()
        self.variables.confirm(self.misfits())
        self.absurd = [absurd | passing for absurd, passing in zip(self.absurd, self.variables.passing)]
        self.gross = self._gross()
        self.improve()

    def find_biases(self, wanted: Wanted) -> bool:
        """Return whether any frame has one."""
        # Beside a trail or a spike the model holds some of its flanks, and no frame can be judged.
        is_contested = np.zeros(self.stack.depth.shape, np.float32)
        if any(gross.any() for gross in self.gross):
            crowds = [box_mean(frame.image(gross), 5) for frame, gross in zip(self.frames, self.gross)]
            is_contested = box_greatest(self.stack.on_grid(crowds, 0).max(0) > _CROWDED, 2 * _FLANKS + 1)
        is_inner = [(fade > 0.95) & (self.stack.at_pixels(is_contested, k) == 0) for k, fade in enumerate(self.tapers)]
        has_any = False
        if wanted.background:
            if (planes := glows.planes(self.frames, self._with_levels(), is_inner)) is not None:
                self._take_off(planes, replaces_levels=True)
                self.improve()
                has_any = True
            if (found := glows.glows(self.frames, self.stack, self._with_levels(), is_inner)) is not None:
                self._take_off(found, replaces_levels=True)
                has_any = True
        return (wanted.stripes and self._find_stripes(is_inner)) or has_any

    def _with_levels(self) -> list[Float32]:
        return [residual + level for residual, level in zip(self.residuals(), self.levels)]

    def _take_off(self, biases: Sequence[Reals | None], replaces_levels: bool = False) -> None:
        for k, bias in enumerate(biases):
            if bias is not None:
                self.biases[k] += bias
                self.levels[k] *= not replaces_levels
        self.unbiased = [f.values - level - bias for f, level, bias in zip(self.frames, self.levels, self.biases)]
        self.gross = self._gross()

    def _find_stripes(self, is_inner: Sequence[Mask]) -> bool:
        own = []
        for k, (frame, residuals, allowed) in enumerate(zip(self.frames, self.residuals(), self.allowed())):
            # Where other exposures have put light into the model that this one lacks, its rows are not at fault.
            is_lacking = glows.lacks_light(frame, residuals, self.fit.models[k])
            own.append(glows.row_offsets(frame, residuals, (is_inner[k] & ~is_lacking) / allowed**2))
        if all(each is None for each in own):
            return False
        self._take_off(own)
        weights = np.array([frame.gain**2 for frame in self.frames])
        powers = np.array([0 if each is None else np.mean(each**2) for each in own])
        if len(self.frames) > 1 and not self._has_shared_stripes:
            # What the model's mean of the frames holds of stripes that are as strong as these.
            shared_rms = np.sqrt(powers @ weights / weights.sum() ** 2 * len(weights) / (len(weights) - 1))
            self.improve(trust=_trust(_excesses(self.chis()), _CUTS[1]))
            parts = zip(self.frames, self.fit.models, is_inner, powers)
            self._take_off(
                [
                    glows.shared_row_offsets(frame, model, is_used, frame.gain * shared_rms) if power else None
                    for frame, model, is_used, power in parts
                ]
            )
            self._has_shared_stripes = True
        return True

    def settle(self, wanted: Wanted) -> list[Reals]:
        """Fit the sky with weights that fall, by stages, for the pixels that disagree. Return the last χs."""
        self.improve(_FIRST_STEPS)
        if is_biased := self.find_biases(wanted):
            self.improve()
        self.find_variables()
        chis = self.chis()
        for cut in _CUTS:
            excesses = _excesses(chis)
            worst = max((each * ~gross).max() for each, gross in zip(excesses, self.gross))
            # Only a square that fits well skips a stage. Round a bright star the model needs all of their steps.
            if worst < _WELL_FITTED <= cut and not (is_biased or self.variables):
                continue
            trust = _trust(excesses, cut)
            if self.variables:
                self.variables.refit(self.misfits(), trust)
            is_biased = is_biased and self.find_biases(wanted)
            self.improve(trust=trust)
            chis = self.chis()
            if not (worst > 0.8 * CUT or is_biased or self.variables):
                break
        if self.variables:
            self.variables.refit(self.misfits(), trust)
            if self.variables.retract(self.misfits()):
                self.gross = self._gross()
            self.improve(trust=trust)
            chis = self.chis()
        return chis

    def unfit(self, outliers: Outliers) -> Mask:
        """The places, on the stack's grid, where nearly all frames disagree with the model."""
        is_unfit = (outliers.usual_misfit > _UNFIT) & (self.stack.depth >= LEAST_DEPTH)
        is_unfit[np.abs(np.indices(is_unfit.shape) - self.stack.half_side).max(0) > self.reach] = False
        return np.asarray(is_unfit)

    def try_again(self, is_unfit: Mask) -> list[Reals]:
        """A ripple of the model's own takes the weight from every frame, and so would stay. Return the new χs."""
        near, trust = _near(is_unfit), _trust(_excesses(self.chis()), _CUTS[-1])
        self.improve(_FIRST_STEPS, [np.maximum(each, self.stack.at_pixels(near, k)) for k, each in enumerate(trust)])
        self.improve(trust=_trust(_excesses(self.chis()), _CUTS[-1]))
        return self.chis()


def clean_square(
    tables: Sequence[PsfTable],
    psfs: Iterable[Complexes],
    modes: Modes,
    margin: float,
    weights: Float64,
    wanted: Wanted,
    workspace: Workspace,
) -> Cleaned:
    """`psfs` are the frames' transforms at the square's centre, and `weights` the frames' own in the coadd."""
    square = _Square(tables, psfs, modes, margin, workspace)
    stack, frames = square.stack, square.frames
    outliers = Outliers(frames, stack, square.settle(wanted), square.gross, square.tapers, wanted.cut)
    if (is_unfit := square.unfit(outliers)).any():
        outliers = Outliers(frames, stack, square.try_again(is_unfit), square.gross, square.tapers, wanted.cut)
        is_unfit = square.unfit(outliers)
    verdicts, near_unfit = outliers.verdicts(square.absurd), _near(is_unfit)
    departures = square.variables.departures(weights)
    excesses = [bias + departure for bias, departure in zip(square.biases, departures)]
    for k, (frame, residuals) in enumerate(zip(frames, square.residuals())):
        # Values that contradict each other would ring far across the coadd. The model's are at least consistent.
        is_replaced = (
            (frame.is_filled | (stack.at_pixels(near_unfit, k) > 0)) & (square.tapers[k] == 1) & ~square.absurd[k]
        )
        excesses[k][is_replaced] += residuals[is_replaced]
        verdicts[k][is_replaced] = 0
    unfit = np.array(np.nonzero(is_unfit)[::-1]) - stack.half_side
    return Cleaned(
        verdicts, excesses, departures, square.fit.sky, square.variables.found(), np.asarray(unfit, np.float64)
    )
