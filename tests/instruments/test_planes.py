"""Errors, weights and masks, as HDUs or as files beside the image; and the account of each file in a folder."""

import json

import numpy as np
import pytest
from astropy.io import fits

import mpimcom
from mpimcom.exposures.cutout import PixelFlag
from mpimcom.exposures.inputs import Inputs
from mpimcom.planning.proposal import Wishes, propose
from tests.instruments.files import (
    LIGHT,
    NOISE,
    SHAPE,
    STAR,
    image,
    inventory,
    only,
    pixels,
    rejected,
    spot,
    whole,
    write,
)
from tests.small_frames import CENTRE, GIVEN, Frames, assert_true_stars
from tests.support import cli

NOISE_PLANES = {"ERR": NOISE, "RMS": NOISE, "Uncert": NOISE, "VAR": NOISE**2, "IVAR": NOISE**-2, "WHT": NOISE**-2}
NAMES = [
    ("a.fits", "a.{}.fits"), ("a.fits", "a_{}.fits.gz"), ("a_sci.fits", "a_{}.fits"), ("f1.fits", "f1{}.fits"),
    ("w1-int-1b.fits", "w1-{}-1b.fits"), ("a.fits", "{}_a.fits"), ("a.fit", "a.fit.{}.FITS"),
]  # fmt: skip


@pytest.mark.parametrize("name", NOISE_PLANES)
@pytest.mark.parametrize("is_beside", [False, True])
def test_each_kind_of_noise_plane_gives_the_variance(tmp_path, name, is_beside):
    plane = np.full(SHAPE, NOISE_PLANES[name])
    write(tmp_path / "a.fits", image(), *([] if is_beside else [image(plane, name)]))
    if is_beside:
        write(tmp_path / f"a_{name}.fits", image(plane))
    assert whole(only(tmp_path)).variance == pytest.approx(NOISE**2)


@pytest.mark.parametrize("name, pattern", NAMES)
@pytest.mark.parametrize("word, plane", [("mask", spot(4, dtype="i2")), ("weight", spot(0, 0.04))])
def test_a_file_beside_an_image_rejects_its_pixels(tmp_path, name, pattern, word, plane):
    write(tmp_path / name)
    write(tmp_path / pattern.format(word), fits.ImageHDU(plane))
    assert rejected(only(tmp_path)) == [[3, 4]]


@pytest.mark.parametrize(
    "names",
    [
        ["sigma_ori_1.fits", "sigma_ori_2.fits"],
        ["n1_var_star_1.fits", "n1_var_star_2.fits"],
        ["ib6w021dq_flt.fits", "ib6w021eq_flt.fits"],
        ["m31.fits", "m31_2.fits"],
    ],
)
def test_images_with_suggestive_names_are_images(tmp_path, names):
    for name in names:
        write(tmp_path / name)
    assert [each.name for each in inventory(tmp_path)[0]] == names


@pytest.mark.parametrize(
    "layout",
    [
        "SCI:0 DQ:0 SCI:1 DQ:1",
        "SCI:0 SCI:1 DQ:0 DQ:1",
        "DET1.SCI:0 DET2.SCI:1 DET2.FLG:1 DET1.FLG:0",
        "SCI1:0 SCI2:1 BPM2:1 BPM1:0",
        "CCD_A:0 CCD_B:1 MASK_B:1 MASK_A:0",
        "N1:0 N2:1 | N2:1 N1:0",
        ":0 :1 | :0 :1",
    ],
)
def test_each_chip_gets_its_own_flags(tmp_path, layout):
    for name, part in zip(("a.fits", "a.mask.fits"), layout.split("|")):
        hdus = []
        for hdu, chip in (word.split(":") for word in part.split()):
            is_mask = "mask" in name or any(word in hdu for word in ("DQ", "FLG", "BPM", "MASK"))
            hdus.append(image(spot(1, at=(int(chip), 9)) if is_mask else None, hdu or None, chip=int(chip)))
        write(tmp_path / name, *hdus)
    assert [rejected(each) for each in inventory(tmp_path)[0]] == [[[0, 9]], [[1, 9]]]


