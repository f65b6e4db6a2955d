"""Each trait of real frames, drawn at random by GalSim, with the defaults; and the need for each term of the model.

Odd seeds are undersampled images from space, and even ones are from the ground.
"""

import galsim
import numpy as np
import pytest
from scipy import ndimage

from mpimcom.coadding.finishing import Finisher
from mpimcom.coadding.ringing import ringing
from mpimcom.model import sky_level
from mpimcom.model.mosaic.levels import LevelFit
from mpimcom.model.mosaic.registration import Registration
from mpimcom.model.tile import bias, scene
from mpimcom.model.tile.outliers import Outliers
from mpimcom.model.tile.scene import SceneFit
from mpimcom.model.tile.variables import Variables
from mpimcom.products.maps import Flag
from mpimcom.recipe.thresholds import USUAL
from tests.model import random_runs as runs
from tests.model.random_runs import TRAITS, over_limits, random_traits, run_with

pytestmark = pytest.mark.slow
long = pytest.mark.long


@pytest.mark.parametrize("seed", [20, 21])
def test_a_sound_run_is_left_alone(seed):
    run = run_with([], seed)
    image = run.coadd()
    assert not image.meta["dq"].any()
    assert np.std(image.data - run.coadd(CLEAN="weights").data) < 0.02 * image.uncertainty.array.min()


@pytest.mark.parametrize("other", [0, pytest.param(1, marks=long)])
@pytest.mark.parametrize("trait", TRAITS)
def test_each_trait(trait, other):
    assert not over_limits([trait], 30 + TRAITS.index(trait) + other)


@pytest.mark.parametrize("seed", [*range(4), *(pytest.param(each, marks=long) for each in range(4, 10))])
def test_traits_together(seed):
    assert not over_limits(random_traits(seed), seed)


def faint_trail(run):
    y, x = np.indices(run.faults.shape[1:]) - runs.SIDE / 2
    run.faults[1] += 3.5 * np.exp(-0.5 * ((0.6 * x + 0.8 * y) / 2) ** 2)


def wide_trail_in_the_one_long_exposure(run):
    run.noises[:] = 2.5
    run.noises[1] = 1
    y, x = np.indices(run.faults.shape[1:]) - runs.SIDE / 2
    run.faults[1] += 30 * np.exp(-0.5 * ((0.95 * y + 0.3 * x) / 3) ** 2)


def hits_in_the_one_long_exposure(run):
    run.noises[1:] = 5
    for star in run.sources:
        x, y = np.rint(run.on_frame(0, star.east, star.north) + run.rng.normal(0, 0.7, 2)).astype(int)
        run.faults[0, y, x] += 0.6 * star.flux * runs.FINE**2 * run.psf.array.max()


def nothing(*_):
    return None


def no_pixels(frame, *_):
    return np.zeros(frame.values.size, bool)


TERMS = {  # what switches each off, and the traits, seed and figure that show its worth
    "planes": (bias, "planes", nothing, [runs.gradients, runs.crowd], 1, "blotches"),
    "stray light": (bias, "stray_light", nothing, [runs.stray_light], 2, "blotches"),
    "stripes": (bias, "row_offsets", nothing, [runs.stripes], 1, "blotches"),
    "shared stripes": (bias, "shared_row_offsets", nothing, [runs.stripes], 2, "blotches"),
    "rows beside a spike": (bias, "lacks_light", no_pixels, [runs.spikes, runs.stripes], 1, "blotches"),
    "variables": (Variables, "search", nothing, [runs.supernova], 1, "blemish"),
    "blends": (Variables, "_companions", lambda _, peaks, __: peaks[:, :0], [runs.close_variables], 2, "blemish"),
    "pruning": (
        Variables,
        "_are_needed",
        lambda own, *_: np.ones(len(own), bool),
        [runs.supernova, runs.cosmic_rays],
        12,
        "blemish",
    ),
    "blots": (Variables, "_flag_if_passing", nothing, [runs.blot], 2, "blemish"),
    "extended outliers": (Outliers, "_with_extended", lambda _, masks: masks, [faint_trail], 1, "blotches"),
    "fringes": (Outliers, "_with_fringes", lambda _, masks: masks, [wide_trail_in_the_one_long_exposure], 8, "blemish"),
    "no bias beside a trail": (
        SceneFit,
        "_uncontested",
        property(lambda fit: [fade > 0.95 for fade in fit._tapers]),
        [wide_trail_in_the_one_long_exposure],
        1,
        "blotches",
    ),
    "evened weights": (
        SceneFit,
        "_evened_weights",
        lambda fit, k: np.ones_like(fit.frames[k].values),
        [hits_in_the_one_long_exposure],
        1,
        "blemish",
    ),
    "the sky's level": (LevelFit, "lower_to_empty_sky", nothing, [runs.large_galaxy], 2, "level"),
    "wings in the level": (sky_level, "_without_wings", lambda values, *_: values, [runs.crowd], 1, "level"),
    "alignment": (Registration, "align", nothing, [runs.clouds, runs.pointing_errors], 2, "blemish"),
}


