"""The config's PSF lattice and target PSFs."""

from mpimcom.arrays import Float64
from mpimcom.config.model import Config
from mpimcom.instrument import LAMBDA_OVER_D, OBSCURATION
from mpimcom.psf.lattice import Lattice


def psf_lattice(config: Config) -> Lattice:
    oversampling = config.psf_source[2]
    return Lattice(config.psf_side, oversampling, config.psf_circular, config.psf_normalised, config.amplitude_penalty)


def sampled_targets(config: Config) -> list[Float64]:
    return [
        psf_lattice(config).target(
            target.sigma,
            0.0 if target.shape == "GAUSSIAN" else LAMBDA_OVER_D[config.filter],
            OBSCURATION if target.shape == "AIRYOBSC" else 0.0,
        )
        for target in config.targets
    ]