def test_a_map_of_unknown_name_is_not_coadded_and_can_be_named(tmp_path):
    write(tmp_path / "a.fits", image(), image(spot(1), "ZAP"))
    write(tmp_path / "a.good.fits", image(spot(0, 1, at=(5, 6))))
    assert "map or a copy" in inventory(tmp_path)[1]["a.good.fits"]
    assert rejected(only(tmp_path)) == []
    assert rejected(only(tmp_path, DQPLANE="zap", WHTPLANE=".good.fits")) == [[3, 4], [5, 6]]


@pytest.mark.parametrize("pattern", ["light_{}_cal.fits", "pp_light_{}.fits"])
def test_calibrated_frames_are_taken_in_place_of_raw_ones(tmp_path, pattern):
    for number in range(4):
        cards = {"MJD-OBS": 60000.5 + number}
        write(tmp_path / f"light_{number}.fits", image(pixels(number) + 500, cards=cards))
        write(tmp_path / pattern.format(number), image(pixels(number), cards=cards))
    (proposal,) = propose(Inputs(tmp_path), Wishes({"EXTRASMOOTH": 1}, keeps_index=False))
    used = [each.name for k, each in enumerate(proposal.footprints.exposures) if k not in proposal.footprints.left_out]
    assert sorted(used) == [pattern.format(number) for number in range(4)]


def test_a_standard_star_is_no_map_of_errors(tmp_path):
    write(tmp_path / "obj_001.fits")
    write(tmp_path / "std_001.fits", image(cards={"CRVAL1": 200.0}))
    assert whole(only(tmp_path)).variance is None


def test_weights_that_rise_on_stars_are_variances(tmp_path):
    data = pixels()
    data[10:14, 10:14] += LIGHT
    variance = np.where(data > LIGHT, 100, 1) * NOISE**2
    write(tmp_path / "a.fits", image(data), image(variance, "WT"))
    assert whole(only(tmp_path)).variance == pytest.approx(variance)


def test_none_turns_a_plane_off(tmp_path):
    write(tmp_path / "a.fits", image(), image(spot(1), "MASK"))
    assert rejected(only(tmp_path, DQPLANE="none")) == []


def test_a_list_of_images_finds_the_files_beside_them(tmp_path):
    write(tmp_path / "a.mask.fits", image(spot(1)))
    members = [{"expname": write(tmp_path / "a.fits").name, "exptype": "science"}]
    (tmp_path / "asn.json").write_text(json.dumps({"products": [{"members": members}]}))
    assert rejected(only(tmp_path / "asn.json")) == [[3, 4]]


def test_a_listed_image_is_no_map_of_one_that_is_not_listed(tmp_path):
    write(tmp_path / "a.fits")
    members = [{"expname": write(tmp_path / "a_diff.fits").name, "exptype": "science"}]
    (tmp_path / "asn.json").write_text(json.dumps({"products": [{"members": members}]}))
    assert only(tmp_path / "asn.json").name == "a_diff.fits"


def test_named_bits_reject_faults_and_spare_sources(tmp_path):
    flags = spot(1 << 9, dtype="i4") | spot(1, dtype="i4", at=STAR) | spot(4, dtype="i4", at=(7, 7))
    planes = {"HIERARCH MP_DETECTED": 0, "MP_SAT": 2, "MP_CR": 9}
    write(tmp_path / "a.fits", image(), image(flags, "MASK", planes))
    assert rejected(only(tmp_path)) == [[3, 4], [7, 7]]
    assert np.argwhere(whole(only(tmp_path)).has(PixelFlag.SATURATED)).tolist() == [[7, 7]]
    assert rejected(only(tmp_path, DQREJECT="cr")) == [[3, 4]]


def test_a_mask_of_the_good_pixels_is_named(tmp_path, caplog):
    write(tmp_path / "a.fits", image(), image(spot(0, 1), "MASK"))
    assert not whole(only(tmp_path)).usable.any() and "WHTPLANE" in caplog.text
    assert rejected(only(tmp_path, WHTPLANE="MASK")) == [[3, 4]]


