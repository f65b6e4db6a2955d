"""The detection image, the catalogue and what shear codes need, on a field that GalSim draws."""

import json
import os
import subprocess
from pathlib import Path

import galsim
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from scipy import ndimage

import mpimcom
from mpimcom.catalogues import table as pieces
from mpimcom.catalogues.shapes import turned
from mpimcom.layers.sky_noise import row_correlation, row_filter
from mpimcom.products.maps import BRIGHT
from tests.small_frames import CENTRE, EFFECTIVE, GIVEN, PIXEL, Frames, grid_of_stars, sky
from tests.support import cli

STARS = grid_of_stars(12, 15, 40.0)
STARS[::5, 2] = 600
BRIGHT_STAR, HALO = np.array([45.0, 45.0, 2e5]), np.array([-45.0, -45.0])
STARS = STARS[(np.hypot(*(STARS[:, :2] - BRIGHT_STAR[:2]).T) > 28) & (np.hypot(*(STARS[:, :2] - HALO).T) > 38)]
METADETECT = os.environ.get("MPIMCOM_TEST_METADETECT")
FOR_SHEAR = {"OUTMAPS": "USEQDM", "EXTRAINPUT": ["skynoise1"]}


def field(folder, band, scale, seed, blocks=range(4)):
    """Faint stars, a very bright one, and a smooth galaxy. One exposure has a patch of bad pixels, and one a hit."""
    frames = Frames(np.vstack([STARS, BRIGHT_STAR]), shape=(300, 300), scales=scale, seed=seed)
    images = frames.images()
    for image in images:
        x, y = image.wcs.world_to_pixel(sky(*HALO))
        image.data += 3 * np.exp(-0.5 * ((np.indices(image.shape).T - [y, x]) ** 2).sum(2).T / 11**2)
    for image, position, side, value in ((images[0], (0, 0), 6, np.nan), (images[1], (15, 0), 0, 500)):
        x, y = np.rint(image.wcs.world_to_pixel(sky(*position))).astype(int)
        image.data[y - side : y + side + 1, x - side : x + side + 1] = value
    settings = frames.write(folder / band, images, FILTER=band) | FOR_SHEAR
    settings |= {"BLOCK": 2, "OUTSIZE": [8, 30, 0.04], "OUT": str(folder / "out" / band), "BACKGROUND": 20}
    (path := folder / f"{band}.json").write_text(json.dumps(settings))
    for number in blocks:
        mpimcom.coadd_block(path, number)
    return path


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    return field(tmp_path_factory.mktemp("field"), "G", 1.0, 1)


def pixel_of(image, position):
    return tuple(np.rint(image.wcs.world_to_pixel(sky(*position)))[::-1].astype(int))


def empty_sky(image):
    is_source = np.zeros(image.shape, bool)
    is_source[pixel_of(image, STARS[:, :2].T)] = True
    rows, columns = np.indices(image.shape)
    distances = [
        np.hypot(rows - y, columns - x) for y, x in (pixel_of(image, each[:2]) for each in (BRIGHT_STAR, HALO))
    ]
    return (ndimage.distance_transform_edt(~is_source) > 20) & (np.min(distances, axis=0) > 100)


def matched(table):
    nearest, apart, _ = sky(*STARS[:, :2].T).match_to_catalog_sky(SkyCoord(table["ra"], table["dec"]))
    return table[nearest], apart.arcsec / PIXEL


