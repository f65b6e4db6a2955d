"""The compiled filters against scipy's and numpy's."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from mpimcom.coadding.spreading import InputMean, near
from mpimcom.model.filters import box_greatest, box_mean, gaussian_mean, median_of_nine, sort_layers, taken

SEEDED = settings(max_examples=40, deadline=None, derandomize=True)


@SEEDED
@given(st.integers(1, 40), st.integers(1, 40), st.integers(0, 9))
def test_filters_match_scipys(height, width, reach):
    image, side = np.random.default_rng(reach).standard_normal((height, width)).astype(np.float32), 2 * reach + 1
    assert np.allclose(box_mean(image, side), ndimage.uniform_filter(image, side, mode="constant"), atol=1e-6)
    smooth = ndimage.gaussian_filter(image, 1.5, mode="constant", radius=reach)
    assert np.allclose(gaussian_mean(image, 1.5, reach), smooth, atol=1e-6)
    assert np.array_equal(box_greatest(image, side), ndimage.maximum_filter(image, side, mode="nearest"))
    assert np.array_equal(median_of_nine(image), ndimage.median_filter(image, 3))


@SEEDED
@given(st.integers(1, 160), st.integers(1, 600))
def test_layers_of_any_depth_are_sorted(depth, places):
    layers = np.random.default_rng(depth).choice([-np.inf, np.inf, *range(50)], (depth, places)).astype(np.float32)
    assert np.array_equal(sort_layers(layers.copy()), np.sort(layers, axis=0))


def test_a_negative_place_is_absent():
    assert taken(np.array([[1, 2], [3, 4]]), np.array([3, -1, 0], np.int32), 9).tolist() == [4, 9, 1]


@SEEDED
@given(st.floats(0.3, 12), st.integers(0, 30))
def test_nearness_is_a_circle(radius, count):
    xy, (rows, columns) = np.random.default_rng(count).uniform(-15, 45, (2, count)), np.indices((25, 30))
    distances = np.hypot(columns[..., None] - xy[0], rows[..., None] - xy[1])
    assert np.array_equal(near(xy, radius, (25, 30)), (distances <= radius).any(-1))


@SEEDED
@given(st.floats(0.1, 1.5))
def test_the_input_variance_is_a_mean_under_a_bell(native_per_pixel):
    rng, (rows, columns), sigma = np.random.default_rng(0), np.indices((25, 30)), max(0.45 / native_per_pixel, 0.5)
    found, sums = InputMean((25, 30), native_per_pixel), np.zeros((2, 25, 30))
    for background, weight in (2.0, 0.5), (1.0, 3.0):
        xy, ratios = rng.uniform(-20, 50, (2, 8000)), rng.uniform(1, 5, 8000).astype(np.float32)
        found.add(xy, ratios * np.float32(background), weight)
        along_x, along_y = ((line - at[:, None]) / sigma for line, at in zip((columns[0], rows[:, 0]), xy))
        along_x, along_y = ((1 + each**2 / 16) ** -8 * (np.abs(each) <= 3.4) for each in (along_x, along_y))
        sums += [(along_y.T * weight * values) @ along_x for values in (ratios * background, 1)]
    assert np.allclose(found.image(), sums[0] / sums[1], rtol=1e-3)
