"""Readers verify what they read, never mix settings, and never write over what matters."""

import shutil

import numpy as np
import pytest
from astropy.io import fits

import mpimcom
from mpimcom.mosaic.collection import collect
from mpimcom.mosaic.cutout import write_cutout
from mpimcom.parallel.team import Team
from mpimcom.products.diagnostics import Diagnostics
from mpimcom.products.label import read_label
from mpimcom.products.protection import require_replaceable
from mpimcom.run.job import Job
from tests.support import cli

MOSAIC = {"BLOCK": 2, "PAD": 2, "LAKERNEL": "Empirical", "EMPIRNQC": True, "INPAD": 0.2}


@pytest.fixture
def config(runs):
    Job(config := runs.config(**MOSAIC)).run(range(4))
    return config


def flip(path, place):
    data = bytearray(path.read_bytes())
    data[place] ^= 1
    path.write_bytes(data)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, read",
    [
        ("PRIMARY", lambda block: block.layer()),
        ("EFFCOVER", lambda block: block.map("N")),
        ("INWEIGHT", lambda block: block.weights),
        ("INDATA", lambda block: block.exposures),
        ("CONFIG", lambda block: block.config),
    ],
)
@pytest.mark.parametrize("part", ["header", "data"])
def test_one_changed_bit_is_never_read(runs, name, read, part):
    path = runs.coadd(**MOSAIC).path
    with fits.open(path) as hdus:
        place = hdus[name].fileinfo()
    flip(path, place["datLoc"] + 5 if part == "data" else path.read_bytes().index(b"HDU checksum", place["hdrLoc"]))
    with pytest.raises(mpimcom.MpimcomError, match=f"{path.name}: is damaged; HDU {name}"):
        read(mpimcom.open_block(path))


@pytest.mark.slow
def test_damaged_diagnostics_are_named(config):
    path = mpimcom.Mosaic(config).outputs.diagnostics(1)
    flip(path, path.read_bytes().index(Diagnostics.read(path).stamps.tobytes()) + 3)
    (problem,) = collect(mpimcom.Mosaic(config), range(4), Team()).damaged
    assert f"{path.name}: is damaged" in problem


@pytest.mark.slow
def test_a_label_stays_true_through_collect_and_not_through_truncation(config):
    collect(mosaic := mpimcom.Mosaic(config), range(4), Team())
    assert [read_label(path).number for path in mosaic.paths.values()] == [0, 1, 2, 3]
    mosaic.paths[2].write_bytes(mosaic.paths[2].read_bytes()[:-2880])
    assert read_label(mosaic.paths[2]) is None and "truncated" in mpimcom.Mosaic(config).problems[2]


def test_blocks_with_other_settings_are_left_out(runs, config):
    opened, mosaic = mpimcom.coadd_block(config, 3), mpimcom.Mosaic(config)
    mpimcom.coadd_block(runs.config(**MOSAIC | {"INPAD": 0.3}), 3, overwrite=True)
    for stale_read in (opened.layer, lambda: mosaic.read("SCI", mosaic.extent)):
        with pytest.raises(mpimcom.MpimcomError, match="replaced"):
            stale_read()
    for source in (config, runs.folder / "out", runs.config(**MOSAIC | {"INPAD": 0.25})):
        mosaic = mpimcom.Mosaic(source)
        assert list(mosaic.paths) == [0, 1, 2] and "INPAD was 0.3" in mosaic.problems[3]
    assert np.isnan(mosaic.read("SCI", mosaic.own_pixels(3).grown(-2))).all()
    found = collect(mosaic, range(4), Team())
    assert not found.shared and "INPAD was 0.3" in found.damaged[0]


def test_what_no_output_may_replace(runs, config, tmp_path):
    mosaic, source = mpimcom.Mosaic(config), runs.file(**MOSAIC)
    shutil.copy(mosaic.paths[0], tmp_path / "renamed.fits")
    (tmp_path / "link.png").symlink_to(mosaic.paths[1])
    precious = [
        source, runs.file("another"), mosaic.paths[0], mosaic.outputs.diagnostics(0),
        mosaic.outputs.block(0, "_map.fits"),
        tmp_path / "renamed.fits", tmp_path / "link.png", mosaic.outputs.exposure_index, runs.exposure_files()[0],
        runs.inputs / "observations.fits", runs.inputs / "psf/psf_polyfit_0.fits",
    ]  # fmt: skip
    for path in precious:
        with pytest.raises(mpimcom.MpimcomError, match="will not be replaced"):
            require_replaceable(path, [config], [source])
    write_cutout(mosaic, tmp_path / "cut.fits", mosaic.extent, "SCI", 0)
    (tmp_path / "empty").touch()
    for name in ("cut.fits", "empty", "new.png"):
        require_replaceable(tmp_path / name, [config], [source])


@pytest.mark.slow
def test_every_command_guards_its_output(runs, config):
    source, block = runs.file(**MOSAIC), runs.folder / "out/coadd_00_00.fits"
    for command in ("cutout", "picture", "report"):
        assert "is a config" in cli(command, source, "-o", source, status=2)
    assert "is a block" in cli("init", "--preset", "production-H158", "--overwrite", "-o", block, status=2)
    mpimcom.open_block(block).verify()
