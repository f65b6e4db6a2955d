"""Damaged and unreadable files, and full disks, cost time or single blocks."""

import builtins
import errno
import io
import os
import shutil
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpimcom
from mpimcom import retry
from mpimcom.caches import read_arrays, write_arrays
from mpimcom.errors import InputError, MpimcomError, Stopped
from mpimcom.parallel.checkpoint import Checkpoint
from mpimcom.parallel.stopping import Stopper
from mpimcom.parallel.team import Team
from mpimcom.planning.survey import find_footprints
from mpimcom.products.diagnostics import Diagnostics
from mpimcom.run.job import Job, Listener, RunOptions
from mpimcom.run.life import Ledger, Move, State
from mpimcom.run.outcomes import Ending
from tests.support import Runs, cli, image_bytes, small_scene

QUICK = {"LAKERNEL": "Empirical", "EMPIRNQC": True, "INPAD": 0.2}


def pause(config):
    """Run until some tasks are saved."""
    stopper, listener = Stopper(), Listener()
    listener.advanced = lambda number, fraction: fraction >= 0.5 and stopper.request("the test")
    (outcome,) = Job(config, Team(), RunOptions(checkpoint_seconds=0), stopper, listener).run([0])
    assert outcome.ending is Ending.STOPPED and Ledger(config).status(0).state is State.PAUSED


def resumed_stamps(block):
    return Diagnostics.read(block.path.with_suffix(".h5")).run.resumed_stamps


@pytest.fixture
def flaky(monkeypatch):
    """Make the calls on files whose names hold some text fail with EIO, on the first few tries of each."""
    monkeypatch.setattr(retry, "PAUSES_SECONDS", (0, 0, 0, 0))

    def arrange(text, failures):
        left = {}

        def failing(function):
            def call(*arguments, **options):
                name = " ".join(str(each) for each in arguments[:2] if isinstance(each, str | Path))
                if text in name and (count := left.setdefault(function.__name__, failures)):
                    left[function.__name__] = count - 1
                    raise OSError(errno.EIO, os.strerror(errno.EIO))
                return function(*arguments, **options)

            return call

        for module, name in ((builtins, "open"), (io, "open"), (os, "replace"), (os, "listdir")):
            monkeypatch.setattr(module, name, failing(getattr(module, name)))
        return left

    return arrange


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["part-", "manifest.json", "coadd_00_00.fits", "coadd.state", "simple_model", "observations"]
)
def test_a_passing_error_is_retried(runs, flaky, name):
    expected = image_bytes(runs.coadd("clean", **QUICK).path)
    pause(runs.config(**QUICK))
    left = flaky(name, 2)
    block = runs.coadd(**QUICK)
    assert 0 in left.values() and resumed_stamps(block) == 8 and image_bytes(block.path) == expected


@pytest.mark.parametrize("name", ["part-", "manifest.json"])
def test_a_lasting_error_deletes_no_checkpoint(runs, flaky, name):
    pause(runs.config(**QUICK))
    left = flaky(name, 10**6)
    with pytest.raises(MpimcomError, match=f"{name}.*Input/output error"):
        runs.coadd(**QUICK)
    left.update(dict.fromkeys(("open", "replace", "listdir"), 0))
    assert resumed_stamps(runs.coadd(**QUICK)) == 8


def test_a_damaged_manifest_means_starting_the_block_again(runs):
    pause(runs.config(**QUICK))
    (path,) = runs.folder.rglob("manifest.json")
    path.write_text(path.read_text().replace('"FADE": 2', '"FADE": 3'))
    assert resumed_stamps(runs.coadd(**QUICK)) == 0


@pytest.fixture(scope="module")
def indexed(written_scene, tmp_path_factory):
    runs = written_scene.within(tmp_path_factory.mktemp("indexed"))
    found = find_footprints(config := runs.config(OBSFILE=""), Team(), Stopper())
    path = runs.folder / "out/coadd.state/exposures.json"
    return config, path, found.corners, path.read_bytes()


@pytest.mark.slow
@given(st.floats(0, 1, exclude_max=True), st.sampled_from(b'07-x"}, \0'))
def test_no_changed_byte_in_the_index_moves_an_exposure(indexed, place, byte):
    config, path, corners, saved = indexed
    damaged = bytearray(saved)
    damaged[int(place * len(damaged))] = byte
    path.write_bytes(damaged)
    np.testing.assert_allclose(find_footprints(config, Team(), Stopper()).corners, corners, atol=1e-10)


def test_the_index_places_files_that_cannot_be_read(indexed, monkeypatch):
    def unreadable(exposure):
        raise InputError(f"{exposure.path}: is damaged")

    config, path, corners, saved = indexed
    path.write_bytes(saved)
    monkeypatch.setattr("mpimcom.planning.index.file_stamp", lambda path: [0, 0])
    monkeypatch.setattr("mpimcom.planning.index.measure_corners", unreadable)
    assert np.array_equal(find_footprints(config, Team(), Stopper()).corners, corners)


