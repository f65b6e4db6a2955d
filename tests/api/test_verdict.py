"""The verdict on sound coadds and on spoilt ones, all drawn by GalSim."""

import json
import shutil

import galsim
import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

import mpimcom
from mpimcom.api import functions
from mpimcom.report.evidence import plain_mean
from mpimcom.report.exposures import conditions
from tests.model import random_runs as runs
from tests.model.random_runs import Run, Source, run_with
from tests.support import cli

pytestmark = pytest.mark.slow
WITHOUT_ALIGN = ["weights", "outliers", "background", "stripes"]


@pytest.fixture
def checks_of(monkeypatch):
    """Coadd a run, and return the checks of its verdict by name, and the image."""
    verdicts, judge = [], functions.judge
    monkeypatch.setattr(functions, "judge", lambda *given: verdicts.append(judge(*given)) or verdicts[-1])

    def coadd(run, **options):
        image = run.coadd(**options)
        return {check.name: check for check in verdicts[-1].checks}, image

    return coadd


def wrong_psf(run):
    assert run.images
    run.psf = galsim.Image(ndimage.gaussian_filter(run.psf.array, 0.25 * run.fwhm * runs.FINE))
    return {"CLEAN": WITHOUT_ALIGN}


def misplaced_frame(run):
    run.pointing_errors[2] = 0.3 * run.fwhm, 0
    return {"CLEAN": WITHOUT_ALIGN}


def cloud(run):
    run.transparencies[1] = 0.8
    return {"CLEAN": WITHOUT_ALIGN}


def resampled_frames(run):
    """Their noise is correlated, so more of it reaches the coadd than a pixel's scatter foretells."""
    run.faults += 3 * ndimage.gaussian_filter(run.rng.standard_normal(run.faults.shape), (0, 1.2, 1.2))
    return {}


def saturated_stars(run):
    run.full_well = 60
    run.sources += [Source(*run.free_position(), 1e5, run.disc(3)) for _ in range(4)]
    return {}


def two_frames(run):
    run.images = run.images[:2]
    return {}


def rings(run):
    """The PSF that is given has a faint ring that the stars lack, which leaves a trough round each."""
    run.sources += [Source(*run.free_position(), 1e5) for _ in range(3)]
    assert run.images
    radii = np.hypot(*(np.indices(run.psf.array.shape) / runs.FINE - runs.PSF_REACH))
    ring = np.exp(-0.5 * ((radii - 2.5 * run.fwhm) / (0.4 * run.fwhm)) ** 2)
    run.psf = galsim.Image(0.95 * run.psf.array + 0.05 * ring / ring.sum())
    return {"CLEAN": WITHOUT_ALIGN}


@pytest.mark.parametrize(
    ("spoil", "name", "seed"),
    [
        (wrong_psf, "stars", 60),
        (misplaced_frame, "exposures", 61),
        (cloud, "exposures", 62),
        (resampled_frames, "noise", 64),
        (saturated_stars, "flags", 63),
        (two_frames, "depth", 66),
        (rings, "ringing", 68),
    ],
)
def test_a_spoilt_coadd_is_poor_for_the_right_reason(checks_of, spoil, name, seed):
    run = Run(seed)
    checks, image = checks_of(run, **spoil(run))
    assert checks[name].grade == "poor", checks
    assert image.meta["verdict"] == "poor"
    assert checks[name].text in image.meta["doubts"]


def test_the_misfit_of_a_clouded_frame_is_the_light_that_it_lacks(checks_of):
    run = Run(62)
    checks, _ = checks_of(run, **cloud(run))
    assert checks["exposures"].value == pytest.approx(1 - 0.8 / run.transparencies.mean(), abs=0.035)
    assert "1 exposure(s)" in checks["exposures"].text


@pytest.mark.parametrize("seed", [70, 71])
def test_faults_that_are_mended_leave_the_verdict_good(checks_of, seed):
    run = run_with([runs.cosmic_rays, runs.clouds, runs.pointing_errors, runs.variable], seed)
    checks, image = checks_of(run)
    assert (image.meta["verdict"], image.meta["doubts"]) == ("good", "")
    assert checks["noise"].value == pytest.approx(1, abs=0.08)


def test_a_field_without_stars_is_not_called_good(checks_of):
    run = Run(72)
    run.sources.clear()
    checks, image = checks_of(run)
    assert image.meta["verdict"] == "unchecked"
    assert [name for name, check in checks.items() if check.grade == "unchecked"] == ["stars", "exposures"]


@pytest.fixture(scope="module")
def kept(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kept")
    run = run_with([runs.clouds], 74)
    return run, run.coadd(folder=folder), folder / "config.json"


def test_every_command_gives_the_same_verdict(kept):
    _, image, config = kept
    verdict = mpimcom.Mosaic(config).verdict()
    assert verdict.grade == image.meta["verdict"] == "good"
    assert str(verdict) in cli("run", config)
    assert json.loads(cli("verdict", config, "--json")) == verdict.to_dict()
    cli("report", config, "-o", page := config.with_name("page.html"))
    text = page.read_text().replace("&#39;", "'")
    assert all(check.text in text for check in verdict.checks)
    assert "Beside a plain mean" in text
    assert "Weak lensing" not in text


def test_the_verdict_is_written_with_the_image(kept, tmp_path):
    kept[1].write(tmp_path / "image.fits")
    assert fits.getval(tmp_path / "image.fits", "VERDICT") == "good"


def test_a_damaged_block_is_poor(kept, tmp_path):
    block = shutil.copy(mpimcom.Mosaic(kept[2]).paths[0], tmp_path)
    with open(block, "r+b") as stream:
        stream.seek(20_000)
        stream.write(b"spoilt")
    assert "missing, failed or damaged" in cli("verdict", block, status=1)


def test_the_plain_mean_has_the_coadds_light_in_the_same_places(kept):
    mosaic = mpimcom.Mosaic(kept[2])
    window = mosaic.window_at(*mosaic.config.centre, 46 * runs.PIXEL)
    coadd, mean = mosaic.read("SCI", window), plain_mean(mosaic, window)
    assert mean.sum() == pytest.approx(coadd.sum(), rel=0.02)
    assert np.corrcoef(mean.ravel(), coadd.ravel())[0, 1] > 0.98


def test_the_report_has_each_exposures_transparency_and_psf(kept):
    run, _, config = kept
    measured = list(conditions(mpimcom.analyse(config)).values())
    transparencies = np.array([each.transparency for each in measured])
    assert transparencies / transparencies[-1] == pytest.approx(run.transparencies, abs=0.01)
    assert [each.ellipticity for each in measured] == pytest.approx([0.037] * run.count, abs=0.006)


def test_no_blocks_are_not_called_good(kept):
    with pytest.raises(mpimcom.MpimcomError, match="no block"):
        mpimcom.Mosaic(kept[2]).verdict([])


def test_a_few_wide_sources_are_named_but_prove_nothing(checks_of):
    run = Run(76)
    run.sources = [source for source in run.sources if max(abs(source.east), abs(source.north)) < 20]
    for source in run.sources:
        source.profile = galsim.Exponential(half_light_radius=0.5).shear(g1=0)
        source.flux = 1e4
    checks, _ = checks_of(run)
    assert checks["stars"].grade == "unchecked"
    assert "4 like sources" in checks["stars"].text
