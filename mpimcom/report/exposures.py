"""The exposures of a run: their list, and their outlines round the mosaic's footprint."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from astropy.time import Time
from matplotlib.collections import PolyCollection

from mpimcom.analysis.summary import Analysis
from mpimcom.arrays import Float64
from mpimcom.errors import MpimcomError
from mpimcom.exposures.instrument import FocalPlane
from mpimcom.geometry.sphere import unit_vectors
from mpimcom.geometry.window import Window
from mpimcom.mosaic.images import window_wcs
from mpimcom.mosaic.verdict import exposure_misfits
from mpimcom.planning.loading import calibrating_config
from mpimcom.products.record import ExposureRecord
from mpimcom.report.pictures import new_figure, plain, sky_axes
from mpimcom.run.calibrator import stored_calibration
from mpimcom.sources.matching import LEAST_MATCHES

HEADINGS = (
    "number", "file", "detector", "start (UTC)", "seconds", "background", "noise",
    "PSF FWHM [″]", "ellipticity", "transparency", "weight", "misfit",
)  # fmt: skip
MOST_LISTED = 2000


class Conditions(NamedTuple):
    """What was measured of one exposure. NaN is unknown."""

    fwhm: float
    ellipticity: float
    transparency: float  # its stars' fluxes over those in the mosaic; below 1 under a cloud
    weight: float
    misfit: float


def _transparencies(analysis: Analysis) -> dict[tuple[int, int], float]:
    config = analysis.mosaic.ledger.config
    with suppress(MpimcomError):
        if "align" in config.cleaning and (calibration := stored_calibration(calibrating_config(config))):
            table = calibration.exposures[calibration.exposures["stars"] >= LEAST_MATCHES]
            return dict(zip(zip(table["obsid"].tolist(), table["sca"].tolist()), table["flux_scale"].tolist()))
    return {}


def _in_order(analysis: Analysis) -> list[ExposureRecord]:
    return sorted(analysis.exposures, key=lambda each: (each.mjd, each.file))[:MOST_LISTED]


def conditions(analysis: Analysis) -> dict[tuple[int, int], Conditions]:
    """Return them in the order of time. The PSF is that on the first block which the exposure reaches."""
    mosaic, transparencies = analysis.mosaic, _transparencies(analysis)
    misfits = exposure_misfits([each for n in analysis.blocks["block"].tolist() for each in mosaic.block(n).records])
    return {
        record.key: Conditions(
            fwhm=record.psf_fwhm or np.nan,
            ellipticity=record.psf_ellipticity or np.nan,
            transparency=transparencies.get(record.key, np.nan),
            weight=record.weight,
            misfit=misfits.get(record.key, np.nan),
        )
        for record in _in_order(analysis)
    }


def exposure_rows(analysis: Analysis, measured: Mapping[tuple[int, int], Conditions]) -> list[list[str]]:
    rows = []
    for number, record in enumerate(_in_order(analysis), 1):
        # The date is UTC already. Calling it TAI only spares a look at the leap seconds.
        start = Time(record.mjd, format="mjd", scale="tai").iso[:16] if record.mjd else "–"
        sizes = record.seconds, record.background, record.noise or record.scatter
        row = [str(number), record.file or f"obsid {record.obsid}", str(record.sca), start]
        row += [f"{value:.3g}" if value else "–" for value in sizes]
        rows.append(row + [f"{value:.3f}" if np.isfinite(value) else "–" for value in measured[record.key]])
    return rows


def _corners(record: ExposureRecord, focal_plane: FocalPlane | None) -> Float64 | None:
    """Older blocks give only the pointing, from which the focal plane's layout places the detector roughly."""
    if record.outline and np.isfinite(record.outline).all():
        return unit_vectors(record.outline[:4], record.outline[4:])
    return focal_plane.corners(record.sca, record.ra, record.dec, record.pa) if focal_plane else None


def _square(window: Window) -> Float64:
    return (
        np.array([[window.x0, window.x1, window.x1, window.x0], [window.y0, window.y0, window.y1, window.y1]]).T - 0.5
    )


def footprint(label: str, analysis: Analysis) -> Any:
    figure, ((place,),) = new_figure(1, 1, 5.6, 5.0)
    mosaic = analysis.mosaic
    focal_plane = mosaic.config.instrument.focal_plane if mosaic.config.pointing_table else None
    found = (_corners(record, focal_plane) for record in analysis.exposures)
    outlines = [np.transpose(mosaic.projection.to_pixel(corners)) for corners in found if corners is not None]
    points = np.concatenate([*outlines, _square(mosaic.extent)])
    whole = Window.bounding(points[:, 1], points[:, 0])
    whole = whole.grown(max(whole.shape) // 12)
    origin, place = np.array([whole.x0, whole.y0]), sky_axes(place, window_wcs(mosaic, whole), whole.shape, "k")
    shade = min(0.12, 1.2 / max(float(np.max(analysis.blocks["mean_coverage"])), 1))
    style = {"facecolors": (0.12, 0.4, 0.7, shade), "edgecolors": (0.12, 0.4, 0.7, 0.7), "linewidths": 0.6}
    place.add_collection(PolyCollection([each - origin for each in outlines], label="exposures", **style))
    missing = [_square(mosaic.own_pixels(number)) - origin for number in analysis.problems]
    if missing:
        place.add_collection(PolyCollection(missing, facecolors="0.3", label="missing blocks"))
    place.fill(*(_square(mosaic.extent) - origin).T, fill=False, edgecolor="#c2410c", linewidth=2, label="mosaic")
    place.set_title(plain(label))
    place.legend(loc="upper right", fontsize=8)
    return figure
