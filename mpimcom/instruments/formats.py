"""Input formats by name."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpimcom.arrays import Float64, Mask
from mpimcom.config.model import Config, Settings
from mpimcom.config.values import suggestion
from mpimcom.errors import ConfigError
from mpimcom.exposures.exposure import Exposure
from mpimcom.exposures.fits_exposure import FitsExposure
from mpimcom.exposures.fits_images import locate
from mpimcom.exposures.instrument import Instrument
from mpimcom.geometry.window import Window
from mpimcom.instruments.hst import IrExposure, UvisExposure
from mpimcom.instruments.jwst import NircamExposure
from mpimcom.instruments.plain import PlainExposure
from mpimcom.instruments.roman.facts import (
    FIELD_RADIUS_DEG,
    FIELD_RADIUS_MM,
    LAMBDA_OVER_D,
    ROMAN,
    focal_plane_mm,
    is_inverted,
    nominal_corners,
)
from mpimcom.instruments.roman.fits_formats import AnlExposure, Dc2Exposure
from mpimcom.instruments.roman.l2_2506 import L2Exposure
from mpimcom.instruments.roman.level2 import RomanExposure
from mpimcom.instruments.roman.masks import cosmic_ray_mask, permanent_mask
from mpimcom.instruments.roman.skycells import skycell_settings
from mpimcom.instruments.spitzer import IracExposure
from mpimcom.plugins import load_plugin, plugin_names

FORMATS: dict[str, type[Exposure]] = {
    "dc2_imsim": Dc2Exposure,
    "anlsim": AnlExposure,
    "L2_2506": L2Exposure,
    "roman_l2": RomanExposure,
    "wfc3_ir": IrExposure,
    "wfc3_uvis": UvisExposure,
    "nircam": NircamExposure,
    "irac": IracExposure,
    "fits": PlainExposure,
}
_GROUP = "mpimcom.formats"


def exposure_class(name: str) -> type[Exposure]:
    if name in FORMATS:
        return FORMATS[name]
    if name in plugin_names(_GROUP):
        return load_plugin(_GROUP, name, Exposure)
    known = [*FORMATS, *plugin_names(_GROUP)]
    raise ConfigError(f"INDATA: the format {name!r} is not one of {', '.join(known)}{suggestion(name, known)}")


def fits_readers() -> dict[str, type[FitsExposure]]:
    """The formats that know their files by the headers, plug-ins first."""
    classes = {name: exposure_class(name) for name in [*plugin_names(_GROUP), *FORMATS]}
    return {name: each for name, each in classes.items() if issubclass(each, FitsExposure)}


def instrument_of(config: Config) -> Instrument:
    """It needs no plug-in to be installed, so that blocks can be read without the one that made them."""
    name = config.exposures[1]
    if isinstance(config.filter, int):
        return ROMAN
    is_known = name in FORMATS or name in plugin_names(_GROUP)
    return (exposure_class(name).instrument if is_known else None) or Instrument(name)


def lambda_over_d(config: Config) -> float:
    """The scale of the band's diffraction pattern in native pixels, or NaN if it is unknown."""
    if isinstance(config.filter, int):
        return LAMBDA_OVER_D[config.filter]
    return instrument_of(config).lambda_over_d(config.filter_name, config.native_arcsec)


class FocalPlane:
    """Where the detectors lie, for OBSFILE and for PyIMCOM's layers. Other instruments have one, in the middle."""

    radius_deg = FIELD_RADIUS_DEG
    detectors = tuple(range(1, 19))

    @staticmethod
    def corners(sca: int, ra: float, dec: float, pa: float) -> Float64:
        return nominal_corners(sca, ra, dec, pa)

    @staticmethod
    def is_inverted(exposure: Exposure) -> bool:
        return isinstance(exposure.config.filter, int) and is_inverted(exposure.sca)

    @staticmethod
    def field_radius(exposure: Exposure, x: float, y: float) -> float:
        """A pixel's distance from the middle of the field, over the greatest."""
        if isinstance(exposure.config.filter, int):
            return math.hypot(*focal_plane_mm(exposure.sca, x, y)) / FIELD_RADIUS_MM
        return 2 * math.dist((y, x), exposure.bounds.middle) / math.hypot(*exposure.bounds.shape)


def config_mask(exposure: Exposure, window: Window) -> Mask | None:
    """The pixels that PMASK and CMASK leave usable, if either is set."""
    config, masks = exposure.config, []
    if config.permanent_mask:
        masks.append(permanent_mask(locate(Path(config.permanent_mask)), exposure.sca, window))
    if config.cosmic_ray_rate > 0:
        masks.append(cosmic_ray_mask(exposure.obsid, exposure.sca, window, config.cosmic_ray_rate))
    return masks[0] & masks[-1] if masks else None


def by_wavelength(configs: Sequence[Config]) -> list[int]:
    """The order of some mosaics from blue to red. Those whose bands are unknown keep theirs, at the end."""
    lengths = [instrument_of(config).wavelength_nm(config.filter_name) for config in configs]
    return sorted(range(len(configs)), key=lambda k: lengths[k] if lengths[k] > 0 else math.inf)


def grid_of_cell(cell: dict[str, Any], path: Path, depth: int = 0) -> Settings:
    """The keys of the grid that an association names, with blocks that suit so many exposures."""
    return skycell_settings(cell, path, depth)
