"""A PSF that was given, against stars that GalSim drew with that PSF or with another."""

import logging

import galsim
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import mpimcom
from mpimcom.coadding.star_check import star_errors
from mpimcom.model.mosaic import registration
from mpimcom.psf.fitted import FittedPsf
from mpimcom.psf.given import CHANGE_VALUES, Given, PsfChange
from mpimcom.psf.model import PsfModel
from mpimcom.psf.profiles import Seeing
from mpimcom.sources.locus import Detections, stellar_detections
from mpimcom.sources.peaks import local_peaks
from mpimcom.sources.stamps import ANY_SHAPE, StampFit, Stamps
from tests.small_frames import CENTRE, GIVEN, PIXEL, Frames, grid_of_stars, measured
from tests.sources.test_stellar_psfs import POINTS, STARS, assert_target, discs, drawn, moffat, observed

BOUNDS = mpimcom.Window(0, 100, 0, 100)


@pytest.fixture
def changes(monkeypatch):
    """Those that the calibration makes."""
    made, find = [], registration.psf_changes
    monkeypatch.setattr(registration, "psf_changes", lambda *given: made.extend(found := find(*given)) or found)
    return made


def coadd(images, psf):
    return mpimcom.coadd(images, CENTRE, 95 * PIXEL, psf=(drawn(psf, 161), 4), EXTRASMOOTH=1.3)


def test_a_true_psf_stays_as_it_is(changes, caplog):
    coadd(observed([moffat()] * 5, rays=5), moffat())
    assert changes == [None] * 5
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


@pytest.mark.parametrize(
    "truths",
    [
        [moffat(2.4), moffat(2.6), moffat(2.8), moffat(3.0), moffat(2.8, 0.06)],
        [moffat(2.5, -0.03)] * 5,
        [0.95 * moffat() + galsim.Gaussian(sigma=3, flux=0.05)] * 5,
    ],
    ids=["seeing", "narrower", "wings"],
)
def test_the_stars_correct_a_wrong_psf(truths):
    assert_target(coadd(observed(truths), moffat()), STARS)


def test_the_stars_correct_the_core_of_a_psf_that_is_far_too_wide(caplog):
    fluxes, _, sigmas, _ = measured(coadd(observed([moffat(2.2)] * 5), moffat()), STARS)
    assert sigmas == pytest.approx(np.full(len(STARS), 1.3), rel=0.005)
    assert np.ptp(fluxes) < 0.005  # their common scale rests on the far wings, which stay as they were given
    assert "for which the PSF is corrected" in caplog.text


@pytest.mark.parametrize(
    "profiles",
    [discs(16), [galsim.Exponential(half_light_radius=0.7)] * 4 + [None] * 12, POINTS[:2] + discs(14)],
    ids=["galaxies", "four alike", "two stars"],
)
def test_galaxies_neither_change_nor_blame_a_true_psf(changes, caplog, profiles):
    coadd(observed([moffat()] * 5, profiles), moffat())
    assert changes == [None] * 5
    assert "PSF" not in caplog.text


def test_companions_prove_nothing_however_many_exposures_show_them(changes):
    offsets = np.random.default_rng(1).normal(0, 2.5, (len(STARS), 2))
    pairs = [galsim.DeltaFunction() + galsim.DeltaFunction(0.004).shift(*offset) for offset in offsets]
    coadd(observed([moffat()] * 10, pairs), moffat())
    assert changes == [None] * 10


@pytest.mark.parametrize(("spacing", "flux"), [(15, 1000.0), (12, 5000.0)])
def test_the_wings_of_close_neighbours_prove_nothing(changes, spacing, flux):
    mpimcom.coadd(Frames(grid_of_stars(10, spacing, flux), shape=(200, 200)).images(), CENTRE, 3, **GIVEN)
    assert changes == [None] * 6


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.sampled_from([120, 121]))
def test_a_change_does_to_the_whole_psf_what_it_did_in_the_fit(seed, side):
    rng = np.random.default_rng(seed)
    planes = drawn(galsim.Gaussian(sigma=1.1), side) * np.array([1, 0.1, -0.05, 0])[:, None, None]
    model = PsfModel(planes, 4, BOUNDS)
    psf = Given.of(model, 20)
    change = PsfChange(psf.fwhm, (*rng.normal(0, 0.03, 5), 0, *rng.normal(0, 0.005, CHANGE_VALUES - 6)))
    position = rng.uniform(-1, 1, (1, 2))
    fitted = psf.changed(change).at(position, 12)
    applied = Given.of(change.apply(model), 20)
    applied = Given(applied.fwhm, applied.planes, applied.cool_star, 4, psf.fine).changed(None).at(position, 12)
    assert np.abs(applied - fitted).max() < 1e-4 * fitted.max()


