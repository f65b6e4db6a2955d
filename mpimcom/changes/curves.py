"""Light curves: each exposure's point-source flux over the steady sky."""

from collections.abc import Sequence
from enum import IntFlag
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from mpimcom.arrays import Float64, Integers, Reals
from mpimcom.changes.epochs import Dates, Epoch, Epochs, Model, Spectra, TileEpochs
from mpimcom.coadding.sky.work import SkyWork
from mpimcom.errors import ConfigError
from mpimcom.geometry.sphere import unit_vectors
from mpimcom.model.tile.points import Points, fit_points
from mpimcom.parallel.tasks import Task
from mpimcom.recipe.thresholds import USUAL

_COLUMNS = ("source", "ra", "dec", "mjd", "flux", "flux_err", "flags", "chi2", "exposure", "detector")
_LEAST_LIGHT, _WHOLE_LIGHT = 0.1, 0.85  # of a source, in the usable pixels; the second over the other exposures'
_MOST_PASSES = 8
_PROBE = 0.3  # σ, the changes with which the model's response is tried
_SETTLED = 0.03  # σ
_ONE_SOURCE = 0.7  # pixels, within which positions are taken for the same source's
_POOR_FIT = 3.0  # χ² for each pixel


class CurveFlag(IntFlag):
    MASKED = 1  # much of the source falls on pixels that are missing
    OUTLIER = 2  # a pixel was left out as a cosmic ray
    SATURATED = 4
    POOR_FIT = 8  # the change is not shaped like the PSF
    TEMPLATE = 16  # the exposure is one of the template's


class _Fluxes(NamedTuple):
    """Of some sources in one epoch, or stacked as (epoch, source)."""

    flux: Float64
    error: Float64
    chi2: Float64  # for each pixel
    flags: Integers
    light: Float64  # the share of each source that the pixels hold


def _points(epoch: Epoch, xy: Float64) -> Points:
    return epoch.psf.points(xy, epoch.psf.fit_radius + 1, with_slopes=False)


def _forced_fluxes(epoch: Epoch, xy: Float64, model: Reals) -> _Fluxes:
    """The cleaning may have taken a transient for an outlier, so a pixel goes only if the source leaves it one."""
    points, frame = _points(epoch, xy), epoch.psf.frame
    is_used = epoch.is_sound | (epoch.values >= 0)  # no source explains an outlier that is below the sky
    light = model
    for _ in range(2):  # the sources' own photons are noise too
        weights = epoch.weights(light)
        fit = fit_points(points, epoch.values - model, weights * is_used, is_doubted=~epoch.is_sound)
        light = model + points.drawn(fit.coefficients, model.size)
    fluxes, shapes = fit.coefficients[:, 0], points.terms[:, 0]
    is_fitted = points.at(is_used & ~fit.is_hit)
    variances = points.at(1 / weights) + (USUAL.unexplained * fluxes * shapes.max(1))[:, None] ** 2 + 1e-30
    chi2 = (is_fitted * fit.residuals**2 / variances).sum(1) / np.maximum(is_fitted.sum(1), 1)
    flags = CurveFlag.OUTLIER * points.at(fit.is_hit | ~is_used).any(1) | CurveFlag.POOR_FIT * (chi2 > _POOR_FIT)
    flags |= CurveFlag.SATURATED * points.at(frame.is_filled).any(1)
    return _Fluxes(fluxes, fit.flux_errors(), chi2, flags, shapes.sum(1) / frame.scale)


class _Sources:
    """Some sources on one tile, in the epochs that make the model. Fluxes are (epoch, source)."""

    def __init__(self, model: Model, epochs: Sequence[Epoch], xy: Float64) -> None:
        self._model = model
        self._epochs = epochs
        self._xy = xy
        shapes = (_points(each, xy).terms[:, 0] for each in epochs)
        lights, self._strengths = np.swapaxes([(each.sum(1), (each**2).sum(1) + 1e-30) for each in shapes], 0, 1)
        is_seen = lights / [[each.psf.frame.scale] for each in epochs] > _LEAST_LIGHT
        self._is_compared = is_seen & (is_seen.sum(0) > 1)
        self.shares = is_seen * np.array([[each.view.gain**2] for each in epochs])  # of each epoch in the mean
        self.shares /= self.shares.sum(0) + 1e-30

    def _departures(self, fluxes: Float64) -> Float64:
        return (fluxes - (self.shares * fluxes).sum(0)) * self._is_compared

    def _with(self, values: Sequence[Reals], fluxes: Float64) -> list[Reals]:
        parts = zip(values, self._epochs, fluxes)
        return [part + each.psf.drawn(self._xy, own[:, None], 2 * each.psf.fit_radius) for part, each, own in parts]

    def _left(self, values: Sequence[Reals], sky: Any) -> Float64:
        fluxes = []
        for each, part, model in zip(self._epochs, values, self._model.predicted(sky, self._epochs)):
            weights = each.weights(model) * each.is_sound
            fit = fit_points(_points(each, self._xy), part - model, weights, is_doubted=~each.is_sound)
            fluxes.append(fit.coefficients[:, 0])
        return self._departures(np.array(fluxes))

    def recovered_share(self) -> Float64:
        """Of a change in one exposure, for each source. The model takes the rest for aliased detail of the sky."""
        signs = np.random.default_rng(0).choice([-1, 1], (len(self._epochs) + 1, 1))
        signs[1:3] = [[1], [-1]][: len(self._epochs)]
        signs = signs[np.cumsum(self._is_compared, axis=0), 0]  # so each source has both, in the epochs that show it
        pattern = self._departures(_PROBE * signs / np.sqrt(self._strengths.max(0)))
        values = self._with([np.zeros_like(each.values) for each in self._epochs], pattern)
        left = self._left(values, self._model.sky(values, tolerance=0.1)) if pattern.any() else pattern
        power = (pattern**2).sum(0)
        return np.clip(np.divide((left * pattern).sum(0), power, out=np.ones_like(power), where=power > 0), 0.1, 1)

    def steady_sky(self, values: Sequence[Reals], start: Any, recovered: Float64) -> Any:
        """The sky with each source at its mean flux."""
        sky = self._model.sky(values, start)
        for _ in range(_MOST_PASSES):
            step = self._left(values, sky) / np.sqrt(recovered)
            if np.abs(step * np.sqrt(self._strengths)).max() < _SETTLED:
                break
            values = self._with(values, -step)
            sky = self._model.sky(values, sky)
        return sky