@pytest.mark.parametrize("term", TERMS)
def test_the_coadd_is_worse_without_each_term(term, monkeypatch):
    holder, name, stand_in, traits, seed, figure = TERMS[term]
    run = run_with(traits, seed)
    with_it = run.score(run.coadd())[figure]
    monkeypatch.setattr(holder, name, stand_in)
    assert run.score(run.coadd())[figure] > 1.2 * with_it


def test_a_very_bright_star_spoils_no_pixel_for_the_models_own_error(monkeypatch):
    run = run_with([runs.bright_star], 2)
    assert not (run.coadd().meta["dq"] & runs.UNSOUND).any()
    monkeypatch.setattr(scene, "_FAR_REACHES", (10_000,))
    assert (run.coadd().meta["dq"] & Flag.POOR_PSF).any()


def test_the_rings_of_a_saturated_undersampled_star_are_flagged(monkeypatch):
    run = run_with([], 3)
    run.sources.append(runs.Source(*run.free_position(), 5e5))
    run.full_well = 1e5
    flagged = run.score(run.coadd())
    assert flagged["blemish"] < 1
    assert flagged["flagged"] < 0.1
    monkeypatch.setattr(Finisher, "_flag_ringing", nothing)
    assert run.score(run.coadd())["blemish"] > 1.5


def test_the_sky_far_from_a_very_bright_star_loses_no_pixel():
    run = run_with([], 7)
    run.sources.append(runs.Source(*run.free_position(), 1e6))
    assert not run.coadd().meta["dq"].any()


@pytest.mark.parametrize(("seed", "stars", "hits"), [(1, 16, 5), (2, 16, 5), (1, 1, 1)])
def test_hits_of_a_tenth_of_a_stars_peak_are_rejected(seed, stars, hits):
    run = run_with([], seed)
    run.sources = run.sources[:stars]
    for star in run.sources:
        star.flux = 5e4
    for number, star in enumerate(run.sources[:hits]):
        x, y = np.rint(run.on_frame(number, star.east, star.north) + run.rng.normal(0, 0.7, 2)).astype(int)
        run.faults[number, y, x] += 0.1 * star.flux * runs.FINE**2 * run.psf.array.max()
    assert ndimage.label(run.coadd().meta["dq"] & Flag.OUTLIER)[1] == hits


def test_a_trail_gives_its_frame_no_stripes(monkeypatch):
    """It raises the level that the frame is first given, and the rest of the frame then lies below the model."""
    found, row_offsets = [], bias.row_offsets
    monkeypatch.setattr(bias, "row_offsets", lambda *given: found.append(row_offsets(*given)) or found[-1])
    run = run_with([], 2)
    y, x = np.indices(run.faults.shape[1:]) - runs.SIDE / 2
    run.faults[1] += 30 * np.exp(-0.5 * ((0.6 * x + 0.8 * y) / 5) ** 2)
    run.coadd(CLEAN=["weights", "outliers", "stripes"])
    assert found
    assert all(each is None for each in found)


def test_hot_pixels_that_most_frames_have_near_one_position_are_all_rejected():
    run = run_with([], 2)
    for number in range(run.count - 1):
        x, y = np.rint(run.on_frame(number, 0, 0) + run.rng.uniform(-1, 1, 2)).astype(int)
        run.faults[number, y, x] += 10 ** run.rng.uniform(1.5, 3)
    assert run.score(run.coadd())["blemish"] < 1


