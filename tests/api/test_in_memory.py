"""`coadd` with no folder: it writes nothing, takes any WCS, and leaves its caller's things alone."""

import logging
import subprocess
import sys
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from astropy import coordinates, units
from astropy.io import fits
from astropy.modeling import models
from astropy.nddata import CCDData, InverseVariance, NDData, StdDevUncertainty, VarianceUncertainty
from astropy.wcs import DistortionLookupTable
from astropy.wcs.wcsapi import HighLevelWCSWrapper, SlicedLowLevelWCS
from hypothesis import given
from hypothesis import strategies as st

import mpimcom
from mpimcom import Window
from mpimcom.exposures.array_exposure import ArrayExposure
from mpimcom.exposures.wcs import SampledWcs
from mpimcom.geometry.sphere import separation_deg, unit_vectors
from tests.small_frames import CENTRE, GIVEN, PIXEL, Frames, assert_true_stars, turned_wcs
from tests.support import ROOT, error

gwcs = pytest.importorskip("gwcs")
FRAMES = Frames(count=4)


@pytest.fixture(scope="module")
def images():
    return FRAMES.images()


NO_WRITABLE_FOLDER = """
import os, sys
import mpimcom
from tests.small_frames import CENTRE, GIVEN, Frames, assert_true_stars

frames = Frames(count=4)
images = frames.images()
mpimcom.coadd(images, CENTRE, 2)  # Python and numba keep their compiled code on the first use
attempts = []

def refuse(event, details):
    opens_to_write = event == "open" and details[2] & (os.O_WRONLY | os.O_RDWR | os.O_CREAT)
    if opens_to_write or event in ("os.mkdir", "os.rename", "tempfile.mkstemp", "tempfile.mkdtemp"):
        attempts.append(details[0])
        raise PermissionError(30, "Read-only file system")

sys.addaudithook(refuse)
assert_true_stars(mpimcom.coadd(images, CENTRE, 5, BLOCK=2, OUTSIZE=[2, 32, 0.04], **GIVEN), frames.stars)
assert mpimcom.coadd(images, CENTRE, 2).psf is not None  # which is measured from the stars
assert len(mpimcom.coadd(Frames(count=30, shape=(40, 40)).images(), CENTRE, 1, **GIVEN).data)  # as deep as would spill
assert not attempts, attempts
try:
    mpimcom.coadd(images, CENTRE, 2, folder="kept", **GIVEN)
except mpimcom.MpimcomError as error:
    print(error)
"""