def _distinct(xy: Float64) -> tuple[Float64, Integers]:
    """Return the mean position of each source, and the source of each position."""
    owners = np.full(xy.shape[1], -1)
    for position, near in enumerate(KDTree(xy.T).query_ball_point(xy.T, _ONE_SOURCE)):
        if owners[position] < 0:
            owners[[each for each in near if owners[each] < 0]] = position
    owners = np.unique(owners, return_inverse=True)[1]
    return np.array([np.bincount(owners, each) for each in xy]) / np.bincount(owners), owners


def _tile_rows(work: SkyWork, spectra: Spectra, xy: Float64, dates: Dates | None, task: Task) -> list[tuple[Any, ...]]:
    """Return the position's number, and then the columns from `mjd` on. `xy` are on the block's pixels."""
    numbers = np.flatnonzero(work.square(task).owns(xy))
    tile = TileEpochs(work, task, spectra)
    in_model = np.array([dates is None or each.began_within(dates) for each in tile.epochs], bool)
    if not (chosen := list(compress(tile.epochs, in_model))):
        return []
    at, owners = _distinct((xy[:, numbers] - np.array(tile.square.centre)[:, None]) * work.geometry.native_per_pixel)
    model = tile.model(chosen)
    sources = _Sources(model, chosen, at)
    recovered = sources.recovered_share()
    sky = sources.steady_sky([each.values if dates else each.steady for each in chosen], tile.start, recovered)
    fits = (_forced_fluxes(each, at, light) for each, light in zip(tile.epochs, model.predicted(sky, tile.epochs)))
    found = _Fluxes(*map(np.array, zip(*fits)))

    shares = np.zeros(found.flux.shape)
    shares[in_model] = sources.shares
    model_variance = ((shares * found.error) ** 2).sum(0)
    own_variance = found.error**2 * (1 - 2 * shares)
    variances = np.where(
        in_model[:, None], (own_variance + model_variance) / recovered, own_variance + model_variance / recovered**2
    )
    variances[shares > 1 - 1e-9] = np.nan  # an exposure that is the whole model has nothing to be compared with
    is_seen = (found.light > _LEAST_LIGHT) & shares.any(0)
    usual_light = np.ma.median(np.ma.masked_array(found.light, ~is_seen), axis=0).filled(0)
    flags = found.flags | CurveFlag.MASKED * (found.light < _WHOLE_LIGHT * usual_light)
    flags |= CurveFlag.TEMPLATE * (in_model[:, None] & (dates is not None))
    rows = []
    for epoch, position in np.argwhere(is_seen[:, owners]).tolist():
        record, entry = tile.epochs[epoch].record, (epoch, owners[position])
        values = found.flux[entry], np.sqrt(np.maximum(variances[entry], 0)), int(flags[entry]), found.chi2[entry]
        rows.append((numbers[position], record.mjd or np.nan, *values, record.file, record.sca))
    return rows


def light_curves(epochs: Epochs, ra: Float64, dec: Float64, dates: Dates | None = None) -> Any:
    """Collective. Return an astropy table, with a row for each place and exposure."""
    from astropy.table import Table

    config, first, vectors, rows = epochs.config, epochs.config.geometry(0), unit_vectors(ra, dec), []
    side, margin = first.grid.block_side, first.grid.pad * first.stamp_side
    bx, by = np.floor((np.array(first.projection.to_pixel(vectors)) + 0.5 - margin) / side)
    is_inside = (np.minimum(bx, by) >= 0) & (np.maximum(bx, by) < config.blocks_per_side)
    if not is_inside.all():
        raise ConfigError(f"RA {ra[~is_inside][0]:g}, Dec {dec[~is_inside][0]:g} is outside the mosaic")
    numbers = (bx * config.blocks_per_side + by).astype(int)
    for plan, work, spectra in epochs.blocks(sorted(set(numbers.tolist()))):
        xy = np.where(numbers == plan.number, plan.geometry.projection.to_pixel(vectors), np.nan)
        tasks = [task for task in work.tasks if work.square(task).owns(xy).any()]
        for found in epochs.world.map(partial(_tile_rows, work, spectra, xy, dates), tasks):
            rows += [(place, ra[place], dec[place], *rest) for place, *rest in found]
    if not rows:
        raise ConfigError(f"no exposure{' of the template' if dates else ''} covers RA {ra[0]:g}, Dec {dec[0]:g}")
    units = {"ra": "deg", "dec": "deg", "mjd": "d", "flux": config.flux_unit, "flux_err": config.flux_unit}
    about = {"product": "lightcurve", "format": 1, "filter": config.band}
    about |= {"flux_is_over": "the template" if dates else "the coadd"}
    about |= {"flags": ", ".join(f"{flag.value} {flag.name}" for flag in CurveFlag)}
    table = Table(rows=rows, names=_COLUMNS, units=units, meta=about)
    table.sort(["source", "mjd", "exposure"])
    return table
