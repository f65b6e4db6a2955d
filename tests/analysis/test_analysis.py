import shutil
from dataclasses import replace

import galsim
import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

import mpimcom
from mpimcom.analysis import noise, stars
from mpimcom.analysis.tables import write_tables
from mpimcom.geometry.sphere import unit_vectors
from mpimcom.layers.grid import grid_points
from mpimcom.mosaic.collection import collect
from mpimcom.mosaic.cutout import write_cutout
from mpimcom.mosaic.padding import share_padding
from mpimcom.parallel.team import Team
from mpimcom.report.figures import binned_shares
from mpimcom.report.page import render_report
from mpimcom.run.job import Job
from tests.support import CENTRE, SIGMA, Runs, cli, error, image_bytes, small_scene

MOSAIC = {
    "BLOCK": 3,
    "OUTSIZE": [4, 12, 0.04],
    "PAD": 2,
    "EXTRAINPUT": ["whitenoise1", "cstar17"],
    "RERUN": "<b>x</b>",
    "PRECISION": "float64",
}


@pytest.fixture(scope="module")
def coadded(tmp_path_factory):
    """A mosaic with auto padding, and its first and middle blocks with all. One exposure reaches only some blocks."""
    scene = small_scene()
    clipping = replace(next(small_scene(place=(-12.0, 250.0), seed=5, stars=0).frames()), obsid=6)
    runs = Runs.write(scene, tmp_path_factory.mktemp("mosaic"), frames=[*scene.frames(), clipping])
    Job(runs.config(**MOSAIC)).run(range(9))
    Job(runs.config("all", **MOSAIC, PADSIDES="all")).run([0, 4, 8])
    return runs


@pytest.fixture
def copied(coadded, tmp_path):
    shutil.copytree(coadded.folder / "out", tmp_path / "out")
    return coadded.within(tmp_path)


def mosaic_of(runs):
    return mpimcom.Mosaic(runs.config(**MOSAIC))


@pytest.mark.slow
def test_shared_padding_equals_computed_padding(copied):
    before = [len(mosaic_of(copied).block(number).exposures) for number in range(9)]
    found = collect(mosaic_of(copied), range(9), Team())
    assert found.shared == list(range(9)) and not found.missing and not found.damaged
    assert [len(mosaic_of(copied).block(number).exposures) for number in range(9)] != before
    inner = np.s_[2:-2, 2:-2]
    for number in (0, 4, 8):
        shared = mosaic_of(copied).block(number)
        computed = mpimcom.open_block(str(shared.path).replace("coadd_", "all_"))
        shared.verify()
        for layer in shared.layer_names:
            assert error(shared.layer(layer)[inner], computed.layer(layer)[inner]) < 2e-5
        for name, tolerance in (("S", 2e-3), ("T", 1e-4), ("N", 1e-3), ("U", 0.03)):
            np.testing.assert_allclose(shared.map(name)[inner] + 3e-6, computed.map(name)[inner] + 3e-6, rtol=tolerance)
        carrying = [block.weights[:, block.weights.any((0, 2, 3))] for block in (shared, computed)]
        np.testing.assert_allclose(*carrying, atol=1e-5)
    with h5py.File(found.index) as index:
        assert index["blocks"]["block"].tolist() == list(range(9)) and len(index["stamps"]) == 16**2


@pytest.mark.slow
def test_collect_can_be_interrupted_repeated_and_spread(copied, tmp_path):
    shutil.copytree(tmp_path / "out", tmp_path / "other/out")
    other = copied.within(tmp_path / "other")
    cli("collect", other.file(**MOSAIC), ranks=2)
    for number in (7, 3):
        share_padding(mosaic_of(copied), number)
    for expected in (7, 0):
        assert len(collect(mosaic_of(copied), range(9), Team()).shared) == expected
        for number, path in mosaic_of(copied).paths.items():
            assert image_bytes(path) == image_bytes(mosaic_of(other).paths[number])


@pytest.mark.slow
def test_missing_and_damaged_blocks_are_named(copied):
    paths = mosaic_of(copied).paths
    paths[0].unlink()
    with open(paths[1], "r+b") as stream:
        stream.seek(30_000)
        stream.write(b"bit rot")
    paths[2].write_bytes(paths[2].read_bytes()[:-9000])
    printed = cli("collect", copied.file(**MOSAIC), status=1)
    assert "missing block(s)" in printed and "00_01.fits: is damaged" in printed and "00_02.fits" in printed
    assert "6 of 9 blocks verified; padding shared into 3" in printed
    assert "3 block(s) are missing, failed or damaged" in render_report([mpimcom.analyse(mosaic_of(copied))])


@pytest.mark.slow
def test_older_and_renamed_blocks(copied):
    expected = mosaic_of(copied).read("SIGMA", mosaic_of(copied).extent)
    for k, path in mosaic_of(copied).paths.items():
        with fits.open(path) as hdus:
            del hdus[0].header["MPIMFMT"], hdus["CONFIG"].header["BLOCKX"], hdus["CONFIG"].header["BLOCKY"]
            hdus["SIGMA"].header["UNIT"] = "0.1mB"
            hdus.writeto(path.with_name(f"{path.stem}_map.fits" if k % 2 else f"renamed{9 - k}.fits"), checksum=True)
        path.unlink()
        path.with_suffix(".h5").unlink()
    assert len(collect(mosaic_of(copied), range(9), Team()).shared) == 9
    assert error(mosaic_of(copied).read("SIGMA", mosaic_of(copied).extent), expected) < 5e-4
    assert "Where the time went" not in render_report([mpimcom.analyse(mosaic_of(copied))])


