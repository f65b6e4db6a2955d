"""The mission's Level 3 mosaics, as `roman_datamodels` defines them."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from astropy.stats import mad_std
from astropy.time import Time

from mpimcom.arrays import Stored
from mpimcom.config.model import Config
from mpimcom.errors import ConfigError
from mpimcom.exposures.asdf_files import open_tree, save_tree
from mpimcom.files import atomic
from mpimcom.geometry.sphere import Projection, dot, separation_deg, sky_angles, west_and_north
from mpimcom.instruments.roman.bands import MISSION_NAMES
from mpimcom.products.record import ExposureRecord
from mpimcom.version import __version__

SOFTWARE = "mpimcom"
_VISIT = re.compile(r"r(\d{5})(\d\d)(\d{3})(\d{3})(\d{3})(\d{3})_(\d{4})")
_VISIT_PARTS = ("program", "execution_plan", "pass", "segment", "observation", "visit", "exposure")


@dataclass(frozen=True)
class Level3:
    config: Config
    projection: Projection  # TAN
    arrays: dict[str, Stored]  # by the model's names
    exposures: Sequence[ExposureRecord]  # in the order of the context's bits
    exposure_seconds: float  # at a mean place that has data
    extras: dict[str, Any]  # what the model has no place for


def require_datamodels() -> None:
    if not find_spec("roman_datamodels"):
        raise ConfigError('Level 3 files need the roman extra: run pip install ".[roman]" in mpimcom\'s folder')


def is_of_another_mosaic(path: Path, origin: str, config: Config) -> bool:
    """An export of a mosaic that has been moved, or one that names no origin, is known by its band and its centre."""
    with open_tree(path) as tree:
        extras = tree["roman"].get(SOFTWARE, {})
        stored, was_from = json.loads(extras.get("config", "{}")), extras.get("origin")
    if was_from and Path(was_from.rpartition(" target ")[0]).parent.exists():
        return was_from != origin
    return [stored.get(name) for name in ("CTR", "FILTER")] != [config.to_dict()[name] for name in ("CTR", "FILTER")]


def _gwcs(projection: Projection, shape: tuple[int, ...]) -> Any:
    import gwcs
    from astropy import coordinates, units
    from astropy.modeling import models

    scale = projection.pixel_arcsec / 3600
    chain = models.Shift(-projection.x0) & models.Shift(-projection.y0)
    chain |= models.AffineTransformation2D(projection.to_east_and_north) | models.Scale(scale) & models.Scale(scale)
    chain |= models.Pix2Sky_TAN() | models.RotateNative2Celestial(projection.ra, projection.dec, 180)
    pixels = gwcs.Frame2D(name="detector", axes_order=(0, 1), unit=(units.pix, units.pix))
    sky = gwcs.CelestialFrame(reference_frame=coordinates.ICRS(), name="icrs", unit=(units.deg, units.deg))
    wcs = gwcs.WCS([(pixels, chain), (sky, None)])
    wcs.bounding_box, wcs.array_shape = ((-0.5, shape[1] - 0.5), (-0.5, shape[0] - 0.5)), shape
    return wcs


def _wcs_info(projection: Projection, shape: tuple[int, ...], skycell: str | None) -> dict[str, Any]:
    x, y = (shape[1] - 1) / 2, (shape[0] - 1) / 2
    middle, right, above = projection.to_sky([x, x + 1, x], [y, y, y + 1])
    ra, dec = map(float, sky_angles(middle))
    west, north = west_and_north(ra, dec)
    corners = sky_angles(
        projection.to_sky(np.array([0, 1, 1, 0]) * shape[1] - 0.5, np.array([0, 0, 1, 1]) * shape[0] - 0.5)
    )
    return {
        "ra_ref": projection.ra % 360,
        "dec_ref": projection.dec,
        "x_ref": float(projection.x0),
        "y_ref": float(projection.y0),
        "pixel_scale_ref": projection.pixel_arcsec / 3600,
        "pixel_scale": float(np.sqrt(separation_deg(middle, right) * separation_deg(middle, above))),
        "projection": "TAN",
        "s_region": "POLYGON ICRS " + " ".join(f"{angle:.9f}" for angle in np.transpose(corners).ravel()),
        "image_shape": [shape[1], shape[0]],
        "ra": ra,
        "dec": dec,
        "orientation": float(np.degrees(np.arctan2(-dot(above - middle, west), dot(above - middle, north)))),
        "orientation_ref": projection.pole_longitude - 180,
        "skycell_name": skycell[:30] if skycell else "None",
        "rotation_matrix": projection.to_east_and_north.tolist(),
    }


def _shared_visit(exposures: Sequence[ExposureRecord]) -> dict[str, int | None]:
    """The numbers in the files' names that they all have in common."""
    matches = [_VISIT.match(record.file) for record in exposures]
    numbers = [{int(match[group]) if match else None for match in matches} for group in range(1, len(_VISIT_PARTS) + 1)]
    return {name: found.pop() if len(found) == 1 else None for name, found in zip(_VISIT_PARTS, numbers)}


