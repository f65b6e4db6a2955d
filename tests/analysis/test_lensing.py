import galsim
import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

import mpimcom
from mpimcom.analysis.cuts import block_cut
from mpimcom.analysis.galaxies import IdealImage, sheared_sets, sky_shape
from mpimcom.analysis.lensing import Estimate, rho_statistics, shear_biases
from mpimcom.geometry.sphere import Projection, sky_angles
from mpimcom.report.page import render_report
from mpimcom.simulation.writers import write_scene
from tests.support import CENTRE, SIGMA, Runs, cli, error, small_scene

PSF_SIGMA, RADIUS_ARCSEC = 0.6, 0.12
GALAXIES = [f"gsext17,n=0.5,hlr={RADIUS_ARCSEC},shape=0:0,shear={shear}" for shear in ("0.03:0", "-0.03:0", "0:0.03")]
RUN = {"LAKERNEL": "Sky", "KAPPAC": 1e-5, "OUTSIZE": [24, 12, 0.04], "OUTMAPS": "UQ", "LONPOLE": 150}
RUN["EXTRAINPUT"] = ["cstar17", *GALAXIES]


def gaussian_psf(sigma):
    def planes(band, sca, oversampling):
        line = np.exp(-0.5 * ((np.arange(10 * oversampling) - (10 * oversampling - 1) / 2) / oversampling / sigma) ** 2)
        return np.outer(line, line)[None] / line.sum() ** 2

    return planes


@pytest.fixture(scope="module")
def gaussian_runs(tmp_path_factory):
    scene = small_scene(psf=gaussian_psf(PSF_SIGMA), stars=0, dithers=4, size_arcsec=8.0, place=(2043.5, 2043.5))
    return Runs.write(scene, tmp_path_factory.mktemp("gaussian"))


def by_quantity(requirements):
    return {row["quantity"]: row for row in requirements}


@given(st.floats(-0.1, 0.1), st.floats(-0.1, 0.1), st.complex_numbers(max_magnitude=0.01), st.integers(0, 99))
def test_known_biases_come_back(m1, m2, c, seed):
    shears, response = np.array([0.02, -0.02, 0.02j, -0.02j]), np.random.default_rng(seed).uniform(0.3, 0.9, 20)
    own = np.tile([0.3 + 0.1j, -0.3 - 0.1j], 10)
    biased = (1 + m1) * shears.real + 1j * (1 + m2) * shears.imag + c
    found = shear_biases(shears, own + np.outer(biased, response), own + np.outer(shears, response))
    expected = {"m": (m1 + m2) / 2, "m1": m1, "m2": m2, "c1": c.real, "c2": c.imag}
    assert {name: each.value for name, each in found.items()} == pytest.approx(expected, abs=1e-12)


def test_uncertainties_are_the_scatter_of_repeats():
    rng, shears = np.random.default_rng(0), np.array([0.0, 0.04], complex)
    ideal = np.outer(shears, rng.uniform(0.3, 0.9, 50))
    repeats = [shear_biases(shears, ideal + rng.normal(0, 1e-4, (2, 100)).view(complex), ideal) for _ in range(400)]
    assert "m2" not in repeats[0]
    for name in ("m", "c1", "c2"):
        values, uncertainties = np.transpose([found[name] for found in repeats])
        assert values.std() == pytest.approx(uncertainties.mean(), rel=0.12)
    assert [Estimate(value, 0.2).against(1) for value in (-0.5, 0.9, -1.5)] == ["meets", "undecided", "fails"]


def test_rho_statistics_are_sums_over_pairs():
    rng = np.random.default_rng(1)
    x, y = rng.uniform(-30, 30, (2, 200))
    shapes, sizes = 3e-4 + 1e-4j + rng.normal(0, 1e-4, 400).view(complex), rng.normal(2e-4, 1e-4, 200)
    rows = rho_statistics(*sky_angles(Projection(10, 0, 1.0).to_sky(x, y)), shapes, sizes)
    apart, traces = np.hypot(x - x[:, None], y - y[:, None]), 2 * sizes + sizes**2
    for separation, _, first, _, third, fourth, size in rows:
        pairs = np.floor(np.log2(apart + 1e-9)) == np.floor(np.log2(separation))
        scaled = shapes * traces
        fields = ((shapes, shapes), (scaled, scaled), (shapes, scaled), (traces, traces))
        expected = [np.outer(one.conj(), other)[pairs].mean().real for one, other in fields]
        assert [first, third, fourth, size] == pytest.approx(expected, rel=0.03, abs=0)
    assert len(rows) >= 5