@pytest.mark.parametrize(
    "name, plane",
    [
        ("WHT", np.full(SHAPE, NOISE**-2)),
        ("WHT", np.full(SHAPE, 300.0)),
        ("RMS", np.full(SHAPE, NOISE)),
        ("VAR", spot(NOISE**2 + LIGHT / 4, NOISE**2, at=STAR)),
    ],
    ids=["of the sky", "relative", "errors of the sky", "whole already"],
)
def test_a_stars_variance_has_its_own_photons_once(tmp_path, name, plane):
    write(tmp_path / "a.fits", image(cards={"GAIN": 4}), image(plane, name))
    variance = whole(only(tmp_path)).variance
    assert variance[STAR] == pytest.approx(NOISE**2 + LIGHT / 4, rel=0.002)
    assert np.median(variance) == pytest.approx(NOISE**2, rel=0.15)


def test_axes_of_length_one_and_a_wcs_in_the_primary_header(tmp_path):
    write(
        tmp_path / "a.fits",
        fits.ImageHDU(pixels()[None, None]),
        fits.ImageHDU(spot(1)[None], name="DQ"),
        first=image().header["C*"],
    )
    assert rejected(only(tmp_path)) == [[3, 4]]
    assert only(tmp_path).pixel_to_sky(20, 30) == pytest.approx((150, 30))


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_a_file_cut_anywhere_is_left_out_or_has_lost_only_padding_or_whole_hdus(tmp_path, kind):
    hdus = [kind(pixels(chip), image(chip=chip).header, "SCI") for chip in range(2)]
    content = write(tmp_path / "whole/a.fits", *hdus).read_bytes()
    assert len(inventory(tmp_path / "whole")[0]) == 2
    for length in range(3001, len(content) - 2880, 997):
        (tmp_path / "a.fits").write_bytes(content[:length])
        exposures, left_out = inventory(tmp_path)
        assert "a.fits" in left_out or (len(exposures) == 1 and content[length - 1 : length + 1] == bytes(2)), length


@pytest.fixture
def untidy(tmp_path):
    """Return a folder of sound frames, and the words that each other file's row must have."""
    folder = tmp_path / "in"
    Frames().write(folder, FILTER="V")
    sound = fits.open(folder / "frame0.fits")[0]
    fits.writeto(folder / "frame0.weight.fits", np.ones(sound.shape), sound.header)
    fits.writeto(folder / "gone.mask.fits", np.zeros(sound.shape), sound.header)
    fits.writeto(folder / "unsolved.fits", sound.data)
    (folder / "half.fits").write_bytes((folder / "frame1.fits").read_bytes()[:50_000])
    (folder / "empty.fits").touch()
    (folder / "log.txt").write_text("clear night")
    write(folder / "a_binned.fits", image(cards={"FILTER": "V", "BUNIT": "nJy"}))
    write(folder / "blue.fits", image(cards={"FILTER": "B"}))
    write(folder / "dome.fits", image(cards={"FILTER": "V", "IMAGETYP": "Flat Field"}))
    return folder, {
        "frame0.fits": "used", "frame0.weight.fits": "companion  the weights of frame0.fits", "log.txt": "left out",
        "gone.mask.fits": "no image has its name", "unsolved.fits": "no image with a WCS", "half.fits": "truncated",
        "empty.fits": "cannot be read", "a_binned.fits": "pixels of 0.2″", "blue.fits": "band B",
        "dome.fits": "calibration frame",
    }  # fmt: skip


def test_init_and_check_account_for_every_file(untidy):
    folder, expected = untidy
    from_init = cli("init", "in", "--size", 5, "--set", "INPSF=psf.fits", "--set", "EXTRASMOOTH=1", cwd=folder.parent)
    for said in (from_init, cli("check", "config.json", cwd=folder.parent)):
        rows = {line.split()[0]: line for line in said.splitlines() if line.strip()}
        assert not [name for name, words in expected.items() if words not in rows[name]]
        assert "15 files: 6 used, 1 companion, 8 left out" in said


def test_unusable_files_are_named_and_stop_nothing(untidy, caplog):
    assert_true_stars(mpimcom.coadd(untidy[0], CENTRE, 5, **GIVEN), Frames().stars)
    assert not [name for name in ("unsolved", "half", "empty", "a_binned", "gone.mask") if name not in caplog.text]
    assert "frame0" not in caplog.text
