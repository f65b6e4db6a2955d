"""The processor's back end against the plain one, on grids and bands of any size."""

import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from mpimcom.kernels.sky.cpu import Cpu
from mpimcom.kernels.sky.modes import grid_size, make_real, modes_for
from mpimcom.workspace import Workspace
from tests.kernels.plain_backend import PlainBackend
from tests.support import error

WORKSPACE = Workspace()  # shared, so that each case meets what the last one left in the buffers


def random_modes(rng, terms, highest):
    values = rng.standard_normal((terms, 2 * highest + 1, 2 * highest + 2)).view(complex)
    return np.array([make_real(each) for each in values])


def everything(backend, seed, highest, narrower, size):
    rng, put, get = np.random.default_rng(seed), backend.put_modes, backend.get_modes
    factors, sky, sums = (put(random_modes(rng, 1, each)) for each in (highest, highest + 2, highest + 2))
    narrower = max(narrower, 3)  # one mode alone may nearly vanish, and have no scale for its error
    reals = backend.put_factors(random_modes(rng, 1, narrower)[0].real)
    more, series, more_sums = (put(random_modes(rng, 3, narrower + wider), reals, narrower) for wider in (9, 0, 1))
    xy = np.hstack([rng.uniform(-3.5, 3.5, (2, 200)), [[-3.5, 3.4999999, -3.5], [-3.5, 3.4999999, 3.4999999]]])
    xy = xy[:, np.abs(xy[1]) > 3 * (seed % 2)]  # so that some strips have no pixels
    places, pixels = backend.place(xy, 7.0, size), backend.put(rng.standard_normal(xy.shape[1]))
    weights, products = backend.weights(rng.random((size, size))), [(factors, sky), (more, series)]
    found = {"image": backend.image(size, products), "scaled": get(backend.scaled(reals, sky[0]))}
    found["squares"] = np.array(backend.weighted_squares(factors[0], weights, sky[0])) ** 0.5
    found["own squares"] = np.array(backend.weighted_squares(more[0], backend.image_weights(size, products), sky[0]))
    found["own squares"] **= 0.25
    backend.add_weighted(factors[0], weights, sky[0], sums[0])
    backend.add_scaled(reals, sky[0], sums[0])
    backend.combine(sums[0], 0.5, (2.0, sky[0]), (-0.25, sky[0].copy()))
    found["weighted"] = get(sums[0])
    for axis in (0, 1):
        backend.add_times_position(series[axis], axis, more_sums[axis])
        found[f"position {axis}"] = get(more_sums[axis])
    found["norm"] = np.array([backend.dot(more_sums[0], more_sums[0]) ** 0.5])
    found["real"] = get(backend.make_real(put(1j * get(sky[0]) + get(sums[0]))))
    found["sampled"] = backend.sample(products, places)
    backend.spread(pixels, places, [(factors, sums), (more, more_sums)])
    found["spread"] = np.array([get(each) for each in more_sums])
    for each in (pixels, None):
        backend.resample(products, places, each, [(factors, sums)])
    return found | {"resampled": get(sums[0])}


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(3, 90), st.floats(0, 1), st.integers(0, 40), st.sampled_from([np.float32, np.float64]))
@example(15, 1.0, 0, np.float32)
@example(47, 0.5, 0, np.float64)
@example(16, 0.0, 24, np.float64)
def test_every_operation_matches_the_plain_back_end(highest, share, spare, dtype):
    sizes = highest, int(share * highest), grid_size(highest + spare)
    fast, plain = (everything(each, spare, *sizes) for each in (Cpu(dtype, WORKSPACE), PlainBackend()))
    for name, values in plain.items():
        uses_table = name in ("sampled", "spread", "resampled")
        assert error(fast[name], values) < (2e-5 if uses_table else 20 * np.finfo(dtype).eps), name


@pytest.mark.long
def test_vectors_of_the_other_width_match_too(tmp_path):
    """LLVM builds wide vectors from narrow ones, so both widths can be run on any processor."""
    flip = "import sys, pytest; from mpimcom import simd; simd.HAS_WIDE_VECTORS ^= True; sys.exit(pytest.main())"
    command = [sys.executable, "-c", flip, "-q", "-p", "no:cacheprovider", __file__, "-k", "every_operation"]
    given = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(command, env=given, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout


@given(st.integers(1, 3000))
@settings(deadline=None, derandomize=True)
def test_a_band_fits_its_grid_and_gives_up_little_for_it(highest):
    modes = modes_for(100.0, highest)
    assert 0.99 * highest <= modes.highest <= highest
    assert 2 * modes.highest < modes.grid_size <= max(2.6 * highest, 24)
