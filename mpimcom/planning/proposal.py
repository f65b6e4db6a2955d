"""A first config for a folder of exposures, or for an association."""

import logging
import math
import re
from collections.abc import Mapping
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from mpimcom.arrays import Float64
from mpimcom.config.model import Config, Settings
from mpimcom.config.presets import recommended_target
from mpimcom.config.validation import make_config
from mpimcom.errors import ConfigError, InputError
from mpimcom.exposures.associations import read_association, require_members
from mpimcom.exposures.exposure import Exposure
from mpimcom.exposures.fits_images import locate
from mpimcom.geometry.sphere import Projection, separation_deg, sky_angles
from mpimcom.geometry.window import Window
from mpimcom.index.coverage import Coverage
from mpimcom.index.footprints import Footprints
from mpimcom.index.index import Index
from mpimcom.instruments.formats import FORMATS
from mpimcom.instruments.psf_sources import psf_files
from mpimcom.instruments.roman.facts import FILTERS, MISSION_FILTERS
from mpimcom.instruments.roman.identity import stated_identity
from mpimcom.instruments.roman.psf_libraries import LIBRARIES
from mpimcom.instruments.roman.skycells import skycell_settings
from mpimcom.products.paths import Outputs

log = logging.getLogger(__name__)

PLACEHOLDERS = {
    "INDATA": ["in", "anlsim"], "FILTER": "H158", "INPSF": ["", "galsim", 8], "CTR": [0, 0], "BLOCK": 1,
    "OUTSIZE": [48, 32, 0.0390625], "OUT": "out/coadd",
}  # fmt: skip
_IMAGING = [code for code, name in enumerate(FILTERS) if name not in ("PRSM", "DARK", "GRSM")]
_STAMP_ARCSEC, _BLOCK_ARCSEC = 1.25, 60.0
_FIELD_DEG = 2.0  # exposures further than this from the busiest place are another field
_SAMPLES = 128


def _agreeing(config: Config, exposures: list[Exposure]) -> int:
    """How many are in the band by their own account, which outranks their names."""
    if config.exposures[1] != "roman_l2":
        return len(exposures)
    return sum(stated_identity(each.path).filter in ("", MISSION_FILTERS[config.filter]) for each in exposures)


def _largest_set(source: Path, given: Mapping[str, Any]) -> tuple[Config, list[Exposure]]:
    """Return the format and band with the most exposures."""
    settings = PLACEHOLDERS | {name: given[name] for name in ("FILTER", "OUT", "OBSFILE") if name in given}
    bands = [make_config(settings).filter] if "FILTER" in given else _IMAGING
    formats = (
        ["roman_l2"] if source.is_file() else [*FORMATS] if any(source.glob("*.asdf")) else ["dc2_imsim", "anlsim"]
    )
    sets = []
    for name, band in product(formats, bands):
        config = make_config(settings | {"INDATA": [str(source), name], "FILTER": band})
        with suppress(InputError):
            if count := _agreeing(config, found := FORMATS[name].find(config)):
                sets.append((count, config, found))
    if not sets:
        raise InputError(f"{source}: holds no exposure of a known format{' in that band' * ('FILTER' in given)}")
    (_, config, found), *rest = sorted(sets, key=lambda each: -each[0])
    if others := [f"{other.filter_name} ({count})" for count, other, _ in rest]:
        log.info("also found %s; choose a band with --set FILTER=NAME", ", ".join(others))
    return config, found


