"""Loading a config, with the checks that need to know the formats and layers."""

import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpimcom.config.comparison import deciding_settings
from mpimcom.config.model import Config
from mpimcom.config.parsing import read_settings, upper_keys
from mpimcom.config.validation import make_config
from mpimcom.errors import ConfigError
from mpimcom.geometry.grid import cell_projection
from mpimcom.geometry.sphere import separation_deg, sky_angles, unit_vectors
from mpimcom.instruments.formats import exposure_class, lambda_over_d
from mpimcom.instruments.psf_sources import check_source
from mpimcom.layers.registry import make_layer
from mpimcom.products.locations import is_address

log = logging.getLogger(__name__)

_SHARED_KEYS = (
    "INDATA", "FILTER", "INPSF", "PMASK", "CMASK", "DQREJECT", "BACKGROUND", "FLUXSCALE", "CLEAN", "PSFIPC",
    "PSFDIFFUSION", "PSFJITTER", "NATIVEPIX", "FLUXUNIT",
)  # fmt: skip


def _require_centred(config: Config) -> None:
    if cell := config.skycell:
        middle = cell_projection(cell).to_sky((cell.nx - 1) / 2, (cell.ny - 1) / 2)
        if separation_deg(middle, unit_vectors(*config.centre)) > 1 / 3600:
            raise ConfigError("CTR must be the middle of SKYCELL, [{:.6f}, {:.6f}]".format(*sky_angles(middle)))


def load_config(source: str | os.PathLike[str] | Mapping[str, Any] | Config, **overrides: Any) -> Config:
    """Read and check a config, from a JSON or TOML file or a mapping. Keywords replace its keys."""
    if isinstance(source, Config):
        if not overrides:
            return source
        source = {key: value for key, value in source.to_dict().items() if key not in source.open_keys}
    name = "config" if isinstance(source, Mapping) else str(source)
    settings = upper_keys(source.items()) if isinstance(source, Mapping) else read_settings(Path(source))
    config = make_config(settings | upper_keys(overrides.items()), name)
    try:
        exposure_class(config.exposures[1])
        _require_centred(config)
        is_other_instrument = isinstance(config.filter, str)
        if is_other_instrument and (config.pointing_table or config.permanent_mask or config.cosmic_ray_rate):
            raise ConfigError(f"OBSFILE, PMASK and CMASK are for Roman's formats, not for {config.exposures[1]}")
        if any(each.shape != "GAUSSIAN" for each in config.targets) and not lambda_over_d(config) > 0:
            raise ConfigError(f"OUTPSF must be GAUSSIAN, since the wavelength of {config.filter_name} is unknown")
        if is_address(config.out):
            raise ConfigError(f"OUT: {config.out} is an address, where blocks can be read but not made")
        check_source("INPSF", config.psf_source, is_other_instrument)
        if config.drawing_psf_source:
            check_source("INPSFDRAW", config.drawing_psf_source, is_other_instrument)
        for layer in config.extra_layers:
            make_layer(layer)
    except ConfigError as error:
        raise ConfigError(f"{name}: {error}") from None
    if config.kernel == "Sky" and config.flat_penalty:
        log.warning("%s: the Sky kernel ignores FLATPEN, which is defined on stamps", name)
    return config


def calibrating_config(config: Config) -> Config:
    """The config whose calibration a mosaic uses: its own, or the one that CALIBRATION names."""
    if not config.shared_calibration:
        return config
    shared = load_config(config.shared_calibration)
    ours, theirs = deciding_settings(config), deciding_settings(shared)
    if different := [name for name in _SHARED_KEYS if ours.get(name) != theirs.get(name)]:
        raise ConfigError(f"CALIBRATION: {config.shared_calibration} has another {', '.join(different)}")
    if shared.shared_calibration:
        raise ConfigError(f"CALIBRATION: {config.shared_calibration} must make its own calibration")
    return shared
