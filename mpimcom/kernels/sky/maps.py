"""Estimates of the quality maps from a few short solves, whose number does not grow with the exposures.

With N = GᵀG + κ, an output pixel's weights are G N⁻¹ Γ and its PSF's error is κ N⁻¹ Γ. Both lie close round the
pixel, so one solve serves a whole comb of output pixels: each tooth's Σ and U are sums of squares over its own cell.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mpimcom.arrays import Complexes, Float64, Integers, Mask, Reals
from mpimcom.kernels.sky.backend import Array
from mpimcom.kernels.sky.modes import grid_size, inner_band
from mpimcom.kernels.sky.solver import Solved, Stop, solve
from mpimcom.kernels.sky.tile import Tile
from mpimcom.kernels.sky.weighting import strong_band
from mpimcom.simd import compiled

_TOOTH_SPACING = 4.6  # native pixels: far enough apart that two teeth share little weight
_WIDE_TARGET = 1.3  # σ in native pixels, from which they must be spaced in units of that σ instead
_TOLERANCE = 0.1
_SLOW_SPAN = 4  # steps, over which the pace of a solve is judged on a tile with open aliases
_RIM_REACH = 2.0  # native pixels
_FAINT_TARGET = 1e-4  # of Γ's transform, beyond which no mode counts for the coverage
_SHIFTS, _FINE_SHIFTS = 2, 3  # along each side


@dataclass(frozen=True)
class Probed:
    noise: Float64  # Σ of each tooth
    leakage: Float64  # U
    solved: Solved


class Comb(NamedTuple):
    column: int  # of its first tooth, among all the combs' teeth
    row: int
    is_probed: Mask  # of its own teeth


def _cubic(steps: Float64) -> Float64:
    """Catmull and Rom's weights, for samples so many steps away."""
    near, far = 1 + steps**2 * (1.5 * steps - 2.5), -0.5 * (steps - 1) * (steps - 2) ** 2
    return np.where(steps < 1, near, np.where(steps < 2, far, 0))


@compiled("void(i4[::1], REAL[::1], f8[::1])")
def _add_squares(places: Integers, values: Reals, sums: Float64) -> None:
    for n in range(places.size):
        sums[places[n]] += values[n] ** 2


def _sigma(tile: Tile) -> float:
    """Return the σ of the Gaussian that has the target's noise-equivalent area."""
    total = abs(tile.target[tile.modes.highest, 0])
    return float(total * tile.modes.period / tile.modes.norm(tile.target) / np.sqrt(4 * np.pi))


