"""Wide PSFs, the built-in one, and the check of the stars."""

import galsim.roman
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from mpimcom.geometry.window import Window
from mpimcom.instruments.roman.chromatic import Chromatic
from mpimcom.instruments.roman.facts import DETECTOR, with_capacitance
from mpimcom.instruments.roman.optics import model_planes
from mpimcom.kernels.sky.modes import Modes
from mpimcom.layers.grid import Source
from mpimcom.layers.stars import interpolated_star
from mpimcom.products.calibration import Calibration
from mpimcom.psf.given import Given
from mpimcom.psf.lattice import Lattice
from mpimcom.psf.model import PsfModel, unit_places, with_pixel_response
from mpimcom.psf.spectrum import rotated_transform
from mpimcom.sources.stamps import ANY_SHAPE, StampFit, Stamps
from tests.model.scenes import diagnostics, frames, written
from tests.support import error, ideal_stars, lopsided_psf, small_scene


def winged_psf(band, sca, oversampling):
    """A tenth of its light is in a ring, 3.3″ from the star."""
    planes = np.pad(lopsided_psf(band, sca, oversampling), [(0, 0), *[(33 * oversampling,) * 2] * 2])
    ring = np.exp(-0.5 * ((PsfModel(planes, oversampling, DETECTOR).radii - 30) / 2) ** 2)
    planes[0] = 0.9 * planes[0] + 0.1 * ring / ring.sum()
    return planes


@pytest.fixture(scope="module")
def winged(tmp_path_factory):
    scene = small_scene(psf=winged_psf, stars=30, size_arcsec=9.0)
    runs = written(tmp_path_factory.mktemp("winged"), frames(scene), scene)
    del runs.settings["NPIXPSF"], runs.settings["SKYMARGIN"]
    runs.settings |= {"OUTMAPS": "", "EXTRAINPUT": []}
    return runs


def halo(block, scene):
    return np.median(block.layer() - ideal_stars(block, scene))


@pytest.mark.slow
def test_sky_takes_the_whole_psf_unless_told_not_to(winged, tmp_path, caplog):
    runs = winged.within(tmp_path)
    whole, cut = runs.coadd(LAKERNEL="Sky", PSFSPLIT=[5, 9, 0.01]), runs.coadd("cut", LAKERNEL="Sky", NPIXPSF=32)
    assert (
        whole.config.psf_side == 80 and whole.config.margin_arcsec > 3.3 + 1.1 and "cuts off the wings" in caplog.text
    )
    assert halo(cut, runs.scene) > 1 and abs(halo(whole, runs.scene)) < 0.01 * halo(cut, runs.scene)
    assert runs.coadd(LAKERNEL="Sky", PSFSPLIT=[5, 9, 0.01]).path == whole.path


@pytest.mark.slow
def test_psfsplit_takes_the_wings_from_the_stamp_kernels(winged, tmp_path):
    runs = winged.within(tmp_path)
    split, cut = runs.coadd(NPIXPSF=32, PSFSPLIT=[5.25, 8.75, 0.01]), runs.coadd("cut", NPIXPSF=32)
    assert abs(halo(split, runs.scene)) < 0.03 * halo(cut, runs.scene)
    assert error(split.layer(), ideal_stars(split, runs.scene)) < 2e-3


@given(st.floats(0, 7), st.sampled_from([1, -1]), st.integers(0, 1))
def test_the_direct_transform_is_the_lattices(turn, hand, trimmed):
    psf = with_pixel_response(lopsided_psf(2, 1, 8), 8)[0, trimmed:, :]
    jacobian = np.array([[np.cos(turn), -hand * np.sin(turn)], [1.02 * np.sin(turn), 1.02 * hand * np.cos(turn)]])
    modes, lattice = Modes(30.0, 36), Lattice(24, 8)
    expected = modes.transformer(lattice).transform(lattice.sample(psf, jacobian))
    assert error(rotated_transform(psf, 8, jacobian, modes.ky, modes.kx), expected) < 2e-5


