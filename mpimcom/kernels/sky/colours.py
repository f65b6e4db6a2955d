"""The PSF that a tile reaches, and how that changes with a source's colour, from one short solve.

Point sources stand on a grid. Some are seen through the change of each exposure's PSF with colour, and the coadd of
those is the change of the coadd's PSF. For the others only the coadd's error is solved for, which is its leakage.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from mpimcom.arrays import Complexes, Float32, Float64
from mpimcom.kernels.sky.modes import Modes, Waves
from mpimcom.kernels.sky.solver import Stop, solve
from mpimcom.kernels.sky.tile import Tile

REGION = 66.0  # native pixels, over which the sources of a kind are averaged
STAMP_REACH = 5.4  # native pixels
_KINDS = 3  # of source: for the PSF's error, and for each of the two terms of colour
_SPACING = 11.0
_STEPS = 4  # under enough exposures. With three, the error of the leakage moves the shear's bias by 4e-5
_TOLERANCE = 0.05  # elsewhere, of all that the start lacks


def region_count(side: float) -> int:
    return max(round(side / REGION), 1)


def _fluxes(count: int) -> Float64:
    """Return (kind, row, column). Each kind has its own signs, so that its wings cancel in the others' mean stamps."""
    rows, columns = np.indices((count, count))
    flips = enumerate((0 * rows, rows, columns))
    return np.array([((rows + columns) % _KINDS == number) * (-1.0) ** flip for number, flip in flips])


@lru_cache(1)  # all of a block's tiles have the same
def _sources(modes: Modes, side: float) -> tuple[Float64, Complexes]:
    """Return their places along each axis, and the modes of each kind."""
    regions = region_count(side)
    each = _KINDS * max(round(side / regions / _SPACING / _KINDS), 1)
    places = (np.arange(regions * each) - (regions * each - 1) / 2) * max(side / regions / each, _SPACING)
    waves = Waves(modes, places, places)
    return places, np.array([waves.transform(flux / modes.period) for flux in _fluxes(places.size)])


def _unaliased(tile: Tile, changes: Sequence[Complexes], combs: Complexes) -> Complexes:
    """The sky that the changes would give if the exposures' were all alike. That is most of it."""
    pulls = np.zeros_like(combs)
    for view, change in zip(tile.views, changes):
        pulls += change * (view.psf[0].conj() * np.float32(view.xy.shape[1] / tile.modes.period**2))
    return np.asarray((pulls * combs).sum(0) * tile.diagonal)


def reached_psfs(tile: Tile, changes: Sequence[Complexes], side: float, offsets: Float64) -> Float32:
    """Return (y region, x region, kind, y, x): the PSF's error, and then its change for each term of colour.

    `changes` are (term, ky, kx) for each view. The regions cut up a square of this side about the tile's centre, and
    the stamps are sampled at `offsets` from each source.
    """
    backend, modes, regions = tile.backend, tile.modes, region_count(side)
    places, kinds = _sources(modes, side)
    each, fluxes, combs = places.size // regions, _fluxes(places.size), backend.put_modes(kinds)
    start = backend.put_modes(_unaliased(tile, changes, kinds[1:]))
    rhs = tile.operator.steady().transposed(tile.operator.misfits(changes, combs[1:], start))
    rhs -= tile.add_prior(combs[0] + start, backend.zeros(modes.highest))
    # The rough equations won't do: their PSFs would treble the scatter of the shear's bias.
    exact = tile.equations
    steady = replace(exact, apply=lambda sky, leeway: exact.apply(sky, math.inf))
    stop = (
        Stop(tile.size, _TOLERANCE, True, tile.most_steps) if tile.is_partly_thin else Stop.after(_STEPS, is_rough=True)
    )
    solved = solve(steady, rhs, stop)
    points = np.add.outer(places, offsets).ravel()
    image = tile.rough_image(backend.get_modes(solved.sky + start) * tile.target, points, points)
    stamps = image.reshape(regions, each, offsets.size, regions, each, offsets.size)
    shares = fluxes.reshape(_KINDS, regions, each, regions, each) * _KINDS / each**2
    return np.einsum("kjaib,jayibx->jikyx", shares, stamps, optimize=True).astype(np.float32)
