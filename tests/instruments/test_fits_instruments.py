"""Readers of calibrated FITS files, PSFs from files and stars, and what `init` proposes for them."""

import json
import logging

import numpy as np
import pytest
from astropy.io import fits

import mpimcom
from mpimcom.instruments import formats
from tests import support
from tests.small_frames import (
    CENTRE,
    EFFECTIVE,
    GIVEN,
    PIXEL,
    SIGMA,
    Frames,
    assert_true_stars,
    grid_of_stars,
    turned_wcs,
)  # fmt: skip
from tests.support import ROOT, SHARED, cli, exposures_of, load_psf, needs_shared

HUBBLE = {"INSTRUME": "WFC3", "DETECTOR": "UVIS", "FILTER": "F475W", "EXPTIME": 50.0, "EXPSTART": 58000.0}
HUBBLE |= {"PHOTFLAM": 2.99792458e-14 * 125 / 4773**2, "PHOTPLAM": 4773.0, "FLUXCORR": "COMPLETE"}
WEBB = {"INSTRUME": "NIRCAM", "FILTER": "F150W2", "PUPIL": "F162M", "DETECTOR": "NRCA1"}
SPITZER = {"INSTRUME": "IRAC", "CHNLNUM": 2}


def write_flat(path, cards, unit, pixel, chips=1, names=("SCI", "DQ")):
    hdus = fits.HDUList([fits.PrimaryHDU(header=fits.Header(cards))])
    for chip in range(chips):
        header = turned_wcs(10, (20, 30 - 40 * chip), pixel).to_header()
        header["BUNIT"] = unit
        flags = np.zeros((32, 48), "i2")
        flags[3, 4], flags[5, 6] = 9, 16
        for name in names:
            hdus.append(fits.ImageHDU(flags if name == "DQ" else np.ones((32, 48), "f4"), header, name, ver=chip + 1))
    hdus.writeto(path)


def proposed(folder, **given):
    return support.proposed(folder, OUT=str(folder / "out/coadd"), **given)


@pytest.mark.parametrize(
    "cards, unit, pixel, chips, name, band, flux",
    [
        (HUBBLE, "ELECTRONS", 0.03962, 2, "wfc3_uvis", "F475W", 125 / 50),
        (WEBB, "MJy/sr", 0.031, 1, "nircam", "F162M", 1e15 * np.radians(0.031 / 3600) ** 2),
        (SPITZER, "MJy/sr", 1.22, 1, "irac", "IRAC2", 1e15 * np.radians(1.22 / 3600) ** 2),
        ({"FILTER": "r"}, "uJy/pixel", 0.2, 1, "fits", "R", 1000),
    ],
)
def test_each_reader_gives_nanojanskys_and_its_flags(tmp_path, cards, unit, pixel, chips, name, band, flux):
    write_flat(tmp_path / "a.fits", cards, unit, pixel, chips)
    config = proposed(tmp_path, EXTRASMOOTH=1, BACKGROUND="none")
    assert (config.exposures[1], config.band, config.native_arcsec) == (name, band, pixel)
    exposures = exposures_of(config)
    assert [each.sca for each in exposures] == list(range(1, chips + 1))
    for exposure in exposures:
        good = exposure.read(exposure.bounds).usable
        assert exposure.bounds.shape == (32, 48) and exposure.unit == "nJy"
        assert exposure.read(exposure.bounds).image == pytest.approx(flux, rel=1e-4)
        assert not good[3, 4] and good[5, 6] == (name != "fits")
        exposure.close()


@pytest.mark.parametrize(
    "cards, unit, cause",
    [
        (HUBBLE | {"NDRIZIM": 3}, "ELECTRONS/S", "drizzled"),
        (HUBBLE, "COUNTS", "raw"),
        (WEBB | {"S_RESAMP": "COMPLETE"}, "MJy/sr", "drizzled"),
        (WEBB, "DN/s", "raw"),
    ],
)
def test_files_that_cannot_be_coadded_are_refused_by_name(tmp_path, cards, unit, cause):
    write_flat(tmp_path / "a.fits", cards, unit, 0.04)
    with pytest.raises(mpimcom.MpimcomError, match=f"a.fits.*{cause}"):
        proposed(tmp_path)


def test_a_second_instrument_is_named(tmp_path, caplog):
    for number, (cards, unit, pixel) in enumerate([(SPITZER, "MJy/sr", 1.22), *[(HUBBLE, "ELECTRONS", 0.04)] * 2]):
        write_flat(tmp_path / f"{number}.fits", cards | {"EXPSTART": 58000.0 + number}, unit, pixel)
    with caplog.at_level(logging.WARNING):
        assert proposed(tmp_path, EXTRASMOOTH=1).exposures[1] == "wfc3_uvis"
    assert "WFC3" in caplog.text and "IRAC" in caplog.text


def test_the_manuals_instrument_is_a_plug_in(tmp_path, monkeypatch):
    parts = (ROOT / "docs/extending.md").read_text().split("```")
    code = next(part for part in parts if "class MyCamera" in part)
    exec(code.removeprefix("python"), names := {"mpimcom": mpimcom})
    monkeypatch.setitem(formats.FORMATS, "mycam", names["MyCamera"])
    monkeypatch.setattr(formats, "plugin_names", lambda group: ["mycam"])
    write_flat(tmp_path / "a.fits", {"INSTRUME": "MYCAM", "FILTNAM": "J"}, "nJy", 0.3)
    config = proposed(tmp_path)
    assert (config.exposures[1], config.band) == ("mycam", "J") and 0.6 <= config.target_sigma <= 1.1