def _times(exposures: Sequence[ExposureRecord]) -> dict[str, Any]:
    spans = np.array([(each.mjd, each.mjd + each.seconds / 86400) for each in exposures if each.mjd])
    found = {"time_first": spans.min(), "time_last": spans.max(), "time_mean": spans.mean()} if spans.size else {}
    return {name: Time(Time(mjd, format="mjd"), format="isot") for name, mjd in found.items()}


def _describe(meta: Any, mosaic: Level3, name: str) -> None:
    from astropy.table import Table

    config, data, files = mosaic.config, mosaic.arrays["data"], [record.file for record in mosaic.exposures]
    meta.calibration_software_name, meta.calibration_software_version = SOFTWARE, __version__
    meta.filename, meta.file_date, meta.product_type = name, Time(Time.now(), format="isot"), "coadd"
    meta.cal_logs = [f"{SOFTWARE} {__version__}: IMCOM's {config.kernel} kernel; CLEAN {' '.join(config.cleaning)}"]
    meta.instrument.optical_element = MISSION_NAMES[config.band]
    source = config.source
    meta.association.name = source.name if source.suffix.lower() == ".json" else "none"
    meta.wcs = _gwcs(mosaic.projection, data.shape)
    values, steps = data[np.isfinite(data)], {"outlier_detection": "outliers", "skymatch": "background"}
    sections: dict[str, dict[str, Any]] = {
        "wcsinfo": _wcs_info(mosaic.projection, data.shape, config.skycell.name if config.skycell else None),
        "coadd_info": _times(mosaic.exposures) | {"exposure_time": mosaic.exposure_seconds},
        "observation": _shared_visit(mosaic.exposures),
        "cal_step": dict.fromkeys(("flux", "resample"), "COMPLETE")
        | {theirs: "COMPLETE" if ours in config.cleaning else "SKIPPED" for theirs, ours in steps.items()},
        "resample": {
            "good_bits": "~" + "+".join(map(str, config.rejected_flags)),
            "members": files,
            "pointings": len({record.obsid for record in mosaic.exposures}),
            "pixel_scale_ratio": mosaic.projection.pixel_arcsec / config.native_arcsec,
            "pixfrac": 1.0,
            "weight_type": "ivm",
        },
        "statistics": {
            "image_median": float(np.median(values)),
            "image_rms": float(mad_std(values)),
            "good_pixel_fraction": values.size / data.size,
        },
        "individual_image_meta": {
            "basic": Table({"filename": files}),
            "instrument": Table({"detector": [f"WFI{record.sca:02d}" for record in mosaic.exposures]}),
            "exposure": Table(
                [[record.mjd for record in mosaic.exposures], [record.seconds for record in mosaic.exposures]],
                names=("start_time_mjd", "effective_exposure_time"),
            ),
        },
    }
    for section, fields in sections.items():
        for key, value in fields.items():
            meta[section][key] = value


def write_level3(path: Path, mosaic: Level3) -> None:
    from roman_datamodels import datamodels

    model = datamodels.MosaicModel.create_fake_data(shape=(8, 8))
    for name, array in mosaic.arrays.items():
        model[name] = array
    _describe(model.meta, mosaic, path.name)
    model[SOFTWARE] = mosaic.extras
    model.validate()
    with atomic(path) as temporary:
        save_tree(temporary, {"roman": model._instance})
