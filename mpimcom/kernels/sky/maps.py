"""Estimates of the quality maps from a few more solves, whose number does not grow with the exposures.

With N = GᵀG + κ, an output pixel's weights are G N⁻¹ Γ and its PSF's error is κ N⁻¹ Γ.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.ndimage import uniform_filter

from mpimcom.arrays import Float64, Reals
from mpimcom.kernels.mapping import Mapper
from mpimcom.kernels.pixels import effective_coverage
from mpimcom.kernels.sky.modes import Waves
from mpimcom.kernels.sky.solver import Solved
from mpimcom.kernels.sky.tile import Tile

_TOOTH_SPACING = 7.0  # native pixels: far enough apart that two teeth share little weight
_COMBS = 3  # along each axis
_SKIES = 8  # twice as many near gaps, where few modes make up U
_NOISE_FRAMES = 64
_TOLERANCE = 0.02
_SMOOTHING = 2.5  # native pixels


def _noise_by_combs(tile: Tile, x: Float64, y: Float64, seed: int, mapper: Mapper) -> tuple[Float64, list[Solved]]:
    """One solve gives the weights of every tooth of a comb, and each tooth's Σ is the sum of squares around it."""
    modes = tile.modes
    teeth = max(round(modes.period / _TOOTH_SPACING), 1)
    count = teeth * _COMBS
    step = modes.period / count
    positions = (np.arange(count) + 0.5) * step - modes.period / 2
    samples = np.zeros((count, count))
    gauge = np.sqrt(tile.response)

    def comb(shift: tuple[int, int]) -> Solved:
        columns, rows = (positions[start::_COMBS] for start in shift)
        signs = np.random.default_rng([seed, *shift]).choice([-1.0, 1.0], (teeth, teeth))
        rhs = Waves(modes, columns, rows).transform(signs) * tile.target.conj() / modes.period
        solved = tile.solve_roughly(rhs, gauge, _TOLERANCE)
        energy = np.zeros(teeth * teeth)
        for view, weights in zip(tile.views, tile.rough.forward(solved.sky)):
            column, row = np.rint((view.xy - [[columns[0]], [rows[0]]]) / (step * _COMBS)).astype(int) % teeth
            energy += np.bincount(row * teeth + column, weights**2, teeth * teeth)
        samples[shift[1] :: _COMBS, shift[0] :: _COMBS] = energy.reshape(teeth, teeth)
        return solved

    solves = list(mapper(comb, np.ndindex(_COMBS, _COMBS)))
    along_x, along_y = (np.maximum(1 - np.abs(points[:, None] - positions) / step, 0) for points in (x, y))
    return along_y @ samples @ along_x.T, solves


def _mean_square(
    realise: Callable[[int], tuple[Reals, Solved]], count: int, pixel: float, mapper: Mapper
) -> tuple[Float64, list[Solved]]:
    """Average the squares of some random images, eight at a time to bound memory, and smooth a little."""
    total, solves = np.zeros(()), []
    for start in range(0, count, 8):
        for image, solved in mapper(realise, range(start, min(start + 8, count))):
            total = total + image.astype(np.float64) ** 2
            solves.append(replace(solved, sky=np.empty(0)))
    return np.maximum(uniform_filter(total / count, int(_SMOOTHING / pixel) | 1), 0), solves


def noise_map(tile: Tile, x: Float64, y: Float64, seed: int, mapper: Mapper = map) -> tuple[Float64, list[Solved]]:
    """Σ on a grid of outputs.

    In a hole Σ is a thousand times its usual value, and a tooth there would swamp the comb's others. So such a
    tile gets the variance of coadded noise frames, which is dearer and noisier but has no bias.
    """
    if not tile.has_gaps:
        return _noise_by_combs(tile, x, y, seed, mapper)
    outputs = Waves(tile.modes, x, y)

    def noise_frame(number: int) -> tuple[Reals, Solved]:
        rng = np.random.default_rng([seed, 2 * _SKIES + number])
        rhs = tile.rough.transposed(rng.standard_normal(view.xy[0].shape, np.float32) for view in tile.views)
        solved = tile.solve_roughly(rhs, tile.target, _TOLERANCE)
        return outputs.image(tile.target * solved.sky), solved

    return _mean_square(noise_frame, _NOISE_FRAMES, x[1] - x[0], mapper)


def leakage_map(
    tile: Tile, outputs: Waves, pixel: float, norm: float, seed: int, mapper: Mapper = map
) -> tuple[Float64, list[Solved]]:
    """U/C: the mean square error with which white-noise skies come back. `pixel` is the output's, and `norm` is C."""
    modes = tile.modes

    def random_sky(number: int) -> tuple[Reals, Solved]:
        side = modes.shape[0]
        white = np.random.default_rng([seed, number]).standard_normal((side, side), np.float32)
        sky = np.fft.fftshift(np.fft.rfft2(white, norm="ortho"), axes=0)
        solved = tile.solve_roughly(sky, tile.target, _TOLERANCE)
        return outputs.image(tile.kappa * tile.target * solved.sky), solved

    error, solves = _mean_square(random_sky, _SKIES * (2 if tile.has_gaps else 1), pixel, mapper)
    beyond_band = max(norm - (modes.norm(tile.target) / modes.period) ** 2, 0)
    return np.clip((error + beyond_band) / norm, 0, 1), solves


def coverage_map(tile: Tile, outputs: Waves) -> Reals:
    """The effective coverage, with each exposure's weight taken as its own pixels' density under Γ."""
    weights = []
    for chosen, view in enumerate(tile.views):
        pixels = (np.full(view.xy.shape[1], view.gain) if k == chosen else None for k in range(len(tile.views)))
        weights.append(outputs.image(tile.rough.transposed(pixels) * tile.preconditioner * tile.target))
    # The weights ring about zero where an exposure has no pixels.
    floor = 0.05 / max(tile.response.max(), 1)
    return effective_coverage(np.where(np.array(weights) > floor, weights, 0))
