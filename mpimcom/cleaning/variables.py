"""Sources that vary or move between exposures.

Each exposure gets a flux and a shift of its own for such a source. Its departure from their mean is then taken out of
its pixels, so that the linear coadd has the mean source, with the target PSF. Sources that are blended are fitted
together, and a star that moves by more than its slopes describe is such a blend: it fades here, and brightens there.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mpimcom.arrays import Float32, Float64, Integers, Mask, Reals
from mpimcom.cleaning.blends import Departures, blended_sources
from mpimcom.cleaning.filters import box_mean, gaussian_mean
from mpimcom.cleaning.frames import Stack
from mpimcom.cleaning.noise import greatest_chi_squared
from mpimcom.cleaning.psf_table import TERMS, PsfTable
from mpimcom.geometry.window import Window
from mpimcom.sources.peaks import local_peaks

_LEAST_RADIUS = 3  # pixels, of the fit, which reaches one FWHM
_BLEND_RIM = 3  # pixels more for a blend, so that the middle of a latent image or a glow cannot pass for one
_MOVING = 3  # the terms of a source that changes its flux and its position, and not its shape
_PSF_ERROR = 0.012  # of the brightest value nearby
_CANDIDATE = 4.0  # σ
_MOST_CANDIDATES = 150
_ROUGHLY_POINTLIKE = 0.7  # the share of a residual's power that a point source must explain, before the model has it
_UNEXPLAINED = 0.03  # the share that it may leave in the end
_CHANGED, _CHANGED_ALONE = 25.0, 400.0  # χ² of an exposure's departure, if others share it and if none does
_LEAST_CHANGE = 0.05  # of the light at the place, under which a change may be the PSF's error and harms nothing
_LEAST_STEADY = 0.25  # of a blend's greatest change, in its usual light; cosmic rays in several frames have none
_FARTHEST = 0.6  # pixels that a source may have moved, while its slopes still describe that
_HIT, _MOST_HITS = 9.0, 5  # times the median residual; pixels
_WANDER = 14  # pixels, within which an asteroid is looked for in the other frames
_FAINTEST_WING = 0.05  # σ, down to which a departure's wings are taken out


class Misfit(NamedTuple):
    """What one frame shows beyond the model, in units of its noise."""

    residuals: Reals
    brightest: Reals  # the model's greatest value near each pixel


class _Fit(NamedTuple):
    coefficients: Float64
    matrix: Float64  # of the normal equations
    before: float  # χ²
    after: float
    pixels: int
    strength: float  # of the source in the usable pixels, whatever their noise
    hits: Integers  # the frame's pixels that were left out as a cosmic ray's


class Variable(NamedTuple):
    x: float
    y: float
    flux_range: float  # in the frames' common unit
    motion: float  # the range of its places, in native pixels


@dataclass(eq=False)
class _Source:
    """One point source, or a blend of a few."""

    xy: Float64  # (2, part)
    coefficients: Float64  # (frame, term × part), that have been taken out of the pixels
    is_seen: Integers  # the frames that show enough of it
    terms: int = _MOVING
    level: float = 0.0  # the flux of the point source that is as bright as the model there

    @classmethod
    def at(cls, xy: Float64, frames: int, is_seen: Integers) -> "_Source":
        return cls(xy, np.zeros((frames, TERMS * xy.shape[1])), is_seen)

    @property
    def parts(self) -> int:
        return self.xy.shape[1]

    @property
    def middle(self) -> Float64:
        return self.xy.mean(1)

    @property
    def changes(self) -> Float64:
        """(frame that sees it, term × part), of flux and position."""
        return self.coefficients[self.is_seen, : _MOVING * self.parts]


def _departures(source: _Source, fits: Sequence[_Fit]) -> tuple[Float64, Float64]:
    """Return the most usual frame's flux and shift, and the χ² by which each frame that sees the source departs."""
    own = source.changes
    usual = own[np.abs(own - np.quantile(own, 0.5, axis=0, method="lower")).sum(1).argmin()].copy()
    return usual, np.array([(each - usual) @ fit.matrix @ (each - usual) for each, fit in zip(own, fits)])


def _is_large(source: _Source, usual: Float64) -> Mask:
    return np.asarray(np.linalg.norm(source.changes - usual, axis=1) > _LEAST_CHANGE * abs(source.level))


