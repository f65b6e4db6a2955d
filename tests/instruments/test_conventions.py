"""What the plain reader takes from a header: units, zero points, gains, times and bands."""

import re

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.time import Time
from astropy.wcs import Sip
from hypothesis import given, settings
from hypothesis import strategies as st

import mpimcom
from mpimcom.exposures.conventions import Conventions, HeaderFacts
from mpimcom.exposures.cutout import PixelFlag
from tests.instruments.files import LIGHT, SHAPE, SKY, STAR, image, inventory, only, pixels, whole, write
from tests.small_frames import CENTRE, GIVEN, Frames, assert_true_stars, measured, turned_wcs
from tests.support import cli

AT_25 = (25 * units.ABmag).to_value("nJy")
PER_SECOND = "zero point for 1 ADU/s"


def read(folder, cards, **keys):
    write(folder / "a.fits", image(cards=cards))
    return only(folder, **keys)


@pytest.mark.parametrize(
    "cards, keys, unit, factor",
    [
        ({}, {}, "adu", 1),
        ({"MAGZP": 25.0}, {}, "nJy", AT_25),
        ({"MAGZERO": "25.0", "BUNIT": "ADU", "EXPTIME": 50}, {}, "nJy", AT_25),
        ({"MAGZPT": 25.0, "EXPTIME": 50}, {}, "nJy", AT_25 / 50),
        ({"MAGZPT": 25.0, "EXPTIME": 50, "BUNIT": "DN/S"}, {}, "nJy", AT_25),
        ({"MAGZPT": 25.0}, {}, "adu", 1),
        ({"ZP": (25.0, PER_SECOND), "EXPOSURE": 50}, {}, "nJy", AT_25 / 50),
        ({"FLUXMAG0": 1e10}, {}, "nJy", AT_25),
        ({"PHOTFLAM": 1e-19, "PHOTPLAM": 6000.0, "BUNIT": "cps"}, {}, "nJy", 1e-19 * 6000**2 / 2.99792458e-14),
        ({"MAGZP": 20.0, "MAGSYS": "Vega"}, {}, "nVega", 10),
        ({"MAGZP": 20.0, "TELESCOP": "WISE"}, {}, "nVega", 10),
        ({"MAGZPT": 25.0, "EXPTIME": 50, "BUNIT": "Data Value"}, {}, "nJy", AT_25 / 50),
        ({"BUNIT": "uJy"}, {"ZEROPOINT": 25}, "nJy", AT_25),
        ({"BUNIT": "mag(AB)"}, {}, "mag_AB_", 1),
        ({"MAGZP": 0.0}, {}, "adu", 1),
        ({"MAGZP": 99.0}, {}, "adu", 1),
        ({"MAGZP": "N/A"}, {}, "adu", 1),
        ({"MAGZP": 25.0, "BUNIT": "uJy"}, {}, "nJy", 1000),
        ({"FLXSCALE": 0.5}, {}, "adu", 0.5),
        ({"BUNIT": "nanomaggies"}, {}, "nJy", (22.5 * units.ABmag).to_value("nJy")),
        ({"BUNIT": "mJy/arcsec^2"}, {}, "nJy", 1e6 * 0.2**2),
        ({"BUNIT": "e-/sec"}, {}, "electron / s", 1),
        ({"BUNIT": "Data Value"}, {}, "Data_Value", 1),
        ({"BUNIT": "pixel"}, {}, "pix", 1),
        ({"MYZP": 25.0, "MAGZP": 20.0}, {"ZEROPOINT": "myzp"}, "nJy", AT_25),
        ({"T": 50}, {"RATEZEROPOINT": "25", "EXPTIME": "T"}, "nJy", AT_25 / 50),
        ({"MAGZP": 25.0}, {"ZEROPOINT": "none"}, "adu", 1),
        ({"MAGZP": 25.0}, {"FLUXUNIT": "adu"}, "adu", 1),
        ({"BUNIT": "adu"}, {"INUNIT": "mJy"}, "nJy", 1e6),
    ],
)
def test_fluxes_follow_the_header(tmp_path, cards, keys, unit, factor):
    exposure = read(tmp_path, cards, **keys)
    assert exposure.unit == unit
    assert whole(exposure).image[STAR] == pytest.approx(LIGHT * factor, rel=2e-4)


