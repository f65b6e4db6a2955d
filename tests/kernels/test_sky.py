"""The Sky kernel on small periodic tiles, against dense matrices of the same equations."""

import gc
import weakref
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy.linalg import cho_factor, cho_solve

from mpimcom.kernels.sky import colours, coverage
from mpimcom.kernels.sky import tile as tile_module
from mpimcom.kernels.sky.basis import SkyBasis
from mpimcom.kernels.sky.coadd import Request, coadd_tile
from mpimcom.kernels.sky.cpu import Cpu
from mpimcom.kernels.sky.densities import DensityOperator, density_modes, fine_modes
from mpimcom.kernels.sky.maps import Combs, NoiseAndLeakage, coverage_map
from mpimcom.kernels.sky.modes import Modes, Waves, make_real
from mpimcom.kernels.sky.operator import SkyOperator, View, blended
from mpimcom.kernels.sky.solver import Stop, solve
from mpimcom.kernels.sky.tile import Tile
from mpimcom.kernels.sky.variation import POWERS, SAWTOOTH
from mpimcom.psf.lattice import Lattice
from mpimcom.stopwatch import Stopwatch
from mpimcom.workspace import Workspace
from tests.kernels.plain_backend import PlainBackend
from tests.support import error

NORM = 1 / (4 * np.pi * 0.95**2)
KAPPA = 6e-4 * NORM
COVERAGES = {
    "full": lambda e, x, y: x < 99,
    "chip gap": lambda e, x, y: (e < 3) | (np.abs(x) > 5),
    "two exposures": lambda e, x, y: (x < 99) & (e % 3 == 0),
    "one exposure": lambda e, x, y: (x < 99) & (e == 0),
    "hole": lambda e, x, y: np.hypot(x + 3, y - 2) > 6,
    "edge": lambda e, x, y: x + 0.2 * y < 2 * e - 3,
}


def gaussian(modes, sigma, shift=0.0):
    return np.exp(-2 * (np.pi * sigma) ** 2 * np.add.outer(modes.ky**2, modes.kx**2) - 2j * np.pi * shift * modes.kx)


def make_views(modes, coverage, terms):
    rng, views = np.random.default_rng(0), []
    for e in range(6):
        turn = 0.4 + 2.7 * (e // 3)
        grid = np.indices((90, 90)).reshape(2, -1) - 45 + rng.random((2, 1))
        xy = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]) @ grid
        xy = xy[:, (np.abs(xy) < modes.period / 2).all(0) & coverage(e, *xy) & (rng.random(8100) > 0.01)]
        series = [0.8 * gaussian(modes, 0.62) + 0.2 * gaussian(modes, 1.2, 0.4)]
        series += [0.02 * (gaussian(modes, 0.7, 0.1 * k) - series[0]) for k in range(1, terms)]
        views += [View(xy, np.array(series) * modes.soft_edge)] if xy.size else []
    return views


