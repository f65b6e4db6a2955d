"""Writing a simulated scene in each input format, with a config for it."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time

from mpimcom.arrays import Float64, Reals, Stored
from mpimcom.config.parsing import format_settings
from mpimcom.exposures.asdf_files import require_asdf, save_tree
from mpimcom.files import atomic, write_text
from mpimcom.geometry.window import Window
from mpimcom.instruments.roman.bands import FILTERS, MISSION_NAMES
from mpimcom.instruments.roman.facts import DETECTOR, DETECTOR_SIDE, DETECTORS
from mpimcom.instruments.roman.presets import usual_target
from mpimcom.psf.model import PsfModel
from mpimcom.simulation.faults import with_faults
from mpimcom.simulation.scene import Frame, Scene

_SKY_RATE = 0.5  # DN/s
_FIRST_MJD, _DAYS_APART, _SECONDS = 61587.0, 1.0, 140.0
_CONVERSION = 0.4  # MJy/sr for 1 DN/s

FORMATS = ("dc2_imsim", "anlsim", "L2_2506", "roman_l2")


def write_sparse(path: Path, window: Window, pixels: Float64, header: Any = None, name: str = "") -> None:
    """Write a detector image that is zero outside a window. The zeros take no room on most file systems."""
    kind = fits.ImageHDU if name else fits.PrimaryHDU
    cards = kind(np.zeros((1, 1), np.float32), header).header
    cards.update({"NAXIS1": DETECTOR_SIDE, "NAXIS2": DETECTOR_SIDE} | ({"EXTNAME": name} if name else {}))
    with atomic(path, durable=False) as temporary, open(temporary, "wb") as stream:
        start = stream.write(((fits.PrimaryHDU().header.tostring() if name else "") + cards.tostring()).encode())
        for y, row in zip(window.rows, pixels):
            stream.seek(start + 4 * (y * DETECTOR_SIDE + window.x0))
            stream.write(row.astype(">f4").tobytes())
        stream.truncate(start + -(-4 * DETECTOR_SIDE**2 // 2880) * 2880)


def gwcs_from(header: Any) -> Any:
    """Return a TAN-SIP header's WCS as a GWCS."""
    import gwcs
    from astropy import coordinates, units
    from astropy.modeling import models

    def with_sip(letter: str, linear: str) -> Any:
        order = header[f"{letter}_ORDER"]
        powers = [(i, j) for i in range(order + 1) for j in range(order + 1 - i)]
        terms = {f"c{i}_{j}": header.get(f"{letter}_{i}_{j}", 0.0) for i, j in powers}
        return models.Polynomial2D(order, **(terms | {linear: terms[linear] + 1}))

    transform = (
        (models.Shift(1 - header["CRPIX1"]) & models.Shift(1 - header["CRPIX2"]))
        | models.Mapping((0, 1, 0, 1))
        | (with_sip("A", "c1_0") & with_sip("B", "c0_1"))
        | models.AffineTransformation2D([[header[f"CD{i}_{j}"] for j in "12"] for i in "12"])
        | models.Pix2Sky_TAN()
        | models.RotateNative2Celestial(header["CRVAL1"], header["CRVAL2"], header.get("LONPOLE", 180.0))
    )
    detector = gwcs.Frame2D(name="detector", unit=(units.pix, units.pix))
    sky = gwcs.CelestialFrame(reference_frame=coordinates.ICRS(), name="world", unit=(units.deg, units.deg))
    wcs = gwcs.WCS([(detector, transform), (sky, None)])
    wcs.bounding_box = ((-0.5, DETECTOR_SIDE - 0.5),) * 2
    return wcs


def whole_detector(window: Window, pixels: Stored) -> Stored:
    image = np.zeros(DETECTOR.shape, np.float32)
    image[window.slices] = pixels
    return image


def level2_tree(frame: Frame, band: int) -> dict[str, Any]:
    """The parts of a Level 2 file that mpimcom reads. The scene's counts stand for nJy."""
    wcs = gwcs_from(frame.header)
    x, y = np.meshgrid(frame.window.columns, frame.window.rows)
    (ra, dec), (ra_x, dec_x), (ra_y, dec_y) = (
        np.radians(wcs(x + dx - 0.5, y + dy - 0.5, with_bounding_box=False)) for dx, dy in ((0, 0), (1, 0), (0, 1))
    )
    area = np.abs(np.sin(ra_x - ra) * (dec_y - dec) - np.sin(ra_y - ra) * (dec_x - dec)) * np.cos(dec)
    meta = {
        "wcs": wcs,
        "instrument": {
            "name": "WFI",
            "detector": f"WFI{frame.sca:02d}",
            "optical_element": MISSION_NAMES[FILTERS[band]],
        },
        "photometry": {"conversion_megajanskys": _CONVERSION, "pixel_area": float(area.mean())},
    }
    start = Time(_FIRST_MJD + frame.obsid * _DAYS_APART, format="mjd")
    meta["exposure"] = {"start_time": Time(start, format="isot"), "effective_exposure_time": _SECONDS}
    per_rate, flags = 1e15 * _CONVERSION * area, np.zeros(DETECTOR.shape, np.uint32)
    flags[frame.window.slices] = 0 if frame.flags is None else frame.flags
    rate = whole_detector(frame.window, frame.science / per_rate) + np.float32(_SKY_RATE)
    if not frame.noise:
        return {"meta": meta, "data": rate, "dq": flags}
    errors = np.full(DETECTOR.shape, frame.noise / per_rate.mean(), np.float16)
    errors[frame.window.slices] = (frame.noise if frame.stated_errors is None else frame.stated_errors) / per_rate
    return {"meta": meta, "data": rate, "dq": flags, "err": errors}


