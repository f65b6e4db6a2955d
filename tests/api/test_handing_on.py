"""The manual's recipes for other programs, and for a supernova."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

import mpimcom
from tests.small_frames import Frames, grid_of_stars, sky
from tests.support import ROOT

pytestmark = pytest.mark.slow
STARS = grid_of_stars(10, 15, 1000.0)


def recipes(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)


def shell(script, folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    subprocess.run(["bash", "-ec", script], cwd=folder, env=os.environ | {"PATH": path}, check=True, timeout=600)


@pytest.fixture(scope="module")
def bands(tmp_path_factory):
    """The second is twice as bright."""
    folder = tmp_path_factory.mktemp("bands")
    for scale, (band, name) in enumerate((("G", "config.json"), ("R", "config_R.json")), 1):
        settings = Frames(STARS, shape=(300, 300), scales=scale, seed=scale).write(folder / band, FILTER=band)
        settings |= {"OUTSIZE": [14, 32, 0.04], "OUT": str(folder / "out" / band), "OUTMAPS": "EQ", "BACKGROUND": 20}
        (folder / name).write_text(json.dumps(settings))
        mpimcom.coadd_block(settings)
    return folder


@pytest.mark.skipif(not shutil.which("source-extractor"), reason="Source Extractor is not installed")
def test_source_extractor_gets_right_magnitudes_and_errors(bands):
    shell(recipes("handing-on.md", "sh")[0], bands)
    found = Table.read(bands / "field.cat", format="ascii.sextractor")
    places = SkyCoord(found["ALPHA_J2000"], found["DELTA_J2000"])
    nearest, apart, _ = sky(*STARS[:, :2].T).match_to_catalog_sky(places)
    offsets = found["MAG_APER"][nearest] - (31.4 - 2.5 * np.log10(1000))
    assert len(found) == 100 and apart.arcsec.max() < 0.01 and abs(offsets.mean()) < 0.01
    assert offsets.std() / np.mean(found["MAGERR_APER"]) == pytest.approx(1, abs=0.15)


def test_matched_photometry_and_shapes(bands, monkeypatch):
    monkeypatch.chdir(bands)
    made = {}
    for code in recipes("handing-on.md", "python"):
        exec(code, made)
    assert len(made["shapes"]) == 100
    assert np.mean(made["fluxes"]["R"] / made["fluxes"]["G"]).value == pytest.approx(2, rel=0.002)
    assert np.median([shape.moments_sigma / shape.psf_sigma for shape in made["shapes"]]) == pytest.approx(1, abs=0.01)


def test_the_recipe_for_a_supernova(tmp_path):
    scales = np.ones((9, 9))
    scales[:, 4] = [0] * 6 + [0.2] * 3
    frames = Frames(grid_of_stars(3, 15, 1000.0), 9, scales=scales)
    (tmp_path / "config.json").write_text(json.dumps(frames.write(tmp_path / "in")))
    shell(recipes("changes.md", "sh")[0], tmp_path)
    curves = Table.read(tmp_path / "curves.ecsv")
    assert np.reshape(curves["flux"], (-1, 9)) == pytest.approx(1000 * np.tile(scales[:, 4], (3, 1)), abs=15)
    assert len(mpimcom.open_block(tmp_path / "template/coadd_00_00.fits").exposures) == 6
