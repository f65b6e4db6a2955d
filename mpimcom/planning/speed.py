"""The Sky kernel's settings that only change its speed and memory, as far as the user has left them open."""

import math

from mpimcom.config.model import Config, Settings
from mpimcom.geometry.block import geometry_of
from mpimcom.index.coverage import Coverage
from mpimcom.index.footprints import Footprints
from mpimcom.planning.survey import input_region

_TOLERANCE, _REAL_TOLERANCE = 1e-4, 5e-3  # the second for other instruments, whose PSFs are known only to a percent
_TILE_ARCSEC = 28.0  # wider tiles spend less on margins, but as much more on cache misses
_DEEP = 12  # exposures, beyond which such a tile takes too much memory
_MOST_TILE_PIXELS = 3.5e6  # of all its exposures, which take about 0.7 GiB
_NARROWEST_TILE_ARCSEC = 10.0  # its margins already take two thirds of the time


def settings_for_speed(config: Config, footprints: Footprints, chosen: Settings) -> Settings:
    """`chosen` are the settings that the PSFs call for."""
    found: Settings = {"SKYRTOL": _REAL_TOLERANCE if config.native_pixel else _TOLERANCE}
    middle = geometry_of(config, (config.blocks_per_side + 1) * (config.blocks_per_side // 2))
    depths = Coverage(footprints, geometry_of(config, 0).projection).survey(input_region(config, middle))[1]
    if depths.max() <= _DEEP:
        found["SKYTILE"] = max(
            middle.scaled_arcsec(_TILE_ARCSEC * (1.6 if config.native_pixel else 1)), chosen.get("SKYTILE", 0)
        )
    elif "SKYTILE" not in chosen:
        side = config.native_arcsec * math.sqrt(_MOST_TILE_PIXELS / depths.max()) - 2 * config.margin_arcsec
        found["SKYTILE"] = min(max(round(side, 1), middle.scaled_arcsec(_NARROWEST_TILE_ARCSEC)), config.tile_arcsec)
    return {key: value for key, value in found.items() if key in config.open_keys and config.kernel == "Sky"}
