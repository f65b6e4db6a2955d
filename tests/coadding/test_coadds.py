"""Whole blocks against analytic answers."""

import gzip
import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

import mpimcom
from mpimcom.parallel import launcher
from mpimcom.parallel.team import Team
from mpimcom.planning import costs, plans
from mpimcom.planning.recipes import recipe_of
from mpimcom.products.diagnostics import Diagnostics
from tests.support import SIGMA, Runs, error, ideal_stars, image_bytes, small_scene

SKY_LIMIT = 6e-4  # three times √(U/C), which κ alone puts at 2e-4 on this scene
WIDE = {"OUTSIZE": [8, 12, 0.04]}


def diagnostics(block):
    return Diagnostics.read(block.path.with_suffix(".h5"))


@pytest.mark.parametrize(
    "changes, limit",
    [
        ({"LAKERNEL": "Cholesky"}, 1e-3),
        ({"LAKERNEL": "Cholesky", "KAPPAC": [1e-5, 1e-4, 1e-3]}, 1e-3),
        ({"LAKERNEL": "Eigen", "KAPPAC": [1e-5, 1e-3]}, 1e-3),
        ({"LAKERNEL": "Iterative", "KAPPAC": 0, "ITERRTOL": 1e-4, "ITERMAX": 100}, 3e-3),
        ({"LAKERNEL": "Sky"}, SKY_LIMIT),
        ({"LAKERNEL": "Sky", "AMPPEN": [0.5, 2], "PSFCIRC": True, "LONPOLE": 205, "PRECISION": "float64"}, SKY_LIMIT),
    ],
)
def test_stars_take_the_target_psf(runs, changes, limit):
    block = runs.coadd(**changes)
    assert error(block.layer(), ideal_stars(block, runs.scene)) < limit
    assert block.layer("whitenoise1").var() == pytest.approx(block.map("SIGMA").mean(), rel=0.35)
    assert np.median(block.map("T")) == pytest.approx(block.weights.sum(1).mean(), rel=0.01)
    assert block.map("U").max() < 1e-3 and 3 < np.median(block.map("N")) < 6.001


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["Cholesky", "Eigen", "Sky"])
def test_each_target_is_as_if_alone(runs, kernel):
    both = runs.coadd(LAKERNEL=kernel, NOUT=2, OUTPSF2="GAUSSIAN", EXTRASMOOTH2=1.2)
    assert error(both.layer(target=1), ideal_stars(both, runs.scene, 1.2)) < 3e-3
    assert np.array_equal(both.layer(), runs.coadd("one", LAKERNEL=kernel).layer())


@pytest.mark.slow
@pytest.mark.parametrize("oversampling, form", [(5, "dc2_imsim"), (9, "anlsim")])
def test_other_oversamplings_and_dc2(tmp_path, oversampling, form):
    runs = Runs.write(small_scene(oversampling=oversampling), tmp_path, form)
    block = runs.coadd(EXTRAINPUT=["truth,2"])
    assert error(block.layer(), ideal_stars(block, runs.scene)) < 1e-3
    assert error(block.layer("truth,2"), 2 * block.layer()) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("centre", [(0.0, 12.0), (123.0, 90.0), (359.9999, -89.9998)])
def test_fields_across_ra_zero_and_at_the_poles(tmp_path, centre):
    runs = Runs.write(small_scene(centre=centre), tmp_path)
    for kernel in ("Cholesky", "Sky"):
        block = runs.coadd(kernel, LAKERNEL=kernel, EXTRAINPUT=["cstar18"])
        assert len(block.exposures) == 6 and block.layer("cstar18").max() > 0.1
        assert error(block.layer(), ideal_stars(block, runs.scene)) < 1e-3


@pytest.mark.slow
def test_many_exposures_keep_their_own_overlaps(tmp_path):
    runs = Runs.write(small_scene(dithers=3, rolls=6), tmp_path)
    block = runs.coadd(OUTSIZE=[2, 10, 0.05], INPAD=0.35, EXTRAINPUT=["cstar12"])
    y, x = (np.indices((20, 20)) - 9.5) * 0.05 / 0.11
    assert len(block.exposures) == 18
    assert error(block.layer("cstar12"), np.exp(-(x * x + y * y) / 2 / SIGMA**2) / (2 * np.pi * SIGMA**2)) < 2e-3


@pytest.mark.long
def test_three_hundred_exposures(tmp_path):
    runs = Runs.write(small_scene(dithers=50, rolls=6, stars=2, size_arcsec=1.0), tmp_path)
    block = runs.coadd(LAKERNEL="Sky", OUTSIZE=[2, 16, 0.04])
    assert len(block.exposures) == 300 and np.median(block.map("S")) < 0.5 / 300
    assert error(block.layer(), ideal_stars(block, runs.scene)) < SKY_LIMIT
    assert block.settings["SKYTILE"] == 10


@pytest.mark.slow
def test_an_exposure_that_only_clips_a_corner_is_used(tmp_path):
    scene = small_scene()
    clipping = replace(next(small_scene(place=(-11.0, 250.0), seed=5).frames()), obsid=6)
    block = Runs.write(scene, tmp_path, frames=[*scene.frames(), clipping]).coadd(**WIDE)
    assert 0 < np.count_nonzero(block.weights[0, 6]) < 40