@given(st.floats(-0.5, 0.5), st.floats(-0.5, 0.5), st.floats(0, 0.02))
def test_a_fit_finds_the_position_and_flux_of_a_star_that_is_a_little_wider(x, y, blur):
    planes, window = lopsided_psf(2, 1, 6), Window.around(900, 700, 4)
    star = 5e4 * interpolated_star(
        PsfModel(with_pixel_response(planes, 6, blur), 6, DETECTOR), Source(0, 700 + x, 900 + y), window
    )
    psf = Given.of(PsfModel(with_pixel_response(planes, 6), 6, DETECTOR), 12).changed(None)
    stamps = Stamps(np.float32([star + 3]), np.array([unit_places(DETECTOR, 700, 900)]), np.zeros((1, 2)), 0.05)
    fit = StampFit(stamps, psf).fit(4, ANY_SHAPE)
    assert (*fit.positions[0], fit.fluxes[0] / 5e4) == pytest.approx((x, y, 1), abs=2e-3)


def test_capacitance_keeps_the_flux_and_adds_its_variance():
    coupled = with_capacitance(np.ones((1, 1, 1)), 4)[0]
    assert coupled.sum() == pytest.approx(1) and coupled[4, 0] > coupled[0, 4] > coupled[0, 0] > coupled[1, 1] == 0
    assert coupled.sum(0) @ (np.arange(9) / 4 - 1) ** 2 == pytest.approx(2 * (0.0187 + 2 * 0.0021), rel=0.01)


@pytest.mark.slow
def test_the_built_in_psf_is_the_same_whichever_way_galsim_turns_the_pupil(monkeypatch):
    expected = model_planes.__wrapped__(2, 7, 2)
    monkeypatch.setattr("galsim.Image.flip_ud", lambda image: image)
    monkeypatch.setattr("galsim.roman.roman_psfs._make_aperture", galsim.roman.roman_psfs._make_aperture.user_function)
    assert np.array_equal(model_planes.__wrapped__(2, 7, 2), expected)


@pytest.mark.slow
def test_the_stars_give_the_blur_that_the_built_in_psf_lacks(tmp_path, monkeypatch):
    def diffused(band, sca, oversampling):
        planes = lopsided_psf(band, sca, oversampling)
        return ndimage.gaussian_filter(planes, (0, 0.3 * oversampling, 0.3 * oversampling))

    scene = small_scene(psf=diffused, noise=1.0, stars=25, size_arcsec=16.0, has_capacitance=True)

    def sharp(folder, *which):
        planes = lopsided_psf(*which).astype(np.float32)
        return Chromatic(planes, np.zeros_like(planes[:2]), None)

    monkeypatch.setattr("mpimcom.instruments.roman.chromatic.chromatic_psf", sharp)
    settings = {
        "INPSF": ["", "roman", 6],
        "PSFIPC": True,
        "PSFJITTER": 0.011,
        "OUTMAPS": "",
        "OUTSIZE": [24, 12, 0.04],
    }
    block = written(tmp_path, frames(scene), scene).coadd(**settings, LAKERNEL="Sky", SKYRTOL=1e-3, CLEAN="align")
    np.testing.assert_allclose(
        Calibration.read(tmp_path / "out/coadd_calibration.h5").exposures["blur"], 0.08, atol=3e-3
    )
    assert diagnostics(block).run.stars >= 3 and abs(diagnostics(block).run.star_size_error) < 3e-3


def stretched_psf(band, sca, oversampling):
    return ndimage.gaussian_filter(lopsided_psf(band, sca, oversampling), (0, 0.3 * oversampling, 0))


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["none", "twice", "oversampling", "transposed"])
def test_stars_that_differ_from_the_target_name_the_cause(tmp_path, caplog, fault):
    scene = small_scene(psf=stretched_psf, noise=0.3, stars=7, size_arcsec=6.0, rolls=1, dithers=5, seed=3)
    runs = written(tmp_path, frames(scene), scene)
    for path in (runs.inputs / "psf").iterdir():
        with fits.open(path, "update") as hdus:
            planes = hdus[1].data
            hdus[1].data = {"twice": with_pixel_response(planes, 6), "transposed": planes.swapaxes(1, 2)}.get(
                fault, planes
            )
    source = [str(runs.inputs / "psf"), "anlsim", 8 if fault == "oversampling" else 6]
    runs.coadd(LAKERNEL="Sky", OUTMAPS="", EXTRAINPUT=[], OUTSIZE=[14, 12, 0.04], INPSF=source, SKYRTOL=1e-3)
    assert [word for word in ("twice", "oversampling", "transposed") if word in caplog.text] == [fault][
        : fault != "none"
    ]
