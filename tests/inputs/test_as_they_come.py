"""Exposures with the traits that real files have give the coadd of plain ones, or are left out by name."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy import coordinates, units
from astropy.io import fits
from astropy.modeling import models

from mpimcom import Window
from mpimcom.exposures.astrometry import directions
from mpimcom.planning.duplicates import noise_pattern
from tests.inputs.test_asdf_formats import WINDOW, write_mission_file
from tests.support import Runs, error, exposures_of, image_bytes, small_scene

QUICK = {"LAKERNEL": "Empirical", "OUTMAPS": "", "INPAD": 0.2, "OBSFILE": ""}

STEPS = (
    "assign_wcs", "dark", "dark_decay", "dq_init", "flat_field", "flux", "linearity", "outlier_detection", "photom",
    "source_catalog", "ramp_fit", "refpix", "saturation", "skymatch", "tweakreg", "wfi18_transient",
)  # fmt: skip


def frames():
    return [replace(frame, header=frame.header.copy()) for frame in small_scene().frames()]


@pytest.mark.slow
def test_counts_are_brought_to_one_exposure_time(runs, tmp_path):
    made = frames()
    for frame, seconds in zip(made, (140, 70, 140, 280, 140, 140)):
        frame.header["EXPTIME"] = seconds
        frame.science[:] *= seconds / 140
    assert (
        error(Runs.write(runs.scene, tmp_path / "t", frames=made).coadd(**QUICK).layer(), runs.coadd(**QUICK).layer())
        < 1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("frame_name", ["galactic", "fk5", "fk4"])
def test_a_fits_wcs_in_another_frame(runs, tmp_path, frame_name):
    made = frames()
    for header in (frame.header for frame in made):
        origin = coordinates.SkyCoord(header["CRVAL1"], header["CRVAL2"], unit="deg")
        moved, north = (
            place.transform_to(frame_name) for place in (origin, origin.directional_offset_by(0, 1 * units.arcsec))
        )
        header["CRVAL1"], header["CRVAL2"] = moved.spherical.lon.deg, moved.spherical.lat.deg
        header["LONPOLE"] = header.get("LONPOLE", 180) + moved.position_angle(north).deg
        if frame_name == "galactic":
            header["CTYPE1"], header["CTYPE2"] = "GLON-TAN-SIP", "GLAT-TAN-SIP"
        else:
            header["RADESYS"] = frame_name.upper()
    block = Runs.write(runs.scene, tmp_path / "other", frames=made).coadd(**QUICK)
    assert error(block.layer(), runs.coadd(**QUICK).layer()) < 2e-3


@pytest.mark.slow
def test_a_fits_dq_masks(own_runs):
    expected = image_bytes(own_runs.coadd("plain", **QUICK).path)
    flags = np.zeros((4088, 4088), np.uint8)
    flags[:, ::2] = 4  # a mended cosmic ray, which is no reason to reject a pixel
    fits.append(own_runs.exposure_files()[0], flags, fits.Header({"EXTNAME": "DQ"}))
    assert image_bytes(own_runs.coadd("mended", **QUICK).path) == expected
    shares = own_runs.coadd(**QUICK, DQREJECT=["JUMP_DET"]).weights[0].mean((1, 2))
    assert shares[0] == pytest.approx(shares[1] / 2, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("trait", ["copy", "rescaled copy", "no WCS"])
def test_what_is_left_out_is_named(tmp_path, caplog, trait):
    scene = small_scene(noise=1.0)
    runs = Runs.write(scene, tmp_path)
    first = runs.exposure_files()[0]
    with fits.open(first, "update") as hdus:
        hdus["SCI"].data[2040:2048] = np.random.default_rng(0).standard_normal((8, 4088))
    expected = image_bytes(runs.coadd("plain", **QUICK).path)
    shutil.copy(first, extra := first.with_name(first.name.replace("_0_", "_9_")))
    with fits.open(extra, "update") as hdus:
        if trait == "no WCS":
            del hdus["SCI"].header["CTYPE*"], hdus["SCI"].header["CRVAL*"]
        elif trait == "rescaled copy":
            hdus["SCI"].data *= 1.01
            hdus["SCI"].header["CRPIX1"] += 0.2
    assert image_bytes(runs.coadd(**QUICK).path) == expected
    assert f"{extra.name}: " in caplog.text and "left out" in caplog.text


@pytest.mark.slow
def test_level_2_files_in_other_units_frames_and_boxes(runs, tmp_path):
    frame = frames()[0]

    def exposure(name, change):
        (folder := tmp_path / name).mkdir()
        write_mission_file(folder, frame, change=change)
        return exposures_of(runs.config(INDATA=[str(folder), "roman_l2"], OBSFILE=""))[0]

    def with_errors(model, factor=1.0):
        model.data, model.err = (
            model.data * np.float32(factor),
            np.full(model.data.shape, 0.125 * factor, model.err.dtype),
        )

    def converted(model):
        with_errors(model, model.meta.photometry.conversion_megajanskys)
        model.meta["cal_step"] = dict.fromkeys(STEPS, "COMPLETE")
        wcs = model.meta.wcs
        pole = coordinates.SkyCoord(0, 90, unit="deg").galactic
        spin = coordinates.SkyCoord(0, 90, unit="deg", frame="galactic").icrs.ra.deg
        wcs.insert_transform("world", models.RotateNative2Celestial(pole.l.deg, pole.b.deg, spin))
        wcs.pipeline[-1].frame = type(wcs.output_frame)(reference_frame=coordinates.Galactic(), name="world")
        wcs.bounding_box = ((-0.5, 299.5), (244.5, 4087.5))

    plain, other = exposure("plain", with_errors), exposure("other", converted)
    assert error(other.read(WINDOW).image, plain.read(WINDOW).image) < 1e-4
    assert error(other.read(WINDOW, True).variance, plain.read(WINDOW, True).variance) < 2e-3
    assert (
        np.abs(directions(other, WINDOW.columns, WINDOW.rows) - directions(plain, WINDOW.columns, WINDOW.rows)).max()
        < 1e-10
    )
    assert Window.bounding(*np.nonzero(other.read(WINDOW).usable)) == Window(5, 20, 0, 10)


def test_a_detectors_fixed_pattern_does_not_make_two_exposures_one():
    fixed = np.add.outer(np.arange(8.0), 1e6 * (np.arange(900) % 9 == 0))
    one, other = np.random.default_rng(0).standard_normal((2, *fixed.shape))
    assert not noise_pattern(fixed).any()
    assert (noise_pattern(fixed + one) == noise_pattern(0.35 * one)).all()
    assert np.mean(noise_pattern(fixed + one) == noise_pattern(fixed + other)) == pytest.approx(0.5, abs=0.03)
