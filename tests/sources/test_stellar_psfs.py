"""Each exposure's PSF from its stars, against the PSFs that GalSim drew them with."""

import galsim
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, NDData
from hypothesis import given, settings
from hypothesis import strategies as st

import mpimcom
from mpimcom.exposures.inputs import Inputs
from mpimcom.model.mosaic.stellar_psf import StarSearch, measured_psfs
from mpimcom.model.noise import measured_sigma
from mpimcom.parallel.team import Team
from mpimcom.planning.proposal import Wishes, propose
from mpimcom.products import psf_fits
from mpimcom.products.stellar_psfs import read_psfs
from mpimcom.psf.fitted import FittedPsf
from mpimcom.psf.model import PsfModel
from mpimcom.psf.profiles import Aperture, Seeing, Turbulence
from mpimcom.sources.shrinking import Priors, shrunk
from tests import small_frames
from tests.small_frames import CENTRE, EFFECTIVE, Frames, assert_true_stars, grid_of_stars, sky, turned_wcs
from tests.support import cli

SIDE = 112
MIDDLE = CENTRE.ra.deg, CENTRE.dec.deg
STARS = grid_of_stars(4, 22, 8000.0)
POINTS = [galsim.DeltaFunction()] * len(STARS)


def moffat(fwhm=2.8, g1=0.0):
    return galsim.Moffat(beta=3.5, fwhm=fwhm).shear(g1=g1)


def discs(count):
    rng = np.random.default_rng(4)
    shapes = zip(rng.uniform(0.8, 2.5, count), *rng.uniform(-0.25, 0.25, (2, count)))
    return [galsim.Exponential(half_light_radius=radius).shear(g1=g1, g2=g2) for radius, g1, g2 in shapes]


def observed(psfs, profiles=POINTS, rays=0):
    """A PSF may be a function of x. A profile that is None is not drawn."""
    rng, images = np.random.default_rng(3), []
    for number, psf in enumerate(psfs):
        wcs = turned_wcs(0, SIDE / 2 + rng.uniform(-3, 3, 2))
        image = galsim.ImageD(SIDE, SIDE, scale=1, xmin=0, ymin=0)
        for x, y, flux, profile in zip(*wcs.world_to_pixel(sky(*STARS[:, :2].T)), STARS[:, 2], profiles):
            if profile is not None and psf is not None:
                source = galsim.Convolve(profile, psf(x) if callable(psf) else psf) * flux
                stamp = source.drawImage(nx=64, ny=64, scale=1, center=(x, y), dtype=float)
                image[stamp.bounds & image.bounds] += stamp[stamp.bounds & image.bounds]
        data = image.array + 20 + rng.standard_normal((SIDE, SIDE))
        for y, x in rng.integers(5, SIDE - 5, (rays, 2)):
            data[y : y + 2, x : x + 2] += rng.uniform(300, 600, (2, 2))
        images.append(CCDData(data, wcs=wcs, unit="nJy", meta={"MJD-OBS": 60000.5 + number}))
    return images


def fitted(images, folder=None):
    wishes = Wishes({"EXTRASMOOTH": 1, "CTR": list(MIDDLE)}, (5, 5), keeps_index=False)
    (proposal,) = propose(Inputs.of(images), wishes)
    found = proposal.footprints
    psfs = measured_psfs(StarSearch(MIDDLE, True, folder, saves_fits=True), found, np.arange(len(found)), Team())
    return [psfs[each.key] for each in sorted(found, key=lambda each: each.exposure.name)]


def drawn(psf, side):
    return galsim.Convolve(psf, galsim.Pixel(1)).drawImage(nx=side, ny=side, scale=1 / 4, method="no_pixel").array


def assert_same(measured, truth, x=SIDE / 2):
    bounds = mpimcom.Window(0, SIDE, 0, SIDE)
    image = PsfModel(measured.fitted.planes(4), 4, bounds).at(x, SIDE / 2)
    found, true = (galsim.Image(each.astype(float)).FindAdaptiveMom() for each in (image, drawn(truth, len(image))))
    assert found.moments_sigma == pytest.approx(true.moments_sigma, rel=0.005)
    assert abs(found.observed_shape.shear - true.observed_shape.shear) < 0.003
    assert found.moments_amp == pytest.approx(true.moments_amp, rel=0.015)


