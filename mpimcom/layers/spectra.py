"""The option sed= of injected stars and galaxies."""

import re
from collections.abc import Callable
from functools import partial

from mpimcom.arrays import Float64
from mpimcom.psf.colour import blackbody_photons

_TEMPLATES = {name.lower(): name for name in ("E", "Sbc", "Scd", "Im")}  # Coleman, Wu and Weedman's, from GalSim


def parse_spectrum(text: str) -> Callable[[Float64], Float64]:
    """Return photons as a function of nm, for a temperature such as 3000K or a template and redshift such as Sbc:1."""
    if (match := re.fullmatch(r"(?i)(\d+\.?\d*)K", text)) and 500 <= float(match[1]) <= 1e6:
        return partial(blackbody_photons, kelvin=float(match[1]))
    if (match := re.fullmatch(r"(\w+):(\d\.?\d*)", text)) and match[1].lower() in _TEMPLATES:
        import galsim

        return galsim.SED(f"CWW_{_TEMPLATES[match[1].lower()]}_ext.sed", "Ang", "flambda").atRedshift(float(match[2]))
    raise ValueError(
        f"sed is {text!r}, expected a temperature such as 3000K, or E, Sbc, Scd or Im and a redshift: E:1.5"
    )
