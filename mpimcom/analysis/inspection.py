"""One stamp's matrices, in full."""

from dataclasses import dataclass, replace

import numpy as np

from mpimcom.arrays import Float32, Float64, Integers
from mpimcom.coadding.reading import BlockInputs, load_exposure
from mpimcom.coadding.stamps.work import StampWork
from mpimcom.config.model import Config
from mpimcom.errors import ConfigError
from mpimcom.geometry.window import Cell
from mpimcom.kernels.pixels import one_stamp
from mpimcom.kernels.stamps.factor import Factor
from mpimcom.kernels.stamps.system import System
from mpimcom.parallel.launcher import memory_bytes
from mpimcom.parallel.stopping import Stopper
from mpimcom.parallel.tasks import Key
from mpimcom.parallel.team import Team
from mpimcom.parallel.workers import Workers
from mpimcom.planning.plans import refuse_oversized
from mpimcom.planning.recipes import recipe_of
from mpimcom.planning.survey import find_footprints, survey
from mpimcom.products.record import reaching


@dataclass(frozen=True)
class Inspection:
    """b and T are (output, input), the outputs row by row. Positions are output pixels of the block."""

    A: Float64
    b: Float64
    T: Float64
    C: float
    kappa: Float64
    input_xy: Float64
    input_obsid: Integers
    input_sca: Integers
    input_values: Float32
    output_x: Integers
    output_y: Integers
    trade: Float64  # rows of κ/C, U/C and Σ for the middle output pixel
    pixel_arcsec: float
    fade: int

    @property
    def middle(self) -> int:
        return len(self.output_y) // 2 * (len(self.output_x) + 1)


def _trade(system: System, workers: Workers, pixel: int) -> Float64:
    factor, rows, b = Factor(workers.workspace, len(system)), [], system.flat_b[:, [pixel]]
    for kappa in 10.0 ** np.arange(-6, 0):
        if factor.compute(system, kappa * system.norm, np.float64):
            weights = factor.solve(b)
            noise = (weights**2).sum()
            rows.append((kappa, 1 - (weights * b).sum() / system.norm - kappa * noise, noise))
    return np.array(rows).reshape(-1, 3)


def inspect_stamp(config: Config, block: int, cell: Cell | None, target: int) -> Inspection:
    """A Sky config has no stamps of its own, and is inspected as Cholesky. Nothing is cleaned or split."""
    if target >= config.target_count:
        raise ConfigError(f"--target {target}: the config has {config.target_count} target PSF(s), counted from 0")
    kernel_name = "Cholesky" if config.kernel.is_tiled else config.kernel_name
    changes = {
        "kernel_name": kernel_name,
        "precision": "float64",
        "stop": 0,
        "cleaning": (),
        "psf_split": (),
        "skip_quality_control": False,
        "requested_maps": "US",
    }
    config = config.model_copy(update=changes)
    footprints = find_footprints(config, Team(), Stopper(), keep_index=False)
    (plan,) = survey(recipe_of(config), footprints, [block], Team())
    refuse_oversized(plan, 1, 1, memory_bytes() // 3)  # T is held too
    geometry, workers = plan.geometry, Workers()
    cell = cell or (geometry.stamps.y1 // 2, geometry.stamps.x1 // 2)
    if not one_stamp(cell) & geometry.computed:
        box = geometry.computed
        raise ConfigError(f"--stamp: rows run from {box.y0} to {box.y1 - 1} and columns from {box.x0} to {box.x1 - 1}")
    inputs = BlockInputs(
        plan.recipe, geometry, [load_exposure(plan.recipe, geometry, footprint) for footprint in plan.footprints]
    )
    work, items = StampWork(geometry, inputs, workers), dict[Key, Float64]()
    (selection,) = work.select([cell])
    if not len(selection):
        raise ConfigError(f"--stamp: no exposure reaches stamp {cell[0]},{cell[1]} of block {geometry.name}")

    def fetch(key: Key) -> Float64:
        if key not in items:
            items[key] = np.empty(work.item(key).size)
            work.make(key, fetch, items[key])
        return items[key]

    assert work.builder
    task = next(task for task in work.tasks if work.stamps_of(task) & one_stamp(cell))
    (system,) = work.builder.systems([selection], *work.builder.gather(task, fetch), target)
    # The coadd of a layer that is 1 in a single pixel is that pixel's column of T, whatever the kernel.
    pixels = selection.pixels
    vars(selection)["pixels"] = replace(pixels, values=np.eye(len(pixels), dtype=np.float32))
    (solution,) = work.solve([system], {})
    obsid, sca = np.array([record.key for record in reaching(inputs.records)])[pixels.exposure].T
    outputs = selection.outputs
    trade = _trade(system, workers, outputs.shape[0] // 2 * (outputs.shape[1] + 1))
    return Inspection(
        system.dense(), system.flat_b.T, solution.signals[: len(pixels)].T, system.norm, solution.kappa,
        pixels.xy, obsid, sca, pixels.values, outputs.columns, outputs.rows, trade, geometry.pixel_arcsec, config.fade,
    )  # fmt: skip
