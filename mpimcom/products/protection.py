"""Keeping a command's output off the files that cannot be made again, or not cheaply."""

import os
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from mpimcom.config.model import Config
from mpimcom.config.parsing import read_settings
from mpimcom.errors import ConfigError, MpimcomError, reading
from mpimcom.exposures.associations import read_association
from mpimcom.exposures.fits_images import locate, open_fits
from mpimcom.files import file_stamp
from mpimcom.products.locations import BLOCK_ENDING
from mpimcom.products.paths import Outputs, stellar_psf_path

_FITS_STARTS = (b"SIMPLE", b"\x1f\x8b", b"BZh")
_ANALYSIS_TABLE = r"(blocks|(histogram|spectrum|stars|statistics|correlations)_.*)\.fits"


def _is_same(path: Path, other: Path) -> bool:
    with suppress(OSError):
        return path.samefile(other)
    return False


def _lies_in(path: Path, folder: Path) -> bool:
    """Inputs are often links, so the file counts both where it is named and where it lies."""
    named = Path(os.path.realpath(path.parent), path.name)
    return any(each.is_relative_to(os.path.realpath(folder)) for each in (named, Path(os.path.realpath(path))))


@lru_cache(maxsize=8)
def _members(association: Path, stamp: tuple[int, ...]) -> list[Path]:
    try:
        return [member for member in read_association(association).members if isinstance(member, Path)]
    except MpimcomError:
        return []


def _named_inputs(config: Config) -> list[Path]:
    """Return the files that a config names, itself or through its association."""
    files = [locate(path) for path in config.input_paths]
    if isinstance(source := config.source, Path) and source.is_file():
        files += _members(source.absolute(), tuple(file_stamp(source)))
    return files


def _role_by_name(path: Path, config: Config) -> str:
    outputs = Outputs(config)
    stem = Path(config.out)
    if os.path.realpath(path.parent) == os.path.realpath(stem.parent):
        if re.fullmatch(rf"{re.escape(stem.name)}_\d\d+_\d\d+({BLOCK_ENDING}|\.h5)", path.name):
            return "one of the blocks, or its diagnostics"
        if path.name == outputs.calibration.name:
            return "the mosaic's calibration"
        if path.name == stellar_psf_path(config.out).name:
            return "the mosaic's PSF"
    if _lies_in(path, outputs.state):
        return "among the run's checkpoints"
    if path.is_file() and any(_is_same(path, file) for file in _named_inputs(config)):
        return "an input"
    return ""


def _fits_role(path: Path, is_among_inputs: bool) -> str:
    """Any image that mpimcom did not write may be an exposure, of this run or of another."""
    with suppress(MpimcomError), open_fits(path) as hdus, reading(path), warnings.catch_warnings(action="ignore"):
        cards = hdus[0].header
        if "MPIMPSF" in cards:
            return "a mosaic's PSF"
        is_product = "LAYER" in cards or "PRODUCT" in cards or re.fullmatch(_ANALYSIS_TABLE, path.name)
        if is_product and "INSTRUME" not in cards:  # it is made from blocks, and is easy to make again
            return ""
        if "CONFIG" in hdus and len(hdus[0].shape) == 4:
            return "a block"
        if any(hdu.is_image and hdu.shape for hdu in hdus):
            return "an input" if is_among_inputs else "an image that mpimcom did not write"
    return "an input" if is_among_inputs else ""


def is_foreign_image(path: Path) -> bool:
    """Return whether a FITS file holds an image, and is anything but mpimcom's measured PSFs."""
    return _fits_role(path, is_among_inputs=False) not in ("", "a mosaic's PSF")


def _role_by_content(path: Path, configs: Sequence[Config], may_be_config: bool) -> str:
    with open(path, "rb") as stream:
        start = stream.read(8)
    if start.startswith(b"#ASDF"):
        return "an input"
    if start.startswith(_FITS_STARTS):
        folders = (folder for config in configs for folder in config.input_paths)
        return _fits_role(path, any(_lies_in(path, folder) for folder in folders))
    with suppress(MpimcomError):
        if "PRODUCTS" in (settings := read_settings(path)):
            return "an association"
        if not may_be_config and "INDATA" in settings:
            return "a config"
    return ""


def require_replaceable(
    path: Path, configs: Sequence[Config], sources: Sequence[object] = (), may_be_config: bool = False
) -> None:
    """Refuse a block, a config or an input, of these runs or of any other. `sources` are what the command reads."""
    role = next(filter(None, (_role_by_name(path, config) for config in configs)), "")
    with suppress(OSError):
        if not role and path.is_file():
            role = _role_by_content(path, configs, may_be_config)
            is_source = any(isinstance(source, Path) and _is_same(path, source) for source in sources)
            role = role or ("what this command reads" if is_source else "")
    if role:
        raise ConfigError(f"--output: {path} is {role}, and will not be replaced; name another file")