@pytest.mark.parametrize(
    "cards, flux",
    [
        ({"GAIN": 4}, 0.25),
        ({"GAIN": 120, "EGAIN": 0.25}, 4),
        ({"GAIN": 4, "BUNIT": "electrons"}, 1),
        ({"BUNIT": "electron/s", "EXPTIME": 100}, 0.01),
        ({"BUNIT": "adu/s", "EXPTIME": 100, "GAIN": 2}, 0.005),
        ({"GAIN": 4, "MAGZP": 25.0}, AT_25 / 4),
        ({}, np.nan),
        ({"GAIN": 4, "BUNIT": "nJy"}, np.nan),
    ],
)
def test_the_flux_of_one_electron(tmp_path, cards, flux):
    assert read(tmp_path, cards).flux_per_electron() == pytest.approx(flux, rel=1e-4, nan_ok=True)


@pytest.mark.parametrize("cards, keys", [({"SATLEVEL": 9e3}, {}), ({"FULL": 9e3}, {"SATURATE": "FULL"})])
def test_saturation(tmp_path, cards, keys):
    assert np.argwhere(whole(read(tmp_path, cards, **keys)).has(PixelFlag.SATURATED)).tolist() == [list(STAR)]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(45_000, 70_000))
def test_every_way_to_state_a_start_gives_astropys_mjd(mjd):
    start = Time(mjd, format="mjd", scale="tai")
    day, clock = start.isot.split("T")
    middle = start + 30 * units.s
    for cards in (
        {"MJD-OBS": mjd},
        {"OBSMJD": str(mjd)},
        {"JD": start.jd},
        {"DATE-OBS": start.isot},
        {"DATE-OBS": day, "TIME-OBS": clock},
        {"DATE-OBS": day.replace("-", "/"), "UT": clock},
        {"DATE-OBS": day, "MJD": mjd},
        {"MJD-OBS": Time(day, scale="tai").mjd, "UTSTART": clock},
        {"DATE-AVG": middle.isot, "EXPTIME": 60},
    ):
        assert HeaderFacts(cards, Conventions(), "").start_mjd == pytest.approx(mjd, abs=3e-8), cards


@pytest.mark.parametrize(
    "headers, keys, bands",
    [
        ([{"FILTER": "R"}, {"FILTER": "r'"}], {}, ["R", "RP"]),
        ([{"FILTER": "R"}, {"FILTER": "r"}], {}, ["R", "RP"]),
        ([{"FILTER": "Ha"}, {"FILTER": " HA"}], {}, ["HA", "HA"]),
        ([{"FILTER1": "open", "FILTER2": "V"}, {"FILTER1": "B", "FILTER2": "Clear"}], {}, ["V", "B"]),
        ([{"FILTNAM": "J"}, {"FILTERS": 58}], {}, ["J", "58"]),
        ([{"FILTER": "x", "WHEEL": "g"}], {"BANDCARD": "wheel"}, ["G"]),
        ([{"FILTER": "g"}, {"FILTER": "r"}], {"BANDCARD": "none"}, ["UNKNOWN"] * 2),
    ],
)
def test_bands(tmp_path, headers, keys, bands):
    for number, cards in enumerate(headers):
        write(tmp_path / f"{number}.fits", image(cards=cards))
    assert [each.band for each in inventory(tmp_path, **keys)[0]] == bands


@pytest.mark.parametrize("unit, is_flat_fielded", [("adu", True), ("", True), ("nJy", False)])
def test_a_larger_pixel_of_a_flat_fielded_image_holds_more_flux(tmp_path, unit, is_flat_fielded):
    wcs, along_x = turned_wcs(0, (23.5, 19.5)), np.zeros((3, 3))
    along_x[2, 0] = 1e-3
    wcs.wcs.ctype, wcs.sip = ["RA---TAN-SIP", "DEC--TAN-SIP"], Sip(along_x, 0 * along_x, None, None, wcs.wcs.crpix)
    write(tmp_path / "a.fits", fits.ImageHDU(np.ones(SHAPE), wcs.to_header(relax=True)), first={"BUNIT": unit})
    areas = 1 + 2e-3 * (np.arange(SHAPE[1]) - 23.5) * is_flat_fielded
    assert whole(only(tmp_path, BACKGROUND="none")).image[7] == pytest.approx(areas, rel=1e-6)


@pytest.mark.parametrize("filler", [0, -9999])
@pytest.mark.parametrize("sky", [0, SKY])
def test_a_filled_patch_is_blank_and_leaves_the_sky_alone(tmp_path, filler, sky):
    data, is_filled = pixels() - SKY + sky, np.zeros(SHAPE, bool)
    is_filled[2:38, 2:32] = True
    write(tmp_path / "a.fits", image(np.where(is_filled, filler, data)))
    cutout = whole(only(tmp_path))
    assert np.array_equal(cutout.has(PixelFlag.BLANK), is_filled)
    assert abs(np.median(cutout.image[~is_filled])) < 0.5


