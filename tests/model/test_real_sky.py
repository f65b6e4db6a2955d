"""The default cleaning on each trait that `simulate` can make, through a whole coadd."""

import numpy as np
import pytest

import mpimcom
from mpimcom.instruments.roman.bands import filter_code
from mpimcom.instruments.roman.optics import model_planes
from mpimcom.model.tile.scene import SceneFit
from mpimcom.products.diagnostics import Diagnostics
from mpimcom.products.maps import Flag
from mpimcom.run.calibrator import stored_calibration
from mpimcom.simulation.faults import TRAITS
from tests.small_frames import CENTRE, GIVEN, Frames, assert_true_stars, grid_of_stars, measured, sky
from tests.support import Runs, ideal_stars, small_scene

FRAMES = Frames(grid_of_stars(4, 20), shape=(160, 160))
SEEN = FRAMES.stars[[5, 6, 9, 10]]


def cleaned(folder, images):
    image = mpimcom.coadd(images, CENTRE, 5, folder=folder, **GIVEN)
    return image, stored_calibration(mpimcom.load_config(folder / "config.json"))


def test_sound_exposures_are_left_alone(tmp_path):
    image, calibration = cleaned(tmp_path, FRAMES.images())
    assert_true_stars(image, SEEN)
    table, found = calibration.exposures, Diagnostics.read(tmp_path / "coadd_00_00.h5")
    assert not any(table[name].any() for name in ("shift_mas", "spin", "stretch", "blur", "stripes_rms"))
    assert (table["flux_scale"] == 1).all() and not len(found.rejected) and not len(found.variables)


def spoil_place(image):
    image.wcs.wcs.crpix += (9.3, -6.4)


def spoil_turn(image):
    cos, sin = np.cos(0.003), np.sin(0.003)
    image.wcs.wcs.cd = 1.002 * image.wcs.wcs.cd @ [[cos, -sin], [sin, cos]]


def spoil_sky(image):
    y, x = np.indices(image.shape) - 75
    image.data += 3 * np.exp(-0.5 * (x**2 + y**2) / 30**2)


def spoil_pixels(image):
    image.data[:] = 0


def spoil_rows(image):
    image.data[60:100] = 0


def spoil_errors(image):
    image.uncertainty.array[:] *= 6


@pytest.mark.parametrize("spoil", [spoil_place, spoil_turn, spoil_sky, spoil_pixels, spoil_rows, spoil_errors])
def test_one_spoilt_exposure_leaves_stars_sky_and_errors_right(tmp_path, spoil):
    images = FRAMES.images()
    spoil(images[2])
    image, _ = cleaned(tmp_path, images)
    fluxes, offsets, sigmas, shapes = measured(image, SEEN)
    assert np.abs(fluxes - 1).max() < 0.01 and np.abs(sigmas / 0.95 - 1).max() < 0.01 and shapes.max() < 0.01
    assert offsets.max() < 0.05
    chi = (image.data / image.uncertainty.array)[50:75, 50:75]
    assert abs(chi.mean()) < 0.9 and 0.6 < chi.std() < 1.4


def test_a_saturated_star_is_filled_in_and_flagged(tmp_path):
    frames = Frames(np.vstack([FRAMES.stars, [0, 0, 60_000]]), shape=(160, 160))
    images = frames.images()
    for image in images:
        image.data, image.meta["SATURATE"] = np.minimum(image.data, 4000), 4000
    image, _ = cleaned(tmp_path, images)
    x, y = np.rint(image.wcs.world_to_pixel(sky(0, 0))).astype(int)
    assert image.meta["dq"][y, x] & Flag.SATURATED and not image.mask[:25].any()
    assert measured(image, frames.stars[-1:])[0] == pytest.approx(1, abs=0.05)
    assert np.abs(measured(image, SEEN)[0] - 1).max() < 0.01


def test_a_ripple_of_the_models_own_does_not_stand_in_for_sound_pixels(tmp_path, monkeypatch):
    """A very bright star leaves such ripples, some way off."""
    find_variables = SceneFit._find_variables

    def leave_a_ripple(self):
        find_variables(self)
        ghosts = [100 * np.exp(-0.5 * (frame.xy**2).sum(0) / 1.5**2) for frame in self.frames]
        spoilt = [model + ghost.astype(np.float32) for model, ghost in zip(self.sky.models, ghosts)]
        self.sky.improve(spoilt, [np.ones_like(model) for model in spoilt], 8)

    sound, _ = cleaned(tmp_path / "sound", FRAMES.images())
    monkeypatch.setattr(SceneFit, "_find_variables", leave_a_ripple)
    image, _ = cleaned(tmp_path / "rippled", FRAMES.images())
    assert np.abs(image.data - sound.data).max() < 0.1 * sound.uncertainty.array.min()
    assert not (image.meta["dq"] & Flag.POOR_PSF).any()


@pytest.mark.slow
def test_simulated_variables_and_faults_together(tmp_path):
    traits = frozenset({"variables", "moving", "cosmic-rays", "stripes"})
    assert traits < set(TRAITS)
    scene = small_scene(noise=1.0, traits=traits, size_arcsec=6.0, stars=9)
    block = Runs.write(scene, tmp_path, "roman_l2").coadd(LAKERNEL="Sky", OUTSIZE=[12, 12, 0.04], KAPPAC=[1e-5])
    ideal = ideal_stars(block, scene)
    is_wrong = np.abs(block.layer() - ideal) > 6 * block.map("ERR") + 0.03 * ideal.max() * (ideal > 1)
    is_hit = block.map("DQ").astype(int) & Flag.OUTLIER > 0  # a variable under a cosmic ray is flagged, not mended
    assert not (is_wrong & ~is_hit).any() and is_hit.mean() < 0.1
    assert (block.map("DQ").astype(int) & Flag.VARIABLE).any() and block.header["MJD-END"] > block.header["MJD-BEG"]


@pytest.mark.slow
@pytest.mark.parametrize("band", ["R062", "Z087", "Y106"])
def test_bright_stars_in_the_aliased_bands_lose_no_pixels(tmp_path, band):
    scene = small_scene(band=filter_code(band), psf=model_planes, oversampling=8, noise=1.0, size_arcsec=6.0, stars=9)
    settings = {"LAKERNEL": "Sky", "OUTSIZE": [12, 12, 0.04], "OUTMAPS": "Q", "SKYMAXITER": 2}  # only the mask matters
    block = Runs.write(scene, tmp_path).coadd(**settings, CLEAN=["weights", "outliers"])
    assert sum(row["outliers"] for row in block.exposures) < 3
