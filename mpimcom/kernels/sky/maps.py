"""Estimates of the quality maps from a few short solves, whose number does not grow with the exposures.

With N = GᵀG + κ, an output pixel's weights are G N⁻¹ Γ and its PSF's error is κ N⁻¹ Γ. Both lie close round the
pixel, so one solve serves a whole comb of output pixels: each tooth's Σ and U are sums of squares over its own cell.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np

from mpimcom.arrays import Float64, Integers, Reals
from mpimcom.kernels.pixels import effective_coverage
from mpimcom.kernels.sky.backend import Array
from mpimcom.kernels.sky.modes import Waves
from mpimcom.kernels.sky.solver import Solved, Stop, solve
from mpimcom.kernels.sky.tile import Tile

_TOOTH_SPACING = 4.6  # native pixels: far enough apart that two teeth share little weight
_SHIFTS = ((0, 0), (1, 1), (0, 1), (1, 0))  # of the combs, in half spacings along x and y
_TOLERANCE = 0.2
_POOR_SHARE = 0.03  # of a tile, thin or empty, that calls for each comb twice: there few modes make up U


@dataclass(frozen=True)
class Probed:
    noise: Float64  # Σ of each tooth
    leakage: Float64  # U
    solved: Solved


class Combs:
    """`probe` each number up to `count`, and then make `maps` of what they found."""

    def __init__(self, tile: Tile, seed: int) -> None:
        self.tile, self.seed, self.operator = tile, seed, tile.operator.steady()
        period = tile.modes.period
        self.teeth = max(round(period / _TOOTH_SPACING), 1)
        self.spacing = period / self.teeth
        self.positions = (np.arange(2 * self.teeth) + 0.5) * self.spacing / 2 - period / 2  # of all the combs' teeth
        self.count = len(_SHIFTS) * (2 if tile.coverage.thin_share(tile.reach) > _POOR_SHARE else 1)
        self._places = [self._quarters(view.xy) for view in tile.views]
        self._plain = tile.backend.put(np.full((1, *tile.modes.shape), 1 / tile.modes.grid_size, complex))

    def _quarters(self, xy: Float64) -> Integers:
        """Pixels' places on a lattice of squares between the teeth. Any tooth's cell is four of those."""
        side = self.positions.size
        column, row = ((xy - self.positions[0]) * (2 / self.spacing) + 1).astype(np.int32)  # square k ends at tooth k
        return np.where(row < side, row, 0) * side + np.where(column < side, column, 0)

    def _noise(self, sky: Array, column: int, row: int) -> Float64:
        side, get = self.positions.size, self.tile.backend.get
        weights = self.operator.forward(sky)
        energy = sum(np.bincount(at, get(part) ** 2, side**2) for at, part in zip(self._places, weights))
        return (
            np.roll(np.reshape(energy, (side, side)), (-row, -column), (0, 1)).reshape(-1, 2, self.teeth, 2).sum((1, 3))
        )

    def _shares(self, teeth: Float64) -> Reals:
        """(tooth, line of the grid): how much of the line lies in the tooth's cell."""
        period, size = self.tile.modes.period, self.tile.modes.grid_size
        offsets = (np.arange(size) * period / size - teeth[:, None] + period / 2) % period - period / 2
        return np.clip((self.spacing / 2 - np.abs(offsets)) * size / period + 0.5, 0, 1).astype(np.float32)

    def _leakage(self, sky: Array, x: Float64, y: Float64) -> Float64:
        tile, backend = self.tile, self.tile.backend
        error = tile.add_prior(sky, backend.zeros(tile.modes.shape))
        image = backend.get(backend.to_grid(tile.modes.grid_size, [(self._plain, error[None])]))
        return (self._shares(y) @ np.square(image) @ self._shares(x).T).astype(np.float64)

    def probe(self, number: int, heard: Callable[[float], None] = Stop.heard) -> Probed:
        tile, modes = self.tile, self.tile.modes
        column, row = _SHIFTS[number % len(_SHIFTS)]
        x, y = self.positions[column::2], self.positions[row::2]
        signs = np.random.default_rng([self.seed, number]).choice([-1.0, 1.0], (self.teeth, self.teeth))
        rhs = tile.backend.put(Waves(modes, x, y).transform(signs) * tile.target.conj() / modes.period)
        stop = Stop(lambda sky: tile.backend.dot(sky, sky) ** 0.5, _TOLERANCE, True, tile.most_steps, heard)
        solved = solve(tile.equations(self.operator), rhs, stop)
        return Probed(self._noise(solved.sky, column, row), self._leakage(solved.sky, x, y), replace(solved, sky=None))

    def maps(self, probes: Sequence[Probed], x: Float64, y: Float64, norm: float) -> tuple[Float64, Float64]:
        """Return Σ and U/C on a grid of outputs. `norm` is C."""
        modes, found = self.tile.modes, np.zeros((2, *[self.positions.size] * 2))
        for (column, row), probed in zip(cycle(_SHIFTS), probes):
            found[:, row::2, column::2] += np.array([probed.noise, probed.leakage]) * len(_SHIFTS) / len(probes)
        beyond_band = max(norm - (modes.norm(self.tile.target) / modes.period) ** 2, 0)
        found[1] = np.clip((found[1] + beyond_band) / norm, 0, 1)
        along_x, along_y = (np.maximum(1 - np.abs(at[:, None] - self.positions) * 2 / self.spacing, 0) for at in (x, y))
        noise, leakage = along_y @ found @ along_x.T
        return noise, leakage


def coverage_map(tile: Tile, outputs: Waves) -> Reals:
    """The effective coverage, with each exposure's weight taken as its own pixels' density under Γ."""
    backend, operator, weights = tile.backend, tile.operator.steady(), []
    factors = (tile.diagonal * tile.target).astype(np.complex64)
    for chosen, view in enumerate(tile.views):
        ones = backend.put(np.full(view.xy.shape[1], view.gain))
        density = operator.transposed(ones if k == chosen else None for k in range(len(tile.views)))
        weights.append(outputs.image(backend.get(density) * factors))
    # The weights ring about zero where an exposure has no pixels.
    floor = 0.05 / max(tile.response.max(), 1)
    return effective_coverage(np.where(np.array(weights) > floor, weights, 0))
