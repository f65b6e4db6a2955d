"""The calibration of a mosaic: its fits, its file, and how jobs share it."""

import itertools
import os
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.interpolate import RectBivariateSpline

import mpimcom
from mpimcom.errors import Stopped
from mpimcom.geometry.sphere import Projection, sky_angles, unit_vectors
from mpimcom.instruments.roman.facts import DETECTOR
from mpimcom.model.mosaic import alignment, backgrounds
from mpimcom.model.mosaic import solver as calibration_solver
from mpimcom.model.mosaic.backgrounds import surface
from mpimcom.model.mosaic.cells import Cells
from mpimcom.parallel.stopping import Stopper
from mpimcom.products.calibration import Calibration
from mpimcom.report.page import render_report
from mpimcom.run.job import Job
from mpimcom.run.life import Listing
from mpimcom.run.settling import as_begun
from tests.model.scenes import diagnostics, frames, written
from tests.support import CENTRE, cli, command_line, image_bytes, small_scene

STARRY = small_scene(noise=1.0, stars=40, size_arcsec=20.0)
QUICK = {"LAKERNEL": "Empirical", "OUTMAPS": "", "INPAD": 0.2, "CLEAN": "weights"}


def catalogues(errors, rng):
    sky = rng.uniform([0, 0, 8], [400, 400, 12], (60, 3))
    found = []
    for error in errors:
        stars = np.zeros(50, alignment.STAR)
        seen = sky[rng.permutation(60)[:50]] + error + rng.normal(0, 1e-3, (50, 3))
        stars["x"], stars["y"], stars["flux"] = seen[:, 0], seen[:, 1], np.exp(seen[:, 2])
        stars["position_error"] = stars["flux_error"] = 1e-3
        stars["aperture"] = stars["flux"]
        stars["flux"][0] *= 2  # a variable star
        found.append(stars)
    return found


@given(st.integers(0, 99), st.sampled_from([0.0, 0.01]), st.booleans())
def test_alignment_keeps_the_mean_and_corrects_only_what_it_can_see(seed, size, has_large):
    rng = np.random.default_rng(seed)
    areas, errors = rng.uniform(0.2, 1, 7), rng.normal(0, size, (7, 3))
    errors -= np.average(errors[1:], 0, areas[1:]) if has_large else np.average(errors, 0, areas)
    errors[0] += has_large * np.array([0.9, -0.4, 0.5])
    stars, pairs = catalogues(errors, rng), [(a, b) for a in range(7) for b in range(a + 1, 7)]
    nobody = np.zeros(7, bool)
    anchors = alignment.Anchors(areas, np.full(7, 200 + 200j), nobody, ~nobody, nobody, np.zeros((7, 3), complex), 1.3)
    solved, is_large = alignment.solve_alignment(
        pairs, [alignment.match_stars(stars[a], stars[b]) for a, b in pairs], anchors
    )
    found = np.c_[solved[:, alignment.SHIFT].real, solved[:, alignment.SHIFT].imag, solved[:, alignment.FLUX].real]
    np.testing.assert_allclose(found, errors, atol=1e-3)
    assert is_large.any(1).tolist() == [has_large] + [False] * 6 and not solved[:, alignment.WARP].any()
    assert size or not found[has_large:].any()


def test_two_of_four_exposures_that_agree_by_chance_are_not_the_frame():
    errors = np.array([[0.3, 0, 0], [0.3, 0, 0], [-0.3, 0.6, 0], [-0.3, -0.6, 0]])
    stars, pairs = catalogues(errors, np.random.default_rng(1)), list(itertools.combinations(range(4), 2))
    nobody = np.zeros(4, bool)
    anchors = alignment.Anchors(np.ones(4), np.zeros(4), nobody, ~nobody, nobody, np.zeros((4, 3), complex), 1.3)
    solved, _ = alignment.solve_alignment(pairs, [alignment.match_stars(stars[a], stars[b]) for a, b in pairs], anchors)
    np.testing.assert_allclose(solved[:, alignment.SHIFT], errors @ [1, 1j, 0], atol=2e-3)


@pytest.fixture(scope="module")
def misaligned(tmp_path_factory):
    """Exposure 1 is 3% too bright, 2 is off by 0.1 pixel, and 5 shows another sky. Each has stripes."""
    made, rng = frames(STARRY), np.random.default_rng(0)
    for number, frame in enumerate(made):
        header = frame.header.copy()
        header["CRPIX1"] += 0.1 * (number == 2)
        science = frame.science[:: -1 if number == 5 else 1] + (number == 1) * 0.03 * frame.truth
        made[number] = replace(frame, header=header, science=science + rng.normal(0, 0.5, (len(science), 1)))
    return written(tmp_path_factory.mktemp("misaligned"), made, STARRY)


