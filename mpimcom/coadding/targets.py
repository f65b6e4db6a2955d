"""The config's PSF lattice and target PSFs."""

from pathlib import Path

import numpy as np

from mpimcom.arrays import Float64
from mpimcom.config.model import Config
from mpimcom.exposures.psf_files import target_psf_file
from mpimcom.instruments.formats import instrument_of, lambda_over_d
from mpimcom.psf.interpolate import interpolate_grid
from mpimcom.psf.lattice import Lattice
from mpimcom.psf.model import resampled


def psf_lattice(config: Config) -> Lattice:
    oversampling, is_normalised = config.psf_source[2], config.psf_normalised and not config.splits_psf
    return Lattice(config.psf_side, oversampling, config.psf_circular, is_normalised, config.amplitude_penalty)


def _image_target(config: Config, path: Path) -> Float64:
    """It lies along the mosaic's axes, and is scaled to a sum of 1."""
    lattice, (image, sample_arcsec) = psf_lattice(config), target_psf_file(path)
    fine = resampled(image[None], config.native_arcsec / sample_arcsec, lattice.oversampling)[0]
    samples = lattice.sample(fine, np.eye(2))
    return samples / samples.sum()


def sampled_targets(config: Config) -> list[Float64]:
    targets = [
        psf_lattice(config).target(
            target.sigma,
            0.0 if target.shape == "GAUSSIAN" else lambda_over_d(config),
            instrument_of(config).obscuration if target.shape == "AIRYOBSC" else 0.0,
        )
        for target in config.targets
    ]
    return [_image_target(config, Path(config.target_file)), *targets[1:]] if config.target_file else targets


def target_image(config: Config, target: int, side: int | None = None) -> Float64:
    """The target PSF on output pixels, centred on the middle one, as a star of unit flux appears in a layer."""
    lattice = psf_lattice(config)
    step = config.output_size[2] / config.native_arcsec * lattice.oversampling
    side = side or 2 * int(lattice.size / 2 / step) + 1
    points = (np.arange(side) - side // 2) * step + (lattice.size - 1) / 2
    return interpolate_grid(sampled_targets(config)[target], points, points) * lattice.oversampling**2
