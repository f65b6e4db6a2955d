"""What the launcher and the machine say about this process. Importing it loads no numerical library."""

import atexit
import ctypes
import gc
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "PALS_RANKID", "ALPS_APP_PE")
_MALLOC_OPTIONS = {-1: 256 << 20, -3: 32 << 20, -8: 1}  # M_TRIM_THRESHOLD, M_MMAP_THRESHOLD and M_ARENA_MAX
_MANY_MODULES = 15
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def announced_size() -> tuple[str, int] | None:
    """Return the variable in which a launcher states the number of ranks, and that number."""
    return next(((name, int(os.environ[name])) for name in _SIZE_VARIABLES if os.environ.get(name, "").isdigit()), None)


def has_launcher() -> bool:
    """Whether an MPI launcher started this process, even as its only rank."""
    return any(name in os.environ for name in _RANK_VARIABLES)


def was_launched() -> bool:
    """Whether this process may be one of several ranks. If not, MPI is never loaded."""
    announced = announced_size()
    return announced[1] > 1 if announced else has_launcher()


def is_first_rank() -> bool:
    """For messages from before MPI starts."""
    return next((os.environ[name] == "0" for name in (*_RANK_VARIABLES, "SLURM_PROCID") if name in os.environ), True)


def single_threaded_blas() -> None:
    """Call before numpy loads, or each rank starts a thread for every core of the node."""
    allowed_threads()
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))


@cache
def allowed_threads() -> int:
    """Return how many threads this process may take unasked: the cores, or OMP_NUM_THREADS as the user set it."""
    stated, cores = os.environ.get("OMP_NUM_THREADS", ""), len(usable_cores())
    return max(min(int(stated), cores), 1) if stated.isdecimal() else cores


def keep_freed_memory() -> None:
    """Have glibc reuse what numpy frees. It would hand it back, and fresh pages cost a tenth of a run."""
    with suppress(OSError, AttributeError, TypeError):
        for option, value in _MALLOC_OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, value)


@cache
def keep_imported_objects() -> None:
    """Hide what imports make from the garbage collector, which would search it again and again, for two seconds."""
    known = 0

    def after_imports(phase: str, details: object) -> None:
        nonlocal known
        if phase == "stop" and len(sys.modules) > known + _MANY_MODULES:
            known = len(sys.modules)
            gc.freeze()

    gc.callbacks.append(after_imports)
    atexit.register(gc.freeze)


def return_freed_memory() -> None:
    """Between phases whose arrays differ in size, when what glibc has kept would only add to the peak."""
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def usable_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def memory_bytes() -> int:
    """The node's memory, or the limit of this process's control group if that is lower."""
    import psutil

    limits = [psutil.virtual_memory().total]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, place = line.split(":", 2)
            if controllers in ("", "memory"):
                group = Path("/sys/fs/cgroup", controllers, place.lstrip("/"))
                for folder in (group, *group.parents):
                    with suppress(OSError, ValueError):
                        limits.append(
                            int((folder / ("memory.limit_in_bytes" if controllers else "memory.max")).read_text())
                        )
    return min(limits)


def peak_memory_bytes() -> int:
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