def test_only_layers_of_the_same_galaxies_are_compared():
    names = [
        "gsext14",
        "gsext14,shear=.02:0",
        "gsext14,seed=4096,shear=0.02:0",
        "gsext14,seed=1,shear=0:0.1",
        "cstar14",
    ]
    assert sheared_sets(names) == [names[:2]]


def test_the_ideal_image_is_galsims_and_shapes_are_on_the_sky(runs):
    mosaic = mpimcom.Mosaic(runs.coadd(LAKERNEL="Empirical", OUTMAPS="N", LONPOLE=150).path)
    matrix = mosaic.projection.from_west_and_north(*CENTRE)
    galaxy = galsim.Gaussian(sigma=0.15).shear(g1=0.2, g2=-0.1).transform(*matrix.ravel()).withFlux(1)
    ideal = IdealImage(mosaic, mpimcom.Window.around(10, 20, 40))
    ideal.add(galaxy, 30, 20.3, 9.6)
    want = galsim.Convolve(galaxy, galsim.Gaussian(sigma=SIGMA * 0.11 / 0.04, flux=(0.11 / 0.04) ** 2))
    assert (
        error(ideal.pixels, want.drawImage(nx=81, ny=81, scale=1, offset=(0.3, -0.4), method="no_pixel").array) < 1e-4
    )
    bare = galaxy.drawImage(nx=81, ny=81, scale=1, method="no_pixel").array
    assert sky_shape(bare, 40, 40, matrix) == pytest.approx(0.2 - 0.1j, abs=1e-5)


@pytest.mark.slow
def test_the_right_psf_gives_no_bias_on_any_number_of_ranks(gaussian_runs, tmp_path):
    runs = gaussian_runs.within(tmp_path)
    runs.coadd(**RUN)
    analysis = mpimcom.analyse(runs.config(**RUN))
    found = by_quantity(analysis.lensing.requirements)
    assert set(found) == {"m", "m1", "m2", "c1", "c2", "star_g1", "star_g2", "star_size"}
    assert all(abs(row["value"]) < 1e-4 and row["verdict"] == "meets" for row in found.values())
    assert analysis.lensing.kept_share == 1 and analysis.lensing.trends["low"][0] == 8
    assert "The injected sources meet every limit." in cli("analyse", runs.file(**RUN), ranks=2)
    written = Table.read(tmp_path / "out/coadd_analysis/lensing.ecsv")
    assert written["value"].tolist() == analysis.lensing.requirements["value"].tolist()


@pytest.mark.slow
def test_a_psf_that_is_too_wide_gives_the_bias_of_theory(gaussian_runs, tmp_path):
    """Dividing by too wide a Gaussian takes the excess off the variance of the target."""
    write_scene(tmp_path / "wide", small_scene(psf=gaussian_psf(1.01 * PSF_SIGMA), stars=0, dithers=4))
    runs, wide = gaussian_runs.within(tmp_path), [str(tmp_path / "wide/in/psf"), "anlsim", 6]
    block = runs.coadd(**RUN, INPSF=wide, INPSFDRAW=runs.settings["INPSF"])
    analysis = mpimcom.analyse(block.path)
    found, excess = by_quantity(analysis.lensing.requirements), (1.01**2 - 1) * PSF_SIGMA**2
    galaxy = (RADIUS_ARCSEC / 0.11) ** 2 / (2 * np.log(2))
    assert found["m"]["value"] == pytest.approx(excess / (galaxy + SIGMA**2 - excess), rel=0.04)
    assert found["star_size"]["value"] == pytest.approx(excess / SIGMA**2 / 2, rel=0.04)
    assert [found[name]["verdict"] for name in ("m", "star_size", "c1")] == ["fails", "fails", "meets"]
    assert "misses the limit on shear bias m" in render_report([analysis])


@pytest.mark.slow
def test_the_cut_leaves_out_shallow_sky(tmp_path):
    frames = [
        *small_scene(dithers=1, rolls=3).frames(),
        *list(small_scene(place=(0.0, 250.0), dithers=4).frames())[3:4],
    ]
    runs = Runs.write(small_scene(), tmp_path, frames=frames)
    block = runs.coadd(LAKERNEL="Empirical", OUTMAPS="Q", OUTSIZE=[24, 12, 0.04])
    cut, weights = block_cut(mpimcom.Mosaic(block.path), 0, 0), block.weights[0]
    assert 0.2 < cut.is_kept.mean() < 0.8
    assert not cut.is_kept[::12, ::12][weights[3] == 0].any() and cut.is_kept[::12, ::12][weights[3] > 0.2].all()
