"""Sources that vary or move between exposures.

Each exposure gets a flux and a shift of its own for such a source. Its departure from their mean is then taken out of
its pixels, so that the linear coadd has the mean source, with the target PSF. Sources that touch form a group, which is
judged as one. A star that moves by more than its shifts describe is such a group: it fades here, and brightens there.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.sparse.csgraph import connected_components

from mpimcom.arrays import Float32, Float64, Integers, Mask, Reals
from mpimcom.model.filters import box_mean, gaussian_mean, taken
from mpimcom.model.tile.frames import Stack
from mpimcom.model.tile.points import TERMS, Evidence, FramePsf, Points, fit_points, moves
from mpimcom.recipe.thresholds import Thresholds
from mpimcom.sources.peaks import local_peaks

_MOST_CANDIDATES = 150  # on a tile, in one search
_MOST_BLENDED = 4  # sources in a group
_LEAST_APART = 0.8  # pixels; a source's shifts stand for any other that is nearer
_LEAST_SEEN = 0.1  # of the power that a source's image has in the typical frame
_BARE = 0.25  # of its greatest change, under which a source's least light is that of bare sky
_OVER_LIGHT = 2.0  # by which a change may seem to exceed the height of the source that changes
_ALONE = 4.0  # times as significant as two frames must be, for one to prove a change alone
_ROUGH = 5.0  # times the misfit that a witness may have, with which a frame still has a flux of its own
_WINGS = 0.1  # the least share of a point source's χ² that lies outside its three highest pixels
_WANDER = 14  # pixels, within which an asteroid is looked for in the other frames


class Misfit(NamedTuple):
    """What one frame shows beyond the model, in units of its noise."""

    residuals: Reals
    weights: Reals  # inverse variances, with the model's error; 0 for a pixel that is known to be a cosmic ray's
    model: Reals  # of the steady sky


class Variable(NamedTuple):
    x: float
    y: float
    flux_range: float  # in the frames' common unit
    motion: float  # the range of its positions, in native pixels


class _Judgement(NamedTuple):
    usual: Float64  # (source, term): the coefficients of the frame that is most like the others
    is_unlike_psf: Mask  # (frame, group): the frame departs from the usual one, and not as point sources would
    may_vary: Mask  # by group, though the steady sky has yet to give back its part of the changes
    varies: Mask  # by group
    is_on_bare_sky: Mask  # by group
    steady_fluxes: Float64  # by source: of a point source as bright as the least light at its position


class Variables:
    """`removed` is what has been taken out of each frame, for the model of the steady sky to be fitted to the rest."""

    def __init__(self, psfs: Sequence[FramePsf], stack: Stack, thresholds: Thresholds) -> None:
        self._psfs = psfs
        self._frames = [psf.frame for psf in psfs]
        self._stack = stack
        self._thresholds = thresholds
        self._xy = np.zeros((2, 0))
        self._coefficients = np.zeros((len(psfs), 0, TERMS))  # (frame, source, term)
        self._is_seen = np.zeros((len(psfs), 0), bool)  # (frame, source)
        self._is_free = self._is_seen  # the same: whether it has coefficients of its own
        self._steady_fluxes = np.zeros(0)  # of those that are confirmed
        self.removed = [np.zeros_like(frame.values) for frame in self._frames]
        self.hits = [np.zeros(frame.values.size, bool) for frame in self._frames]  # of cosmic rays on the sources
        self.passing = [np.zeros(frame.values.size, bool) for frame in self._frames]  # pixels of what is not sky

    def __len__(self) -> int:
        return self._xy.shape[1]

    @cached_property
    def radius(self) -> int:
        """That of a point source's fit."""
        return round(np.median([psf.fit_radius for psf in self._psfs]))

    @property
    def _link(self) -> float:
        """The distance within which sources touch."""
        return 1.5 * self.radius

    def _points(self) -> list[Points]:
        return [psf.points(self._xy, self.radius) for psf in self._psfs]

    def _apart(self, xy: Float64) -> Float64:
        """Return (source, position)."""
        return np.hypot(*(self._xy[:, :, None] - xy[:, None]))

    def _groups(self) -> Integers:
        return np.asarray(connected_components(self._apart(self._xy) < self._link, directed=False)[1])

    def _keep(self, is_kept: Mask) -> None:
        if is_kept.all():
            return
        for hits, psf in zip(self.hits, self._psfs):
            pixels = psf.squares(self._xy[:, ~is_kept], self.radius)[0]
            hits[pixels[pixels >= 0]] = False
        self._xy = self._xy[:, is_kept]
        self._coefficients = self._coefficients[:, is_kept]
        self._is_seen = self._is_seen[:, is_kept]
        self._is_free = self._is_free[:, is_kept]

    def _drawn(self, coefficients: Float64) -> list[Float32]:
        parts = zip(self._psfs, coefficients)
        return [psf.drawn(self._xy, own, 2 * self.radius).astype(np.float32) for psf, own in parts]

    def _shows(self, points: Sequence[Points]) -> Mask:
        """Return (frame, source): whether the frame has enough of the source's pixels for a fit."""
        powers = np.array([(each.terms[:, 0] ** 2).sum(1) / f.scale**2 for each, f in zip(points, self._frames)])
        return powers > _LEAST_SEEN * powers.sum(0) / np.maximum(np.count_nonzero(powers, axis=0), 1)

    def _peaks(self, misfits: Sequence[Misfit], reach: float) -> Float64:
        """Return where several frames are off at once, or one is far off on a source. The strongest come first."""
        stack, least = self._stack, self._thresholds.significant - 1
        chis, sizes, models = [], [], []
        for frame, (residuals, weights, model) in zip(self._frames, misfits):
            chis.append(frame.nearby_greatest(np.abs(residuals) * np.sqrt(weights)))
            sizes.append(frame.image(np.abs(residuals) * (weights > 0) / frame.scale))
            models.append(frame.image(model))
        second = stack.ranked(chis, stack.depth - 2 - stack.depth // 25)  # in a deep stack, two may be hit by chance
        is_far_off = stack.on_grid(chis, 0).max(0) > 3 * least
        is_off = (second > least) | (is_far_off & (stack.on_grid(models, 0).max(0) > 2 * least))
        if not (is_off := is_off & (stack.depth >= 2) & stack.within(reach)).any():
            return np.zeros((2, 0))
        layers = np.minimum(stack.on_grid(sizes, 0), 1e6)
        total = gaussian_mean(layers.sum(0) - layers.max(0), 1.0, 4)  # so that a cosmic ray hides no variable beside it
        rows, columns = local_peaks(total * is_off, is_off, round(self._link))
        order = np.argsort(-second[rows, columns], kind="stable")[:_MOST_CANDIDATES]
        return stack.positions(rows[order], columns[order])

    def search(self, misfits: Sequence[Misfit], reach: float) -> bool:
        """Take on the residuals within `reach` of the centre that may be a point source's. Return whether any may."""
        peaks = self._peaks(misfits, reach)
        is_lone = (self._apart(peaks) > self._link).all(0)
        xy = np.hstack([self._centred(peaks[:, is_lone], misfits), self._companions(peaks[:, ~is_lone], misfits)])
        if not xy.size:
            return False
        is_seen = self._shows([psf.points(xy, self.radius, with_slopes=False) for psf in self._psfs])
        is_new = (is_seen.sum(0) >= 2) & (self._apart(xy) > _LEAST_APART).all(0)
        if not is_new.any():
            return False

        count = len(self)
        self._xy = np.hstack([self._xy, xy[:, is_new]])
        self._is_seen = self._is_free = np.hstack([self._is_seen, is_seen[:, is_new]])
        before_trial = np.pad(self._coefficients, [(0, 0), (0, len(self) - count), (0, 0)])
        self._coefficients = before_trial.copy()
        may_vary = self._judge(misfits, self._step(misfits, self._points(), self._is_seen)).may_vary
        self._coefficients = before_trial
        self._keep(may_vary[self._groups()] | (np.arange(len(self)) < count))
        return len(self) > count

    def _centred(self, xy: Float64, misfits: Sequence[Misfit]) -> Float64:
        """Return better positions for some lone candidates."""
        if not xy.size:
            return xy
        for _ in range(3):
            points = [psf.points(xy, self.radius) for psf in self._psfs]
            is_seen = self._shows(points)[..., None]
            fits = is_seen * [fit_points(each, *misfit[:2]).coefficients for each, misfit in zip(points, misfits)]
            xy = xy + moves(is_seen * (fits - fits.sum(0) / np.maximum(is_seen.sum(0), 1))).T
        return xy

    def _companions(self, peaks: Float64, misfits: Sequence[Misfit]) -> Float64:
        """Return positions for further sources, from peaks beside known ones. They need steady light to lie on."""
        if not peaks.size:
            return peaks
        groups, apart = self._groups(), self._apart(peaks)
        nearest = apart.argmin(0)
        is_closed = self._judge(misfits).is_on_bare_sky | (np.bincount(groups) >= _MOST_BLENDED)
        # One source in place of a pair leaves a peak on itself. Its shifts then lie along the pair.
        shifts = (self._coefficients - self._mean(np.ones(len(misfits))))[:, nearest, 1:].swapaxes(0, 1)
        along_pair = np.linalg.svd(shifts, full_matrices=False)[2][:, 0].T
        beside = self._xy[:, nearest] + 2 * _LEAST_APART * along_pair
        return np.where(apart.min(0) > _LEAST_APART, peaks, beside)[:, ~is_closed[groups[nearest]]]

    def _step(self, misfits: Sequence[Misfit], points: Sequence[Points], is_free: Mask) -> list[Float64]:
        """Fit the residuals, add that to the coefficients, and return what is left of them."""
        left = []
        for k, (each, (residuals, weights, _)) in enumerate(zip(points, misfits)):
            free = each._replace(terms=each.terms * is_free[k, :, None, None])
            fit = fit_points(free, residuals, weights)
            self._coefficients[k] += fit.coefficients
            self.hits[k] = fit.is_hit
            left.append(residuals - free.drawn(fit.coefficients, residuals.size))
        return left

    def refit(self, misfits: Sequence[Misfit]) -> None:
        """The steady sky has taken up part of each change, and gives it back by degrees."""
        self._step(misfits, self._points(), self._is_free)
        self.removed = self._drawn(self._coefficients)

    def rearrange(self, misfits: Sequence[Misfit]) -> None:
        """As `refit`, but sources may move, and those that a blend does not need are dropped."""
        points = self._points()
        self._step(misfits, points, self._is_free)
        step = moves((self._coefficients - self._mean(np.ones(len(misfits)))) * self._is_free[..., None])
        apart = self._apart(self._xy + step.T) + np.diag(np.full(len(self), np.inf))
        step *= (apart.min(0) > 1.5 * _LEAST_APART)[:, None]
        self._xy = self._xy + step.T
        self._coefficients[..., 1:] -= self._coefficients[..., :1] * step
        self._keep(self._are_needed(misfits, points))
        self.removed = self._drawn(self._coefficients)

    def _are_needed(self, misfits: Sequence[Misfit], points: Sequence[Points]) -> Mask:
        """A group needs its strongest source, and those that change in two frames even with their neighbours free."""
        groups = self._groups()
        if groups.max() + 1 == len(self):
            return np.ones(len(self), bool)
        errors = np.array([fit_points(each, *misfit[:2]).flux_errors() for each, misfit in zip(points, misfits)])
        changes = np.abs(self._coefficients - self._usual(groups))[..., 0] * self._is_seen
        sizes, significances = (np.sort(each, axis=0)[-2] for each in (changes, changes / errors))
        strongest = ndimage.maximum(sizes, groups, groups)
        is_clear = (significances > self._thresholds.significant) & (sizes > self._thresholds.least_change * strongest)
        return np.asarray(is_clear | (sizes == strongest))

    def _mean(self, frame_weights: Float64) -> Float64:
        """Return (source, term), over the frames that show each source."""
        shares = self._is_seen * frame_weights[:, None]
        return np.einsum("fs,fst->st", shares / np.maximum(shares.sum(0), 1e-30), self._coefficients)

    def _usual(self, groups: Integers) -> Float64:
        """Return (source, term), from the frame of each group that is nearest to their median. Of two, the fainter."""
        own = np.where(self._is_seen[..., None], self._coefficients, np.inf)
        lower_median = np.maximum(self._is_seen.sum(0) - 1, 0) // 2
        median = np.take_along_axis(np.sort(own, axis=0), lower_median[None, :, None], 0)
        distances = np.abs(own - np.where(np.isfinite(median), median, 0)).sum(2)
        nearest = np.argmin([np.bincount(groups, each) for each in distances], axis=0)
        return self._coefficients[nearest[groups], np.arange(len(self))]

    def _judge(self, misfits: Sequence[Misfit], left: Sequence[Reals] | None = None) -> _Judgement:
        """A group varies if it has two witnesses, or one on a steady source.

        A witness is a frame whose departure is large, has the PSF's shape, and is not as well explained by masks.
        """
        thresholds, points, groups = self._thresholds, self._points(), self._groups()
        is_seen = self._is_seen
        usual = self._usual(groups)
        is_member = groups[:, None] == np.arange(groups.max() + 1)
        found, changes, lights, heights, are_hit = [], [], [], [], []
        for k, (frame, each, misfit) in enumerate(zip(self._frames, points, misfits)):
            departure = each.drawn((self._coefficients[k] - usual) * is_seen[k, :, None], frame.values.size)
            weights = misfit.weights * ~self.hits[k]
            found.append(Evidence.of(each, groups, departure, left[k] if left else misfit.residuals, weights))
            light = each.at((misfit.model + self.removed[k] + misfit.residuals) * (weights > 0))
            light -= np.median(light, axis=1, keepdims=True)
            psf, matched = each.terms[:, 0], each.terms[:, 0] * each.at(misfit.weights > 0)
            height = psf.max(1) * (matched * light).sum(1) / ((matched * psf).sum(1) + 1e-30)
            heights.append((height[:, None] * is_member).max(0) / frame.scale)
            changes.append((each.at(np.abs(departure)).max(1)[:, None] * is_member).max(0) / frame.scale)
            lights.append((light.max(1)[:, None] * is_member).max(0) / frame.scale)
            are_hit.append(each.at(weights == 0).any(1) @ is_member)
        explained, unexplained, masked = np.swapaxes(found, 0, 1)
        least_light = np.where(is_seen @ is_member, lights, np.inf).min(0)
        peaks = np.max([each.terms[:, 0].max(1) / frame.scale for each, frame in zip(points, self._frames)], axis=0)
        steady_fluxes = least_light[groups] / (peaks + 1e-30)

        # What the fit misses of the other frames' changes is in the steady sky, and so in each frame's residuals.
        misfit_shares = unexplained / np.maximum(explained, np.sort(explained, axis=0)[-2] + 1)
        from_noise = 2 * TERMS * np.bincount(groups)  # of the frame, and of the usual one
        is_changed = explained > from_noise + thresholds.significant**2
        # Where the PSF is little wider than a pixel, a flux and a shift can mimic a cosmic ray.
        is_like_hit = masked > (1 - _WINGS) * explained
        is_unlike_psf = (
            (explained < masked) | (is_like_hit & are_hit) | (misfit_shares > _ROUGH * thresholds.unexplained)
        )
        is_unlike_psf &= is_changed
        # No change is greater than the light. But a sky that has taken up a trail, as aliases, makes it seem so.
        is_changed &= np.array(changes) < _OVER_LIGHT * np.maximum(heights, np.sort(heights, axis=0)[-2])
        is_witness = is_changed & ~is_like_hit & (misfit_shares < thresholds.unexplained) & ~np.array(are_hit)
        is_witness &= np.array(changes) > thresholds.least_change * least_light
        is_on_bare_sky = least_light < np.maximum(_BARE * (is_witness * changes).max(0), thresholds.significant)
        is_proven_alone = (is_witness & (explained > (_ALONE * thresholds.significant) ** 2)).any(0) & ~is_on_bare_sky
        varies = is_proven_alone | (np.count_nonzero(is_witness, axis=0) >= 2)
        # With no steady light, several sources are a spike, a trail or cosmic rays.
        varies &= np.bincount(groups) <= np.where(is_on_bare_sky, 1, _MOST_BLENDED)
        may_vary = np.count_nonzero(is_changed & (explained > masked), axis=0) >= np.where(is_on_bare_sky, 2, 1)
        return _Judgement(usual, is_unlike_psf, may_vary, varies, is_on_bare_sky, steady_fluxes)

    def confirm(self, misfits: Sequence[Misfit]) -> None:
        """Drop the sources that do not vary. A frame that departs in another way gets the usual flux, to be masked."""
        points, groups = self._points(), self._groups()
        judged = self._judge(misfits, self._step(misfits, points, self._is_seen))
        self._is_free = self._is_seen & ~judged.is_unlike_psf[:, groups]
        self._coefficients = np.where(self._is_free[..., None], self._coefficients, judged.usual)
        is_kept = judged.varies[groups] & (self._is_free.sum(0) >= 2)
        for source in np.flatnonzero(is_kept & judged.is_on_bare_sky[groups]).tolist():
            is_kept[source] = not self._flag_if_passing(source, misfits)
        self._keep(is_kept)
        self._steady_fluxes = judged.steady_fluxes[is_kept]
        self.removed = self._drawn(self._coefficients)

    def drop_if_steady(self, misfits: Sequence[Misfit], refit: Callable[[], Sequence[Misfit]]) -> bool:
        """Try the sources that a cosmic ray has touched as steady ones. Return whether there were any.

        Under few, aliased frames the sky may take up part of a hit, and the other frames' changes then make up for it.
        `refit` fits the sky to what is left once `removed` is taken out.
        """
        points, groups = self._points(), self._groups()
        are_hit = [
            each.at((misfit.weights == 0) | hits).any(1) for each, misfit, hits in zip(points, misfits, self.hits)
        ]
        is_doubted = np.isin(groups, groups[np.any(are_hit | (self._is_seen & ~self._is_free), axis=0)])
        if not is_doubted.any():
            return False
        as_variables = self._coefficients
        self._coefficients = as_variables * ~is_doubted[:, None]
        self.removed = self._drawn(self._coefficients)
        misfits = refit()
        may_vary = self._judge(misfits, self._step(misfits, points, self._is_free)).may_vary
        self._coefficients = as_variables
        is_kept = may_vary[groups] | ~is_doubted
        self._keep(is_kept)
        self._steady_fluxes = self._steady_fluxes[is_kept]
        self.removed = self._drawn(self._coefficients)
        return True

    def _flag_if_passing(self, source: int, misfits: Sequence[Misfit]) -> bool:
        """Whether the frames that lack a source agree on a like one nearby, as of an asteroid or a blot."""
        is_free, fluxes = self._is_free[:, source], self._coefficients[:, source, 0]
        flux = np.ptp(fluxes[is_free])
        is_present = fluxes > fluxes[is_free].min() + flux / 2
        x, y = self._xy[:, source, None] + np.indices((2 * _WANDER + 1,) * 2).reshape(2, -1) - _WANDER
        sums = np.array(
            [
                9 * taken(box_mean(frame.image(misfit.residuals + removed), 3), frame.nearest(x, y)) / frame.scale
                for frame, misfit, removed in zip(self._frames, misfits, self.removed)
            ]
        )
        surplus = np.quantile(sums[is_free & ~is_present], 0.3, axis=0) - np.median(sums[is_present], axis=0)
        here, there = self._xy[:, [source]], np.array([x, y])[:, [surplus.argmax()]]
        do_touch = np.hypot(*(there - here)) < 1.5 * (np.median([psf.fwhm for psf in self._psfs]) + 1)
        if do_touch or not 1 / 3 < surplus.max() / flux < 1.2:
            return False
        for psf, passing, has_source in zip(self._psfs, self.passing, is_present):
            seen_at, not_at = (here, there) if has_source else (there, here)
            pixels = psf.squares(seen_at, self.radius)[0]
            xy = psf.frame.xy[:, pixels := pixels[pixels >= 0]]
            passing[pixels[np.hypot(*(xy - seen_at)) < np.hypot(*(xy - not_at))]] = True
        return True

    def departures(self, frame_weights: Float64) -> list[Float32]:
        """Return what each frame has above the mean of the sources. The weights are the frames' in the coadd."""
        return self._drawn(self._coefficients - self._mean(frame_weights))

    def found(self) -> list[Variable]:
        found = []
        for source, (x, y) in enumerate(self._xy.T):
            flux, *shifts = np.ptp(self._coefficients[self._is_free[:, source], source], axis=0)
            found.append(Variable(x, y, flux, np.hypot(*shifts) / (self._steady_fluxes[source] + flux)))
        return found
