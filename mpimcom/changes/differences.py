"""Each exposure less the model of the others, or of a template, on its own pixels."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from enum import IntFlag
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits
from scipy import ndimage

from mpimcom.arrays import Float32, Integers, Stored
from mpimcom.changes.detection import Change, confirmed, find_changes
from mpimcom.changes.epochs import Dates, Epoch, Epochs, Spectra, TileEpochs
from mpimcom.coadding.sky.work import SkyWork
from mpimcom.dates import iso_date
from mpimcom.exposures.astrometry import directions
from mpimcom.exposures.exposure import Exposure
from mpimcom.geometry.sphere import sky_angles
from mpimcom.geometry.window import Window
from mpimcom.model.robust import robust_sigma
from mpimcom.model.tile.frames import Stack
from mpimcom.parallel.tasks import Task
from mpimcom.planning.plans import BlockPlan
from mpimcom.products.protection import require_replaceable
from mpimcom.products.record import ExposureRecord, reaching
from mpimcom.products.writer import Cards, header, write_fits

Stems = dict[tuple[int, int], str]  # by obsid and detector

DIFFERENCE_FORMAT = 1
_COLUMNS = ("ra", "dec", "mjd", "flux", "flux_err", "significance", "seen_in", "exposure", "detector")


class DifferenceFlag(IntFlag):
    NO_DATA = 1  # in the exposure, or in the model
    THIN = 2  # fewer than three exposures make the model, so stars may leave aliased residuals
    OUTLIER = 4  # the coadd leaves the pixel out: a cosmic ray, or what only this exposure shows
    SATURATED = 8


class _Piece(NamedTuple):
    """One tile's part of a difference, in the mosaic's unit of flux."""

    exposure: int
    rows: Integers
    columns: Integers
    values: Float32
    errors: Float32
    flags: Integers


def _piece(
    tile: TileEpochs, work: SkyWork, epoch: Epoch, model: Float32, depth: Float32
) -> tuple[_Piece, list[Change]]:
    frame, geometry, residuals = epoch.psf.frame, work.geometry, epoch.values * epoch.fade - model
    xy = frame.xy / geometry.native_per_pixel + np.array(tile.square.centre)[:, None]
    own = geometry.unpadded.scaled(geometry.stamp_side)
    is_own = tile.square.owns(xy) & own.holds(xy[1], xy[0]) & (depth > 0)
    # The model's own noise shows in the scatter.
    scatter = max(robust_sigma((residuals / np.sqrt(frame.variance))[is_own]), 1.0)
    flags = DifferenceFlag.THIN * (depth < 3) | DifferenceFlag.OUTLIER * ~epoch.is_sound
    flags |= DifferenceFlag.SATURATED * frame.is_filled
    noise = np.float32(epoch.record.noise)
    parts: tuple[Stored, ...] = (
        frame.rows,
        frame.columns,
        residuals * noise,
        np.sqrt(frame.variance) * (scatter * noise),
        flags,
    )
    is_near_core = frame.listed(ndimage.maximum_filter(frame.image(frame.is_filled), 9)) > 0
    is_judged = is_own & (depth >= 2) & ~is_near_core
    changes = find_changes(epoch, residuals, model, is_judged, work.recipe.thresholds) if is_judged.any() else []
    return _Piece(epoch.number, *(part[is_own] for part in parts)), changes


def _tile_differences(
    work: SkyWork, spectra: Spectra, is_chosen: Callable[[ExposureRecord], bool], dates: Dates | None, task: Task
) -> tuple[list[_Piece], list[tuple[Any, ...]]]:
    tile, pieces, changes = TileEpochs(work, task, spectra), [], []
    basis = [each for each in tile.epochs if dates is None or each.began_within(dates)]
    if not basis:
        return [], []
    shared, sky = tile.model(basis), None
    for epoch in (each for each in tile.epochs if is_chosen(each.record)):
        if not (others := [each for each in basis if each is not epoch]):
            continue
        if sky is None:
            sky = shared.sky([each.values if dates else each.steady for each in basis], tile.start)
        own = sky
        if len(others) < len(basis):
            own = tile.model(others).sky([each.values if dates else each.steady for each in others], sky)
        stack = Stack([each.psf.frame for each in [epoch, *others[:: 1 + len(others) // 12]]], tile.square.period)
        depth = stack.at_pixels(ndimage.maximum_filter(stack.depth, 3), 0) - 1
        piece, found = _piece(tile, work, epoch, shared.predicted(own, [epoch])[0], depth)
        pieces.append(piece)
        changes += [(change, epoch.record) for change in found]
    rows, scale, (x0, y0) = [], work.geometry.native_per_pixel, tile.square.centre
    for (change, record), count in zip(changes, confirmed([change for change, _ in changes])):
        if count:
            ra, dec = sky_angles(work.geometry.projection.to_sky(change.x / scale + x0, change.y / scale + y0))
            fluxes = change.flux, change.error, change.flux / change.error
            rows.append((float(ra), float(dec), record.mjd or np.nan, *fluxes, int(count), record.file, record.sca))
    return pieces, rows


def _wcs_cards(exposure: Exposure, window: Window) -> Cards:
    """TAN-SIP, fitted to the exposure's corrected WCS over a window."""
    from astropy.coordinates import SkyCoord
    from astropy.wcs.utils import fit_wcs_from_points

    x, y = (each.ravel() for each in np.meshgrid(*(np.linspace(0, max(n, 16), 9) for n in window.shape[::-1])))
    sky = SkyCoord(*sky_angles(directions(exposure, x + window.x0, y + window.y0)), unit="deg")
    return dict(fit_wcs_from_points((x, y), sky, sip_degree=3).to_header(relax=True))


