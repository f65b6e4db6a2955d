"""An exposure cut into cells that respect its amplifiers, and one exposure's cells as another sees them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpimcom.arrays import Float32, Float64, Integers
from mpimcom.geometry.window import Window
from mpimcom.simd import compiled

COARSE, FINE = 32, 4  # pixels on a cell's side, about
NODES = 17  # on a side of the lattice through which one detector is mapped on to another
_NARROWEST_CHANNEL = 16


def _evenly(start: int, stop: int, side: int) -> Integers:
    return np.rint(np.linspace(start, stop, max(round((stop - start) / side), 1) + 1)[:-1]).astype(np.int64)


@dataclass(frozen=True)
class Cells:
    bounds: Window
    channel_edges: tuple[int, ...]
    side: int = COARSE

    @cached_property
    def channels(self) -> Integers:
        """The first column of each amplifier, and then the width."""
        inner = [
            edge for edge in self.channel_edges if _NARROWEST_CHANNEL <= edge <= self.bounds.x1 - _NARROWEST_CHANNEL
        ]
        return np.array([0, *inner, self.bounds.x1], np.int64)

    @cached_property
    def row_edges(self) -> Integers:
        return np.append(_evenly(0, self.bounds.y1, self.side), self.bounds.y1)

    @cached_property
    def column_edges(self) -> Integers:
        starts = [_evenly(start, stop, self.side) for start, stop in zip(self.channels, self.channels[1:])]
        return np.append(np.concatenate(starts), self.bounds.x1)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.row_edges) - 1, len(self.column_edges) - 1

    @cached_property
    def centres(self) -> tuple[Float64, Float64]:
        """Of the rows of cells, and of the columns."""
        rows, columns = ((edges[:-1] + edges[1:] - 1) / 2 for edges in (self.row_edges, self.column_edges))
        return rows, columns

    @cached_property
    def areas(self) -> Integers:
        return np.outer(np.diff(self.row_edges), np.diff(self.column_edges))

    @cached_property
    def first_cells(self) -> Integers:
        """The first column of cells of each amplifier."""
        return np.searchsorted(self.column_edges, self.channels[:-1])

    def channel_of(self, columns: Float64 | Integers) -> Integers:
        return np.searchsorted(self.channels, columns, "right") - 1

    def cell_of_pixels(self) -> tuple[Integers, Integers]:
        """The row of cells of each row of pixels, and the same for columns."""
        rows, columns = (np.repeat(np.arange(len(e) - 1), np.diff(e)) for e in (self.row_edges, self.column_edges))
        return rows, columns

    @cached_property
    def places(self) -> tuple[Float32, Float32]:
        """Where each row and each column of pixels lies among the cells' centres."""
        rows, columns = (
            np.interp(np.arange(size), at, np.arange(len(at))) for size, at in zip(self.bounds.shape, self.centres)
        )
        return rows.astype(np.float32), columns.astype(np.float32)

    @property
    def nodes(self) -> tuple[Float64, Float64]:
        """The x and the y of the lattice."""
        x, y = np.meshgrid(np.linspace(0, self.bounds.x1, NODES), np.linspace(0, self.bounds.y1, NODES))
        return x, y

    def through_nodes(self, at_nodes: Float64) -> Float32:
        """Interpolate values (any, node, node) to the cells' centres."""
        along_y, along_x = self._from_nodes
        return along_y @ at_nodes.astype(np.float32) @ along_x.T

    @cached_property
    def _from_nodes(self) -> list[Float32]:
        steps = (at * (NODES - 1) / size for at, size in zip(self.centres, self.bounds.shape))
        return [np.maximum(1 - np.abs(each[:, None] - np.arange(NODES)), 0).astype(np.float32) for each in steps]


@compiled("void(f4[:, :, ::1], f4[::1], f4[::1], f4[:, ::1], f4[:, ::1], f4[:, ::1], f4[:, ::1])")
def _add_seen(
    xy: Float32, rows: Float32, columns: Float32, values: Float32, variances: Float32, total: Float32, weight: Float32
) -> None:
    last_row, last_column = len(values) - 1, values.shape[1] - 1
    for j in range(len(total)):
        for i in range(total.shape[1]):
            x, y = xy[0, j, i], xy[1, j, i]
            if not (0 <= x < columns.size - 1 and 0 <= y < rows.size - 1):
                continue
            u, v = columns[int(x + 0.5)], rows[int(y + 0.5)]
            if not (0 < u < last_column and 0 < v < last_row):
                continue
            a, b = int(u), int(v)
            u, v = u - a, v - b
            below = variances[b, a] + u * (variances[b, a + 1] - variances[b, a])
            variance = below + v * (variances[b + 1, a] + u * (variances[b + 1, a + 1] - variances[b + 1, a]) - below)
            if 0 < variance < np.inf:
                below = values[b, a] + u * (values[b, a + 1] - values[b, a])
                value = below + v * (values[b + 1, a] + u * (values[b + 1, a + 1] - values[b + 1, a]) - below)
                total[j, i] += value / variance
                weight[j, i] += 1 / variance


@dataclass(frozen=True)
class SkyMap:
    """An exposure's empty sky in cells. A cell without any has an infinite variance."""

    cells: Cells
    values: Float32
    variances: Float32

    @property
    def weights(self) -> Float32:
        return np.reciprocal(self.variances)


class OthersSky:
    """The weighted mean of what other exposures show in one exposure's cells."""

    def __init__(self, cells: Cells) -> None:
        self._cells = cells
        self._total, self.weights = np.zeros((2, *cells.shape), np.float32)

    def add(self, other: SkyMap, nodes_on_other: Float64) -> None:
        """`nodes_on_other` is (2, node, node): the x and y of this exposure's lattice on the other's detector."""
        xy = self._cells.through_nodes(nodes_on_other)
        _add_seen(xy, *other.cells.places, other.values, other.variances, self._total, self.weights)

    @property
    def values(self) -> Float32:
        return np.asarray(self._total / np.maximum(self.weights, np.float32(1e-30)), np.float32)
