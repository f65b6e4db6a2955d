"""Light curves, differences and DATES, on stars whose fluxes are known in every exposure."""

import json

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

import mpimcom
from mpimcom.changes.positions import sky_positions
from tests.small_frames import FIRST_MJD, Frames, assert_true_stars, grid_of_stars, sky
from tests.support import cli

EARLY = [FIRST_MJD, FIRST_MJD + 5.5]
STARS = grid_of_stars(3, 15, 1000.0)
SCALES = np.ones((9, 9))
SCALES[:, 0] = [0] * 6 + [0.3, 0.2, 0.1]  # a supernova on bare sky
SCALES[:, 2] = [1] * 6 + [1.3, 1.2, 1.1]  # and on a steady source
SCALES[:, 4] = 1 + 0.4 * np.sin(np.arange(9))
SCALES[:, 6] = 1 + 0.01 * (-1) ** np.arange(9)  # too slight for the cleaning to notice
HIT = 7, -7


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    frames, folder = Frames(STARS, 9, scales=SCALES), tmp_path_factory.mktemp("changes")
    images = frames.images()
    for place in (HIT, STARS[8, :2] + 2):
        x, y = np.rint(images[7].wcs.world_to_pixel(sky(*place))).astype(int)
        images[7].data[y, x : x + 2] += 150
    (folder / "config.json").write_text(json.dumps(frames.write(folder / "in", images)))
    return folder / "config.json"


def curves(config, **options):
    table = mpimcom.lightcurve(config, sky(*STARS[:, :2].T), **options)
    return table, *(np.reshape(table[name].quantity.to_value("nJy"), (9, 9)).T for name in ("flux", "flux_err"))


def test_the_coadd_holds_the_mean_and_flags_what_varies(config):
    mpimcom.coadd_block(config)
    image = mpimcom.Mosaic(config).image()
    assert_true_stars(image, (STARS * np.c_[np.ones((9, 2)), SCALES.mean(0)])[1:], flux=0.02, size=0.02)
    x, y = np.rint(image.wcs.world_to_pixel(sky(*STARS[:, :2].T))).astype(int)
    assert np.flatnonzero(image.meta["dq"][y, x] & 64).tolist() == [0, 2, 4]


def test_fluxes_are_over_the_mean_with_errors_that_fit(config):
    table, flux, error = curves(config)
    chi = (flux - 1000 * (SCALES - SCALES.mean(0))) / error
    assert np.abs(chi).max() < 4 and chi.std() == pytest.approx(1, abs=0.25) and error.max() < 4
    assert np.flatnonzero(table["flags"] & 2).tolist() == [8 * 9 + 7]


def test_a_template_gives_the_supernovas_own_flux(config):
    table, flux, error = curves(config, template=EARLY)
    chi = (flux - 1000 * (SCALES - SCALES[:6].mean(0))) / error
    assert np.abs(chi).max() < 4 and chi[6:].std() == pytest.approx(1, abs=0.35)
    assert np.count_nonzero(table["flags"] & 16) == 6 * 9


def test_dates_choose_the_exposures(config, tmp_path):
    block = mpimcom.coadd_block(mpimcom.load_config(config, DATES="2023-02-25,2023-02-28", OUT=str(tmp_path / "early")))
    assert [row["mjd"] - FIRST_MJD for row in sorted(block.exposures, key=lambda row: row["mjd"])] == [0, 1, 2, 3]
    assert block.header["DATE-BEG"].startswith("2023-02-25")


@pytest.mark.slow
def test_differences_show_the_changes_and_not_the_cosmic_rays(config, tmp_path):
    cli("difference", config, "--template", "{},{}".format(*EARLY), "-o", tmp_path, ranks=2)
    found = Table.read(tmp_path / "changes.ecsv")
    stars = [sky(*STARS[:, :2].T).separation(SkyCoord(row["ra"], row["dec"], unit="deg")) for row in found]
    assert max(each.arcsec.min() for each in stars) < 0.03
    assert {(int(each.argmin()), round(mjd - FIRST_MJD)) for each, mjd in zip(stars, found["mjd"])} >= {
        (0, 6), (0, 7), (0, 8), (2, 6), (2, 7)
    }  # fmt: skip
    assert {int(each.argmin()) for each in stars} <= {0, 2, 4}
    with fits.open(tmp_path / "frame6_1_00_00_diff.fits") as hdus:
        x, y = np.rint(WCS(hdus[0].header).world_to_pixel(sky(*STARS[0, :2]))).astype(int)
        chi = hdus[0].data / hdus["ERR"].data
        assert np.nansum(hdus[0].data[y - 4 : y + 5, x - 4 : x + 5]) == pytest.approx(0.95 * 300, abs=35)
        assert 1.48 * np.nanmedian(np.abs(chi)) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_the_commands_without_a_template_and_as_a_picture(config, tmp_path):
    cli("difference", config, "--exposure", "frame8*", "-o", tmp_path)
    assert len(list(tmp_path.glob("*.fits"))) == 1 and 1 <= len(Table.read(tmp_path / "changes.ecsv")) <= 3
    place = sky(*STARS[4, :2])
    cli("lightcurve", config, "--at", f"{place.ra.deg},{place.dec.deg}", "-o", tmp_path / "curve.png")
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")
    assert "outside the mosaic" in cli("lightcurve", config, "--at", "10,10", status=2)


@pytest.mark.parametrize(
    "text",
    [
        "ra,dec\n150.5,-2.25\n",
        "\ufeffName;RA;Dec\r\na;10:02:00;-02:15:00\r\n\r\n",
        "# places\nRA DEC\n150.5 -2.25",
        "My supernovae,\n# ra and dec in degrees\nra,dec\n150.5,-2.25\n",
        "# ra dec\n150.5 -2.25",
    ],
)
def test_tables_of_places_as_people_save_them(tmp_path, text):
    (tmp_path / "places.csv").write_text(text)
    assert np.ravel(sky_positions(str(tmp_path / "places.csv"))) == pytest.approx([150.5, -2.25])
