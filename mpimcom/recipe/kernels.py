"""The five kernels, as what planning needs to know of each: its maps, its margin, its tasks, and its time and memory.

Times are rough, and are for a core that multiplies float64 matrices at REFERENCE_FLOPS.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mpimcom.arrays import Float64, Integers
from mpimcom.geometry.block import BlockGeometry
from mpimcom.geometry.tiles import TileGrid
from mpimcom.geometry.window import Window
from mpimcom.recipe.maps import Map

REFERENCE_FLOPS = 4e10
MOST_SPECTRA_BYTES = 400 << 20  # of the PSF transforms that a block's tiles share
_SUBMATRICES_IN_GROUP = 106  # that 2×2 output stamps need
_REFERENCE_KAPPA = 6e-4
_CRITICAL_DEPTH = 4.0  # exposures times (λ/D)², at which there are about as many pixels as modes of the sky


class Demand(NamedTuple):
    """What a recipe asks of its kernel, as far as the cost depends on it."""

    targets: int
    layers: int
    maps: str  # those that are solved for, and the error map if it is wanted
    rejects_outliers: bool
    lambda_over_d: float  # native pixels, or NaN


def stamp_area(geometry: BlockGeometry) -> float:
    """Return a stamp's area in native pixels."""
    return (geometry.stamp_arcsec / geometry.grid.native_arcsec) ** 2


@dataclass(frozen=True)
class Kernel(ABC):
    """A way to solve for the coadd, with its settings."""

    kappas: tuple[float, ...]  # κ/C: one value, or rising nodes
    is_mixed_precision: bool

    is_tiled: ClassVar[bool] = False  # whether it fits a model of the sky, which also finds outliers and PSF wings
    aims_at_target: ClassVar[bool] = True

    @property
    def name(self) -> str:
        """As LAKERNEL has it."""
        return type(self).__name__

    def __str__(self) -> str:
        return self.name

    @property
    def needs_psf(self) -> bool:
        return True

    @property
    def lacking_maps(self) -> str:
        """The maps that it cannot make, or would leave uniform."""
        return Map.KAPPA * (len(self.kappas) == 1) + Map.DETECTION * (not self.is_tiled)

    def refusal(self) -> str:
        """Return why it cannot work with its settings, or nothing if it can."""
        is_rising = all(low < high for low, high in zip((0, *self.kappas), self.kappas))
        if len(self.kappas) > 1 and not is_rising:
            return f"KAPPAC nodes must be positive and rising, not {list(self.kappas)}"
        return ""

    @abstractmethod
    def input_area(self, geometry: BlockGeometry) -> Window:
        """Return the stamps whose input pixels it uses: the block's own, and a margin."""

    @abstractmethod
    def task_count(self, geometry: BlockGeometry) -> int: ...

    @abstractmethod
    def seconds(self, geometry: BlockGeometry, coverage: Integers, demand: Demand) -> float:
        """Return the time for a block. `coverage` is the number of exposures at some points of it."""

    @abstractmethod
    def memory(self, geometry: BlockGeometry, depth: int, exposures: int, threads: int) -> dict[str, float]:
        """Return its bytes on a rank, by what to change in order to use fewer."""

    def shared_bytes(self, geometry: BlockGeometry, depth: float) -> float:
        """Return the size of the submatrices that one task shares with its neighbours."""
        return 0.0


