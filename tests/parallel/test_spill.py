"""A deep stack's inputs in a scratch file."""

import errno
import os
import time

import numpy as np
import psutil
import pytest

from mpimcom.kernels.pixels import DETAIL
from mpimcom.parallel import spill
from mpimcom.parallel.launcher import return_freed_memory
from mpimcom.parallel.spill import HELD, map_spilling
from mpimcom.parallel.team import Team
from tests.support import Runs, cli, image_bytes, patched, small_scene


def arrays(number):
    rng = np.random.default_rng(number)
    return (
        rng.random((number % 3, 7)),
        np.ones(number, DETAIL),
        rng.random((5, 6))[:, ::2],
        np.arange(number, dtype="u1"),
    )


def is_whole(results):
    return all(
        np.array_equal(got, want) and got.flags.writeable and got.flags.aligned
        for number, result in enumerate(results)
        for got, want in zip(result, arrays(number), strict=True)
    )


@pytest.mark.parametrize("count", [0, HELD, HELD + 1, 3 * HELD])
def test_results_come_back_whole_and_leave_no_file(tmp_path, count):
    results = map_spilling(Team(), arrays, range(count), str(tmp_path))
    assert len(results) == count and is_whole(results) and not list(tmp_path.iterdir())
    assert map_spilling(Team(), str, range(count), str(tmp_path)) == list(map(str, range(count)))


def test_spilled_arrays_leave_the_resident_size_even_after_they_are_read(tmp_path):
    def resident():
        return_freed_memory()  # an earlier run in this process may have told glibc to keep it
        return psutil.Process().memory_info().rss

    before, size = resident(), 40 << 20
    results = map_spilling(Team(), lambda n: np.full(size * (n >= HELD), n, "u1"), range(HELD + 6), str(tmp_path))
    assert [int(each.min()) for each in results[HELD:]] == [*range(HELD, HELD + 6)]
    deadline = time.monotonic() + 60
    while resident() - before > size and time.monotonic() < deadline:
        time.sleep(0.05)
    assert resident() - before < size


@pytest.mark.parametrize("fault", ["full", "not a folder"])
def test_without_room_they_stay_in_memory(tmp_path, monkeypatch, caplog, fault):
    def filling(file, content, at, real=os.pwrite):
        if at > 2000:
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(file, content[:100], at)

    monkeypatch.setattr(spill.os, "pwrite", filling)
    (tmp_path / "file").touch()
    stem = tmp_path if fault == "full" else tmp_path / "file/stem"
    assert is_whole(results := map_spilling(Team(), arrays, range(3 * HELD), str(stem))) and len(results) == 3 * HELD
    assert caplog.text.count("stay in memory") == 1


@pytest.mark.slow
def test_a_spilled_block_has_the_same_bits_on_any_ranks(tmp_path):
    runs = Runs.write(small_scene(noise=0.01), tmp_path)
    settings = {"LAKERNEL": "Sky", "SKYTILE": 1, "CLEAN": ["weights", "outliers"], "OUTMAPS": "USNEQ"}
    expected = image_bytes(runs.coadd("held", **settings).path)
    env = patched(tmp_path, "from mpimcom.parallel import spill; spill.HELD = spill._BATCH = 1")
    assert "stay in memory" not in cli("run", runs.file(**settings), ranks=2, env=env)
    assert image_bytes(tmp_path / "out/coadd_00_00.fits") == expected
