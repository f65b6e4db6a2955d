"""What ordinary frames have, and must give with the defaults. GalSim draws the sources."""

import galsim
import numpy as np
import pytest
from astropy.nddata import CCDData
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import mpimcom
from mpimcom.model.noise import background_noise
from mpimcom.model.sky_level import sky_level
from mpimcom.products.maps import Flag
from tests.small_frames import CENTRE, PIXEL, grid_of_stars, sky, turned_wcs
from tests.sources.test_stellar_psfs import drawn, moffat

SIDE, SIGMA = 112, 1.3
POINT = galsim.DeltaFunction()
STARS = [(east, north, flux, POINT) for east, north, flux in grid_of_stars(4, 24, 3000.0)]


def painted(sources, wcs, shape, psf, scale=1.0, method="auto"):
    image = galsim.ImageD(shape[1], shape[0], xmin=0, ymin=0, scale=scale)
    for east, north, flux, profile in sources:
        x, y = map(float, wcs.world_to_pixel(sky(east, north)))
        side = 48 if profile is POINT else 256
        stamp = (flux * galsim.Convolve(profile, psf)).drawImage(
            nx=side, ny=side, scale=scale, center=(x, y), method=method, dtype=float
        )
        image[stamp.bounds & image.bounds] += stamp[stamp.bounds & image.bounds]
    return image.array


def observed(skies, seed=0):
    """One frame, with noise of unit variance, for each list of sources. Their rows are parallel."""
    rng, images = np.random.default_rng(seed), []
    for number, sources in enumerate(skies):
        wcs = turned_wcs(0, SIDE / 2 + rng.uniform(-4, 4, 2))
        data = painted(sources, wcs, (SIDE, SIDE), moffat()) + 20 + rng.standard_normal((SIDE, SIDE))
        images.append(CCDData(data, wcs=wcs, unit="nJy", meta={"MJD-OBS": 60000.5 + number}))
    return images


class Result:
    def __init__(self, images, sources, **options):
        psf = drawn(moffat(), 161), 4
        self.image = mpimcom.coadd(images, CENTRE, 90 * PIXEL, psf=psf, EXTRASMOOTH=SIGMA, **options)
        self.step = self.image.meta["pixel_arcsec"] / PIXEL
        self.ideal = self.drawn(sources)
        self.residual = self.image.data - self.ideal
        self.chi = self.residual / self.image.uncertainty.array
        self.level = np.median(self.residual) / self.step**2

    def drawn(self, sources):
        return painted(sources, self.image.wcs, self.image.shape, galsim.Gaussian(sigma=SIGMA), self.step, "no_pixel")

    def flux_errors(self, sources):
        return np.array([np.sum(each * self.residual) / np.sum(each**2) for each in map(self.drawn, zip(sources))])


def level_of(image, has_few_photons=False):
    return sky_level(image.astype(np.float32), np.ones(image.shape, bool), has_few_photons)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.floats(0, 3), st.floats(0, 0.6))
def test_a_sky_without_sources_has_no_level_to_correct(seed, slope, stripes):
    rng = np.random.default_rng(seed)
    image = rng.normal(size=(200, 200)) + np.linspace(-slope, slope, 200)
    rows = stripes * rng.normal(size=(200, 1))
    level, error = level_of(image + rows - rows.mean())
    assert abs(level) < 3 * error < 0.2


@pytest.mark.parametrize("photons", [0.05, 0.5, 4])
def test_a_sky_of_few_photons_has_its_noise_and_its_level(photons):
    counts = np.random.default_rng(0).poisson(photons, (150, 150)).astype(float)
    counts[40, 40] = 500
    noise = background_noise(counts - np.median(counts), None, np.ones(counts.shape, bool))
    assert noise.sigma == pytest.approx(photons**0.5, rel=0.06)
    assert level_of((counts - photons) / noise.sigma, noise.has_few_photons).level == pytest.approx(0, abs=0.05)


def test_neither_a_blank_border_nor_a_noiseless_image_is_a_sky_of_few_photons():
    bordered = np.pad(np.random.default_rng(0).normal(size=(100, 100)), 60)
    noise = background_noise(bordered, None, np.ones(bordered.shape, bool))
    assert not noise.has_few_photons
    assert noise.sigma == pytest.approx(1, abs=0.1)
    stars = painted(STARS, turned_wcs(0, (56, 56)), (SIDE, SIDE), moffat())
    assert not background_noise(stars, None, np.ones(stars.shape, bool)).has_few_photons


def crowd():
    rng = np.random.default_rng(5)
    return [(*rng.uniform(-55, 55, 2), 100 / rng.uniform(0.01, 1), POINT) for _ in range(120)]


@pytest.mark.parametrize(
    "sources", [[(5, -3, 4e4, galsim.Exponential(half_light_radius=10))], crowd()], ids=["galaxy", "crowd"]
)
def test_the_empty_sky_is_zero_where_sources_raise_the_median(sources):
    images = observed([sources] * 3)
    assert np.median(images[0].data) > 20.25
    assert abs(Result(images, sources).level) < 0.12


def test_a_sky_that_is_not_to_be_subtracted_stays():
    assert Result(observed([STARS] * 3), STARS, BACKGROUND="none").level == pytest.approx(20, abs=0.1)


