import sys
from dataclasses import replace
from types import SimpleNamespace

import galsim
import numpy as np
import pytest
from astropy.io import fits

import mpimcom
from mpimcom import Canvas, MpimcomError, Window
from mpimcom.exposures.astrometry import jacobians
from mpimcom.exposures.correction import Correction
from mpimcom.layers.galsim_stars import draw_at
from mpimcom.layers.grid import sources_in
from mpimcom.layers.registry import make_layer
from mpimcom.layers.stack import LayerStack
from mpimcom.planning.recipes import recipe_of
from mpimcom.plugins import plugin_names
from mpimcom.simulation.writers import write_sparse
from tests.support import Runs, cli, error, exposures_of, image_bytes, small_scene

WINDOW = Window(190, 320, 230, 370)


def canvases(runs, **changes):
    config = runs.config(**changes)
    return [Canvas(exposure, recipe_of(config).layers.psf) for exposure in exposures_of(config)]


def stack(runs, **changes):
    config = runs.config(**changes)
    return LayerStack(recipe_of(config).layers, exposures_of(config)[0])


@pytest.fixture
def canvas(runs):
    return canvases(runs)[0]


@pytest.mark.parametrize(
    "name", ["whitenoise1", "1fnoise2", "cstar16", "nstar16,1e4,80,3", "gsstar16", "gstrstar16", "gsext16,seed=3"]
)
def test_pixels_do_not_depend_on_the_window(canvas, name):
    inner = Window(233, 270, 250, 301)
    whole = make_layer(name).draw(canvas, WINDOW)
    assert whole[inner.within(WINDOW)].any()
    assert np.array_equal(whole[inner.within(WINDOW)], make_layer(name).draw(canvas, inner))


def test_white_noise_is_the_stated_stream_and_is_flat(canvas):
    expected = np.random.default_rng(1_000_000 * (18 * 7 + 1)).normal(size=(512, 4088))[:, :512]
    got = make_layer("whitenoise7").draw(canvas, Window.square(512))
    assert np.array_equal(got, expected.astype(np.float32))
    power = (np.abs(np.fft.fft2(got, norm="ortho")) ** 2).reshape(4, 128, 4, 128).mean((1, 3))
    np.testing.assert_allclose(power, 1, rtol=0.05)


def test_flicker_noise_has_unit_variance_per_logarithmic_range(canvas):
    image = make_layer("1fnoise2").draw(canvas, Window(0, 4088, 124, 380))
    for stream in (image[:, :128][:, ::-1].ravel(), image[:, 128:].ravel()):
        power = 2 * np.abs(np.fft.rfft(stream) / stream.size) ** 2
        for low in (1000, 10_000, 50_000):
            assert power[low : int(np.e * low)].sum() == pytest.approx(1, rel=0.1)


def test_both_kinds_of_star_are_the_psf_at_their_place(canvas):
    interpolated, drawn = (make_layer(name).draw(canvas, WINDOW) for name in ("cstar12", "gsstar12"))
    (star,) = sources_in(canvas.exposure, 12, WINDOW)
    assert interpolated.sum() == pytest.approx(canvas.psf.at(star.x, star.y).sum(), rel=1e-3)
    assert error(drawn, interpolated) < 1e-4
    radius_squared = (-22.14 - 0.01 * (star.x - 2043.5)) ** 2 + (12.15 - 0.01 * (star.y - 2043.5)) ** 2
    np.testing.assert_allclose(
        make_layer("gsfdstar12,5").draw(canvas, WINDOW), drawn * (1 + 5 * radius_squared / 151.0713**2)
    )


