"""One band of a piece of a mosaic, and its point-source fluxes at every position. Lengths are its pixels."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import signal

from mpimcom.arrays import Float32, Float64, Reals
from mpimcom.geometry.window import Window
from mpimcom.mosaic.bright_sources import sky_error, wing_errors
from mpimcom.mosaic.mosaic import Mosaic

_PSF_FWHMS = 2.5  # the radius of the PSF with which fluxes are fitted


@dataclass(frozen=True)
class Band:
    mosaic: Mosaic
    window: Window

    @cached_property
    def image(self) -> Any:
        return self.mosaic.image(self.window)

    @cached_property
    def data(self) -> Float32:
        return np.nan_to_num(self.image.data).astype(np.float32)

    @cached_property
    def variance(self) -> Float32:
        return np.nan_to_num(self.image.uncertainty.array**2).astype(np.float32)

    @property
    def fwhm(self) -> float:
        return float(self.image.meta["fwhm_arcsec"] / self.image.meta["pixel_arcsec"])

    @cached_property
    def _filter(self) -> Float64:
        """The weights that give a point source's flux."""
        psf, middle = self.image.psf, len(self.image.psf) // 2
        core = psf[(Window.around(middle, middle, round(_PSF_FWHMS * self.fwhm)) & Window.square(len(psf))).slices]
        return np.asarray(core / np.sum(core**2), np.float64)

    def _summed(self, image: Reals, weights: Reals) -> Float32:
        return signal.oaconvolve(image.astype(np.float64), weights[::-1, ::-1], "same").astype(np.float32)

    @cached_property
    def point_fluxes(self) -> Float32:
        return self._summed(self.data, self._filter)

    @cached_property
    def point_errors(self) -> Float32:
        """With the sources' photons, and the correlation of the noise."""
        correlated = signal.convolve(self._filter, self.image.meta["noise_correlation"], "same", "fft")
        variances = self._summed(self.variance, self._filter * correlated)
        return np.sqrt(np.maximum(variances, 0)) * (self.variance > 0)

    @cached_property
    def point_significance(self) -> Float32:
        """Of the coadd alone, in which sources have no wings."""
        return np.divide(
            self.point_fluxes, self.point_errors, out=np.zeros_like(self.data), where=self.point_errors > 0
        )

    @cached_property
    def significance(self) -> Float32:
        """From the detection image, if the blocks have one."""
        if "DETECT" in self.mosaic.any_block().map_names:
            return np.nan_to_num(self.mosaic.read("DETECT", self.window))
        return self.point_significance

    @cached_property
    def sky_error(self) -> float:
        return sky_error(self.image.uncertainty.array)

    @cached_property
    def wing_errors(self) -> Float32:
        return wing_errors(self.data, self.sky_error, self.fwhm)