def test_no_changed_byte_in_a_cache_gives_other_values(tmp_path):
    values = np.arange(12, dtype=np.float32).reshape(3, 4)
    write_arrays(path := tmp_path / "cache.npz", {"layers": values})
    saved = path.read_bytes()
    for place in range(len(saved)):
        path.write_bytes(saved[:place] + bytes([saved[place] ^ 0x55]) + saved[place + 1 :])
        assert (found := (read_arrays(path) or {}).get("layers")) is None or np.array_equal(found, values)


def test_a_cache_that_cannot_be_written_is_done_without(runs, caplog):
    (runs.folder / "file").touch()
    block = runs.coadd(**QUICK, INLAYERCACHE=str(runs.folder / "file/cache"))
    assert "without a cache" in caplog.text and image_bytes(block.path) == image_bytes(
        runs.coadd("plain", **QUICK).path
    )


@pytest.mark.slow
def test_an_unreadable_exposure_fails_only_the_blocks_known_to_need_it(tmp_path, caplog):
    scene = small_scene()
    clipping = replace(next(small_scene(place=(-120.0, 250.0), seed=5).frames()), obsid=6)
    runs = Runs.write(scene, tmp_path, frames=[*scene.frames(), clipping])
    config = runs.config(**QUICK, OBSFILE="", BLOCK=2, OUTSIZE=[20, 10, 0.1], STOP=4)
    find_footprints(config, Team(), Stopper())
    (path,) = (runs.inputs / "simple").glob("*_6_*")
    path.write_bytes(b"")
    outcomes = Job(config).run(range(4))
    failed = [outcome for outcome in outcomes if outcome.ending is Ending.FAILED]
    assert 0 < len(failed) < 4 and all(path.name in outcome.detail for outcome in failed)
    (runs.folder / "out/coadd.state/exposures.json").unlink()
    assert all(outcome.ending.has_block for outcome in Job(config).run(range(4)))
    assert f"{path.name}: cannot be read" in caplog.text and "left out" in caplog.text


def test_a_checkpoint_shows_that_an_unplaced_exposure_is_needed(own_runs):
    config = own_runs.config(**QUICK, OBSFILE="")
    pause(config)
    shutil.move(path := own_runs.exposure_files()[1], own_runs.folder / "kept")
    path.touch()
    (own_runs.folder / "out/coadd.state/exposures.json").unlink()
    with pytest.raises(MpimcomError, match=f"{path.name}: cannot be read"):
        mpimcom.coadd_block(config)
    shutil.move(own_runs.folder / "kept", path)
    assert resumed_stamps(mpimcom.coadd_block(config)) == 8


def test_a_full_disk_ends_the_team_and_asks_for_no_requeue(runs, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("numpy.savez", full)
    outcomes = Job(runs.config(**QUICK, BLOCK=2)).run(range(4))
    assert sorted(outcome.ending for outcome in outcomes) == [Ending.FAILED, *[Ending.NOT_TRIED] * 3]
    assert not any(outcome.ending.wants_another_run for outcome in outcomes)


@pytest.mark.slow
def test_one_failed_block_leaves_the_job_to_be_requeued(runs):
    config = runs.config(**QUICK, BLOCK=2)
    mpimcom.coadd_block(config, 0).path.write_bytes(b"SIMPLE")

    with Ledger(config).claim(1, Move.COADD):
        printed = cli("run", runs.file(**QUICK, BLOCK=2), status=75)
    assert "1 failed, 1 with another job, 2 done" in printed and "Delete it" in printed
    assert "1 failed, 1 done, 2 already done" in cli("run", runs.file(**QUICK, BLOCK=2), status=1)


def test_work_is_walked_away_from_at_the_deadline():

    stopper, release = Stopper(0.2), threading.Event()
    with pytest.raises(Stopped, match="the time limit"):
        stopper.interruptible(lambda: release.wait(600))
    assert stopper.left_work_running
    release.set()


def test_a_part_with_any_changed_byte_is_dropped_or_right(runs):
    pause(config := runs.config(**QUICK))
    folder = Ledger(config).outputs.block_state(0)
    right = {result.number: result.arrays for result in Checkpoint(folder).results()}
    path = min(folder.glob("part-*"))
    saved = path.read_bytes()
    for place in range(0, len(saved), 97):
        path.write_bytes(saved[:place] + bytes([saved[place] ^ 0x55]) + saved[place + 1 :])
        with Ledger(config).claim(0, Move.COADD) as claim:
            kept = claim.resume()[1]
        for result in Checkpoint(folder).results():
            assert result.number in kept and result.arrays.keys() == right[result.number].keys()
            assert all(array.tobytes() == right[result.number][name].tobytes() for name, array in result.arrays.items())