def assert_target(coadd, stars):
    fluxes, _, sigmas, shapes = small_frames.measured(coadd, stars)
    assert fluxes == pytest.approx(np.ones(len(stars)), rel=0.01)
    assert sigmas == pytest.approx(np.full(len(stars), 1.3), rel=0.005)
    assert shapes.max() < 0.005


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.floats(2, 6), st.floats(2.5, 8), st.floats(-0.3, 0.3), st.floats(-0.3, 0.3))
def test_the_profile_of_seeing_is_galsims_moffat(fwhm, beta, g1, g2):
    (image,) = FittedPsf.plain(Seeing(fwhm), np.array([0, g1, g2, 1 / beta])).planes(4)
    true = drawn(galsim.Moffat(beta=beta, fwhm=fwhm).shear(g1=g1, g2=g2), len(image))
    assert np.abs(image - true).max() < 1e-3 * true.max()


def test_turbulent_seeing_gets_its_own_profile_and_so_its_true_flux():
    truths = [galsim.Kolmogorov(fwhm=2.8).shear(g2=0.04), galsim.Kolmogorov(fwhm=3.3)]
    for measured, truth in zip(fitted(observed(truths)), truths):
        assert isinstance(measured.fitted.profile, Turbulence)
        assert_same(measured, truth)


def test_the_profile_of_a_mirror_is_galsims_optical_psf():
    parameters = np.zeros(len(Aperture.parameters))
    parameters[[3, 4, 8]] = np.log(1.6), 0.3, 0.08
    (image,) = FittedPsf.plain(Aperture(1.8), parameters).planes(4)
    colours = (0.86, 1 / 6), (1, 2 / 3), (1.14, 1 / 6)
    optics = [
        share * galsim.OpticalPSF(1.6 * colour, defocus=0.08 / colour, obscuration=0.3) for colour, share in colours
    ]
    true = drawn(galsim.Sum(optics), len(image))
    assert np.abs(image - true).max() < 0.01 * true.max()


def test_the_halo_goes_on_where_a_profiles_planes_end():
    psf = FittedPsf.plain(Seeing(3.0), np.array([0, 0, 0, 1 / 2]))
    planes = psf.planes(4)
    halo = psf.halo(planes, 4)
    true = galsim.Moffat(beta=2, fwhm=3.0).drawImage(nx=len(halo), ny=len(halo), scale=1, method="no_pixel").array
    middle = len(halo) // 2
    assert halo[middle, middle + 35 : middle + 80] == pytest.approx(true[middle, middle + 35 : middle + 80], rel=0.15)
    assert planes[0].sum() + halo.sum() == pytest.approx(true.sum(), abs=0.002)
    compact = FittedPsf.plain(Seeing(3.0), np.array([0, 0, 0, 1 / 8]))
    assert compact.halo(compact.planes(4), 4) is None


def test_shrinking_keeps_real_differences_and_drops_noise():
    rng = np.random.default_rng(0)
    truth = np.column_stack([2 + rng.normal(0, 1, 200), np.full(200, 3.0), np.zeros(200)])
    seen = truth + rng.normal(0, 0.1, truth.shape)
    priors = Priors(np.zeros(3), np.full(3, 10.0), np.full(3, 5.0), np.arange(3), np.array([False, False, True]))
    shared, own, _ = shrunk(np.tile(100 * np.eye(3), (200, 1, 1)), 100 * seen, priors)
    errors = np.sqrt(np.mean((shared + own - truth) ** 2, 0))
    assert errors[0] == pytest.approx(0.1, rel=0.15)
    assert errors[1:].max() < 0.03


def test_each_exposure_has_its_own_seeing_and_trail_despite_cosmic_rays():
    truths = [moffat(2.3), moffat(2.9), moffat(3.6), moffat(2.8, 0.15)]
    for measured, truth in zip(fitted(observed(truths, rays=20)), truths):
        assert_same(measured, truth)


def test_three_stars_among_brighter_galaxies_give_the_psf():
    profiles = [2 * each for each in discs(13)] + POINTS[:3]
    for measured in fitted(observed([moffat(g1=0.04)] * 4, profiles)):
        assert measured.stars == 3
        assert_same(measured, moffat(g1=0.04))


def test_rings_are_no_stars():
    truth = galsim.Sum([galsim.Airy(1.8 * colour, obscuration=0.3) for colour in (0.9, 1, 1.1)]) / 3
    measured = fitted(observed([truth] * 3))[0]
    assert isinstance(measured.fitted.profile, Aperture)
    assert_same(measured, truth)


def test_the_psf_varies_over_the_detector_only_if_the_stars_show_it():
    def psf_at(x):
        return moffat(2.8 + 0.003 * (x - 56), 0.0006 * (x - 56))

    measured = fitted(observed([psf_at] * 4))[0]
    for x in (25, 90):
        assert_same(measured, psf_at(x), x)
    assert np.abs(fitted(observed([moffat()] * 4))[0].fitted.variation).max() < 1e-3


