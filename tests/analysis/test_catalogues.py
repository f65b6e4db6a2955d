"""Truth catalogues against the injected layers, survey properties against their definitions, and provenance."""

import hashlib

import galsim
import hpgeom
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import maximum_filter

import mpimcom
from mpimcom import Window
from mpimcom.layers.registry import make_layer
from mpimcom.mosaic.conditions import PROPERTIES, property_hdus, weighted_properties
from mpimcom.mosaic.truth import truth_hdus
from mpimcom.parallel.team import Team
from mpimcom.products.record import ExposureRecord
from mpimcom.psf.model import PsfModel
from tests.support import SIGMA, Runs, cli, small_scene

GALAXIES = "gsext16,seed=3,hlr=0.15,rot=25,shear=0.1:-0.05"
MOSAIC = {
    "LAKERNEL": "Sky", "BLOCK": 2, "OUTSIZE": [8, 20, 0.04], "PAD": 1, "PADSIDES": "all", "KAPPAC": [1e-5],
    "EXTRAINPUT": ["gsstar16", GALAXIES], "OUTMAPS": "",
}  # fmt: skip


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    runs = Runs.write(small_scene(noise=0.01, size_arcsec=20.0), tmp_path_factory.mktemp("truth"))
    for number in range(4):
        runs.coadd(block=number, **MOSAIC)
    return runs


@pytest.fixture
def mosaic(made):
    return mpimcom.Mosaic(made.config(**MOSAIC))


@pytest.mark.slow
def test_each_injected_source_is_listed_once_where_it_was_drawn(mosaic):
    rows, window = truth_hdus(mosaic.config)[1].data, mosaic.extent.grown(20)
    stars, galaxies = (mosaic.read(name, window).astype(float) for name in MOSAIC["EXTRAINPUT"])
    peaks = (stars == maximum_filter(stars, 9)) & (stars > 0.5 * stars.max())
    assert peaks[mosaic.extent.within(window)].sum() == len(rows) == len(set(rows["ipix"])) > 6
    assert len(set(rows["Block"])) == 4
    for row in rows:
        y, x = np.add(mosaic.origin(2 * row["ibx"] + row["iby"]), (row["yi"], row["xi"]))
        star, galaxy = (image[y - 19 : y + 20, x - 19 : x + 20] for image in (stars, galaxies))
        centroid = galsim.Image(star.copy()).FindAdaptiveMom().moments_centroid
        assert np.hypot(centroid.x - 20 - row["dx"], centroid.y - 20 - row["dy"]) * 40 < 1  # mas
        model = galsim.Sersic(1, row["sersic_r_L2"], trunc=8 * row["sersic_r_L2"]).shear(
            g1=row["g1_L2"], g2=row["g2_L2"]
        )
        seen = galsim.Convolve(model, galsim.Gaussian(sigma=SIGMA * 0.11))
        want = seen.drawImage(nx=39, ny=39, scale=0.04, offset=(row["dx"], row["dy"]), method="no_pixel").array
        assert np.abs(galaxy / galaxy.sum() - want / want.sum()).max() < 0.01 * want.max() / want.sum()


@given(st.floats(0, 360), st.floats(-90, 90), st.integers(1, 4), st.floats(0, 360))
def test_the_catalogue_has_every_grid_point_of_any_mosaic(written_scene, ra, dec, blocks, pole):
    config = written_scene.config(
        CTR=[ra, dec], LONPOLE=pole, BLOCK=blocks, OUTSIZE=[8, 32, 0.05], EXTRAINPUT="cstar15"
    )
    rows, first = truth_hdus(config)[1].data, mpimcom.Mosaic(config).first
    nearby = hpgeom.query_circle(2**15, ra, dec, 0.02, nest=False)
    wcs = WCS(fits.Header(first.projection.fits_cards()))
    x, y = wcs.world_to_pixel_values(*hpgeom.pixel_to_angle(2**15, nearby, nest=False))
    beyond = np.maximum(*(np.abs(each + 0.5 - 128 * blocks) for each in (x, y))) - 128 * blocks
    assert set(nearby[beyond < -1e-4]) <= set(rows["ipix"]) <= set(nearby[beyond < 1e-4])
    assert len(rows) == len(set(rows["ipix"]))


