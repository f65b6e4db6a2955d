"""The Sky kernel on whole blocks with the troubles of real data."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

import mpimcom
from mpimcom.api.progress import NotebookProgress
from mpimcom.coadding.sky import work
from mpimcom.products.diagnostics import Diagnostics
from mpimcom.products.maps import Flag
from tests.support import Runs, error, ideal_stars, small_scene

SKY = {"LAKERNEL": "Sky", "OUTSIZE": [12, 12, 0.04], "SKYTILE": 3, "SKYMARGIN": 3.5, "OUTMAPS": ""}


@pytest.mark.slow
def test_moving_the_tile_grid_leaves_no_seam(runs):
    first, second = (runs.coadd(f"s{shift}", **SKY, SKYSHIFT=shift) for shift in (0, 2))
    noise = first.layer("whitenoise1")
    assert 0 < np.abs(second.layer("whitenoise1") - noise).max() < 1e-3 * noise.std()
    assert error(second.layer(), first.layer()) < 3e-4


@pytest.mark.slow
def test_a_stack_too_deep_to_hold_its_transforms_gives_the_same_bits(runs, monkeypatch):
    held = runs.coadd("held", **SKY)
    monkeypatch.setattr(work, "MOST_SPECTRA_BYTES", 0)
    remade = runs.coadd("remade", **SKY)
    assert np.array_equal(held.layer(), remade.layer()) and np.array_equal(held.weights, remade.weights)
    computed = [Diagnostics.read(each.path.with_suffix(".h5")).ranks["items_computed"].sum() for each in (held, remade)]
    assert computed[0] > 0 == computed[1]


def test_neighbouring_blocks_agree_in_their_overlap(runs):
    settings = SKY | {"BLOCK": 2, "OUTSIZE": [4, 12, 0.04], "PAD": 2, "PADSIDES": "all"}
    left, right = (runs.coadd(block=(bx, 0), **settings).layer("whitenoise1") for bx in (0, 1))
    assert np.abs(left[:, 48:] - right[:, :48]).max() < 1e-3 * left.std()


@pytest.mark.slow
def test_a_very_bright_star_beside_a_tile_edge_leaves_the_noise_alone(tmp_path):
    scene = small_scene(stars=1, size_arcsec=0.5)  # at the corner of four tiles
    frames = list(scene.frames())
    gain = 1e5 / frames[0].truth.max()
    bright = [replace(frame, science=frame.truth * gain) for frame in frames]
    block = Runs.write(scene, tmp_path, frames=bright).coadd(**SKY | {"OUTSIZE": [24, 12, 0.04]})
    residual = np.abs(block.layer() - ideal_stars(block, scene) * gain)
    assert residual.max() < 3e-4 * block.layer().max()
    residual[144 - 50 : 144 + 50, 144 - 50 : 144 + 50] = 0
    assert residual.max() < block.layer("whitenoise1").std()


@pytest.mark.slow
def test_a_hole_shows_in_the_maps_and_spares_its_surroundings(tmp_path):
    scene = small_scene(stars=40, size_arcsec=8.0)
    frames = list(scene.frames())
    for frame in frames:
        y, x = np.indices(frame.science.shape) - len(frame.science) // 2
        frame.science[np.hypot(x, y) < 14] = np.nan  # 3″ across
    block = Runs.write(scene, tmp_path, frames=frames).coadd(
        **SKY | {"OUTSIZE": [16, 12, 0.04], "SKYTILE": 8, "OUTMAPS": "USTN"}
    )
    radius = np.hypot(*np.indices((192, 192)) - 95.5) * 0.04
    ideal = ideal_stars(block, scene)
    assert np.abs(block.layer() - ideal)[radius > 2.1].max() < 1e-3 * ideal.max()
    assert block.map("U")[radius < 0.8].min() > 0.3 and block.map("U")[radius > 2.5].max() < 1e-4
    assert (block.map("N")[radius < 0.8] == 0).all() and not block.weights[0, :, 7:9, 7:9].any()
    assert Diagnostics.read(block.path.with_suffix(".h5")).tiles["iterations"].max() < 150


@pytest.mark.slow
def test_a_detector_edge_inside_a_tile(tmp_path):
    scene = small_scene(place=(3.0, 250.0), stars=30, size_arcsec=6.0, dithers=4)
    block = Runs.write(scene, tmp_path).coadd(**SKY | {"SKYTILE": 6, "OUTMAPS": "UN"})
    ideal, deep = ideal_stars(block, scene), block.map("N") > 3.5
    assert deep.mean() > 0.2 and np.ptp(block.map("N")) > 2
    assert np.abs(block.layer() - ideal)[deep].max() < 3e-3 * ideal.max()


@pytest.mark.slow
def test_a_tile_that_does_not_converge_is_flagged_and_named(runs, caplog):
    hard, easy = (runs.coadd(f"s{steps}", **SKY | {"OUTMAPS": "Q", "SKYMAXITER": steps}) for steps in (1, 3000))
    assert (hard.map("Q") & Flag.UNCONVERGED).all() and not (easy.map("Q") & Flag.UNCONVERGED).any()
    (warning,) = [record.getMessage() for record in caplog.records if "converge" in record.getMessage()]
    assert "(0, 0), (0, 6), (6, 0), (6, 6)" in warning and "SKYMAXITER" in warning


def test_progress_moves_within_a_tile(runs, monkeypatch):
    heard = []
    monkeypatch.setattr(NotebookProgress, "advanced", lambda self, number, fraction: heard.append(fraction))
    runs.coadd(**SKY | {"SKYTILE": 8, "OUTMAPS": "UST"})
    assert heard == sorted(heard) and heard[-1] == 1 and len(set(heard)) > 8


@pytest.mark.slow
def test_speed_settings_are_chosen_only_where_they_are_left_out(runs):
    chosen = runs.coadd("chosen", LAKERNEL="Sky", OUTMAPS="").settings
    given = runs.coadd("given", LAKERNEL="Sky", OUTMAPS="", SKYTILE=16, SKYRTOL=5e-6).settings
    assert (chosen["SKYTILE"], chosen["SKYRTOL"], given["SKYTILE"], given["SKYRTOL"]) == (28, 1e-4, 16, 5e-6)


def test_a_tile_that_does_not_converge_fails_a_block_without_flags(runs):
    with pytest.raises(mpimcom.MpimcomError, match="did not converge in 1 steps.*SKYMAXITER"):
        runs.coadd(**SKY, SKYMAXITER=1)
    assert not list((runs.folder / "out").glob("*.fits"))


def test_maps_say_that_they_are_estimates(runs):
    with fits.open(runs.coadd(LAKERNEL="Sky").path) as hdus:
        assert [hdu.name for hdu in hdus if hdu.header.get("ESTIMATE")] == ["INWEIGHT", "FIDELITY", "SIGMA", "EFFCOVER"]
