"""The light that the wings of the PSFs put into each input pixel."""

from collections.abc import Sequence

import numpy as np

from mpimcom.arrays import Complexes, Float32, Float64
from mpimcom.errors import MpimcomError
from mpimcom.kernels.mapping import Mapper
from mpimcom.kernels.sky.cpu import Cpu
from mpimcom.kernels.sky.modes import Modes
from mpimcom.kernels.sky.operator import SkyOperator, View
from mpimcom.kernels.sky.solver import Stop, solve
from mpimcom.kernels.sky.tile import Tile
from mpimcom.workspace import Workspace

_KAPPA = 1e-4  # for PSFs of unit sum
_TOLERANCE = 1e-3  # the wings hold a tenth of the light, and little of its detail


def wing_light(
    modes: Modes,
    positions: Sequence[Float64],
    spectra: Sequence[tuple[Complexes, Complexes]],
    values: Sequence[Float32],
    most_steps: int,
    workspace: Workspace,
    mapper: Mapper = map,
) -> list[Float32]:
    """Return (layer, pixel) for each exposure. `spectra` are those of its whole PSF and of the wings alone."""
    whole, wings = ([View(xy, pair[part][None]) for xy, pair in zip(positions, spectra)] for part in (0, 1))
    gauge = np.max([np.abs(view.psf[0]) for view in wings], axis=0)
    tile = Tile(SkyOperator(modes, whole, Cpu(np.float32, workspace)), gauge.astype(np.complex64), _KAPPA, most_steps)
    spreader, stop = SkyOperator(modes, wings, tile.backend), Stop(tile.size, _TOLERANCE, True, most_steps)

    def light(layer: int) -> list[Float32]:
        scale = max(float(np.abs(part[layer]).max()) for part in values) or 1.0
        solved = solve(tile.equations, tile.operator.transposed(part[layer] / scale for part in values), stop)
        if not solved.converged:
            raise MpimcomError(
                f"the model of the sky for PSFSPLIT did not converge in {most_steps} steps; raise SKYMAXITER"
            )
        return [(part * scale).astype(np.float32) for part in spreader.forward(solved.sky)]

    return [np.array(layers) for layers in zip(*mapper(light, range(len(values[0]))))]
