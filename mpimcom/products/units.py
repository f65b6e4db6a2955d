"""The unit of the science layer: a surface brightness, as the flux that falls in one nominal native pixel."""

import math

from mpimcom.config.model import Config
from mpimcom.errors import ConfigError


def shares_science_unit(layer: str) -> bool:
    return layer.lower().startswith(("sci", "realnoise", "skynoise", "truth", "skyerr"))


def stored_unit(config: Config) -> str:
    """As astropy parses it."""
    return f"{config.native_arcsec**-2:.10g} {config.flux_unit.replace(' / s', ' s-1')} arcsec-2"


def conversion(config: Config, units: str | None) -> tuple[float, str]:
    """Return the factor from stored values to `units`, and their BUNIT. None stands for the stored values."""
    if units is None:
        return 1.0, stored_unit(config)
    name = units.replace(" ", "").lower()
    if name not in ("njy", "mjy/sr") or units.strip().startswith("mJy"):
        raise ConfigError(f"--units: {units!r} is neither nJy, for the flux in each pixel, nor MJy/sr")
    if config.flux_unit != "nJy":
        raise ConfigError(f"--units {units}: these blocks are in {config.flux_unit}, with no calibration to convert by")
    if name == "njy":
        return (config.output_size[2] / config.native_arcsec) ** 2, "nJy"
    return 1e-15 / math.radians(config.native_arcsec / 3600) ** 2, "MJy/sr"
