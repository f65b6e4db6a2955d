"""The tutorials and the reference's examples, run as the pages give them."""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import mpimcom
from tests.support import ROOT

pytestmark = pytest.mark.slow


def code_blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)


def shell(blocks, folder):
    """Return what the commands printed."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path}
    command = ["bash", "-euc", "\n".join(blocks)]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def warnings_in(text):
    """Without their figures, whose last digits may differ."""
    return {re.sub(r"[-+]?\d+\.\d+", "", line) for line in text.splitlines() if line.startswith("warning")}


def test_a_night_of_ground_based_frames(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulation, photometry = code_blocks("ground-based.md", "python")
    exec(simulation, {})
    printed = shell(code_blocks("ground-based.md", "sh"), tmp_path)
    exec(photometry, made := {})

    assert warnings_in(printed) == warnings_in(code_blocks("ground-based.md", "text")[0])
    assert "The coadd is good." in printed
    assert abs(made["offsets"].mean()) < 0.01
    assert made["offsets"].std() < 0.01
    assert (tmp_path / "coadd.fits").exists()
    assert (tmp_path / "out/coadd_report.html").exists()

    exec(code_blocks("cleaning.md", "python")[0], made)
    assert made["is_good"].mean() > 0.99


def test_romans_tutorial_and_then_the_references_examples(tmp_path, monkeypatch, capsys):
    shell(code_blocks("tutorial.md", "sh"), tmp_path)
    monkeypatch.chdir(tmp_path / "tutorial")
    block = mpimcom.open_block("out/coadd_00_00.fits")
    assert np.median(block.map("FIDELITY")) < 1e-5
    assert block.layer().max() > 100
    assert Path("out/coadd_report.html").exists()

    Path("exposures").symlink_to("in")
    image = mpimcom.Mosaic("config.json").image()
    for text in code_blocks("api.md", "pycon"):
        if "mpimcom.coadd(" in text and not os.environ.get("MPIMCOM_TEST_LONG"):  # a second whole coadd
            continue
        names = {"mpimcom": mpimcom, "image": image}
        for example in doctest.DocTestParser().get_examples(text):
            capsys.readouterr()
            exec(compile(example.source, "api.md", "single"), names)
            assert not example.want or capsys.readouterr().out == example.want, example.source
