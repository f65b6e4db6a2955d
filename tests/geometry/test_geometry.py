import numpy as np
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st

from mpimcom import load_config
from mpimcom.geometry.sphere import Projection, separation_deg, unit_vectors
from mpimcom.geometry.tiles import TileGrid
from mpimcom.geometry.window import Window
from mpimcom.instruments.roman.presets import PRESETS


def block(number=0, **changes):
    return load_config(PRESETS["paper-H158-cholesky"], **{"OUTSIZE": [4, 10, 0.04]} | changes).geometry(number)


@given(st.floats(0, 360), st.sampled_from([-90, -44.1, 0, 30, 90]), st.floats(0, 360))
def test_projection_agrees_with_wcslib(ra, dec, pole):
    projection = Projection(ra, dec, 0.04, 17.5, -300.0, pole)
    x, y = np.array([0, 9e4, -5e3]), np.array([0, 100, 7e4])
    theirs = unit_vectors(*WCS(projection.fits_cards()).all_pix2world(x, y, 0))
    assert separation_deg(projection.to_sky(x, y), theirs).max() < 1e-9
    np.testing.assert_allclose(projection.to_pixel(projection.to_sky(x, y)), [x, y], atol=1e-6)


@given(st.integers(0, 5))
def test_fades_of_neighbours_sum_to_one(fade):
    geometry = block(FADE=fade, PAD=0)
    inside = geometry.summed_fade(geometry.stamps)[2 * fade : 40, 2 * fade : 40]
    np.testing.assert_allclose(inside, 1, atol=1e-14)


def test_auto_pads_the_outer_sides_even_of_a_lone_block():
    assert block(BLOCK=1).computed == Window(0, 8, 0, 8)
    assert block(1, BLOCK=3).computed == Window(2, 6, 0, 6)


def test_stop_follows_groups_and_may_end_inside_one():
    assert np.argwhere(block(PAD=0, STOP=6).wanted).tolist() == [[0, 0], [0, 1], [0, 2], [0, 3], [1, 0], [1, 1]]


@given(st.integers(2, 20), st.floats(1, 12), st.integers(0, 9), st.booleans())
def test_tiles_cover_each_stamp_once(half_side, tile_arcsec, shift, is_shared):
    geometry = block(4, BLOCK=3, OUTSIZE=[2 * half_side, 32, 0.04], PADSIDES="all")
    grid = TileGrid(geometry, tile_arcsec, 1.5, shift, is_shared)
    cells = [cell for tile in grid.tiles for cell in (tile & geometry.computed).cells()]
    assert sorted(cells) == list(geometry.computed.cells())
    assert all(tile & geometry.computed and max(tile.shape) <= grid.stamps_per_tile for tile in grid.tiles)


@given(st.integers(2, 20), st.floats(1, 12), st.integers(0, 9))
def test_blocks_that_overlap_share_the_tiles_there(half_side, tile_arcsec, shift):
    blocks = [block(number, BLOCK=3, OUTSIZE=[2 * half_side, 32, 0.04], PADSIDES="all") for number in (4, 8)]
    first, second = (each.computed.shifted(*each.mosaic_offset) for each in blocks)
    tiles = [
        {tile.shifted(*each.mosaic_offset) for tile in TileGrid(each, tile_arcsec, 1.5, shift, True).tiles}
        for each in blocks
    ]
    assert {tile for tile in tiles[0] if tile & first & second} == tiles[0] & tiles[1] != set()
