"""`coadd`, `coadd_block`, `lightcurve` and `catalogue`."""

import os
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpimcom.api.kept import KeptFolder
from mpimcom.api.progress import NotebookProgress
from mpimcom.api.psfs import given_psfs, given_target
from mpimcom.changes.positions import sky_positions
from mpimcom.config.model import Config
from mpimcom.config.parsing import upper_keys
from mpimcom.config.validation import conventions_of
from mpimcom.config.values import FILE_OVERSAMPLING
from mpimcom.errors import ConfigError, MpimcomError
from mpimcom.exposures.array_exposure import ArrayExposure
from mpimcom.exposures.exposure import Exposure
from mpimcom.exposures.inputs import Inputs
from mpimcom.exposures.inventory import warn_of_losses
from mpimcom.exposures.psf_files import PsfImage
from mpimcom.exposures.psf_sources import GivenImages
from mpimcom.geometry.block import block_number, wanted_blocks
from mpimcom.logs import each_message_once
from mpimcom.mosaic.finding import blocks_in_memory
from mpimcom.mosaic.mosaic import Mosaic
from mpimcom.mosaic.other_grids import OtherGrid
from mpimcom.mosaic.stitching import MAX_IMAGE_SIDE
from mpimcom.parallel.team import Team
from mpimcom.planning.loading import load_config
from mpimcom.planning.proposal import Wishes, propose
from mpimcom.products.block import Block
from mpimcom.products.paths import Outputs
from mpimcom.run.in_memory import HeldInputs, coadd_in_memory
from mpimcom.run.job import Job, RunOptions

PathLike = str | os.PathLike[str]
GivenPsfs = PsfImage | list[PsfImage] | None


def _run(
    config: Config,
    numbers: Sequence[int],
    world: Team,
    options: RunOptions,
    exposures: Sequence[Exposure] | None = None,
) -> None:
    with closing(NotebookProgress()) as progress:
        outcomes = Job(config, world, options, listener=progress, exposures=exposures).run(numbers)
    for outcome in outcomes:
        if not outcome.ending.has_block:
            raise MpimcomError(outcome.detail or f"block {outcome.number} is {outcome.ending}")


def coadd_block(
    config: Config | PathLike | Mapping[str, Any],
    block: int | tuple[int, int] = 0,
    *,
    comm: Any = None,
    overwrite: bool = False,
    threads: int | None = None,
) -> Block:
    """Coadd one block, given by number or as (bx, by), write it under OUT and return it.

    A finished block is returned as it is, and a half-done one resumes. Every rank of `comm`, an mpi4py
    communicator, must make the call.
    """
    config = load_config(config)
    number = block_number(config.grid, block)
    _run(config, [number], Team(comm), RunOptions(overwrite=overwrite, threads=threads))
    return Block(Outputs(config).finished()[number])


def _side_arcsec(side: Any) -> float:
    try:
        return float(side.to_value("arcsec") if hasattr(side, "unit") else side)
    except (TypeError, ValueError):
        raise ConfigError(f"size_arcsec must be one number, not {side!r}") from None


def _proposed(inputs: Inputs, wishes: Wishes) -> tuple[Config, Sequence[Exposure]]:
    (proposed,) = propose(inputs, wishes)
    config = load_config(proposed.settings | dict(wishes.settings))
    if (side := config.grid.side) > MAX_IMAGE_SIDE:
        raise ConfigError(f"the image would be {side} pixels wide; give a smaller size_arcsec, or use `mpimcom run`")
    warn_of_losses(proposed.footprints.other_files)
    return config, proposed.footprints.exposures


def _coadd_in_memory(
    inputs: Inputs, wishes: Wishes, psfs: GivenPsfs, target: PsfImage | None, threads: int | None
) -> Mosaic:
    psf_source = None
    if isinstance(psfs, PsfImage):
        psf_source = GivenImages("file", "", FILE_OVERSAMPLING, shared=psfs)
    elif psfs:
        paths = (image.path if isinstance(image, ArrayExposure) else image for image in inputs.images)
        psf_source = GivenImages("files", "", FILE_OVERSAMPLING, by_path=dict(zip(paths, psfs)))
    # These file names are never opened. They give the config the defaults that it has for PSFs from files.
    named: dict[str, Any] = {"INPSF": "psf"} if psf_source else {}
    named |= {"OUTPSFIMAGE": "target_psf"} if target else {}
    wishes = replace(wishes, settings=named | dict(wishes.settings), psf=psf_source, keeps_index=False)
    config, exposures = _proposed(inputs, wishes)
    with closing(NotebookProgress()) as progress:
        blocks = coadd_in_memory(config, HeldInputs(exposures, psf_source, target), threads, progress)
    return Mosaic(blocks_in_memory(blocks))


def _coadd_in_folder(
    folder: KeptFolder, inputs: Inputs, wishes: Wishes, psfs: GivenPsfs, target: PsfImage | None, options: RunOptions
) -> Mosaic:
    inputs = folder.save_images(inputs, conventions_of(wishes.settings).cards)
    saved = {"OUT": folder.out}
    saved |= folder.save_psfs(psfs, inputs.images) if psfs else {}
    saved |= folder.save_target(target) if target else {}
    config, exposures = _proposed(inputs, replace(wishes, settings=saved | dict(wishes.settings)))
    _run(config, wanted_blocks(config.grid), Team(), options, exposures)
    mosaic = Mosaic(config)
    folder.save_config(mosaic.ledger.config, options.overwrite)
    return mosaic


