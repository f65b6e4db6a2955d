"""Where a pointing table says that exposures will lie, before there are any."""

from pathlib import Path

import numpy as np

from mpimcom.config.model import Config
from mpimcom.errors import InputError
from mpimcom.exposures.exposure import ReadOptions
from mpimcom.exposures.footprints import Footprints
from mpimcom.geometry.sphere import separation_deg, unit_vectors


def forecast_footprints(config: Config, radius_deg: float) -> Footprints:
    """Return every detector of each pointing within a radius of the mosaic's centre."""
    focal_plane = config.instrument.focal_plane
    assert focal_plane, "a config with OBSFILE has one"
    table = focal_plane.read_pointings(Path(config.pointing_table))
    distances = separation_deg(unit_vectors(table.ra, table.dec), unit_vectors(*config.centre))
    is_near = distances < radius_deg + focal_plane.radius_deg
    rows = [row for row in np.flatnonzero(is_near).tolist() if table.bands[row] == config.band]
    if not rows:
        raise InputError(f"{config.pointing_table}: has no {config.band} pointing near CTR")
    exposures = [
        config.exposure_format(Path(f"row {row}, detector {sca}"), row, sca, config.band)
        for row in rows
        for sca in focal_plane.detectors
    ]
    pointings = np.stack([table.ra, table.dec, table.pa], axis=1)[[each.obsid for each in exposures]]
    corners = np.array([focal_plane.corners(each.sca, *pointing) for each, pointing in zip(exposures, pointings)])
    return Footprints(exposures, ReadOptions(), pointings, corners, np.zeros(len(exposures)))
