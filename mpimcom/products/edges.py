"""A block's own values where it fades into its neighbours.

Sharing the padding overwrites them with sums. They are kept in HDU OWNEDGE, so that the sums can be made again when a
neighbour is redone. Its shape is (target, layer and then map, line, place along the line): the rows, then the columns.
"""

import numpy as np

from mpimcom.arrays import Float32, Integers
from mpimcom.geometry.block import BlockGeometry
from mpimcom.geometry.window import Window
from mpimcom.products.assembly import faded_sides


def edge_lines(geometry: BlockGeometry) -> tuple[Integers, Integers]:
    """The rows and the columns in which the block has only part of the weight."""
    rows, columns = (np.flatnonzero((line > 0) & (line < 1)) for line in faded_sides(geometry))
    return rows, columns


def cut_edges(geometry: BlockGeometry, image: Float32) -> Float32:
    rows, columns = edge_lines(geometry)
    return np.concatenate([image[rows], image[:, columns].T])


def restore_edges(geometry: BlockGeometry, edges: Float32, image: Float32, window: Window) -> None:
    """Put back, in an image of a window of the block, what `cut_edges` gave."""
    rows, columns = edge_lines(geometry)
    for row, line in zip(rows, edges):
        if window.y0 <= row < window.y1:
            image[row - window.y0] = line[window.x0 : window.x1]
    for column, line in zip(columns, edges[len(rows) :]):
        if window.x0 <= column < window.x1:
            image[:, column - window.x0] = line[window.y0 : window.y1]
