#!/usr/bin/env python3
"""Measure the shear biases and PSF errors of docs/lensing.md.

    python tools/validate_lensing.py [--only PART ...] [--work FOLDER] [--write-docs]

All parts need the survey's fields (--shared). Results are kept as they come, so an interrupted run
goes on where it stopped. Everything takes about 40 minutes on one core. The status is 1 if a goal is missed.
"""

import argparse
import json
import subprocess
import sys
import time
from contextlib import chdir
from pathlib import Path

from mpimcom.parallel.launcher import single_threaded_blas

single_threaded_blas()

import numpy as np  # noqa: E402
from doc_tables import replace_tables  # noqa: E402
from lensing_tables import FIELDS, missed_goals, tables, trade_figure  # noqa: E402
from timing import ROOT  # noqa: E402

import mpimcom  # noqa: E402
from mpimcom.analysis.cuts import block_cut  # noqa: E402
from mpimcom.report.pictures import save_figure  # noqa: E402

STARS, NOISE = "cstar16", "whitenoise1"
SHEARS = ("0.02:0", "-0.01:0.0173205", "-0.01:-0.0173205")
TRADE_KAPPAS = (1e-4, 2e-5, 4e-6)
PATCH = {"OUTSIZE": [12, 34, 0.0490196], "INPAD": 0.8, "FADE": 1}  # 20″ of the current production's stamps
PARTS = [*FIELDS, *(f"trade-{field}" for field in FIELDS), "cholesky"]


def galaxy_layers(order):
    return [f"gsext{order},seed=100,shear={shear}" for shear in SHEARS]


def field_folder(field, options):
    if not (folder := options.fields.resolve() / field).joinpath("truth.json").exists():
        subprocess.run([sys.executable, options.shared / "survey.py", "make", field, folder], check=True)
    return folder


def measured(folder, out, **changes):
    """A KAPPAC of None is left out, for Sky's default. Cleaning is off, since it can't see injected layers."""
    settings = json.loads((folder / "config.json").read_text()) | {"CLEAN": [], "OUTMAPS": "UQ", "OUT": f"{out}/coadd"}
    with chdir(folder):
        config = mpimcom.load_config({key: value for key, value in (settings | changes).items() if value is not None})
        start, block = time.perf_counter(), mpimcom.coadd_block(config, overwrite=True)
        seconds, analysis = time.perf_counter() - start, mpimcom.analyse(config)
    lensing, is_kept = analysis.lensing, block_cut(analysis.mosaic, 0, 0).is_kept
    found = {
        str(row["quantity"]): (row["value"], row["uncertainty"], int(row["objects"])) for row in lensing.requirements
    }
    found |= {"kappa": config.kappas[0], "seconds": seconds, "kept": (lensing.kept_share, lensing.kept_share_of_deep)}
    return found | {"noise": float(np.sqrt(np.mean(np.square(block.layer(NOISE)[is_kept], dtype=float))))}


def measure(part, options):
    out = options.work.resolve() / part
    if part == "cholesky":
        folder, both = field_folder("typical", options), PATCH | {"EXTRAINPUT": [NOISE, STARS, *galaxy_layers(16)]}
        return {
            "Cholesky": measured(folder, out / "cholesky", **both, LAKERNEL="Cholesky"),
            "Sky": measured(folder, out / "sky", **both),
            "default": measured(folder, out / "default", **both, KAPPAC=None),
        }
    folder = field_folder(part.removeprefix("trade-"), options)
    if part.startswith("trade-"):
        small = {"OUTSIZE": [24, 32, 0.0390625], "EXTRAINPUT": [NOISE, STARS]}
        return [measured(folder, out, **small)] + [measured(folder, out, **small, KAPPAC=k) for k in TRADE_KAPPAS]
    return {
        "own": measured(folder, out / "own", EXTRAINPUT=[NOISE]),
        "default": measured(folder, out / "default", EXTRAINPUT=[NOISE, STARS, *galaxy_layers(15)], KAPPAC=None),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="*", choices=PARTS, default=PARTS)
    parser.add_argument("--shared", type=Path, default=ROOT.parent / "shared", help="the folder with survey.py")
    parser.add_argument("--fields", type=Path, default=Path("work/fields"), help="where the survey's fields are kept")
    parser.add_argument("--work", type=Path, default=Path("work/lensing"), help="for the coadds and the results")
    parser.add_argument("--write-docs", action="store_true", help="put the tables and the plot into docs/")
    options = parser.parse_args()
    options.work.mkdir(parents=True, exist_ok=True)
    paths = {part: options.work / f"{part}.json" for part in PARTS}
    for part in (part for part in options.only if not paths[part].exists()):
        paths[part].write_text(json.dumps(measure(part, options)))
        print(part, paths[part].read_text(), file=sys.stderr, flush=True)
    results = {part: json.loads(path.read_text()) for part, path in paths.items() if path.exists()}
    print("\n\n".join((made := tables(results)).values()))
    if options.write_docs:
        replace_tables(ROOT / "docs/lensing.md", made)
        if all(f"trade-{field}" in results for field in FIELDS):
            save_figure(trade_figure(results), ROOT / "docs/kappa.png")
    if missed := missed_goals(results):
        sys.exit("missed: " + "; ".join(missed))


if __name__ == "__main__":
    main()
