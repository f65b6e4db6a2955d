"""The functions behind `import mpimcom`."""

import os
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from mpimcom.changes.places import sky_places
from mpimcom.config.model import Config, Settings
from mpimcom.config.parsing import format_settings, read_settings, upper_keys
from mpimcom.errors import ConfigError, MpimcomError
from mpimcom.files import write_text
from mpimcom.geometry.block import block_number, wanted_blocks
from mpimcom.mosaic.mosaic import Mosaic
from mpimcom.notebook.speaking import NotebookProgress, plain_speech
from mpimcom.parallel.team import Team
from mpimcom.planning.settings import load_config
from mpimcom.products.block import Block
from mpimcom.products.paths import Outputs
from mpimcom.run.job import Job, RunOptions

PathLike = str | os.PathLike[str]


def _run(config: Config, numbers: Sequence[int], world: Team, options: RunOptions) -> None:
    for outcome in Job(config, world, options, listener=NotebookProgress()).run(numbers):
        if not outcome.ending.has_block:
            raise MpimcomError(outcome.detail or f"block {outcome.number} is {outcome.ending}")


def coadd_block(
    config: Config | PathLike | Mapping[str, Any],
    block: int | tuple[int, int] = 0,
    *,
    comm: Any = None,
    overwrite: bool = False,
    threads: int = 1,
) -> Block:
    """Coadd one block, given by number or as (bx, by), write it under OUT and return it.

    A finished block is returned as it is, and a half-done one resumes. Every rank of `comm`, an mpi4py
    communicator, must make the call.
    """
    config = load_config(config)
    number = block_number(config, block)
    _run(config, [number], Team(comm), RunOptions(overwrite=overwrite, threads=threads))
    return Block(Outputs(config).finished()[number])


def coadd(
    files: Any,
    centre: Any = None,
    size_arcsec: float | None = None,
    *,
    folder: PathLike | None = None,
    threads: int = 1,
    psf: Any = None,
    wcs: Any = None,
    shape: tuple[int, int] | None = None,
    target_psf: Any = None,
    overwrite: bool = False,
    **settings: Any,
) -> Any:
    """Coadd some exposures, and return what `Mosaic.image` does.

    `files` is a folder, an association, or a list of paths, URLs, HDUs, (array, WCS) pairs or astropy images.
    `centre` is a SkyCoord or (ra, dec); without it and the size, the well-covered area is taken. `wcs` and `shape`
    give any other grid.

    `psf` is a photutils model, an array on the exposures' pixels, (array, oversampling) or a file; or a list with one
    for each exposure. `target_psf` is an image for the coadd's PSF: a file, or (array, pixel in arcsec).

    Other keywords are config keys. The config and the blocks are kept in `folder`, if one is given, and a second call
    resumes there, or starts again with `overwrite`.
    """
    from mpimcom.mosaic.other_grids import OtherGrid
    from mpimcom.notebook.staging import Staging

    given = upper_keys(settings.items())
    wcs = given.get("OUTWCS") if wcs is None else wcs
    if (wcs is None and shape is not None) or (wcs is not None and (centre is not None or size_arcsec is not None)):
        raise ConfigError("give either wcs and shape, or centre and size_arcsec")
    grid, size = None if wcs is None else OtherGrid.of(wcs, shape), _size(size_arcsec)
    if centre is not None:
        given["CTR"] = [float(angles[0]) for angles in sky_places(centre)] if hasattr(centre, "icrs") else centre
    with ExitStack() as stack:
        home = Path(folder if folder is not None else stack.enter_context(tempfile.TemporaryDirectory())).absolute()
        staging = Staging(home)
        stack.enter_context(plain_speech(lambda: staging.names | ({} if folder else {f"{home}/": ""})))
        try:
            source, psfs = staging.source(files, psf)
            target = {} if target_psf is None else {"OUTPSFIMAGE": staging.target(target_psf)}
            config = _proposed(source, {"OUT": str(home / "coadd")} | psfs | target | given, size, grid)
            _run(config, wanted_blocks(config), Team(), RunOptions(overwrite=overwrite, threads=threads))
        except ConfigError:
            staging.discard()
            raise
        mosaic = Mosaic(config)
        if folder is not None:
            _keep_config(home / "config.json", mosaic.ledger.config, overwrite)
        if grid:
            return mosaic.image(wcs=grid.wcs, shape=grid.shape)
        return mosaic.image(mosaic.window_at(*config.centre, size[0]) if size else None)


def _size(side: Any) -> tuple[float, float] | None:
    try:
        return None if side is None else (float(side.to_value("arcsec") if hasattr(side, "unit") else side),) * 2
    except (TypeError, ValueError):
        raise ConfigError(f"size_arcsec must be one number, not {side!r}") from None


def _proposed(source: Path, given: Settings, size: tuple[float, float] | None, grid: Any) -> Config:
    from mpimcom.mosaic.images import MAX_IMAGE_SIDE
    from mpimcom.planning.proposal import propose_bands

    (proposed,) = propose_bands(source, given, size, cover=grid and grid.field).values()
    config = load_config(proposed | given)
    if (side := config.blocks_per_side * config.output_size[0] * config.output_size[1]) > MAX_IMAGE_SIDE:
        raise ConfigError(f"the image would be {side} pixels wide; give a smaller size_arcsec, or use `mpimcom run`")
    return config


def _keep_config(path: Path, config: Config, overwrite: bool) -> None:
    """A file of that name is replaced only if it is the config of the blocks that have just been replaced."""
    if path.exists():
        try:
            if not (overwrite and read_settings(path).get("OUT") == config.out):
                return
        except MpimcomError:
            return
    write_text(path, format_settings(config.to_dict()))


def lightcurve(
    config: Config | PathLike | Mapping[str, Any], at: Any, *, template: Any = None, comm: Any = None
) -> Any:
    """Return an astropy table of the point-source flux in each exposure, over that in the coadd.

    `at` is a SkyCoord, (ra, dec) pairs, or a table with those columns. With `template`, a first and a last date, the
    fluxes are over those of the exposures that began between them. Every rank of `comm` must make the call.
    """
    from mpimcom.changes.curves import light_curves
    from mpimcom.changes.epochs import Epochs, template_dates

    (ra, dec), dates = sky_places(at), template_dates(template)
    with plain_speech(dict):
        return light_curves(Epochs.of(load_config(config), Team(comm)), ra, dec, dates)