@dataclass(frozen=True)
class Sky(Kernel):
    """One fit of the sky for each tile of many stamps."""

    tile_arcsec: float
    margin_arcsec: float
    tile_shift: int
    shares_tiles: bool  # between blocks that overlap, so that they reject the same pixels
    tolerance: float
    most_steps: int

    is_tiled = True

    def refusal(self) -> str:
        if len(self.kappas) > 1:
            return "KAPPAC must be one value, such as 6e-4: the Sky kernel solves a whole tile at one κ"
        return ""

    def tiles(self, geometry: BlockGeometry) -> TileGrid:
        return TileGrid(geometry, self.tile_arcsec, self.margin_arcsec, self.tile_shift, self.shares_tiles)

    def input_area(self, geometry: BlockGeometry) -> Window:
        tiles = self.tiles(geometry)
        return tiles.reach(tiles.area)

    def task_count(self, geometry: BlockGeometry) -> int:
        return self.tiles(geometry).count

    def _tile_area(self, geometry: BlockGeometry) -> float:
        return (self.tiles(geometry).period * geometry.native_per_pixel) ** 2

    @staticmethod
    def solves(demand: Demand) -> float:
        """Return the work on a tile, in solves of a layer. Those for the maps stop earlier than a layer's."""
        for_maps = float(Map.LEAKAGE in demand.maps or Map.NOISE in demand.maps)
        for_maps += 0.35 * (Map.TOTAL_WEIGHT in demand.maps)
        for_maps += 0.15 * (Map.COVERAGE in demand.maps)
        for_maps += 0.15 * (Map.DETECTION in demand.maps)
        for_maps += 0.4 * (Map.ERROR in demand.maps)
        return demand.targets * (demand.layers + for_maps) + 0.6 * demand.rejects_outliers

    def tile_seconds(self, geometry: BlockGeometry, exposures: Integers, demand: Demand) -> Float64:
        """The solver needs many more steps where the pixels are too few to undo the aliasing."""
        sampling = exposures * np.nan_to_num(demand.lambda_over_d, nan=1) ** 2 / _CRITICAL_DEPTH
        steps = (18 + 135 / (1 + sampling**4)) * (_REFERENCE_KAPPA / max(self.kappas[0], 1e-6)) ** 0.12
        per_step = 1.9e-8 * self._tile_area(geometry) * (exposures + 2) * (exposures > 0)
        return 0.01 + per_step * steps * self.solves(demand)

    def seconds(self, geometry: BlockGeometry, coverage: Integers, demand: Demand) -> float:
        empty = np.mean(coverage == 0)
        at_edges = 1 + 3 * empty * (1 - empty)  # a tile that holds the edge of the data takes more steps and probes
        return float(at_edges * self.task_count(geometry) * self.tile_seconds(geometry, coverage, demand).mean())

    def memory(self, geometry: BlockGeometry, depth: int, exposures: int, threads: int) -> dict[str, float]:
        area = self._tile_area(geometry)
        spectra = min(100 * exposures * area, MOST_SPECTRA_BYTES)
        return {"lower SKYTILE": area * (200 * depth + 2400) * threads + spectra}


@cache
def _shares_within(reach: float) -> Float64:
    points = (np.arange(32) + 0.5) / 32
    side = min(reach, 1.0)
    corner = float((np.hypot(points, points[:, None]) < reach).mean())
    return np.array([[corner, side, corner], [side, 1, side], [corner, side, corner]])


def _outputs(geometry: BlockGeometry) -> int:
    return (geometry.stamp_side + 2 * geometry.grid.fade) ** 2


def submatrix_seconds(elements: float, psf_pairs: float) -> float:
    return 1e-8 * elements + 8e-4 * psf_pairs