def test_galaxies_alone_put_clouded_frames_on_the_others_scale():
    disc = galsim.Exponential(half_light_radius=3).shear(g1=0.1)
    galaxies = [(east, north, 4000, disc) for east, north, _ in grid_of_stars(3, 28)]
    dimmed = [(east, north, 0.6 * flux, disc) for east, north, flux, _ in galaxies]
    result = Result(observed([galaxies] * 4 + [dimmed] * 2), galaxies)
    assert np.abs(result.flux_errors(galaxies)).max() < 0.025
    assert not result.image.mask.any()


@pytest.mark.parametrize("fault", ["stripes", "gradients"])
def test_a_small_crowded_frames_bias_adds_little_noise(fault):
    sources, rng = STARS + crowd()[:40], np.random.default_rng(2)
    images = observed([sources] * 5)
    sound = Result(images, sources)
    y, x = np.indices((SIDE, SIDE)) / SIDE - 0.5
    for image in images:
        image.data += (
            rng.normal(0, 0.7, (SIDE, 1)) if fault == "stripes" else np.tensordot(rng.normal(0, 3, 2), [x, y], 1)
        )
    added = Result(images, sources).residual - sound.residual
    terms = np.vstack([np.ones(added.size), np.indices(added.shape).reshape(2, -1)]).T
    added -= (terms @ np.linalg.lstsq(terms, added.ravel())[0]).reshape(added.shape)  # a plane that all frames share
    blotches = [ndimage.gaussian_filter(each, SIGMA / sound.step).std() for each in (added, sound.residual)]
    assert blotches[0] < 0.7 * blotches[1]


@pytest.mark.parametrize("apart", [2.0, 3.5])
def test_blended_variables_each_have_their_mean_flux(apart):
    def pair(first, second):
        return [(0, 0, 1e4 * first, POINT), (0.8 * apart, 0.6 * apart, 7e3 * second, POINT)]

    epochs = zip([1.3, 1.3, 1.3, 0.7, 0.7, 0.7], [0.8, 1.2, 1.3, 1.2, 0.8, 0.7])
    result = Result(observed([STARS + pair(*each) for each in epochs]), STARS + pair(1, 1))
    assert np.abs(result.flux_errors(pair(1, 1))).max() < 0.01


@pytest.mark.parametrize("move", [1.0, 3.0])
def test_a_star_that_moves_keeps_its_flux(move):
    visits = [[(side * move / 2, 0, 1e4, POINT)] for side in (-1, 1)]
    halves = [(*visit[0][:2], 5e3, POINT) for visit in visits]
    result = Result(observed([STARS + visits[0]] * 3 + [STARS + visits[1]] * 3), STARS + halves)
    near = ndimage.maximum_filter(result.drawn(halves) > 0.1, 5)
    assert abs(result.residual[near].sum()) < 0.015 * 1e4


@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_hit_on_a_star_and_one_on_the_sky_go_however_few_the_frames(count):
    images = observed([STARS] * count)
    for east, north in (STARS[5][:2], (0, 0)):
        x, y = np.rint(images[0].wcs.world_to_pixel(sky(east, north))).astype(int)
        images[0].data[y, x] += 700
    result = Result(images, STARS)
    assert np.abs(result.flux_errors(STARS)).max() < 0.02
    assert np.abs(result.chi[result.ideal < 1]).max() < 5.5
    assert not (result.image.meta["dq"] & Flag.VARIABLE).any()


def test_the_cut_for_outliers_can_be_set():
    images = observed([STARS] * 5)
    images[0].data[56, 56] += 9
    flagged = [Result(images, STARS, **cut).image.meta["dq"] & Flag.OUTLIER for cut in ({}, {"OUTLIERCUT": 12})]
    assert flagged[0].any()
    assert not flagged[1].any()


def test_one_sound_frame_loses_no_pixel():
    assert not (Result(observed([STARS]), STARS).image.meta["dq"] & Flag.OUTLIER).any()


def test_a_pixel_that_only_just_reaches_the_saturation_level_is_flagged():
    images = observed([[*STARS, (0, 0, 3e4, POINT)]] * 3)
    for image in images:
        image.meta["SATURATE"] = level = 0.97 * image.data.max()
        image.data = np.minimum(image.data, level)
    image = Result(images, STARS).image
    assert image.meta["dq"][image.data == image.data.max()] & Flag.SATURATED


def test_a_steady_star_beside_a_variable_has_a_flat_light_curve(tmp_path):
    factors = np.repeat([1.4, 0.6], 3)
    skies = [[*STARS, (0, 0, 5e3 * factor, POINT), (2, 0, 5e3, POINT)] for factor in factors]
    Result(observed(skies), STARS, folder=tmp_path)
    curves = mpimcom.lightcurve(tmp_path / "config.json", sky([0, 2], [0, 0]))
    fluxes, errors = (np.reshape(curves[name].value, (2, -1)) for name in ("flux", "flux_err"))
    assert fluxes / 5e3 == pytest.approx(np.array([factors - 1, 0 * factors]), abs=0.01)
    assert 0.4 < np.std((fluxes - 5e3 * np.array([factors - 1, 0 * factors])) / errors) < 2.5
