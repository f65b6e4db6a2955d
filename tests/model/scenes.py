"""A small noisy scene, and ways to spoil its exposures."""

from dataclasses import replace

import numpy as np
from astropy.wcs import WCS

from mpimcom.products.diagnostics import Diagnostics
from tests.support import Runs, ideal_stars, small_scene

SCENE = small_scene(noise=1.0, stars=6, size_arcsec=6.0)
SKY = {"LAKERNEL": "Sky", "OUTSIZE": [14, 12, 0.04], "OUTMAPS": "Q", "CLEAN": ["weights", "outliers"], "SKYRTOL": 1e-4}


def frames(scene=SCENE):
    return list(scene.frames())


def offsets(frame, ra=None, dec=None):
    """Each pixel's x and y from a place on the sky, which is the scene's centre unless given."""
    place = SCENE.centre if ra is None else (ra, dec)
    x, y = WCS(frame.header).all_world2pix(*place, 0)
    return np.meshgrid(frame.window.columns - x, frame.window.rows - y)


def noisier(frame, factor):
    return replace(frame, science=frame.truth + factor * (frame.science - frame.truth))


def written(folder, spoilt, scene=SCENE, form="anlsim"):
    return Runs.write(scene, folder, form, spoilt)


def diagnostics(block):
    return Diagnostics.read(block.path.with_suffix(".h5"))


def worst(block, scene=SCENE):
    """The greatest residual, over the noise of a sound coadd plus a thousandth of the stars."""
    ideal = ideal_stars(block, scene)
    return (np.abs(block.layer() - ideal) / (0.25 + 1e-3 * ideal.max() * (ideal > 1))).max()
