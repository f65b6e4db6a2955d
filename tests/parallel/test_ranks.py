"""Real ranks under mpiexec: equal bits, kills, signals, rival jobs and failures."""

import os
import random
import resource
import signal
import subprocess
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import mpimcom
from mpimcom.products.diagnostics import Diagnostics
from mpimcom.run.life import Ledger, State
from tests.support import Runs, cli, command_line, image_bytes, kill_all, long, patched, small_scene

pytestmark = pytest.mark.slow
KERNELS = {
    "Cholesky": {"OUTSIZE": [12, 12, 0.04]},
    "Sky": {"OUTSIZE": [12, 12, 0.04], "LAKERNEL": "Sky", "SKYTILE": 1.5},
    "Iterative": {"OUTSIZE": [6, 12, 0.04], "LAKERNEL": "Iterative"},
}
MOSAIC = {"BLOCK": 2, "OUTSIZE": [4, 12, 0.04]}
OFTEN = ("--checkpoint-every", "0")


def diagnostics(runs):
    return Diagnostics.read(runs.folder / "out/coadd_00_00.h5")


def start(*arguments, ranks=1):
    return subprocess.Popen(
        command_line(*arguments, ranks=ranks), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )


def parts(runs):
    return set(runs.folder.glob("out/coadd.state/*/part-*.npz"))


def wait_for_a_new_part(runs, process):
    before, deadline = parts(runs), time.monotonic() + 300
    while not parts(runs) - before and process.poll() is None:
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.parametrize(
    "kernel, counts",
    [("Cholesky", (3,)), ("Sky", (2, 5)), long("Cholesky", (2, 5)), long("Sky", (3,)), long("Iterative", (3,))],
)
def test_any_number_of_ranks_gives_the_same_bits(runs, kernel, counts):
    expected = runs.expected_bytes(**KERNELS[kernel])
    for ranks in counts:
        cli("run", runs.file(**KERNELS[kernel]), "--overwrite", ranks=ranks)
        assert image_bytes(runs.folder / "out/coadd_00_00.fits") == expected
        found = diagnostics(runs)
        assert set(found.stamps["rank"]) == set(range(ranks)) and found.run.store_driver == "serial"
        assert found.ranks["items_from_others"].sum() > 0 and not list((runs.folder / "scratch").iterdir())


@pytest.mark.parametrize("ranks", [2, long(3), long(5)])
def test_the_mpio_driver_gives_the_same_bits(runs, ranks):
    if not (folder := os.environ.get("MPIMCOM_TEST_MPIO")):
        pytest.skip("no parallel h5py: tools/test.sh builds one where the system has MPICH's HDF5")
    library = Path(folder) / "lib/libmpi.so.12"
    env = {"PYTHONPATH": folder, "LD_LIBRARY_PATH": str(library.parent), "MPI4PY_LIBMPI": str(library)}
    cli("run", runs.file(**KERNELS["Cholesky"]), ranks=ranks, env=env, launcher="mpiexec.mpich")
    assert diagnostics(runs).run.store_driver == "mpio" and diagnostics(runs).ranks["items_from_others"].sum() > 0
    assert image_bytes(runs.folder / "out/coadd_00_00.fits") == runs.expected_bytes(**KERNELS["Cholesky"])


@pytest.mark.long
def test_a_full_store_means_recomputing(runs):
    results, twice = [], []
    for limit in (1, 0.001, 0):
        cli("run", runs.file(OUTSIZE=[8, 12, 0.04]), "--overwrite", "--scratch-limit", limit, ranks=2)
        results.append(image_bytes(runs.folder / "out/coadd_00_00.fits"))
        twice.append(diagnostics(runs).run.items_computed_twice)
    assert results[0] == results[1] == results[2] and twice[0] < twice[1] < twice[2]


@pytest.mark.parametrize("kernel", [long("Cholesky"), "Sky"])
def test_kills_at_random_moments_change_no_bit(runs, kernel):
    config, rng = runs.file(**KERNELS[kernel]), random.Random(1)
    for ranks in (1, 3, 2):
        process = start("run", config, *OFTEN, ranks=ranks)
        wait_for_a_new_part(runs, process)
        time.sleep(rng.uniform(0, 0.15))
        kill_all(process)
    assert "1 paused" in cli("status", config)
    cli("run", config, ranks=5)
    assert diagnostics(runs).run.resumed_stamps > 0 and not list((runs.folder / "scratch").iterdir())
    assert image_bytes(runs.folder / "out/coadd_00_00.fits") == runs.expected_bytes(**KERNELS[kernel])


