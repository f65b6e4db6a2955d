"""Weights, errors, flags, units and sky without data."""

from dataclasses import replace

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal

import mpimcom
from mpimcom.coadding.spreading import near
from mpimcom.geometry.window import Window
from mpimcom.instruments.roman.facts import DETECTOR
from mpimcom.layers.grid import Source
from mpimcom.layers.stars import interpolated_star
from mpimcom.model.noise import background_noise
from mpimcom.model.saturation import saturated_cores
from mpimcom.mosaic.collection import collect
from mpimcom.mosaic.cutout import write_cutout
from mpimcom.parallel.team import Team
from mpimcom.products.maps import Flag
from mpimcom.products.writer import correlation_cards
from mpimcom.psf.model import PsfModel, with_pixel_response
from mpimcom.run.job import Job
from tests.model.scenes import SCENE, frames, noisier, offsets, written
from tests.support import SIGMA, error, ideal_stars, lopsided_psf, small_scene


@pytest.fixture(scope="module")
def uneven(tmp_path_factory):
    made = frames()
    return written(tmp_path_factory.mktemp("uneven"), [*made[:5], noisier(made[5], 5)])


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["Sky", "Cholesky", "Empirical"])
def test_a_noisy_exposure_gets_its_inverse_variance(uneven, tmp_path, kernel):
    runs, settings = uneven.within(tmp_path), {"LAKERNEL": kernel, "OUTMAPS": "STE", "EXTRAINPUT": ["truth"]}
    if kernel == "Empirical":  # its wide default leaves a small block too few independent pixels
        settings |= {"INPAD": 0.15, "OUTSIZE": [10, 12, 0.04]}
    block, plain = runs.coadd(**settings, CLEAN="weights"), runs.coadd("plain", **settings)
    assert [row["weight"] for row in block.exposures] == pytest.approx([1, 1, 1, 1, 1, 0.04], rel=0.08)
    shares = block.weights[0].mean((1, 2)) / block.weights[0].sum(0).mean()
    assert shares[5] == pytest.approx(0.04 / 5.04, rel=0.3)
    assert block.weights.sum(1).mean() == pytest.approx(plain.weights.sum(1).mean(), rel=0.01)
    noise, plain_noise = ((each.layer() - each.layer("truth")).std() for each in (block, plain))
    assert noise < 0.6 * plain_noise and noise == pytest.approx(np.sqrt(block.map("S").mean()), rel=0.25)
    assert kernel == "Empirical" or error(block.layer("truth"), ideal_stars(block, SCENE)) < 2e-3


@given(st.floats(1e-6, 1e6), st.sampled_from([None, 0.5, 1.0]), st.integers(0, 9))
def test_the_noise_is_the_backgrounds_whatever_the_sources_and_stripes(sigma, stated, seed):
    rng = np.random.default_rng(seed)
    light = np.zeros((200, 200))
    light[50:70, 50:70] = 1e4
    variance = sigma**2 * (1 + light)
    image = np.sqrt(variance) * rng.standard_normal(light.shape) + sigma * (light + 3 * rng.standard_normal((200, 1)))
    found = background_noise(image, stated and variance * stated**2, np.ones(light.shape, bool))
    assert found.sigma == pytest.approx(sigma, rel=0.05)
    assert found.variance_scale == pytest.approx(stated**-2 if stated else 0, rel=0.1)


