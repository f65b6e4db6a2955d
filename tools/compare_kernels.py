#!/usr/bin/env python3
"""Repeat the paper's comparison of kernels on a small simulated scene, with the Sky kernel as a fourth.

    python tools/compare_kernels.py FOLDER [--stamps N] [--write-docs]

Each kernel has the paper's H158 settings. It takes about two minutes on one core, and writes a report in FOLDER.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from doc_tables import replace_tables, table

import mpimcom
from mpimcom.analysis.statistics import ERRORS, usable
from mpimcom.instruments.roman.presets import PRESETS
from mpimcom.products.maps import decibels
from mpimcom.report.page import render_report
from mpimcom.report.pictures import draw_plane, new_figure, save_figure, stretch
from mpimcom.simulation.scene import Scene
from mpimcom.simulation.writers import write_scene

DOCS = Path(__file__).resolve().parents[1] / "docs"
STARS, NOISE = "gsstar17", "whitenoise1"
# Cao et al. 2025, H158: Cholesky, Iterative and Empirical. The paper gives its star errors only as histograms.
PAPER = {
    "mean fidelity, dB": "about 60, –, –",
    "peak white-noise power, arcsec²": "4.5e-03, 4.5e-03, 2.1e-03",
    "median star amplitude (ideal 19.36)": "–, –, 15.24",
    "seconds a stamp": "18, 56, –",
}


def column(analysis):
    block, stars = analysis.mosaic.block(0), usable(analysis.stars[STARS])
    errors = {f"rms {ERRORS[row['quantity']]}": f"{row['rms']:.1e}" for row in analysis.statistics(STARS)}
    return {
        "mean fidelity, dB": f"{decibels(block.map('U').mean()):.1f}",
        "mean Σ": f"{block.map('S').mean():.3f}",
        "peak white-noise power, arcsec²": f"{analysis.spectra_2d[NOISE].max():.1e}",
        "median star amplitude (ideal 19.36)": f"{np.median(stars['AMPLITUDE']):.2f}",
        **errors,
        "seconds a stamp": f"{analysis.blocks['core_time'][0] / block.geometry.wanted.sum():.2g}",
    }


def figure(analyses):
    drawn, axes = new_figure(2, len(analyses), 4.6, 3.6)
    for (top, bottom), (kernel, analysis) in zip(axes.T, analyses.items()):
        block = analysis.mosaic.block(0)
        norm = stretch(analyses["Sky"].mosaic.block(0).layer(STARS))
        draw_plane(top, block.layer(STARS), STARS, block.wcs, f"{kernel}: stars", "flux in a native pixel", norm)
        draw_plane(bottom, block.map("U"), "U", block.wcs, f"{kernel}: fidelity", "")
    return drawn


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--stamps", type=int, default=4, help="on a side of the block")
    parser.add_argument("--write-docs", action="store_true")
    options = parser.parse_args()
    if not (path := options.folder / "config.json").exists():
        write_scene(options.folder, Scene(size_arcsec=1.25 * options.stamps), "dc2_imsim")
    paths = {
        key: value
        for key, value in json.loads(path.read_text()).items()
        if key in ("OBSFILE", "INDATA", "INPSF", "CTR")
    }
    small = paths | {
        "PMASK": "",
        "BLOCK": 1,
        "PAD": 0,
        "OUTSIZE": [options.stamps, 50, 0.025],
        "EXTRAINPUT": [STARS, NOISE],
    }
    analyses = {}
    for kernel in ("Cholesky", "Iterative", "Empirical", "Sky"):
        preset = PRESETS.get(f"paper-H158-{kernel.lower()}", PRESETS["paper-H158-cholesky"])
        config = mpimcom.load_config(preset | small, LAKERNEL=kernel, OUT=str(options.folder / "out" / kernel))
        mpimcom.coadd_block(config)
        analyses[kernel] = mpimcom.analyse(config)
    columns = [column(analysis) for analysis in analyses.values()]
    rows = [(name, *(each[name] for each in columns), PAPER.get(name, "")) for name in columns[0]]
    made = table(["", *analyses, "the paper's first three"], rows)
    print(made)
    (options.folder / "page.html").write_text(render_report(list(analyses.values())))
    save_figure(figure(analyses), (DOCS if options.write_docs else options.folder) / "kernels.png", dpi=80)
    if options.write_docs:
        replace_tables(DOCS / "kernels.md", {"comparison": made})


if __name__ == "__main__":
    main()
