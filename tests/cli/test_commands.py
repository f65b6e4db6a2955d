import json
import subprocess
import sys

import h5py
import numpy as np
import pytest
from matplotlib.image import imread

import mpimcom
from mpimcom.planning.blocks import choose_blocks
from tests.support import CENTRE, ROOT, Runs, cli, error, small_scene


def test_block_choices(runs):
    config = runs.config(BLOCK=16)
    assert choose_blocks(config, "3, 5-6,01_02,100/128") == [3, 5, 6, 18, 100, 228]
    assert choose_blocks(config, "suite") == sorted(691 * k % 256 for k in range(16))
    with pytest.raises(mpimcom.MpimcomError, match="'256' names no block"):
        choose_blocks(config, "256")


@pytest.mark.slow
def test_errors_are_one_line(runs, tmp_path):
    (tmp_path / "file").touch()
    assert cli("run", tmp_path / "none.json", status=2) == f"error: {tmp_path}/none.json: no such file\n"
    printed = cli("run", runs.file(OUT=str(tmp_path / "file/x")), status=1)
    assert printed.startswith(f"error: {tmp_path}/file: cannot be written") and printed.count("\n") == 1


@pytest.mark.slow
def test_an_empty_block_does_not_fail_the_mosaic(runs):
    assert "no exposure reaches it" in cli("run", runs.file(CTR=[0, 0]))


def test_check_fails_with_no_exposures(runs):
    assert "no exposure reaches the chosen blocks" in cli("check", runs.file(CTR=[0, 0]), status=1)


@pytest.mark.slow
def test_an_output_has_the_format_that_its_name_promises(runs):
    runs.coadd(LAKERNEL="Empirical", OUTMAPS="N")
    cli("picture", runs.folder / "out", "-o", runs.folder / "x.pdf")
    assert (runs.folder / "x.pdf").read_bytes().startswith(b"%PDF")
    assert "ends in .pdf" in cli("cutout", runs.folder / "out", "-o", runs.folder / "y.pdf", status=2)


@pytest.mark.slow
def test_init_asks_explains_and_checks(tmp_path):
    answers = [
        "in anlsim",
        "",
        "H159",
        "F158",
        "",
        "",
        "",
        "cstar14 gsext14,seed=1",
        "10, -44",
        "",
        "3 32 0.04",
        "4 32 0.04",
    ]
    printed = cli("init", "-o", tmp_path / "c.json", input="\n".join(answers) + "\n" * 12)
    assert "is not a filter" in printed and "multiple of 2" in printed and "acceptance radius" in printed
    config = mpimcom.load_config(tmp_path / "c.json")
    assert (config.band, config.centre, config.extra_layers) == ("H158", (10, -44), ("cstar14", "gsext14,seed=1"))
    assert "exists" in cli("init", "-o", tmp_path / "c.json", status=2)
    assert "answers ended" in cli("init", "-o", tmp_path / "d.json", input="", status=2)


@pytest.mark.slow
def test_init_from_a_preset_and_from_a_folder(runs, tmp_path):
    cli("init", "--preset", "production-h158", "--set", "BLOCK=2", cwd=tmp_path)
    assert json.loads((tmp_path / "config.json").read_text())["KAPPAC"] == [6e-4]
    middle = Runs.write(small_scene(place=(2043.5, 2043.5)), tmp_path / "middle")
    cli("init", middle.inputs, "--overwrite", cwd=tmp_path)
    config = mpimcom.load_config(tmp_path / "config.json")
    assert config.kappas == (1e-5,) and config.psf_source[1] == "anlsim" and 7 <= config.blocks_per_side <= 9
    np.testing.assert_allclose(config.centre, CENTRE, atol=15 / 3600)


@pytest.mark.parametrize("kernel", ["Cholesky", "Empirical"])
@pytest.mark.slow
def test_inspect_saves_the_weights_that_made_the_block(runs, kernel):
    cli("inspect", runs.file(LAKERNEL=kernel), "--stamp", "1,2")
    saved = np.load(runs.folder / "out/coadd_00_00_stamp_1_2.npz")
    image = (saved["T"] @ saved["input_values"][1]).reshape(16, 16)
    assert error(image[4:-4, 4:-4], runs.coadd(LAKERNEL=kernel).layer("whitenoise1")[14:22, 26:34]) < 1e-4
    assert saved["A"].shape == (saved["b"].shape[1],) * 2 and (np.diff(saved["trade"][:, 2]) < 0).all()
    assert imread(runs.folder / "out/coadd_00_00_stamp_1_2.png").std() > 0.05


@pytest.mark.slow
def test_a_composite_shows_the_redder_band_as_red(runs, tmp_path):
    red = Runs.write(small_scene(band=1), tmp_path / "red")
    blue = Runs.write(small_scene(band=4, stars=0), tmp_path / "blue")
    for each in (red, blue):
        each.coadd(OUTSIZE=[8, 12, 0.04], LAKERNEL="Sky", OUTMAPS="")
    cli("picture", red.folder / "out", blue.folder / "out", "-o", tmp_path / "c.png")
    colours = imread(tmp_path / "c.png").mean((0, 1))
    assert colours[0] > colours[2] + 0.01


@pytest.mark.slow
def test_the_demo(tmp_path):
    printed = cli("demo", cwd=tmp_path)
    folder = tmp_path / "mpimcom-demo"
    assert "The coadd is good." in printed
    assert "The coadd is good." in (folder / "report.html").read_text()
    assert imread(folder / "demo.png").std() > 0.1
    block = mpimcom.open_block(folder / "out/coadd_00_00.fits")
    with h5py.File(folder / "out/coadd_calibration.h5") as calibration:
        assert (calibration["exposures"]["stripes_rms"] > calibration["exposures"]["noise"]).all()
    assert all(record.outliers > 10 for record in block.records)


@pytest.mark.slow
def test_generated_files_are_current():
    subprocess.run([sys.executable, ROOT / "tools/generate_docs.py", "--check"], check=True)


def test_the_public_names_import():
    assert all(getattr(mpimcom, name) for name in mpimcom.__all__)