class Variables:
    """`removed` is what has been taken out of each frame, for the model of the steady sky to be fitted to the rest."""

    def __init__(self, tables: Sequence[PsfTable], stack: Stack, sharp: Sequence[Mask]) -> None:
        """The pixels that are too `sharp` for the PSF are known to be hits."""
        self._sharp = sharp
        self._tables, self._stack, self._sources = tables, stack, list[_Source]()
        self._frames = [table.frame for table in tables]
        self.removed = [np.zeros_like(frame.values) for frame in self._frames]
        self.passing = [np.zeros(frame.values.size, bool) for frame in self._frames]  # pixels of what is not sky
        self.hits = [np.zeros(frame.values.size, bool) for frame in self._frames]  # of cosmic rays on the sources

    def __bool__(self) -> bool:
        return bool(self._sources)

    @cached_property
    def _fwhm(self) -> float:
        return float(np.median([each.fwhm for each in self._tables]))

    @property
    def _radius(self) -> int:
        return max(_LEAST_RADIUS, round(self._fwhm))

    def _terms(self, k: int, source: _Source, radius: int | None = None) -> tuple[Integers, Float64]:
        """Return the pixels round a source, and (term × part, pixel)."""
        pixels, terms = self._tables[k].blend(source.xy, radius or self._radius + _BLEND_RIM * (source.parts > 1))
        return pixels, terms.reshape(TERMS * source.parts, pixels.size)

    def _trust(self, k: int, source: _Source, misfit: Misfit, pixels: Integers, terms: Float64) -> Float64:
        removed = np.abs(source.coefficients[k, : source.parts]).max() * terms[0].max(initial=0)
        return 1 / (self._frames[k].variance[pixels] + (_PSF_ERROR * (misfit.brightest[pixels] + removed)) ** 2)

    def _sharpest_power(self, k: int, source: _Source, misfit: Misfit, departure: Float64, hits: Integers) -> float:
        """The χ² that a cosmic ray in three pixels would explain."""
        pixels, terms = self._terms(k, source)
        seen = misfit.residuals[pixels] + departure @ terms[: len(departure)]
        seen[np.isin(pixels, hits)] = 0
        return float(np.sort(self._trust(k, source, misfit, pixels, terms) * np.maximum(seen, 0) ** 2)[-3:].sum())

    def _fit(self, k: int, source: _Source, misfit: Misfit, weights: Reals | None = None) -> _Fit:
        pixels, terms = self._terms(k, source)
        terms, residuals = terms[: source.terms * source.parts], misfit.residuals[pixels].astype(np.float64)
        trust = self._trust(k, source, misfit, pixels, terms)
        trust = trust if weights is None else trust * weights[pixels]
        hits = np.flatnonzero(self._sharp[k][pixels]).tolist()
        trust[hits] = 0
        while True:
            matrix = (terms * trust) @ terms.T
            inverse = np.linalg.inv(matrix + (1e-3 * matrix[0, 0] + 1e-30) * np.eye(len(matrix)))
            coefficients = inverse @ (terms * trust) @ residuals
            left = residuals - coefficients @ terms
            before, after = (float(trust @ each**2) for each in (residuals, left))
            # Each pixel against the fit to the others, since a hit on the core would draw the fit to itself.
            chis = left * np.sqrt(trust / np.maximum(1 - trust * (terms * (inverse @ terms)).sum(0), 0.05))
            if not pixels.size or len(hits) >= _MOST_HITS or chis.max() < _HIT * max(np.median(np.abs(chis)), 0.7):
                strength = float(terms[0] @ terms[0])
                return _Fit(coefficients, matrix, before, after, pixels.size, strength, pixels[hits])
            hits.append(int(chis.argmax()))
            trust = np.where(np.arange(pixels.size) == hits[-1], 0, trust)

    def _peaks(self, misfits: Sequence[Misfit]) -> list[tuple[float, float]]:
        """Where several frames are off at once, or one is far off on top of a source. The strongest come first."""
        stack, chis, sizes, lights = self._stack, [], [], []
        for frame, (residuals, brightest) in zip(self._frames, misfits):
            sizes.append(frame.image(np.abs(residuals) / frame.gain))
            chis.append(
                frame.nearby_greatest(np.abs(residuals) / np.sqrt(frame.variance + (_PSF_ERROR * brightest) ** 2))
            )
            lights.append(frame.image(brightest))
        ranked = stack.in_order(chis, 0)
        several = ranked[-min(2 + len(ranked) // 25, len(ranked))]
        is_alone_on_source = (ranked[-1] > 3 * _CANDIDATE) & (stack.on_grid(lights, 0).max(0) > 10)
        total = gaussian_mean(np.minimum(stack.on_grid(sizes, 0), 1e9).sum(0), 1.0, 4)
        rows, columns = local_peaks(total, ((several > _CANDIDATE) | is_alone_on_source) & (stack.depth >= 2), 2)
        order = np.argsort(-several[rows, columns], kind="stable")[:_MOST_CANDIDATES]
        return list(zip(columns[order] - stack.half_side, rows[order] - stack.half_side))

    def _centred(self, x: float, y: float, misfits: Sequence[Misfit]) -> tuple[float, float]:
        """The middle of the residuals' size, which is the source's whether its flux has changed or its place."""
        found = [
            numbers[numbers >= 0] for numbers, _ in (frame.around(x, y, self._radius + 1) for frame in self._frames)
        ]
        xy = np.hstack([frame.xy[:, pixels] for frame, pixels in zip(self._frames, found)])
        sizes = np.hstack([np.abs(m.residuals[pixels]) / f.gain for m, f, pixels in zip(misfits, self._frames, found)])
        for _ in range(5):
            weights = sizes * np.exp(-0.5 * ((xy[0] - x) ** 2 + (xy[1] - y) ** 2) / 1.2**2) + 1e-30
            x, y = xy @ weights / weights.sum()
        return x, y

    def _candidate(self, x: float, y: float, misfits: Sequence[Misfit]) -> _Source | None:
        source = _Source.at(np.array(self._centred(x, y, misfits))[:, None], len(misfits), np.zeros(0, int))
        for _ in range(3):
            fits = [self._fit(k, source, misfit) for k, misfit in enumerate(misfits)]
            strengths = np.array([fit.strength / frame.gain**2 for fit, frame in zip(fits, self._frames)])
            source.is_seen = (
                np.flatnonzero(strengths > 0.1 * np.median(strengths[strengths > 0]))
                if strengths.any()
                else source.is_seen
            )
            if source.is_seen.size < 2:
                return None
            found = np.array([fits[k].coefficients for k in source.is_seen])
            found -= found.mean(0)
            move = found[:, 0] @ found[:, 1:] / (found[:, 0] @ found[:, 0] + np.sum(found[:, 1:] ** 2) + 1e-30)
            if np.abs(move).max() < 0.03:
                break
            source.xy += np.clip(move, -0.5, 0.5)[:, None]
        if any((np.hypot(*(other.xy - source.xy)) <= 1.5).any() for other in self._sources):
            return None
        if self._is_likely(fits):
            return source
        blend = self._as_blend([source], misfits, fits)
        is_likely = blend and self._is_likely([self._fit(k, blend, misfit) for k, misfit in enumerate(misfits)])
        return blend if is_likely else None

    def _is_likely(self, fits: Sequence[_Fit]) -> bool:
        changed = [fit for fit in fits if fit.before - fit.after > _CHANGED]
        pointlike = [fit for fit in changed if fit.after - fit.pixels < (1 - _ROUGHLY_POINTLIKE) * fit.before]
        strongest = max(fits, key=lambda fit: fit.before)
        return len(pointlike) >= 2 + len(fits) // 25 or any(fit is strongest for fit in pointlike)

    def _as_blend(self, sources: Sequence[_Source], misfits: Sequence[Misfit], fits: Sequence[_Fit]) -> _Source | None:
        """Return a blend that is to replace some neighbours, if the first one's `fits` are poor in several frames."""
        first = sources[0]
        if sum(fit.after > greatest_chi_squared(fit.pixels, fit.before, _UNEXPLAINED / 10) for fit in fits) < 2:
            return None
        middle = np.hstack([each.xy for each in sources]).mean(1)
        radius = self._radius + 2
        departures = []
        for k in first.is_seen:
            values = misfits[k].residuals.astype(np.float64)
            brightest = misfits[k].brightest
            for each in sources:
                pixels, removed = self._drawn(each, k, each.coefficients[k])
                values[pixels] += removed
            weights = 1 / (self._frames[k].variance + (_PSF_ERROR * (brightest + np.abs(values))) ** 2)
            departures.append(Departures(self._tables[k], values, weights * ~self.hits[k]))
        xy = blended_sources(departures, middle, radius)
        if xy.shape[1] < 2:
            return None
        blend = _Source.at(xy, len(misfits), first.is_seen)
        for k, (_, values, _) in zip(first.is_seen, departures):
            blend.coefficients[k, : _MOVING * blend.parts] = self._fit(
                k, blend, Misfit(values, misfits[k].brightest)
            ).coefficients * any(each.coefficients.any() for each in sources)
        return blend

    def resolve_blends(self, misfits: Sequence[Misfit]) -> bool:
        """Replace each source that fits poorly, with its neighbours, by a blend. Return whether there was any."""
        waiting = list(self._sources)
        self._sources = []
        has_any = False
        while waiting:
            source = waiting.pop(0)
            near = [each for each in waiting if np.hypot(*(each.middle - source.middle)) < 1.5 * self._radius]
            fits = [self._fit(k, source, misfits[k]) for k in source.is_seen]
            _, powers = _departures(source, fits)
            fits = [fit._replace(before=fit.before + power) for fit, power in zip(fits, powers)]
            if blend := self._as_blend([source, *near], misfits, fits):
                waiting = [each for each in waiting if each not in near]
                has_any = True
            self._sources.append(blend or source)
        self._redraw()
        return has_any

    def propose(self, misfits: Sequence[Misfit], reach: float) -> None:
        """Take on the residuals within `reach` of the centre that may be those of a point source."""
        for x, y in self._peaks(misfits):
            if max(abs(x), abs(y)) < reach and (source := self._candidate(x, y, misfits)):
                self._sources.append(source)

    def _drawn(self, source: _Source, k: int, coefficients: Float64) -> tuple[Integers, Float64]:
        table = self._tables[k]
        peak = np.abs(coefficients).max() * self._frames[k].gain
        least = self._radius + 1
        radius = int(np.clip((0.1 * peak / _FAINTEST_WING) ** (1 / 3), least, max(table.reach, least)))
        pixels, terms = self._terms(k, source, radius)
        return pixels, coefficients @ terms

    def _redraw(self) -> None:
        for k, image in enumerate(self.removed):
            image[:] = 0
            for source in (source for source in self._sources if source.coefficients[k].any()):
                pixels, values = self._drawn(source, k, source.coefficients[k])
                image[pixels] += values

    def refit(self, misfits: Sequence[Misfit], weights: Sequence[Reals] | None = None) -> None:
        for hits in self.hits:
            hits[:] = False
        for source in self._sources:
            for k in source.is_seen:
                fit = self._fit(k, source, misfits[k], None if weights is None else weights[k])
                source.coefficients[k, : len(fit.coefficients)] += fit.coefficients
                self.hits[k][fit.hits] = True
        self._redraw()

    def _is_real(self, source: _Source, misfits: Sequence[Misfit]) -> bool:
        """A frame whose departure is not shaped like its PSF is given the others' flux, and its pixels are judged."""
        seen = source.is_seen
        fits = [self._fit(k, source, misfits[k]) for k in seen]
        own = source.changes
        usual, powers = _departures(source, fits)
        # What the fit misses of the other frames' changes is in the model, and so in this frame's residuals too.
        missed = np.maximum(powers, np.median(powers))
        allowed = [greatest_chi_squared(fit.pixels, power, _UNEXPLAINED) for fit, power in zip(fits, missed)]
        is_pointlike = np.array([fit.after for fit in fits]) < allowed
        pixels, terms = self._terms(seen[0], source, 1)
        model = float(misfits[seen[0]].brightest[pixels].max(initial=0))
        source.level = model / max(terms[0].max(initial=0), 0.01) + usual[: source.parts].sum()
        if source.parts > 1 and source.level < _LEAST_STEADY * np.abs(own - usual)[:, : source.parts].max():
            return False
        is_pointlike &= powers > [
            self._sharpest_power(k, source, misfits[k], each - usual, fit.hits) for k, each, fit in zip(seen, own, fits)
        ]
        if source.parts == 1:  # a track is fitted by a source that seems to move, where there is little light to move
            light = np.abs(own[:, 0] - usual[0] + source.level)
            errors = np.array([(fit.matrix[1, 1] + 1e-30) ** -0.5 for fit in fits])
            is_pointlike &= np.linalg.norm(own[:, 1:] - usual[1:], axis=1) < _FARTHEST * light + 3 * errors
        is_believed = is_pointlike & _is_large(source, usual) & [not fit.hits.size for fit in fits]
        changed = is_believed & (powers > _CHANGED)
        source.coefficients[seen[~is_pointlike & (powers > _CHANGED)], : len(usual)] = usual
        source.is_seen = seen[is_pointlike | (powers <= _CHANGED)]
        if not self._is_borne_out(source, is_believed, powers, self._frames[seen[0]].gain):
            return False
        change = float(np.median((own - usual)[changed, 0]))
        is_on_bare_sky = abs(source.level) < 0.4 * change
        absent = seen[own[:, 0] - usual[0] < 0.4 * change]
        if (
            source.parts == 1
            and is_on_bare_sky
            and (other := self._elsewhere(source, absent, change, misfits)) is not None
        ):
            for k, frame in enumerate(self._frames):
                seen_at, not_at = (other, source.middle) if k in absent else (source.middle, other)
                numbers, _ = frame.around(seen_at[0], seen_at[1], self._radius)
                xy = frame.xy[:, pixels := numbers[numbers >= 0]].T
                self.passing[k][pixels[np.hypot(*(xy - seen_at).T) < np.hypot(*(xy - not_at).T)]] = True
            return False
        return True

    def _elsewhere(self, source: _Source, absent: Integers, flux: float, misfits: Sequence[Misfit]) -> Float64 | None:
        """Where the frames that lack a source agree on a like one nearby, as with an asteroid or a detector's blot."""
        stack, images = self._stack, []
        for frame, misfit, removed in zip(self._frames, misfits, self.removed):
            images.append(box_mean(frame.image((misfit.residuals + removed) / frame.gain), 3))
        x, y = source.middle
        near = Window.around(round(y + stack.half_side), round(x + stack.half_side), _WANDER)
        near &= Window.square(len(stack.depth))
        layers = stack.on_grid(images, 0)[(slice(None), *near.slices)]
        surplus = np.quantile(layers[absent], 0.3, axis=0) - np.median(np.delete(layers, absent, 0), axis=0)
        row, column = divmod(int(surplus.argmax()), surplus.shape[1])
        is_alike = 0.35 < 9 * surplus.max() / flux < 1.2
        other = np.array([near.x0 + column, near.y0 + row]) - stack.half_side
        is_apart = np.hypot(*(other - source.middle)) > 1.5 * (self._fwhm + 1)  # or the two images touch
        return other if is_alike and is_apart else None

    def confirm(self, misfits: Sequence[Misfit]) -> None:
        """Keep the sources that several frames bear out, or one on top of a steady source."""
        self._sources = [source for source in self._sources if self._is_real(source, misfits)]
        for source in self._sources:
            source.terms = TERMS if source.parts == 1 else _MOVING
        self._redraw()

    def retract(self, misfits: Sequence[Misfit]) -> bool:
        """Drop the sources that only seemed to change while the model held a cosmic ray. Return whether any did."""
        kept = [source for source in self._sources if self._still_changes(source, misfits)]
        if is_fewer := len(kept) < len(self._sources):
            self._sources = kept
            self._redraw()
        return is_fewer

    def _still_changes(self, source: _Source, misfits: Sequence[Misfit]) -> bool:
        fits = [self._fit(k, replace(source, terms=_MOVING), misfits[k]) for k in source.is_seen]
        usual, powers = _departures(source, fits)
        is_believed = _is_large(source, usual) & [not fit.hits.size for fit in fits]
        return self._is_borne_out(source, is_believed, powers, self._frames[source.is_seen[0]].gain)

    def _is_borne_out(self, source: _Source, is_believed: Mask, powers: Float64, gain: float) -> bool:
        is_on_source = source.level * gain > 30
        powers = powers[is_believed]
        return bool(np.count_nonzero(powers > _CHANGED) >= 2 or (is_on_source and (powers > _CHANGED_ALONE).any()))

    def departures(self, weights: Float64) -> list[Float32]:
        """Return what each frame has above the mean of the sources. `weights` are the frames' in the coadd."""
        departures = [image.copy() for image in self.removed]
        for source in self._sources:
            mean = np.average(source.coefficients[source.is_seen], 0, weights[source.is_seen])
            for k, image in enumerate(departures):
                if source.coefficients[k].any():  # a frame that shows too little of it is left as it is
                    pixels, values = self._drawn(source, k, mean)
                    image[pixels] -= values
        return departures

    def found(self) -> list[Variable]:
        found = []
        for source in self._sources:
            ranges = np.ptp(source.changes, axis=0).reshape(_MOVING, -1)
            for (x, y), flux, *slopes in zip(source.xy.T, *ranges):
                found.append(Variable(x, y, flux, np.hypot(*slopes) / (abs(source.level) + flux)))
        return found
