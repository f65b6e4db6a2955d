"""The PSF of a mosaic: its target, and what was reached at a place for a source of some colour."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpimcom.arrays import Float64
from mpimcom.errors import ConfigError
from mpimcom.geometry.window import Window
from mpimcom.mosaic.stitching import Stitched
from mpimcom.psf.colour import Passband


def target_psf(mosaic: Stitched, target: int) -> Float64:
    """On the mosaic's pixels, centred on the middle one, with a sum of 1."""
    targets = mosaic.config.target_psfs
    if targets.image and target == 0 and (stored := mosaic.any_block().extra("TARGET")) is not None:
        return stored
    return replace(targets, image=None).on_output_pixels(target) * mosaic.first.native_per_pixel**2


def full_width(psf: Float64) -> float:
    """At half the maximum, in pixels, of a PSF that is centred on its middle one."""
    from scipy.interpolate import CubicSpline

    middle = len(psf) // 2
    profile = CubicSpline(np.arange(len(psf)) - middle, psf[middle] - psf[middle, middle] / 2)
    crossings = profile.roots(extrapolate=False)
    return float(2 * np.abs(crossings).min()) if crossings.size else 0.0


def _photons(spectrum: Any, wavelengths_nm: Float64) -> Float64:
    from astropy import units

    if callable(spectrum):
        return np.broadcast_to(np.asarray(spectrum(wavelengths_nm), float), wavelengths_nm.shape)
    at, values = spectrum
    at = units.Quantity(at, "nm")
    if isinstance(values, units.Quantity):
        values = values.to_value("ph / (s m2 nm)", units.spectral_density(at))
    order = np.argsort(at.value)
    return np.interp(wavelengths_nm, at.value[order], np.asarray(values, float)[order], np.nan, np.nan)


@dataclass(frozen=True)
class LocalPsf:
    """`planes` are the reached PSF less the target, and then its change with each term of colour."""

    planes: Float64
    passband: Passband

    def weights(self, wavelength_nm: Any, spectrum: Any) -> Float64:
        band = self.passband
        is_seen = band.throughput > 0.02 * band.throughput.max()
        low, high = band.wavelengths_nm[is_seen][[0, -1]]
        try:
            if spectrum is not None:
                photons = _photons(spectrum, band.wavelengths_nm)
                if not (np.isfinite(photons[is_seen]).all() and np.nansum(photons * band.throughput) > 0):
                    raise ValueError(f"it must have light, and run from {low:.0f} to {high:.0f} nm")
                return band.weights_of_spectrum(np.nan_to_num(photons))
            if wavelength_nm is None:
                return np.zeros(len(self.planes) - 1)
            mean = float(wavelength_nm.to_value("nm") if hasattr(wavelength_nm, "unit") else wavelength_nm)
            if not low <= mean <= high:
                raise ValueError(f"{mean:g} nm is outside the band, which runs from {low:.0f} to {high:.0f}")
            return band.weights_of_wavelength(mean)
        except (TypeError, ValueError) as error:
            raise ConfigError(f"{'wavelength_nm' if spectrum is None else 'spectrum'}: {error}") from None


def local_psf(mosaic: Stitched, window: Window, target: int) -> LocalPsf | None:
    """In the middle of a window. It is None where the exposures' PSFs have no colour."""
    block = mosaic.middle_block(window)
    if (places := block.extra("PSFPLACE")) is None or (band := block.extra("PASSBAND")) is None:
        return None
    y, x = np.subtract(window.middle, mosaic.origin(block.geometry.number))
    planes = block.extra("PSFCOLOR", (target, int(np.hypot(*(places - (x, y)).T).argmin())))
    return LocalPsf(np.array(planes, np.float64), Passband(*band[:3]))


def psf_at(mosaic: Stitched, position: Any, wavelength_nm: Any, spectrum: Any, target: int) -> Float64:
    if wavelength_nm is not None and spectrum is not None:
        raise ConfigError("give wavelength_nm or spectrum, not both")
    try:
        ra, dec = map(float, (position.icrs.ra.deg, position.icrs.dec.deg) if hasattr(position, "icrs") else position)
    except (TypeError, ValueError):
        raise ConfigError("the position must be one SkyCoord, or (ra, dec) in degrees") from None
    pixel = mosaic.window_at(ra, dec, 0)
    mosaic.any_block().require_target(target)
    if np.isnan(mosaic.read("SCI", pixel, target)).all():
        raise ConfigError(f"the mosaic has no data, and so no PSF, at RA {ra:g}, Dec {dec:g}")
    psf = target_psf(mosaic, target)
    if (local := local_psf(mosaic, pixel, target)) is None:
        if wavelength_nm is None and spectrum is None:
            return psf
        config = mosaic.config
        raise ConfigError(
            f"{config.out}: its PSF has no colour in it (INPSF {config.psf_source[1]}, LAKERNEL {config.kernel}); "
            "that takes the format roman or epsf, and the Sky kernel"
        )
    change = local.planes[0] + np.tensordot(local.weights(wavelength_nm, spectrum), local.planes[1:], 1)
    side = max(len(psf), len(change))
    return np.pad(psf, (side - len(psf)) // 2) + np.pad(change, (side - len(change)) // 2)
