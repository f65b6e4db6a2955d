"""Telling what a folder, an association or a list of images holds."""

import math
import statistics
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpimcom.errors import InputError
from mpimcom.exposures.astrometry import corners_of, pixel_sides_arcsec
from mpimcom.exposures.conventions import Conventions, HeaderFacts
from mpimcom.exposures.exposure import Exposure, ReadOptions
from mpimcom.exposures.fits_exposure import FitsExposure
from mpimcom.exposures.fits_headers import FITS_NAME, read_headers
from mpimcom.exposures.image_exposure import ImageExposure
from mpimcom.exposures.inputs import Inputs
from mpimcom.exposures.inventory import Reason, losses
from mpimcom.exposures.listing import Source, listed_files
from mpimcom.files import full_name
from mpimcom.instruments.formats import PLAIN_FORMAT, exposure_class, format_names
from mpimcom.spelling import listed

_SAMPLED = 15
_NOMINAL_WITHIN = 0.12  # the share by which pixels may differ from an instrument's nominal size


@dataclass(frozen=True, eq=False)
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

    def _pixel_arcsec(self, conventions: Conventions) -> float:
        """Return the median of a few exposures' pixels, so that one of another binning is outvoted."""
        found = []
        for each in self.exposures[:: 1 + len(self.exposures) // _SAMPLED]:
            with suppress(InputError), each.opened(ReadOptions(conventions=conventions)) as exposure:
                sides = pixel_sides_arcsec(exposure, corners_of(exposure))
                found.append(math.sqrt(np.mean(sides[0:4:2]) * np.mean(sides[1:4:2])))
        nominal = self.exposures[0].instrument.pixel_arcsec
        side = statistics.median_low(found) if found else math.nan
        return nominal if abs(side / nominal - 1) < _NOMINAL_WITHIN else float(f"{side:.3g}")

    def settings(self, conventions: Conventions) -> dict[str, Any]:
        """Return the keys that say which they are, and the size of their pixels where that is the headers' to state."""
        settings: dict[str, Any] = {"INDATA": [full_name(self.inputs.location), self.format], "FILTER": self.band}
        if isinstance(self.exposures[0], ImageExposure) and (side := self._pixel_arcsec(conventions)) > 0:
            settings["NATIVEPIX"] = side
        return settings


def _arrays(inputs: Inputs, conventions: Conventions) -> list[Exposure]:
    """Return the images that are in memory, with the bands that their cards state."""
    spellings = [
        HeaderFacts(each.cards, conventions, each.path).named_band or each.band_of(each.cards) for each in inputs.arrays
    ]
    bands = ImageExposure.instrument.bands_named(spellings)
    for exposure, spelling in zip(inputs.arrays, spellings):
        exposure.band = bands[spelling]
    return list(inputs.arrays)


def _recognising(readers: Mapping[str, type[FitsExposure]], source: Source) -> set[str]:
    """Return those that know any of the files, so that the others need not read all the headers again."""
    found = set()
    for path in listed_files(source, FITS_NAME):
        with suppress(InputError):
            cards = read_headers(path).cards()
            found |= {name for name, reader in readers.items() if reader.recognises(cards)}
    return found


def _by_format(inputs: Inputs, conventions: Conventions) -> tuple[dict[str, list[Exposure]], dict[Any, Reason]]:
    """A file goes to the first format that knows it. Those that go by headers are asked only if no other finds any."""
    formats = {name: exposure_class(name) for name in format_names()}
    by_headers = {name: kind for name, kind in formats.items() if issubclass(kind, FitsExposure)}
    found = {name: list(kind.discover(inputs.source)) for name, kind in formats.items() if name not in by_headers}
    if any(found.values()):
        return found | {PLAIN_FORMAT: _arrays(inputs, conventions)}, {}
    taken: set[Any] = set()
    left_out: dict[Any, Reason] = {}
    present = _recognising(by_headers, inputs.source) | {PLAIN_FORMAT}
    for name, kind in ((name, kind) for name, kind in by_headers.items() if name in present):
        inventory = kind.inventory(inputs.source, None, conventions)
        found[name] = [each for each in inventory.exposures if each.path not in taken and each.path not in left_out]
        taken |= {exposure.path for exposure in found[name]}
        left_out = {path: why for path, why in inventory.left_out.items() if path not in taken} | left_out
    found[PLAIN_FORMAT] += _arrays(inputs, conventions)
    return found, left_out


def exposure_sets(inputs: Inputs, conventions: Conventions) -> tuple[list[ExposureSet], dict[Any, Reason]]:
    """Return the sets of all cameras and bands, those with most files first, and the files that are in none."""
    by_format, left_out = _by_format(inputs, conventions)
    groups = defaultdict(list)
    for name, exposures in by_format.items():
        for exposure in exposures:
            groups[name, exposure.band].append(exposure)
    if not groups:
        raise InputError(listed(losses(left_out), 3) or f"{inputs.location}: holds no exposure of a known format")
    sets = [ExposureSet(inputs, name, band, exposures) for (name, band), exposures in groups.items()]
    return sorted(sets, key=lambda each: -each.file_count), left_out
