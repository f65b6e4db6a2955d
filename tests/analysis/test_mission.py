"""From the mission's files to its own products and to photutils, on stars whose images are known."""

import json
import re

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from roman_datamodels import datamodels

import mpimcom
from mpimcom.exposures.associations import association_text
from mpimcom.geometry.sphere import Projection
from mpimcom.mosaic.export import _Regridder, export_sheet, sheets
from mpimcom.planning.skycells import skycell_settings
from tests.support import CENTRE, ROOT, SIGMA, Runs, error, proposed, small_scene

pytestmark = pytest.mark.slow
SCENE = small_scene(noise=1.0, stars=4, size_arcsec=9.0, seed=3)
NANOJANSKY = 1e15 * np.radians(0.11 / 3600) ** 2  # in a native pixel, for 1 MJy/sr


@pytest.fixture(scope="module")
def level2(tmp_path_factory):
    return Runs.write(SCENE, tmp_path_factory.mktemp("level2"), "roman_l2")


def known(runs):
    return {key: runs.settings[key] for key in ("OBSFILE", "INPSF", "EXTRASMOOTH")} | {"CLEAN": ["weights"]}


def ideal(sky):
    """In nJy for a native pixel, at any places."""
    stars = SkyCoord(*SCENE.sources[:, :2].T, unit="deg")
    apart = np.array([sky.separation(star).arcsec / 0.11 for star in stars])
    return np.tensordot(SCENE.sources[:, 2], np.exp(-0.5 * (apart / SIGMA) ** 2), 1) / (2 * np.pi * SIGMA**2)


def test_a_skycell_is_coadded_and_exported_on_its_own_mirrored_grid(level2, tmp_path):
    cell = WCS(naxis=2)
    cell.wcs.ctype, cell.wcs.crval, cell.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [12.5, -45.2], [0.055 / 3600] * 2
    cell.wcs.crpix = 91 - np.rint(cell.all_world2pix(*CENTRE, 1))
    middle = cell.pixel_to_world(89.5, 89.5)
    info = {"name": "c", "pixel_scale": 0.055 / 3600, "nx": 180, "ny": 180, "ra_center": middle.ra.deg}
    info |= {"dec_center": middle.dec.deg, "ra_projection_center": 12.5, "dec_projection_center": -45.2}
    info |= {"x0_projection": cell.wcs.crpix[0] - 1, "y0_projection": cell.wcs.crpix[1] - 1}
    members = sorted(level2.inputs.glob("*.asdf"))[:5]
    content = json.loads(association_text("p", members)) | {"skycell_wcs_info": info}
    (association := tmp_path / "p_asn.json").write_text(json.dumps(content))
    given = known(level2) | {"OUT": str(tmp_path / "p")}
    mosaic = mpimcom.Mosaic(mpimcom.coadd_block(proposed(association, **given)).path)
    with datamodels.open(export_sheet(mosaic, *sheets(mosaic), tmp_path)) as model:
        model.validate()
        x, y = np.meshgrid(np.arange(180), np.arange(180))
        sky = cell.pixel_to_world(x, y)
        assert model.meta.wcs.pixel_to_world(x, y).separation(sky).arcsec.max() < 1e-5
        residual = model.data * NANOJANSKY - ideal(sky)
        assert np.abs(residual).max() < 2 + 1e-3 * ideal(sky).max()
        assert np.std(residual / NANOJANSKY / model.err) == pytest.approx(1, abs=0.12)
        np.testing.assert_allclose(model.var_poisson + model.var_rnoise, model.err**2, rtol=1e-4)
        assert list(model.meta.resample.members) == [path.name for path in members] and (model.context == 31).all()


@pytest.mark.parametrize(("depth", "blocks"), [(0, 2), (8, 2), (30, 4), (2000, 8)])
def test_a_skycells_blocks_narrow_with_its_depth_and_still_cover_it(depth, blocks):
    info = {"name": "c", "pixel_scale": 0.055 / 3600, "nx": 5000, "ny": 5000, "x0_projection": 0, "y0_projection": 0}
    grid = skycell_settings(info | {"ra_projection_center": 12.5, "dec_projection_center": -45.2}, "c_asn.json", depth)
    assert grid["BLOCK"] == blocks and 5000 <= blocks * grid["OUTSIZE"][0] * grid["OUTSIZE"][1] <= 5200


def test_a_change_of_grid_keeps_the_psf(level2, tmp_path):
    mosaic = mpimcom.Mosaic(level2.within(tmp_path).coadd(LAKERNEL="Empirical", OUTMAPS="N", CLEAN=[]).path)
    tangent = Projection(*CENTRE, 0.04, mosaic.projection.x0, mosaic.projection.y0, kind="TAN")
    window = mpimcom.Window.around(160_000, 90_000, 20)  # 2° out, where the projections are 2″ apart
    regrid, star = _Regridder(mosaic, tangent, window), tangent.to_sky(90_000.3, 160_000.4)

    def drawn(plane, place):
        apart = np.linalg.norm(plane.to_sky(*np.meshgrid(place.columns, place.rows)) - star, axis=-1)
        return np.exp(-0.5 * (np.degrees(apart) * 3600 / 0.11 / SIGMA) ** 2).astype("f4")

    assert regrid.source != window
    assert error(regrid.exactly(drawn(mosaic.projection, regrid.source)), drawn(tangent, window)) < 1e-4


def test_files_in_and_an_image_out_then_the_manuals_recipes(level2, tmp_path, monkeypatch):
    files, settings = sorted(level2.inputs.glob("*.asdf")), known(level2)
    image = mpimcom.coadd(files, SkyCoord(*CENTRE, unit="deg"), 25, folder=tmp_path, **settings)
    assert image.unit == "nJy" and image.data.shape == (640, 640) and image.psf.sum() == pytest.approx(1, abs=1e-5)
    monkeypatch.chdir(tmp_path)
    made = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs/recipes.md").read_text(), re.S):
        exec(code, made)
    stars = SkyCoord(*SCENE.sources[:, :2].T, unit="deg")
    nearest, apart, _ = stars.match_to_catalog_sky(made["places"])
    assert len(made["places"]) == 4 and apart.arcsec.max() < 0.005
    flux, uncertainty = (made[name].value[nearest] for name in ("flux", "error"))
    assert (np.abs(flux - SCENE.sources[:, 2]) < 4 * uncertainty + 1e-3 * flux).all()
    # The inputs' noise is 1 nJy in each of six exposures, and a wide aperture sums nearly independent pixels.
    assert uncertainty == pytest.approx(np.sqrt(np.pi * (0.5 / 0.11) ** 2 / 6), rel=0.25)