def dense(modes, views, x, y):
    """Return G, and Γ at some outputs, on the sky's values at a grid of points that samples the band."""
    side = modes.shape[0]
    nodes = (np.arange(side) - side // 2) * modes.period / side

    def rows(spectrum, at_x, at_y):
        whole = np.hstack([spectrum[::-1, :0:-1].conj(), spectrum])
        along_x, along_y = (np.exp(2j * np.pi * np.outer(at, modes.ky)) for at in (at_x, at_y))
        shifted = whole * along_y[:, :, None] * along_x[:, None, :]
        back = np.exp(-2j * np.pi * np.outer(modes.ky, nodes))
        return (back.T @ shifted @ back).real / (modes.period * side)

    # Multiplying by position, and cutting the product to the band.
    difference = np.subtract.outer(np.arange(side), np.arange(side))
    taps = sum(tap * ((difference == h).astype(float) - (difference == -h)) for h, tap in enumerate(SAWTOOTH, 1)) / 2j
    waves = np.exp(2j * np.pi * np.outer(nodes, modes.ky)) / np.sqrt(side)
    position = [np.linalg.matrix_power((waves @ taps @ waves.conj().T).real, power) for power in range(3)]
    g = [
        sum(position[b] @ rows(term, *view.xy) @ position[a] for term, (a, b) in zip(view.psf, POWERS))
        for view in views
    ]
    grid_x, grid_y = (values.ravel() for values in np.meshgrid(x, y))
    return np.concatenate(g).reshape(-1, side * side), rows(gaussian(modes, 0.95), grid_x, grid_y).reshape(
        -1, side * side
    )


def make_tile(modes, views, kappa=KAPPA, sigma=0.95, backend=None):
    tile = Tile(SkyOperator(modes, views, backend or Cpu(np.float32, Workspace())), gaussian(modes, sigma), kappa, 3000)
    tile.varying_views = views  # for the dense matrices
    return tile


def dense_prior(tile):
    """Pseudo-pixels at the nodes of the tile's grid, with its firmness as their weights."""
    modes, firmness = tile.modes, tile.coverage.firmness
    nodes = np.fft.fftfreq(len(firmness), 1 / modes.period)
    rows, columns = np.nonzero(firmness)
    density = sum(view.xy.shape[1] for view in tile.views) / modes.period**2
    psf = np.sqrt(tile.response / density * (1 - gaussian(modes, coverage._FREE_BLUR).real))
    seen = dense(modes, [View(np.array([nodes[columns], nodes[rows]]), psf[None])], nodes[:1], nodes[:1])[0]
    return seen.T @ (seen * firmness[rows, columns, None]) * (modes.period / len(firmness)) ** 2


def exact_rows(tile, x, with_prior=True):
    """Return each output's weights and its U/C."""
    g, target = dense(tile.modes, tile.varying_views, x, x)
    prior = dense_prior(tile) if with_prior and tile.coverage.firmness.any() else 0
    normal = g.T @ g
    skies = cho_solve(cho_factor(normal + prior + tile.kappa * np.eye(g.shape[1])), target.T).T
    return skies @ g.T, ((skies @ normal - target) ** 2).sum(1) / NORM


def coadd(tile, values, tolerance):
    solved = tile.fit(values, tolerance)
    return replace(solved, sky=solved.sky * tile.target)


def white_noise(views, seed=1):
    rng = np.random.default_rng(seed)
    return [rng.standard_normal(view.xy.shape[1]) for view in views]


@pytest.mark.slow
@pytest.mark.parametrize("name", COVERAGES)
def test_the_coadd_matches_a_dense_solve(name):
    modes, x = Modes(22.0, 20), np.linspace(-10, 10, 15)
    tile = make_tile(modes, make_views(modes, COVERAGES[name], 6))
    values = white_noise(tile.views)
    solved = coadd(tile, values, 5e-6)
    assert solved.converged and solved.iterations < 400
    assert error(Waves(modes, x, x).image(solved.sky).ravel(), exact_rows(tile, x)[0] @ np.concatenate(values)) < 1e-4


@pytest.mark.parametrize("name", COVERAGES)
def test_only_a_tile_with_a_hole_has_a_prior(name):
    modes = Modes(22.0, 20)
    tile = make_tile(modes, make_views(modes, COVERAGES[name], 1))
    assert tile.coverage.firmness.any() == (name in ("hole", "edge"))


@pytest.mark.slow
def test_the_prior_spares_the_psf_beyond_a_holes_rim():
    modes, x = Modes(26.0, 23), np.linspace(-12, 12, 25)
    tile = make_tile(modes, make_views(modes, COVERAGES["hole"], 1))
    beyond = np.hypot(*np.meshgrid(x + 3, x - 2)).ravel() - 6
    (weights, leakage), (free_weights, free_leakage) = (exact_rows(tile, x, each) for each in (True, False))
    assert leakage[beyond > 3].max() < 1e-5 and (leakage / free_leakage)[beyond > 5].max() < 1.5
    assert (weights**2).sum(1).max() < 0.01 * (free_weights**2).sum(1).max()


@pytest.mark.parametrize("name", ["hole", "edge"])
def test_holes_cost_a_bounded_number_of_steps(name):
    modes = Modes(60.0, 54)
    tile = make_tile(modes, make_views(modes, COVERAGES[name], 3))
    assert coadd(tile, white_noise(tile.views), 1e-4).iterations < {"hole": 50, "edge": 150}[name]


@pytest.mark.parametrize(("name", "most"), [("one exposure", 40), ("two exposures", 20)])
def test_the_polynomial_keeps_the_aliases_of_thin_coverage(name, most):
    """With the diagonal alias cut off its density, one exposure took 400 steps."""
    modes = Modes(60.0, 54)
    tile = make_tile(modes, make_views(modes, COVERAGES[name], 1))
    assert coadd(tile, white_noise(tile.views), 1e-4).iterations < most


@pytest.mark.slow
@pytest.mark.parametrize("name", ["full", "chip gap", "hole"])
def test_the_total_weight_is_the_coadd_of_ones(name):
    modes, x = Modes(22.0, 20), np.linspace(-10, 10, 15)
    tile = make_tile(modes, make_views(modes, COVERAGES[name], 3))
    total = Waves(modes, x, x).image(tile.total_weight(1e-7).sky).ravel()
    has_data = COVERAGES[name](0, *np.meshgrid(x, x)).ravel()
    assert np.abs(total - exact_rows(tile, x)[0].sum(1))[has_data].max() < 1e-4


def test_a_plain_back_end_gives_the_same_coadd_and_maps():
    modes, x = Modes(16.0, 14), np.linspace(-6, 6, 9)
    views = make_views(modes, lambda e, x, y: np.hypot(x, y) > 3, 6)
    found = []
    for backend in (Cpu(np.float64, Workspace()), PlainBackend()):
        tile = make_tile(modes, views, backend=backend)
        probed = Combs(tile, 1).probe(0)
        image = Waves(modes, x, x).image(coadd(tile, white_noise(views), 1e-6).sky)
        found.append((image, probed.noise, probed.leakage, coverage_map(tile, x, x)))
    assert error(*(each[0] for each in found)) < 2e-5
    assert all(error(*pair) < 1e-3 for pair in zip(*found))


def test_the_density_operator_is_the_exact_one_where_psfs_are_alike():
    modes, rng = Modes(30.0, 30), np.random.default_rng(2)
    views = [
        View(view.xy, view.psf * gain, gain)
        for view, gain in zip(make_views(modes, COVERAGES["edge"], 1), rng.uniform(0.5, 2, 6))
    ]
    backend = Cpu(np.float64, Workspace())
    sky, fine = (
        backend.put_modes(np.fft.fftshift(np.fft.rfft2(rng.standard_normal((61, 61))), 0)),
        fine_modes(modes, 60),
    )
    exact = SkyOperator(modes, views, backend).normal(sky)
    pairs = [blended(views[:2]), blended(views[2:])]
    densities = [density_modes(fine, view, backend) for view in pairs]
    assert error(DensityOperator(modes, pairs, fine, densities, 30, backend).normal(sky), exact) < 1e-3
    assert error(SkyOperator(modes, [blended(views)], backend).normal(sky), exact) < 1e-5


@pytest.mark.parametrize("name", COVERAGES)
def test_the_polynomial_is_symmetric_and_positive_and_shortens_the_solve(name):
    modes, rng = Modes(40.0, 36), np.random.default_rng(5)
    tile = make_tile(modes, make_views(modes, COVERAGES[name], 3), backend=Cpu(np.float64, Workspace()))
    dot, equations = tile.backend.dot, tile.equations
    a, b = (tile.backend.put_modes(make_real(rng.standard_normal((73, 74)).view(complex))) for _ in range(2))
    assert dot(a, equations.precondition(b)) == pytest.approx(dot(b, equations.precondition(a)), rel=1e-6)
    assert dot(a, equations.precondition(a)) > 0
    rhs, stop = tile.operator.transposed(white_noise(tile.views)), Stop(tile.size, 1e-5, True, 3000)
    plain = replace(equations, precondition=partial(tile.backend.scaled, tile.backend.put_factors(tile.diagonal)))
    short, long = (solve(each, rhs.copy(), stop) for each in (equations, plain))
    assert short.iterations < 0.5 * long.iterations and tile.size(short.sky - long.sky) < 1e-4 * tile.size(long.sky)


@pytest.mark.parametrize("kappa", [KAPPA, KAPPA / 60])
def test_the_rough_equations_give_the_exact_ones_maps(kappa):
    """U comes from modes as faint as κ. With those cut off it was 2 dB too low."""
    modes, x = Modes(40.0, 44), np.linspace(-18, 18, 20)
    tiles = [make_tile(modes, make_views(modes, COVERAGES["full"], 1), kappa) for _ in range(2)]
    tiles[1]._density_operator = tiles[1].operator
    rough, exact = (
        np.array(combs.maps([combs.probe(k) for k in range(combs.count)], x, x, NORM))
        for combs in (Combs(tile, 1) for tile in tiles)
    )
    noise, leakage = rough.mean((1, 2)) / exact.mean((1, 2))
    assert abs(noise - 1) < 0.01 and abs(10 * np.log10(leakage)) < 0.4


def test_the_transpose_is_exact():
    modes, rng = Modes(22.0, 20), np.random.default_rng(2)
    views = make_views(modes, COVERAGES["full"], 6)
    operator = SkyOperator(modes, views, Cpu(np.float64, Workspace()))
    sky = np.fft.fftshift(np.fft.rfft2(rng.standard_normal((41, 41))), 0)
    pixels = [rng.standard_normal(view.xy.shape[1]) for view in views]
    forward = sum(a @ b for a, b in zip(operator.forward(operator.backend.put_modes(sky)), pixels))
    back = operator.backend.get_modes(operator.transposed(pixels))
    assert ((sky.conj() * back).real @ modes.multiplicity).sum() == pytest.approx(forward, rel=1e-7)


@pytest.mark.parametrize("name", ["full", "hole"])
def test_the_coadd_is_linear_in_any_units(name):
    modes, rng = Modes(40.0, 36), np.random.default_rng(3)
    views = make_views(modes, COVERAGES[name], 3)
    tile = make_tile(modes, views)
    noise = [rng.standard_normal(view.xy.shape[1]) for view in views]
    star = [30 * np.exp(-((view.xy - 9) ** 2).sum(0)) for view in views]
    outputs = Waves(modes, *[np.linspace(-19, 19, 60)] * 2, np.complex128)
    a, b, both = (
        outputs.image(coadd(tile, v, 5e-6).sky) for v in (noise, star, [1e-30 * (n + s) for n, s in zip(noise, star)])
    )
    assert error(1e30 * both, a + b) < 1e-4
    assert not coadd(tile, [0 * n for n in noise], 5e-6).sky.any()


def test_a_layer_has_the_same_bits_beside_a_like_one():
    """Sheared layers must be solved alike. Their errors then cancel in the shear's bias."""
    modes, x = Modes(40.0, 36), np.linspace(-19, 19, 60)
    tile = make_tile(modes, make_views(modes, COVERAGES["chip gap"], 3))
    values = [
        np.array([np.exp(-np.hypot(view.xy[0] * g, view.xy[1] / g) / 3) for g in (1, 1.02)], np.float32)
        for view in tile.views
    ]

    def images(layers):
        request = Request(x, x, "", NORM, [1e-4] * len(layers), 0)
        return coadd_tile(tile, [part[layers] for part in values], request, map, Stopwatch(), lambda _: None).images

    assert np.array_equal(images([0, 1]), [*images([0]), *images([1])])


@pytest.mark.parametrize(
    "is_rough, tolerance, spared", [(True, 0.1, 1), (False, 0.1, 0), (True, 1e-4, 0), (False, 1e-3, 0)]
)
def test_only_a_short_rough_solve_guesses_its_last_step(is_rough, tolerance, spared):
    modes, products = Modes(40.0, 36), []
    tile = make_tile(modes, make_views(modes, COVERAGES["full"], 1))
    counted = replace(tile.equations, apply=lambda *given: products.append(1) or tile.equations.apply(*given))
    rhs = tile.operator.transposed(white_noise(tile.views))
    solved = solve(counted, rhs.copy(), Stop(tile.size, tolerance, True, 100, is_rough=is_rough))
    exact = solve(tile.equations, rhs, Stop(tile.size, 1e-6, True, 100)).sky
    assert len(products) == solved.iterations - spared
    assert tile.size(solved.sky - exact) < 2 * tolerance * tile.size(exact)


def test_a_fixed_number_of_steps_ends_at_the_best_point_on_the_last():
    """The cleaning's model needs that: a guessed step leaves larger ripples round a bright star."""
    modes = Modes(40.0, 36)
    tile = make_tile(modes, make_views(modes, COVERAGES["chip gap"], 1))
    rhs, dot = tile.operator.transposed(white_noise(tile.views)), tile.backend.dot
    before, after = (solve(tile.equations, rhs.copy(), Stop.after(steps)).sky for steps in (2, 3))
    slopes = [dot(after - before, rhs - tile.equations.apply(sky, 0.0)) for sky in (before, after)]
    assert abs(slopes[1]) < 1e-3 * abs(slopes[0])


def test_rounding_beside_a_bright_star_does_not_hold_up_the_solver():
    """Undersampled, and with a low κ. Rounding once fed modes of no real sky, which took thousands of steps."""
    modes, rng = Modes(40.0, 44), np.random.default_rng(4)
    views = [View(view.xy, view.psf.astype(np.complex64)) for view in make_views(modes, COVERAGES["full"], 3)]
    values = [rng.standard_normal(view.xy.shape[1]) for view in views]
    tile = make_tile(modes, views, KAPPA / 3, 0.85)
    rhs = tile.backend.get_modes(tile.operator.transposed(values))
    rhs[:, 0] += 1e-4j * np.abs(rhs[:, 0]).max() * np.cos(np.arange(-44, 45))  # such a part, as rounding leaves it
    equations, stop = tile.equations, Stop(tile.size, 1e-5, True, 3000)
    plain, spoilt = (
        solve(equations, each, stop) for each in (tile.operator.transposed(values), tile.backend.put_modes(rhs))
    )
    assert spoilt.iterations <= plain.iterations + 2 and error(spoilt.sky, plain.sky) < 1e-3


@pytest.mark.slow
def test_maps_match_exact_values_over_stamps():
    modes, x = Modes(34.0, 31), (np.arange(48) - 23.5) * 34 / 48  # 3 × 3 stamps of 1.25″
    limits = {KAPPA: 0.04, KAPPA / 30: 0.09}  # as the manual states them
    noise_errors, leakage_errors = ({kappa: [] for kappa in limits} for _ in range(2))

    def by_stamp(image):
        return image.reshape(3, 16, 3, 16).mean((1, 3)).ravel()

    for name, covers in COVERAGES.items():
        tiles = [make_tile(modes, make_views(modes, covers, 3), kappa) for kappa in limits]
        g, target = dense(modes, tiles[0].varying_views, x, x)
        normal, prior = g.T @ g, dense_prior(tiles[0]) if tiles[0].coverage.firmness.any() else 0
        for tile in tiles:
            skies = cho_solve(cho_factor(normal + prior + tile.kappa * np.eye(len(normal))), target.T).T
            reached = target - tile.kappa * skies - (skies @ prior if np.ndim(prior) else 0)  # skies @ normal
            combs = Combs(tile, 1)
            noise, leakage = combs.maps([combs.probe(k) for k in range(combs.count)], x, x, NORM)
            exact = by_stamp(((reached - target) ** 2).sum(1)) / NORM
            noise_errors[tile.kappa] += [*np.abs(by_stamp(noise) / by_stamp((reached * skies).sum(1)) - 1)]
            leakage_errors[tile.kappa] += [*np.abs(10 * np.log10(by_stamp(leakage) / exact))]
            if name == "hole":
                covered = coverage_map(tile, x, x)
                assert leakage[26, 19] > 0.5 and leakage[45, 45] < 1e-4
                assert covered[26, 19] == 0 and covered[40, 40] > 5.8
    for kappa, limit in limits.items():
        noise, leakage = (np.percentile(errors[kappa], 90) for errors in (noise_errors, leakage_errors))
        print(f"90th percentiles at κ/C = {kappa / NORM:.0e}: Σ {noise:.1%}, U/C {leakage:.2f} dB")
        assert noise < limit and leakage < 1.3


def test_one_exposure_keeps_its_psfs_variation_for_long_enough():
    """Its solution magnifies the operator's error. With the variation dropped as soon as under six, it is 5e-3 off."""
    modes = Modes(22.0, 20)
    tile = make_tile(modes, make_views(modes, COVERAGES["one exposure"], 6))
    rough, exact = (coadd(tile, white_noise(tile.views), tolerance).sky for tolerance in (1e-4, 1e-7))
    assert error(rough, exact) < 1.5e-3


def test_a_few_pixels_in_an_empty_tile_are_solved_for_in_float32():
    """Their density is a thousand times the mean, and the polynomial's powers of that must not underflow."""
    modes, x = Modes(80.0, 72), np.linspace(-1, 1, 5)
    views = make_views(modes, lambda e, x, y: np.hypot(x, y) < 2, 1)
    tiles = (make_tile(modes, views, backend=Cpu(dtype, Workspace())) for dtype in (np.float32, np.float64))
    single, double = (coadd(tile, white_noise(views), 1e-4) for tile in tiles)
    assert single.converged and error(*(Waves(modes, x, x).image(each.sky) for each in (single, double))) < 1e-2


def test_a_combs_transform_is_the_sum_over_its_teeth():
    modes = Modes(22.0, 20)
    combs = Combs(make_tile(modes, make_views(modes, COVERAGES["full"], 1)), 1)
    x, y, signs = combs.positions[1::2], combs.positions[::2], np.random.default_rng(0).choice([-1.0, 1.0], (5, 5))
    wanted = Waves(modes, x, y).transform(signs) * gaussian(modes, 0.95) / modes.period
    assert error(combs._transform(signs, x[0], y[0]), wanted) < 1e-5


def test_the_coverage_counts_the_exposures():
    modes, x = Modes(60.0, 54), np.array([-20.0, 0, 20])
    tile = make_tile(modes, make_views(modes, COVERAGES["chip gap"], 1))
    assert coverage_map(tile, x, np.arange(-20.0, 20)).mean(0) == pytest.approx([6, 3, 6], rel=0.02)


@pytest.mark.parametrize("name", ["full", "two exposures"])
def test_the_reached_psfs_are_those_of_a_full_solve(name, monkeypatch):
    modes, offsets = Modes(80.0, 72), np.linspace(-4, 4, 17)
    tile = make_tile(modes, make_views(modes, COVERAGES[name], 1))
    widened = [gaussian(modes, 0.66 + 0.01 * k) - gaussian(modes, 0.62) for k in range(len(tile.views))]
    changes = [(np.array([each, 0.1 * each]) * modes.soft_edge).astype(np.complex64) for each in widened]
    quick = colours.reached_psfs(tile, changes, 66.0, offsets)
    monkeypatch.setattr(colours, "solve", lambda equations, rhs, stop: solve(equations, rhs, Stop.after(40)))
    full = colours.reached_psfs(tile, changes, 66.0, offsets)
    assert error(quick, full) < 5e-3 and error(quick[:, :, 0], full[:, :, 0]) < 0.2


def test_a_rough_transform_is_neither_cut_nor_normalised():
    basis, turn = SkyBasis(Lattice(8, 8, True, True), 40.0, [1.0], []), np.array([[0.8, 0.6], [-0.6, 0.8]])
    wide, narrow = (np.exp(-0.5 * ((np.arange(161) - 80) / (8 * sigma)) ** 2) for sigma in (1.5, 0.7))
    change = np.outer(wide, wide) / wide.sum() ** 2 - np.outer(narrow, narrow) / narrow.sum() ** 2
    wanted = (gaussian(basis.modes, 1.5) - gaussian(basis.modes, 0.7)) * basis.modes.soft_edge
    assert error(basis.rough_transform(change, turn), wanted) < 1e-5


def test_a_tile_is_freed_as_soon_as_it_is_dropped():
    modes = Modes(22.0, 20)
    tile = make_tile(modes, make_views(modes, COVERAGES["hole"], 3))
    coadd(tile, white_noise(tile.views), 1e-2), Combs(tile, 1).probe(0)
    gc.disable()
    try:
        alive, tile = weakref.ref(tile), None
        assert alive() is None
    finally:
        gc.enable()


def test_the_rough_image_is_the_exact_one():
    modes, x, y = Modes(22.0, 20), np.linspace(-13, 9, 17), np.linspace(-4, 12, 11)
    tile = make_tile(modes, make_views(modes, COVERAGES["full"], 1))
    sky = coadd(tile, white_noise(tile.views), 1e-2).sky
    assert error(tile.rough_image(sky, x, y), Waves(modes, x, y).image(sky)) < 1e-4


@pytest.mark.parametrize(("spike", "is_sparse"), [(0, True), (1e-4, False)])
def test_only_a_smooth_psf_is_transformed_from_a_sparser_lattice(spike, is_sparse):
    basis, turn = SkyBasis(Lattice(24, 8), 40.0, [1.0], []), np.array([[0.8, 0.6], [-0.6, 0.8]])
    line = np.exp(-0.5 * ((np.arange(161) - 80) / 5.6) ** 2)
    psf = np.outer(line, line) / line.sum() ** 2
    psf[70, 95] += spike
    transform = basis.quickest(psf, turn, False)
    assert (transform != basis._transform) == is_sparse
    assert error(transform(psf, turn), gaussian(basis.modes, 0.7) * basis.modes.soft_edge) < 1e-5 + 2 * spike


def seeing_limited(modes, sigmas, coverage):
    """Exposures with Gaussian PSFs of some widths."""
    views = make_views(modes, coverage, 1)
    return [View(view.xy, (gaussian(modes, sigma) * modes.soft_edge)[None]) for view, sigma in zip(views, sigmas)]


@pytest.mark.parametrize("has_hole", [False, True])
def test_the_noise_map_of_a_wide_target_is_as_even_as_the_coverage(has_hole):
    """Probes that are spaced for Roman's PSF share their weights, and scatter by a third."""
    modes, x, norm = Modes(60.0, 24), np.linspace(-28, 28, 40), 1 / (4 * np.pi * 2.3**2)
    views = seeing_limited(modes, [2.2] * 6, lambda e, x, y: np.hypot(x + 20, y + 20) > 4 * has_hole)
    tile = make_tile(modes, views, 2e-4 * norm, sigma=2.3)
    combs = NoiseAndLeakage(tile, 1)
    noise, leakage = combs.maps([combs.probe(k) for k in range(combs.count)], x, x, norm)
    exact = (modes.norm(tile.target * np.sqrt(tile.response) * tile.diagonal) / modes.period) ** 2
    far_from_hole = noise[20:34, 20:34] / exact
    assert np.std(far_from_hole) < 0.05
    assert np.mean(far_from_hole) == pytest.approx(1, abs=0.04)
    assert np.isfinite(noise).all()
    assert (leakage.max() > 0.01) == has_hole


def test_a_sharp_exposure_that_covers_half_of_a_tile_is_preconditioned_apart(monkeypatch):
    modes = Modes(60.0, 33)
    views = seeing_limited(modes, [1.4, 2.2, 2.3, 2.4, 2.5, 2.6], lambda e, x, y: (e > 0) | (x < 0))
    solved = []
    for share in (tile_module._MEAN_SERVES, 0):
        monkeypatch.setattr(tile_module, "_MEAN_SERVES", share)
        tile = make_tile(modes, views, KAPPA / 20, sigma=2.2)
        solved.append(coadd(tile, white_noise(views), 1e-4))
    apart, together = solved
    assert apart.iterations < 0.8 * together.iterations
    assert error(apart.sky, together.sky) < 1e-3