def level2_name(frame: Frame) -> str:
    return f"r0000101001001001001_{frame.obsid + 1:04d}"


def _write_asdf(path: Path, tree: dict[str, Any]) -> None:
    with atomic(path, durable=False) as temporary:
        save_tree(temporary, tree)


def _write_exposure(folder: Path, frame: Frame, band: int, form: str) -> None:
    tail = f"{FILTERS[band]}_{frame.obsid}_{frame.sca}"
    if form == "roman_l2":
        name = f"{level2_name(frame)}_wfi{frame.sca:02d}_{MISSION_NAMES[FILTERS[band]].lower()}_cal.asdf"
        _write_asdf(folder / name, {"roman": level2_tree(frame, band)})
    elif form == "L2_2506":
        roman = {"meta": {"wcs": gwcs_from(frame.header)}, "data": whole_detector(frame.window, frame.science)}
        _write_asdf(folder / f"sim_L2_{tail}.asdf", {"roman": roman, "mask": np.zeros(DETECTOR.shape, np.uint8)})
    else:
        header = frame.header.copy()
        header["SKY_MEAN"] = 0.0
        header.setdefault("MJD-OBS", _FIRST_MJD + frame.obsid * _DAYS_APART)
        prefix = "dc2" if form == "dc2_imsim" else "Roman_WAS_simple_model"
        write_sparse(folder / "simple" / f"{prefix}_{tail}.fits", frame.window, frame.science, header, "SCI")
        write_sparse(folder / "truth" / f"dc2_{tail}.fits", frame.window, frame.truth)


def _write_psf(folder: Path, frame: Frame, form: str) -> None:
    hdus = [fits.PrimaryHDU(), *(fits.ImageHDU() for _ in range(DETECTORS))]
    image: Reals
    if form == "dc2_imsim":
        middle = (frame.window.x0 + frame.window.x1) / 2, (frame.window.y0 + frame.window.y1) / 2
        name, image = "dc2_psf", PsfModel(frame.planes, 1, DETECTOR).at(*middle)
    else:
        name, image = "psf_polyfit", frame.planes * (64 if form == "anlsim" else 1)
    hdus[frame.sca].data = image.astype(np.float32)
    with atomic(folder / f"{name}_{frame.obsid}.fits", durable=False) as temporary:
        fits.HDUList(hdus).writeto(temporary)


def write_scene(folder: Path, scene: Scene, form: str = "anlsim", frames: Sequence[Frame] | None = None) -> Path:
    """Write the exposures under `folder`/in, and return the path of their config."""
    if form in ("roman_l2", "L2_2506"):
        require_asdf()
    folder = folder.absolute()
    inputs, psf_form = folder / "in", "L2_2506" if form == "roman_l2" else form
    rows = []
    for frame in frames or (with_faults(each, scene.noise, scene.seed, scene.traits) for each in scene.frames()):
        _write_exposure(inputs, frame, scene.band, form)
        _write_psf(inputs / "psf", frame, psf_form)
        rows.append((*frame.pointing, FILTERS[scene.band], level2_name(frame)))
    pointings = Table(rows=rows, names=("ra", "dec", "pa", "filter", "exposure"))
    sources = Table(
        scene.sources,
        names=("ra", "dec", "flux", "half_light_radius", "g1", "g2"),
        units=["deg", "deg", None, "arcsec", None, None],
    )
    for table, name, kind in ((pointings, "observations.fits", "fits"), (sources, "sources.ecsv", "ascii.ecsv")):
        with atomic(inputs / name, durable=False) as temporary:
            table.write(temporary, format=kind)
    blocks = math.ceil(scene.size_arcsec / 60)
    settings = {
        "OBSFILE": str(inputs / "observations.fits"),
        "INDATA": [str(inputs), form],
        "INPSF": [str(inputs / "psf"), psf_form, scene.oversampling],
        "FILTER": FILTERS[scene.band],
        **usual_target(FILTERS[scene.band]).settings(for_sky=False),
        "CTR": list(scene.centre),
        "BLOCK": blocks,
        "OUTSIZE": [2 * math.ceil(scene.size_arcsec / blocks / 1.28), 16, 0.04],
        "INPAD": 0.6,
        "LAKERNEL": "Cholesky",
        "EXTRAINPUT": ["whitenoise1"],
        "OUT": str(folder / "out" / "coadd"),
    }
    write_text(folder / "config.json", format_settings(settings))
    return folder / "config.json"
