"""What a raw exposure has that a clean simulation lacks."""

from dataclasses import replace

import numpy as np

from mpimcom.simulation.scene import Frame

_HITS_PER_PIXEL = 1.2e-3


def with_faults(frame: Frame, noise: float, seed: int = 0) -> Frame:
    """Add cosmic rays that no flag marks, and a stripe in each row. `noise` is a pixel's rms."""
    rng, (rows, columns) = np.random.default_rng([seed, frame.obsid]), frame.window.shape
    science = frame.science + rng.normal(0, 1.5 * noise, (rows, 1))
    for _ in range(rng.poisson(_HITS_PER_PIXEL * science.size)):
        angle, steps = rng.uniform(0, np.pi), np.arange(rng.integers(1, 9))
        y, x = rng.uniform(0, rows) + steps * np.sin(angle), rng.uniform(0, columns) + steps * np.cos(angle)
        science[y.astype(int) % rows, x.astype(int) % columns] += noise * 10 ** rng.uniform(1.5, 2.7)
    return replace(frame, science=science)
