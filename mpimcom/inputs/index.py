"""Where each exposure lies on the sky. Footprints come from the exposures' own WCS, and are kept between runs."""

import json
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mpimcom.arrays import Array
from mpimcom.config.model import Config
from mpimcom.errors import InputError
from mpimcom.files import file_stamp, read_record, write_text
from mpimcom.geometry.sphere import Projection, separation_deg, sky_angles, unit_vectors
from mpimcom.inputs.astrometry import directions
from mpimcom.inputs.exposure import Exposure
from mpimcom.inputs.formats import exposure_class
from mpimcom.inputs.pointings import read_pointings
from mpimcom.instrument import DETECTOR_SIDE, FIELD_RADIUS_DEG, NATIVE_PIXEL_ARCSEC, PIXEL_MM, focal_plane_mm

log = logging.getLogger(__name__)

INDEX_FORMAT = 1
CORNERS_X = np.array([0, 1, 1, 0]) * DETECTOR_SIDE - 0.5
CORNERS_Y = np.array([0, 0, 1, 1]) * DETECTOR_SIDE - 0.5
_BOW_ARCSEC = 5.0  # how far distortion may bend a detector's side
_NOMINAL_ERROR_ARCSEC = 60.0  # how far a detector may be from where the flat focal plane puts it


@dataclass(frozen=True)
class Footprint:
    obsid: int
    sca: int
    path: Path
    pointing: tuple[float, float, float]  # ra, dec, pa
    corners: Array | None  # unit vectors; None for a file that cannot be placed, which may then touch any block
    slack_arcsec: float = _BOW_ARCSEC
    error: str = ""

    def exposure(self, config: Config) -> Exposure:
        return exposure_class(config.exposures[1])(config, self.obsid, self.sca, self.path)


def nominal_corners(sca: int, ra: float, dec: float, pa: float) -> Array:
    x, y = np.array([focal_plane_mm(sca, *corner) for corner in zip(CORNERS_X, CORNERS_Y)]).T / PIXEL_MM
    cos, sin = np.cos(np.radians(pa)), np.sin(np.radians(pa))
    return Projection(ra, dec, NATIVE_PIXEL_ARCSEC).to_sky(x * cos + y * sin, x * sin - y * cos)


def measure_corners(exposure: Exposure) -> list[list[float]] | str:
    """Return the corners, or the reason why the file gives none."""
    try:
        corners = directions(exposure, CORNERS_X, CORNERS_Y)
    except InputError as error:
        return str(error)
    finally:
        exposure.close()
    scales = separation_deg(corners, np.roll(corners, 1, axis=0)) * 3600 / DETECTOR_SIDE
    diagonals = separation_deg(corners[:2], corners[2:]) * 3600 / DETECTOR_SIDE / np.sqrt(2)
    if np.abs(np.concatenate([scales, diagonals]) / NATIVE_PIXEL_ARCSEC - 1).max() > 0.2:
        return f"{exposure.path}: its WCS gives pixels of {scales[1]:.3g}″ × {scales[0]:.3g}″, not Roman's 0.11″ square"
    return corners.tolist()


def candidates(config: Config, radius_deg: float) -> list[tuple[Exposure, tuple[float, float, float] | None]]:
    """List the exposures that may lie within a radius of the mosaic's centre, each with its row of OBSFILE."""
    folder, name = config.exposures
    found = sorted(exposure_class(name).find(config), key=lambda exposure: (exposure.obsid, exposure.sca))
    if not found:
        raise InputError(f"{folder}: holds no {name} exposure in the band {config.filter_name} (INDATA, FILTER)")
    if not config.pointing_table:
        return [(exposure, None) for exposure in found]
    table = read_pointings(Path(config.pointing_table))
    distances = separation_deg(unit_vectors(table.ra, table.dec), unit_vectors(*config.centre))
    listed = [e for e in found if e.obsid < table.ra.size and table.filter[e.obsid] == config.filter]
    if len(listed) < len(found):  # the table may be a selection, or may have lost a row
        first = min(set(found) - set(listed), key=lambda exposure: exposure.obsid)
        problem = (
            f"{config.pointing_table}: has no {config.filter_name} pointing in row {first.obsid}, counted from 0, "
            f"for {first.path}"
        )
        if not listed:
            raise InputError(problem)
        log.warning("%s; %d such file(s) are left out", problem, len(found) - len(listed))
    return [
        (exposure, (table.ra[exposure.obsid], table.dec[exposure.obsid], table.pa[exposure.obsid]))
        for exposure in listed
        if distances[exposure.obsid] < radius_deg + 1.1 * FIELD_RADIUS_DEG
    ]


def _footprint(exposure: Exposure, pointing: tuple[float, float, float] | None, measured: Any) -> Footprint:
    identity = exposure.obsid, exposure.sca, exposure.path
    if isinstance(measured, str):
        corners = nominal_corners(exposure.sca, *pointing) if pointing else None
        return Footprint(*identity, pointing or (0.0, 0.0, 0.0), corners, _NOMINAL_ERROR_ARCSEC, measured)
    corners = np.array(measured)
    if pointing is None:  # the detector's own centre, and the position angle of its y axis
        ra, dec = map(float, sky_angles(corners.sum(0)))
        west, north = Projection(ra, dec, 1.0).to_pixel(corners[2] / 2 + corners[3] / 2)
        pointing = ra, dec, float(np.degrees(np.arctan2(-west, north)) % 360)
    elif (away := separation_deg(corners, unit_vectors(*pointing[:2])).min()) > 1.1 * FIELD_RADIUS_DEG:
        problem = f"{exposure.path}: its WCS lies {away:.2f}° from its pointing, row {exposure.obsid} of OBSFILE"
        return _footprint(exposure, pointing, problem)
    return Footprint(*identity, pointing, corners)


class Index:
    """Pass `measure_corners` of each of `unmeasured` to `footprints`; the caller may spread that over ranks."""

    def __init__(self, config: Config, radius_deg: float, path: Path | None) -> None:
        self._found, self._path = candidates(config, radius_deg), path
        record = read_record(path) if path else {}
        self._known = record.get("files", {}) if record.get("format") == INDEX_FORMAT else {}
        self._stamps = {exposure.path.name: file_stamp(exposure.path) for exposure, _ in self._found}
        self.unmeasured = [
            exposure
            for exposure, _ in self._found
            if self._known.get(exposure.path.name, {}).get("stamp") != self._stamps[exposure.path.name]
        ]

    def footprints(self, corners: Sequence[Any]) -> list[Footprint]:
        fresh = {exposure.path.name: measured for exposure, measured in zip(self.unmeasured, corners)}
        readable = {name: measured for name, measured in fresh.items() if not isinstance(measured, str)}
        self._known |= {name: {"stamp": self._stamps[name], "corners": readable[name]} for name in readable}
        if readable and self._path:
            write_text(self._path, json.dumps({"format": INDEX_FORMAT, "files": self._known}), sync=False)
        return [
            _footprint(exposure, pointing, fresh.get(exposure.path.name) or self._known[exposure.path.name]["corners"])
            for exposure, pointing in self._found
        ]
