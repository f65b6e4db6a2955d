"""The unit of the science layer: a surface brightness, as the flux that falls in one nominal native pixel."""

import math

from mpimcom.config.model import Config
from mpimcom.errors import ConfigError
from mpimcom.instruments.roman.facts import NATIVE_PIXEL_ARCSEC

_PER_ARCSEC2 = f"{NATIVE_PIXEL_ARCSEC**-2:.10g}"
_NATIVE_STERADIANS = math.radians(NATIVE_PIXEL_ARCSEC / 3600) ** 2


def flux_unit(config: Config) -> str:
    if config.exposures[1] == "roman_l2":
        return "DN / s" if config.flux_scale == "none" else "nJy"
    return "DN / s" if config.exposures[1] == "L2_2506" else "ct"


def shares_science_unit(layer: str) -> bool:
    return layer.lower().startswith(("sci", "realnoise", "truth", "skyerr"))


def stored_unit(config: Config) -> str:
    """As astropy parses it."""
    return f"{_PER_ARCSEC2} {flux_unit(config).replace(' / s', ' s-1')} arcsec-2"


def conversion(config: Config, units: str | None) -> tuple[float, str]:
    """Return the factor from stored values to `units`, and their BUNIT. None stands for the stored values."""
    if units is None:
        return 1.0, stored_unit(config)
    name = units.replace(" ", "").lower()
    if name not in ("njy", "mjy/sr") or units.strip().startswith("mJy"):
        raise ConfigError(f"--units: {units!r} is neither nJy, for the flux in each pixel, nor MJy/sr")
    if flux_unit(config) != "nJy":
        raise ConfigError(
            f"--units {units}: these blocks are in {flux_unit(config)}, with no calibration to convert by"
        )
    if name == "njy":
        return (config.output_size[2] / NATIVE_PIXEL_ARCSEC) ** 2, "nJy"
    return 1e-15 / _NATIVE_STERADIANS, "MJy/sr"
