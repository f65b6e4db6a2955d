"""Against PyIMCOM's own blocks, where they are to hand."""

import json
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest

import mpimcom
from tests.support import SHARED, cli, long, needs_shared

pytestmark = [needs_shared, pytest.mark.slow]
CASES = ["small", "options", "iterative", "empirical", "layers"]
LONG_CASES = ["dc2", "mosaic", "nodes", "search", "eigen", "paper-iterative", "paper", "deep", "production"]


def cases(*arguments):
    done = subprocess.run([sys.executable, SHARED / "cases.py", *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("case", [*CASES, *map(long, LONG_CASES)])
def test_blocks_match(case, tmp_path):
    cases("stage", case, tmp_path)
    cli("run", "config.json", cwd=tmp_path)
    assert "worst error" in cases("compare", case, tmp_path)


@pytest.mark.parametrize("case", ["production", "dc2", long("deep")])
def test_the_sky_kernel_is_at_least_as_good(case, tmp_path):
    def stars():
        return map(float, re.search(r"scale (\S+), star residual (\S+)", cases("stars", case, tmp_path)).groups())

    cases("stage", case, tmp_path)
    cli("run", "config.json", "--set", "LAKERNEL=Sky", cwd=tmp_path)
    ours, theirs = tmp_path / "out/coadd_00_00.fits", SHARED / "cases" / case / "coadd_00_00.fits"
    assert (
        mpimcom.open_block(ours).layer("whitenoise1").var()
        <= 1.05 * mpimcom.open_block(theirs).layer("whitenoise1").var()
    )
    scale, residual = stars()
    shutil.copyfile(theirs, ours)
    assert abs(scale - 1) < 1e-3 and residual <= list(stars())[1]


def test_analysis_matches():
    expected = json.loads((SHARED / "cases/production/analysis.json").read_text())
    analysis = mpimcom.analyse(SHARED / "cases/production")
    (star,) = analysis.stars["cstar12"]
    for name, value in expected["cstar12"][0].items():
        close = (
            {"rel": 1e-4}
            if name in ("AMPLITUDE", "WIDTH") or "MEAN" in name
            else {"abs": 1 if name == "FIDELITY" else 1e-5}
        )
        assert star[name] == pytest.approx(value, **close)
    for column in ("power", "error"):
        np.testing.assert_allclose(
            analysis.spectra_1d["whitenoise1"][column].value, expected["whitenoise1"][column], rtol=1e-4
        )


READER = """
import sys, numpy
from pyimcom.analysis import OutImage
block = OutImage(sys.argv[1])
numpy.savez(sys.argv[2], layer=block.get_coadded_layer("whitenoise1"), noise=block.get_output_map("SIGMA"))
"""


@pytest.mark.skipif(
    not os.environ.get("MPIMCOM_TEST_PEER"), reason="set MPIMCOM_TEST_PEER to a Python that has PyIMCOM"
)
@pytest.mark.parametrize("kernel", ["cholesky", "eigen", "iterative", "empirical", "sky"])
def test_pyimcom_reads_our_blocks(runs, kernel, tmp_path):
    block = runs.coadd(LAKERNEL=kernel, FILTER="f158", KAPPAC=5e-4, OBSFILE=None, EXTRAINPUT="WhiteNoise1")
    subprocess.run([os.environ["MPIMCOM_TEST_PEER"], "-c", READER, block.path, tmp_path / "read.npz"], check=True)
    read = np.load(tmp_path / "read.npz")
    assert np.array_equal(read["layer"], block.layer("whitenoise1"))
    np.testing.assert_allclose(read["noise"], block.map("SIGMA"), rtol=1e-5)