def file_stems(exposures: Sequence[Exposure]) -> Stems:
    """Return how each exposure's differences begin their names: as its own file, but never as another's."""
    stems = {}
    for exposure in exposures:
        bare = re.sub(r"(?i)(\.(fits?|fts|asdf|gz|fz|bz2))+$", "", exposure.name)
        stems[exposure.obsid, exposure.sca] = "_".join(part for part in bare.split("/") if part != "..")[-200:]
    counts = Counter((stem.casefold(), sca) for (_, sca), stem in stems.items())  # some file systems ignore case
    return {
        (obsid, sca): stem if counts[stem.casefold(), sca] == 1 else f"{stem}_{obsid}"
        for (obsid, sca), stem in stems.items()
    }


def _write(
    epochs: Epochs, plan: BlockPlan, work: SkyWork, folder: Path, stems: Stems, pieces: Sequence[_Piece]
) -> Path:
    number, config = pieces[0].exposure, epochs.config
    record, psf = reaching(work.inputs.records)[number], work.inputs.psfs[number].model
    rows, columns, *planes = (np.concatenate(each) for each in list(zip(*pieces))[1:])
    window = Window.bounding(rows, columns)
    images = [np.full(window.shape, fill, kind) for fill, kind in ((np.nan, "f4"), (np.nan, "f4"), (1, "i2"))]
    for image, plane in zip(images, planes):
        image[rows - window.y0, columns - window.x0] = plane
    footprint = next(each for each in plan.footprints if each.key == record.key)
    with footprint.opened(epochs.calibration.correction(*record.key)) as exposure:
        cards = _wcs_cards(exposure, window)
    cards |= {"PRODUCT": "difference", "MPIMDIF": DIFFERENCE_FORMAT, "EXPOSURE": record.file, "DETNUM": record.sca}
    cards |= {"FILTER": config.band, "BUNIT": config.flux_unit, "LTV1": -window.x0, "LTV2": -window.y0}
    cards |= {"MJD-BEG": record.mjd, "DATE-BEG": iso_date(record.mjd)} if record.mjd else {}
    path = folder / f"{stems[record.key]}_{record.sca}_{plan.geometry.name}_diff.fits"
    require_replaceable(path, [config])
    stamp = psf.at(*window.middle[::-1]).astype("f4")
    hdus = [
        fits.PrimaryHDU(images[0], header(cards)),
        fits.ImageHDU(images[1], header({"BUNIT": config.flux_unit}), name="ERR"),
        fits.ImageHDU(images[2], header({f"FLAG{flag.value}": flag.name for flag in DifferenceFlag}), name="DQ"),
        fits.ImageHDU(stamp, header({"OVERSAMP": psf.oversampling}), name="PSF"),
    ]
    write_fits(path, hdus)
    return path


def write_differences(
    epochs: Epochs,
    numbers: Sequence[int],
    folder: Path,
    is_chosen: Callable[[ExposureRecord], bool],
    dates: Dates | None = None,
) -> tuple[list[Path], Any]:
    """Collective. Write a file for each exposure in each block. Return those, and astropy's table of the changes."""
    from astropy.table import Table

    paths, rows, unit = [], [], epochs.config.flux_unit
    stems = file_stems(epochs.footprints.exposures)
    for plan, work, spectra in epochs.blocks(numbers):
        by_exposure: dict[int, list[_Piece]] = {}
        for pieces, found in epochs.world.map(partial(_tile_differences, work, spectra, is_chosen, dates), work.tasks):
            rows += found
            for piece in (piece for piece in pieces if piece.rows.size):
                by_exposure.setdefault(piece.exposure, []).append(piece)
        paths += epochs.world.map(partial(_write, epochs, plan, work, folder, stems), list(by_exposure.values()))
    units = {"ra": "deg", "dec": "deg", "mjd": "d", "flux": unit, "flux_err": unit}
    about = {"product": "changes", "format": DIFFERENCE_FORMAT, "filter": epochs.config.band}
    kinds = (*[float] * 6, int, str, int)
    return paths, Table(rows=rows or None, names=_COLUMNS, dtype=kinds, units=units, meta=about)