def coadd(
    files: Any,
    centre: Any = None,
    size_arcsec: float | None = None,
    *,
    folder: PathLike | None = None,
    threads: int | None = None,
    psf: Any = None,
    wcs: Any = None,
    shape: tuple[int, int] | None = None,
    target_psf: Any = None,
    overwrite: bool = False,
    **settings: Any,
) -> Any:
    """Coadd some exposures, and return what `Mosaic.image` does.

    `files` is a folder, an association, or a list of paths, URLs, HDUs, (array, WCS) pairs or astropy images. A WCS
    may be any that has astropy's shared interface. `centre` is a SkyCoord or (ra, dec); without it and the size, the
    well-covered area is taken. `wcs` and `shape` give any other grid.

    `psf` is a photutils model, an array on the exposures' pixels, (array, oversampling) or a file; or a list with one
    for each exposure. `target_psf` is an image for the coadd's PSF: a file, or (array, pixel in arcsec).

    `threads` solve tiles side by side, and change no bit. By default there is one for each core, up to eight.

    Other keywords are config keys. Without a `folder` or an OUT the coadd is made in memory. With one, the images,
    the config and the blocks are kept there, and a second call resumes, or starts again with `overwrite`.
    """
    given = upper_keys(settings.items())
    wcs = given.get("OUTWCS") if wcs is None else wcs
    has_centre_or_size = centre is not None or size_arcsec is not None
    if (wcs is None and shape is not None) or (wcs is not None and has_centre_or_size):
        raise ConfigError("give either wcs and shape, or centre and size_arcsec")
    grid = None if wcs is None else OtherGrid.of(wcs, shape)
    side = None if size_arcsec is None else _side_arcsec(size_arcsec)
    if centre is not None:
        given["CTR"] = [float(angles[0]) for angles in sky_positions(centre)] if hasattr(centre, "icrs") else centre

    for name, argument, key in (("psf", psf, "INPSF"), ("target_psf", target_psf, "OUTPSFIMAGE")):
        if argument is not None and key in given:
            raise ConfigError(f"give {name} or {key}, not both")

    inputs = Inputs.of(files)
    psfs = None if "INPSF" in given else given_psfs(psf, inputs.images)
    if isinstance(psfs, Path):
        given["INPSF"], psfs = str(psfs), None
    target = given_target(target_psf)
    if isinstance(target, Path):
        given["OUTPSFIMAGE"], target = str(target), None
    wishes = Wishes(given, size=None if side is None else (side, side), cover=grid.field if grid else None)

    def image_of(mosaic: Mosaic) -> Any:
        if grid:
            return mosaic.image(wcs=grid.wcs, shape=grid.shape)
        return mosaic.image(None if side is None else mosaic.window_at(*mosaic.config.centre, side))

    if folder is None and "OUT" in given:  # the blocks are to be kept, and the images that they are made from too
        folder = Path(given["OUT"]).parent
    with each_message_once():
        if folder is None:
            return image_of(_coadd_in_memory(inputs, wishes, psfs, target, threads))
        kept = KeptFolder(Path(folder))
        with kept.held():
            options = RunOptions(overwrite=overwrite, threads=threads)
            mosaic = _coadd_in_folder(kept, inputs, wishes, psfs, target, options)
            return image_of(mosaic)


def lightcurve(
    config: Config | PathLike | Mapping[str, Any], at: Any, *, template: Any = None, comm: Any = None
) -> Any:
    """Return an astropy table of the point-source flux in each exposure, over that in the coadd.

    `at` is a SkyCoord, (ra, dec) pairs, or a table with those columns. With `template`, a first and a last date, the
    fluxes are over those of the exposures that began between them. Every rank of `comm` must make the call.
    """
    from mpimcom.changes.curves import light_curves
    from mpimcom.changes.epochs import Epochs, template_dates

    ra, dec = sky_positions(at)
    dates = template_dates(template)
    with each_message_once():
        return light_curves(Epochs.of(load_config(config), Team(comm)), ra, dec, dates)


def catalogue(
    mosaics: Any, threshold: float = 5.0, apertures_arcsec: Sequence[float] = (), shapes: bool = False
) -> Any:
    """Return an astropy table of the sources in a finished mosaic, or in a list of bands on one grid.

    Each is a `Mosaic`, or whatever that takes. `threshold` is the least significance, in σ. The apertures are radii,
    by default one and two FWHMs. With `shapes` AnaCal finds the sources, and adds its shapes and responses.
    """
    from mpimcom.catalogues.table import make_catalogue

    given = mosaics if isinstance(mosaics, list | tuple) else [mosaics]
    if not given:
        raise ConfigError("the list of mosaics is empty")
    opened = [each if isinstance(each, Mosaic) else Mosaic(each) for each in given]
    return make_catalogue(opened, threshold, list(apertures_arcsec), shapes, Team())
