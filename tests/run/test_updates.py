"""A mosaic whose exposures come, go and change."""

import json

import numpy as np
import pytest
from astropy.io import fits

import mpimcom
from mpimcom.parallel.team import Team
from mpimcom.run.campaign import share_out
from mpimcom.run.job import Job, RunOptions
from mpimcom.run.life import Ledger
from mpimcom.run.staleness import stale_blocks
from tests.small_frames import Frames, grid_of_stars, turned_wcs
from tests.support import cli, long

QUICK = {"BLOCK": 2, "OUTSIZE": [4, 16, 0.05], "LAKERNEL": "Empirical", "EMPIRNQC": True, "INPAD": 0.25}
QUICK |= {"OUTMAPS": "N", "CLEAN": ["weights", "background", "align"]}
FRAMES = Frames(grid_of_stars(4, 20))


def run(config, **options):
    assert all(each.ending.has_block for each in Job(config, Team(), RunOptions(**options)).run(range(4)))
    return mpimcom.Mosaic(config).image().data


def stale(config):
    return stale_blocks(Ledger(config), range(4), Team())


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, *map(long, range(1, 4))])
def test_any_sequence_of_changes_ends_in_a_consistent_mosaic_or_a_refusal(tmp_path, seed):
    rng, images = np.random.default_rng(seed), FRAMES.images()
    config, present = mpimcom.load_config(FRAMES.write(tmp_path / "in", images[:3]) | QUICK), {0, 1, 2}
    first = run(config)
    for _ in range(4):
        number = int(rng.integers(1, 6))
        path = tmp_path / f"in/frame{number}.fits"
        if number in present and len(present) > 2 and rng.random() < 0.5:
            path.unlink()
            present.remove(number)
        else:
            images[number].data = (images[number].data - 20) * rng.uniform(0.9, 1.1) + rng.uniform(10, 30)
            images[number].write(path, overwrite=True)
            present.add(number)
        if rng.random() < 0.3:
            continue
        assert len(found := stale(config)) == 4 and "frame" in found[0]
        with pytest.raises(mpimcom.MpimcomError, match=r"4 block\(s\) are stale.*--update"):
            run(config)
        now = run(config, update=True)
        assert not stale(config) and now.sum() == pytest.approx(first.sum(), rel=0.12)
        assert {len(mpimcom.Mosaic(config).block(k).exposures) for k in range(4)} == {len(present)}
    fresh = run(mpimcom.load_config(config, OUT=str(tmp_path / "fresh/coadd")))
    assert np.array_equal(run(config, overwrite=True), fresh)


@pytest.mark.slow
def test_every_command_says_what_is_stale_and_only_that_is_redone(tmp_path):
    images = FRAMES.images()
    settings = FRAMES.write(tmp_path / "in", images[:3]) | QUICK
    (config := tmp_path / "config.json").write_text(json.dumps(settings))
    run(mpimcom.load_config(config))
    before = {path: path.read_bytes() for path in (tmp_path / "out").glob("*.fits")}
    images[3].wcs = turned_wcs(0, (-22, 52))
    images[3].data = np.random.default_rng(0).standard_normal(images[3].shape)
    images[3].write(tmp_path / "in/late.fits")
    assert "2 stale" in cli("status", config)
    for command in ("check", "collect"):
        assert "late.fits" in cli(command, config, status=1)
    cli("run", config, "--update", ranks=2)
    assert sum(path.read_bytes() != content for path, content in before.items()) == 2
    assert "stale" not in cli("status", config)


@pytest.mark.slow
def test_a_requeued_job_overwrites_once(tmp_path):
    config = mpimcom.load_config(FRAMES.write(tmp_path / "in", FRAMES.images()[:3]) | QUICK)
    times = []
    for job_id in ("1", "1", "2"):
        run(config, overwrite=True, job_id=job_id)
        times.append((tmp_path / "out/coadd_00_00.fits").stat().st_mtime_ns)
    assert times[0] == times[1] < times[2]


@pytest.mark.slow
def test_mosaics_that_share_a_calibration_agree_where_they_meet(tmp_path):
    images = FRAMES.images()
    images[1].data = images[1].data * 1.1
    wide = FRAMES.write(tmp_path / "in", images) | QUICK
    (tmp_path / "wide.json").write_text(json.dumps(wide))
    part = {"OUT": str(tmp_path / "part/coadd"), "OUTSIZE": [2, 16, 0.05], "CALIBRATION": str(tmp_path / "wide.json")}
    inner, whole = run(mpimcom.load_config(wide | part)), run(mpimcom.load_config(wide))
    assert np.abs(inner - whole[32:-32, 32:-32]).max() < 1e-3 * whole.max()
    assert not list((tmp_path / "part").glob("*calibration*"))


@pytest.mark.slow
def test_a_blank_block_takes_no_room_and_depth_is_right_beyond_twenty(tmp_path):
    settings = Frames(grid_of_stars(1), 24, (80, 80)).write(tmp_path / "in") | QUICK | {"CLEAN": []}
    deep = mpimcom.coadd_block(settings | {"BLOCK": 1, "OUTSIZE": [2, 8, 0.05]})
    assert np.median(deep.map("N")) == pytest.approx(24, abs=1.5)
    blank = mpimcom.coadd_block(settings | {"CTR": [150, 31], "OUTSIZE": [32, 32, 0.05], "OUT": str(tmp_path / "b")})
    assert blank.path.stat().st_size < 0.01 * 4 * 1024**2 and not fits.getdata(blank.path).any()


def test_one_rank_takes_every_mosaic_in_turn():
    assert share_out(Team(), 3, lambda number, team: (number, team.size)) == [(0, 1), (1, 1), (2, 1)]


def test_a_forecast_needs_no_files(runs):
    config = runs.file(INDATA=[str(runs.folder / "absent"), "anlsim"], LAKERNEL="Sky")
    said = cli("check", config, "--forecast")
    assert "6.0 to 6.0 deep" in said and "core-hours" in said