@pytest.mark.slow
def test_a_cutout_is_one_plain_image_across_blocks(coadded, tmp_path):
    mosaic = mosaic_of(coadded)
    write_cutout(mosaic, tmp_path / "cut.fits", mosaic.window_at(*CENTRE, 3.2), "SCI", 0)
    whole = mpimcom.open_block(coadded.folder / "out/all_01_01.fits")
    with fits.open(tmp_path / "cut.fits") as hdus:
        hdus.verify("exception")
        assert error(hdus[0].data, whole.layer()[8:-8, 8:-8]) < 2e-5
        assert error(hdus["SIGMA"].data, whole.map("S")[8:-8, 8:-8]) < 2e-3
        np.testing.assert_allclose(WCS(hdus[0].header).all_pix2world(39.5, 39.5, 0), CENTRE, atol=1e-10)
        assert hdus["PSF"].data.sum() == pytest.approx(1, abs=1e-5)
    with pytest.raises(mpimcom.MpimcomError, match="outside the mosaic"):
        mosaic.window_at(0, 0, 3)


@pytest.mark.slow
def test_white_noise_has_a_flat_spectrum_at_the_right_level():
    image = 3 * np.random.default_rng(0).standard_normal((515, 515))
    frequency, power, uncertainty = noise.power_1d(noise.power_2d(image, 0.05), 0.05)
    assert len(power) == 32 and frequency[-1] == pytest.approx(np.sqrt(2) * 10)
    np.testing.assert_allclose(power[3:-3], 9 * 0.05**2, rtol=0.08)
    assert 0.5 < np.std((power - 9 * 0.05**2)[3:-3] / uncertainty[3:-3]) < 2


@pytest.mark.slow
def test_a_known_gaussian_star_is_recovered():
    star = galsim.Gaussian(sigma=3.1, flux=7.5).shear(g1=0.03, g2=-0.05)
    found = stars.measure(
        star.drawImage(nx=79, ny=79, scale=1, offset=(0.3, -0.2), method="no_pixel").array, 39.1, 39, 0.04
    )
    expected = {
        "AMPLITUDE": 7.5,
        "OFFSET_X": 0.2,
        "OFFSET_Y": -0.2,
        "WIDTH": 3.1,
        "SHAPE_G1": 0.03,
        "SHAPE_G2": -0.05,
        "M42_REAL": 0,
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=2e-5)
    assert found["FORCED_PLUS"] > 0 > found["FORCED_CROSS"]
    assert np.isnan(stars.measure(np.zeros((79, 79)), 39, 39, 0.04)["WIDTH"])


@pytest.mark.slow
def test_each_star_counts_once_and_has_the_targets_width(coadded, tmp_path):
    mosaic = mosaic_of(coadded)
    analysis = mpimcom.analyse(mosaic)
    catalogue = analysis.stars["cstar17"]
    indices, ra, dec = grid_points(17, unit_vectors(*CENTRE), 0.01)
    x, y = mosaic.projection.to_pixel(unit_vectors(ra, dec))
    assert sorted(catalogue["INDEX"]) == indices[mosaic.extent.holds(y, x)].tolist() and len(catalogue) > 8
    np.testing.assert_allclose(catalogue["WIDTH"], SIGMA * 0.11 / 0.04, rtol=2e-3)
    assert analysis.statistics("cstar17")["rms"][0] < 2e-3
    assert analysis.histograms["SIGMA"]["pixels"].sum() == 144**2
    assert 6 == analysis.blocks["mean_coverage"].min() < analysis.blocks["mean_coverage"].max() <= 7
    for form in ("fits", "ecsv"):
        write_tables(analysis, tmp_path, form)
        assert Table.read(tmp_path / f"stars_cstar17.{form}")["OFFSET"].unit == "mas"


@pytest.mark.slow
def test_the_report_compares_runs_and_keeps_text_as_text(coadded):
    bare = coadded.config("bare<i>", EXTRAINPUT=[], OUTMAPS="")
    mpimcom.coadd_block(bare)
    page = render_report([mpimcom.analyse(mosaic_of(coadded)), mpimcom.analyse(bare)])
    assert "&lt;b&gt;x" in page and "<b>" not in page and "<i>" not in page and "http" not in page.split("base64")[0]
    assert "it has no noise layer" in page and "has no FIDELITY" in page and 'alt="Previews"' in page
    assert 'alt="Errors against diagnostics"' not in page


@pytest.mark.slow
def test_quantised_values_show_no_comb():
    step = 10 ** (1 / 500)
    values = step ** np.arange(40)
    shares = binned_shares(values, values, step, np.linspace(values[1], values[-2], 51))
    assert np.ptp(shares) < 1e-3 * shares.mean()
