"""What `mpimcom check` tries before a job is queued."""

import os
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from mpimcom.config.model import Config
from mpimcom.errors import MpimcomError, StorageError, reading
from mpimcom.exposures.footprints import Footprint
from mpimcom.geometry.window import Window
from mpimcom.layers.stack import LayerStack
from mpimcom.layers.stored import StoredLayer
from mpimcom.model.science import corrected_cutout
from mpimcom.parallel.rounds import SEAL_SIZE, Slot
from mpimcom.parallel.store import Store
from mpimcom.parallel.team import Team
from mpimcom.planning import costs
from mpimcom.planning.plans import MosaicPlan
from mpimcom.planning.recipes import measures_psf, recipe_of
from mpimcom.recipe.kernels import REFERENCE_FLOPS

_START_SECONDS = 5.0


def exposure_problem(config: Config, footprint: Footprint) -> str:
    """Open each of an exposure's files as a run would, and return the first fault."""
    recipe = recipe_of(config)
    try:
        with footprint.opened() as exposure, reading(exposure.path):
            if footprint.error:
                return footprint.error
            around = exposure.surroundings
            last_pixel = Window.around(around.y1 - 1, around.x1 - 1, 0)
            corrected_cutout(exposure, last_pixel, rejects_blank=False)
            if recipe.reads_psf and not measures_psf(config):
                recipe.psf.load(exposure)
            if config.drawing_psf_source and config.drawing_psf_source[:2] != ("", "stars"):
                recipe.layers.psf.load(exposure)
            stack = LayerStack(recipe.layers, exposure)
            absent = stack.missing()
            for name, layer in stack.layers.items():
                if isinstance(layer, StoredLayer) and name not in absent:
                    layer.draw(stack.canvas, last_pixel)
    except MpimcomError as error:
        return str(error)
    return ""


def existing_parent(path: Path) -> Path:
    return next(folder for folder in (path.absolute(), *path.absolute().parents) if os.path.exists(folder))


def unwritable(folder: Path, key: str) -> str:
    parent = existing_parent(folder)
    return "" if parent.is_dir() and os.access(parent, os.W_OK | os.X_OK) else f"{folder}: cannot be written ({key})"


def try_store(config: Config, world: Team) -> str:
    """Collective. Pass a few numbers round the ranks of each node through a real store, and return its driver."""
    node = world.split(world.hosts.index(world.hosts[world.rank]))

    def round_trip() -> str:
        store, values, other = Store(node, config.scratch, 1 << 20), np.zeros(1000), (node.rank + 1) % node.size
        store.write(Slot(node.rank, 0, values.size + SEAL_SIZE), values + node.rank)
        store.publish()
        arrived = store.read(Slot(other, 0, values.size + SEAL_SIZE), values) and (values == other).all()
        store.close()
        if store.capacity and not arrived:
            folder = store.scratch.folder.parent
            raise StorageError(f"{folder}: ranks do not see one another's writes; choose another TEMPFILE")
        return store.driver

    return world.together(round_trip)


@cache
def product_flops(dtype: DTypeLike = np.float64, side: int = 1200) -> float:
    """This core's rate at matrix products."""
    matrix, out, seconds = np.ones((side, side), dtype), np.zeros((side, side), dtype), []
    for _ in range(7):
        start = time.perf_counter()
        np.matmul(matrix, matrix, out=out)
        seconds.append(time.perf_counter() - start)
    return 2 * side**3 / min(seconds)


@dataclass(frozen=True)
class Estimate:
    core_seconds: float
    memory_bytes: float  # on a rank
    scratch_bytes: float  # that a rank could use well
    output_bytes: int


def estimate(plan: MosaicPlan) -> Estimate:
    geometry, depth = plan[0].geometry, int(plan.estimates.greatest_depths.max())
    seconds = float(plan.estimates.seconds.sum()) + costs.calibration_seconds(plan.recipe, len(plan.needed_footprints))
    slowness = REFERENCE_FLOPS / product_flops()
    if plan.recipe.kernel.is_tiled:  # its transforms gain less from wide vectors than matrix products do
        slowness **= 0.5
    return Estimate(
        _START_SECONDS + seconds * slowness,
        float(plan.estimates.memory_bytes.max()),
        2 * plan.recipe.kernel.shared_bytes(geometry, depth) + 5e6 * depth * plan.recipe.kernel.needs_psf,
        int(np.count_nonzero(plan.estimates.exposure_counts)) * costs.output_bytes(plan.recipe, geometry),
    )
