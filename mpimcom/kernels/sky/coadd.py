"""All the layers and maps of one tile, for one target PSF."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mpimcom.arrays import Complexes, Float32, Float64, Reals
from mpimcom.kernels.mapping import Mapper
from mpimcom.kernels.sky.detection import significance
from mpimcom.kernels.sky.halves import halves_difference
from mpimcom.kernels.sky.maps import NoiseAndLeakage, coverage_map
from mpimcom.kernels.sky.modes import Waves
from mpimcom.kernels.sky.solver import Solved
from mpimcom.kernels.sky.tile import Tile
from mpimcom.stopwatch import Stopwatch

_TOTAL_WEIGHT_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Request:
    x: Float64  # of the output pixels' columns
    y: Float64
    maps: str  # letters of OUTMAPS
    norm: float  # C
    tolerances: Sequence[float]  # for each layer
    seed: int
    start: Complexes | None = None  # a sky that is nearly the science layer's
    rough_layer: int | None = None  # one that needs only two digits
    skipped_layer: int | None = None  # one that is left blank
    has_fine_maps: bool = True  # where the coverage is thin
    noises: Sequence[float] = ()  # of each exposure's science values on empty sky, for the map D
    halved_layers: Sequence[int] = ()  # of which the difference of two halves of the exposures is wanted


@dataclass(frozen=True)
class TileCoadd:
    images: Float32  # (layer and then map, y, x)
    iterations: int
    map_iterations: int
    residual: float
    error: float  # estimated, over the noise
    converged: bool
    has_stalled: bool
    halves: list[Reals]  # an image for each of the request's `halved_layers`


class _Progress:
    """Tells `report` what share of a tile is done. A solve's work goes as the logarithm of its error."""

    def __init__(self, tolerances: Sequence[float], report: Callable[[float], None]) -> None:
        self._needed, self._report = [-math.log(tolerance) for tolerance in tolerances], report
        self._done = [0.0] * len(tolerances)

    def heard(self, solve: int, error: float) -> None:
        self._done[solve] = max(self._done[solve], self._needed[solve] - math.log(max(1, error)))
        self._report(sum(self._done) / sum(self._needed))


def coadd_tile(
    tile: Tile,
    values: Sequence[Float32],
    request: Request,
    mapper: Mapper,
    watch: Stopwatch,
    report: Callable[[float], None] = lambda share: None,
) -> TileCoadd:
    """`values` are each exposure's layers."""
    count, x, y = len(values[0]), request.x, request.y
    images = np.zeros((count + len(request.maps), y.size, x.size), np.float32)
    maps = dict(zip(request.maps, images[count:]))
    outputs = Waves(tile.modes, x, y, np.result_type(tile.backend.dtype, np.complex64).type)
    combs = NoiseAndLeakage(tile, request.seed, request.has_fine_maps) if {*"US"} & {*maps} else None
    exact = count + ("T" in maps)
    rough = [0.1] * (exact - count + (combs.count if combs else 0))
    progress = _Progress([*request.tolerances[:count], *rough], report)
    halves: dict[int, Reals] = {}

    def coadd(layer: int) -> Solved:
        heard = partial(progress.heard, layer)
        if layer == request.skipped_layer:
            heard(0)
            return Solved(None, 0, 0.0, 0.0)
        if layer == count:
            solved = tile.total_weight(_TOTAL_WEIGHT_TOLERANCE, heard)
            maps["T"][:] = outputs.image(solved.sky)
            return replace(solved, sky=None)
        pixels, start = [part[layer] for part in values], None if layer else request.start
        solved = tile.fit(pixels, request.tolerances[layer], heard, start, layer == request.rough_layer)
        images[layer] = outputs.image(solved.sky * tile.target)
        if layer in request.halved_layers:
            halves[layer] = outputs.image(halves_difference(tile, pixels, solved.sky))
        return replace(solved, sky=None)

    with watch("solve"):
        solves, probes = list(mapper(coadd, range(exact))), []
    with watch("maps"):
        if combs:
            probes = list(mapper(lambda k: combs.probe(k, partial(progress.heard, exact + k)), range(combs.count)))
            for letter, image in zip("SU", combs.maps(probes, x, y, request.norm)):
                if letter in maps:
                    maps[letter][:] = image
        if "D" in maps:
            maps["D"][:] = significance(tile.operator, [part[0] for part in values], request.noises, outputs)
        if "N" in maps:
            maps["N"][:] = coverage_map(tile, x, y)
    return TileCoadd(
        images,
        iterations=max(solved.iterations for solved in solves),
        map_iterations=max((probed.solved.iterations for probed in probes), default=0),
        residual=float(np.max([solved.residual for solved in solves])),
        error=max(solved.error for solved in solves[:count]) * request.tolerances[0],
        converged=all(solved.converged for solved in [*solves, *(probed.solved for probed in probes)]),
        has_stalled=any(solved.has_stalled for solved in solves),
        halves=[halves[layer] for layer in request.halved_layers],
    )


def stamp_weights(counts: Reals, throughputs: Float64, gains: Float64) -> Float64:
    """INWEIGHT for a target of unit sum, from pixel counts (exposure, y, x). A flat sky comes out flat."""
    throughputs = throughputs[:, None, None]
    return counts * throughputs * gains[:, None, None] / np.maximum((counts * throughputs**2).sum(0), 1e-30)
