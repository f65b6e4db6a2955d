"""Small patches of output pixels. They share most of their inputs, so one matrix product serves a patch."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpimcom.arrays import Float64, Integers
from mpimcom.kernels.stamps.system import System
from mpimcom.kernels.stamps.thin_product import PANEL
from mpimcom.simd import compiled
from mpimcom.workspace import Workspace


@dataclass(frozen=True)
class Patch:
    outputs: Integers  # flat indices in the stamp
    inputs: Integers  # those in reach of any of the outputs
    distance: Float64  # (output, input)
    a: Float64
    b: Float64  # (output, input)


@compiled("void(f8[:, ::1], i8[::1], i8, f8[:, ::1])")
def _square_of(matrix: Float64, chosen: Integers, panel: int, out: Float64) -> None:
    """Each panel of rows is written from its diagonal on."""
    for i in range(chosen.size):
        line, source = out[i], matrix[chosen[i]]
        for j in range(i - i % panel, chosen.size):
            line[np.uint64(j)] = source[np.uint64(chosen[np.uint64(j)])]


def patches(
    system: System, radius: float, shape: tuple[int, int], workspace: Workspace, whole: bool = True
) -> Iterator[Patch]:
    """`radius` and the patches' greatest `shape` are in output pixels.

    A patch's `a` lasts until the next one is made. Unless it is `whole`, it serves `symmetric_product` alone.
    """
    matrix = workspace.array("factor", (len(system), len(system)))
    system.fill(matrix, whole=True)
    x, y = system.selection.pixels.xy
    window = system.selection.outputs
    side = window.shape[0]
    down, across = (np.array_split(np.arange(side), -(-side // most)) for most in shape)
    for rows in down:
        for columns in across:
            with system.watch("assemble"):
                dy, dx = (y - window.rows[rows, None]) ** 2, (x - window.columns[columns, None]) ** 2
                inputs = np.flatnonzero(dy.min(0) + dx.min(0) < radius**2)
                outputs = (rows[:, None] * side + columns).ravel()
                distance = np.sqrt(dy[:, None, inputs] + dx[None, :, inputs]).reshape(len(outputs), len(inputs))
                a = workspace.array("patch", (len(inputs), len(inputs)))
                _square_of(matrix, inputs, len(matrix) if whole else PANEL, a)
                b = np.ascontiguousarray(system.flat_b[np.ix_(inputs, outputs)].T)
            yield Patch(outputs, inputs, distance, a, b)
