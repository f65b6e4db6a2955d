"""A first config for a folder of exposures."""

import logging
import math
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from mpimcom.arrays import Float64
from mpimcom.config.model import Config, Settings
from mpimcom.config.presets import recommended_target
from mpimcom.config.validation import make_config
from mpimcom.errors import InputError
from mpimcom.geometry.sphere import Projection, separation_deg, sky_angles
from mpimcom.geometry.window import Window
from mpimcom.inputs.coverage import Coverage
from mpimcom.inputs.exposure import Exposure
from mpimcom.inputs.fits_images import locate
from mpimcom.inputs.footprints import Footprints
from mpimcom.inputs.formats import FORMATS
from mpimcom.inputs.index import Index
from mpimcom.inputs.psf_sources import psf_files
from mpimcom.instrument import FILTERS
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


def _largest_set(folder: Path, given: Mapping[str, Any]) -> tuple[Config, list[Exposure]]:
    """Return the format and band with the most exposures."""
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder")
    settings = PLACEHOLDERS | {name: given[name] for name in ("FILTER", "OUT", "OBSFILE") if name in given}
    bands = [make_config(settings).filter] if "FILTER" in given else _IMAGING
    has_asdf, sets = any(folder.glob("*.asdf")), []
    for name, kind in FORMATS.items():
        for band in bands if has_asdf or name in ("dc2_imsim", "anlsim") else ():
            config = make_config(settings | {"INDATA": [str(folder), name], "FILTER": band})
            with suppress(InputError):
                sets.append((config, kind.find(config)))
    sets = sorted((each for each in sets if each[1]), key=lambda each: -len(each[1]))
    if not sets:
        raise InputError(f"{folder}: holds no exposure of a known format{' in that band' * ('FILTER' in given)}")
    if others := [f"{config.filter_name} ({len(found)})" for config, found in sets[1:]]:
        log.info("also found %s; choose a band with --set FILTER=NAME", ", ".join(others))
    return sets[0]


def _field(footprints: Footprints) -> tuple[Float64, float, int]:
    """Return the centre and side in arcsec of the well-covered area, and its greatest depth."""
    centres = footprints.corners.mean(1)
    centres = centres[np.isfinite(centres[:, 0])]
    near = [separation_deg(centres, centre) < _FIELD_DEG for centre in centres[:: 1 + len(centres) // 200]]
    centres = centres[max(near, key=np.sum)]
    middle = centres.mean(0) / np.linalg.norm(centres.mean(0))
    half = int(3600 * separation_deg(centres, middle).max() + 350)
    plane = Projection(*map(float, sky_angles(middle)), pixel_arcsec=1.0)  # type: ignore[misc]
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
    for source in ((str(folder / "psf"), own, 8), (str(folder / "psf"), "piff", 8), (str(folder), "piff", 8)):
        if all(path.exists() for exposure in exposures for path in psf_files(source, exposure)):
            log.info("PSFs: %s files in %s, taken as oversampled 8 times", source[1], source[0])
            return list(source)
    log.info("PSFs: no files found, so GalSim's Roman model stands in")
    return ["", "galsim", 8]


def propose(folder: Path, given: Mapping[str, Any], side_arcsec: float | None = None) -> Settings:
    """`given` holds the keys that the user has set already."""
    config, exposures = _largest_set(folder, given)
    index = Index(config, 180, Outputs(config).exposure_index)
    footprints = index.complete([index.look(range(len(index)))])
    if footprints.errors:
        raise InputError(next(iter(footprints.errors.values())))
    centre, covered, depth = _field(footprints)
    side = side_arcsec or covered
    blocks = min(math.ceil(side / _BLOCK_ARCSEC), 256)
    log.info(
        "%d %s exposures in %s, up to %d deep, over about %.1f′ on a side",
        len(exposures), config.exposures[1], config.filter_name, depth, covered / 60,
    )  # fmt: skip
    mask = locate(folder / "permanent_mask.fits")
    return {
        "INDATA": list(config.exposures),
        "INPSF": _psf_source(folder, config, exposures),
        **({"PMASK": str(mask)} if mask.exists() else {}),
        **recommended_target(config.filter),
        "CTR": [round(float(angle), 6) for angle in sky_angles(centre)],
        "BLOCK": blocks,
        "OUTSIZE": [2 * math.ceil(side / blocks / _STAMP_ARCSEC / 2), 32, 0.0390625],
        "LAKERNEL": "Sky",
        "INPAD": 1.24,
        "OUT": config.out,
    }
