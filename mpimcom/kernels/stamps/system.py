"""One stamp's linear system, and what a kernel makes of it."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations_with_replacement

import numpy as np

from mpimcom.arrays import Float64, Integers, Reals
from mpimcom.geometry.window import Cell, Window
from mpimcom.kernels.stamps.selection import Selection
from mpimcom.kernels.stamps.submatrices import group_of
from mpimcom.kernels.stamps.thin_product import PANEL, add_product, widened
from mpimcom.psf.interpolate import interpolate_grids
from mpimcom.simd import compiled
from mpimcom.stopwatch import Stopwatch

_TILE = 16


@compiled("void(f8[:, ::1], i8[::1], i8[::1], b1, BOTH[:, ::1], i8, i8)")
def gather(
    block: Float64, rows: Integers, columns: Integers, transposed: bool, out: Reals, top: int, left: int
) -> None:
    """out[top + i, left + j] = block[rows[i], columns[j]], or block[columns[j], rows[i]] if transposed."""
    if transposed:
        for start in range(0, columns.size, _TILE):
            some = columns[start : start + _TILE]
            for i in range(rows.size):
                line, row = out[top + i, left + start :], np.uint64(rows[i])
                for j in range(some.size):
                    line[j] = block[np.uint64(some[j]), row]
    else:
        for i in range(rows.size):
            line, source = out[top + i, left:], block[rows[i]]
            for j in range(columns.size):
                line[j] = source[np.uint64(columns[j])]


@dataclass
class Solution:
    """Over the stamp's output pixels, flattened. `signals` holds the coadd of each of Selection.signals."""

    signals: Float64
    leakage: Float64  # U/C; NaN where it was not asked for, as is `noise`
    noise: Float64  # Σ
    kappa: Float64
    events: Counter[str] = field(default_factory=Counter)


@dataclass
class System:
    """A stays in the submatrices that stamps share. `b` is (input, output row, output column)."""

    selection: Selection
    blocks: Mapping[tuple[Cell, Cell], Float64]
    b: Float64
    norm: float  # C
    watch: Stopwatch = field(default_factory=Stopwatch)

    def __len__(self) -> int:
        return len(self.selection)

    @property
    def flat_b(self) -> Float64:
        return self.b.reshape(len(self), -1)

    def fill(self, out: Reals, skip: int = 0, whole: bool = False) -> None:
        """Write A's upper triangle, or the whole of it, into a C-ordered array, less its first `skip` columns."""
        segments, starts = self.selection.segments, self.selection.starts
        with self.watch("assemble"):
            for i, (s, rows) in enumerate(segments):
                for j, (t, columns) in enumerate(segments):
                    if (j < i and not whole) or starts[j] < skip:
                        continue
                    if (block := self.blocks.get((min(s, t), max(s, t)))) is None:  # beyond the bundles' reach
                        out[starts[i] : starts[i + 1], starts[j] : starts[j + 1]] = 0
                    else:
                        gather(block, rows, columns, s > t, out, starts[i], starts[j])

    def dense(self) -> Float64:
        matrix = np.empty((len(self), len(self)))
        self.fill(matrix, whole=True)
        return matrix

    def multiply(self, x: Float64) -> Float64:
        """Return A x, straight from the submatrices. Each is read once, in panels that serve both of A's triangles."""
        parts: defaultdict[Cell, list[Integers]] = defaultdict(list)
        for (cell, chosen), start in zip(self.selection.segments, self.selection.starts):
            parts[cell].append(np.array([chosen, np.arange(start, start + len(chosen))]))
        chosen_in, places = {}, {}  # by input stamp, in rising order: the pixels' places in it, and in x
        for cell, pairs in parts.items():
            both = np.hstack(pairs)
            chosen_in[cell], places[cell] = np.ascontiguousarray(both[:, np.argsort(both[0])])
        vectors = {cell: widened(x[rows], np.float64) for cell, rows in places.items()}
        sums = {cell: widened(0 * part, np.float64) for cell, part in vectors.items()}
        for s, t in combinations_with_replacement(sorted(parts), 2):
            block, starts = self.blocks[s, t].ravel(), chosen_in[s] * self.blocks[s, t].shape[1]
            for some in (slice(top, top + PANEL) for top in range(0, len(starts), PANEL)):
                add_product(block, starts[some], chosen_in[t], vectors[t], sums[s][some])
                if s != t:
                    add_product(block, chosen_in[t], starts[some], vectors[s][some], sums[t])
        product = np.empty(x.shape)
        for cell, rows in places.items():
            product[rows] = sums[cell][:, : x.shape[1]]
        return product


def fill_b(
    selections: Sequence[Selection],
    table: Callable[[Cell, int], Float64],
    lags: Window,
    samples_per_pixel: float,
    outs: Sequence[Float64],
) -> None:
    """`table` gives the overlap of a PSF group's exposure with the target, on the window `lags`."""
    members: defaultdict[tuple[Cell, int], list[tuple[int, Integers]]] = defaultdict(list)
    for k, selection in enumerate(selections):
        by_group = defaultdict(list)
        for (cell, chosen), start in zip(selection.segments, selection.starts):
            by_group[group_of(cell)].append(np.arange(start, start + len(chosen)))
        for group, parts in by_group.items():
            rows: Integers = np.concatenate(parts)
            exposures = selection.pixels.exposure[rows]
            for exposure in np.unique(exposures).tolist():
                members[group, exposure].append((k, rows[exposures == exposure]))
    for (group, exposure), users in members.items():
        overlap = table(group, exposure)
        for k, rows in users:
            x, y = selections[k].pixels.xy.take(rows, axis=1) * samples_per_pixel
            outputs = selections[k].outputs
            grid_x, grid_y = outputs.columns * samples_per_pixel, outputs.rows * samples_per_pixel
            interpolate_grids(overlap, x - lags.x0, y - lags.y0, grid_x, grid_y, rows, outs[k])