def test_the_detection_image_is_as_deep_as_the_matched_filter_of_all_the_pixels():
    """One exposure is three times as noisy, and one has holes."""
    images = Frames(grid_of_stars(2, 15, 60.0), count=4).images()
    images[1].data = 20 + 3 * np.random.default_rng(0).normal(size=images[1].shape)
    images[1].uncertainty.array[:] = 3
    images[2].data[::3, ::4] = np.nan
    settings = {"OUTMAPS": "D", "CLEAN": "weights", "BACKGROUND": 20, **GIVEN}
    made = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            mpimcom.Mosaic,
            "image",
            lambda mosaic, *_, image=mpimcom.Mosaic.image, **__: made.append(mosaic) or image(mosaic),
        )
        image = mpimcom.coadd(images, CENTRE, 3, **settings)
    found = made[0].read("DETECT", made[0].first.cell_pixels or made[0].extent)
    pairs = []
    for row, column in np.random.default_rng(1).integers(0, len(found), (80, 2)):
        signal = variance = 0.0
        for each in images:
            x, y = each.wcs.world_to_pixel(image.wcs.pixel_to_world(column, row))
            psf = 36 * ndimage.map_coordinates(EFFECTIVE, 78 + 6 * (np.indices(each.shape).T - [y, x]).T)
            weights = np.isfinite(each.data) / each.uncertainty.array**2
            signal += np.nansum(weights * psf * (each.data - 20))
            variance += np.sum(weights * psf**2)
        pairs.append((found[row, column], signal / variance**0.5))
    ours, matched_filter = np.transpose(pairs)
    # A correlation of 0.998 with the matched filter keeps that share of its signal-to-noise.
    assert np.corrcoef(ours, matched_filter)[0, 1] > 0.998
    assert ours.std() == pytest.approx(matched_filter.std(), rel=0.02)


@pytest.mark.slow
def test_the_detection_image_lacks_a_bright_stars_wings(config):
    mosaic = mpimcom.Mosaic(config)
    found, (row, column) = mosaic.read("DETECT", mosaic.extent), pixel_of(mosaic.image(), BRIGHT_STAR[:2])
    distances = np.hypot(*(np.indices(found.shape).T - [row, column]).T) * mosaic.first.native_per_pixel
    assert abs(found[(distances > 11) & (distances < 13)].mean()) < 1e-4 * found[row, column]


@pytest.mark.slow
def test_the_empty_sky_has_unit_significance(config):
    mosaic = mpimcom.Mosaic(config)
    assert mosaic.read("DETECT", mosaic.extent)[empty_sky(mosaic.image())].std() == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_each_star_is_listed_once_and_nothing_else_is(config):
    table = mpimcom.catalogue(config)
    found, apart = matched(table)
    assert apart.max() < 0.5
    others = table[~np.isin(table["id"], found["id"])]
    galaxy, bright = others
    assert sky(*HALO).separation(SkyCoord(galaxy["ra"], galaxy["dec"], unit="deg")).arcsec < 5 * PIXEL
    assert bright["psf_flux"] == pytest.approx(BRIGHT_STAR[2], rel=0.005)
    assert bright["flags"] & BRIGHT
    assert not (found["flags"] & BRIGHT)[np.hypot(*(STARS[:, :2] - BRIGHT_STAR[:2]).T) > 45].any()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "share"), [("psf", 1), ("aper1", 15 / 16), ("aper2", 1), ("kron", 1)])
def test_errors_match_the_scatter_of_the_fluxes(config, name, share):
    found, _ = matched(mpimcom.catalogue(config))
    chi = (found[f"{name}_flux"] - share * STARS[:, 2]) / found[f"{name}_flux_err"]
    assert abs(np.mean(chi)) < 0.5
    assert np.std(chi) == pytest.approx(1, abs=0.2)  # a hundred stars tell it to 7%


@pytest.mark.slow
def test_the_size_of_the_pieces_changes_nothing(config, monkeypatch):
    whole = mpimcom.catalogue(config)
    monkeypatch.setattr(pieces, "_PIECE", 130)
    cut = mpimcom.catalogue(config)
    assert cut["x"].value == pytest.approx(whole["x"].value, abs=1e-3)
    assert cut["psf_flux"].value == pytest.approx(whole["psf_flux"].value, rel=1e-4)


@pytest.mark.slow
def test_two_bands_on_two_ranks_give_true_colours(config, tmp_path):
    cli("catalogue", config, field(tmp_path, "R", 2.0, 2), "--aperture", 0.3, "-o", tmp_path / "both.fits", ranks=2)
    found, apart = matched(Table.read(tmp_path / "both.fits"))
    assert apart.max() < 0.3
    assert found["aper1_flux_R"].sum() / found["aper1_flux_G"].sum() == pytest.approx(2, rel=0.015)
    assert found["psf_flux_R"].unit == "nJy"
    assert found.meta["APER1"] == pytest.approx(0.3)


