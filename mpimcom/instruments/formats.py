"""The formats of INDATA by name, and through them the instruments."""

from collections.abc import Mapping
from typing import Any

from mpimcom.errors import ConfigError
from mpimcom.exposures.conventions import Conventions
from mpimcom.exposures.exposure import Exposure
from mpimcom.exposures.fits_exposure import FitsExposure
from mpimcom.exposures.inventory import Inventory
from mpimcom.exposures.listing import Source
from mpimcom.instruments.euclid import NispExposure, VisExposure
from mpimcom.instruments.ground import DecamExposure, LcoExposure, RubinExposure, ZtfExposure
from mpimcom.instruments.hst import AcsExposure, IrExposure, UvisExposure
from mpimcom.instruments.jwst import MiriExposure, NircamExposure, NirissExposure
from mpimcom.instruments.roman.fits_formats import AnlExposure, Dc2Exposure
from mpimcom.instruments.roman.l2_2506 import L2Exposure
from mpimcom.instruments.roman.level2 import RomanExposure
from mpimcom.instruments.spitzer import IracExposure
from mpimcom.plugins import load_plugin, plugin_names
from mpimcom.spelling import suggestion

PLAIN_FORMAT = "fits"
PYIMCOM_FORMAT = "anlsim"  # stands for any format whose stored config has one of PyIMCOM's codes as its FILTER
_GROUP = "mpimcom.formats"


def _cameras() -> list[type[FitsExposure]]:
    return [each for each in FORMATS.values() if issubclass(each, FitsExposure) and each is not PlainExposure]


class PlainExposure(FitsExposure):
    """Any FITS image with a celestial WCS that has no reader of its own."""

    @classmethod
    def recognises(cls, cards: Any) -> bool:
        return not any(camera.recognises(cards) for camera in _cameras())

    @classmethod
    def inventory(cls, source: Source, band: str | None, conventions: Conventions) -> Inventory[Exposure]:
        """A config that asks for this format, in a band that only a known camera has, gets that camera's reader."""
        found = super().inventory(source, band, conventions)
        if band is None or found.exposures:
            return found
        of_cameras = (camera.inventory(source, band, conventions) for camera in _cameras())
        return next((each for each in of_cameras if each.exposures), found)


FORMATS: dict[str, type[Exposure]] = {
    "dc2_imsim": Dc2Exposure,
    "anlsim": AnlExposure,
    "L2_2506": L2Exposure,
    "roman_l2": RomanExposure,
    "wfc3_ir": IrExposure,
    "wfc3_uvis": UvisExposure,
    "acs_wfc": AcsExposure,
    "nircam": NircamExposure,
    "niriss": NirissExposure,
    "miri": MiriExposure,
    "irac": IracExposure,
    "euclid_vis": VisExposure,
    "euclid_nisp": NispExposure,
    "rubin": RubinExposure,
    "decam": DecamExposure,
    "ztf": ZtfExposure,
    "lco": LcoExposure,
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
