"""`mpimcom.coadd` on objects in memory, and the image that it returns."""

import logging

import galsim
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from photutils.aperture import CircularAperture, RectangularAperture
from photutils.psf import ImagePSF

import mpimcom
from tests.small_frames import CENTRE, EFFECTIVE, GIVEN, SIGMA, Frames, assert_true_stars, turned_wcs
from tests.support import ROOT, cli

FRAMES = Frames()


@pytest.fixture(scope="module")
def images():
    return FRAMES.images()


@pytest.fixture(scope="module")
def kept(images, tmp_path_factory):
    folder = tmp_path_factory.mktemp("kept")
    (folder / "coadd_asn.json").write_text("the user's own")
    return folder, mpimcom.coadd(images, CENTRE, 5, folder=folder, **GIVEN)


def test_arrays_give_true_stars_and_errors_and_spare_the_users_file(kept):
    folder, image = kept
    assert_true_stars(image, FRAMES.stars)
    chi = image.data / image.uncertainty.array
    assert 1.48 * np.median(np.abs(chi[np.abs(chi) < 4])) == pytest.approx(1, abs=0.15)
    assert (folder / "coadd_asn.json").read_text() == "the user's own"
    assert image.meta["MJD-BEG"] == 60000 and image.meta["MAGZP"] == 31.4


def test_other_forms_of_image_and_psf_give_the_same(images, kept):
    hdus = [image.to_hdu() for image in images]
    mixed = [hdus[0], hdus[1][0], (hdus[2][0].data, hdus[2][0].header), *images[3:]]
    psfs = [ImagePSF(36 * EFFECTIVE, oversampling=6), *[(EFFECTIVE, 6)] * 5]
    image = mpimcom.coadd(mixed, CENTRE, 5, psf=psfs, EXTRASMOOTH=SIGMA)
    assert np.abs(image.data - kept[1].data).max() < 2e-3 * image.data.max()


def test_any_grid_keeps_the_psf(kept):
    wcs = turned_wcs(33, (50, 55), 0.05)
    wcs.wcs.ctype, wcs.wcs.cd = ("RA---SIN", "DEC--SIN"), wcs.wcs.cd * [[-1], [1]]
    image = mpimcom.Mosaic(kept[0]).image(wcs=wcs, shape=(111, 103))
    assert image.shape == (111, 103) and image.psf.sum() == pytest.approx(1, abs=1e-3)
    assert_true_stars(image, FRAMES.stars[[1, 3, 4, 5, 7]])


def test_the_target_may_be_an_image(images):
    target = galsim.Gaussian(sigma=0.13).shear(g1=0.1)
    given = target.drawImage(nx=41, ny=41, scale=0.04, method="no_pixel").array, 0.04
    image = mpimcom.coadd(images, CENTRE, 1.6, target_psf=given, **GIVEN)
    for array in (image.data, image.psf):
        found = galsim.Image(np.array(array, float)).FindAdaptiveMom()
        assert found.observed_shape.g1 == pytest.approx(0.1, abs=0.003)
        assert found.moments_sigma * image.meta["pixel_arcsec"] == pytest.approx(0.13, rel=0.005)


def test_the_image_slices_subtracts_and_writes(kept, tmp_path):
    part = kept[1][10:60, 20:90]
    assert part.meta["dq"].shape == part.shape and not part.subtract(part).data.any()
    assert part.subtract(part).psf is not None and part.multiply(2).psf is not None
    part.write(tmp_path / "part.fits")
    again = CCDData.read(tmp_path / "part.fits")
    assert np.array_equal(again.psf, part.psf) and np.array_equal(again.mask, part.mask)
    assert again.wcs.pixel_to_world(0, 0).separation(kept[1].wcs.pixel_to_world(20, 10)).arcsec < 1e-6


def test_apertures_of_any_shape_have_a_factor(kept):
    image = kept[1]
    factors = mpimcom.aperture_factor(image, [0.2, 0.4])
    circle = CircularAperture((50, 50), 0.4 / image.meta["pixel_arcsec"])
    assert factors[1] > factors[0] > 1 and mpimcom.aperture_factor(image, circle) == pytest.approx(factors[1], rel=0.03)
    assert mpimcom.aperture_factor(image, RectangularAperture((50, 50), 1, 1)) == pytest.approx(1, rel=1e-3)


def test_other_files_are_refused_until_overwrite(images, tmp_path):
    first = mpimcom.coadd(images[:4], CENTRE, 1.5, folder=tmp_path, **GIVEN)
    listing = sorted(tmp_path.glob("*.json"))
    with pytest.raises(mpimcom.MpimcomError, match="stale"):
        mpimcom.coadd(images, CENTRE, 1.5, folder=tmp_path, **GIVEN)
    assert sorted(tmp_path.glob("*.json")) == listing
    deeper = mpimcom.coadd(images, CENTRE, 1.5, folder=tmp_path, overwrite=True, **GIVEN)
    assert np.median(deeper.uncertainty.array) < 0.9 * np.median(first.uncertainty.array)
    assert len(mpimcom.coadd_block(tmp_path / "config.json").exposures) == 6


@pytest.mark.parametrize(
    "change, cause",
    [
        (lambda images: {"files": [np.ones((20, 20))]}, "image 0: it must be"),
        (lambda images: {"files": [(np.ones((20, 20)), None)]}, "image 0"),
        (lambda images: {"files": [(np.ones((3, 3)), images[0].wcs)]}, "image 0: holds an image of shape"),
        (lambda images: {"psf": np.zeros((9, 9))}, "^psf: "),
        (lambda images: {"psf": "absent.fits"}, "absent.fits"),
        (lambda images: {"psf": [EFFECTIVE] * 2}, "as many images"),
        (lambda images: {"wcs": images[0].wcs}, "either wcs"),
        (lambda images: {"size_arcsec": "wide"}, "size_arcsec"),
        (lambda images: {"centre": "nowhere"}, "CTR"),
    ],
)
def test_bad_arguments_get_our_error_with_no_temporary_name(images, change, cause):
    with pytest.raises(mpimcom.MpimcomError, match=cause) as caught:
        mpimcom.coadd(**{"files": images, "centre": CENTRE, "size_arcsec": 1.5} | GIVEN | change(images))
    assert "/tmp" not in str(caught.value)


def test_a_warning_is_said_once(images, caplog):
    with caplog.at_level(logging.WARNING):
        mpimcom.coadd(images[:3], CENTRE, 1.5, psf=EFFECTIVE[::6, ::6], EXTRASMOOTH=1)
    assert caplog.text.count("is itself undersampled") == 1


@pytest.mark.slow
def test_outwcs_gives_a_cutout_on_that_grid(images, tmp_path):
    FRAMES.write(tmp_path / "in")
    fits.writeto(tmp_path / "other.fits", np.zeros((40, 50)), turned_wcs(20, (25, 20), 0.06).to_header())
    cli("init", "in", "--set", "OUTWCS=other.fits", "--set", "INPSF=psf.fits", cwd=tmp_path)
    cli("run", "config.json", cwd=tmp_path)
    cli("cutout", "config.json", "-o", "x.fits", cwd=tmp_path)
    data = fits.getdata(tmp_path / "x.fits")
    assert data.shape == (40, 50) and data[10:31, 15:36].sum() == pytest.approx(3000, rel=0.01)


@pytest.mark.slow
def test_the_example_notebook_runs(tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(ROOT / "docs/example.ipynb", 4)
    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    said = "".join(output.get("text", "") for cell in notebook.cells for output in cell.get("outputs", []))
    assert "100%" in said and (tmp_path / "coadd.fits").exists()
