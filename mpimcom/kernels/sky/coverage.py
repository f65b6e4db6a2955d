"""How a tile's pixels are spread over it, and what the solver makes of that.

Where no pixel lies only κ holds the sky, and conjugate gradients would take thousands of steps to extrapolate into
sky that ends up flagged. So the sky in a hole gets a firmer prior.
"""

import numpy as np
from scipy.ndimage import gaussian_filter, maximum_filter

from mpimcom.arrays import Float64, Mask, Reals
from mpimcom.geometry.ramp import ramp
from mpimcom.kernels.sky.backend import Array
from mpimcom.kernels.sky.densities import pixel_modes
from mpimcom.kernels.sky.operator import SkyOperator

# Densities are in exposures, or pixels to the area of a native pixel. Blurs are σ, and reaches are in native pixels.
_FINE_BLUR, _BLUR, _WIDE_BLUR = 0.7, 1.0, 3.0
_VOID = 0.4  # the finely blurred density under which a place is in a hole: about 1.5 pixels from the data
_HOLE_BLUR, _HOLE_SHARE = 1.5, 0.02  # the prior is only where holes have such a share of the neighbourhood
_RIM_SHARE, _RIM_LIMITS = 0.6, (0.75, 2.0)  # it sets in at that share of the surrounding density
_FIRMNESS = 0.6  # its weight, as a density
_FREE_BLUR = 5.0  # it lets go of wider features, so that a smooth sky runs on through a hole
_THIN, _THIN_TRUST = 2.5, 0.1
_RIM_REACH, _RIM_TRUST = 5.0, 0.03


class Coverage:
    """Its images are on the operator's grid, with the tile's centre at (0, 0) and wrapped."""

    def __init__(self, operator: SkyOperator, response: Reals) -> None:
        views = operator.views
        self._modes, self._backend, self._response = operator.modes, operator.backend, response
        ones = (np.ones(view.xy.shape[1], np.float32) for view in views)  # without the exposures' weights
        counted = pixel_modes(self._modes, operator.places, ones, self._backend)
        self._mean = float(sum(view.gain**2 * view.xy.shape[1] for view in views)) / self._modes.period**2
        self.firmness, self._depth = self._firmness(counted), self._image(counted, _BLUR)

    def _image(self, density: Array, blur: float) -> Reals:
        backend, modes = self._backend, self._modes
        factors = backend.put_modes(modes.gaussian(blur, np.complex64)[None])
        return backend.image(modes.grid_size, [(factors * backend.dtype.type(1 / modes.period), density[None])])

    def _cells(self, pixels: float) -> float:
        return pixels * self._modes.grid_size / self._modes.period

    def _firmness(self, counted: Array) -> Reals:
        """A smooth function of the pixels' places, so that neighbouring tiles agree. Without a hole it is zero."""
        fine = self._image(counted, _FINE_BLUR)
        firmness, is_void = np.zeros_like(fine), fine < _VOID
        if is_void.any():
            firmness[is_void] = ramp(1 - fine[is_void] / _VOID)
            share = gaussian_filter(firmness, self._cells(_HOLE_BLUR), mode="wrap")
            near = share > 0
            rim = np.clip(_RIM_SHARE * self._image(counted, _WIDE_BLUR)[near], *_RIM_LIMITS)
            firmness[near] = _FIRMNESS * ramp(1 - fine[near] / rim) * ramp(share[near] / _HOLE_SHARE)
        return firmness

    def prior(self) -> tuple[Reals, Reals] | None:
        """A Weighting's factors and weights: faint pixels in each hole, which say that its sky has no fine detail."""
        if not self.firmness.any():
            return None
        detail = 1 - self._modes.gaussian(_FREE_BLUR)
        return np.sqrt(self._response / self._mean * detail), self.firmness

    def _within(self, reach: float) -> Mask:
        inside = np.abs(np.fft.fftfreq(self._modes.grid_size, 1 / self._modes.period)) <= reach
        return inside & inside[:, None]

    def thin_share(self, reach: float) -> float:
        """Of the square within `reach` of the centre."""
        return float(np.mean(self._depth[self._within(reach)] <= _THIN))

    def _near_holes(self, reach: float) -> Mask:
        is_hole = self.firmness > 0
        return maximum_filter(is_hole, 2 * round(self._cells(reach)) + 1, mode="wrap") if is_hole.any() else is_hole

    def is_near_hole(self, reach: float, positions: Float64) -> Mask:
        """On the square grid with these positions along each side."""
        lines = np.rint(positions * self._cells(1)).astype(int) % self._modes.grid_size
        return self._near_holes(reach)[np.ix_(lines, lines)]

    def trust(self, reach: float) -> Reals:
        """The weight of each place in the solver's error: none in holes or beyond `reach` of the centre."""
        trust = np.where(self._depth > _THIN, np.float32(1), np.float32(_THIN_TRUST))
        trust[self._near_holes(_RIM_REACH)] = _RIM_TRUST
        return trust * ((self.firmness == 0) & self._within(reach))
