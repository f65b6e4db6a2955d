"""The workload of each kernel, and the block that its results add up to."""

from collections.abc import Callable, Iterable

from mpimcom.config.model import Config
from mpimcom.geometry.block import BlockGeometry
from mpimcom.parallel.tasks import Result, Workload
from mpimcom.products.assembly import Coadd, Patch, assemble
from mpimcom.work.reading import BlockInputs
from mpimcom.work.workers import Workers


def workload_class(config: Config) -> Callable[[BlockGeometry, BlockInputs, Workers], Workload]:
    """Importing a workload compiles its kernels, or loads them from numba's cache."""
    if config.kernel == "Sky":
        from mpimcom.work.sky_work import SkyWork

        return SkyWork
    from mpimcom.work.stamp_work import StampWork

    return StampWork


def add_up(geometry: BlockGeometry, exposures: int, results: Iterable[Result]) -> Coadd:
    return assemble(geometry, exposures, (Patch.from_arrays(result.arrays) for result in results))
