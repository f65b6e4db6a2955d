import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import correlate

from mpimcom import Window
from mpimcom.psf import interpolate, overlap
from mpimcom.psf.lattice import Lattice
from mpimcom.psf.model import PsfModel, fit_planes, fitting_nodes, with_pixel_response
from mpimcom.psf.weights import exact_weights
from tests.support import lopsided_psf


def obvious(image, x, y):
    padded, (column, row) = np.pad(image, 40), np.floor([x, y]).astype(int)
    along_x, along_y = exact_weights(np.array([x - column, y - row]) - 0.5).T
    return along_y @ padded[row + 36 : row + 46, column + 36 : column + 46] @ along_x


@given(st.floats(-12, 30), st.floats(-12, 30))
def test_three_compiled_interpolators_match_the_obvious_one(x, y):
    image = np.random.default_rng(0).random((17, 21))
    table, one, point = interpolate.bordered(image), np.empty((1, 1)), np.array([x, y])
    expected = pytest.approx(obvious(image, x, y), abs=1e-7)
    interpolate.interpolate_affine(table, point + interpolate.BORDER, np.eye(2), one)
    assert one[0, 0] == expected
    jobs = np.array([[0, 1, 0, 1, 0, 1, 1]])
    pair = (interpolate.Points(np.array(xy)[:, None], np.ones(1, np.int64)) for xy in (point, [1.0, 2.0]))
    interpolate.interpolate_pairs(table, 11.0, 12.0, 0.0, *pair, jobs, one[0])
    assert one[0, 0] == expected
    assert interpolate.interpolate_grid(image, np.array([3.3, x]), np.array([y]))[0, 1] == expected


@given(st.floats(0, 1 / 12))
def test_waves_in_the_band_are_reproduced(frequency):
    x = np.linspace(10, 20, 37)
    image = np.tile(np.cos(2 * np.pi * frequency * np.arange(32) + 1), (32, 1))
    got = interpolate.interpolate_grid(image, x, np.array([15.4]))[0]
    np.testing.assert_allclose(got, np.cos(2 * np.pi * frequency * x + 1), atol=1e-8)


@pytest.mark.parametrize("by_fft", [False, True])
@pytest.mark.parametrize("rough", [False, True])
def test_overlaps_match_a_direct_correlation(by_fft, rough, monkeypatch):
    monkeypatch.setattr(overlap, "_FFT_ABOVE", 0 if by_fft else 1e30)
    lattice = Lattice(16, 6)
    first, second = (
        lattice.sample(lopsided_psf(0, 1, 6)[0], turn) for turn in (np.eye(2), np.array([[0.6, 0.8], [-0.8, 0.6]]))
    )
    if rough:
        first, second = np.random.default_rng(0).random((2, 95, 95))
    overlaps = overlap.Overlaps(lattice, 1e-14)
    lags = Window(-55, 10, -20, 55)
    expected = np.pad(correlate(first, second, "same"), 10)[lags.shifted(57, 57).slices]
    got = overlaps.table(overlaps.spectrum(first), overlaps.spectrum(second), lags)
    np.testing.assert_allclose(got, expected, atol=1e-11 * expected.max())


def test_targets_have_their_analytic_peak_and_norm():
    lattice = Lattice(48, 8)
    gaussian = lattice.target(0.9)
    assert gaussian.sum() == pytest.approx(1, abs=1e-8)
    assert (gaussian**2).sum() == pytest.approx(1 / (4 * np.pi * 7.2**2), rel=1e-7)
    for obscuration in (0, 0.31):
        airy = lattice.target(0, 1.25, obscuration)
        assert airy.max() == pytest.approx(np.pi / 4 * (1 - obscuration**2) / 10**2, rel=1e-6)
        assert 0.98 < airy.sum() < 1


def test_circle_and_norm():
    samples = Lattice(8, 4, circular=True, normalised=True).finish(np.ones((31, 31)))
    assert samples.sum() == pytest.approx(1) and samples[0, 15] > 0 and samples[4, 4] == 0


@pytest.mark.parametrize("oversampling", [4, 5, 8])
def test_pixel_response_adds_a_twelfth_to_the_variance(oversampling):
    def variance(image):
        return ((np.arange(len(image)) - (len(image) - 1) / 2) / oversampling) ** 2 @ image.sum(0) / image.sum()

    planes = lopsided_psf(0, 1, oversampling)
    assert variance(with_pixel_response(planes, oversampling)[0]) - variance(planes[0]) == pytest.approx(
        1 / 12, abs=1e-6
    )


def test_legendre_planes_run_along_x_first():
    nodes = fitting_nodes(2, 4088)
    model = PsfModel(fit_planes(np.array([[[[x + y * y]] for x in nodes] for y in nodes])), 1, Window.square(4088))
    assert model.at(10, 3000)[0, 0] == pytest.approx(10 + 3000**2)
    assert model.planes[1, 0, 0] == pytest.approx(2044)
