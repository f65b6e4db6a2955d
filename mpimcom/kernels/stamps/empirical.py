"""The Empirical kernel: weights that fall linearly with distance, go with each exposure's, and sum to one."""

import numpy as np

from mpimcom.arrays import Float32, Float64, Integers
from mpimcom.kernels.stamps.patches import patches
from mpimcom.kernels.stamps.selection import Selection
from mpimcom.kernels.stamps.system import Solution, System
from mpimcom.simd import compiled
from mpimcom.workspace import Workspace


@compiled("void(f8[:, ::1], f4[:, :], f8[::1], i8[::1], f8, f8[::1], f8[:, :, ::1])")
def _add_cones(
    xy: Float64, values: Float32, gains: Float64, slots: Integers, radius: float, cone: Float64, out: Float64
) -> None:
    """Add each input's cone of weights to the layers, times its values, and to the plane `slots` names."""
    for n in range(xy.shape[1]):
        x, y = xy[0, n], xy[1, n]
        left, right = max(int(np.ceil(x - radius)), 0), min(int(np.floor(x + radius)) + 1, out.shape[2])
        for row in range(max(int(np.ceil(y - radius)), 0), min(int(np.floor(y + radius)) + 1, out.shape[1])):
            for k in range(right - left):
                cone[k] = max(radius - np.sqrt((left + k - x) ** 2 + (row - y) ** 2), 0.0)
            for layer in range(len(values) + 1):
                value = gains[n] * (values[layer, n] if layer < len(values) else gains[n])
                line = out[layer if layer < len(values) else slots[n], row, left:]
                for k in range(right - left):
                    line[k] += value * cone[k]


def solve_empirical(selection: Selection, radius: float) -> Solution:
    """Coadd without U or Σ. An output with no input in reach is zero."""
    pixels, window = selection.pixels, selection.outputs
    layers = len(pixels.values)
    sums: Float64 = np.zeros((layers + len(selection.exposures), *window.shape))
    slots = layers + np.searchsorted(selection.exposures, pixels.exposure)
    _add_cones(
        pixels.xy - np.array([[window.x0], [window.y0]]),
        pixels.values,
        pixels.gains[pixels.exposure],
        slots,
        radius,
        np.empty(window.shape[1]),
        sums,
    )
    sums = sums.reshape(len(sums), -1)
    unknown = np.full((3, sums.shape[1]), np.nan)
    return Solution(sums / np.maximum(sums[layers:].sum(0), 1e-300), *unknown)


def solve_empirical_checked(system: System, radius: float, workspace: Workspace) -> Solution:
    with system.watch("solve"):
        solution = solve_empirical(system.selection, radius)
    pixels = system.selection.pixels
    for patch in patches(system, radius, (8, 8), workspace):
        with system.watch("solve"):
            gains = pixels.gains[pixels.exposure[patch.inputs]]
            weights = np.maximum(radius - patch.distance, 0) * gains
            weights /= np.maximum((weights * gains).sum(1, keepdims=True), 1e-300)
            solution.noise[patch.outputs] = (weights**2).sum(1)
            solution.leakage[patch.outputs] = 1 - (weights * (2 * patch.b - weights @ patch.a)).sum(1) / system.norm
    return solution
