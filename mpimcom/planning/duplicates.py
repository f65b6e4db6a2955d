"""Exposures that are in the folder twice, as a copy or as another processing. Both would count as independent."""

import filecmp
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import numpy as np

from mpimcom.arrays import Float32, Float64, Reals
from mpimcom.errors import InputError
from mpimcom.exposures.exposure import Exposure
from mpimcom.exposures.footprints import Footprints
from mpimcom.geometry.window import Window

_NEAR_RADIANS = np.radians(1 / 3600)
_SAME_MJD = 1 / 86400
_STRIP_PIXELS = 32_000
_SAME_NOISE = 0.8  # the share of two patterns' signs that agree; unrelated noise gives a half


def _close_pairs(found: Footprints, mjds: Float64) -> list[tuple[int, int]]:
    """Pairs from one detector, at one position, and not known to be from different times."""
    centres = found.corners.mean(1)
    along = centres @ np.array([0.48, 0.6, 0.64])  # any direction serves to sort by
    order = np.flatnonzero(np.isfinite(along))
    order = order[np.argsort(along[order], kind="stable")]
    pairs: list[tuple[int, int]] = []
    for step in range(1, len(order)):
        first, second = order[:-step], order[step:]
        if not (is_near := along[second] - along[first] < _NEAR_RADIANS).any():
            break
        first, second = first[is_near], second[is_near]
        is_alike = (found.scas[first] == found.scas[second]) & ~(np.abs(mjds[first] - mjds[second]) > _SAME_MJD)
        is_alike &= np.linalg.norm(found.corners[first] - found.corners[second], axis=-1).max(1) < _NEAR_RADIANS
        pairs += zip(np.minimum(first, second)[is_alike].tolist(), np.maximum(first, second)[is_alike].tolist())
    return sorted(pairs)


def noise_pattern(pixels: Reals) -> Float32:
    """Signs that show a strip's noise, and nothing of the rows, columns and NaNs that a detector always has."""
    return np.nan_to_num(np.sign(np.diff(np.diff(pixels), axis=0))).astype(np.float32)


def _is_later_stage(one: Exposure, other: Exposure) -> bool:
    """A program that calibrates a frame adds to its name, as in pp_light_1 from light_1."""
    stem, other_stem = (Path(each.name).name.split(".")[0] for each in (one, other))
    return stem != other_stem and other_stem in stem


def duplicates(found: Footprints, mjds: Float64) -> dict[int, str]:
    """Return, by index, why an exposure is another's twin. Repeats at one pointing differ in their noise."""

    @lru_cache(maxsize=1024)
    def pattern(index: int) -> Float32:
        with found[index].opened() as exposure, np.errstate(all="ignore"):
            around = exposure.surroundings
            top, height = around.middle_pixel.y0, max(_STRIP_PIXELS // around.shape[1], 4)
            strip = Window(top - height // 2, top + height // 2, around.x0, around.x1) & around
            cutout = exposure.read(strip)
            return noise_pattern(np.where(cutout.usable, cutout.image, np.nan))

    twins: dict[int, str] = {}
    for first, second in _close_pairs(found, mjds):
        if not {first, second} & (twins.keys() | found.errors.keys()):
            with suppress(InputError, OSError):  # which the blocks that need the file will report
                agreement = pattern(first) * pattern(second)
                one, other = found.exposures[first].path, found.exposures[second].path
                is_copy = isinstance(one, Path) and isinstance(other, Path) and filecmp.cmp(one, other, shallow=False)
                if is_copy or (agreement > 0).sum() > _SAME_NOISE * max(int(np.count_nonzero(agreement)), 100):
                    if not is_copy and _is_later_stage(found.exposures[second], found.exposures[first]):
                        twins[first] = f"{one}: is the same exposure as {other}"
                    else:
                        twins[second] = f"{other}: is the same exposure as {one}"
    return twins
