"""Where a pointing table says that exposures will lie, before there are any."""

from pathlib import Path

import numpy as np

from mpimcom.config.model import Config
from mpimcom.errors import InputError
from mpimcom.exposures.pointings import read_pointings
from mpimcom.geometry.sphere import separation_deg, unit_vectors
from mpimcom.index.footprints import Footprints
from mpimcom.instruments.formats import FocalPlane


def forecast_footprints(config: Config, radius_deg: float) -> Footprints:
    """Every detector of each pointing within a radius of the mosaic's centre."""
    table = read_pointings(Path(config.pointing_table))
    distances = separation_deg(unit_vectors(table.ra, table.dec), unit_vectors(*config.centre))
    rows = np.flatnonzero((table.filter == config.filter) & (distances < radius_deg + FocalPlane.radius_deg))
    if not rows.size:
        raise InputError(f"{config.pointing_table}: has no {config.filter_name} pointing near CTR")
    obsids, scas = np.repeat(rows, len(FocalPlane.detectors)), np.tile(FocalPlane.detectors, rows.size)
    pointings = np.stack([table.ra, table.dec, table.pa], axis=1)[obsids]
    corners = np.array([FocalPlane.corners(int(sca), *pointing) for sca, pointing in zip(scas, pointings)])
    names = [f"row {obsid}, detector {sca}" for obsid, sca in zip(obsids, scas)]
    return Footprints(obsids, scas, names, pointings, corners, np.zeros(obsids.size))