def test_nstar_is_poisson_and_survives_a_negative_psf(canvas):
    mean = 1e6 * make_layer("cstar17").draw(canvas, WINDOW)
    pulls = (make_layer("nstar17,1e6,50,3").draw(canvas, WINDOW) - mean) / np.sqrt(mean + 50)
    for part in (pulls[mean > 100], pulls[mean < 100]):
        assert abs(part.mean()) < 4 / np.sqrt(part.size) and part.var() == pytest.approx(1, rel=0.1)
    canvas.psf = replace(canvas.psf, planes=canvas.psf.planes[:1] - 1e-5)
    assert make_layer("nstar17,1e6,0,3").draw(canvas, WINDOW).min() < -100


def test_each_transient_is_seen_from_exactly_one_roll(runs):
    seen = {}
    for canvas in canvases(runs):
        image = make_layer("gstrstar16").draw(canvas, WINDOW)
        for star in sources_in(canvas.exposure, 16, Window(215, 285, 265, 335)):
            seen.setdefault(star.index, []).append(
                bool(image[round(star.y) - WINDOW.y0, round(star.x) - WINDOW.x0] > 0.05)
            )
    patterns = {(index % 2, tuple(flags)) for index, flags in seen.items() if len(flags) == 6}
    assert {flags for _, flags in patterns} == {(True,) * 3 + (False,) * 3, (False,) * 3 + (True,) * 3}
    assert len(patterns) == 2  # so a star's own index decides


def test_galaxies_match_galsims_own_convolution(canvas):
    layer = make_layer("gsext12,n=2,hlr=0.15,rot=20")
    (source,) = sources_in(canvas.exposure, 12, WINDOW)
    place, image = layer.draw_source(canvas, source, WINDOW)
    psf = galsim.InterpolatedImage(
        galsim.Image(canvas.psf.at(source.x, source.y), scale=1 / 6), x_interpolant="lanczos32"
    )
    assert error(image, draw_at(galsim.Convolve(layer.profile(canvas, source)[0], psf), source, place)) < 1e-3
    assert abs(np.linalg.det(jacobians(canvas.exposure, np.array(300.0), np.array(250.0)))) == pytest.approx(
        1, abs=0.06
    )


def test_a_sheared_galaxy_is_measured_with_that_shear(runs):
    layers = ["gsext12,n=0.5,hlr=0.3,shape=0:0,shear=0.05:-0.08", "gsext12,n=0.5,hlr=0.3,shape=0.1:0,rot=45"]
    block = runs.coadd(LAKERNEL="Sky", OUTSIZE=[8, 12, 0.04], EXTRAINPUT=layers, OUTMAPS="")
    y, x = np.indices((96, 96)) - 47.5  # west and north
    for layer, expected in zip(layers, (np.tanh(abs(0.05 - 0.08j)) * np.exp(1j * np.angle(0.05 - 0.08j)), 0.1j)):
        image = block.layer(layer) / block.layer(layer).sum()
        xx, yy = ((image * u * u).sum() - (0.95 * 0.11 / 0.04) ** 2 for u in (x, y))
        xy = (image * x * y).sum()
        assert (xx - yy + 2j * xy) / (xx + yy + 2 * np.sqrt(xx * yy - xy * xy)) == pytest.approx(expected, abs=5e-4)


def test_inpsfdraw_draws_with_the_other_psf(runs, tmp_path):
    other = Runs.write(small_scene(psf=lambda *a: runs.scene.psf(*a) / 2), tmp_path / "other")
    usual, half = (canvases(runs, **c)[0] for c in ({}, {"INPSFDRAW": other.settings["INPSF"]}))
    assert error(2 * make_layer("cstar12").draw(half, WINDOW), make_layer("cstar12").draw(usual, WINDOW)) < 1e-6


def test_missing_files(own_runs, caplog):
    (own_runs.inputs / "truth/dc2_H158_0_1.fits").unlink()
    with pytest.raises(MpimcomError, match="dc2_H158_0_1.fits: no such file, for the layer truth"):
        stack(own_runs, EXTRAINPUT=["truth"]).draw(WINDOW)
    assert not stack(own_runs, EXTRAINPUT=["truth,2", "labnoise"], ALLOWMISSING="truth").draw(WINDOW).any()
    assert "slope_0_1.fits" in caplog.text and "dc2_H158_0_1.fits" in caplog.text


