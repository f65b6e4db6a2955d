"""IMCOM coaddition of dithered images. The names in `__all__` are the whole public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mpimcom.errors import MpimcomError
from mpimcom.version import __version__

if TYPE_CHECKING:
    from mpimcom.analysis.summary import Analysis, analyse
    from mpimcom.api.functions import catalogue, coadd, coadd_block, lightcurve
    from mpimcom.config.model import Config
    from mpimcom.exposures.cutout import Cutout
    from mpimcom.exposures.exposure import Exposure, Timing
    from mpimcom.exposures.fits_exposure import FitsExposure
    from mpimcom.exposures.instrument import Instrument
    from mpimcom.geometry.window import Window
    from mpimcom.instruments.roman.wfi import ROMAN
    from mpimcom.layers.base import Canvas, Layer
    from mpimcom.mosaic.images import aperture_factor
    from mpimcom.mosaic.mosaic import Mosaic
    from mpimcom.mosaic.shear_inputs import ShearInputs
    from mpimcom.mosaic.shearing import Sheared, shear
    from mpimcom.mosaic.verdict import Verdict
    from mpimcom.planning.loading import load_config
    from mpimcom.products.block import Block, open_block

__all__ = [
    "Analysis",
    "Block",
    "Canvas",
    "Config",
    "Cutout",
    "Exposure",
    "FitsExposure",
    "Instrument",
    "Layer",
    "Mosaic",
    "MpimcomError",
    "ROMAN",
    "ShearInputs",
    "Sheared",
    "Timing",
    "Verdict",
    "Window",
    "__version__",
    "analyse",
    "aperture_factor",
    "catalogue",
    "coadd",
    "coadd_block",
    "lightcurve",
    "load_config",
    "open_block",
    "shear",
]

# Loaded on first use, so that the command can limit BLAS threads before numpy starts them.
_HOMES = {
    "Analysis": "analysis.summary",
    "Block": "products.block",
    "Canvas": "layers.base",
    "Config": "config.model",
    "Cutout": "exposures.cutout",
    "Exposure": "exposures.exposure",
    "FitsExposure": "exposures.fits_exposure",
    "Instrument": "exposures.instrument",
    "Layer": "layers.base",
    "Mosaic": "mosaic.mosaic",
    "ROMAN": "instruments.roman.wfi",
    "ShearInputs": "mosaic.shear_inputs",
    "Sheared": "mosaic.shearing",
    "Timing": "exposures.exposure",
    "Verdict": "mosaic.verdict",
    "Window": "geometry.window",
    "analyse": "analysis.summary",
    "aperture_factor": "mosaic.images",
    "catalogue": "api.functions",
    "coadd": "api.functions",
    "coadd_block": "api.functions",
    "lightcurve": "api.functions",
    "load_config": "planning.loading",
    "open_block": "products.block",
    "shear": "mosaic.shearing",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mpimcom' has no attribute {name!r}")
    return getattr(import_module(f"mpimcom.{_HOMES[name]}"), name)