def test_the_gaps_of_a_bright_crowd_are_not_taken_for_rings():
    run = run_with([], 2)
    run.sources += [runs.Source(*each, 2e3) for each in run.rng.uniform(-55, 55, (250, 2))]
    image = run.coadd()
    is_middle = np.zeros(image.shape, bool)
    is_middle[len(is_middle) // 2, len(is_middle) // 2] = True
    assert not ringing(image.data, image.uncertainty.array, ~image.mask, is_middle, image.psf, USUAL).any()


def test_a_cosmic_ray_beside_a_saturated_star_flags_no_more_than_its_core():
    run = run_with([runs.saturation], 1)
    star = run.sources[-1]
    x, y = np.rint(run.on_frame(0, star.east, star.north)).astype(int)
    run.faults[0, y + 4, x : x + 3] = 0.8 * run.full_well
    assert np.mean(run.coadd().meta["dq"] & Flag.SATURATED > 0) < 0.03


def test_threads_change_no_bit_of_a_cleaned_coadd():
    run = run_with([runs.cosmic_rays, runs.variable], 2)
    one, three = (run.coadd(threads=threads, SKYTILE=4.5) for threads in (1, 3))
    assert np.array_equal(one.data, three.data)
    assert np.array_equal(one.uncertainty.array, three.uncertainty.array)


def test_further_turns_of_the_fit_leave_less_of_a_saturated_galaxy_unexplained(monkeypatch):
    run = run_with([], 1)
    run.sources.append(runs.Source(*run.free_position(), 3e6, run.disc(2)))
    run.full_well = 3e4
    with_them = np.count_nonzero(run.coadd().meta["dq"] & Flag.POOR_PSF)
    monkeypatch.setattr(SceneFit, "_converge", nothing)
    assert np.count_nonzero(run.coadd().meta["dq"] & Flag.POOR_PSF) > 1.2 * with_them


def hits_on_galaxies_under_a_sharp_psf(seed):
    """Four frames count, and the PSF is about one pixel wide, as in Roman's Y106."""
    run = run_with([], seed)
    sharp = galsim.Convolve(galsim.Airy(0.9, obscuration=0.3), galsim.Pixel(1))
    psf = sharp.drawImage(bounds=run.psf.bounds, scale=1 / runs.FINE, method="no_pixel")
    run.psf, run.sigma = psf / psf.array.sum(), 0.9
    run.noises[4:] = 30
    for number, source in enumerate(run.sources):
        source.profile = run.disc(run.rng.uniform(1, 3))
        runs.add_track(
            run, number % 4, *(run.on_frame(number % 4, source.east, source.north) + run.rng.normal(0, 1, 2))
        )
    return run


def test_few_hits_on_galaxies_pass_for_variables_under_a_sharp_psf(monkeypatch):
    run = hits_on_galaxies_under_a_sharp_psf(1)

    def variables():
        flags = run.coadd(OUTMAPS="Q", SKYMAXITER=3).meta["dq"]  # only the cleaning matters here
        return ndimage.label(flags & Flag.VARIABLE)[1]

    assert variables() <= 1
    with monkeypatch.context() as patch:
        patch.setattr(SceneFit, "_try_steady", nothing)
        assert variables() > 2
    monkeypatch.setattr("mpimcom.model.tile.variables._WINGS", 0)
    assert variables() > 2


def test_levels_that_are_not_to_be_corrected_reject_no_pixel():
    run = run_with([], 2)
    run.faults += np.linspace(-8, 8, run.count)[:, None, None]
    assert not run.coadd(BACKGROUND=20, CLEAN="weights,outliers").meta["dq"].any()


def test_a_saturated_cosmic_ray_flags_no_halo():
    run = run_with([], 2)
    run.full_well = 5e3
    run.faults[0, 64, 64] = 1e4
    assert 0 < np.mean(run.coadd().meta["dq"] & Flag.SATURATED > 0) < 0.01


def test_one_long_exposure_among_very_short_ones_has_true_stars():
    run = run_with([], 2)
    run.noises[1:] = 60
    assert run.score(run.coadd())["blemish"] < 1


@pytest.mark.parametrize(("key", "value"), [("VARIABLECUT", 0.9), ("MODELERR", 0.5)])
def test_users_can_set_what_counts_as_a_variable(key, value):
    run = run_with([], 2)
    run.sources.append(runs.Source(0, 0, 1e4 * np.linspace(0.9, 1.1, run.count)))
    assert (run.coadd().meta["dq"] & Flag.VARIABLE).any()
    assert not (run.coadd(**{key: value}).meta["dq"] & Flag.VARIABLE).any()