@given(st.integers(0, 999), st.integers(1, 3))
def test_local_peaks_are_those_of_a_maximum_filter(seed, reach):
    image = np.random.default_rng(seed).normal(size=(17, 23))
    rows, columns = local_peaks(image, image > 0.5, reach)
    is_peak = (image == ndimage.maximum_filter(image, 2 * reach + 1, mode="nearest")) & (image > 0.5)
    assert image[rows, columns].tolist() == sorted(image[is_peak], reverse=True)


@pytest.mark.parametrize(("count", "size", "found"), [(6, 1.6, 6), (3, 0.8, 3), (1, 1.0, 1), (2, 1.2, 0)])
def test_the_check_of_a_coadd_counts_what_can_only_be_stars(count, size, found):
    image = galsim.ImageD(300, 60, scale=1)
    for number in range(count):
        galsim.Gaussian(sigma=2.4 * size, flux=1e5).drawImage(
            image, center=(30.3 + 45 * number, 30), method="no_pixel", add_to_image=True
        )
    data = image.array + np.random.default_rng(0).normal(size=image.array.shape)
    target = galsim.Gaussian(sigma=2.4).drawImage(nx=41, ny=41, scale=1, method="no_pixel").array
    errors = star_errors(data, np.ones(data.shape, bool), target, "files")
    assert errors.count == found
    assert errors.size == pytest.approx((size - 1) * bool(found), abs=0.01)


def test_exposures_of_one_name_never_share_a_psf_file(tmp_path):
    truths = {"monday": moffat(2.3), "tuesday": moffat(3.2)}
    for image, (night, psf) in zip(observed(truths.values()), truths.items()):
        (tmp_path / night).mkdir()
        image.write(tmp_path / night / "frame.fits")
        (tmp_path / "psfs" / night).mkdir(parents=True)
        fits.writeto(tmp_path / "psfs" / night / "frame_psf.fits", drawn(psf, 161), fits.Header({"OVERSAMP": 4}))

    def with_psfs_in(folder):
        files = [tmp_path / night / "frame.fits" for night in truths]
        settings = {"INPSF": [str(folder), "files", 4], "EXTRASMOOTH": 1.3, "CLEAN": "weights"}
        return mpimcom.coadd(files, CENTRE, 95 * PIXEL, **settings)

    assert_target(with_psfs_in(tmp_path / "psfs"), STARS)
    with pytest.raises(mpimcom.MpimcomError, match=r"would be the PSF of both"):
        with_psfs_in(tmp_path / "psfs/monday")


def test_the_pieces_of_a_trail_in_one_exposure_are_not_the_stars():
    rng = np.random.default_rng(0)
    sources = np.r_[np.repeat(np.arange(10), 3), 10 + np.arange(13)]
    exposures = np.r_[np.tile(np.arange(3), 10), np.zeros(13, int)]
    shapes = rng.normal(0, 0.003, (43, 3)) + np.outer(sources >= 10, [-0.38, -0.05, 0.47])
    images = Detections(sources, exposures, shapes, np.full(43, 0.003), rng.uniform(-1, 1, (43, 2)))
    assert np.array_equal(stellar_detections(images), sources < 10)


def test_a_faint_star_beside_far_brighter_ones_has_no_precise_size():
    """Their wings bend the sky in its stamp, alike in every exposure, and two such stars would pass for the locus."""
    psf = FittedPsf.plain(Seeing(3.5), np.array([0, 0, 0, 0.27]))
    star = galsim.Convolve(galsim.Moffat(beta=1 / 0.27, fwhm=3.5), galsim.Pixel(1))

    def size_error(*neighbours):
        light = 900 * star + sum((2e4 * star.shift(*each) for each in neighbours), 1e-9 * star)
        values = light.drawImage(nx=29, ny=29, scale=1, method="no_pixel").array
        stamps = Stamps(values[None], np.zeros((1, 2)), np.zeros((1, 2)), 0.01)
        return StampFit(stamps, psf).fit(4, ANY_SHAPE).shapes()[1][0]

    assert size_error() < 0.03 < size_error((12, 3), (-8, -9)) / 2
