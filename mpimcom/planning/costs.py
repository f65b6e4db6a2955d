"""Rough models of a block's time and memory, for ordering work, for `mpimcom check`, and for refusing what cannot fit.

Each kernel has the model of its own part.
"""

from typing import NamedTuple

from mpimcom.arrays import Integers
from mpimcom.geometry.block import BlockGeometry
from mpimcom.parallel.spill import HELD
from mpimcom.recipe.kernels import stamp_area
from mpimcom.recipe.recipe import Recipe

_BASE_BYTES = 300 << 20
_CALIBRATION_SECONDS = 1.2  # for an exposure


class Depth(NamedTuple):
    """The number of exposures over a block."""

    mean: float
    greatest: int


def calibration_seconds(recipe: Recipe, exposures: int) -> float:
    """Only the steps that read whole detectors take long."""
    reads_whole = {"background", "stripes", "align"} & set(recipe.cleaning)
    return _CALIBRATION_SECONDS * exposures if reads_whole else 0.0


def block_seconds(recipe: Recipe, geometry: BlockGeometry, coverage: Integers) -> float:
    """`coverage` is the number of exposures at some points of the block."""
    extra_layers = recipe.layers.names
    galsim_layers = sum(name.startswith("gs") for name in extra_layers)
    reading = coverage.max() * (0.6 + 0.15 * len(extra_layers))
    drawing = 2e-4 * galsim_layers * coverage.mean() * geometry.wanted.sum()
    return float(reading + drawing + recipe.kernel.seconds(geometry, coverage, recipe.demand))


def output_bytes(recipe: Recipe, geometry: BlockGeometry) -> int:
    return len(recipe.targets) * geometry.pixels.x1**2 * (4 * recipe.layer_count + 2 * len(recipe.maps))


def memory_parts(
    recipe: Recipe, geometry: BlockGeometry, depth: Depth, exposures: int, threads: int = 1
) -> dict[str, float]:
    """Return the bytes on a rank, by what to change in order to use fewer."""
    input_pixels = depth.mean * stamp_area(geometry) * (geometry.stamps.x1 + 2) ** 2
    inputs = input_pixels * (16 + 4 * recipe.layer_count + 40 * recipe.needs_calibration)
    inputs += 2.6e6 * exposures * recipe.kernel.needs_psf
    inputs *= min(HELD / max(exposures, 1), 1)  # the others are in a scratch file
    images = 4 * len(recipe.targets) * geometry.pixels.x1**2 * (recipe.layer_count + len(recipe.maps) + 4)
    parts = {"lower OUTSIZE's first number, or use fewer layers": _BASE_BYTES + max(inputs, images)}
    if recipe.kernel.needs_psf:
        sampling = recipe.targets.sampling
        parts["lower NPIXPSF"] = 300.0 * (sampling.side * sampling.oversampling) ** 2
    return parts | recipe.kernel.memory(geometry, depth.greatest, exposures, threads)