def _field(footprints: Footprints) -> tuple[Float64, float, int]:
    """Return the centre and side in arcsec of the well-covered area, and its greatest depth."""
    centres = footprints.corners.mean(1)
    centres = centres[np.isfinite(centres[:, 0])]
    near = [separation_deg(centres, centre) < _FIELD_DEG for centre in centres[:: 1 + len(centres) // 200]]
    centres = centres[max(near, key=np.sum)]
    middle = centres.mean(0) / np.linalg.norm(centres.mean(0))
    half = int(3600 * separation_deg(centres, middle).max() + 350)
    ra, dec = map(float, sky_angles(middle))
    plane = Projection(ra, dec, pixel_arcsec=1.0)
    counts = Coverage(footprints, plane).survey(Window(-half, half, -half, half), _SAMPLES)[1]
    step = 2 * half / _SAMPLES
    good, deepest = (
        (np.argwhere(counts >= least) + 0.5) * step - half for least in (min(3, counts.max()), counts.max())
    )
    centre = good.mean(0)
    if np.linalg.norm(good - centre, axis=1).min() > step:  # the middle of the field is a gap
        centre = deepest[np.linalg.norm(deepest - centre, axis=1).argmin()]
    return plane.to_sky(centre[1], centre[0]), step * math.sqrt(len(good)), int(counts.max())


def _psf_source(folder: Path, config: Config, exposures: list[Exposure]) -> list[Any]:
    own = "L2_2506" if config.exposures[1] == "roman_l2" else config.exposures[1]
    for name, place in product((own, "piff", *LIBRARIES), (folder / "psf", folder)):
        source = str(place), name, 6 if name in LIBRARIES else 8
        with suppress(InputError):
            if all(path.exists() for exposure in exposures for path in psf_files(source, exposure)):
                log.info("PSFs: %s files in %s, taken as oversampled %d times", name, place, source[2])
                return list(source)
    log.info("PSFs: no files found, so GalSim's Roman model stands in")
    return ["", "galsim", 8]


def _own_grid(config: Config, footprints: Footprints, side_arcsec: float | None) -> Settings:
    centre, covered, depth = _field(footprints)
    log.info(
        "%d %s exposures in %s, up to %d deep, over about %.1f′ on a side",
        len(footprints), config.exposures[1], config.filter_name, depth, covered / 60,
    )  # fmt: skip
    side = side_arcsec or covered
    blocks = min(math.ceil(side / _BLOCK_ARCSEC), 256)
    return {
        "CTR": [round(float(angle), 6) for angle in sky_angles(centre)],
        "BLOCK": blocks,
        "OUTSIZE": [2 * math.ceil(side / blocks / _STAMP_ARCSEC / 2), 32, 0.0390625],
    }


def _from_association(path: Path, side_arcsec: float | None) -> Settings:
    """Its product's name, and its skycell's grid."""
    association = read_association(path)
    require_members(path, association.members)
    name = re.sub(r"[^\w.+-]", "_", association.product).removesuffix("_coadd.asdf").lstrip(".")[:180]
    settings: Settings = {"OUT": f"out/{name or 'coadd'}"}
    has_numbers = association.skycell is not None and association.skycell.keys() != {"name"}
    if association.skycell and has_numbers:
        if side_arcsec:
            raise ConfigError(f"{path}: its skycell sets the mosaic's size, so --size cannot")
        log.info("%d members, on the grid of skycell %s", len(association.members), association.skycell_name)
        return settings | skycell_settings(association.skycell, path)
    if association.skycell_name:
        log.warning("%s: has no skycell_wcs_info for %s, so the grid is mpimcom's own", path, association.skycell_name)
    return settings


def propose(source: Path, given: Mapping[str, Any], side_arcsec: float | None = None) -> Settings:
    """`source` is a folder or an association, and `given` holds the keys that the user has set already."""
    if not source.exists():
        raise InputError(f"{source}: no such folder or association")
    if side_arcsec is not None and not 1 <= side_arcsec <= 1e5:
        raise ConfigError(f"the mosaic's size must be from 1 to 100,000 arcsec, not {side_arcsec:g}")
    listed = _from_association(source, side_arcsec) if source.is_file() else {}
    config, exposures = _largest_set(source, {**listed, **given})
    index = Index(config, 180, Outputs(config).exposure_index)
    footprints = index.complete([index.look(range(len(index)))])
    if footprints.errors or len(footprints.left_out) == len(footprints):
        raise InputError(next(iter((footprints.errors or footprints.left_out).values())))
    folder = exposures[0].folder
    kernel = make_config(PLACEHOLDERS | {"LAKERNEL": given.get("LAKERNEL", "Sky")}).kernel
    mask = locate(folder / "permanent_mask.fits")
    return {
        "INDATA": list(config.exposures),
        "INPSF": given.get("INPSF") or _psf_source(folder, config, exposures),
        **({"PMASK": str(mask)} if mask.exists() else {}),
        **recommended_target(config.filter, kernel),
        **(listed if "SKYCELL" in listed else _own_grid(config, footprints, side_arcsec)),
        "LAKERNEL": "Sky",
        "INPAD": 1.24,
        "OUT": config.out,
    }
