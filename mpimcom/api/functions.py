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
from mpimcom.logs import each_message_once, get_logger
from mpimcom.mosaic.finding import blocks_in_memory
from mpimcom.mosaic.mosaic import Mosaic
from mpimcom.mosaic.other_grids import OtherGrid
from mpimcom.mosaic.stitching import MAX_IMAGE_SIDE
from mpimcom.mosaic.verdict import Grade, judge
from mpimcom.parallel.team import Team
from mpimcom.planning.loading import load_config
from mpimcom.planning.proposal import Wishes, propose
from mpimcom.products.block import Block
from mpimcom.products.paths import Outputs
from mpimcom.products.writer import header_text
from mpimcom.run.in_memory import HeldInputs, coadd_in_memory
from mpimcom.run.job import Job, RunOptions

log = get_logger(__name__)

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
    """Coadd one block, write it under OUT, and return it.

    A finished block is returned as it is, and one that is half done resumes.

    Parameters
    ----------
    config : Config, path or dict
        The mosaic's settings.
    block : int or (bx, by)
        The block's number, or its column and row in the mosaic.
    comm : optional
        An mpi4py communicator, every rank of which must make the call.
    overwrite : bool
        Whether to start again, even if the block exists.
    threads : int, optional
        How many tiles to solve side by side. It changes no bit of the result.

    Examples
    --------
    >>> science = mpimcom.coadd_block("config.json", (0, 0)).layer("SCI")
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
    """Coadd some exposures into one image.

    Parameters
    ----------
    files : path or list
        A folder or an association; or a list of paths, URLs, HDUs, (array, WCS) pairs or astropy images. A WCS may be
        any that has astropy's shared interface.
    centre : SkyCoord or (ra, dec), optional
        The middle of the image. Without it and the size, the area that is well covered is taken.
    size_arcsec : float, optional
        The side of the image.
    folder : path, optional
        Where to keep the exposures' arrays, the config and the blocks, so that a second call resumes. Without it, and
        without the key OUT, the coadd is made in memory.
    threads : int, optional
        How many tiles to solve side by side. It changes no bit. By default there is one for each core, up to eight.
    psf : optional
        A photutils model, an array on the exposures' pixels, (array, oversampling) or a file; or a list with one for
        each exposure. By default it is the instrument's model, or is measured from the stars.
    wcs, shape : optional
        Any other celestial grid for the image, in place of `centre` and `size_arcsec`.
    target_psf : optional
        An image for the coadd's PSF: a file, or (array, pixel in arcsec).
    overwrite : bool
        Whether to start again in `folder`.
    **settings
        Any keys of the config.

    Returns
    -------
    CCDData
        As from `Mosaic.image`. Its `meta["verdict"]` is "good", "unchecked" or "poor", and `meta["doubts"]` says why it
        is not good.

    Examples
    --------
    >>> image = mpimcom.coadd("exposures", centre=(9.55, -44.1), size_arcsec=30)
    >>> print(image.meta["verdict"], image.meta["doubts"])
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
            image = mosaic.image(wcs=grid.wcs, shape=grid.shape)
        else:
            image = mosaic.image(None if side is None else mosaic.window_at(*mosaic.config.centre, side))
        verdict = judge(mosaic, wanted_blocks(mosaic.config.grid))
        log.info("%s", verdict)
        doubts = " ".join(check.text for check in verdict.checks if check.grade is not Grade.GOOD)
        image.meta |= {"verdict": verdict.grade.value, "doubts": header_text(doubts)}
        return image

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
    """Return an astropy table of the point-source flux in each exposure, above that in the coadd.

    Parameters
    ----------
    config : Config, path or dict
        The mosaic's settings.
    at : SkyCoord, (ra, dec) pairs or table
        The positions to measure. A table needs the columns `ra` and `dec`.
    template : (first date, last date), optional
        With it, the fluxes are above the mean of the exposures that began between those dates.
    comm : optional
        An mpi4py communicator, every rank of which must make the call.

    Examples
    --------
    >>> curve = mpimcom.lightcurve("config.json", (9.55, -44.1))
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
    """Return an astropy table of the sources in a finished mosaic, or in several bands on one grid.

    Parameters
    ----------
    mosaics : Mosaic or list
        Each is a `Mosaic`, or whatever that takes.
    threshold : float
        The least significance of a source, in σ.
    apertures_arcsec : list of float
        The radii of the apertures. By default they are one and two FWHMs.
    shapes : bool
        Whether AnaCal is to find the sources, and to add its shapes and their responses to shear.

    Examples
    --------
    >>> sources = mpimcom.catalogue("config.json", apertures_arcsec=[0.3, 0.6])
    """
    from mpimcom.catalogues.table import make_catalogue

    given = mosaics if isinstance(mosaics, list | tuple) else [mosaics]
    if not given:
        raise ConfigError("the list of mosaics is empty")
    opened = [each if isinstance(each, Mosaic) else Mosaic(each) for each in given]
    return make_catalogue(opened, threshold, list(apertures_arcsec), shapes, Team())