@pytest.mark.parametrize("number, ranks", [(signal.SIGTERM, 1), (signal.SIGUSR1, 2)])
def test_a_signal_checkpoints_and_exits_with_75(runs, number, ranks):
    config = runs.file(OUTSIZE=[24, 12, 0.04])
    process = start("run", config, ranks=ranks)
    wait_for_a_new_part(runs, process)
    assert Ledger(mpimcom.load_config(config)).status(0).state is State.RUNNING
    process.send_signal(number)
    assert number.name in process.communicate(timeout=120)[0] and process.returncode == 75
    assert "of 576 stamps" in cli("run", config, "--partial")
    partial = mpimcom.open_block(runs.folder / "out/coadd_00_00_partial.fits")
    assert partial.header["PARTIAL"] and 0 < np.count_nonzero(partial.weights[0, 0]) < 576
    assert "INPAD was 0.45 and is now 0.4" in cli("run", config, "--set", "INPAD=0.4", status=2)


@pytest.mark.long
def test_ranks_checkpoint_inside_a_long_round(runs):
    config = runs.file(OUTSIZE=[16, 12, 0.04])
    process = start("run", config, "--checkpoint-every", "1", ranks=2)
    sizes = set()
    while process.poll() is None:
        sizes.add(len(parts(runs)))
        time.sleep(0.02)
    assert process.returncode == 0 and max(sizes) > 3
    expected = runs.coadd("alone", OUTSIZE=[16, 12, 0.04]).path
    assert image_bytes(runs.folder / "out/coadd_00_00.fits") == image_bytes(expected)


def test_the_time_limit(runs):
    assert "run the same command to resume" in cli("run", runs.file(), "--time-limit", "0", status=75)


def test_two_jobs_share_one_output(runs):
    config = runs.file(**MOSAIC)
    jobs = [start("run", config, ranks=ranks) for ranks in (1, 2)]
    printed = "".join(job.communicate(timeout=300)[0] for job in jobs)
    assert {job.returncode for job in jobs} <= {0, 75} and printed.count(" done: ") == 4
    for number in range(4):
        expected = runs.coadd("alone", number, **MOSAIC).path
        assert image_bytes(str(expected).replace("alone", "coadd")) == image_bytes(expected)


@pytest.mark.parametrize("team_size", [long(1), 3])
def test_a_block_with_a_bad_input_fails_alone(tmp_path, team_size):
    scene = small_scene()
    clipping = replace(next(small_scene(place=(-45.0, 250.0), seed=5).frames()), obsid=6)
    runs = Runs.write(scene, tmp_path, frames=[*scene.frames(), clipping])
    (runs.inputs / "psf/psf_polyfit_6.fits").unlink()
    config = runs.file(BLOCK=2, OUTSIZE=[10, 12, 0.04], STOP=4, INPAD=0.2)
    printed = cli("run", config, "--team-size", team_size, ranks=3, status=1)
    assert printed.count("psf_polyfit_6.fits: no such file") == 1 and "2 failed" in printed
    assert len(list(runs.folder.glob("out/*.fits"))) == 2
    assert "psf_polyfit_6.fits" in cli("status", config) and "psf_polyfit_6.fits" in cli(
        "check", config, ranks=2, status=1
    )


def test_a_fault_on_one_rank_ends_the_job(runs, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import os\nif os.environ.get('PMI_RANK') == '1':\n"
        "    from mpimcom.coadding.stamps.work import StampWork\n    StampWork.run = lambda *a: 1 / 0\n"
    )
    done = subprocess.run(
        command_line("run", runs.file(), ranks=2),
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode != 0 and "ZeroDivisionError" in done.stderr


def test_a_launcher_from_another_mpi_is_refused(runs):
    assert "MPI sees 1" in cli("run", runs.file(), env={"OMPI_COMM_WORLD_SIZE": "4"}, status=2)


def test_one_rank_needs_no_mpi_library(runs):
    missing = {"MPI4PY_LIBMPI": "/no/such/libmpi.so"}
    assert "1 done" in cli("run", runs.file(), env=missing)
    assert "only one rank can run" in cli("check", runs.file(), env=missing)


@pytest.mark.long
def test_a_write_that_fails_keeps_the_checkpoint(runs):
    def limit():  # room for the checkpoint's parts but not for the block
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (150_000, 150_000))

    config = runs.file(**KERNELS["Cholesky"])
    expected = runs.expected_bytes(**KERNELS["Cholesky"])
    assert "coadd_00_00.fits: cannot be written" in cli("run", config, *OFTEN, status=1, preexec_fn=limit)
    damaged = min(parts(runs))
    damaged.write_bytes(damaged.read_bytes()[:-50])
    assert "is damaged" in cli("run", config) and diagnostics(runs).run.resumed_stamps == 140
    assert image_bytes(runs.folder / "out/coadd_00_00.fits") == expected


