"""Input formats by name."""

from mpimcom.config.values import suggestion
from mpimcom.errors import ConfigError
from mpimcom.exposures.exposure import Exposure
from mpimcom.instruments.roman.fits_formats import AnlExposure, Dc2Exposure
from mpimcom.instruments.roman.l2_2506 import L2Exposure
from mpimcom.instruments.roman.level2 import RomanExposure
from mpimcom.plugins import load_plugin, plugin_names

FORMATS: dict[str, type[Exposure]] = {
    "dc2_imsim": Dc2Exposure,
    "anlsim": AnlExposure,
    "L2_2506": L2Exposure,
    "roman_l2": RomanExposure,
}
_GROUP = "mpimcom.formats"


def exposure_class(name: str) -> type[Exposure]:
    if name in FORMATS:
        return FORMATS[name]
    if name in plugin_names(_GROUP):
        return load_plugin(_GROUP, name, Exposure)
    known = [*FORMATS, *plugin_names(_GROUP)]
    raise ConfigError(f"INDATA: the format {name!r} is not one of {', '.join(known)}{suggestion(name, known)}")