@pytest.mark.parametrize("mean", [0.5, 2, 5, 100])
def test_the_zeros_of_a_faint_sky_are_not_blank(tmp_path, mean):
    write(tmp_path / "a.fits", image(np.random.default_rng(1).poisson(mean, (200, 200)).astype("i2")))
    assert not whole(only(tmp_path)).has(PixelFlag.BLANK).any()


def printed_text(path):
    if path.suffix != ".fits":
        return path.read_text()
    with fits.open(path) as hdus:
        return "".join(hdu.header.tostring() for hdu in hdus)


def in_counts(frames, scales, metas):
    return [
        CCDData(each.data * scale, wcs=each.wcs, unit="adu", meta=meta)
        for each, scale, meta in zip(frames.images(), scales, metas)
    ]


@pytest.mark.parametrize("stars", [9, 3])
def test_frames_with_a_zero_point_calibrate_the_rest(stars):
    frames, scales = Frames(Frames().stars[:stars]), [0.1, 0.08, 0.3, 0.05, 0.11, 0.1]
    metas = [{"MAGZP": 31.4 + 2.5 * np.log10(scale)} for scale in scales[:2]] + [{}] * 4
    coadd = mpimcom.coadd(in_counts(frames, scales, metas), CENTRE, 5, **GIVEN)
    assert coadd.unit == "nJy"
    assert_true_stars(coadd, frames.stars)


def test_a_frame_that_nothing_calibrates_is_named_and_left_out(caplog):
    frames = Frames(np.array([[0.3, -0.2, 3000]]))
    metas = [{"MAGZP": 31.4}] * 5 + [{}]
    coadd = mpimcom.coadd(in_counts(frames, [1] * 5 + [3], metas), CENTRE, 2, **GIVEN)
    assert "image 5: is not calibrated in nJy" in caplog.text
    assert measured(coadd, frames.stars)[0] == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_no_product_of_uncalibrated_frames_claims_a_calibration(tmp_path):
    frames, seconds = Frames(), [10, 10, 10, 10, 30, 5]
    settings = frames.write(tmp_path / "in", in_counts(frames, seconds, [{"EXPTIME": each} for each in seconds]))
    for path in (tmp_path / "in").iterdir():
        fits.delval(path, "BUNIT")
    (tmp_path / "config.json").write_text(mpimcom.load_config(settings).to_json())
    commands = "run", "run", "status", "collect", "cutout", "report", "difference", "properties"
    said = "".join(cli(command, "config.json", cwd=tmp_path) for command in commands)
    said += cli("lightcurve", "config.json", "--at", "150,30", "-o", "out/curve.ecsv", cwd=tmp_path)
    assert "nJy" not in said and "stale" not in said
    for path in (tmp_path / "out").rglob("*.*"):
        if path.suffix in (".fits", ".ecsv", ".html"):
            assert not re.search(r"[ ']nJy\b|MAGZP| AB\b", printed_text(path)), path
    coadd = mpimcom.Mosaic(tmp_path / "config.json").image()
    assert measured(coadd, frames.stars)[0] == pytest.approx(10, rel=0.01)


@pytest.mark.parametrize(
    "keys, message",
    [
        ({"GAIN": "EPERDN"}, "has no card EPERDN .GAIN"),
        ({"GAIN": -1}, "GAIN: expected a card's name"),
        ({"ZEROPOINT": "TYPO"}, "ZEROPOINT"),
        ({"FLUXUNIT": "nJy"}, "is in adu, and no exposure is in nJy"),
        ({"DQPLANE": "BADS"}, "has no HDU BADS"),
    ],
)
def test_a_name_that_the_files_lack_is_an_error(tmp_path, keys, message):
    write(tmp_path / "a.fits")
    with pytest.raises(mpimcom.MpimcomError, match=message):
        mpimcom.coadd(tmp_path, **GIVEN, **keys)


def test_an_arrays_meta_is_read_as_a_header_is_in_a_folder_too(tmp_path):
    frames = Frames(count=4)
    images = in_counts(frames, [0.01] * 4, [{"zp_1s": 21.4, "exptime": 100 / 60 * units.min, "band": "J"}] * 4)
    for folder in (None, tmp_path):
        coadd = mpimcom.coadd(images, CENTRE, 5, folder=folder, RATEZEROPOINT="zp_1s", **GIVEN)
        assert coadd.meta["filter"] == "J"
        assert_true_stars(coadd, frames.stars)
