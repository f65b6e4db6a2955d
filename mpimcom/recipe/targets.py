"""The PSFs that a coadd is to have."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mpimcom.arrays import Float64
from mpimcom.exposures.psf_files import PsfImage
from mpimcom.geometry.grid import Grid
from mpimcom.psf.model import resampled


class TargetShape(NamedTuple):
    """A Gaussian, convolved with an Airy disk unless `lambda_over_d` is 0. Lengths are native pixels."""

    sigma: float
    lambda_over_d: float = 0.0
    obscuration: float = 0.0


class Sampling(NamedTuple):
    """How every PSF, of an exposure or of the coadd, is sampled for the solver."""

    side: int  # native pixels
    oversampling: int
    is_circular: bool
    is_normalised: bool
    amplitude_penalty: tuple[float, float]


@dataclass(frozen=True)
class Targets:
    """The target PSFs of a mosaic. An `image`, along the mosaic's axes, takes the place of the first shape."""

    grid: Grid
    sampling: Sampling
    shapes: tuple[TargetShape, ...]
    image: Path | PsfImage | None = None

    def __len__(self) -> int:
        return len(self.shapes)

    @property
    def files(self) -> list[Path]:
        return [self.image] if isinstance(self.image, Path) else []

    def image_pixels(self) -> tuple[Float64, float]:
        """Return the `image`, and the side of its pixels in arcsec."""
        assert self.image is not None
        return (PsfImage.read(self.image) if isinstance(self.image, Path) else self.image).as_target()

    def sampled(self) -> list[Float64]:
        """Return each target on the solver's lattice."""
        from mpimcom.psf.lattice import Lattice  # which compiles the interpolator

        lattice = Lattice(*self.sampling)
        targets = [lattice.target(*shape) for shape in self.shapes]
        if self.image is not None:
            pixels, pixel_arcsec = self.image_pixels()
            fine = resampled(pixels[None], self.grid.native_arcsec / pixel_arcsec, lattice.oversampling)[0]
            samples = lattice.sample(fine, np.eye(2))
            targets[0] = samples / samples.sum()
        return targets

    def on_output_pixels(self, target: int, side: int | None = None) -> Float64:
        """Return a target as a star of unit flux appears in a layer, centred on the middle pixel."""
        from mpimcom.psf.interpolate import interpolate_grid

        samples = self.sampled()[target]
        oversampling = self.sampling.oversampling
        step = self.grid.pixel_arcsec / self.grid.native_arcsec * oversampling
        side = side or 2 * int(len(samples) / 2 / step) + 1
        points = (np.arange(side) - side // 2) * step + (len(samples) - 1) / 2
        return interpolate_grid(samples, points, points) * oversampling**2
