"""What `mpimcom check` tries before a job is queued."""

import os
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from mpimcom.config.model import Config
from mpimcom.errors import MpimcomError, StorageError, reading
from mpimcom.geometry.window import Window
from mpimcom.inputs.fits_images import locate
from mpimcom.inputs.index import Footprint
from mpimcom.inputs.masks import permanent_mask
from mpimcom.inputs.psf_sources import load_psf
from mpimcom.instrument import DETECTOR_SIDE
from mpimcom.layers.base import Canvas
from mpimcom.layers.stack import LayerStack
from mpimcom.layers.stored import StoredLayer
from mpimcom.parallel.rounds import Slot
from mpimcom.parallel.store import Store
from mpimcom.parallel.team import Team
from mpimcom.planning.survey import BlockPlan
from mpimcom.work import costs

_LAST_PIXEL = Window.around(DETECTOR_SIDE - 1, DETECTOR_SIDE - 1, 0)


def exposure_problem(config: Config, footprint: Footprint) -> str:
    """Open each of an exposure's files as a run would, and return the first fault."""
    try:
        with closing(footprint.exposure(config)) as exposure, reading(footprint.path):
            if footprint.error:
                return footprint.error
            exposure.science(_LAST_PIXEL)
            exposure.good_pixels(_LAST_PIXEL)
            if config.permanent_mask:
                permanent_mask(locate(Path(config.permanent_mask)), exposure.sca, _LAST_PIXEL)
            for source in (config.psf_source if config.needs_psf else None, config.drawing_psf_source):
                if source:
                    load_psf(source, exposure)
            stack = LayerStack(Canvas(exposure))
            absent = stack.missing()
            for name, layer in stack.layers.items():
                if isinstance(layer, StoredLayer) and name not in absent:
                    layer.draw(stack.canvas, _LAST_PIXEL)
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
        store = Store(node, config.scratch, 1 << 20)
        if store.capacity:
            values, other = np.empty(1000), (node.rank + 1) % node.size
            node.together(lambda: store.write(Slot(node.rank, 0, values.size), np.full(values.size, node.rank + 1.0)))
            store.publish()
            node.together(lambda: store.read(Slot(other, 0, values.size), values))
        store.close()
        if store.capacity and (values != other + 1).any():
            raise StorageError(f"{store.folder}: ranks do not see one another's writes; choose another TEMPFILE")
        return store.driver

    return world.together(round_trip)


def product_flops(dtype: DTypeLike = np.float64, side: int = 1200) -> float:
    """This core's rate at matrix products."""
    matrix, out, seconds = np.ones((side, side), dtype), np.zeros((side, side), dtype), []
    for _ in range(3):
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


def estimate(plans: Sequence[BlockPlan], threads: int) -> Estimate:
    geometry, depth = plans[0].geometry, max(int(plan.coverage.max()) for plan in plans)
    return Estimate(
        sum(plan.seconds for plan in plans) * costs.REFERENCE_FLOPS / product_flops(),
        max(sum(plan.memory_parts(threads).values()) for plan in plans),
        2 * costs.submatrix_bytes(geometry, depth) + 5e6 * depth * geometry.config.needs_psf,
        len(plans) * costs.output_bytes(geometry),
    )
