"""The settings behind a recipe, by the part that each decides. Products store them, to tell later what has changed."""

import hashlib
import json
from dataclasses import dataclass
from enum import Flag, auto
from typing import Any


class Part(Flag):
    """The parts of a recipe."""

    READING = auto()  # which files, and how their pixels become fluxes
    DATES = auto()
    PSF = auto()
    CLEANING = auto()
    GRID = auto()
    EXTENT = auto()  # how much of the grid is wanted
    EDGES = auto()  # of stamps and blocks
    TARGETS = auto()
    KERNEL = auto()
    LAYERS = auto()
    LABELS = auto()

    CORRECTIONS = READING | PSF | CLEANING  # on which two mosaics must agree to share a calibration
    CALIBRATION = CORRECTIONS | DATES | GRID
    BLOCK = CALIBRATION | EXTENT | EDGES | TARGETS | KERNEL | LAYERS | LABELS


@dataclass(frozen=True)
class Choices:
    """Settings in the order of the config. Paths are left out, since inputs may move; their content is checked."""

    entries: tuple[tuple[str, Part, str], ...]  # each key, its part, and its value as JSON

    def of(self, parts: Part) -> dict[str, Any]:
        return {key: json.loads(value) for key, part, value in self.entries if part & parts}

    def digest(self, parts: Part) -> str:
        return hashlib.sha256(json.dumps(self.of(parts), sort_keys=True).encode()).hexdigest()[:16]
