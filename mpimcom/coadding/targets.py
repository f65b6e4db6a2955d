"""The config's PSF lattice and target PSFs."""

import numpy as np

from mpimcom.arrays import Float64
from mpimcom.config.model import Config
from mpimcom.instruments.formats import instrument_of, lambda_over_d
from mpimcom.psf.interpolate import interpolate_grid
from mpimcom.psf.lattice import Lattice


def psf_lattice(config: Config) -> Lattice:
    oversampling = config.psf_source[2]
    return Lattice(config.psf_side, oversampling, config.psf_circular, config.psf_normalised, config.amplitude_penalty)


def sampled_targets(config: Config) -> list[Float64]:
    return [
        psf_lattice(config).target(
            target.sigma,
            0.0 if target.shape == "GAUSSIAN" else lambda_over_d(config),
            instrument_of(config).obscuration if target.shape == "AIRYOBSC" else 0.0,
        )
        for target in config.targets
    ]


def target_image(config: Config, target: int, side: int | None = None) -> Float64:
    """The target PSF on output pixels, centred on the middle one, as a star of unit flux appears in a layer."""
    lattice = psf_lattice(config)
    step = config.output_size[2] / config.native_arcsec * lattice.oversampling
    side = side or 2 * int(lattice.size / 2 / step) + 1
    points = (np.arange(side) - side // 2) * step + (lattice.size - 1) / 2
    return interpolate_grid(sampled_targets(config)[target], points, points) * lattice.oversampling**2
