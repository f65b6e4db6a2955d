#!/usr/bin/env python3
"""Measure, for each of Roman's filters, the sharpest target PSF that six exposures support, and Sky's κ/C.

    python tools/measure_targets.py

The exposures are at two rolls, with dithers of any fraction of a pixel, and have the PSF `roman` with a real detector's
blur. A band that the OpenUniverse production coadded keeps its σ. The κ/C is the lowest that keeps the noise within 10%
of that at the stamp kernels' κ/C.
"""

import tempfile
from pathlib import Path

import numpy as np
from doc_tables import table

import mpimcom
from mpimcom.config.bands import filter_code
from mpimcom.config.presets import PRESETS, recommended_target
from mpimcom.geometry.sphere import Projection, sky_angles
from mpimcom.instruments.formats import exposure_class
from mpimcom.instruments.psf_sources import load_psf
from mpimcom.planning.sharpness import Dithers
from mpimcom.simulation.scene import Scene
from mpimcom.simulation.writers import write_scene

KAPPAS = (7e-6, 1e-5, 2e-5, 4e-5, 7e-5, 1e-4, 2e-4)
REAL = {"INPSF": "roman", "PSFIPC": True, "PSFDIFFUSION": 0.033, "PSFJITTER": 0.008}


def patterns(band: str, folder: Path, count: int = 5) -> list[Dithers]:
    rng, found = np.random.default_rng(0), []
    scene = Scene(filter_code(band), stars=0, galaxies=0, noise=0.0, size_arcsec=2.0)
    for number in range(count):
        frames = list(scene.frames())
        for frame in frames:
            frame.header["CRPIX1"] += rng.random()
            frame.header["CRPIX2"] += rng.random()
        config = mpimcom.load_config(write_scene(folder / str(number), scene, frames=frames), **REAL)
        pairs = [(each, load_psf(config.psf_source, each)) for each in exposure_class("anlsim").find(config)]
        centre = map(float, sky_angles(Projection(*config.centre, 1.0).to_sky(0, 0)))
        found.append(Dithers(pairs, Projection(*centre, config.native_arcsec), len(pairs)))
    return found


def measure(band: str) -> tuple[object, ...]:
    with tempfile.TemporaryDirectory() as folder:
        dithers = patterns(band, Path(folder))
    usual = recommended_target(filter_code(band))
    sharpest = float(np.median([each.sharpest(usual["KAPPAC"][0]).sigma for each in dithers]))
    sigma = usual["EXTRASMOOTH"] if f"production-{band}" in PRESETS else sharpest

    def mean(kappa: float, what: str) -> float:
        return float(np.mean([getattr(each.sharpness(sigma, kappa), what) for each in dithers]))

    kappa = next(each for each in KAPPAS if mean(each, "noise") < 1.1**2 * mean(usual["KAPPAC"][0], "noise"))
    return band, sharpest, f"{sigma:.3f}", f"{kappa:.0e}", f"{mean(kappa, 'noise'):.2f}"


if __name__ == "__main__":
    rows = map(measure, ("R062", "Z087", "J129", "W146", "K213"))
    print(table(["filter", "sharpest σ", "σ", "Sky's κ/C", "variance over the plain mean's"], rows))
