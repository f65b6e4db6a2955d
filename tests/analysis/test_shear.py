"""Meta-shear against analytic images."""

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

import mpimcom
from mpimcom.geometry.sphere import sky_angles
from mpimcom.kernels.resampling import Resampler
from mpimcom.products.assembly import Coadd, faded_sides
from mpimcom.products.writer import block_hdus, write_fits
from tests.support import SIGMA, cli, error

MOSAIC = {"BLOCK": 2, "OUTSIZE": [4, 16, 0.045], "PAD": 1, "EXTRAINPUT": ["gsext12"], "OUTMAPS": "US"}
PSF = (SIGMA * 0.11 / 0.045) ** 2 * np.eye(2)
SHAPES = np.zeros((2, 2)), np.array([[9.0, -3.0], [-3.0, 6.0]])
PLACE = 81.3, 77.6  # in the mosaic, near the corner where the blocks meet


def gaussian(side, centre, covariance):
    offsets = np.moveaxis(np.indices((side, side))[::-1], 0, -1) - centre
    exponent = np.einsum("...i,ij,...j", offsets, np.linalg.inv(covariance), offsets)
    return np.exp(-exponent / 2) / np.sqrt(np.linalg.det(covariance))


def write_mosaic(config, spoil=lambda number, coadd: None):
    """A star and a galaxy, faded where a block stops short of its padding."""
    for number in range(4):
        geometry = config.geometry(number)
        centre, side = PLACE - 64 * np.array(geometry.index), geometry.pixels.x1
        layers = np.array([[gaussian(side, centre, PSF + shape) for shape in SHAPES]]) * np.outer(
            *faded_sides(geometry)
        )
        maps = {"U": np.full((1, side, side), 1e-6), "S": np.full((1, side, side), 0.3)}
        coadd = Coadd(
            layers.astype("f4"), maps, np.zeros((1, 0, 6, 6), "f4"), [], [], no_data=np.zeros((side, side), bool)
        )
        spoil(number, coadd)
        write_fits(mpimcom.Mosaic(config).outputs.block(number), block_hdus(config, geometry, coadd, []))
    return mpimcom.Mosaic(config)


@pytest.fixture(scope="module")
def mosaic(written_scene, tmp_path_factory):
    return write_mosaic(written_scene.within(tmp_path_factory.mktemp("shear")).config(**MOSAIC))


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(0, 3), st.integers(120, 125), st.floats(-0.05, 0.05), st.floats(-0.05, 0.05), st.floats(1.0, 1.5))
def test_a_star_stays_round_and_a_galaxy_is_sheared(mosaic, block, size, g1, g2, grow):
    sheared = mpimcom.shear(mosaic, block, size, (g1, g2), grow)
    stretch = np.array([[1 + g1, g2], [g2, 1 - g1]]) / np.sqrt(1 - g1**2 - g2**2)
    centre = np.array(sheared.wcs.world_to_pixel_values(*sky_angles(mosaic.projection.to_sky(*PLACE))))
    assert not sheared.mask[round(centre[1]), round(centre[0])]
    for image, shape in zip(sheared.images, SHAPES):
        assert error(image, gaussian(size, centre, stretch @ shape @ stretch.T + grow**2 * PSF)) < 1e-4


@given(st.integers(0, 99))
@settings(max_examples=3)
def test_the_vector_sums_and_the_mask_agree_with_plain_loops(seed):
    rng, resampler = np.random.default_rng(seed), Resampler(2.2, np.diag([1.0, 1 + seed % 2 * 5]))
    side, radius, weights = 2 * resampler.margin + 4, resampler.radius, resampler._weights()[0]
    images, bad = rng.normal(size=(3, side, side)).astype(np.float32), rng.random((side, side)) < 0.004
    bad[:5, :20], (j, i), at = True, rng.integers(0, 64, 2), resampler.margin + 1

    def patch(image, y, x):
        return image[..., y - radius : y + radius + 2, x - radius : x + radius + 2]

    got = resampler.sample(images, np.array([at + i / 64]), np.array([at + j / 64]))[:, 0]
    assert got == pytest.approx((patch(images, at, at) * weights[j, i]).sum((1, 2)), abs=2e-6)
    inner, has_weight = range(radius + 1, side - radius - 2), weights.any((0, 1))
    want = [[patch(bad, y, x)[has_weight].any() for x in inner] for y in inner]
    assert (resampler.spoilt(bad)[np.ix_(inner, inner)] == want).all()


def test_bad_pixels_and_absent_blocks_are_masked_and_spoil_nothing_else(mosaic, runs):
    def spoil(number, coadd):
        if number == 0:
            coadd.layers[0, 1, 30, 30], coadd.no_data[30, 60], coadd.maps["U"][0, 60, 30] = np.nan, True, 1.0
            coadd.maps["S"][0, 50, 50] = 2.0

    spoilt = write_mosaic(runs.config(**MOSAIC), spoil).without({3})
    got, want = (mpimcom.shear(each, (0, 0), 96, (0, 0), 1.05, max_noise=1) for each in (spoilt, mosaic))
    assert got.mask[[30, 30, 60, 50, 90], [30, 60, 30, 50, 90]].all() and not got.mask[30, 45]
    assert not got.images[:, got.mask].any() and error(got.images[:, ~got.mask], want.images[:, ~got.mask]) < 1e-6


@pytest.mark.parametrize(
    "request_, cause",
    [
        (((2, 0), 50, (0, 0), 1.1), "no block"), ((0, 0, (0, 0), 1.1), "size"), ((0, 10**6, (0, 0), 1.1), "size"),
        ((0, 50, (np.nan, 0), 1.1), "shear"), ((0, 50, (0.2, 0), 1.0), "grow must be from 1.1"),
        ((0, 50, (0, 0), 9), "grow must be from"),
    ],
)  # fmt: skip
def test_what_cannot_be_done_is_refused(mosaic, request_, cause):
    with pytest.raises(mpimcom.MpimcomError, match=cause):
        mpimcom.shear(mosaic, *request_)


@pytest.mark.slow
def test_the_command_writes_what_the_function_returns(mosaic, tmp_path):
    words = "--block", 1, 0, "--size", 70, "--shear", -0.02, 0.01, "--grow", 1.06, "--layer", "gsext12"
    for _ in range(2):
        cli("shear", mosaic.paths[0], *words, "-o", tmp_path / "x.fits", ranks=2)
    want = mpimcom.shear(mosaic, (1, 0), 70, (-0.02, 0.01), 1.06)
    with fits.open(tmp_path / "x.fits") as hdus:
        assert np.array_equal(hdus[0].data, want.images[1:]) and np.array_equal(hdus[1].data, want.mask)
        assert hdus[0].header["LAYER001"] == "gsext12"
