#!/usr/bin/env python3
"""Time the cleaning of real exposures against a science-only Sky solve of the same field, on one rank.

    python tools/benchmark_cleaning.py FOLDER [--write-docs]

FOLDER holds a field's config.json, such as one that the reference `survey.py` makes. Its own output is not touched.
"""

import argparse
import tempfile
from pathlib import Path

from doc_tables import replace_tables, table
from timing import ROOT, mpimcom_command, timed

SCIENCE_ONLY = ["LAKERNEL=Sky", "EXTRAINPUT=[]", "OUTMAPS="]
CALIBRATED = 'CLEAN=["weights", "background", "stripes", "align"]'


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--write-docs", action="store_true", help="put the table into docs/performance.md")
    options = parser.parse_args()

    def measure(command: str, out: str, *settings: str) -> dict[str, float]:
        return timed(mpimcom_command(command, *SCIENCE_ONLY, f"OUT={out}", *settings), options.folder)[0]

    with tempfile.TemporaryDirectory() as scratch:
        calibration = measure("calibrate", f"{scratch}/plain", CALIBRATED)
        solve = measure("run", f"{scratch}/plain", CALIBRATED)
        measure("calibrate", f"{scratch}/clean")
        cleaned = measure("run", f"{scratch}/clean")
    runs = {"science-only solve": solve, "calibration": calibration, "solve with `outliers`": cleaned}
    rows = [
        [name, f"{run['seconds']:.0f}", f"{run['seconds'] / solve['seconds']:.2f}", f"{run['peak_gib']:.2f}"]
        for name, run in runs.items()
    ]
    print(made := table(["run", "seconds", "in solves", "GiB"], rows))
    if options.write_docs:
        replace_tables(ROOT / "docs/performance.md", {"cleaning": made})


if __name__ == "__main__":
    main()