def test_empirical_without_quality_control_reads_no_psf(own_runs):
    checked = own_runs.coadd("checked", LAKERNEL="Empirical", INPAD=0.2)
    shutil.rmtree(own_runs.inputs / "psf")
    quick = own_runs.coadd(LAKERNEL="Empirical", INPAD=0.2, EMPIRNQC=True)
    assert np.array_equal(quick.layer(), checked.layer()) and quick.map_names == ("EFFCOVER",)
    assert checked.map_names == ("FIDELITY", "SIGMA", "EFFCOVER")


def test_the_kappa_map_is_kappa_times_c_once(runs):
    block = runs.coadd(LAKERNEL="Eigen", KAPPAC=[1e-4, 1e-3], UCMIN=0, SMAX=100, STOP=1)
    assert block.map("KAPPA")[3, 3] == pytest.approx(1e-4 / (4 * np.pi * (6 * SIGMA) ** 2), rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["Cholesky", "Sky"])
def test_stop_inside_a_group(runs, kernel):
    whole, part = runs.coadd("whole", LAKERNEL=kernel), runs.coadd(LAKERNEL=kernel, STOP=5)
    assert len(diagnostics(part).stamps) == 5 and np.count_nonzero(part.weights.sum(1)) == 5
    assert error(part.layer("whitenoise1")[:10, :34], whole.layer("whitenoise1")[:10, :34]) < 1e-5
    assert not part.layer("whitenoise1")[14:, 26:].any()


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["Cholesky", "Iterative", "Sky"])
def test_non_finite_pixels_are_masked_and_counted(own_runs, kernel):
    with fits.open(own_runs.exposure_files()[0], "update") as hdus:
        hdus["SCI"].data[236:266:5, 286:316:5] = [np.nan, np.inf] * 3
    block = own_runs.coadd(LAKERNEL=kernel, **WIDE)
    assert diagnostics(block).run.non_finite_pixels == 36
    assert error(block.layer(), ideal_stars(block, own_runs.scene)) < 5e-3


@pytest.mark.slow
def test_compressed_inputs_give_the_same_bits(own_runs):
    plain = image_bytes(own_runs.coadd("plain").path)
    first, second = own_runs.exposure_files()[:2]
    for path in (first, own_runs.inputs / "psf/psf_polyfit_0.fits", own_runs.inputs / "observations.fits"):
        path.with_name(path.name + ".gz").write_bytes(gzip.compress(path.read_bytes(), 1))
        path.unlink()
    pixels, header = fits.getdata(second, "SCI", header=True, memmap=False)
    tiled = fits.CompImageHDU(pixels, header, compression_type="GZIP_1", quantize_level=0)
    fits.HDUList([fits.PrimaryHDU(), tiled]).writeto(second, overwrite=True)
    assert image_bytes(own_runs.coadd().path) == plain


@pytest.mark.parametrize("kernel", ["Cholesky", "Sky", "Empirical"])
def test_a_block_without_exposures_is_blank(runs, kernel):
    block = runs.coadd(LAKERNEL=kernel, CTR=[50, 10])
    block.verify()
    assert not block.exposures and np.isnan(block.layer()).all() and np.isnan(block.map("S")).all()
    np.testing.assert_allclose(block.map("U"), 1)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"LAKERNEL": "Cholesky"}, {"LAKERNEL": "Sky"}, {"LAKERNEL": "Sky", "SKYTILE": 1}])
def test_threads_change_no_bit(runs, settings):
    threaded = mpimcom.coadd_block(runs.config("threads", **settings), threads=2)
    assert image_bytes(threaded.path) == image_bytes(runs.coadd(**settings).path)


@pytest.mark.parametrize(
    ("kernel", "cores", "gib", "variables", "threads"),
    [
        ("Sky", 4, 64, {}, 4),
        ("Sky", 64, 64, {}, 8),
        ("Sky", 4, 64, {"OMP_NUM_THREADS": "2"}, 2),
        ("Sky", 4, 64, {"PMI_RANK": "0"}, 1),
        ("Sky", 4, 0.01, {}, 1),
        ("Cholesky", 64, 64, {}, 3),
    ],
)
def test_a_run_takes_the_cores_that_it_may(runs, monkeypatch, kernel, cores, gib, variables, threads):
    monkeypatch.delenv("OMP_NUM_THREADS")
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(launcher, "usable_cores", lambda: set(range(cores)))
    monkeypatch.setattr(plans, "allowed_threads", launcher.allowed_threads.__wrapped__)
    monkeypatch.setattr(plans, "memory_bytes", lambda: gib * 2**30)
    plan = plans.BlockPlan(recipe_of(runs.config(LAKERNEL=kernel)), 0, [], costs.Depth(6, 6), 0)
    assert plans.default_threads(plan, Team()) == threads


def test_a_tile_that_fails_on_one_of_two_threads_gives_its_own_error(runs):
    with pytest.raises(mpimcom.MpimcomError, match="did not converge"):
        mpimcom.coadd_block(runs.config(LAKERNEL="Sky", SKYTILE=1, SKYMAXITER=3), threads=2)


def test_a_config_too_large_for_memory_is_refused(runs):
    with pytest.raises(mpimcom.MpimcomError, match="GiB.*lower OUTSIZE's second number or INPAD"):
        runs.coadd(OUTSIZE=[2, 256, 0.1], INPAD=20)
