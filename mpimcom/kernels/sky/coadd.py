"""All the layers and maps of one tile, for one target PSF."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpimcom.arrays import Float32, Float64, Reals
from mpimcom.kernels.mapping import Mapper
from mpimcom.kernels.sky.maps import coverage_map, leakage_map, noise_map
from mpimcom.kernels.sky.modes import Waves
from mpimcom.kernels.sky.solver import Solved
from mpimcom.kernels.sky.tile import Tile
from mpimcom.stopwatch import Stopwatch

_TOTAL_WEIGHT_TOLERANCE = 1e-4


class NotConverged(ArithmeticError):
    def __init__(self, solved: Solved) -> None:
        super().__init__(f"did not converge in {solved.iterations} steps")
        self.residual = solved.residual


@dataclass(frozen=True)
class Request:
    x: Float64  # of the output pixels' columns
    y: Float64
    maps: str  # letters of OUTMAPS
    norm: float  # C
    tolerances: Sequence[float]  # for each layer
    seed: int


@dataclass(frozen=True)
class TileCoadd:
    images: Float32  # (layer and then map, y, x)
    iterations: int
    map_iterations: int
    residual: float
    error: float  # estimated, over the noise


def _require_converged(solves: Sequence[Solved]) -> None:
    for solved in solves:
        if not solved.error <= 1:
            raise NotConverged(solved)


def coadd_tile(tile: Tile, values: Sequence[Float32], request: Request, mapper: Mapper, watch: Stopwatch) -> TileCoadd:
    """`values` are each exposure's layers, with a layer of ones last."""
    count, x, y = len(values[0]) - 1, request.x, request.y
    images = np.zeros((count + len(request.maps), y.size, x.size), np.float32)
    maps = dict(zip(request.maps, images[count:]))
    outputs = Waves(tile.modes, x, y, tile.exact.complex.type)

    def coadd(layer: int) -> Solved:
        image, tolerance = (
            (images[layer], request.tolerances[layer]) if layer < count else (maps["T"], _TOTAL_WEIGHT_TOLERANCE)
        )
        solved = tile.coadd([part[layer] for part in values], tolerance)
        image[:] = outputs.image(solved.sky)
        return solved

    with watch("solve"):
        solves = list(mapper(coadd, range(count + ("T" in maps))))
    _require_converged(solves)
    rough: list[Solved] = []
    with watch("maps"):
        if "U" in maps:
            maps["U"][:], rough = leakage_map(tile, outputs, x[1] - x[0], request.norm, request.seed, mapper)
        if "S" in maps:
            maps["S"][:], more = noise_map(tile, x, y, request.seed, mapper)
            rough += more
        if "N" in maps:
            maps["N"][:] = coverage_map(tile, outputs)
    _require_converged(rough)
    return TileCoadd(
        images,
        iterations=max(solved.iterations for solved in solves),
        map_iterations=max((solved.iterations for solved in rough), default=0),
        residual=max(solved.residual for solved in solves),
        error=max(solved.error for solved in solves[:count]) * request.tolerances[0],
    )


def stamp_weights(counts: Reals, throughputs: Float64, gains: Float64) -> Float64:
    """INWEIGHT for a target of unit sum, from pixel counts (exposure, y, x). A flat sky comes out flat."""
    throughputs = throughputs[:, None, None]
    return counts * throughputs * gains[:, None, None] / np.maximum((counts * throughputs**2).sum(0), 1e-30)