@pytest.mark.slow
def test_a_psf_from_the_stars_gives_round_stars_and_is_kept(tmp_path):
    frames = Frames(grid_of_stars(4, 22), shape=(150, 150))
    image = mpimcom.coadd(frames.images(), CENTRE, 8.4, folder=tmp_path, EXTRASMOOTH=SIGMA)
    assert_true_stars(image, frames.stars, flux=0.03, size=0.01)
    assert fits.getheader(tmp_path / "coadd_psf.fits", 1)["NSTARS"] > 50


@pytest.mark.parametrize("kernel", ["Cholesky", "Iterative"])
def test_the_stamp_kernels_take_small_frames_too(kernel):
    frames = Frames(np.array([[0.3, -0.2, 3000]]))
    settings = {"LAKERNEL": kernel, "INPAD": 0.55, "OUTSIZE": [2, 16, 0.04], "BLOCK": 1, "KAPPAC": [2e-4]}
    fluxes = mpimcom.coadd(frames.images(), CENTRE, 1.2, **GIVEN, **settings).data.sum() / 3000
    assert fluxes == pytest.approx(1, abs=0.04)


def test_more_dithers_support_a_sharper_target(tmp_path):
    sigmas = []
    for count in (1, 6):
        settings = Frames(count=count).write(tmp_path / f"in{count}")
        sigmas.append(proposed(tmp_path / f"in{count}", INPSF=settings["INPSF"]).target_sigma)
    assert 1.1 >= sigmas[0] > sigmas[1] + 0.1 >= 0.7


def test_init_centres_on_the_usable_pixels(tmp_path):
    images = Frames(count=3, shape=(400, 400)).images()
    for image in images:
        image.mask = np.ones(image.shape, bool)
        image.mask[20:100, 280:380] = False
    config = proposed(tmp_path / "in", INPSF=Frames().write(tmp_path / "in", images)["INPSF"])
    x, y = images[0].wcs.all_world2pix(*config.centre, 0)
    assert abs(x - 330) < 12 and abs(y - 60) < 12


@pytest.mark.slow
def test_bands_share_an_oblong_grid_and_a_psf_and_one_job(tmp_path):
    for seed, (band, count) in enumerate((("G", 6), ("R", 4))):
        Frames(count=count, seed=seed).write(tmp_path / "in", prefix=band, FILTER=band)
    cli("init", "in", "--bands", "all", "--size", "7x3", "--set", "INPSF=psf.fits", "-o", "c/x.json", cwd=tmp_path)
    cli("init", "in", "--like", "c/x_G.json", "--set", "FILTER=R", "--set", "INPSF=psf.fits", cwd=tmp_path)
    configs = [json.loads((tmp_path / name).read_text()) for name in ("c/x_G.json", "c/x_R.json", "config.json")]
    assert len({json.dumps([each[key] for key in ("CTR", "OUTSIZE", "SHAPE", "EXTRASMOOTH")]) for each in configs}) == 1
    assert "same OUT" in cli("run", "c", "--set", "OUT=one", cwd=tmp_path, status=2)
    cli("run", "c", cwd=tmp_path, ranks=2)
    assert "2 configs, 0 with problems" in cli("collect", "c", cwd=tmp_path)
    cli("report", "c/x_G.json", "c/x_R.json", "-o", "both.html", cwd=tmp_path)
    assert "Input PSFs" in (tmp_path / "both.html").read_text()
    images = [mpimcom.Mosaic(tmp_path / f"out/coadd_{band}_00_00.fits").image() for band in "GR"]
    assert images[0].shape == images[1].shape and images[0].shape[1] > 2 * images[0].shape[0]
    for image in images:
        assert_true_stars(image, Frames().stars[1::3], configs[0]["EXTRASMOOTH"])


def test_a_library_and_a_file_of_one_psf_agree(tmp_path):
    from mpimcom.psf.model import resampled

    config = mpimcom.load_config(Frames(count=1).write(tmp_path / "in"))
    cards = {"NXPSFS": 2, "NYPSFS": 1, "IPSFX01": 0, "IPSFX02": 500, "JPSFY01": 0}
    fits.writeto(tmp_path / "library.fits", 16 * resampled(np.array([EFFECTIVE] * 2), 6, 4), fits.Header(cards))
    (exposure,) = exposures_of(config)
    sizes = [
        load_psf((str(tmp_path / name), "file", 6), exposure).sizes(50, 50) for name in ("psf.fits", "library.fits")
    ]
    assert sizes[0] == pytest.approx(sizes[1], rel=0.02) and sizes[0][0] * PIXEL == pytest.approx(0.16, abs=0.02)


@needs_shared
@pytest.mark.long
def test_hubbles_own_pixels_give_a_round_star_of_the_stated_width():
    import galsim

    folder = SHARED / "flight/wfc3ir"
    image = mpimcom.coadd(sorted(folder.glob("*f125w*.fits")), psf=folder / "psf/PSFSTD_WFC3IR_F125W.fits")
    y, x = np.unravel_index(np.nanargmax(np.where(image.mask, 0, image.data)), image.shape)
    star, ideal = (
        galsim.Image(each.astype(float)).FindAdaptiveMom()
        for each in (image.data[y - 12 : y + 13, x - 12 : x + 13], image.psf)
    )
    assert star.moments_sigma == pytest.approx(ideal.moments_sigma, rel=0.025) and star.observed_shape.g < 0.02