def test_lab_noise_loses_its_frame_and_skyerr_its_sky(own_runs):
    (own_runs.inputs / "labnoise").mkdir()
    frame = np.zeros((4096, 4096), np.float32)
    frame[204, 244] = 7
    fits.writeto(own_runs.inputs / "labnoise/slope_0_1.fits", frame)
    fits.append(own_runs.exposure_files()[0], frame[4:-4, 4:-4] + 10, fits.Header({"EXTNAME": "ERR"}))
    fits.setval(own_runs.exposure_files()[0], "SKY_MEAN", value=10.0, extname="SCI")
    for image in stack(own_runs, EXTRAINPUT=["labnoise", "skyerr"]).draw(WINDOW):
        assert image[10, 10] == image.sum() == 7


@pytest.mark.parametrize(("name", "scale"), [("noise,sky", 0.5), ("truth", 0.5), ("labnoise", 1)])
def test_stored_layers_have_the_sciences_flux_scale_but_for_lab_noise(name, scale):
    exposure = SimpleNamespace(correction=Correction(flux_scale=2), layer_pixels=lambda *_: np.ones(1))
    assert make_layer(name).draw(Canvas(exposure, None), WINDOW) == scale


def test_the_cache_is_used_and_notices_changes(own_runs, monkeypatch):
    def draw(layers=("truth", "cstar16"), cache=str(own_runs.folder / "cache/x")):
        return stack(own_runs, EXTRAINPUT=layers, INLAYERCACHE=cache).draw(Window(200, 600, 230, 370))

    fresh = draw(cache="")
    assert np.array_equal(draw(), fresh)
    with monkeypatch.context() as patch:
        patch.setattr(LayerStack, "_fresh", None)
        assert np.array_equal(draw(), fresh)
    next((own_runs.folder / "cache").glob("*/1_0.npz")).write_bytes(b"PK damaged")
    assert np.array_equal(draw(), fresh)
    assert np.array_equal(draw(("cstar16", "truth")), fresh[::-1])
    write_sparse(own_runs.inputs / "truth/dc2_H158_0_1.fits", Window(200, 201, 230, 231), np.array([[5.0]]))
    assert draw()[0].sum() == 5


@pytest.mark.slow
def test_many_ranks_share_a_cache(runs):
    settings = {"BLOCK": 2, "OUTSIZE": [2, 12, 0.04], "EXTRAINPUT": ["cstar16", "whitenoise2"]}
    cli("run", runs.file(**settings, INLAYERCACHE=str(runs.folder / "cache/x")), "--team-size", 1, ranks=3)
    assert image_bytes(runs.folder / "out/coadd_01_01.fits") == image_bytes(runs.coadd("plain", 3, **settings).path)


PLUGIN = """
import numpy as np, mpimcom
from mpimcom.instruments.roman.fits_formats import AnlExposure

class Flat(mpimcom.Layer):
    def draw(self, canvas, window):
        return np.full(window.shape, self.number * float(self.options[0]))

class Doubled(AnlExposure):
    def read(self, window, with_variance=False):
        return mpimcom.Cutout.of(window, 2 * super().read(window).image)
"""


@pytest.mark.slow
def test_another_package_adds_a_layer_and_a_format(runs, tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(PLUGIN)
    (info := tmp_path / "mine-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[mpimcom.layers]\nflat = mine:Flat\n[mpimcom.formats]\ndoubled = mine:Doubled\n"
    )
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    plugin_names.cache_clear()
    block = runs.coadd(EXTRAINPUT=["flat2,1.5"], INDATA=[str(runs.inputs), "doubled"])
    plugin_names.cache_clear()
    assert error(block.layer("flat2,1.5"), 3 * block.map("T")) < 2e-5
    assert error(block.layer(), 2 * mpimcom.coadd_block(runs.config("plain")).layer()) < 1e-6
