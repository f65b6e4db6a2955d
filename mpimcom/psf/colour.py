"""How a PSF changes with the spectrum of its source.

A spectrum enters through the means, over its photons, of two polynomials in wavelength. They are orthonormal for the
reference spectrum, whose own means are zero. The first is a tilt, and is all that a mean wavelength can tell.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpimcom.arrays import Float64, Reals

TERMS = 2


def blackbody_photons(wavelengths_nm: Float64, kelvin: float) -> Float64:
    return wavelengths_nm**-4.0 / np.expm1(1.438777e7 / (wavelengths_nm * kelvin))


@dataclass(frozen=True)
class Passband:
    """A band on evenly spaced wavelengths, and the star whose PSF the coadd assumes."""

    wavelengths_nm: Float64
    throughput: Float64
    reference: Float64  # the star's photons for each nm, before the throughput

    def shares(self, photons: Float64) -> Float64:
        """The share of the detected photons at each wavelength."""
        detected = photons * self.throughput
        return detected / detected.sum()

    def mean_wavelength(self, photons: Float64) -> float:
        return float(self.shares(photons) @ self.wavelengths_nm)

    @cached_property
    def polynomials(self) -> Float64:
        """Shape (term, wavelength)."""
        offsets = (self.wavelengths_nm - self.mean_wavelength(self.reference)) / np.ptp(self.wavelengths_nm)
        powers, shares = offsets ** np.arange(TERMS + 1)[:, None], self.shares(self.reference)
        return np.linalg.solve(np.linalg.cholesky((powers * shares) @ powers.T), powers)[1:].astype(np.float64)

    def table(self) -> Float64:
        return np.vstack([self.wavelengths_nm, self.throughput, self.reference, self.polynomials])

    def weights_of_spectrum(self, photons: Float64) -> Float64:
        return self.polynomials @ self.shares(photons)

    def weights_of_wavelength(self, mean_nm: float) -> Float64:
        """For the reference spectrum, tilted to that mean."""
        return np.array([np.interp(mean_nm, self.wavelengths_nm, self.polynomials[0]), 0.0])


@dataclass(frozen=True)
class Colour:
    """A source's PSF is the reference one plus these changes, each times its weight for that source."""

    passband: Passband
    changes: Reals  # (term, y, x), sampled as the PSF is, in the middle of the detector
