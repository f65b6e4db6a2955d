"""The joint fit of point sources, against dense least squares; the robust weight; and solves that must end early."""

import numpy as np
import pytest
from astropy.nddata import CCDData
from hypothesis import given, settings
from hypothesis import strategies as st

import mpimcom
from mpimcom.coadding.sky import work
from mpimcom.kernels.sky import solver
from mpimcom.model.noise import typical_noise
from mpimcom.model.robust import kept_share, robust_fit
from mpimcom.model.tile.frames import Frame
from mpimcom.model.tile.points import FramePsf, fit_points
from mpimcom.products.maps import Flag
from tests.small_frames import CENTRE, GIVEN, Frames

SIGMA = 1.1


def gaussian(x, y):
    return np.exp(-0.5 * (x**2 + y**2) / SIGMA**2) / (2 * np.pi * SIGMA**2)


def turned_frame(rng):
    """It is turned, slightly distorted, and lacks some pixels."""
    rows, columns = np.nonzero(rng.random((40, 44)) > 0.03)
    z = (columns - 22 + 1j * (rows - 20)) * np.exp(1j * rng.uniform(0, 7))
    xy = np.array([z.real + 1e-4 * z.imag**2, z.imag])
    ones = np.ones(rows.size, np.float32)
    frame = Frame(xy, rows.astype(np.int32) + 100, columns.astype(np.int32) + 7, 0 * ones, ones, 2.0, ones < 0)
    return FramePsf(frame, lambda: gaussian(*np.indices((81, 81)) / 4 - 10) / 16, 4)


def stars(psf, xy):
    return psf.frame.scale * gaussian(*(psf.frame.xy[:, None] - xy[..., None]))


@given(st.integers(0, 999))
def test_sources_are_drawn_where_they_are(seed):
    rng = np.random.default_rng(seed)
    psf, xy = turned_frame(rng), rng.uniform(-30, 30, (2, 5))
    fluxes = rng.uniform(100, 1000, 5)
    assert psf.drawn(xy, fluxes[:, None], 6) == pytest.approx(fluxes @ stars(psf, xy), abs=1)


@settings(max_examples=20)
@given(st.integers(0, 999))
def test_blended_fluxes_and_errors_are_those_of_a_dense_fit(seed):
    rng = np.random.default_rng(seed)
    psf = turned_frame(rng)
    xy = 2.5 * np.indices((3, 2)).reshape(2, -1) + rng.uniform(-0.4, 0.4, (2, 6))
    design = stars(psf, xy)
    weights = rng.uniform(0.5, 1, design.shape[1])
    values = rng.uniform(-300, 300, 6) @ design + rng.normal(0, weights**-0.5)
    fit = fit_points(psf.points(xy, 6, with_slopes=False), values, weights)
    covariance = np.linalg.inv(design * weights @ design.T)
    assert fit.coefficients[:, 0] == pytest.approx(covariance @ (design * weights) @ values, abs=0.5)
    assert fit.flux_errors() == pytest.approx(np.diag(covariance) ** 0.5, rel=0.005)
    assert not fit.is_hit.any()


def test_a_hit_on_the_core_is_left_out_only_if_it_is_doubted():
    psf, xy = turned_frame(np.random.default_rng(0)), np.array([[0.2], [0.3]])
    values = 1000 * stars(psf, xy)[0]
    values[core := values.argmax()] += 200
    points, weights = psf.points(xy, 3), np.ones(values.size)
    fit = fit_points(points, values, weights)
    assert np.flatnonzero(fit.is_hit).tolist() == [core]
    assert fit.coefficients[0, 0] == pytest.approx(1000, abs=2)
    assert not fit_points(points, values, weights, is_doubted=values < 0).is_hit.any()


@given(st.integers(0, 999))
def test_a_robust_fit_ignores_a_fifth_of_the_values(seed):
    rng = np.random.default_rng(seed)
    terms = np.array([np.ones(300), rng.uniform(-1, 1, 300)])
    values = np.array([3, 2]) @ terms + rng.normal(size=300) + 50 * (np.arange(300) % 5 == 0)
    assert robust_fit(terms, values, np.ones(300))[0] == pytest.approx([3, 2], abs=0.5)


def test_a_term_is_kept_with_no_jump():
    shares = kept_share(significances := np.linspace(0, 20, 2001))
    assert not shares[significances <= 5].any()
    assert 0 <= np.diff(shares).min() <= np.diff(shares).max() < 0.01
    assert shares[-1] > 0.99


def test_the_typical_exposure_is_the_median_unless_a_few_carry_the_coadd():
    assert typical_noise(np.array([1.0, 2, 3, 0])) == 2
    assert typical_noise(np.array([1.0, 100, 100, 100])) == 4


def test_an_absurd_weight_is_refused_by_name():
    images = Frames(count=4).images()
    images[2] = CCDData(np.random.default_rng(0).normal(1, 1e-3, images[2].shape), wcs=images[2].wcs, unit="nJy")
    with pytest.raises(mpimcom.MpimcomError, match=r"image 2: its noise is \S+ times lower.*flat or a model"):
        mpimcom.coadd(images, CENTRE, 3, CLEAN="weights,outliers", **GIVEN)


def test_a_solve_that_stalls_ends_early_and_says_why(monkeypatch, caplog):
    """One undersampled frame at the least κ converges slowly, and the solver is given no patience."""
    steps, coadd_tile = [], work.coadd_tile
    monkeypatch.setattr(solver, "_PATIENCE", 1)
    monkeypatch.setattr(work, "coadd_tile", lambda *given: steps.append(made := coadd_tile(*given)) or made)
    image = mpimcom.coadd(Frames(count=1).images(), CENTRE, 3, KAPPAC=1e-6, CLEAN="weights", **GIVEN)
    assert steps[0].iterations < 20
    assert "stalled on the tile" in caplog.text
    assert "1 exposure(s) are too few" in caplog.text
    assert (image.meta["dq"] & Flag.UNCONVERGED).all()
