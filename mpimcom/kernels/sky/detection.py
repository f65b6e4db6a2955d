"""The detection image: how significant a point source at each position would be, in all the exposures together.

It is Σ w P I / √(Σ w² P² σ²), over every pixel of every exposure with that exposure's own PSF P. The sum above is GᵀI.
"""

import math
from collections.abc import Sequence

import numpy as np

from mpimcom.arrays import Complexes, Float32, Reals
from mpimcom.kernels.sky.modes import Modes, Waves
from mpimcom.kernels.sky.operator import SkyOperator, View

_REACH = 4.0  # times the root of the PSF's effective area, within which its square is summed
_FAINTEST = 1e-4  # of the greatest variance, below which there are no data


def _squared(modes: Modes, view: View) -> View:
    """Return the view that has the square of its PSF."""
    psf = view.psf[0]
    area = abs(psf[modes.highest, 0]) ** 2 * modes.period**2 / modes.norm(psf) ** 2
    step = modes.period / (3 * modes.highest)  # so that no alias of the square falls in the band
    count = int(min(_REACH * math.sqrt(area), modes.period / 2 - step) / step)
    offsets = np.linspace(-count * step, count * step, 2 * count + 1)
    waves = Waves(modes, offsets, offsets)
    squares = (waves.image(psf) * (step / modes.period)) ** 2
    return View(view.xy, (waves.transform(squares.astype(np.float64)) * modes.soft_edge).astype(np.complex64)[None])


def significance(operator: SkyOperator, values: Sequence[Reals], noises: Sequence[float], outputs: Waves) -> Float32:
    """`noises` are those of each exposure's `values` on empty sky."""
    backend, modes = operator.backend, operator.modes
    if not (unit := max(noises)):
        unit = math.inf

    def image(of: SkyOperator, pixels: Sequence[Reals]) -> Reals:
        sums: Complexes = backend.get_modes(of.transposed(map(backend.put, pixels)))
        return outputs.image(sums)

    squared = SkyOperator(modes, (_squared(modes, view) for view in operator.views), backend)
    variance = image(squared, [np.full(part.size, (noise / unit) ** 2) for part, noise in zip(values, noises)])
    signal = image(operator, [part / unit for part in values])
    has_data = variance > _FAINTEST * variance.max()
    return np.where(has_data, signal / np.sqrt(np.where(has_data, variance, 1)), 0).astype(np.float32)
