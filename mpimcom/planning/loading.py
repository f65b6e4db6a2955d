"""Loading a config, with the checks that need the plug-ins, the PSFs' formats and the layers."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpimcom.config.comparison import config_changes
from mpimcom.config.model import Config, target_suffix
from mpimcom.config.parsing import read_settings, upper_keys
from mpimcom.config.validation import make_config, stated_settings
from mpimcom.errors import ConfigError
from mpimcom.exposures.conventions import Conventions
from mpimcom.exposures.image_exposure import ImageExposure
from mpimcom.geometry.sphere import separation_deg, sky_angles, unit_vectors
from mpimcom.instruments.formats import exposure_class
from mpimcom.layers.registry import make_layer
from mpimcom.logs import get_logger
from mpimcom.planning.recipes import recipe_of
from mpimcom.products.locations import is_address
from mpimcom.recipe.choices import Part

log = get_logger(__name__)


def _check_runnable(config: Config) -> None:
    """A stored config need not pass these checks, since it is only read."""
    if not issubclass(exposure_class(config.exposures[1]), ImageExposure) and config.conventions != Conventions():
        raise ConfigError(f"keys such as ZEROPOINT and DQPLANE are for FITS images, not for {config.exposures[1]}")
    if (cell := config.skycell) and separation_deg(cell.middle, unit_vectors(*config.centre)) > 1 / 3600:
        raise ConfigError("CTR must be the middle of SKYCELL, [{:.6f}, {:.6f}]".format(*sky_angles(cell.middle)))
    if not config.instrument.focal_plane and (config.pointing_table or config.permanent_mask or config.cosmic_ray_rate):
        raise ConfigError(f"OBSFILE, PMASK and CMASK are for Roman's formats, not for {config.exposures[1]}")
    for number, shape in enumerate(config.target_psfs.shapes, 1):
        if not shape.lambda_over_d >= 0:
            key = f"OUTPSF{target_suffix(number)}"
            raise ConfigError(f"{key} must be GAUSSIAN, since the wavelength of FILTER {config.band} is unknown")
    if is_address(config.out):
        raise ConfigError(f"OUT: {config.out} is an address, where blocks can be read but not made")
    recipe_of(config)
    for layer in config.extra_layers:
        make_layer(layer)


def load_config(source: str | os.PathLike[str] | Mapping[str, Any] | Config, **overrides: Any) -> Config:
    """Read a config, and check it.

    Parameters
    ----------
    source : path, dict or Config
        A JSON or TOML file, or the settings themselves.
    **overrides
        Keys of the config, which replace those in `source`.

    Returns
    -------
    Config
        The checked settings.

    Raises
    ------
    MpimcomError
        If the file cannot be read, or any setting is wrong. The message names every fault.

    Examples
    --------
    >>> config = mpimcom.load_config("config.json", EXTRASMOOTH=1.1)
    >>> config.to_dict()["EXTRASMOOTH"]
    1.1
    """
    if isinstance(source, Config):
        if not overrides:
            return source
        source = stated_settings(source)
    name = "config" if isinstance(source, Mapping) else str(source)
    settings = upper_keys(source.items()) if isinstance(source, Mapping) else read_settings(Path(source))
    config = make_config(settings | upper_keys(overrides.items()), name)
    try:
        _check_runnable(config)
    except ConfigError as error:
        raise ConfigError(f"{name}: {error}") from None
    if config.kernel.is_tiled and config.flat_penalty:
        log.warning("%s: the Sky kernel ignores FLATPEN, which is defined on stamps", name)
    return config


def calibrating_config(config: Config) -> Config:
    """Return the config whose calibration a mosaic uses: its own, or the one that CALIBRATION names."""
    if not config.shared_calibration:
        return config
    shared = load_config(config.shared_calibration)
    if different := [change.key for change in config_changes(config, shared, Part.CORRECTIONS)]:
        raise ConfigError(f"CALIBRATION: {config.shared_calibration} has another {', '.join(different)}")
    if shared.shared_calibration:
        raise ConfigError(f"CALIBRATION: {config.shared_calibration} must make its own calibration")
    return shared