@pytest.mark.slow
def test_a_band_with_no_data_hides_no_source_and_gives_no_flux(config, tmp_path):
    alone = mpimcom.catalogue(config)
    both = mpimcom.catalogue([config, field(tmp_path, "R", 1.0, 2, blocks=[0])])
    is_lacking = np.minimum(both["x"], both["y"]) > 300
    assert is_lacking.sum() > 5
    assert np.isnan(both["psf_flux_R"][is_lacking]).all()
    assert both["significance"][is_lacking].value == pytest.approx(
        alone["significance"][np.minimum(alone["x"], alone["y"]) > 300].value, rel=1e-3
    )


@pytest.mark.slow
def test_a_high_threshold_keeps_the_brightest_star(config):
    assert mpimcom.catalogue(config, threshold=900)["psf_flux"].value == pytest.approx([BRIGHT_STAR[2]], rel=0.005)


@pytest.mark.slow
def test_a_stamp_that_a_star_fills_has_a_wider_windows_weight_and_mask(config):
    mosaic = mpimcom.Mosaic(config)
    small, large = (mpimcom.Window.around(*pixel_of(mosaic.image(), BRIGHT_STAR[:2]), reach) for reach in (8, 100))
    stamp, whole = mosaic.for_shear(small), mosaic.for_shear(large)
    assert stamp.weight == pytest.approx(whole.weight[small.within(large)], rel=0.01)
    assert np.array_equal(stamp.mask, whole.mask[small.within(large)])


@pytest.mark.slow
def test_shear_codes_get_the_skys_noise_and_true_weights(config, tmp_path):
    inputs = mpimcom.Mosaic(config).for_shear()
    is_empty = empty_sky(inputs.image)
    assert inputs.noise.std() == pytest.approx(inputs.image.data[is_empty].std(), rel=0.04)
    sums = ndimage.gaussian_filter(inputs.noise, 8) * np.sqrt(4 * np.pi) * 8  # independent pixels would keep their σ
    assert np.std(sums * np.sqrt(inputs.weight)) == pytest.approx(0.95, abs=0.1)
    assert inputs.weight[pixel_of(inputs.image, BRIGHT_STAR[:2])] > 0.7 * np.median(inputs.weight)
    assert inputs.masked_fraction[pixel_of(inputs.image, (0, 0))] == pytest.approx(1 / 6, abs=0.02)
    assert 0.03 < inputs.masked_fraction[pixel_of(inputs.image, (15, 0))] < 1 / 6
    assert np.median(inputs.masked_fraction) == 0
    assert inputs.mask[pixel_of(inputs.image, BRIGHT_STAR[:2] + 10)] == BRIGHT
    assert not inputs.mask[pixel_of(inputs.image, (0, 0))]
    cli("cutout", config, "--shear", "-o", tmp_path / "shear.fits")
    assert np.array_equal(fits.getdata(tmp_path / "shear.fits", "NOISE"), inputs.noise)


@pytest.mark.parametrize("stripes", [0.0, 0.4])
def test_the_noise_layer_has_the_rows_correlation_and_not_the_galaxies(stripes):
    rng = np.random.default_rng(0)
    rows = stripes * np.repeat(rng.normal(size=(500, 4)), 125, 1)
    galaxies = ndimage.gaussian_filter(300.0 * (rng.random((500, 500)) < 1e-3), 3)
    found = row_correlation(rng.normal(size=(500, 500)) + rows + galaxies, np.ones((500, 500), bool))
    if not stripes:
        assert not found.size
        return
    taps = row_filter(found)
    for lag in (0, 1, 10, 50):
        expected = (lag == 0) + stripes**2 * (1 - lag / 125)
        assert taps[lag:] @ taps[: len(taps) - lag] == pytest.approx(expected, abs=0.035)