@pytest.mark.slow
def test_err_is_the_scatter_of_real_noise_on_stars_too_and_apertures_have_their_factor(uneven, tmp_path):
    layers = [f"realnoise{seed}" for seed in range(40)]
    settings = {"LAKERNEL": "Sky", "OUTSIZE": [24, 12, 0.04], "SKYRTOL": 1e-2}
    block = uneven.within(tmp_path).coadd(**settings, CLEAN="weights", OUTMAPS="EQ", EXTRAINPUT=layers)
    noise, stated, stars = np.array([block.layer(name) for name in layers]), block.map("ERR"), ideal_stars(block, SCENE)
    ratios = noise / stated
    assert block.map_names == ("ERR", "DQ") and stated.max() > 20 * np.median(stated) and not block.map("DQ").any()
    assert ratios[:, stars < 0.1].std() == pytest.approx(1, abs=0.05)
    assert ratios[:, stars > 100].std() == pytest.approx(1, abs=0.15)
    for radius in (0.15, 0.5):
        disc = np.hypot(*np.ogrid[-13:14, -13:14]) < radius / 0.04
        is_empty = ~ndimage.binary_dilation(stars > 0.1, disc)[13:-13, 13:-13]
        sums = signal.fftconvolve(ratios, disc[None], "valid")[:, is_empty]
        assert sums.std() / np.sqrt(disc.sum()) == pytest.approx(block.aperture_factor(radius), rel=0.15)
    assert fits.getval(block.path, "APER050", "NOISECOR") == pytest.approx(block.aperture_factor(0.5), abs=1e-3)


@pytest.mark.parametrize("core, is_trusted", [("valid", True), ("clipped", False), ("zero", False), ("one", False)])
def test_a_saturated_core_is_trusted_only_if_it_is_valid(core, is_trusted):
    psf, window = PsfModel(with_pixel_response(lopsided_psf(2, 1, 6), 6), 6, DETECTOR), Window.around(500, 500, 15)
    truth = 1e6 * interpolated_star(psf, Source(0, 500.2, 499.9), window)
    ceiling = truth.max() * (0.8 if core == "one" else 0.2)
    values, saturated = (
        truth + np.sqrt(100 + np.abs(truth)) * np.random.default_rng(0).normal(size=truth.shape),
        truth > ceiling,
    )
    if core != "valid":
        values[saturated] = 0 if core == "zero" else ceiling * np.linspace(0.97, 1.03, saturated.sum())
    found = saturated_cores(values, 100 + np.abs(truth), np.ones_like(saturated), saturated, psf, window)
    assert np.array_equal(found.trusted, saturated & is_trusted)
    assert np.array_equal(np.isfinite(found.predicted), saturated & (not is_trusted))
    assert is_trusted or error(found.predicted[saturated], truth[saturated]) < 0.03


@given(st.integers(0, 99), st.floats(0.3, 6))
def test_near_marks_what_a_plain_search_finds(seed, radius):
    xy = np.random.default_rng(seed).uniform(-8, 28, (2, 9))
    y, x = np.indices((17, 21))[..., None]
    assert np.array_equal(near(xy, radius, (17, 21)), (np.hypot(x - xy[0], y - xy[1]) <= radius).any(-1))


@pytest.mark.slow
def test_sky_without_data_is_nan_to_every_reader_and_after_collect(tmp_path):
    made = frames()
    for frame in made:
        frame.science[np.hypot(*offsets(frame)) < 5] = np.nan
    config = written(tmp_path, made).config(BLOCK=2, PAD=2, LAKERNEL="Empirical", INPAD=0.3, OUTMAPS="SNEQ")
    Job(config).run(range(4))
    inner = 5 * 0.106 / 0.11 - 1.5  # the hole, in the smallest real pixels, less the reach of a pixel
    for _ in range(2):
        mosaic = mpimcom.Mosaic(config)
        radius = np.hypot(*np.indices(mosaic.extent.shape) - 47.5) * 0.04 / 0.11
        for name in ("SCI", "SIGMA", "ERR"):
            image = mosaic.read(name, mosaic.extent)
            assert np.isnan(image[radius < inner]).all() and np.isfinite(image[radius > 4.4]).all()
        flags = mosaic.read("DQ", mosaic.extent).astype(int)
        assert np.array_equal(flags & Flag.NO_DATA > 0, np.isnan(image))
        assert not mosaic.read("N", mosaic.extent)[radius < inner].any()
        collect(mosaic, range(4), Team())
    block = mosaic.block(0)
    assert np.isnan(block.layer()[70:76, 70:76]).all() and np.isfinite(fits.getdata(block.path)).all()


