"""Rough models of time and memory, for ordering work, for `mpimcom check`, and for refusing what cannot fit.

Times are for a core that multiplies float64 matrices at REFERENCE_FLOPS.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mpimcom.arrays import Float64, Integers
from mpimcom.coadding.areas import tile_grid
from mpimcom.config.model import Config
from mpimcom.geometry.block import BlockGeometry
from mpimcom.instruments.formats import lambda_over_d
from mpimcom.parallel.spill import HELD

REFERENCE_FLOPS = 4e10
MOST_HELD_BYTES = 400 << 20  # of the PSF transforms that a block's tiles share
_BASE_BYTES = 300 << 20
_BLOCKS_IN_GROUP = 106  # the submatrices that 2×2 output stamps need
_REFERENCE_KAPPA = 6e-4
_CALIBRATION_SECONDS = 1.2  # for an exposure
_CRITICAL_DEPTH = 4.0  # exposures times (λ/D)², at which there are about as many pixels as modes of the sky


class Depth(NamedTuple):
    """The number of exposures over a block."""

    mean: float
    greatest: int


def stamp_area(geometry: BlockGeometry) -> float:
    """In native pixels."""
    return (geometry.stamp_arcsec / geometry.grid.native_arcsec) ** 2


def neighbour_shares(config: Config, geometry: BlockGeometry) -> Float64:
    """The share of each of 3×3 input stamps that the middle output stamp accepts."""
    return _shares_within(config.acceptance_arcsec / geometry.stamp_arcsec)


@cache
def _shares_within(reach: float) -> Float64:
    points = (np.arange(32) + 0.5) / 32
    side, corner = min(reach, 1.0), float((np.hypot(points, points[:, None]) < reach).mean())
    return np.array([[corner, side, corner], [side, 1, side], [corner, side, corner]])


def _outputs(geometry: BlockGeometry) -> int:
    return (geometry.stamp_side + 2 * geometry.grid.fade) ** 2


def stamp_seconds(config: Config, geometry: BlockGeometry, inputs: ArrayLike) -> Float64:
    """The time to solve a stamp of so many selected input pixels, without building its submatrices."""
    n, m = np.asarray(inputs, float), _outputs(geometry)
    nodes, rank = len(config.kappas), min(m, 3 * stamp_area(geometry) + 150)
    in_circle = (
        n / neighbour_shares(config, geometry).sum() * math.pi * (config.acceptance_arcsec / geometry.stamp_arcsec) ** 2
    )
    in_circle = np.minimum(in_circle, n)
    if not config.needs_psf:
        return 1e-3 + 4e-9 * m * in_circle
    if config.kernel == "Cholesky":
        single = nodes == 1 and config.precision == "mixed"
        flops = nodes * (0.3 * n**3 + 2 * rank * n**2) * (0.6 if single else 1.1)
    elif config.kernel == "Eigen":
        flops = 5 * n**3 + 2 * m * n**2
    else:
        flops = (
            3.5 * m * in_circle**2 * (nodes * min(config.iterative_steps, 25) if config.kernel == "Iterative" else 2)
        )
    return 2e-3 + config.target_count * (flops / REFERENCE_FLOPS + 5e-9 * n * (n + 2 * m))


def bundle_seconds(elements: float, tables: float) -> float:
    return 1e-8 * elements + 8e-4 * tables


def _side_solves(config: Config) -> float:
    """What the maps cost, in solves of a layer. They stop earlier than a layer does."""
    maps = config.solved_maps
    return bool({*"US"} & {*maps}) + 0.35 * ("T" in maps) + 0.15 * ("N" in maps) + 0.4 * ("E" in config.maps)


def sky_solves(config: Config) -> float:
    return config.target_count * (len(config.layers) + _side_solves(config)) + 0.6 * ("outliers" in config.cleaning)


def tile_seconds(config: Config, geometry: BlockGeometry, exposures: Integers) -> Float64:
    """The solver needs many more steps where the pixels are too few to undo the aliasing."""
    area = (tile_grid(config, geometry).period * geometry.native_per_pixel) ** 2
    sampling = exposures * np.nan_to_num(lambda_over_d(config), nan=1) ** 2 / _CRITICAL_DEPTH
    iterations = (18 + 135 / (1 + sampling**4)) * (_REFERENCE_KAPPA / max(config.kappas[0], 1e-6)) ** 0.12
    return 0.01 + 1.9e-8 * area * (exposures + 2) * (exposures > 0) * iterations * sky_solves(config)


def calibration_seconds(config: Config, exposures: int) -> float:
    """Only the steps that read whole detectors take long."""
    return _CALIBRATION_SECONDS * exposures * bool({"background", "stripes", "align"} & {*config.cleaning})


def block_seconds(config: Config, geometry: BlockGeometry, coverage: Integers) -> float:
    """`coverage` is the number of exposures at some points of the block."""
    stamps = int(geometry.wanted.sum())
    per_stamp = coverage * stamp_area(geometry)
    reading = coverage.max() * (0.6 + 0.15 * len(config.extra_layers))
    reading += 2e-4 * sum(name.startswith("gs") for name in config.extra_layers) * coverage.mean() * stamps
    if config.kernel == "Sky":
        empty = np.mean(coverage == 0)
        at_rims = 1 + 3 * empty * (1 - empty)  # a tile that holds the edge of the data takes more steps, and more combs
        return float(
            reading + at_rims * tile_grid(config, geometry).count * tile_seconds(config, geometry, coverage).mean()
        )
    seconds = stamp_seconds(config, geometry, per_stamp * neighbour_shares(config, geometry).sum()).mean()
    if config.needs_psf:
        seconds += bundle_seconds(18 * (per_stamp**2).mean(), 1.5 * (coverage**2).mean())
    return float(reading + stamps * seconds)


def task_count(config: Config, geometry: BlockGeometry) -> int:
    return tile_grid(config, geometry).count if config.kernel == "Sky" else -(-int(geometry.wanted.sum()) // 4)


def output_bytes(config: Config, geometry: BlockGeometry) -> int:
    return config.target_count * geometry.pixels.x1**2 * (4 * len(config.layers) + 2 * len(config.maps))


def submatrix_bytes(config: Config, geometry: BlockGeometry, depth: float) -> float:
    """For one group of output stamps, under `depth` exposures."""
    uses_matrices = config.needs_psf and config.kernel != "Sky"
    return 8 * _BLOCKS_IN_GROUP * (depth * stamp_area(geometry)) ** 2 * uses_matrices


def memory_parts(
    config: Config, geometry: BlockGeometry, coverage: Depth, exposures: int, threads: int = 1
) -> dict[str, float]:
    """Bytes on a rank, by what to change in order to use fewer."""
    depth = coverage.greatest
    block_area = stamp_area(geometry) * (geometry.stamps.x1 + 2) ** 2
    inputs = min(HELD / max(exposures, 1), 1) * (
        coverage.mean * block_area * (16 + 4 * len(config.layers) + 40 * config.needs_calibration)
        + 2.6e6 * exposures * config.needs_psf
    )
    images = 4 * config.target_count * geometry.pixels.x1**2 * (len(config.layers) + len(config.maps) + 4)
    parts = {"lower OUTSIZE's first number, or use fewer layers": _BASE_BYTES + max(inputs, images)}
    if config.needs_psf:
        parts["lower NPIXPSF"] = 300.0 * (config.psf_side * config.psf_source[2]) ** 2
    if config.kernel == "Sky":
        area = (tile_grid(config, geometry).period * geometry.native_per_pixel) ** 2
        parts["lower SKYTILE"] = area * ((200 * depth + 2400) * threads) + min(100 * exposures * area, MOST_HELD_BYTES)
    elif config.needs_psf:
        n = depth * stamp_area(geometry) * neighbour_shares(config, geometry).sum()
        matrices = {"Eigen": 4, "Cholesky": 0.5 if config.precision == "mixed" and len(config.kappas) == 1 else 1}
        solver = 8 * n * (n * matrices.get(config.kernel, 1) + 2.5 * _outputs(geometry))
        advice = "lower OUTSIZE's second number or INPAD, or set LAKERNEL to Sky"
        parts[advice] = submatrix_bytes(config, geometry, depth) + min(threads, 2) * solver
    return parts
