"""The built-in PSF over a band, against GalSim's own chromatic drawing, and the coadd's PSF for a colour."""

import galsim
import galsim.roman
import numpy as np
import pytest
from astropy import units

import mpimcom
from mpimcom.instruments.roman.chromatic import _Pupil, chromatic_psf, passband
from mpimcom.instruments.roman.optics import DIAMETER_M, WAVELENGTHS_NM, aberrations_at, aperture
from mpimcom.psf.colour import blackbody_photons
from tests.support import CENTRE, error

pytestmark = pytest.mark.slow


def moments(image):
    found = galsim.Image(np.array(image, float)).FindAdaptiveMom()
    return np.array([found.moments_sigma, found.observed_shape.g1, found.observed_shape.g2])


@pytest.mark.parametrize("side, oversampling", [(264, 6), (642, 2)])
def test_the_pupils_image_is_galsims_optical_psf(side, oversampling):
    pupil, terms = _Pupil("Y106", 7), aberrations_at("Y106", 7, 300, 3000) * WAVELENGTHS_NM["Y106"] / 950
    psf = galsim.OpticalPSF(lam=950, diam=DIAMETER_M, aberrations=terms, aper=aperture("Y106", 7))
    theirs = psf.drawImage(nx=side, ny=side, scale=0.11 / oversampling, method="no_pixel").array
    assert error(pupil.image(pupil.wavefront_nm(300, 3000), 950, side, oversampling), theirs) < 2e-6


def test_a_red_stars_psf_is_galsims():
    band, made = passband("H158"), chromatic_psf("", "H158", 1, 6)
    photons = blackbody_photons(band.wavelengths_nm, 3000)
    middle = np.tensordot(np.outer(*[[1, 0, -0.5]] * 2).ravel(), made.planes, 1)
    ours = middle + np.tensordot(band.weights_of_spectrum(photons), made.changes, 1)
    parts = zip(band.wavelengths_nm.reshape(8, -1), band.shares(photons).reshape(8, -1))
    optics = [galsim.roman.getPSF(1, "H158", pupil_bin=8, wavelength=w @ s / s.sum()) * s.sum() for w, s in parts]
    theirs = galsim.Add(optics).drawImage(nx=len(ours), ny=len(ours), scale=0.11 / 6, method="no_pixel").array
    assert np.abs(ours - theirs).max() < 2e-3 * theirs.max()
    assert moments(ours)[0] == pytest.approx(moments(theirs)[0], rel=3e-4)
    assert ours.sum() + made.halo.sum() == pytest.approx(1, abs=0.01)


def test_the_mosaics_psf_is_that_of_an_injected_red_star(runs):
    settings = {"LAKERNEL": "Sky", "INPSF": "roman", "OUTSIZE": [6, 12, 0.04], "KAPPAC": [1e-5], "NPIXPSF": 48}
    block = runs.coadd(EXTRAINPUT=["cstar12", "cstar12,sed=2000K"], **settings | {"SKYMARGIN": 3.5})
    mosaic, wavelengths = mpimcom.Mosaic(block.path), np.linspace(1200, 2000, 300)
    photons = blackbody_photons(wavelengths, 2000)
    sun, red = (moments(block.layer(name))[0] for name in block.layer_names[1:])
    assert red / sun > 1.002 and moments(mosaic.psf_at(CENTRE))[0] == pytest.approx(sun, rel=2e-4)
    mean = passband("H158").mean_wavelength(blackbody_photons(passband("H158").wavelengths_nm, 2000))
    flux_density = wavelengths * units.nm, photons * wavelengths * units.nJy
    for colour in ({"spectrum": (wavelengths, photons)}, {"spectrum": flux_density}, {"wavelength_nm": mean}):
        assert moments(mosaic.psf_at(CENTRE, **colour))[0] == pytest.approx(red, rel=3e-4)
    with pytest.raises(mpimcom.MpimcomError, match="outside the band"):
        mosaic.psf_at(CENTRE, 1.6)
    assert mpimcom.shear(mosaic, 0, 24, (0.02, 0), 1.1).psf_colour.planes.shape[0] == 3


def test_a_psf_with_no_colour_says_so(runs):
    mosaic = mpimcom.Mosaic(runs.coadd(LAKERNEL="Sky").path)
    assert mosaic.psf_at(CENTRE).sum() == pytest.approx(1, abs=1e-3)
    with pytest.raises(mpimcom.MpimcomError, match="no colour"):
        mosaic.psf_at(CENTRE, wavelength_nm=1600)
