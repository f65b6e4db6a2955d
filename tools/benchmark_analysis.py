#!/usr/bin/env python3
"""Time `collect`, `report` and `cutout` on a few blocks and on many, to show how they scale.

    python tools/benchmark_analysis.py [--write-docs]

The blocks are 640 pixels wide with their padding, and hold random numbers.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from doc_tables import replace_tables, table
from timing import ROOT, timed

from mpimcom import load_config
from mpimcom.instruments.roman.presets import PRESETS
from mpimcom.planning.recipes import recipe_of
from mpimcom.products.assembly import Patch, assemble
from mpimcom.products.paths import Outputs
from mpimcom.products.record import ExposureRecord
from mpimcom.products.writer import block_hdus, write_fits

COMMANDS = ("collect", "report", "cutout")


def write_mosaic(folder, side):
    changes = {"BLOCK": side, "OUTSIZE": [16, 32, 0.04], "PADSIDES": "auto", "EXTRAINPUT": ["cstar14", "whitenoise1"]}
    config, rng = (
        load_config(PRESETS["production-H158"], **changes, OUT=str(folder / "coadd")),
        np.random.default_rng(0),
    )
    for number in range(side * side):
        geometry = config.geometry(number)
        patch = Patch.empty(recipe_of(config), geometry, geometry.computed, 1)
        patch.images[:] = rng.uniform(0.9, 1, patch.images.shape) * geometry.summed_fade(geometry.computed)
        patch.weights[:] = 1
        exposure = {"obsid": 0, "sca": 1, "ra": 0.0, "dec": 0.0, "pa": 0.0}
        write_fits(
            Outputs(config).block(number),
            block_hdus(
                config, geometry, assemble(recipe_of(config), geometry, 1, [patch]), [ExposureRecord(**exposure)]
            ),
        )


def main():
    rows = []
    for side in (2, 7):
        with tempfile.TemporaryDirectory() as name:
            write_mosaic(Path(name), side)
            runs = [timed([sys.executable, "-m", "mpimcom", command, name], Path(name))[0] for command in COMMANDS]
        rows.append((side * side, *(f"{run['seconds']:.1f} s, {run['peak_gib']:.2f} GiB" for run in runs)))
    print(made := table(["blocks", *COMMANDS], rows))
    if "--write-docs" in sys.argv:
        replace_tables(ROOT / "docs/performance.md", {"analysis": made})


if __name__ == "__main__":
    main()
