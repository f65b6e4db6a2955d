"""Telling what a folder or an association holds, for `init`."""

import logging
import math
from collections import defaultdict
from collections.abc import Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from mpimcom.config.bands import FILTERS, MISSION_FILTERS, filter_code, plain_band
from mpimcom.config.model import Config, Settings
from mpimcom.config.validation import make_config
from mpimcom.errors import InputError
from mpimcom.exposures.associations import listed_files
from mpimcom.exposures.astrometry import corners_of, pixel_sides_arcsec
from mpimcom.exposures.exposure import Exposure
from mpimcom.exposures.fits_exposure import FitsExposure
from mpimcom.exposures.fits_headers import FITS_NAME
from mpimcom.exposures.fits_images import locate
from mpimcom.files import is_input_file
from mpimcom.instruments.formats import FORMATS, fits_readers
from mpimcom.instruments.psf_sources import psf_files
from mpimcom.instruments.roman.identity import stated_identity
from mpimcom.instruments.roman.psf_libraries import LIBRARIES

log = logging.getLogger(__name__)

PLACEHOLDERS = {
    "INDATA": ["in", "anlsim"], "FILTER": "H158", "INPSF": ["", "galsim", 8], "CTR": [0, 0], "BLOCK": 1,
    "OUTSIZE": [48, 32, 0.0390625], "OUT": "out/coadd",
}  # fmt: skip
_IMAGING = [code for code, name in enumerate(FILTERS) if name not in ("PRSM", "DARK", "GRSM")]
_LENSING_BANDS = ("Y106", "J129", "H158", "F184")
_NOMINAL_WITHIN = 0.12  # the share by which pixels may differ from an instrument's nominal size


@dataclass(frozen=True)
class ExposureSet:
    """The exposures of one instrument in one band. `settings` are the keys that say how to read them."""

    camera: str
    band: str
    count: int
    settings: Settings

    def has_band(self, name: object) -> bool:
        if "NATIVEPIX" in self.settings:
            return plain_band(name) == self.band
        with suppress(ValueError):
            return FILTERS[filter_code(name)] == self.band
        return False


def _agreeing(config: Config, exposures: list[Exposure]) -> int:
    """How many are in the band by their own account, which outranks their names."""
    if config.exposures[1] != "roman_l2":
        return len(exposures)
    own = "", MISSION_FILTERS[int(config.filter)]
    return sum(stated_identity(each.path).filter in own for each in exposures)


def _roman_sets(source: Path, given: Mapping[str, Any]) -> list[ExposureSet]:
    has_asdf = any(path.suffix.lower() == ".asdf" for path in listed_files(source, r"(?i).*\.asdf"))
    if is_input_file(source):
        formats = ["roman_l2"] if has_asdf else []
    else:
        formats = ["dc2_imsim", "anlsim", *(["L2_2506", "roman_l2"] if has_asdf else [])]
    settings, sets = PLACEHOLDERS | {name: given[name] for name in ("OUT", "OBSFILE") if name in given}, []
    for name, band in product(formats, _IMAGING):
        own = {"INDATA": [str(source), name], "FILTER": band}
        config = make_config(settings | own)
        with suppress(InputError):
            if count := _agreeing(config, FORMATS[name].find(config)):
                sets.append(ExposureSet(f"Roman ({name})", FILTERS[band], count, own))
    return sets


def _fits_set(name: str, reader: type[FitsExposure], source: Path, band: str, paths: list[Path]) -> ExposureSet:
    """A file or two tell the size of the pixels and their unit."""
    own: Settings = {"INDATA": [str(source), name], "FILTER": band, "NATIVEPIX": 0.11}
    config = make_config(PLACEHOLDERS | own)
    with closing(reader(config, 0, 1, paths[0])) as exposure:
        sides, unit = pixel_sides_arcsec(exposure, corners_of(exposure)), exposure.unit
    side, nominal = math.sqrt(np.mean(sides[0:4:2]) * np.mean(sides[1:4:2])), reader.instrument.pixel_arcsec
    own["NATIVEPIX"] = nominal if abs(side / nominal - 1) < _NOMINAL_WITHIN else float(f"{side:.3g}")
    return ExposureSet(reader.instrument.name, band, len(paths), own | ({} if unit == "nJy" else {"FLUXUNIT": unit}))


def _fits_sets(source: Path) -> list[ExposureSet]:
    paths, sets, refusals = listed_files(source, FITS_NAME), [], []
    for name, reader in fits_readers().items():
        try:
            files = reader.usable_files(reader.chosen_files(paths))
        except InputError as refusal:
            refusals.append(refusal)
            continue
        by_band = defaultdict(list)
        for path, file in files.items():
            by_band[plain_band(reader.band_of(file.cards()))].append(path)
        sets += [_fits_set(name, reader, source, band, each) for band, each in by_band.items()]
        paths = [path for path in paths if path not in files]
    if refusals and not sets:
        raise refusals[0]
    return sets


def exposure_sets(source: Path, given: Mapping[str, Any]) -> list[ExposureSet]:
    """Return the sets of the instrument that has the most exposures, the largest first."""
    sets = sorted(_roman_sets(source, given) or _fits_sets(source), key=lambda each: -each.count)
    if "FILTER" in given:
        sets.sort(key=lambda each: not each.has_band(given["FILTER"]))
    if not sets:
        raise InputError(f"{source}: holds no exposure of a known format")
    if others := dict.fromkeys(each.camera for each in sets if each.camera != sets[0].camera):
        log.warning(
            "%s: taking the exposures of %s, and not those of %s; a mosaic has one instrument",
            source, sets[0].camera, " or ".join(others),
        )  # fmt: skip
    return [each for each in sets if each.camera == sets[0].camera]


def keeps_its_target(config: Config, depth: int) -> bool:
    """Whether a survey has set the band's target PSF, for about this depth."""
    return isinstance(config.filter, int) and (config.filter_name in _LENSING_BANDS or depth <= 8) and depth >= 1


def files_beside(config: Config, exposures: list[Exposure]) -> Settings:
    """The PSFs and the mask that lie with the exposures, or else the instrument's default."""
    if isinstance(config.filter, str):
        return {"INPSF": "stars"}
    folder, own = exposures[0].folder, "L2_2506" if config.exposures[1] == "roman_l2" else config.exposures[1]
    mask = locate(folder / "permanent_mask.fits")
    found = {"PMASK": str(mask)} if mask.exists() else {}
    for name, place in product((own, "piff", *LIBRARIES), (folder / "psf", folder)):
        source = str(place), name, 6 if name in LIBRARIES else 8
        with suppress(InputError):
            if all(path.exists() for exposure in exposures for path in psf_files(source, exposure)):
                return {"INPSF": list(source)} | found
    return {"INPSF": "roman"} | found