@pytest.mark.slow
def test_cutouts_convert_their_units(tmp_path):
    scene = small_scene(stars=1, size_arcsec=0.5, noise=1.0)
    block = written(tmp_path, frames(scene), scene, "roman_l2").coadd(
        LAKERNEL="Sky", CLEAN="weights", OUTSIZE=[12, 12, 0.04]
    )
    mosaic, pixel = mpimcom.Mosaic(block.config), (0.04 * units.arcsec) ** 2
    for name in (None, "nJy", "MJy/sr"):
        write_cutout(mosaic, path := tmp_path / "cut.fits", mosaic.extent, "SCI", 0, units=name)
        with fits.open(path) as hdus:
            total = hdus[0].data.sum() * units.Unit(hdus[0].header["BUNIT"]) * (1 if name == "nJy" else pixel)
            assert total.to_value(units.nJy) == pytest.approx(scene.sources[0, 2], rel=0.02)
            assert hdus[0].data.max() / hdus["ERR"].data.max() == pytest.approx(
                block.layer().max() / block.map("E").max()
            )
            assert hdus[0].header["PSFFWHM"] == pytest.approx(2.3548 * SIGMA * 0.11, rel=1e-3)
            assert hdus["DQ"].data.dtype.kind == "i" and hdus["NOISECOR"].header["APER050"] > 3
    assert units.Unit(block.header["BUNIT"]).to(units.nJy / units.arcsec**2) == pytest.approx(0.11**-2)


def test_a_correlation_from_too_little_sky_gives_no_factor():
    correlation = np.full((9, 9), -0.1, np.float32)
    correlation[4, 4] = 1
    assert set(correlation_cards(correlation, 0.04)) == {"PIXSCALE"}


def test_counts_cannot_be_converted(runs, tmp_path):
    mosaic = mpimcom.Mosaic(runs.coadd(LAKERNEL="Empirical", OUTMAPS="").config)
    with pytest.raises(mpimcom.MpimcomError, match="no calibration to convert by"):
        write_cutout(mosaic, tmp_path / "cut.fits", mosaic.extent, "SCI", 0, units="nJy")


@pytest.mark.slow
def test_a_cutout_has_its_dates_and_exposure_time(tmp_path):
    made = [replace(frame, header=frame.header.copy()) for frame in frames()]
    for frame in made:
        frame.header.update({"EXPTIME": 140.0, "MJD-OBS": 61600.0 + frame.obsid})
    mosaic = mpimcom.Mosaic(written(tmp_path, made).coadd(LAKERNEL="Empirical", OUTMAPS="").config)
    write_cutout(mosaic, tmp_path / "cut.fits", mosaic.extent, "SCI", 0)
    header = fits.getheader(tmp_path / "cut.fits")
    assert (header["EXPTIME"], header["DATE-BEG"], header["DATE-END"]) == (
        840,
        "2027-07-14T00:00:00.000",
        "2027-07-19T00:02:20.000",
    )


@pytest.mark.slow
def test_the_noise_of_a_wide_block_is_probed_on_a_sample_of_its_tiles(uneven, tmp_path, monkeypatch):
    runs, settings = uneven.within(tmp_path), {"LAKERNEL": "Sky", "OUTSIZE": [24, 12, 0.04], "SKYTILE": 4}
    whole = runs.coadd("whole", **settings, CLEAN="weights", OUTMAPS="E")
    monkeypatch.setattr("mpimcom.coadding.sky.work.CORRELATION_SAMPLE", 192)  # four tiles of nine
    sampled = runs.coadd("sampled", **settings, CLEAN="weights", OUTMAPS="E")
    assert np.array_equal(sampled.layer(), whole.layer()) and np.array_equal(sampled.map("ERR"), whole.map("ERR"))
    assert 0 < abs(sampled.aperture_factor(0.2) / whole.aperture_factor(0.2) - 1) < 0.05
