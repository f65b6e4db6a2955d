"""Stating a default changes nothing, and a format's defaults come from its own instrument."""

import sys

import numpy as np
import pytest

import mpimcom
from mpimcom.config.comparison import config_changes, settings_digest
from mpimcom.config.reference import json_schema
from mpimcom.config.validation import stored_config
from mpimcom.planning.recipes import recipe_of
from mpimcom.plugins import plugin_names
from tests.small_frames import Frames, assert_true_stars
from tests.support import image_bytes

GRID = {"CTR": [9.5, -44.1], "BLOCK": 1, "OUTSIZE": [4, 16, 0.04], "OUT": "out/a"}
INPUTS = {
    "anlsim": {"INDATA": ["in", "anlsim"], "FILTER": "H158", "INPSF": "roman"},
    "roman_l2": {"INDATA": ["in", "roman_l2"], "FILTER": "J129", "INPSF": "roman"},
    "fits": {"INDATA": ["in", "fits"], "FILTER": "r"},
    "irac": {"INDATA": ["in", "irac"], "FILTER": "IRAC2", "NATIVEPIX": 1.22},
}


@pytest.mark.parametrize("kernel", ["Sky", "Cholesky"])
@pytest.mark.parametrize("inputs", INPUTS)
def test_stating_any_default_gives_the_same_recipe(inputs, kernel):
    settings = GRID | INPUTS[inputs] | {"LAKERNEL": kernel}
    config = mpimcom.load_config(settings)
    in_schema = {name: entry["default"] for name, entry in json_schema()["properties"].items() if "default" in entry}
    in_words = {"NATIVEPIX": 0.11, "FLUXUNIT": config.flux_unit}
    for name, value in [*in_schema.items(), *in_words.items(), *config.to_dict().items()]:
        stated = mpimcom.load_config({name: value} | settings)
        assert recipe_of(stated) == recipe_of(config), name
        assert settings_digest(stated) == settings_digest(config), name


def test_romans_own_pixel_as_nativepix_gives_the_same_bits(runs):
    sky = {"LAKERNEL": "Sky", "OUTSIZE": [2, 12, 0.04]}
    assert image_bytes(runs.coadd("stated", NATIVEPIX=0.11, **sky).path) == image_bytes(runs.coadd(**sky).path)


def test_a_begun_mosaic_keeps_the_kappa_that_its_config_leaves_out(runs):
    del (settings := runs.dictionary(LAKERNEL="Sky", OUTSIZE=[2, 12, 0.04], BLOCK=2))["KAPPAC"]
    mpimcom.coadd_block(settings | {"KAPPAC": 3e-4}, 0)
    assert mpimcom.coadd_block(settings, 1).config.kappas == (3e-4,)


def test_a_change_of_band_names_both_bands():
    old, new = (mpimcom.load_config(GRID | INPUTS["anlsim"] | {"FILTER": code, "KAPPAC": 1e-3}) for code in (2, 4))
    assert list(map(str, config_changes(old, new))) == ['FILTER was "H158" and is now "Y106"']


@pytest.mark.parametrize("given", ["galsim", ["cache", "galsim", 8]])
def test_the_model_galsim_is_refused_but_its_blocks_open(given):
    settings = GRID | INPUTS["anlsim"] | {"INPSF": given}
    with pytest.raises(mpimcom.MpimcomError, match="INPSF: .*use `roman`"):
        mpimcom.load_config(settings)
    assert stored_config(settings, "a block").band == "H158"


def test_the_block_of_an_absent_plug_in_opens_with_its_band():
    with_code = stored_config(GRID | {"INDATA": ["in", "gone"], "FILTER": 2, "INPSF": "roman"}, "a block")
    assert (with_code.band, with_code.to_dict()["FILTER"], with_code.flux_unit) == ("H158", 2, "ct")
    with_name = stored_config(GRID | {"INDATA": ["in", "gone"], "FILTER": "2"}, "a block")
    assert (with_name.band, with_name.to_dict()["FILTER"], with_name.flux_unit) == ("2", "2", "nJy")


PLUGIN = """
import pickle
import mpimcom

class Pickled(mpimcom.Exposure):
    @classmethod
    def find(cls, source, band):
        return [cls(path, number, band=band) for number, path in enumerate(sorted(source.glob("*.pickle")))]

    @property
    def shape(self):
        return pickle.loads(self.path.read_bytes())[0].shape

    @property
    def wcs(self):
        return pickle.loads(self.path.read_bytes())[1]

    def read(self, window, with_variance=False):
        return mpimcom.Cutout.of(window, pickle.loads(self.path.read_bytes())[0][window.slices] - 20)
"""


def test_a_plug_ins_format_needs_no_config_and_is_not_taken_for_roman(tmp_path, monkeypatch):
    import pickle

    (tmp_path / "pickled.py").write_text(PLUGIN)
    (info := tmp_path / "pickled-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: pickled\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[mpimcom.formats]\npickled = pickled:Pickled\n")
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    frames = Frames(count=4)
    settings = frames.write(tmp_path / "in") | {"INDATA": [str(tmp_path), "pickled"], "FILTER": 2}
    del settings["NATIVEPIX"]
    for number, image in enumerate(frames.images()):
        (tmp_path / f"{number}.pickle").write_bytes(pickle.dumps((np.array(image.data), image.wcs)))
    plugin_names.cache_clear()
    try:
        block = mpimcom.coadd_block(settings | {"NATIVEPIX": 0.1})
        without_pixel = mpimcom.load_config(settings)
    finally:
        plugin_names.cache_clear()
    assert_true_stars(mpimcom.Mosaic(block.path).image(), frames.stars)
    assert (without_pixel.band, without_pixel.instrument.name) == ("2", "images")
