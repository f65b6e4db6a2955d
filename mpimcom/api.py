"""The functions behind `import mpimcom`."""

import os
from typing import Any

from mpimcom.config.model import Config
from mpimcom.errors import MpimcomError
from mpimcom.geometry.block import block_number
from mpimcom.parallel.team import Team
from mpimcom.products.block import Block
from mpimcom.products.paths import Outputs
from mpimcom.run.job import Job, RunOptions


def open_block(path: str | os.PathLike[str]) -> Block:
    """Open a block that mpimcom or PyIMCOM wrote: plain or compressed, from a file, https:// or s3://."""
    return Block(path)


def coadd_block(
    config: Config, block: int | tuple[int, int] = 0, *, comm: Any = None, overwrite: bool = False, threads: int = 1
) -> Block:
    """Coadd one block, given by number or as (bx, by), write it under OUT and return it.

    A finished block is returned as it is, and a half-done one resumes. Every rank of `comm`, an mpi4py
    communicator, must make the call.
    """
    options = RunOptions(overwrite=overwrite, threads=threads)
    (outcome,) = Job(config, Team(comm), options).run([block_number(config, block)])
    if not outcome.ending.has_block:
        raise MpimcomError(outcome.detail or f"block {block} is {outcome.ending}")
    return Block(Outputs(config).finished()[outcome.number])
