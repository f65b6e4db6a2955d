"""The input pixels of an output stamp."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpimcom.arrays import Float64, Integers, Mask
from mpimcom.geometry.window import Cell, Window
from mpimcom.kernels.pixels import PixelList


@dataclass(frozen=True)
class Selection:
    """Pixels in segments, each some of one input stamp's. The first `shared` are also the first of its partner."""

    cell: Cell
    outputs: Window
    segments: Sequence[tuple[Cell, Integers]]
    shared: int
    stamps: Mapping[Cell, PixelList]

    @cached_property
    def starts(self) -> list[int]:
        return np.cumsum([0, *(len(chosen) for _, chosen in self.segments)]).tolist()

    def __len__(self) -> int:
        return self.starts[-1]

    @cached_property
    def pixels(self) -> PixelList:
        """In the order of the segments, not of the exposures."""
        parts = [(self.stamps[cell], chosen) for cell, chosen in self.segments or [(self.cell, np.empty(0, int))]]
        return PixelList(
            np.hstack([stamp.xy.take(chosen, axis=1) for stamp, chosen in parts]),
            np.hstack([stamp.values[:, chosen] for stamp, chosen in parts]),
            np.concatenate([stamp.exposure[chosen] for stamp, chosen in parts]),
            self.stamps[self.cell].gains,
        )

    @cached_property
    def exposures(self) -> Integers:
        return np.unique(self.pixels.exposure)

    def signals(self) -> Float64:
        """Return (pixel, signal): the layers, then one indicator for each exposure, whose coadd is its weight."""
        pixels = self.pixels
        indicators = (pixels.exposure[:, None] == self.exposures) * pixels.gains[self.exposures]
        return np.hstack([pixels.values.T, indicators], dtype=np.float64)


def accepts(cell: Cell, xy: Float64, side: int, radius: float) -> Mask:
    """Whether an output stamp takes pixels of its neighbours."""
    centre = (np.array(cell[::-1])[:, None] + 0.5) * side - 0.5
    return (np.maximum(np.abs(xy - centre) - side / 2, 0) ** 2).sum(0) < radius**2


def _accepted(cell: Cell, stamps: Mapping[Cell, PixelList], side: int, radius: float) -> dict[Cell, Mask]:
    return {
        near: accepts(cell, stamps[near].xy, side, radius) | (near == cell) for near in Window.around(*cell, 1).cells()
    }


def select(
    cells: Sequence[Cell], stamps: Mapping[Cell, PixelList], side: int, fade: int, radius: float
) -> list[Selection]:
    """Select for one output stamp, or for neighbours whose common pixels then come first. `radius` is in pixels."""
    accepted = [_accepted(cell, stamps, side, radius) for cell in cells]
    common = {}
    if len(cells) > 1:
        near_all = (near for near in accepted[0] if all(near in other for other in accepted))
        common = {near: np.logical_and.reduce([masks[near] for masks in accepted]) for near in near_all}
    selections = []
    for cell, masks in zip(cells, accepted):
        own = {near: mask & ~common[near] if near in common else mask for near, mask in masks.items()}
        segments = [(near, np.flatnonzero(mask)) for near, mask in [*common.items(), *own.items()] if mask.any()]
        outputs = Window.around(*cell, 0).scaled(side).grown(fade)
        selections.append(Selection(cell, outputs, segments, sum(int(mask.sum()) for mask in common.values()), stamps))
    return selections