class Combs:
    """`probe` each number up to `count`, and then make `maps` of what they found.

    A `widening` spaces the teeth further apart. Such combs leave out the rims of holes, where their Σ is NaN.
    """

    def __init__(self, tile: Tile, seed: int, may_refine: bool = True, widening: float = 1.0) -> None:
        self.tile, self.seed, self.operator = tile, seed, tile.rough_operator
        period = tile.modes.period
        self.shifts = shifts = _FINE_SHIFTS if may_refine and tile.is_partly_thin else _SHIFTS
        self.teeth = max(round(period / _TOOTH_SPACING / widening), 1)
        self.spacing, self.step = period / self.teeth, period / self.teeth / shifts
        self.positions = (np.arange(shifts * self.teeth) + 0.5) * self.step - period / 2  # of all the combs' teeth
        self._is_on_rim = tile.coverage.is_near_hole(_RIM_REACH, self.positions)
        self._combs = [Comb(x, y, np.ones((self.teeth,) * 2, bool)) for x, y in np.ndindex(shifts, shifts)]
        if self._is_on_rim.any():
            # Teeth in a hole or on its rim err so much, and so widely, that the others need combs without them.
            spared = [Comb(x, y, ~self._is_on_rim[y::shifts, x::shifts]) for x, y, _ in self._combs]
            self._combs += [comb for comb in spared if comb.is_probed.any()]
        self._skips_rims = widening > 1 and bool(self._is_on_rim.any())
        if self._skips_rims:
            del self._combs[: shifts**2]
        self.count = len(self._combs)
        self._places = [self._squares(view.xy) for view in tile.rough_views]
        self._target = (tile.target.conj() / period).astype(np.complex64)
        self._plain = tile.backend.put_modes(np.full((1, *tile.modes.shape), 1 / tile.modes.grid_size, np.complex64))

    def _squares(self, xy: Float64) -> Integers:
        """Pixels' places on a lattice of squares one step wide. Tooth k's cell starts with square k."""
        side, step = self.positions.size, np.float32(self.step)
        column, row = ((xy.astype(np.float32) + np.float32(self.spacing / 2 - self.positions[0])) / step).astype("i4")
        wrapped = np.arange(2 * side, dtype=np.int32) % side
        return np.asarray((wrapped * side).take(row) + wrapped.take(column))

    def _noise(self, sky: Array, comb: Comb) -> Float64:
        side, get = self.positions.size, self.tile.backend.get
        energy = np.zeros(side**2)
        for places, weights in zip(self._places, self.operator.forward(sky)):
            _add_squares(places, get(weights), energy)
        aligned = np.roll(np.reshape(energy, (side, side)), (-comb.row, -comb.column), (0, 1))
        return aligned.reshape(self.teeth, self.shifts, self.teeth, self.shifts).sum((1, 3))

    def _distances(self, rows: Float64, columns: Float64) -> Float64:
        period = self.tile.modes.period
        apart = columns - rows[:, None]
        return np.abs(apart - period * np.rint(apart / period))

    def _shares(self, teeth: Float64) -> Reals:
        """(tooth, line of the grid): how much of the line lies in the tooth's cell."""
        period, size = self.tile.modes.period, self.tile.modes.grid_size
        distances = self._distances(teeth, np.arange(size) * period / size)
        return np.clip((self.spacing / 2 - distances) * size / period + 0.5, 0, 1).astype(np.float32)

    def _leakage(self, sky: Array, x: Float64, y: Float64) -> Float64:
        tile, backend = self.tile, self.tile.backend
        error = tile.add_prior(sky, backend.zeros(tile.modes.highest))
        image = backend.image(tile.modes.grid_size, [(self._plain, error[None])])
        return (self._shares(y) @ np.square(image) @ self._shares(x).T).astype(np.float64)

    def _transform(self, signs: Float64, x: float, y: float) -> Complexes:
        """Of Γ at teeth that start at (x, y). They divide the period, so their transform repeats."""
        modes, repeated = self.tile.modes, np.fft.fft2(signs).astype(np.complex64)
        numbers = np.arange(-modes.highest, modes.highest + 1) % self.teeth
        found = repeated[:, numbers[modes.highest :]] * np.exp(-2j * np.pi * modes.kx * x).astype(np.complex64)
        found = found[numbers]
        found *= np.exp(-2j * np.pi * modes.ky * y).astype(np.complex64)[:, None]
        found *= self._target
        return found

    def probe(self, number: int, heard: Callable[[float], None] = Stop.heard) -> Probed:
        tile, comb = self.tile, self._combs[number]
        x, y = self.positions[comb.column :: self.shifts], self.positions[comb.row :: self.shifts]
        signs = np.random.default_rng([self.seed, number]).choice([-1.0, 1.0], comb.is_probed.shape) * comb.is_probed
        rhs = tile.backend.put_modes(self._transform(signs, x[0], y[0]))
        stop = Stop(lambda sky: tile.backend.dot(sky, sky) ** 0.5, _TOLERANCE, True, tile.most_steps, heard)
        stop = replace(stop, is_rough=True, rough_span=_SLOW_SPAN if tile.has_open_aliases else 1)
        solved = solve(tile.rough_equations, rhs, stop)
        return Probed(self._noise(solved.sky, comb), self._leakage(solved.sky, x, y), replace(solved, sky=None))

    def maps(self, probes: Sequence[Probed], x: Float64, y: Float64, norm: float) -> tuple[Float64, Float64]:
        """Return Σ and U/C on a grid of outputs. `norm` is C."""
        modes, shifts, found = self.tile.modes, self.shifts, np.zeros((2, *self._is_on_rim.shape))
        for (column, row, is_probed), probed in zip(self._combs, probes):  # a later comb overrules an earlier one
            np.copyto(found[:, row::shifts, column::shifts], [probed.noise, probed.leakage], where=is_probed)
        if in_rim_cells := found[0, self._is_on_rim].sum():  # the rim's weights reach beyond its cells
            in_all_cells = sum(probed.noise.sum() for probed in probes[: shifts**2])
            found[0, self._is_on_rim] *= max((in_all_cells - found[0, ~self._is_on_rim].sum()) / in_rim_cells, 1)
        beyond_band = max(norm - (modes.norm(self.tile.target) / modes.period) ** 2, 0)
        found[1] = np.clip((found[1] + beyond_band) / norm, np.finfo(np.float32).tiny, 1)
        apart = [self._distances(at, self.positions) / self.step for at in (x, y)]
        along_x, along_y = (np.maximum(1 - steps, 0) for steps in apart)
        noise, leakage = along_y @ found @ along_x.T
        if self._is_on_rim.any():  # there U falls by decades from one tooth to the next
            logarithm = _cubic(apart[1]) @ np.log(found[1]) @ _cubic(apart[0]).T
            is_near_rim = along_y @ self._is_on_rim @ along_x.T > 0
            leakage = np.where(is_near_rim, np.exp(np.minimum(logarithm, 0)), leakage)
            if self._skips_rims:
                noise[is_near_rim] = np.nan
        return noise, leakage


