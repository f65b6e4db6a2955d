#!/usr/bin/env python3
"""Time mpimcom beside romancal and PyIMCOM, as whole processes, and print the tables of docs/performance.md.

    python tools/benchmark.py --peer PYIMCOM_PYTHON --romancal ROMANCAL_PYTHON [--only NAME ...] [--write-docs]

It needs the reference cases (--shared). Results are kept in a JSON file as they come, so an interrupted run goes on
where it stopped. Everything takes about an hour and a half, much of it PyIMCOM's.
"""

import argparse
import json
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from mpimcom.parallel.launcher import single_threaded_blas

single_threaded_blas()

import numpy as np  # noqa: E402
from benchmark_fields import FIELD_RUNS, measure_field  # noqa: E402
from benchmark_jobs import JOBS  # noqa: E402
from benchmark_tables import tables  # noqa: E402
from doc_tables import replace_tables, table  # noqa: E402
from timing import ROOT, timed  # noqa: E402

from mpimcom.planning.preflight import product_flops  # noqa: E402
from mpimcom.products.diagnostics import Diagnostics  # noqa: E402

PEER = (
    "from pyimcom.config import Config; from pyimcom.coadd import Block; Block(cfg=Config('config.json'), this_sub=0)"
)
SKY_BLOCK = {"LAKERNEL": "Sky", "OUTSIZE": [80, 32, 0.0390625]}
SMALL = {"OUTSIZE": [8, 16, 0.04]}

# name: (case, changes to its config, whether PyIMCOM runs it too, ranks, threads)
RUNS: dict[str, tuple[str, dict[str, Any], bool, int, int]] = {
    "production": ("production", {}, True, 1, 1),
    "current": ("production", {"OUTSIZE": [8, 34, 0.0490196], "INPAD": 0.8, "FADE": 1}, True, 1, 1),
    "sky-deep": ("deep", {"LAKERNEL": "Sky", "OUTSIZE": [48, 32, 0.0390625]}, False, 1, 1),
    "paper": ("paper", {}, True, 1, 1),
    "paper-iterative": ("paper-iterative", {}, True, 1, 1),
    "empirical": (
        "paper",
        {"LAKERNEL": "Empirical", "INPAD": 0.25, "EMPIRNQC": True, "OUTSIZE": [16, 50, 0.025]},
        True,
        1,
        1,
    ),
    "layers": ("layers", {"OUTSIZE": [10, 16, 0.04]}, True, 1, 1),
    "nodes": ("production", {"KAPPAC": [3e-4, 1e-3, 3e-3], "STOP": 8}, True, 1, 1),
    "deep": ("deep", {}, False, 1, 1),
    "stamps-64": ("small", SMALL, False, 1, 1),
    "stamps-676": ("small", {"OUTSIZE": [26, 16, 0.04]}, False, 1, 1),
    "two-ranks": ("production", {}, False, 2, 1),
    "sky-two-ranks": ("production", SKY_BLOCK, False, 2, 1),
}
NAMES = [*JOBS, *RUNS, *FIELD_RUNS]


def stage(shared: Path, case: str, changes: dict[str, Any], folder: Path) -> None:
    subprocess.run([sys.executable, shared / "cases.py", "stage", case, folder], check=True)
    settings = json.loads((folder / "config.json").read_text()) | changes
    (folder / "config.json").unlink()
    (folder / "config.json").write_text(json.dumps(settings))