@pytest.mark.parametrize("profiles", [discs(16), [None] * 16], ids=["galaxies", "nothing"])
def test_a_field_with_no_star_is_refused(profiles):
    with pytest.raises(mpimcom.MpimcomError, match="PSF is unknown; give one in INPSF"):
        mpimcom.coadd(observed([moffat()] * 3, profiles, rays=20), CENTRE, 3)


@pytest.mark.slow
def test_a_frame_under_cloud_is_left_out_where_the_seeing_changes(caplog):
    coadd = mpimcom.coadd(observed([moffat(2.4), moffat(3), None, moffat(2.7)]), CENTRE, 5, EXTRASMOOTH=1.3)
    assert "image 2: shows no star" in caplog.text
    assert_target(coadd, STARS[[5, 6, 9, 10]])


@pytest.mark.slow
def test_psfs_are_the_same_on_any_ranks_and_stay_when_frames_are_added(tmp_path):
    images = observed([moffat(fwhm) for fwhm in (2.4, 3, 2.7, 3.2)])
    keys = Frames().write(tmp_path / "in", images[:3]) | {"INPSF": "stars", "EXTRASMOOTH": 1.3, "OUT": "out/coadd"}
    (tmp_path / "config.json").write_text(mpimcom.load_config(keys).to_json())
    cli("calibrate", "config.json", cwd=tmp_path)
    cli("calibrate", "config.json", "--set", "OUT=two/coadd", cwd=tmp_path, ranks=2)
    path = tmp_path / "out/coadd_psf.fits"
    assert path.read_bytes() == (tmp_path / "two/coadd_psf.fits").read_bytes()

    before = read_psfs(path).by_exposure
    (tmp_path / "in/frame0.fits").touch()
    images[3].write(tmp_path / "in/frame3.fits")
    cli("run", "config.json", cwd=tmp_path)
    after = read_psfs(path).by_exposure
    assert len(after) == 4
    assert all(np.array_equal(psf.fitted.values, after[key].fitted.values) for key, psf in before.items())


def test_a_fit_that_init_keeps_is_the_one_that_a_run_would_make(tmp_path, monkeypatch):
    images = observed([moffat(fwhm) for fwhm in (2.4, 3, 2.7)])
    monkeypatch.setattr(psf_fits, "_last_fit", {})
    fresh = fitted(images, tmp_path)
    monkeypatch.setattr(psf_fits, "_last_fit", {})
    monkeypatch.setattr(psf_fits, "fit_psfs", None)
    for made, read in zip(fresh, fitted(images, tmp_path), strict=True):
        assert np.array_equal(made.fitted.planes(2), read.fitted.planes(2))
        assert (made.stars, made.error) == (read.stars, read.error)


def test_a_file_of_format_1_goes_on_serving(tmp_path):
    frames = Frames(count=4)
    keys = frames.write(tmp_path / "in") | {"INPSF": "stars"}
    cards = {"PSFKEY": "UNKNOWN 1 112x104+0+0", "OVERSAMP": 6, "NSTARS": 99, "ISMODEL": False}
    first = fits.PrimaryHDU(header=fits.Header({"PRODUCT": "psf", "MPIMPSF": 1}))
    (path := tmp_path / "out/coadd_psf.fits").parent.mkdir()
    fits.HDUList([first, fits.ImageHDU(EFFECTIVE[None], fits.Header(cards), "PSF")]).writeto(path)
    before = path.read_bytes()
    mpimcom.coadd_block(keys)
    assert path.read_bytes() == before
    assert_true_stars(mpimcom.Mosaic(mpimcom.load_config(keys)).image(), frames.stars[4:5])


def test_a_grid_of_photutils_is_followed_over_the_image():
    from photutils.psf import GriddedPSFModel

    def psf_at(x):
        return moffat(2.6 + 0.003 * (x - 56))

    nodes = [(x, y) for y in (0, 111) for x in (0, 56, 111)]
    cube = 16 * np.array([drawn(psf_at(x), 129) for x, _ in nodes])
    model = GriddedPSFModel(NDData(cube, meta={"grid_xypos": nodes, "oversampling": 4}))
    assert_target(mpimcom.coadd(observed([psf_at] * 3), CENTRE, 9, psf=model, EXTRASMOOTH=1.3), STARS)


@pytest.mark.parametrize("flux", [0, 1e5])
def test_stars_do_not_raise_the_measured_noise(flux):
    (image,) = observed([moffat() * (flux / 8000)] if flux else [None])
    assert measured_sigma(image.data, np.ones(image.shape, bool))[0] == pytest.approx(1, abs=0.06)


def test_a_clouded_exposure_neither_hides_anothers_stars_nor_takes_its_seeing():
    clear, clouded = fitted(observed([moffat(), None]))
    assert_same(clear, moffat())
    assert clouded.fitted is None