class NoiseAndLeakage:
    """The combs that suit a tile. They are used as one `Combs` is.

    Under a wide target, close teeth share their weights and mottle Σ. But only they can follow U across a hole's rim.
    """

    def __init__(self, tile: Tile, seed: int, may_refine: bool = True) -> None:
        widenings = [1.0]
        if (sigma := _sigma(tile)) > _WIDE_TARGET:
            widenings = [1.0, sigma] if tile.coverage.firmness.any() else [sigma]
        self._sets = [Combs(tile, seed, may_refine, widening) for widening in widenings]
        self._combs = [(combs, number) for combs in self._sets for number in range(combs.count)]
        self.count = len(self._combs)

    def probe(self, number: int, heard: Callable[[float], None] = Stop.heard) -> Probed:
        combs, own_number = self._combs[number]
        return combs.probe(own_number, heard)

    def maps(self, probes: Sequence[Probed], x: Float64, y: Float64, norm: float) -> tuple[Float64, Float64]:
        first, *others = self._sets
        noise, leakage = first.maps(probes[: first.count], x, y, norm)
        for wide in others:
            even_noise = wide.maps(probes[first.count :], x, y, norm)[0]
            noise = np.where(np.isnan(even_noise), noise, even_noise)
        return noise, leakage


def coverage_map(tile: Tile, x: Float64, y: Float64) -> Reals:
    """The effective coverage, with each exposure's weight taken as its own pixels' density under Γ."""
    backend, modes = tile.backend, tile.modes
    highest = strong_band(np.abs(tile.target), _FAINT_TARGET)
    size, to_grid = grid_size(highest), backend.put_modes(inner_band(modes.rough_grid_factors, highest)[None])
    smoothing = (inner_band(tile.diagonal, highest) * inner_band(tile.target, highest) / modes.period).astype("c8")
    # The weights ring about zero where an exposure has no pixels.
    floor = np.float32(0.05 / max(tile.response.max(), 1))
    sums, squares = np.zeros((2, size, size), np.float32).swapaxes(1, 2)  # laid out as the images are
    for view, places in zip(tile.views, tile.operator.places):
        density = backend.zeros(highest, 1)
        backend.spread(backend.put(np.full(view.xy.shape[1], view.gain, np.float32)), places, [(to_grid, density)])
        factors = backend.put_modes((smoothing * inner_band(view.psf[0], highest).conj())[None])
        weight = backend.image(size, [(factors, density)])
        weight *= weight > floor
        sums += weight
        squares += weight**2
    covered = sums**2 / np.maximum(squares, np.float32(1e-30))
    for line in (y, x):
        cells, rests = np.divmod(line * (size / modes.period), 1)
        below, above = (covered.take(cells.astype(int) + step, 0, mode="wrap") for step in (0, 1))
        covered = (below + (above - below) * rests.astype(np.float32)[:, None]).T
    return covered