@dataclass(frozen=True)
class StampKernel(Kernel):
    """One of PyIMCOM's kernels, which solve for each stamp from the input pixels near it."""

    acceptance_arcsec: float
    leakage_target: float
    noise_ceiling: float
    flat_penalty: float

    uses_circles: ClassVar[bool] = False  # whether each output pixel has its own inputs, and no matrix is inverted

    def refusal(self) -> str:
        if self.uses_circles and self.acceptance_arcsec == 0:
            return f"INPAD must be above 0 for the {self} kernel"
        return super().refusal()

    def input_area(self, geometry: BlockGeometry) -> Window:
        return geometry.computed.coarsened(2).scaled(2).grown(1)

    def task_count(self, geometry: BlockGeometry) -> int:
        return math.ceil(geometry.wanted.sum() / 4)

    def neighbour_shares(self, geometry: BlockGeometry) -> Float64:
        """Return the share of each of 3×3 input stamps that the middle output stamp accepts."""
        return _shares_within(self.acceptance_arcsec / geometry.stamp_arcsec)

    def _in_circle(self, geometry: BlockGeometry, inputs: Float64) -> Float64:
        circle = math.pi * (self.acceptance_arcsec / geometry.stamp_arcsec) ** 2
        return inputs * min(circle / self.neighbour_shares(geometry).sum(), 1)

    @abstractmethod
    def _flops(self, geometry: BlockGeometry, inputs: Float64) -> Float64: ...

    @property
    def _matrices_held(self) -> float:
        """The memory of a solve, in float64 copies of A."""
        return 1

    def stamp_seconds(self, geometry: BlockGeometry, inputs: ArrayLike, demand: Demand) -> Float64:
        """Return the time to solve a stamp of so many input pixels, without building its submatrices."""
        inputs = np.asarray(inputs, float)
        if not self.needs_psf:
            return 1e-3 + 4e-9 * _outputs(geometry) * self._in_circle(geometry, inputs)
        copying = 5e-9 * inputs * (inputs + 2 * _outputs(geometry))
        return 2e-3 + demand.targets * (self._flops(geometry, inputs) / REFERENCE_FLOPS + copying)

    def seconds(self, geometry: BlockGeometry, coverage: Integers, demand: Demand) -> float:
        own_pixels = coverage * stamp_area(geometry)
        per_stamp = self.stamp_seconds(geometry, own_pixels * self.neighbour_shares(geometry).sum(), demand).mean()
        if self.needs_psf:
            per_stamp += submatrix_seconds(18 * (own_pixels**2).mean(), 1.5 * (coverage**2).mean())
        return float(geometry.wanted.sum() * per_stamp)

    def shared_bytes(self, geometry: BlockGeometry, depth: float) -> float:
        return 8 * _SUBMATRICES_IN_GROUP * (depth * stamp_area(geometry)) ** 2 if self.needs_psf else 0.0

    def memory(self, geometry: BlockGeometry, depth: int, exposures: int, threads: int) -> dict[str, float]:
        if not self.needs_psf:
            return {}
        inputs = depth * stamp_area(geometry) * self.neighbour_shares(geometry).sum()
        solver = 8 * inputs * (inputs * self._matrices_held + 2.5 * _outputs(geometry))
        advice = "lower OUTSIZE's second number or INPAD, or set LAKERNEL to Sky"
        return {advice: self.shared_bytes(geometry, depth) + min(threads, 2) * solver}


class Cholesky(StampKernel):
    """Factors A + κI at each node of κ."""

    @property
    def _is_float32(self) -> bool:
        return self.is_mixed_precision and len(self.kappas) == 1

    @property
    def _matrices_held(self) -> float:
        return 0.5 if self._is_float32 else 1

    def _flops(self, geometry: BlockGeometry, inputs: Float64) -> Float64:
        rank = min(_outputs(geometry), 3 * stamp_area(geometry) + 150)
        return len(self.kappas) * (0.3 * inputs**3 + 2 * rank * inputs**2) * (0.6 if self._is_float32 else 1.1)


class Eigen(StampKernel):
    """Diagonalises A, after which any κ is cheap."""

    @property
    def _matrices_held(self) -> float:
        return 4

    def _flops(self, geometry: BlockGeometry, inputs: Float64) -> Float64:
        return 5 * inputs**3 + 2 * _outputs(geometry) * inputs**2


@dataclass(frozen=True)
class Iterative(StampKernel):
    """Conjugate gradients for each output pixel."""

    tolerance: float
    most_steps: int

    uses_circles = True

    def _flops(self, geometry: BlockGeometry, inputs: Float64) -> Float64:
        products = len(self.kappas) * min(self.most_steps, 25)
        return 3.5 * _outputs(geometry) * self._in_circle(geometry, inputs) ** 2 * products


@dataclass(frozen=True)
class Empirical(StampKernel):
    """Weights that fall with distance. It needs the PSFs only to measure the leakage and the noise."""

    measures_quality: bool

    uses_circles = True
    aims_at_target = False

    @property
    def needs_psf(self) -> bool:
        return self.measures_quality

    @property
    def lacking_maps(self) -> str:
        uniform = Map.KAPPA + Map.TOTAL_WEIGHT + Map.DETECTION
        return uniform if self.measures_quality else uniform + Map.LEAKAGE + Map.NOISE + Map.ERROR

    def refusal(self) -> str:
        """It has no use for κ, so any nodes will do."""
        return super().refusal() if self.acceptance_arcsec == 0 else ""

    def _flops(self, geometry: BlockGeometry, inputs: Float64) -> Float64:
        return 7 * _outputs(geometry) * self._in_circle(geometry, inputs) ** 2
