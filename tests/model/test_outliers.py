from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from mpimcom.instruments.roman.bands import FILTERS
from mpimcom.instruments.roman.optics import model_planes
from mpimcom.model.tile.outliers import OutlierKind
from mpimcom.parallel.stopping import Stopper
from mpimcom.products.maps import Flag
from mpimcom.run.job import Job, Listener, RunOptions
from tests.model.scenes import SCENE, SKY, diagnostics, frames, noisier, offsets, worst, written
from tests.support import cli, image_bytes, small_scene

STAMPS = SKY | {
    "LAKERNEL": "Empirical",
    "EMPIRNQC": True,
}  # which search before they coadd, where Sky does both at once


def spoilt_frames():
    """One fault in each exposure, and the pixels that it adds more than 5 σ to."""
    made, added = frames(), []
    star = SCENE.sources[SCENE.sources[:, 2].argmin()]
    x, y = offsets(made[0])
    added.append(40.0 * ((np.abs(x - 9) < 0.5) & (np.abs(y) < 2)))  # a cosmic ray
    x, y = offsets(made[1], *star[:2])
    added.append(0.15 * star[2] * (np.hypot(x - 0.7, y) < 0.75))  # one on a star
    x, y = offsets(made[2])
    added.append(30 * np.exp(-0.5 * ((0.6 * x + 0.8 * y - 12) / 2) ** 2))  # a trail
    x, y = offsets(made[3])
    added.append(3 * np.exp(-0.5 * (np.hypot(x - 12, y + 18) / 4) ** 2))  # faint stray light, clear of the stars
    x, y = offsets(made[4])
    added.append(np.select([(np.abs(x - k) < 0.5) & (np.abs(y + 7) < 0.5) for k in (-8, 3)], [1e30, -1e25]))
    return [replace(frame, science=frame.science + extra) for frame, extra in zip(made, added)] + made[5:], added


@pytest.fixture(scope="module")
def spoilt(tmp_path_factory):
    return written(tmp_path_factory.mktemp("spoilt"), spoilt_frames()[0])


def test_every_kind_of_fault_is_removed_from_every_layer(spoilt, tmp_path):
    block, (made, added) = spoilt.within(tmp_path).coadd(**SKY), spoilt_frames()
    rejected = diagnostics(block).rejected
    assert worst(block) < 6
    for frame, extra in zip(made, added):
        own, mask = rejected[rejected["obsid"] == frame.obsid], np.zeros(extra.shape, bool)
        mask[own["y"] - frame.window.y0, own["x"] - frame.window.x0] = True
        detectable = 8 + 0.1 * ndimage.maximum_filter(frame.truth, 5)  # beside a star, the model's own error counts
        assert mask[(np.abs(extra) > detectable) & (np.hypot(*offsets(frame)) < 40)].all()
        assert not mask[~ndimage.binary_dilation(np.abs(extra) > 0.1, iterations=4)].any()
        frame.science[mask] = np.nan
    assert (
        set(rejected["kind"][rejected["obsid"] == 3]) >= {OutlierKind.EXTENDED} and not (rejected["obsid"] == 5).any()
    )
    assert sum(row["outliers"] for row in block.exposures) == len(rejected)
    assert 0.01 < (block.map("DQ") & Flag.OUTLIER > 0).mean() < 0.5
    masked = written(tmp_path / "masked", made).coadd(**SKY | {"CLEAN": ["weights"]})
    np.testing.assert_allclose(block.layer("whitenoise1"), masked.layer("whitenoise1"), atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("kernel, limit", [("Cholesky", 8), ("Empirical", None)])
def test_the_mask_serves_the_stamp_kernels(spoilt, tmp_path, kernel, limit):
    block = spoilt.within(tmp_path).coadd(**SKY | {"LAKERNEL": kernel, "EMPIRNQC": True})
    assert np.abs(block.layer()).max() < 1e4 and (limit is None or worst(block) < limit)


@pytest.mark.slow
@pytest.mark.parametrize("flaw", ["none", "too peaked", "shifted", "flux"])
def test_no_star_loses_its_core(tmp_path, flaw):
    made = frames()
    truth = made[2].truth
    change = {
        "none": 0 * truth,
        "too peaked": 0.25 * (truth - ndimage.uniform_filter(truth, 3)),
        "shifted": 0.05 * np.gradient(truth, axis=1),
        "flux": 0.1 * truth,
    }[flaw]
    made[2] = replace(made[2], science=made[2].science + change)
    rejected = diagnostics(written(tmp_path, made).coadd(**SKY)).rejected
    for frame in made:
        own = rejected[rejected["obsid"] == frame.obsid]
        assert not (frame.truth[own["y"] - frame.window.y0, own["x"] - frame.window.x0] > 100).any()
    assert flaw != "none" or len(rejected) < 4


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 2])
def test_a_hit_goes_even_where_few_exposures_overlap_and_the_place_is_flagged(tmp_path, count):
    made = [replace(frame, obsid=row) for row, frame in enumerate(frames()[::3][:count])]
    x, y = offsets(made[0])
    made[0].science[np.hypot(x - 9, y) < 0.75] += 3000
    block = written(tmp_path, made).coadd(**SKY | {"KAPPAC": 0.01})
    assert (block.map("DQ") & Flag.THIN > 0).all() and np.isfinite(block.layer()).all()
    assert len(diagnostics(block).rejected) == np.count_nonzero(np.hypot(x - 9, y) < 0.75)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["Cholesky", "Sky"])
