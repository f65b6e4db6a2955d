"""The modes that all of a block's tiles share, and the transforms of PSFs onto them."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from mpimcom.arrays import Complexes, Float64, Reals
from mpimcom.kernels.sky.modes import Modes, modes_for, shared_modes
from mpimcom.psf.lattice import Lattice
from mpimcom.psf.spectrum import rotated_transform

LEAST_KAPPA = 1e-6  # κ/C. A tile has more modes than its data fix, so it needs some κ
_SAME = 2e-6  # of a transform's peak
_LEAST_SAMPLING = 2.4  # samples to a cycle at the band's edge


_transformer = lru_cache(6)(Modes.transformer)


class SkyBasis:
    """`bands` are the exposures' band limits, and `targets` the target PSFs, sampled on the lattice."""

    def __init__(self, lattice: Lattice, period: float, bands: Iterable[float], targets: Sequence[Float64]) -> None:
        self.lattice = lattice
        self.modes = modes = modes_for(period, max(bands, default=1) * period)
        self.penalty = lattice.penalty(modes.ky, modes.kx)
        self.filter = (self.penalty * modes.soft_edge).astype(np.float32)
        exact = modes.transformer(lattice, np.complex128)
        self.targets = [exact.transform(target) * self.penalty for target in targets]
        self.norms = [self._norm(target, spectrum) for target, spectrum in zip(targets, self.targets)]

    def _norm(self, target: Float64, penalised: Complexes) -> float:
        """C is the part inside the band, which AMPPEN changes, and the rest, which it leaves alone."""
        plain = (target**2).sum() * self.lattice.oversampling**2
        added = self.modes.norm(penalised) ** 2 - self.modes.norm(penalised / self.penalty) ** 2
        return float(plain + added / self.modes.period**2)

    def _sampled(self, psf: Float64, to_detector: Float64, step: int) -> Float64:
        """As `Lattice.sample`, with only every `step`th point of the lattice."""
        lattice = self._sparse(step)
        return lattice.sample(psf, to_detector * step) * (1 if lattice.normalised else step**2)

    def _sparse(self, step: int) -> Lattice:
        return replace(self.lattice, oversampling=self.lattice.oversampling // step)

    def _transform(self, psf: Float64, to_detector: Float64, step: int = 1) -> Complexes:
        spectrum = _transformer(self.modes, self._sparse(step)).transform(self._sampled(psf, to_detector, step))
        spectrum *= self.filter
        return spectrum

    def _sparsest(self) -> int:
        oversampling, least = self.lattice.oversampling, _LEAST_SAMPLING * self.modes.ky[-1]
        return max((each for each in range(2, int(oversampling / least) + 1) if oversampling % each == 0), default=1)

    def quickest(self, psf: Float64, to_detector: Float64, is_whole: bool) -> Callable[[Float64, Float64], Complexes]:
        """The quickest way that gives this PSF's transform. A smooth one needs only some of the lattice's points."""
        exact, step = self._transform_whole if is_whole else self._transform, self._sparsest()
        if step == 1:
            return exact
        # Modes as far apart as the lattice's own tell all that the finer ones would.
        side = min(self.lattice.side_native, self.modes.period)
        modes = shared_modes(side, int(self.modes.ky[-1] * side))
        sparse, wanted = (
            _transformer(modes, self._sparse(each)).transform(self._sampled(psf, to_detector, each)) * modes.soft_edge
            for each in (step, 1)
        )
        is_same = np.abs(sparse - wanted).max() < _SAME * np.abs(wanted).max()
        return partial(self._transform, step=step) if is_same else exact

    def rough_transform(self, image: Reals, to_detector: Float64) -> Complexes:
        """Of a smooth change of a PSF, which is neither cut to a circle nor normalised."""
        step, side = self._sparsest(), math.ceil(max(image.shape) / self.lattice.oversampling)
        lattice = Lattice(side, self.lattice.oversampling // step)
        spectrum = _transformer(self.modes, lattice).transform(
            lattice.sample(image.astype(np.float64), to_detector * step) * step**2
        )
        spectrum *= self.filter
        return spectrum

    def _transform_whole(self, psf: Reals, to_detector: Float64) -> Complexes:
        """The same for a PSF that the lattice would not cut, without sampling it, which for a wide one is slow."""
        modes = self.modes
        spectrum = rotated_transform(psf, self.lattice.oversampling, to_detector, modes.ky, modes.kx)
        total = self.total(spectrum) if self.lattice.normalised else 1.0
        return spectrum * (self.penalty * modes.soft_edge / total)

    def total(self, spectra: Complexes) -> float:
        """The mean sum of the PSFs that have these transforms."""
        return float(spectra[..., self.modes.highest, 0].real.mean())