@pytest.mark.slow
def test_shifts_and_scales_are_found_and_an_unmatched_exposure_is_left_out(misaligned, tmp_path, caplog):
    settings = {"LAKERNEL": "Sky", "OUTMAPS": "", "SKYRTOL": 1e-3, "OUTSIZE": [24, 12, 0.04], "EXTRAINPUT": ["cstar16"]}
    block = misaligned.within(tmp_path).coadd(**settings, CLEAN="align")
    table = Calibration.read(tmp_path / "out/coadd_calibration.h5").exposures[:5]
    np.testing.assert_allclose(table["flux_scale"] / table["flux_scale"][0], [1, 1.03, 1, 1, 1], atol=2e-3)
    assert np.log(table["flux_scale"]).mean() == pytest.approx(0, abs=1e-3)
    np.testing.assert_allclose(np.linalg.norm(table["shift_mas"], axis=1), [2.2, 2.2, 8.8, 2.2, 2.2], atol=0.5)
    assert len(block.exposures) == 5 and "H158_5_11.fits: its stars match no other" in caplog.text
    facts = diagnostics(block).run
    assert facts.stars >= 3 and max(map(abs, (facts.star_size_error, facts.star_g1, facts.star_g2))) < 3e-3
    injected = mpimcom.analyse(block.config).stars["cstar16"]  # which are drawn where the corrected WCS puts them
    assert np.abs(injected["OFFSET_X"][injected["COMPLETE"]]).max() * 40 < 0.2


@pytest.mark.long
def test_four_jobs_make_the_bits_of_one(misaligned, tmp_path):
    settings = {"LAKERNEL": "Sky", "OUTMAPS": "", "CLEAN": "all", "BLOCK": 2, "PAD": 2, "PADSIDES": "all"}
    runs = misaligned.within(tmp_path)
    words = command_line("run", runs.file(**settings), "--blocks")
    jobs = [subprocess.Popen([*words, str(number)], stdout=subprocess.PIPE, text=True) for number in range(4)]
    printed = "".join(job.communicate(timeout=600)[0] for job in jobs)
    assert [job.returncode for job in jobs] == [0] * 4 and printed.count("calibrating 6 exposures") == 1
    assert "ready" in cli("calibrate", runs.file("once", **settings), ranks=2)
    assert "calibrating" not in cli("run", runs.file("once", **settings), ranks=2)
    mosaic = mpimcom.Mosaic(runs.config(**settings))
    for path in mosaic.paths.values():
        assert image_bytes(path) == image_bytes(path.with_name(path.name.replace("coadd", "once")))
    left, right = (mosaic.block(number).layer("whitenoise1") for number in (0, 2))
    assert np.abs(left[:, 48:] - right[:, :48]).max() < 1e-3 * left.std()
    page = render_report([mpimcom.analyse(mosaic)])
    assert "What was corrected" in page and "before and after" in page and "Left out" in page


def test_a_stopped_calibration_resumes(tmp_path, monkeypatch):
    config, stopper, measured = written(tmp_path, frames()).config(**QUICK), Stopper(), []

    def measure(config, footprint, real=calibration_solver.measure):
        measured.append(footprint.exposure.obsid)
        if len(measured) == 3:
            stopper.request("the test")
        return real(config, footprint)

    monkeypatch.setattr(calibration_solver, "measure", measure)
    with pytest.raises(Stopped):
        Job(config, stopper=stopper).calibrate()
    assert len(Job(config).calibrate().exposures) == 6 and measured == list(range(6))
    assert not (tmp_path / "out/coadd.state/calibration").exists()


@pytest.mark.slow
def test_the_file_follows_its_inputs_but_spares_finished_blocks(tmp_path, caplog):
    runs = written(tmp_path, frames())
    settings, path = QUICK | {"BLOCK": 2}, tmp_path / "out/coadd_calibration.h5"
    runs.coadd(**settings)
    first = Calibration.read(path).exposures
    os.utime(runs.exposure_files()[0], (1, 1))
    runs.coadd(block=1, **settings)
    assert np.array_equal(Calibration.read(path).exposures["weight"], first["weight"])
    path.write_bytes(path.read_bytes().replace(first["noise"][2].tobytes(), bytes(8)))
    runs.coadd(block=0, **settings)
    assert "fails its checksum" in caplog.text
    assert np.array_equal(Calibration.read(path).exposures["weight"], first["weight"])
    with fits.open(runs.exposure_files()[1], "update") as hdus:
        hdus["SCI"].data *= 2
    saved = path.read_bytes()
    with pytest.raises(mpimcom.MpimcomError, match="has changed"):
        runs.coadd(block=0, **settings)
    assert path.read_bytes() == saved
    mpimcom.coadd_block(runs.config(**settings), 0, overwrite=True)
    ratios = Calibration.read(path).exposures["weight"] / first["weight"]
    assert ratios / ratios[0] == pytest.approx([1, 0.25, 1, 1, 1, 1])  # the typical noise may be another exposure's now


