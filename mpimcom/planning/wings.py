"""Settings that follow from how far the PSFs reach."""

import math
from contextlib import closing, suppress

import numpy as np

from mpimcom.config.model import DEFAULT_NATIVE_ARCSEC, Config, Settings
from mpimcom.errors import InputError
from mpimcom.geometry.sphere import dot, unit_vectors
from mpimcom.index.footprints import Footprints
from mpimcom.instruments.psf_sources import load_psf
from mpimcom.psf.model import NEGLIGIBLE_LIGHT

_SAMPLED = 3  # exposures, nearest the mosaic's centre
_LIGHT_BEYOND_MARGIN = 3e-4
_TAPER_ARCSEC = 1.0
_TILE_PER_MARGIN = 4.3
_WIDEST_PSF, _WIDEST_MARGIN_ARCSEC = 256, 20.0


def uses_sky_model(config: Config) -> bool:
    return config.kernel == "Sky" or config.splits_psf or "outliers" in config.cleaning


def settings_for_wings(config: Config, footprints: Footprints) -> Settings:
    """NPIXPSF, SKYMARGIN and SKYTILE for the whole PSF, as far as the user has left them open. None is ever lowered."""
    nearness = np.nan_to_num(dot(footprints.corners.mean(1), unit_vectors(*config.centre)), nan=-2)
    whole = bright = 0.0
    for place in np.argsort(-nearness, kind="stable")[:_SAMPLED].tolist():
        with suppress(InputError), closing(footprints[place].exposure(config)) as exposure:
            psf = load_psf(config.psf_source, exposure)
            whole, bright = max(whole, psf.reach(NEGLIGIBLE_LIGHT)), max(bright, psf.reach(_LIGHT_BEYOND_MARGIN))
    found: Settings = {}
    side = config.psf_side
    if config.kernel == "Sky" and "NPIXPSF" in config.open_keys and not config.psf_circular:
        side = found["NPIXPSF"] = min(max(side, 16 * math.ceil(whole / 8)), _WIDEST_PSF)
    if "SKYMARGIN" in config.open_keys:
        reach = min(bright, side / 2) if config.kernel == "Sky" else bright
        scale = config.native_arcsec / DEFAULT_NATIVE_ARCSEC
        needed = scale * math.ceil(2 * (reach * DEFAULT_NATIVE_ARCSEC + _TAPER_ARCSEC)) / 2
        found["SKYMARGIN"] = min(max(config.margin_arcsec, needed), scale * _WIDEST_MARGIN_ARCSEC)
        if "SKYTILE" in config.open_keys:
            found["SKYTILE"] = float(
                max(config.tile_arcsec, scale * round(_TILE_PER_MARGIN * found["SKYMARGIN"] / scale))
            )
    return found
