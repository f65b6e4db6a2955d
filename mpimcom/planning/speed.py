"""The Sky kernel's settings that only change its speed, as far as the user has left them open."""

from mpimcom.config.model import Config, Settings
from mpimcom.geometry.block import geometry_of
from mpimcom.index.coverage import Coverage
from mpimcom.index.footprints import Footprints
from mpimcom.planning.survey import input_region

_TOLERANCE, _REAL_TOLERANCE = 1e-4, 5e-3  # the second for other instruments, whose PSFs are known only to a percent
_TILE_ARCSEC = 28.0  # wider tiles spend less on margins, but as much more on cache misses
_DEEP = 12  # exposures, beyond which such a tile takes too much memory


def settings_for_speed(config: Config, footprints: Footprints, chosen: Settings) -> Settings:
    """`chosen` are the settings that the PSFs call for."""
    found: Settings = {"SKYRTOL": _REAL_TOLERANCE if config.native_pixel else _TOLERANCE}
    middle = geometry_of(config, (config.blocks_per_side + 1) * (config.blocks_per_side // 2))
    depths = Coverage(footprints, geometry_of(config, 0).projection).survey(input_region(config, middle))[1]
    if depths.max() <= _DEEP:
        found["SKYTILE"] = max(
            middle.scaled_arcsec(_TILE_ARCSEC * (1.6 if config.native_pixel else 1)), chosen.get("SKYTILE", 0)
        )
    return {key: value for key, value in found.items() if key in config.open_keys and config.kernel == "Sky"}
