"""Compressing blocks, without ever replacing what could not be made again."""

import os
from pathlib import Path

from mpimcom.errors import ConfigError, InputError
from mpimcom.products.block import Block
from mpimcom.products.compressed.compression import compress_block
from mpimcom.products.paths import COMPRESSED_ENDING


def twin_name(block: Block) -> str:
    """The block's own name, with the ending of a compressed one."""
    name = block.path.name
    for ending in (".gz", ".fits", ".fit", ".cpr", "_map"):
        name = name.removesuffix(ending)
    return name + COMPRESSED_ENDING


def _is_made_already(block: Block, path: Path) -> bool:
    """Raise ConfigError if the file that is there must be kept."""
    is_local = isinstance(block.path, Path)
    if is_local and os.path.samefile(path, block.path):
        if block.codes:
            return True
        raise ConfigError(f"--output: {path} is the block itself, and will not be replaced; name another file")
    try:
        (old := Block(path)).verify()
    except InputError:
        if path.name == twin_name(block):  # what a damaged copy of this very block would be called
            return False
        raise ConfigError(f"--output: {path} exists, and will not be replaced; name another file") from None
    is_same_place = old.header["CRPIX1"] == block.header["CRPIX1"] and old.header["CRPIX2"] == block.header["CRPIX2"]
    if not (is_same_place and old.settings == block.settings and old.content_id == block.content_id):
        raise ConfigError(f"{path} holds another coadd than {block.path}, and will not be replaced; move it away")
    return old.header.get("SHAREDOF") == block.header.get("SHAREDOF")


def archive(block: Block, path: Path) -> dict[str, float] | None:
    """Return the greatest error added to each coded layer, or None if `path` holds this block already."""
    if not path.name.endswith(COMPRESSED_ENDING):
        raise ConfigError(f"--output: {path} must end in {COMPRESSED_ENDING}, by which readers know a compressed block")
    if path.exists() and _is_made_already(block, path):
        return None
    return compress_block(block, path)
