"""The functions behind `import mpimcom`."""

import os
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from mpimcom.config.model import Config
from mpimcom.config.parsing import format_settings, upper_keys
from mpimcom.errors import ConfigError, MpimcomError
from mpimcom.exposures.associations import association_text
from mpimcom.files import write_text
from mpimcom.geometry.block import block_number
from mpimcom.mosaic.mosaic import Mosaic
from mpimcom.parallel.team import Team
from mpimcom.planning.settings import load_config
from mpimcom.products.block import Block
from mpimcom.products.paths import Outputs
from mpimcom.run.job import Job, RunOptions

PathLike = str | os.PathLike[str]


def _run(config: Config, numbers: Sequence[int], world: Team, options: RunOptions) -> None:
    for outcome in Job(config, world, options).run(numbers):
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


def _as_source(files: PathLike | Iterable[PathLike], folder: Path) -> Path:
    """A folder or an association. Other files are listed in one of our own."""
    if isinstance(files, str | os.PathLike):
        if Path(files).suffix.lower() != ".asdf":
            return Path(files)
        files = [files]
    if not (members := [Path(file) for file in files]):
        raise ConfigError("no files were given to coadd")
    write_text(folder / "coadd_asn.json", association_text("coadd", members))
    return folder / "coadd_asn.json"


def coadd(
    files: PathLike | Iterable[PathLike],
    centre: Any = None,
    size_arcsec: float | None = None,
    *,
    folder: PathLike | None = None,
    threads: int = 1,
    **settings: Any,
) -> Any:
    """Coadd Level 2 files, a folder of exposures or an association, and return what `Mosaic.image` does.

    `centre` is a SkyCoord or (ra, dec); without it and the size, the well-covered area is taken. Keywords are
    config keys. The config and the blocks are kept in `folder`, if one is given, and a second call resumes there.
    """
    from mpimcom.mosaic.images import MAX_IMAGE_SIDE
    from mpimcom.planning.proposal import propose

    with ExitStack() as stack:
        home = Path(folder if folder is not None else stack.enter_context(tempfile.TemporaryDirectory())).absolute()
        given = {"OUT": str(home / "coadd"), **upper_keys(settings.items())}
        if centre is not None:
            given["CTR"] = [centre.icrs.ra.deg, centre.icrs.dec.deg] if hasattr(centre, "icrs") else centre
        config = load_config(propose(_as_source(files, home), given, size_arcsec) | given)
        if (side := config.blocks_per_side * config.output_size[0] * config.output_size[1]) > MAX_IMAGE_SIDE:
            raise ConfigError(
                f"the image would be {side} pixels wide; give a smaller size_arcsec, or use `mpimcom run`"
            )
        _run(config, range(config.blocks_per_side**2), Team(), RunOptions(threads=threads))
        mosaic = Mosaic(config)
        if folder is not None and not (home / "config.json").exists():
            write_text(home / "config.json", format_settings(mosaic.ledger.config.to_dict()))
        window = mosaic.window_at(*config.centre, size_arcsec) if size_arcsec else mosaic.first.cell_pixels
        return mosaic.image(window)
