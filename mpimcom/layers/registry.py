"""Layers by name. Modules load on first use, because GalSim and numba are slow to import."""

import re
from functools import cache
from importlib import import_module

from mpimcom.errors import ConfigError
from mpimcom.layers.base import Layer
from mpimcom.layers.grid import GridLayer
from mpimcom.layers.spectra import parse_spectrum
from mpimcom.plugins import load_plugin, plugin_names
from mpimcom.spelling import suggestion

_GROUP = "mpimcom.layers"
_BUILT_IN = {
    **dict.fromkeys(("truth", "labnoise", "skyerr", "noise"), "stored.StoredLayer"),
    "whitenoise": "noise.WhiteNoise",
    "realnoise": "noise.RealNoise",
    "skynoise": "sky_noise.SkyNoise",
    "1fnoise": "noise.FlickerNoise",
    "cstar": "stars.InterpolatedStars",
    "nstar": "stars.NoisyStars",
    **dict.fromkeys(("gsstar", "gsfdstar", "gstrstar"), "galsim_stars.GalsimStars"),
    "gsext": "galaxies.Galaxies",
}


def split_name(name: str) -> tuple[str, int | None, list[str]]:
    """Return the family, number and options of a layer's name."""
    head, *options = name.split(",")
    family = re.sub(r"[0-9]{1,12}$", "", head)
    return family.lower(), int(head[len(family) :]) if family != head else None, options


def _layer_class(name: str) -> type[Layer]:
    family = split_name(name)[0]
    if family in _BUILT_IN:
        module, attribute = _BUILT_IN[family].split(".")
        return getattr(import_module(f"mpimcom.layers.{module}"), attribute)
    if family in plugin_names(_GROUP):
        return load_plugin(_GROUP, family, Layer)
    raise ConfigError(
        f"EXTRAINPUT: no layer is called {name!r}{suggestion(family, [*_BUILT_IN, *plugin_names(_GROUP)])}"
    )


@cache
def make_layer(name: str) -> Layer:
    try:
        kind, (family, number, options) = _layer_class(name), split_name(name)
        spectra = [each for each in options if each.startswith("sed=") and issubclass(kind, GridLayer)]
        layer = kind(family, number, [each for each in options if each not in spectra[:1]])
        if spectra and isinstance(layer, GridLayer):
            layer.spectrum, layer.spectrum_name = parse_spectrum(spectra[0].removeprefix("sed=")), spectra[0]
        return layer
    except ValueError as error:
        raise ConfigError(f"EXTRAINPUT: {name!r}: {error}") from None
