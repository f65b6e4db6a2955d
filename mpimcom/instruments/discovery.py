"""Telling what a folder, an association or a list of images holds."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpimcom.errors import InputError
from mpimcom.exposures.astrometry import corners_of, pixel_sides_arcsec
from mpimcom.exposures.exposure import Exposure
from mpimcom.exposures.fits_exposure import FitsExposure
from mpimcom.exposures.image_exposure import ImageExposure
from mpimcom.exposures.inputs import Inputs
from mpimcom.files import full_name
from mpimcom.instruments.formats import PLAIN_FORMAT, exposure_class, format_names
from mpimcom.logs import get_logger

log = get_logger(__name__)

_NOMINAL_WITHIN = 0.12  # the share by which pixels may differ from an instrument's nominal size


@dataclass(frozen=True)
class ExposureSet:
    """The exposures of one format in one band."""

    inputs: Inputs
    format: str
    band: str
    exposures: list[Exposure]

    @property
    def camera(self) -> str:
        return f"{self.exposures[0].instrument.name} ({self.format})"

    @property
    def file_count(self) -> int:
        return len({exposure.path for exposure in self.exposures})

    def has_band(self, name: object) -> bool:
        try:
            return self.exposures[0].instrument.band_named(name) == self.band
        except ValueError:
            return False

    def settings(self) -> dict[str, Any]:
        """Return the keys that say how to read them. Where headers state a pixel's size and unit, the first tells."""
        settings: dict[str, Any] = {"INDATA": [full_name(self.inputs.location), self.format], "FILTER": self.band}
        if not isinstance(self.exposures[0], ImageExposure):
            return settings
        with self.exposures[0].opened() as exposure:
            sides = pixel_sides_arcsec(exposure, corners_of(exposure))
            unit = exposure.unit
        side = math.sqrt(np.mean(sides[0:4:2]) * np.mean(sides[1:4:2]))
        nominal = exposure.instrument.pixel_arcsec
        settings["NATIVEPIX"] = nominal if abs(side / nominal - 1) < _NOMINAL_WITHIN else float(f"{side:.3g}")
        return settings if unit == "nJy" else settings | {"FLUXUNIT": unit}


def _by_format(inputs: Inputs) -> dict[str, list[Exposure]]:
    """A file goes to the first format that knows it. Those that go by headers are asked only if no other finds any."""
    formats = {name: exposure_class(name) for name in format_names()}
    by_headers = {name: kind for name, kind in formats.items() if issubclass(kind, FitsExposure)}
    found = {name: kind.discover(inputs.source) for name, kind in formats.items() if name not in by_headers}
    if any(found.values()):
        return found | {PLAIN_FORMAT: list(inputs.arrays)}
    taken = set()
    refusals = []
    for name, kind in by_headers.items():
        try:
            found[name] = [exposure for exposure in kind.discover(inputs.source) if exposure.path not in taken]
        except InputError as refusal:
            refusals.append(refusal)
        taken |= {exposure.path for exposure in found.get(name, ())}
    found[PLAIN_FORMAT] = [*found.get(PLAIN_FORMAT, ()), *inputs.arrays]
    if refusals and not any(found.values()):
        raise refusals[0]
    return found


def exposure_sets(inputs: Inputs, wanted_band: object = None) -> list[ExposureSet]:
    """Return the sets of one camera, the largest first. It is the one that has most exposures, in the wanted band."""
    groups = defaultdict(list)
    for name, exposures in _by_format(inputs).items():
        for exposure in exposures:
            groups[name, exposure.band].append(exposure)
    sets = [ExposureSet(inputs, name, band, exposures) for (name, band), exposures in groups.items()]
    if not sets:
        raise InputError(f"{inputs.location}: holds no exposure of a known format")
    sets.sort(key=lambda each: (wanted_band is not None and not each.has_band(wanted_band), -each.file_count))
    camera = sets[0].camera
    if others := dict.fromkeys(each.camera for each in sets if each.camera != camera):
        log.warning(
            "%s: taking the exposures of %s, and not those of %s; a mosaic has one instrument",
            *(inputs.location, camera, " or ".join(others)),
        )
    return [each for each in sets if each.camera == camera]