def test_anacal_gets_noise_whose_correlation_is_turned_and_whose_depth_is_not():
    noise = ndimage.uniform_filter1d(np.random.default_rng(0).normal(size=(300, 600)), 5, axis=1)
    noise[:, 300:] *= 3
    found = turned(noise, mpimcom.Window(-7, 293, 40, 640))
    assert np.std(np.diff(found, axis=0)) == pytest.approx(np.std(np.diff(noise, axis=1)), rel=0.15)
    assert found[:, 400:].std() == pytest.approx(3 * found[:, :200].std(), rel=0.05)


@pytest.fixture(scope="module")
def sheared(tmp_path_factory):
    """The config of 16 galaxies under a shear of 0.03, whose own shapes cancel."""
    folder = tmp_path_factory.mktemp("sheared")
    images = Frames(np.zeros((0, 3)), shape=(220, 220)).images()
    psf = galsim.InterpolatedImage(galsim.Image(EFFECTIVE, scale=1 / 6))
    for image in images:
        canvas = galsim.Image(image.data, xmin=0, ymin=0, scale=1)
        roll = np.arctan2(image.wcs.wcs.cd[0, 1], image.wcs.wcs.cd[1, 1]) * galsim.radians
        for number, (east, north, _) in enumerate(grid_of_stars(4, 30)):
            disc = galsim.Exponential(half_light_radius=2, flux=4e3).shear(g1=0.2 * (-1) ** number).shear(g1=0.03)
            centre = tuple(map(float, image.wcs.world_to_pixel(sky(east, north))))
            galsim.Convolve(disc.rotate(-roll), psf).drawImage(
                canvas, center=centre, method="no_pixel", add_to_image=True
            )
    mpimcom.coadd(images, CENTRE, 13, folder=folder, **GIVEN, **FOR_SHEAR)
    return folder / "config.json"


@pytest.mark.slow
@pytest.mark.skipif(not METADETECT, reason="MPIMCOM_TEST_METADETECT names no Python that has metadetect")
def test_the_recipe_for_metadetect_gives_the_shear(sheared, tmp_path):
    cli("cutout", sheared, "--shear", "-o", tmp_path / "in.fits")
    script = Path(__file__).parents[2] / "tools/run_metadetect.py"
    words = [METADETECT, script, "in.fits", "out.fits", "--shears", "noshear", "1p", "1m"]
    subprocess.run(words, cwd=tmp_path, check=True, timeout=600)
    found = Table.read(tmp_path / "out.fits")
    found = found[(found["wmom_flags"] == 0) & (found["wmom_s2n"] > 10)]
    plain, plus, minus = (found["wmom_g"][found["shear"] == each, 0] for each in ("noshear", "1p", "1m"))
    assert len(plain) == 16
    assert plain.mean() / ((plus.mean() - minus.mean()) / 0.02) == pytest.approx(0.03, abs=0.002)


@pytest.mark.slow
def test_anacals_shapes_and_responses_give_the_shear(sheared):
    pytest.importorskip("anacal")
    found = mpimcom.catalogue(sheared, shapes=True)
    assert len(found) == 16
    responses = found["w"] * found["de1_dg1"] + found["dw_dg1"] * found["e1"]
    assert np.sum(found["w"] * found["e1"]) / responses.sum() == pytest.approx(0.03, abs=0.002)


@pytest.mark.slow
def test_what_cannot_be_catalogued_is_named(config, tmp_path):
    mpimcom.coadd(Frames().images(), CENTRE, 5, folder=tmp_path, **GIVEN)
    plain = tmp_path / "config.json"
    assert len(mpimcom.catalogue(plain)) == 9
    for options, cause in [
        ({"mosaics": [config, plain]}, "is not on the grid of"),
        ({"mosaics": [config, config]}, "of one band"),
        ({"mosaics": plain, "shapes": True}, "init --shear"),
        ({"mosaics": plain, "threshold": 1}, "threshold must be"),
        ({"mosaics": plain, "apertures_arcsec": [-1]}, "radius must be"),
    ]:
        with pytest.raises(mpimcom.MpimcomError, match=cause):
            mpimcom.catalogue(**options)
