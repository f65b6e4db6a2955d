"""What all of Roman's formats share: the detector, and the names of the simulations' files."""

from pathlib import Path

from mpimcom.exposures.exposure import Exposure, matching_files
from mpimcom.instruments.roman.facts import CHANNEL_WIDTH, DETECTOR_SIDE, DETECTORS, REFERENCE_PIXELS, ROMAN


class WfiExposure(Exposure):
    instrument = ROMAN

    def channel_edges(self) -> tuple[int, ...]:
        return tuple(range(CHANNEL_WIDTH - REFERENCE_PIXELS, DETECTOR_SIDE, CHANNEL_WIDTH))


def numbered_files(folder: Path, prefix: str, suffix: str) -> dict[tuple[int, int], Path]:
    """Return the files PREFIX_OBSID_SCA.SUFFIX by (obsid, sca). A plain file wins over its compressed twin."""
    found: dict[tuple[int, int], Path] = {}
    for match, path in matching_files(folder, rf"{prefix}_(\d{{1,9}})_(\d+){suffix}"):
        if 1 <= int(match[2]) <= DETECTORS:
            found.setdefault((int(match[1]), int(match[2])), path)
    return found