def measure(name: str, shared: Path, peer: str | None, folder: Path) -> dict[str, Any]:
    case, changes, with_peer, ranks, threads = RUNS[name]
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [sys.executable, "-m", "mpimcom", "run", "config.json", "--threads", str(threads)]
    stage(shared, case, changes, folder)
    ours, _ = timed([*launcher, *command], folder)
    found = Diagnostics.read(folder / "out/coadd_00_00.h5")
    result: dict[str, Any] = {
        "mpimcom": ours,
        "stamps": len(found.stamps),
        "block_seconds": found.run.wall_seconds,
        "phases": found.seconds_by_phase(),
        "factor_flops": float(found.stamps["factor_flops"].sum()),
        "fallbacks": int(found.stamps["float64_fallbacks"].sum()),
        "iterations": float(found.tiles["iterations"].mean()) if len(found.tiles) else 0,
        "from_others": int(found.ranks["items_from_others"].sum()),
        "computed_twice": found.run.items_computed_twice,
        "product_flops": product_flops(np.float32, 3000),
    }
    if ranks > 1:  # cores share caches and memory, so each is timed alone with the others just as busy
        with ThreadPoolExecutor(ranks) as pool:
            copies = pool.map(lambda copy: timed([*command, "--set", f"OUT=copy{copy}/coadd"], folder), range(ranks))
            result["one_rank_seconds"] = float(np.mean([times["wall_seconds"] for times, _ in copies]))
        alone = (Diagnostics.read(folder / f"copy{copy}/coadd_00_00.h5").run for copy in range(ranks))
        result["one_rank_block_seconds"] = float(np.mean([run.wall_seconds for run in alone]))
    if with_peer and peer:
        shutil.move(folder / "out", folder / "ours")
        (folder / "out").mkdir()
        result["pyimcom"], log = timed([peer, "-c", PEER], folder)
        starts = [float(t) for t in re.findall(r"postage stamp .* t=\s*([\d.]+)", log)]
        result["pyimcom"]["steady"] = float(np.mean(np.diff(starts)[len(starts) // 4 :]))
        # The peer's block is the reference, whatever was changed in the case.
        (folder / "out/case.json").write_text((shared / "cases" / case / "case.json").read_text())
        shutil.copy(folder / "config.json", folder / "out")
        shutil.move(folder / "out", folder / "reference")
        shutil.move(folder / "ours", folder / "out")
        compared = subprocess.run(
            [sys.executable, shared / "cases.py", "compare", folder / "reference", folder],
            capture_output=True,
            text=True,
        )
        result["comparison"] = (compared.stdout + compared.stderr).strip().splitlines()[-1]
    return result


def hardware() -> str:
    import threadpoolctl

    info = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    model = next(iter(re.findall(r"model name\s*: (.*)", info)), platform.machine())
    blas = threadpoolctl.threadpool_info()[0]
    library = f"{blas['internal_api']} {blas['version']}, {blas.get('architecture')} kernels"
    return f"{model}, {os.cpu_count()} virtual cores; {library}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--peer", help="a Python that has pyimcom 1.2.1 and furry-parakeet")
    parser.add_argument("--romancal", type=os.path.abspath, help="a Python that has romancal 1.2.0")
    parser.add_argument("--shared", type=Path, default=ROOT.parent / "shared", help="the folder of reference cases")
    parser.add_argument("--only", nargs="*", choices=NAMES, default=NAMES)
    parser.add_argument("--fields", type=Path, default=Path("work/fields"), help="where the survey's fields are kept")
    parser.add_argument("--results", type=Path, default=Path("work/benchmark.json"))
    parser.add_argument("--write-docs", action="store_true", help="put the tables into docs/performance.md")
    options = parser.parse_args()
    options.shared = options.shared.resolve()
    shared, peer = options.shared, options.peer and os.path.abspath(options.peer)
    results = json.loads(options.results.read_text()) if options.results.exists() else {"hardware": hardware()}
    options.results.parent.mkdir(parents=True, exist_ok=True)
    warm_up = (
        "import mpimcom.coadding.stamps.work, mpimcom.coadding.sky.work, mpimcom.model.mosaic.steps, mpimcom.run.job"
    )
    subprocess.run([sys.executable, "-c", warm_up], check=True)
    for name in (name for name in options.only if name not in results and (name != "skycell" or options.romancal)):
        with tempfile.TemporaryDirectory() as folder:
            if name in JOBS:
                results[name] = JOBS[name](options, Path(folder))
            elif name in FIELD_RUNS:
                results[name] = measure_field(name, shared, options.fields.resolve(), Path(folder))
            else:
                results[name] = measure(name, shared, peer, Path(folder))
                shutil.copy(Path(folder, "out/coadd_00_00.h5"), options.results.with_name(f"{name}.h5"))  # to replay
        options.results.write_text(json.dumps(results, indent=1))
        print(name, json.dumps(results[name]), file=sys.stderr, flush=True)
    made = tables(results)
    if jobs := [row for name in JOBS for row in results.get(name, [])]:
        made["default"] = table(["job", "processor time"], jobs)
    print("\n\n".join(made.values()))
    if options.write_docs:
        replace_tables(ROOT / "docs/performance.md", made)


if __name__ == "__main__":
    main()
