"""From the unit and the zero point that a header states to fluxes."""

import math
import re
import warnings
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

from mpimcom.exposures.conventions import HeaderFacts

AB_ZERO_POINT = 31.4  # the magnitude of 1 nJy
UNCALIBRATED = "adu"  # the unit of an image that states none
_VEGA_UNIT = "nVega"  # a billionth of Vega's flux, which has the magnitude 22.5
_VEGA_ZERO_POINT = 22.5
_LONGEST_UNIT = 40  # characters
_SPELLINGS = {
    r"(?i)\b(nanomaggies|nanomaggy|nmgy)\b": "3630.78 nJy", r"^MJY\b": "MJy", r"\bJY\b": "Jy", r"^([NU])JY\b": r"\1Jy",
    r"^NJy": "nJy", r"^UJy|(?i:^micro-?j(ansk)?y)": "uJy", r"\bSR\b": "sr", r"\bBEAM\b": "beam", r"(?i)\s+per\s+": "/",
    r"(?i)\bpix(el)?s?\b": "pix", r"(?i)\b(counts?|cts)\b": "ct", r"(?i)^cps$": "ct/s", r"(?i)\bphotons?\b": "ph",
    r"(?i)\b(electrons?|e-?)(?![\w+-])": "electron", r"(?i)\badus?\b": "adu", r"(?i)\bdns?\b": "DN",
    r"(?i)\b(s|secs?|seconds?)\b": "s", r"^1$": "unitless",
}  # fmt: skip


class Calibrated(NamedTuple):
    """A pixel's flux is its stored value times `factor`, and times its area if that is per steradian."""

    factor: float
    is_per_steradian: bool = False
    unit: str = "nJy"
    is_counts: bool = False  # whether the flux grows with the exposure time
    is_flat_fielded: bool = False  # whether an even sky has one value, so that a larger pixel's flux is understated
    electrons: float = math.nan  # for a stored value of 1
    seconds: float = 1.0  # over which a stored value was summed, if that is known


@cache
def astropy_unit(text: str) -> Any:
    """Return a unit by its name. One that astropy does not know becomes a unit of its own."""
    from astropy import units

    with suppress(ValueError, TypeError), warnings.catch_warnings(action="ignore"):
        if isinstance(unit := units.Unit(text), units.UnitBase):  # and not a magnitude, or a list of units
            return unit
    return units.def_unit(re.sub(r"[^\w/.*^+-]+", "_", text, flags=re.ASCII)[:_LONGEST_UNIT])


def in_stated_unit(facts: HeaderFacts) -> Calibrated:
    """Return what the unit alone tells. A flux or a surface brightness becomes nJy, and any other unit is kept."""
    from astropy import units

    spelling = facts.unit or UNCALIBRATED
    for pattern, plain in _SPELLINGS.items():
        spelling = re.sub(pattern, plain, spelling)
    unit = astropy_unit(spelling)
    if (units.pix, -1) in zip(unit.bases, unit.powers) and len(unit.bases) > 1:
        unit *= units.pix
    if unit.is_equivalent(units.nJy):
        return Calibrated(unit.to(units.nJy))
    if unit.is_equivalent(units.nJy / units.sr):
        return Calibrated(unit.to(units.nJy / units.sr), is_per_steradian=True)

    kept = Calibrated(1.0, unit=unit.to_string()[:_LONGEST_UNIT], is_flat_fielded=True)
    for count in (units.electron, units.ph, units.adu, units.DN, units.ct):
        gain = 1.0 if count in (units.electron, units.ph) else facts.gain
        if unit == count:
            return kept._replace(is_counts=True, electrons=gain, seconds=facts.seconds)
        if unit == count / units.s:
            return kept._replace(electrons=gain * facts.seconds)
    is_rate = re.search(r"/ ?s\b|\bs\^?-1", spelling)
    return kept if is_rate else kept._replace(seconds=facts.seconds)


def calibration_of(facts: HeaderFacts) -> Calibrated:
    """Return what the unit tells, with the zero point or else the flux scale if the unit is not one of flux."""
    stated = in_stated_unit(facts)
    if stated.unit == "nJy":
        if not (facts.given.names_zero_point and facts.zero_point):
            return stated
        stated = stated._replace(is_per_steradian=False, is_flat_fielded=stated.is_per_steradian)
    if zero_point := facts.zero_point:
        unit, unit_magnitude = (_VEGA_UNIT, _VEGA_ZERO_POINT) if zero_point.is_vega else ("nJy", AB_ZERO_POINT)
        factor = 10 ** (0.4 * (unit_magnitude - zero_point.magnitude))
        if zero_point.is_per_second:
            factor /= stated.seconds
        if factor > 0:  # and not NaN, for want of the exposure time
            return stated._replace(factor=factor, unit=unit, is_counts=False)
    if facts.flux_scale > 0 and facts.flux_scale != 1:  # many files have a 1 that nothing has measured
        return stated._replace(factor=facts.flux_scale, is_counts=False)
    return stated
