"""No command replaces an input, loses one of its own outputs, or hands a job another's block."""

import json

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import mpimcom
from mpimcom.changes.differences import file_stems
from mpimcom.exposures.associations import association_text
from mpimcom.instruments.formats import PlainExposure
from mpimcom.products.protection import require_replaceable
from mpimcom.run.job import Job, Listener
from mpimcom.run.outcomes import Ending
from tests.small_frames import CENTRE, Frames
from tests.support import cli

FRAMES = Frames(count=3)


def associated(folder, nights=("monday",), **cards):
    for seed, night in enumerate(nights):
        settings = Frames(count=3, seed=seed).write(folder / night, **cards)
    members = sorted(folder.glob("*day/*.fits"))
    (folder / "field_asn.json").write_text(association_text("field", members))
    return settings | {"INDATA": [str(folder / "field_asn.json"), "fits"]}, members


def test_a_member_is_spared_under_any_name_and_whatever_its_header_says(tmp_path):
    settings, members = associated(tmp_path, LAYER="SCI")
    (link := tmp_path / "link.fits").symlink_to(members[1])
    for path in (members[0], link):
        with pytest.raises(mpimcom.MpimcomError, match="is an input"):
            require_replaceable(path, [mpimcom.load_config(settings)])


@pytest.mark.parametrize("key", ["OUTWCS", "OUTPSFIMAGE", "INPSF", "INPSFDRAW"])
def test_a_product_that_the_config_reads_is_spared(tmp_path, key):
    settings = FRAMES.write(tmp_path / "in")
    fits.writeto(path := tmp_path / "cutout.fits", np.ones((9, 9)), fits.Header({"LAYER": "SCI"}))
    require_replaceable(path, [mpimcom.load_config(settings)])
    with pytest.raises(mpimcom.MpimcomError, match="is an input"):
        require_replaceable(path, [mpimcom.load_config(settings | {key: str(path)})])


def test_another_runs_exposure_is_spared(tmp_path):
    FRAMES.write(tmp_path / "in")
    with pytest.raises(mpimcom.MpimcomError, match="an image that mpimcom did not write"):
        require_replaceable(tmp_path / "in/frame0.fits", [])


def test_the_measured_psfs_do_not_replace_the_users_file(tmp_path):
    settings = FRAMES.write(tmp_path / "in") | {"INPSF": "stars", "OUT": str(tmp_path / "my")}
    before = (tmp_path / "psf.fits").rename(tmp_path / "my_psf.fits").read_bytes()
    with pytest.raises(mpimcom.MpimcomError, match="my_psf.fits is not mpimcom's"):
        mpimcom.coadd_block(settings, overwrite=True)
    assert (tmp_path / "my_psf.fits").read_bytes() == before


def test_no_two_differences_share_a_name(tmp_path):
    names = ["a.fits", "a.fit", "A.fits.gz", "x/b.fits", "../y/b.fits", "x_b.fits", "c.fits"]
    stems = file_stems([PlainExposure(tmp_path, obsid, name=name) for obsid, name in enumerate(names)])
    assert list(stems.values()) == ["a_0", "a_1", "A_2", "x_b_3", "y_b", "x_b_5", "c"]


@pytest.mark.slow
def test_namesakes_each_get_a_difference_and_a_row(tmp_path):
    (tmp_path / "config.json").write_text(json.dumps(associated(tmp_path, ("monday", "tuesday"))[0]))
    assert "wrote 6 difference" in cli("difference", "config.json", cwd=tmp_path)
    assert len(list(tmp_path.glob("out/coadd_differences/*.fits"))) == 6
    assert "wrote 1 difference" in cli("difference", "config.json", "--exposure", "monday/frame1.fits", cwd=tmp_path)
    cli("lightcurve", "config.json", "--at", f"{CENTRE.ra.deg},{CENTRE.dec.deg}", cwd=tmp_path)
    assert len(set(Table.read(tmp_path / "out/coadd_lightcurve.ecsv")["exposure"])) == 6


@pytest.mark.parametrize("rival_seed, ending", [(1, Ending.SKIPPED), (2, Ending.FAILED)])
def test_a_block_that_a_rival_makes_meanwhile_counts_only_if_it_is_of_these_exposures(tmp_path, rival_seed, ending):
    plain = {"CLEAN": [], "OUTMAPS": "", "OUTSIZE": [2, 16, 0.04]}
    ours = FRAMES.write(tmp_path / "ours") | plain
    theirs = Frames(count=3, seed=rival_seed).write(tmp_path / "theirs") | plain

    class Rival(Listener):
        def started(self, config, seconds_by_block):
            mpimcom.coadd_block(theirs)

    (outcome,) = Job(mpimcom.load_config(ours), listener=Rival()).run([0])
    assert outcome.ending is ending
