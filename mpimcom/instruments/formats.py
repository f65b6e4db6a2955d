"""The formats of INDATA by name, and through them the instruments."""

from collections.abc import Mapping
from typing import Any

from mpimcom.errors import ConfigError
from mpimcom.exposures.exposure import Exposure
from mpimcom.exposures.fits_exposure import FitsExposure
from mpimcom.instruments.hst import IrExposure, UvisExposure
from mpimcom.instruments.jwst import NircamExposure
from mpimcom.instruments.roman.fits_formats import AnlExposure, Dc2Exposure
from mpimcom.instruments.roman.l2_2506 import L2Exposure
from mpimcom.instruments.roman.level2 import RomanExposure
from mpimcom.instruments.spitzer import IracExposure
from mpimcom.plugins import load_plugin, plugin_names
from mpimcom.spelling import suggestion

PLAIN_FORMAT = "fits"
PYIMCOM_FORMAT = "anlsim"  # stands for any format whose stored config has one of PyIMCOM's codes as its FILTER
_GROUP = "mpimcom.formats"


class PlainExposure(FitsExposure):
    """Any FITS image with a celestial WCS that has no reader of its own, and is not a product of mpimcom's."""

    @classmethod
    def recognises(cls, cards: Any) -> bool:
        readers = (each for each in FORMATS.values() if issubclass(each, FitsExposure) and each is not PlainExposure)
        return "CTYPE1" in cards and "PRODUCT" not in cards and not any(each.recognises(cards) for each in readers)


FORMATS: dict[str, type[Exposure]] = {
    "dc2_imsim": Dc2Exposure,
    "anlsim": AnlExposure,
    "L2_2506": L2Exposure,
    "roman_l2": RomanExposure,
    "wfc3_ir": IrExposure,
    "wfc3_uvis": UvisExposure,
    "nircam": NircamExposure,
    "irac": IracExposure,
    PLAIN_FORMAT: PlainExposure,
}
PSF_FORMATS = {name: kind for each in FORMATS.values() for name, kind in each.instrument.psf_formats.items()}
PRESETS: dict[str, Mapping[str, Any]] = {
    name: settings for each in FORMATS.values() for name, settings in each.instrument.presets.items()
}


def format_names() -> list[str]:
    """Return the names of all the formats, with those of plug-ins first."""
    return list(dict.fromkeys([*plugin_names(_GROUP), *FORMATS]))


def exposure_class(name: str) -> type[Exposure]:
    if name in FORMATS:
        return FORMATS[name]
    if name in plugin_names(_GROUP):
        return load_plugin(_GROUP, name, Exposure)
    known = format_names()
    raise ConfigError(f"INDATA: the format {name!r} is not one of {', '.join(known)}{suggestion(name, known)}")


def described_by(name: str) -> type[Exposure]:
    """Return the class that has a format's defaults. Blocks must open without the plug-in that made them."""
    try:
        return exposure_class(name)
    except ConfigError:
        return Exposure