def test_a_mosaic_of_the_first_release_keeps_its_settings(runs, caplog):
    block = runs.coadd(LAKERNEL="Empirical")
    with fits.open(block.path, "update") as hdus:
        hdus["CONFIG"].data["text"] = ["" if '"CLEAN"' in row else row for row in hdus["CONFIG"].data["text"]]
    level2 = runs.config(INDATA=["in", "roman_l2"])
    assert len(level2.cleaning) == 5 and level2.maps.endswith("EQ")
    settled = as_begun(level2, Listing.take(level2))
    assert (settled.cleaning, settled.maps) == ((), "USN") and "earlier release" in caplog.text
    assert as_begun(level2, Listing.take(level2), discarded={0}) is None


def whole_detectors(rng):
    """Six dithered exposures with sources all over them, and a galaxy 1′ across. Also yield their stripes."""
    plane, nodes = Projection(*CENTRE, 1.0), np.linspace(0, 4087, 9)
    sources = sky_angles(plane.to_sky(*rng.uniform(-400, 400, (2, 15_000))))
    fluxes, widths = 30 / rng.random(15_000) ** 0.9, rng.uniform(0.7, 2.5, 15_000)
    for number in range(6):
        scene = small_scene(stars=0, place=tuple(rng.uniform(1400, 2700, 2)))
        frame = frames(scene)[number]
        wcs, image = WCS(frame.header), rng.standard_normal(DETECTOR.shape, np.float32)
        offsets = plane.to_pixel(unit_vectors(*wcs.all_pix2world(*np.meshgrid(nodes, nodes), 0)))
        squares = RectBivariateSpline(nodes, nodes, offsets[0] ** 2 + offsets[1] ** 2)(DETECTOR.rows, DETECTOR.columns)
        image += 2 * np.exp(-0.5 * squares / 15**2)
        for x, y, flux, width in zip(*wcs.all_world2pix(*sources, 0, quiet=True), fluxes, widths):
            if min(x, y) > 12 and max(x, y) < 4075:
                along_y, along_x = (np.exp(-0.5 * ((np.arange(-10, 11) - at % 1) / width) ** 2) for at in (y, x))
                image[int(y) - 10 : int(y) + 11, int(x) - 10 : int(x) + 11] += (
                    flux / 6.28 / width**2 * np.outer(along_y, along_x)
                )
        stripes = 0.3 * (rng.normal(0, 1, 4088) + 6 * ndimage.gaussian_filter1d(rng.normal(0, 1, 4088), 10))
        background = surface(rng.normal(0, [1] * 3 + [0.03] * 7), DETECTOR, DETECTOR.columns, DETECTOR.rows)
        yield replace(frame, window=DETECTOR, science=image + stripes[:, None] + background, truth=image[:1]), stripes


def test_broad_stripes_are_guessed_from_one_exposure_unless_its_sky_is_as_uneven():
    rng, cells = np.random.default_rng(1), Cells(DETECTOR, ())
    stripes = rng.normal(0, 0.3, (cells.shape[0], 1))
    nebula = 20 * ndimage.gaussian_filter(rng.normal(0, 1, cells.shape), 2)

    def guess(sky):
        means = sky + rng.normal(0, 1 / 32, cells.shape)
        return backgrounds.own_bands(backgrounds.coarse_map(cells, means, cells.areas, 1.0))[:, None]

    assert np.std(guess(stripes) - stripes) < 0.25 * stripes.std()  # a cubic is left to the background
    assert not guess(nebula).any()


@pytest.mark.slow
def test_stripes_fall_twentyfold_and_a_large_galaxy_keeps_its_flux(tmp_path):
    made, stripes = zip(*whole_detectors(np.random.default_rng(1)))
    runs = written(tmp_path, made)
    del made
    settings = {"OUTSIZE": [8, 32, 0.5], "FADE": 0, "INPAD": 0.5, "EXTRAINPUT": [], "CLEAN": ["background", "stripes"]}
    image = runs.coadd(**QUICK | settings).layer()
    calibration, rows = Calibration.read(tmp_path / "out/coadd_calibration.h5"), np.linspace(-1, 1, 4088)
    left = [true - calibration.row_offsets(row) for row, true in enumerate(stripes)]
    left = [each - np.polyval(np.polyfit(rows, each, 3), rows) for each in left]  # which the background takes
    print(f"stripes fall by {np.std(stripes) / np.std(left):.1f}")
    assert np.std(left) < np.std(stripes) / 20
    y, x = (np.indices(image.shape) - 127.5) * 0.5
    galaxy = 2 * np.exp(-0.5 * (x**2 + y**2) / 15**2)
    design, is_used = np.array([galaxy, x**0, x, y]), np.ones(image.shape, bool)
    for _ in range(5):  # a plane that all exposures share is sky, and small sources are clipped
        fit = np.linalg.lstsq(design[:, is_used].T, image[is_used])[0]
        is_used = np.abs(image - np.tensordot(fit, design, 1)) < 0.3
    print(f"the galaxy keeps {fit[0]:.4f} of its flux")
    assert fit[0] == pytest.approx(1, abs=0.02)