@pytest.mark.slow
def test_arrays_need_no_writable_folder():
    done = subprocess.run([sys.executable, "-B", "-c", NO_WRITABLE_FOLDER], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Read-only file system" in done.stdout  # so the refusal does work


def test_loops_compile_where_no_cache_can_be_written():
    from mpimcom.simd import compiled

    exec("def double(x):\n    return 2 * x", made := {})  # numba has no folder for a function without a file
    assert compiled("f8(f8)")(made["double"])(2.0) == 4


def test_a_folder_changes_nothing_but_the_rounding(images, tmp_path):
    in_memory = mpimcom.coadd(images, CENTRE, 5, **GIVEN)
    kept = mpimcom.coadd(images, CENTRE, 5, folder=tmp_path, **GIVEN)
    assert error(in_memory.data, kept.data) < 2e-4
    assert np.array_equal(in_memory.meta["dq"], kept.meta["dq"])


def test_the_callers_arrays_are_not_changed(images):
    frozen = [image.copy() for image in images]
    for image in frozen:
        image.data.flags.writeable = False
        image.uncertainty.array.flags.writeable = False
    assert_true_stars(mpimcom.coadd(frozen, CENTRE, 5, **GIVEN), FRAMES.stars)


def with_tables(wcs):
    """The same mapping, of which 0.7 pixel now comes from a lookup table."""
    wcs = wcs.deepcopy()
    wcs.wcs.crpix += [0.7, -0.7]
    wcs.cpdis1, wcs.cpdis2 = (
        DistortionLookupTable(np.full((9, 9), shift, "f4"), (1, 1), (1, 1), (16, 16)) for shift in (0.7, -0.7)
    )
    return wcs


def as_gwcs(wcs, bend=0.0):
    chain = models.Shift(1 - wcs.wcs.crpix[0]) & models.Shift(1 - wcs.wcs.crpix[1]) | models.Mapping((0, 1, 1))
    chain |= models.Polynomial2D(5, c1_0=1, c0_2=bend, c5_0=1e-8 * bend) & models.Identity(1)
    chain |= models.AffineTransformation2D(wcs.wcs.cd) | models.Pix2Sky_TAN()
    chain |= models.RotateNative2Celestial(*wcs.wcs.crval, 180)
    sky = gwcs.CelestialFrame(reference_frame=coordinates.ICRS(), name="sky")
    made = gwcs.WCS([(gwcs.Frame2D(name="detector", unit=(units.pix,) * 2), chain), (sky, None)])
    made.bounding_box = ((-0.5, 111.5), (-0.5, 103.5))
    return made


def as_slice(wcs):
    wider = wcs.deepcopy()
    wider.wcs.crpix += [10, 20]
    return HighLevelWCSWrapper(SlicedLowLevelWCS(wider, np.s_[20:, 10:]))


@pytest.mark.slow
@pytest.mark.parametrize("is_kept", [False, True])
@pytest.mark.parametrize("convert", [with_tables, as_gwcs, as_slice])
def test_any_wcs_puts_the_stars_in_place(images, convert, is_kept, tmp_path):
    others = [NDData(image.data, image.uncertainty, wcs=convert(image.wcs), unit="nJy") for image in images]
    image = mpimcom.coadd(others, CENTRE, 5, folder=tmp_path if is_kept else None, **GIVEN)
    assert_true_stars(image, FRAMES.stars)


@given(st.floats(0, 360), st.floats(-3e-4, 3e-4), st.integers(0, 100))
def test_a_sampled_wcs_follows_the_exact_one(roll, bend, seed):
    exact = as_gwcs(turned_wcs(roll, (50, 60)), bend)
    sampled = SampledWcs.of(exact, (104, 112))
    x, y = np.random.default_rng(seed).uniform(0, 103, (2, 50))
    for margin, pixels in ((0, 2e-4), (-15, 0.05)):
        positions = sampled(x + margin, y), exact(x + margin, y, with_bounding_box=False)
        assert separation_deg(*(unit_vectors(*each) for each in positions)).max() * 3600 / PIXEL < pixels


def test_pixels_outside_a_bounding_box_are_rejected(images):
    wcs = as_gwcs(images[0].wcs)
    wcs.bounding_box = ((9.5, 111.5), (-0.5, 49.5))
    exposure = ArrayExposure(NDData(images[0].data, wcs=wcs, unit="nJy"), "image 0")
    assert Window.bounding(*np.nonzero(exposure.read(exposure.bounds).usable)) == Window(0, 50, 10, 112)


@pytest.mark.parametrize(
    "uncertainty",
    [StdDevUncertainty(2.0), VarianceUncertainty(4.0), InverseVariance(0.25), StdDevUncertainty(2000.0, unit="nJy")],
    ids=repr,
)
def test_each_kind_of_uncertainty_gives_the_variance_in_nanojanskys(images, uncertainty):
    plane = type(uncertainty)(np.full(images[0].shape, uncertainty.array), unit=uncertainty.unit)
    exposure = ArrayExposure(NDData(images[0].data, plane, wcs=images[0].wcs, unit="uJy"), "image 0")
    np.testing.assert_allclose(exposure.read(Window(3, 9, 4, 7), with_variance=True).variance, 4e6)


def test_the_loggers_handlers_are_never_touched(images, monkeypatch):
    logger = logging.getLogger("mpimcom")
    seen = []

    class Watcher(logging.Handler):
        def emit(self, record):
            seen.append((list(logger.handlers), logger.propagate))

    monkeypatch.setattr(logger, "handlers", handlers := [Watcher()])
    monkeypatch.setattr(logger, "propagate", True)
    mixed = [CCDData(image, meta={"FILTER": band}) for image, band in zip(images, "gggr")]
    mpimcom.coadd(mixed, CENTRE, 1.5, **GIVEN)  # which warns of their bands
    assert seen == [(handlers, True)]


def test_listed_images_of_another_band_are_named(images, caplog):
    mixed = [CCDData(image, meta={"FILTER": band}) for image, band in zip(images, "gggr")]
    assert mpimcom.coadd(mixed, CENTRE, 1.5, **GIVEN).meta["filter"] == "G"
    assert "not those in R (1)" in caplog.text


def test_another_unit_keeps_the_psf_and_moves_the_zero_point(images):
    image = mpimcom.coadd(images, CENTRE, 1.5, **GIVEN)
    converted = image.convert_unit_to("uJy")
    assert converted.meta["MAGZP"] == pytest.approx(23.9)
    assert image.meta["MAGZP"] == 31.4
    assert np.array_equal(converted.psf, image.psf)
    np.testing.assert_allclose(converted.data / converted.uncertainty.array, image.data / image.uncertainty.array, 1e-6)


@pytest.mark.slow
def test_two_calls_in_one_folder_each_get_their_own_images(images, tmp_path):
    together = threading.Barrier(2)

    def call(scale):
        scaled = [image.multiply(scale, handle_meta="first_found") for image in images]
        together.wait()
        return mpimcom.coadd(scaled, CENTRE, 5, folder=tmp_path, overwrite=True, **GIVEN)

    with ThreadPoolExecutor(2) as pool:
        for scale, image in zip((1, 3), pool.map(call, (1, 3))):
            assert_true_stars(image.divide(scale, handle_meta="first_found"), FRAMES.stars)


def test_a_file_is_opened_once_for_each_phase(images, tmp_path, monkeypatch):
    FRAMES.write(tmp_path / "in", images)
    opened = Counter()
    real = fits.open

    def counting(stream, *arguments, **options):
        opened[str(getattr(stream, "name", stream))] += 1
        return real(stream, *arguments, **options)

    monkeypatch.setattr(fits, "open", counting)
    mpimcom.coadd(tmp_path / "in", CENTRE, 5, **GIVEN)
    phases = "its headers", "the calibration", "the block"
    assert [opened[str(path)] for path in (tmp_path / "in").iterdir()] == [len(phases)] * len(images)
