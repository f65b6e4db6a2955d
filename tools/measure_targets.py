#!/usr/bin/env python3
"""Measure a target PSF and Sky's κ/C for those of Roman's filters that the lensing fields don't cover.

    python tools/measure_targets.py [--write-docs]

Six exposures, at two rolls and with dithers of any fraction of a pixel, are coadded with the PSF `roman` and a real
detector's blur. σ is the narrowest whose median fidelity is 60 dB at the stamp kernels' κ/C, unless the OpenUniverse
production has set it. κ/C is the lowest that keeps the noise within 10% of that at the stamp kernels' κ/C.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from doc_tables import replace_tables, table
from timing import ROOT

import mpimcom
from mpimcom.instruments.roman.bands import filter_code
from mpimcom.instruments.roman.presets import PRESETS, usual_target
from mpimcom.simulation.scene import Scene
from mpimcom.simulation.writers import write_scene

SIGMAS, KAPPAS = np.arange(0.75, 1.21, 0.05).round(2), (7e-6, 1e-5, 2e-5, 4e-5, 1e-4, 2e-4)
REAL = {"INPSF": "roman", "PSFIPC": True, "PSFDIFFUSION": 0.033, "PSFJITTER": 0.008}
SKY = {"LAKERNEL": "Sky", "OUTSIZE": [4, 32, 0.0390625], "EXTRAINPUT": [], "OUTMAPS": "US", "SKYMARGIN": 2.5}


def measure(band: str, folder: Path) -> tuple[object, ...]:
    rng, scene = np.random.default_rng(0), Scene(filter_code(band), stars=0, galaxies=0, noise=0.0, size_arcsec=2.0)
    frames, usual = list(scene.frames()), usual_target(band)
    for frame in frames:
        frame.header["CRPIX1"] += rng.random()
        frame.header["CRPIX2"] += rng.random()
    path = write_scene(folder, scene, frames=frames)

    def maps(sigma: float, kappa: float) -> tuple[float, float]:
        """The median fidelity in dB, and the rms noise."""
        block = mpimcom.coadd_block(
            mpimcom.load_config(path, **REAL, **SKY, EXTRASMOOTH=sigma, KAPPAC=kappa), overwrite=True
        )
        return -10 * np.log10(np.median(block.map("U"))), np.sqrt(np.mean(block.map("S")))

    sigma, kappa = usual.sigma, usual.stamp_kappa
    if f"production-{band}" not in PRESETS:
        sigma = next((float(each) for each in SIGMAS if maps(each, kappa)[0] >= 60), SIGMAS[-1])
    noise = maps(sigma, kappa)[1]
    for lowest in KAPPAS:
        if (found := maps(sigma, lowest))[1] < 1.1 * noise:
            break
    return band, f"{sigma:.3f}", f"{lowest:.0e}", f"{found[0]:.0f}", f"{found[1] / noise:.3f}"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        rows = [measure(band, Path(scratch, band)) for band in ("R062", "Z087", "J129", "W146", "K213")]
    print(
        made := table(
            ["filter", "σ, native pixels", "Sky's κ/C", "fidelity, dB", "noise, over that at the stamps' κ"], rows
        )
    )
    if "--write-docs" in sys.argv:
        replace_tables(ROOT / "docs/lensing.md", {"targets": made})
