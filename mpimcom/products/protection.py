"""Keeping a command's output off the files that cannot be made again, or not cheaply."""

import os
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from astropy.io import fits

from mpimcom.config.model import Config
from mpimcom.config.parsing import read_settings
from mpimcom.errors import ConfigError, MpimcomError
from mpimcom.exposures.exposure import DEFAULT_BOUNDS
from mpimcom.exposures.fits_images import locate
from mpimcom.products.locations import BLOCK_ENDING
from mpimcom.products.paths import Outputs

_DATA_STARTS = (b"SIMPLE", b"\x1f\x8b")


def _is_same(path: Path, other: Path) -> bool:
    with suppress(OSError):
        return path.samefile(other)
    return False


def _lies_in(path: Path, folder: Path) -> bool:
    """Inputs are often links, so the file counts both where it is named and where it lies."""
    places = Path(os.path.realpath(path.parent), path.name), Path(os.path.realpath(path))
    return any(place.is_relative_to(os.path.realpath(folder)) for place in places)


def _role_by_name(path: Path, config: Config) -> str:
    outputs, stem = Outputs(config), Path(config.out)
    is_beside_blocks = os.path.realpath(path.parent) == os.path.realpath(stem.parent)
    if is_beside_blocks and re.fullmatch(rf"{re.escape(stem.name)}_\d\d+_\d\d+({BLOCK_ENDING}|\.h5)", path.name):
        return "one of the blocks, or its diagnostics"
    if is_beside_blocks and path.name == outputs.calibration.name:
        return "the mosaic's calibration"
    if is_beside_blocks and path.name == stem.name + "_psf.fits":
        return "the mosaic's PSF"
    if _lies_in(path, outputs.state):
        return "among the run's checkpoints"
    if not path.is_dir() and any(
        name and _is_same(path, locate(Path(name)))
        for name in (config.pointing_table, config.permanent_mask, config.exposures[0], config.psf_source[0])
    ):
        return "an input"
    return ""


def _fits_role(path: Path, is_among_inputs: bool) -> str:
    with suppress(Exception), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with open(path, "rb") as stream, fits.open(stream) as hdus:
            if "LAYER" in hdus[0].header or "PRODUCT" in hdus[0].header:  # made from blocks, and easy to make again
                return ""
            if "CONFIG" in hdus and len(hdus[0].shape) == 4:
                return "a block"
            is_detector = any(hdu.is_image and tuple(hdu.shape[-2:]) == DEFAULT_BOUNDS.shape for hdu in hdus)
            if is_detector or "INSTRUME" in hdus[0].header:
                return "an input"
            if re.fullmatch(r"(blocks|(histogram|spectrum|stars|statistics|correlations)_.*)\.fits", path.name):
                return ""
    return "an input" if is_among_inputs else ""


def _role_by_content(path: Path, configs: Sequence[Config], may_be_config: bool) -> str:
    with open(path, "rb") as stream:
        start = stream.read(8)
    if start.startswith(b"#ASDF"):
        return "an input"
    if start.startswith(_DATA_STARTS):
        sources = [
            each for config in configs for each in (config.exposures, config.psf_source, config.drawing_psf_source)
        ]
        return _fits_role(path, any(source and source[0] and _lies_in(path, Path(source[0])) for source in sources))
    with suppress(MpimcomError):
        if "PRODUCTS" in (settings := read_settings(path)):
            return "an association"
        if not may_be_config and "INDATA" in settings:
            return "a config"
    return ""


def require_replaceable(
    path: Path, configs: Sequence[Config], sources: Sequence[Path] = (), may_be_config: bool = False
) -> None:
    """Refuse a block, a config or an input, of these runs or of any other."""
    role = next(filter(None, (_role_by_name(path, config) for config in configs)), "")
    with suppress(OSError):
        if not role and path.is_file():
            role = _role_by_content(path, configs, may_be_config)
            role = role or ("what this command reads" if any(_is_same(path, source) for source in sources) else "")
    if role:
        raise ConfigError(f"--output: {path} is {role}, and will not be replaced; name another file")