def test_changed_inputs_are_refused_and_touched_ones_are_not(own_runs):
    config, path = own_runs.file(), own_runs.exposure_files()[2]
    cli("run", config)
    os.utime(path)
    assert "1 already done" in cli("run", config)
    with fits.open(path, "update") as hdus:
        hdus["SCI"].data[240:260, 290:310] += 1
    assert f"{path} has changed" in cli("run", config, status=2)
    path.unlink()
    assert f"{path.name} is gone" in cli("run", config, status=2)
    assert "5 exposures" in cli("run", config, "--overwrite")


@pytest.mark.long
def test_ranks_steal_from_a_slow_one(runs):
    slow = """
import os, time
if os.environ.get("PMI_RANK") == "1":
    from mpimcom.coadding.stamps.work import StampWork
    real = StampWork.run
    StampWork.run = lambda *arguments: time.sleep(3) or real(*arguments)
"""
    cli("run", runs.file(**KERNELS["Cholesky"]), ranks=2, env=patched(runs.folder, slow))
    assert 0 < (diagnostics(runs).stamps["rank"] == 1).mean() < 0.35
    expected = runs.expected_bytes(**KERNELS["Cholesky"])
    assert image_bytes(runs.folder / "out/coadd_00_00.fits") == expected


@pytest.mark.long
def test_the_ranks_of_each_host_share_its_own_scratch(runs):
    two_hosts = f"""
import os, socket
if "PMI_RANK" in os.environ:
    host = "node" + str(int(os.environ["PMI_RANK"]) // 2)
    socket.gethostname = lambda: host
    os.environ["TMPDIR"] = {str(runs.folder)!r} + "/" + host
    os.makedirs(os.environ["TMPDIR"], exist_ok=True)
"""
    cli("run", runs.file(**KERNELS["Cholesky"], TEMPFILE=""), ranks=4, env=patched(runs.folder, two_hosts))
    ranks = diagnostics(runs).ranks
    assert all(ranks["items_from_others"][ranks["host"] == host].sum() > 0 for host in (b"node0", b"node1"))
    expected = runs.expected_bytes(**KERNELS["Cholesky"])
    assert image_bytes(runs.folder / "out/coadd_00_00.fits") == expected
    assert not list(runs.folder.glob("node?/*"))


@pytest.mark.parametrize("fault", ["unwritable", "full", "garbled"])
def test_scratch_that_fails_means_recomputing(runs, fault):
    (runs.folder / "file").touch()
    garble, fill = "real(self, rank, start, values * (1 + (values.size > 2)))", "open('/dev/full', 'wb', 0).write(b'x')"
    code = f"""
from mpimcom.parallel.store import _PlainFiles
real = _PlainFiles.write
_PlainFiles.write = lambda self, rank, start, values: {fill if fault == "full" else garble}
"""
    scratch = {"TEMPFILE": f"{runs.folder}/file/x/"} if fault == "unwritable" else {}
    printed = cli("run", runs.file(**scratch), ranks=2, env=patched(runs.folder, code))
    assert ("compute" in printed) == (fault != "garbled") and not diagnostics(runs).ranks["items_from_others"].any()
    assert image_bytes(runs.folder / "out/coadd_00_00.fits") == image_bytes(runs.coadd("alone").path)


def test_a_team_is_capped_at_its_tasks(runs):
    printed = cli("run", runs.file(OUTSIZE=[2, 12, 0.04]), ranks=3)
    assert "2 of 3 ranks have nothing to do" in printed and diagnostics(runs).run.team_size == 1


def test_only_one_of_many_ranks_reads_the_modules(runs):
    counting = f"""
import atexit, os, sys
opened = []
sys.addaudithook(lambda event, about: event == "open" and str(about[0]).endswith((".py", ".pyc")) and opened.append(1))
report = {str(runs.folder)!r} + "/opened" + os.environ.get("PMI_RANK", "")
atexit.register(lambda: open(report, "w").write(str(len(opened))))
"""
    cli("run", runs.file(OUTSIZE=[6, 12, 0.04]), ranks=5, env=patched(runs.folder, counting))
    first, *others = (int((runs.folder / f"opened{rank}").read_text()) for rank in range(5))
    assert max(others) < first / 4