def test_a_catalogued_shape_is_that_of_the_matrix_that_draws_it():
    layer = make_layer("gsext14,rot=40,shear=0.3:-0.2")
    for index in range(5):
        truth, matrix = layer.truth(np.array([index])), layer.sky_matrix(index)
        shape = galsim.Shear(g1=truth["g1"][0], g2=truth["g2"][0]).getMatrix() * truth["sersic_r"][0]
        assert matrix @ matrix.T == pytest.approx(shape @ shape.T, abs=1e-12)


def test_a_catalogue_with_no_layer_or_too_many_sources_is_refused(runs):
    with pytest.raises(mpimcom.MpimcomError, match="EXTRAINPUT has no layer"):
        truth_hdus(runs.config())
    with pytest.raises(mpimcom.MpimcomError, match="the limit is"):
        truth_hdus(runs.config(BLOCK=200, OUTSIZE=[80, 32, 0.04], EXTRAINPUT=["gsstar18"]))


def test_properties_are_weighted_as_the_coadd_is():
    common = {"psf_area": 9.0, "mjd": 61000.0}
    records = [
        ExposureRecord(1, 1, seconds=100, noise=2, background=10, psf_fwhm=0.1, **common),
        ExposureRecord(2, 1, seconds=300, scatter=4, background=30, psf_fwhm=0.2, **common),
        ExposureRecord(3, 1),
    ]
    weights = np.array([[[0.5, 0, 1]], [[1.5, 0, 0]], [[0, 0, 1]]], np.float32)
    found = dict(zip(PROPERTIES, weighted_properties(records, weights)[:, 0]))
    want = {"DEPTH": 15 * np.hypot(0.5, 3), "EXPTIME": 400, "MJD": 61000 + 125 / 86400, "BACKGROUND": 25}
    assert {name: row[0] for name, row in found.items()} == pytest.approx(
        want | {"PSFFWHM": 0.175, "EXPOSURES": 1.6}, 1e-9
    )
    assert np.isnan([row[1] for row in found.values()]).all()
    assert [name for name, row in found.items() if np.isfinite(row[2])] == ["EXPOSURES"]


@pytest.mark.parametrize("oversampling", [4, 7])
def test_the_sizes_of_a_gaussian_psf(oversampling):
    line = np.exp(-0.5 * ((np.arange(96) - 47.5) / oversampling / 0.7) ** 2)
    sizes = PsfModel(np.outer(line, line)[None], oversampling, Window.square(20)).sizes(10, 10)
    assert sizes == pytest.approx((2.3548 * 0.7, 4 * np.pi * 0.49), rel=5e-3)


@pytest.mark.slow
def test_the_healpix_table_agrees_with_the_images_on_any_ranks(mosaic, made, tmp_path):
    cli("properties", made.file(**MOSAIC), "--nside", 2**16, "-o", tmp_path / "p.fits", ranks=2)
    with fits.open(tmp_path / "p.fits") as hdus:
        table, image = hdus["HEALPIX"].data, hdus["DEPTH"].data
        assert np.array_equal(table["DEPTH"], property_hdus(mosaic, 0, 2**16, Team())[1].data["DEPTH"])
        sky = WCS(hdus["DEPTH"].header).pixel_to_world_values(*np.indices(image.shape)[::-1])
        pixels = hpgeom.angle_to_pixel(2**16, *sky)
        assert list(np.unique(pixels)) == list(table["PIXEL"])
        assert table["DEPTH"] == pytest.approx([image[pixels == each].mean() for each in table["PIXEL"]], rel=1e-6)
        (record, *_), count = mosaic.block(0).records, np.median(hdus["EXPOSURES"].data)
        assert record.scatter == pytest.approx(0.01, rel=0.1)
        assert np.median(image) == pytest.approx(0.05 * np.sqrt(record.psf_area / count), rel=0.15)


@pytest.mark.slow
def test_a_block_names_its_inputs_with_their_checksums(own_runs):
    def stated(name):
        return {row["file"]: row["sha256"] for row in own_runs.coadd(name, LAKERNEL="Empirical").inputs}

    def actual():
        files = [*own_runs.exposure_files(), *(own_runs.inputs / "psf").iterdir()]
        return {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in files}

    assert stated("coadd").items() >= actual().items()
    fits.setval(own_runs.exposure_files()[0], "REMARK", value="changed")
    own_runs.coadd(LAKERNEL="Empirical").path.unlink()
    assert stated("coadd").items() >= actual().items()
