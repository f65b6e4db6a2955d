"""Where a block is short of exposures."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial import KDTree

from mpimcom.coadding.finishing import Finisher
from mpimcom.kernels.pixels import BlockPixels, ExposurePixels
from mpimcom.planning.recipes import recipe_of
from mpimcom.products.assembly import Findings
from mpimcom.products.maps import Flag
from mpimcom.recipe.areas import read_area


@pytest.mark.parametrize("side", [4, 12])
def test_gaps_and_thin_places_are_those_that_every_pixel_would_show(runs, side):
    config, rng = (
        runs.config(LAKERNEL="Sky", OUTSIZE=[120 // side, side, 0.04], FADE=1, OUTMAPS="Q"),
        np.random.default_rng(0),
    )
    geometry = config.geometry(0)
    area, exposures = read_area(recipe_of(config), geometry), []
    for _ in range(7):
        xy = (np.indices((70, 70)).reshape(2, -1) - 10 + rng.random((2, 1))) / geometry.native_per_pixel
        is_kept = area.scaled(side).holds(xy[1], xy[0]) & (rng.normal(size=2) @ (xy - 60) < 35)
        xy = xy[:, is_kept & (np.hypot(*(xy - 47.6)) > 8) & (rng.random(4900) > 0.05)]
        exposures.append(ExposurePixels.sort(xy, np.zeros((1, xy.shape[1]), "f4"), area, side))
    nothing = {"psfs": [], "records": [], "findings": Findings()}
    nothing |= {"saturated_xy": np.zeros((2, 0)), "spoilt": np.zeros((3, 0))}
    finisher = Finisher(
        geometry, SimpleNamespace(recipe=recipe_of(config), pixels=BlockPixels(exposures, area, 1), **nothing)
    )
    points = np.indices((120, 120))[::-1].transpose(1, 2, 0)
    distances = np.array([KDTree(each.xy.T).query(points)[0] for each in exposures]) * geometry.native_per_pixel
    no_data, is_thin = (distances > 1.5).all(0), (distances <= 1.1).sum(0) < 3
    assert 0 < no_data.sum() < is_thin.sum() < is_thin.size / 2
    assert np.array_equal(finisher._no_data, no_data) and np.array_equal(finisher._flags, is_thin * Flag.THIN)
