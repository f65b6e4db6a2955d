"""The scripts in jobs/, against stand-ins that set the variables which the manuals of Slurm and PBS describe."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from mpimcom.planning.blocks import choose_blocks
from tests.support import MPIEXEC, ROOT


@pytest.fixture
def submit(tmp_path):
    def run(script, *arguments, commands, **variables):
        """`commands` are shell text. Each also notes its arguments, and those are returned with the exit status."""
        (folder := tmp_path / "bin").mkdir(exist_ok=True)
        (calls := tmp_path / "calls").write_text("")
        for name, body in commands.items():
            (folder / name).write_text(f'#!/bin/bash\n(IFS="|"; echo "{name}|$*") >>{calls}\n{body}\n')
            (folder / name).chmod(0o755)
        env = os.environ | {"PATH": f"{folder}:{Path(sys.executable).parent}:{os.environ['PATH']}"}
        env |= {name: str(value) for name, value in variables.items()}
        done = subprocess.run(["bash", ROOT / "jobs" / script, *arguments], env=env, cwd="/", timeout=600)
        return [line.split("|") for line in calls.read_text().splitlines()], done.returncode

    return run


def array_variables(ids, step):
    values = {"MIN": min(ids), "MAX": max(ids), "COUNT": len(ids), "STEP": step}
    return {f"SLURM_ARRAY_TASK_{name}": value for name, value in values.items()} | {
        "SLURM_JOB_ID": 7,
        "SLURM_ARRAY_JOB_ID": 7,
    }


@pytest.mark.parametrize("first, last, step", [(0, 3, 1), (5, 5, 1), (1, 9, 2), (3, 20, 4)])
def test_an_array_takes_every_block_once(submit, runs, first, last, step):
    ids, taken = range(first, last + 1, step), []
    for task in ids:
        calls, _ = submit(
            "slurm-array.sh", "a b.json", commands={"srun": ""}, SLURM_ARRAY_TASK_ID=task, **array_variables(ids, step)
        )
        assert calls[-1][:4] == ["srun", "mpimcom", "run", "a b.json"]
        taken += choose_blocks(runs.config(BLOCK=5), calls[-1][-1])
    assert sorted(taken) == list(range(25))


def test_an_array_of_uneven_indices_is_refused(submit):
    calls, status = submit(
        "slurm-array.sh", "c.json", commands={"srun": ""}, SLURM_ARRAY_TASK_ID=2, **array_variables([1, 2, 7], 1)
    )
    assert (calls, status) == ([], 2)


@pytest.mark.parametrize("script", ["slurm.sh", "slurm-array.sh"])
@pytest.mark.parametrize(
    "status, restarts, requeued", [(0, 0, False), (1, 0, False), (75, 0, True), (75, 1, True), (75, 50, False)]
)
def test_slurm_requeues_an_unfinished_job_under_the_same_name(submit, script, status, restarts, requeued):
    commands = {"srun": f"[[ $MPIMCOM_JOB_ID == 7 ]] && exit {status}", "scontrol": ""}
    variables = array_variables([0], 1) | {"SLURM_ARRAY_TASK_ID": 0, "SLURM_RESTART_COUNT": restarts}
    calls, ended = submit(script, "c.json", "--overwrite", commands=commands, **variables)
    (run,) = [call for call in calls if "run" in call]
    assert (ended, ["scontrol", "requeue", "7_0" if "array" in script else "7"] in calls, "--overwrite" in run) == (
        status,
        requeued,
        True,
    )


def test_an_array_waits_for_its_calibration(submit):
    commands = {"sbatch": 'echo "41;cluster"; echo "command|${MPIMCOM_COMMAND:-}" >>"$(dirname "$0")/../calls"'}
    (first, kind, second, no_kind), status = submit("submit-array.sh", "8", "a b.json", commands=commands)
    assert (status, kind[1], no_kind[1]) == (0, "calibrate", "") and first[-1] == second[-1] == "a b.json"
    assert {"--array=0-7", "--dependency=afterok:41"} < set(second)


@pytest.mark.long
def test_the_pbs_script_coadds_and_submits_itself_again(submit, runs):
    directives = re.findall(r"^#PBS (-\w)", (ROOT / "jobs/pbs.sh").read_text(), re.M)
    assert set(directives) <= {"-N", "-l", "-j", "-V", "-r"}
    (nodes := runs.folder / "nodes").write_text("localhost\nlocalhost\n")
    commands = {"mpiexec": f'exec env -u PBS_NODEFILE -u PBS_JOBID {MPIEXEC} "$@"', "qsub": ""}
    variables = {
        "PBS_O_WORKDIR": runs.folder,
        "PBS_NODEFILE": nodes,
        "PBS_JOBID": "1.server",
        "CONFIG": runs.file("a, b").name,
    }
    calls, status = submit("pbs.sh", commands=commands, TIME_LIMIT=0, **variables)
    assert status == 75 and calls[-1][0] == "qsub" and "depend=afterany:1.server" in calls[-1]
    calls, status = submit("pbs.sh", commands=commands, **variables)
    assert status == 0 and calls[-1][:3] == ["mpiexec", "-n", "2"] and (runs.folder / "out/a, b_00_00.fits").exists()
