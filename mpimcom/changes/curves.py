"""Light curves: each exposure's point-source flux over the steady sky."""

from collections.abc import Sequence
from enum import IntFlag
from functools import partial
from typing import Any

import numpy as np

from mpimcom.arrays import Float64, Reals
from mpimcom.changes.epochs import Dates, Epoch, Epochs, Model, Spectra, TileEpochs
from mpimcom.changes.point_fits import RADIUS, Aperture, Blending, photon_variance
from mpimcom.coadding.sky.work import SkyWork
from mpimcom.errors import ConfigError
from mpimcom.geometry.sphere import unit_vectors
from mpimcom.parallel.tasks import Task

_COLUMNS = ("source", "ra", "dec", "mjd", "flux", "flux_err", "flags", "chi2", "exposure", "detector")
_LEAST_LIGHT, _WHOLE_LIGHT = 0.1, 0.85  # of a source, in the usable pixels; the second over the other exposures'
_MOST_PASSES = 8
_SETTLED = 0.03  # σ
_DRAWN_RADIUS = 3 * RADIUS


class CurveFlag(IntFlag):
    MASKED = 1  # much of the source falls on pixels that are missing
    OUTLIER = 2  # a pixel was left out as a cosmic ray
    SATURATED = 4
    POOR_FIT = 8  # the change is not shaped like the PSF
    TEMPLATE = 16  # the exposure is one of the template's


class _Sources:
    """Some places on one tile, in the epochs that make the model. Fluxes are (epoch, place)."""

    def __init__(self, model: Model, epochs: Sequence[Epoch], apertures: Sequence[Sequence[Aperture]], xy: Float64):
        self._model, self._epochs, self._apertures = model, epochs, apertures
        self._drawn = [[each.table.terms(x, y, _DRAWN_RADIUS) for x, y in xy.T] for each in epochs]
        self._strengths = np.array([[each.shape @ each.shape for each in row] for row in apertures]) + 1e-30
        shares = np.array([[each.light > _LEAST_LIGHT for each in row] for row in apertures])
        self._is_seen = shares & (shares.sum(0) > 1)
        self.shares = shares * np.array([[each.view.gain**2] for each in epochs]) + 1e-30
        self.shares /= self.shares.sum(0)
        self.blending = Blending(xy)

    def _departures(self, fluxes: Float64) -> Float64:
        return (fluxes - (self.shares * fluxes).sum(0)) * self._is_seen

    def _with(self, values: Sequence[Reals], fluxes: Float64) -> list[Reals]:
        images = [part.copy() for part in values]
        for image, row, drawn in zip(images, fluxes, self._drawn):
            for flux, (pixels, terms) in zip(row, drawn):
                image[pixels] += flux * terms[0]
        return images

    def _left(self, values: Sequence[Reals], sky: Any) -> Float64:
        models = self._model.predicted(sky, self._epochs)
        parts = zip(self._apertures, values, models)
        return self._departures(np.array([[fit.flux for fit in self.blending.fits(*each, True)] for each in parts]))

    def kept_share(self) -> Float64:
        """Of a change in one exposure, at each place. The model takes the rest for aliased detail of the sky."""
        signs = np.random.default_rng(0).choice([-0.3, 0.3], (len(self._epochs), 1))
        signs[:2] = [[0.3], [-0.3]][: len(signs)]
        pattern = self._departures(signs / np.sqrt(np.median(self._strengths, axis=0) + 1e-12))
        values = self._with([np.zeros_like(each.values) for each in self._epochs], pattern / self.blending.repeats)
        left = self._left(values, self._model.sky(values, tolerance=0.1))
        return (
            np.clip((left * pattern).sum(0) / ((pattern**2).sum(0) + 1e-30), 0.1, 1) if pattern.any() else left[0] + 1
        )

    def steady_sky(self, values: Sequence[Reals], start: Any, kept: Float64) -> Any:
        """The sky with each source at its mean flux."""
        sky = self._model.sky(values, start)
        for _ in range(_MOST_PASSES):
            step = self._left(values, sky) / np.sqrt(kept)
            if np.abs(step * np.sqrt(self._strengths)).max() < _SETTLED:
                break
            values = self._with(values, -step / self.blending.repeats)
            sky = self._model.sky(values, sky)
        return sky


def _tile_rows(work: SkyWork, spectra: Spectra, xy: Float64, dates: Dates | None, task: Task) -> list[tuple[Any, ...]]:
    """Return the place's number, and then the columns from `mjd` on. `xy` are on the block's pixels."""
    places = np.flatnonzero(work.square(task).owns(xy))
    tile = TileEpochs(work, task, spectra)
    basis = [k for k, each in enumerate(tile.epochs) if dates is None or each.began_within(dates)]
    if not basis:
        return []
    at = (xy[:, places] - np.array(tile.square.centre)[:, None]) * work.geometry.native_per_pixel
    photons = list(map(photon_variance, tile.epochs))
    apertures = [[Aperture(each, x, y, own) for x, y in at.T] for each, own in zip(tile.epochs, photons)]
    model = tile.model(chosen := [tile.epochs[k] for k in basis])
    sources = _Sources(model, chosen, [apertures[k] for k in basis], at)
    kept = sources.kept_share()
    sky = sources.steady_sky([each.values if dates else each.steady for each in chosen], tile.start, kept)
    models = model.predicted(sky, tile.epochs)
    all_fits = [
        sources.blending.fits(row, epoch.values, predicted, False)
        for row, epoch, predicted in zip(apertures, tile.epochs, models)
    ]
    rows = []
    for column, place in enumerate(places):
        here = [row[column] for row in apertures]
        fits = [row[column] for row in all_fits]
        lights, shares = np.array([each.light for each in here]), dict(zip(basis, sources.shares[:, column]))
        if not (lights[basis] > _LEAST_LIGHT).any():
            continue
        model_variance = sum((share * fits[k].error) ** 2 for k, share in shares.items() if lights[k] > _LEAST_LIGHT)
        for k in np.flatnonzero(lights > _LEAST_LIGHT).tolist():
            fit, epoch = fits[k], tile.epochs[k]
            own = fit.error**2 * (1 - 2 * shares.get(k, 0))
            variance = (
                (own + model_variance) / kept[column] if k in shares else own + model_variance / kept[column] ** 2
            )
            flags = CurveFlag.MASKED * bool(lights[k] < _WHOLE_LIGHT * np.median(lights[lights > _LEAST_LIGHT]))
            flags |= CurveFlag.OUTLIER * bool(fit.dropped) | CurveFlag.POOR_FIT * (fit.chi2 > 3)
            flags |= CurveFlag.SATURATED * bool(epoch.table.frame.is_filled[here[k].pixels].any())
            flags |= CurveFlag.TEMPLATE * (dates is not None and k in shares)
            error, record = float(np.sqrt(max(variance, 0))), epoch.record
            rows.append((place, record.mjd or np.nan, fit.flux, error, int(flags), fit.chi2, record.file, record.sca))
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
