"""The workload of each kernel, and the block that its results add up to."""

from collections.abc import Callable, Iterable
from typing import Protocol

from mpimcom.coadding.phases import OUTLIERS, WINGS
from mpimcom.coadding.reading import BlockInputs
from mpimcom.geometry.block import BlockGeometry
from mpimcom.parallel.tasks import Result, Workload
from mpimcom.parallel.workers import Workers
from mpimcom.products.assembly import Coadd, Patch, assemble
from mpimcom.recipe.areas import cleans_beforehand
from mpimcom.recipe.recipe import Recipe


def workload_class(recipe: Recipe) -> Callable[[BlockGeometry, BlockInputs, Workers], Workload]:
    """Importing a workload compiles its kernels, or loads them from numba's cache."""
    if recipe.kernel.is_tiled:
        from mpimcom.coadding.sky.work import SkyWork
        from mpimcom.simd import compile_doubles

        if not recipe.kernel.is_mixed_precision:
            compile_doubles()
        return SkyWork
    from mpimcom.coadding.stamps.work import StampWork

    return StampWork


class Phase(Workload, Protocol):
    """A workload that comes before the coadd, and changes its inputs."""

    def apply(self, results: Iterable[Result]) -> None: ...


def phase_classes(recipe: Recipe) -> list[tuple[range, Callable[[BlockGeometry, BlockInputs, Workers], Phase]]]:
    """In the order in which they run, each with the numbers of its tasks."""
    phases: list[tuple[range, Callable[[BlockGeometry, BlockInputs, Workers], Phase]]] = []
    if cleans_beforehand(recipe):
        from mpimcom.coadding.outlier_work import OutlierWork

        phases.append((OUTLIERS, OutlierWork))
    if recipe.psf_core:
        from mpimcom.coadding.wing_work import WingWork

        phases.append((WINGS, WingWork))
    return phases


def add_up(recipe: Recipe, geometry: BlockGeometry, exposures: int, results: Iterable[Result]) -> Coadd:
    return assemble(recipe, geometry, exposures, (Patch.from_arrays(result.arrays) for result in results))
