"""Where a set of exposures covers the sky well."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from mpimcom.arrays import Float64, Integers
from mpimcom.errors import InputError
from mpimcom.exposures.astrometry import corners_of, directions
from mpimcom.exposures.coverage import Coverage
from mpimcom.exposures.exposure import Exposure
from mpimcom.exposures.footprints import Footprints
from mpimcom.geometry.sphere import Projection, separation_deg, sky_angles
from mpimcom.geometry.window import Window
from mpimcom.remote import Remote

_FIELD_DEG = 2.0  # exposures further than this from the busiest place are another field
_SAMPLES = 128
_CELL = 8  # pixels, on which flags are counted
_TRIED = 3  # exposures, whose flags tell whether the others' need reading


@dataclass(frozen=True)
class Field:
    centre: tuple[float, float]  # of the well-covered area
    side_arcsec: float  # of a square of that area
    box_arcsec: tuple[float, float]  # the width and height that hold all of it, round the centre
    depth: int  # the greatest


def _usable_corners(exposure: Exposure) -> Float64 | None:
    """The corners of the largest stretch of usable pixels, if that is far from all of them."""
    good = exposure.read(exposure.bounds).usable
    if good.mean() > 0.7:
        return None
    rows, columns = (size // _CELL for size in good.shape)
    cells = good[: rows * _CELL, : columns * _CELL].reshape(rows, _CELL, columns, _CELL).mean((1, 3))
    labels, count = ndimage.label(cells > 0.5 * cells.max())
    if not count:
        return np.full_like(corners_of(exposure), np.nan)
    along_y, along_x = ndimage.find_objects(labels)[np.bincount(labels[labels > 0]).argmax() - 1]
    x = np.array([along_x.start, along_x.stop, along_x.stop, along_x.start])
    y = np.array([along_y.start, along_y.start, along_y.stop, along_y.stop])
    return directions(exposure, x * _CELL - 0.5, y * _CELL - 0.5)


def usable_parts(footprints: Footprints) -> Footprints:
    """Return the footprints, shrunk where an exposure is mostly flagged."""
    corners, is_any_flagged = footprints.corners.copy(), False
    for tried, index in enumerate(np.flatnonzero(np.isfinite(corners[:, 0, 0])).tolist()):
        if isinstance(footprints.exposures[index].path, Remote) or (tried >= _TRIED and not is_any_flagged):
            break
        with suppress(InputError), footprints[index].opened() as exposure:
            if (usable := _usable_corners(exposure)) is not None:
                corners[index], is_any_flagged = usable, True
    if not np.isfinite(corners).any():
        raise InputError(
            f"{footprints.exposures[0].path}: has no usable pixel, and nor has any other exposure (DQREJECT)"
        )
    return replace(footprints, corners=corners)


def exposures_at(footprints: Footprints, centre: tuple[float, float]) -> Integers:
    """Return the indices of those that cover a point, or all but."""
    return Coverage(footprints, Projection(*centre, pixel_arcsec=0.01)).survey(Window(0, 1, 0, 1), 1)[0]


def covered_field(footprints: Footprints) -> Field:
    corners = footprints.corners[np.isfinite(footprints.corners[:, 0, 0])]
    centres = corners.mean(1)
    near = [separation_deg(centres, centre) < _FIELD_DEG for centre in centres[:: 1 + len(centres) // 200]]
    corners = corners[max(near, key=np.sum)].reshape(-1, 3)
    middle = corners.mean(0) / np.linalg.norm(corners.mean(0))
    ra, dec = map(float, sky_angles(middle))
    step = 2 * 3600 * float(separation_deg(corners, middle).max()) / _SAMPLES
    plane, half = Projection(ra, dec, pixel_arcsec=step / 16), 8 * _SAMPLES
    counts = Coverage(footprints, plane).survey(Window(-half, half, -half, half), _SAMPLES)[1]
    good, deepest = (np.argwhere(counts >= least) + 0.5 for least in (min(3, counts.max()), counts.max()))
    centre = good.mean(0)
    if np.linalg.norm(good - centre, axis=1).min() > 1:  # the middle of the field is a gap
        centre = deepest[np.linalg.norm(deepest - centre, axis=1).argmin()]
    height, width = 2 * step * (np.abs(good - centre).max(0) + 0.5)
    ra, dec = (round(float(angle), 6) for angle in sky_angles(plane.to_sky(*(16 * centre[::-1] - half))))
    return Field((ra, dec), step * len(good) ** 0.5, (float(width), float(height)), int(counts.max()))
