"""The detection image: how significant a point source at each position would be, in all the exposures together.

It is Σ w F I / √(Σ w² F² σ²), over every pixel of every exposure. F is that exposure's own PSF, with its lowest
frequencies damped so that a source has no wings in the result. Those would add structure to the empty sky, and they
hold next to none of the significance.
"""

import math
from collections.abc import Sequence

import numpy as np

from mpimcom.arrays import Complexes, Float32, Float64, Reals
from mpimcom.geometry.ramp import ramp
from mpimcom.kernels.sky.modes import Modes, Waves
from mpimcom.kernels.sky.operator import SkyOperator, View, response

# Times the root of the PSF's effective area:
_CORE = 3.0  # the radius at which a source's image is to end. It fades from half of that
_REACH = 4.0  # that within which the square of F is summed
_WEAK = 1e-3  # of the greatest response, below which a frequency is not damped
_FAINTEST = 1e-4  # of the greatest variance, below which there are no data


def _width(modes: Modes, psf: Complexes | Reals) -> float:
    """Return the root of the effective area."""
    return float(abs(psf[modes.highest, 0]) * modes.period / modes.norm(psf.astype(np.complex64, copy=False)))


def _line(modes: Modes, reach: float) -> tuple[Float64, float]:
    """Return offsets up to some reach, and their step. No alias of a product of two images falls in the band."""
    step = modes.period / (3 * modes.highest)
    count = int(min(reach, modes.period / 2 - step) / step)
    return np.linspace(-count * step, count * step, 2 * count + 1), step


def _damping(modes: Modes, views: Sequence[View]) -> Float32:
    """Return the factors that turn a point source's image in GᵀI into the core of that image."""
    whole = response(modes, views)
    reach = _CORE * _width(modes, np.sqrt(whole))
    offsets, step = _line(modes, reach)
    waves, window = Waves(modes, offsets, offsets), ramp(2 - 2 * np.hypot(offsets, offsets[:, None]) / reach)
    core = waves.transform(waves.image(whole.astype(np.complex64)) * window).real * (step**2 / modes.period)
    floor = _WEAK * whole.max()
    return np.asarray((core + floor) / (whole + floor), np.float32)


def _squared(modes: Modes, view: View, damping: Float32) -> View:
    """Return the view that has the square of F as its PSF."""
    psf = view.psf[0] * damping
    offsets, step = _line(modes, _REACH * _width(modes, view.psf[0]))
    waves = Waves(modes, offsets, offsets)
    squares = (waves.image(psf) * (step / modes.period)) ** 2
    return View(view.xy, (waves.transform(squares.astype(np.float64)) * modes.soft_edge).astype(np.complex64)[None])


def significance(operator: SkyOperator, values: Sequence[Reals], noises: Sequence[float], outputs: Waves) -> Float32:
    """`noises` are those of each exposure's `values` on empty sky."""
    backend, modes = operator.backend, operator.modes
    if not (unit := max(noises)):
        unit = math.inf  # which makes the map of noiseless exposures zero

    def sums(of: SkyOperator, pixels: Sequence[Reals]) -> Complexes:
        return backend.get_modes(of.transposed(map(backend.put, pixels)))

    damping = _damping(modes, operator.views)
    squared = SkyOperator(modes, (_squared(modes, view, damping) for view in operator.views), backend)
    variances = [np.full(part.size, (noise / unit) ** 2) for part, noise in zip(values, noises)]
    variance = outputs.image(sums(squared, variances))
    signal = outputs.image(sums(operator, [part / unit for part in values]) * damping)
    has_data = variance > _FAINTEST * variance.max()
    return np.where(has_data, signal / np.sqrt(np.where(has_data, variance, 1)), 0).astype(np.float32)
