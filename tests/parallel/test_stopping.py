"""Real ranks that stall, or are told to stop in the middle of a task; and what they show while they work."""

import os
import pty
import shutil
import signal
import subprocess
import time
from contextlib import contextmanager, suppress

import psutil
import pytest

from mpimcom.products.diagnostics import Diagnostics
from tests.support import MPIEXEC, cli, command_line, image_bytes, kill_all, patched

pytestmark = pytest.mark.slow
WIDE = {"OUTSIZE": [8, 12, 0.04]}
PATIENCE = 120  # seconds. The tasks in hand would never end, so any end shows that they were not waited for
# After its second task a rank announces itself, and then does what FAULT says.
ENDLESS = """
import os, pathlib, time
from mpimcom.coadding.stamps.work import StampWork
real, calls = StampWork.run, []
def run(*arguments):
    calls.append(1)
    if len(calls) > 2:
        pathlib.Path(os.environ["MARKS"], str(os.getpid())).touch()
        while True:
            FAULT
    return real(*arguments)
StampWork.run = run
"""


@contextmanager
def stuck_job(runs, fault, *flags, ranks=1, launcher=MPIEXEC, env=None):
    """Yield the job and its ranks, once each is in a task that never ends."""
    (marks := runs.folder / "marks").mkdir()
    env = os.environ | patched(runs.folder, ENDLESS.replace("FAULT", fault)) | {"MARKS": str(marks)} | (env or {})
    words = command_line("run", runs.file(**WIDE), *flags, ranks=ranks, launcher=launcher)
    job = subprocess.Popen(words, env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    try:
        deadline = time.monotonic() + 300
        while len(list(marks.iterdir())) < ranks:
            assert job.poll() is None and time.monotonic() < deadline, job.communicate(timeout=1)[0]
            time.sleep(0.02)
        yield job, [psutil.Process(int(path.name)) for path in marks.iterdir()]
    finally:
        kill_all(job)


def assert_resumes(runs, stamps):
    cli("run", runs.file(**WIDE))
    assert Diagnostics.read(runs.folder / "out/coadd_00_00.h5").run.resumed_stamps == stamps
    assert image_bytes(runs.folder / "out/coadd_00_00.fits") == image_bytes(runs.coadd("alone", **WIDE).path)


@pytest.mark.parametrize("number, ranks", [(signal.SIGINT, 1), (signal.SIGTERM, 2)])
def test_a_signal_is_obeyed_in_the_middle_of_a_task(runs, number, ranks):
    with stuck_job(runs, "pass", ranks=ranks) as (job, _):
        job.send_signal(number)
        printed = job.communicate(timeout=PATIENCE)[0]
    assert job.returncode == 75 and f"stopped by {number.name}, with {8 * ranks} of 64 stamps saved" in printed
    assert not list(runs.folder.glob("scratch/*")) and not list(runs.folder.rglob("lease.json"))
    assert_resumes(runs, 8 * ranks)


def test_open_mpis_launcher_leaves_time_to_save(runs):
    if not shutil.which("mpirun.openmpi"):
        pytest.skip("no Open MPI: tools/test.sh installs it where it can")
    allowed = dict.fromkeys(
        ("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "OMPI_MCA_rmaps_base_oversubscribe"), "1"
    )
    env = allowed | {"MPI4PY_LIBMPI": "libmpi.so.40", "OMPI_MCA_btl": "self,vader"}
    with stuck_job(runs, "time.sleep(0.001)", ranks=2, launcher="mpirun.openmpi", env=env) as (job, _):
        job.terminate()
        printed = job.communicate(timeout=PATIENCE)[0]
    assert "\x1b" not in printed  # although it gives its ranks a terminal
    assert_resumes(runs, 16)


def test_a_frozen_rank_is_noticed(runs):
    with stuck_job(runs, "time.sleep(0.001)", "--stall-limit", "5", "--checkpoint-every", "0", ranks=2) as (job, ranks):
        ranks[0].suspend()
        printed = job.communicate(timeout=PATIENCE)[0]
    assert job.returncode == 75 and "has stalled: it has been silent" in printed
    assert_resumes(runs, 16)


@pytest.mark.long
def test_a_rank_that_waits_for_ever_notices_that_itself(runs):
    with stuck_job(runs, "time.sleep(9999)", "--stall-limit", "5", "--checkpoint-every", "0") as (job, _):
        printed = job.communicate(timeout=PATIENCE)[0]
    assert job.returncode == 75 and "has done nothing" in printed
    assert_resumes(runs, 8)


@pytest.mark.long
def test_a_job_that_is_suspended_as_a_whole_has_not_stalled(runs):
    with stuck_job(runs, "pass", "--stall-limit", "5", ranks=2) as (job, ranks):
        for action in (psutil.Process.suspend, psutil.Process.resume):
            list(map(action, ranks))
            time.sleep(7)
        job.terminate()
        assert "stalled" not in job.communicate(timeout=PATIENCE)[0]


@pytest.mark.long
def test_a_terminal_under_mpiexec_gets_a_bar_and_a_log_gets_none(runs):
    ours, theirs = pty.openpty()
    words = command_line("run", runs.file(**WIDE), "--overwrite", ranks=2)
    job = subprocess.Popen(
        words, stdin=subprocess.DEVNULL, stdout=theirs, stderr=theirs, env=os.environ | {"TERM": "xterm"}
    )
    os.close(theirs)
    shown = b""
    with suppress(OSError):
        while chunk := os.read(ours, 4096):
            shown += chunk
    os.close(ours)
    assert job.wait(PATIENCE) == 0 and "━" in shown.decode()
    assert "\x1b" not in cli(
        "run", runs.file(**WIDE), "--overwrite", ranks=2, env={"TERM": "xterm", "FORCE_COLOR": "1"}
    )
