"""Each fast path against the paper's equations, written out plainly."""

import numpy as np
import pytest
from scipy.signal import correlate

from mpimcom.coadding.reading import BlockInputs, load_exposure
from mpimcom.coadding.stamps.work import StampWork
from mpimcom.kernels.stamps import thin_product
from mpimcom.kernels.stamps.cholesky import solve_cholesky
from mpimcom.kernels.stamps.eigen import diagonalise, solve_eigen
from mpimcom.kernels.stamps.empirical import solve_empirical_checked
from mpimcom.kernels.stamps.iterative import solve_iterative
from mpimcom.kernels.stamps.search import Goal
from mpimcom.kernels.stamps.submatrices import group_of, group_stamps
from mpimcom.parallel.stopping import Stopper
from mpimcom.parallel.team import Team
from mpimcom.parallel.workers import Workers
from mpimcom.planning.recipes import recipe_of
from mpimcom.planning.survey import find_footprints, survey
from mpimcom.psf.interpolate import interpolate_grid
from mpimcom.workspace import Workspace
from tests.support import error


def build(runs, **changes):
    config = runs.config(**changes)
    (plan,) = survey(recipe_of(config), find_footprints(config, Team(), Stopper()), [0], Team())
    inputs = BlockInputs(
        plan.recipe, plan.geometry, [load_exposure(plan.recipe, plan.geometry, each) for each in plan.footprints]
    )
    work, items = StampWork(plan.geometry, inputs, Workers()), {}

    def fetch(key):
        if key not in items:
            items[key] = np.full(work.item(key).size, np.nan)
            work.make(key, fetch, items[key])
        return items[key]

    return work, work.builder.systems(work.select([(0, 0), (0, 1)]), *work.builder.gather(work.tasks[0], fetch), 0)


@pytest.fixture
def systems(runs):
    return build(runs)[1]


def quality(system, weights):
    a, b = system.dense(), system.flat_b.T
    return 1 - (weights * (2 * b - weights @ a)).sum(1) / system.norm, (weights**2).sum(1)


def dense_weights(system, kappa):
    return np.linalg.solve(system.dense() + kappa * np.eye(len(system)), system.flat_b).T


def assert_matches(solution, system, weights, signal=2e-6, leakage=1e-8, noise=1e-4):
    for got, want in zip(solution.signals, (weights @ system.selection.signals()).T):
        assert error(got, want) < signal
    np.testing.assert_allclose(solution.leakage, quality(system, weights)[0], atol=leakage)
    np.testing.assert_allclose(solution.noise, quality(system, weights)[1], rtol=noise)


def distances(system):
    (x, y), outputs = system.selection.pixels.xy, system.selection.outputs
    return np.hypot(x - np.tile(outputs.columns, 16)[:, None], y - np.repeat(outputs.rows, 16)[:, None])