def test_neighbouring_blocks_have_the_same_mask(spoilt, tmp_path, kernel):
    runs, settings = spoilt.within(tmp_path), SKY | {"LAKERNEL": kernel, "BLOCK": 2, "OUTSIZE": [6, 12, 0.04]}
    settings |= {"PAD": 2, "PADSIDES": "all"}
    left, right = (runs.coadd(block=(bx, 0), **settings) for bx in (0, 1))
    flags = left.map("DQ")[:, -48:] & Flag.OUTLIER
    assert flags.any() and np.array_equal(flags, right.map("DQ")[:, :48] & Flag.OUTLIER)
    difference = left.layer("whitenoise1")[:, -48:] - right.layer("whitenoise1")[:, :48]
    assert np.abs(difference[:, 4:-4]).max() < 1e-3 * 0.25  # a block's rim lacks the stamps that it would fade into


@pytest.mark.slow
def test_ranks_and_a_stop_in_the_search_change_no_bit(spoilt, tmp_path):
    runs, stopper, listener = spoilt.within(tmp_path), Stopper(), Listener()
    listener.advanced = lambda number, fraction: fraction > 0 and stopper.request("the test")
    (outcome,) = Job(runs.config(**STAMPS), options=RunOptions(), stopper=stopper, listener=listener).run([0])
    assert "cells of its cleaning" in outcome.detail
    assert "outlying pixels removed" in cli("run", runs.file(**STAMPS), ranks=3)
    assert image_bytes(tmp_path / "out/coadd_00_00.fits") == image_bytes(runs.coadd("alone", **STAMPS).path)


@pytest.mark.slow
def test_a_cosmic_ray_on_a_galaxy_is_no_variable(tmp_path):
    """The model first takes up the hit, and the other exposures may then seem to lack a source."""
    scene = small_scene(noise=1.0, stars=0, size_arcsec=6.0)
    made, rng, (ra, dec) = frames(scene), np.random.default_rng(0), scene.centre
    places = np.mgrid[-24:25:12, -24:25:12].reshape(2, -1).T * 0.11 / 3600
    for number, (east, north) in enumerate(places):
        peak, hit = 10 ** rng.uniform(1.3, 2.8), rng.uniform(-2.2, 2.2, 2)
        for k, frame in enumerate(made):
            x, y = offsets(frame, ra + east / np.cos(np.radians(dec)), dec + north)
            frame.science[:] += peak * np.exp(-(x**2 + y**2) / 4.5)
            frame.science.flat[np.hypot(x - hit[0], y - hit[1]).argmin()] += (k == number % 6) * (40 + 1.5 * peak)
    found = diagnostics(written(tmp_path, made, scene).coadd(**SKY))
    assert not len(found.variables)
    assert len(found.rejected) >= len(places)


@pytest.mark.slow
def test_a_trail_in_a_blue_band_costs_the_other_exposures_no_pixel(tmp_path):
    """The sky takes some of it up as aliases, which make the others seem to hold an asteroid."""
    blue = {"psf": model_planes, "band": FILTERS.index("Y106"), "dithers": 4}
    scene = small_scene(**blue, noise=1.0, stars=0, size_arcsec=14.0)
    made = frames(scene)
    x, y = offsets(made[1])
    made[1] = replace(made[1], science=made[1].science + 30 * np.exp(-0.5 * ((0.6 * x + 0.8 * y) / 3) ** 2))
    made[0], made[4] = noisier(made[0], 4), noisier(made[4], 2)
    settings = SKY | {"FILTER": "Y106", "OUTSIZE": [30, 12, 0.04], "SKYRTOL": 1e-2, "KAPPAC": [1e-3]}
    assert set(diagnostics(written(tmp_path, made, scene).coadd(**settings)).rejected["obsid"]) == {1}
