"""From the unit that a file states to fluxes."""

import re
import warnings
from typing import NamedTuple

from mpimcom.errors import InputError
from mpimcom.logs import get_logger

log = get_logger(__name__)

_SPELLINGS = {
    r"^MJY\b": "MJy", r"\bJY\b": "Jy", r"\bSR\b": "sr", r"(?i)\bpix(el)?s?\b": "pix", r"(?i)\bcounts?\b": "ct",
    r"(?i)\b(electrons?|e-?)(?![\w+-])": "electron", r"(?i)\badus?\b": "adu", r"(?i)\b(s|sec|second)\b": "s",
}  # fmt: skip


class Calibrated(NamedTuple):
    """A pixel's flux is its stored value times `factor`, and times its area if that is per steradian."""

    factor: float
    is_per_steradian: bool = False
    unit: str = "nJy"
    is_counts: bool = False  # whether the flux grows with the exposure time


def from_bunit(text: object, path: object) -> Calibrated:
    """A flux or a surface brightness becomes nJy. Any other unit is kept."""
    from astropy import units

    if not (spelling := str(text or "").strip()):
        log.warning("images with no BUNIT are taken to be in nJy for each pixel")
        return Calibrated(1.0)
    for pattern, plain in _SPELLINGS.items():
        spelling = re.sub(pattern, plain, spelling)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            unit = units.Unit(spelling)
    except ValueError:
        raise InputError(f"{path}: its BUNIT {text!r} is not a unit that astropy knows, such as MJy/sr") from None
    if units.pix in unit.bases:
        unit *= units.pix
    if unit.is_equivalent(units.nJy):
        return Calibrated(unit.to(units.nJy))
    if unit.is_equivalent(units.nJy / units.sr):
        return Calibrated(unit.to(units.nJy / units.sr), is_per_steradian=True)
    is_counts = unit in (units.ct, units.adu, units.electron, units.DN, units.ph)
    return Calibrated(1.0, unit=unit.to_string(), is_counts=is_counts)