def test_a_and_b_follow_their_definitions(runs):
    work, (_, system) = build(runs, FLATPEN=1e-4)
    builder, pixels, rng = work.builder, system.selection.pixels, np.random.default_rng(0)
    a = system.dense()

    def psf(i):
        group = group_of(tuple(np.floor((pixels.xy[::-1, i] + 0.5) / 12).astype(int)))
        sample = builder.lattice.sample(
            *builder.inputs.psfs[pixels.exposure[i]].at(24 * group[1] - 0.5, 24 * group[0] - 0.5)
        )
        return sample, len(work.pixels.present(group_stamps(group)))

    def overlap(first, second, lag):
        x, y = lag[:, None] * builder.samples_per_pixel + len(first) // 2
        return interpolate_grid(correlate(first, second, "same"), x, y)[0, 0]

    np.testing.assert_allclose(a, a.T, atol=1e-15)
    for i, j, output in rng.integers(0, [len(a), len(a), 256], (60, 3)):
        (first, count_i), (second, count_j) = psf(i), psf(j)
        penalty = 1e-4 * ((pixels.exposure[i] == pixels.exposure[j]) - 1 / np.sqrt(count_i * count_j))
        assert a[i, j] == pytest.approx(
            overlap(first, second, pixels.xy[:, i] - pixels.xy[:, j]) + penalty, abs=1e-8 * a.max()
        )
        lag = pixels.xy[:, i] - [10 + output % 16, -2 + output // 16]
        assert system.flat_b[i, output] == pytest.approx(
            overlap(first, work.recipe.targets.sampled()[0], lag), abs=1e-8 * a.max()
        )


def test_selection_is_a_rounded_square(runs):
    work, (system, _) = build(runs)
    everything = work.pixels.take(work.pixels.area).xy
    outside = np.hypot(*np.maximum(np.abs(everything - 5.5) - 6, 0))
    assert sorted(system.selection.pixels.xy[0]) == sorted(everything[0, outside < 0.45 / 0.04])


def test_cholesky_matches_a_dense_solve(systems):
    assert systems[1].selection.shared > len(systems[1]) / 3
    for system, solution in zip(systems, solve_cholesky(systems, Goal((5e-4,)), Workspace(), mixed=False)):
        assert_matches(solution, system, dense_weights(system, 5e-4 * system.norm), leakage=2e-8)


@pytest.mark.parametrize("kappa, in_float32", [(5e-4, False), (2e-2, True)])
def test_mixed_precision_keeps_leakage_within_a_fiftieth_of_a_dex(systems, kappa, in_float32):
    errors = []
    for system, solution in zip(systems, solve_cholesky(systems, Goal((kappa,)), Workspace())):
        weights = dense_weights(system, kappa * system.norm)
        assert not (in_float32 and solution.events["float64_fallbacks"])
        assert_matches(solution, system, weights, leakage=5e-7, noise=1e-3)
        errors.append(np.log10((solution.leakage + 3e-6) / (quality(system, weights)[0] + 3e-6)))
    assert np.percentile(np.abs(errors), 99) < 0.02


def test_float32_gives_way_on_a_hard_system(systems):
    for system, solution in zip(systems, solve_cholesky(systems, Goal((1e-6,)), Workspace())):
        assert solution.events["float64_fallbacks"] == 1
        assert_matches(solution, system, dense_weights(system, 1e-6 * system.norm), leakage=2e-8)


@pytest.mark.parametrize("kappa", [1e-6, 0.0])
def test_a_failed_factorisation_raises_the_diagonal(runs, kappa):
    systems = build(runs, NPIXPSF=10)[1]  # cutting the overlaps short makes A indefinite
    for system, solution in zip(systems, solve_cholesky(systems, Goal((kappa,)), Workspace())):
        lowest = np.linalg.eigvalsh(system.dense())[0]
        assert lowest < -1e-6 * system.norm and solution.events["raised_diagonals"] == 1
        assert solution.kappa[0] == pytest.approx(kappa * system.norm - lowest, rel=0.01)
        assert_matches(
            solution,
            system,
            dense_weights(system, solution.kappa[0]),
            leakage=1e-4 * np.abs(solution.leakage).max(),
            noise=1e-3,
        )


def test_eigen_and_cholesky_agree_at_one_kappa(systems):
    system = systems[0]
    eigen = solve_eigen(system, Goal((5e-4,)), diagonalise(system))
    assert_matches(eigen, system, dense_weights(system, 5e-4 * system.norm))
    assert error(solve_cholesky([system], Goal((5e-4,)), Workspace())[0].signals[1], eigen.signals[1]) < 2e-6


def test_leakage_rises_and_noise_falls_with_kappa(systems):
    solutions = [solve_cholesky(systems[:1], Goal((k,)), Workspace(), False)[0] for k in (1e-5, 1e-3, 1e-1)]
    assert (np.diff([each.leakage for each in solutions], axis=0) > 0).all()
    assert (np.diff([each.noise for each in solutions], axis=0) < 0).all()


@pytest.mark.parametrize("kernel", ["Eigen", "Cholesky"])
def test_the_search_stops_at_the_leakage_target(systems, kernel):
    system = systems[0]
    goal = Goal((1e-3, 1e-2, 1e-1, 1.0), leakage_target=2e-4, noise_ceiling=10)
    solution = (
        solve_eigen(system, goal, diagonalise(system))
        if kernel == "Eigen"
        else solve_cholesky([system], goal, Workspace())[0]
    )
    middle = 8 * 16 + 8
    assert solution.leakage[middle] == pytest.approx(2e-4, rel=3e-3)
    exact = dense_weights(system, solution.kappa[middle])
    assert solution.noise[middle] == pytest.approx((exact[middle] ** 2).sum(), rel=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("size", "width"), [(1, 1), (5, 9), (8, 21), (13, 40), (150, 100)])
def test_the_thin_product_adds_that_of_chosen_rows_and_columns(size, width, dtype):
    rng = np.random.default_rng(size)
    a, rows, columns = rng.standard_normal((160, 170)).astype(dtype), rng.permutation(160)[:size], np.arange(3, 170, 2)
    x, before = rng.standard_normal((columns.size, width)), rng.standard_normal((size, width))
    out = thin_product.widened(before, dtype)
    thin_product.add_product(a.ravel(), rows * 170, columns, thin_product.widened(x, dtype), out)
    assert np.allclose(out[:, :width], before + a[np.ix_(rows, columns)] @ x, atol=200 * np.finfo(dtype).eps)


@pytest.mark.parametrize("size", [1, 5, 8, 64, 150])
def test_the_symmetric_product_is_a_matrix_product(size):
    a, x = np.split(np.random.default_rng(size).standard_normal((size, size + 16)), [size], axis=1)
    a = a + a.T
    thin_product.symmetric_product(a, x.copy(), product := np.empty(x.shape))
    assert np.abs(product - a @ x).max() < 1e-13


def test_iterative_solves_each_pixels_own_circle(systems):
    system = systems[0]
    a, kappa = system.dense(), 1e-2 * system.norm
    weights = np.zeros_like(system.flat_b.T)
    for output, near in enumerate(distances(system) < 8):
        weights[output, near] = np.linalg.solve(
            a[np.ix_(near, near)] + kappa * np.eye(near.sum()), system.flat_b[near, output]
        )
    solution = solve_iterative(system, Goal((1e-2,)), 8.0, 1e-11, 2000, Workspace())
    assert not solution.events["unconverged"]
    assert_matches(solution, system, weights)
    assert solve_iterative(system, Goal((1e-2,)), 8.0, 1e-11, 2, Workspace()).events["unconverged"] == 256


def test_iterative_nodes_that_give_the_same_solution_still_mix(systems):
    single, nodes = (
        solve_iterative(systems[0], Goal(k), 8.0, 1e-2, 1, Workspace()) for k in ((1e-12,), (1e-12, 2e-12, 3e-12))
    )
    assert error(nodes.signals[1], single.signals[1]) < 1e-6


@pytest.mark.parametrize("radius", [5.0, 0.6])
def test_empirical_is_a_cone_and_zero_out_of_reach(runs, radius):
    system = build(runs, LAKERNEL="Empirical", INPAD=0.04 * radius)[1][0]
    weights = np.maximum(radius - distances(system), 0)
    reached = weights.any(1)
    assert reached.all() == (radius > 1)
    weights[reached] /= weights[reached].sum(1, keepdims=True)
    assert_matches(solve_empirical_checked(system, radius, Workspace()), system, weights)
