"""Where the point sources lie that explain several frames' departures from the steady sky, if one does not."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpimcom.arrays import Float64
from mpimcom.cleaning.psf_table import PsfTable

_MOST_SOURCES = 3
_GRID_STEP = 0.7  # pixels, between the positions that are tried
_LEAST_APART = 0.5  # pixels; a source's slopes stand for any that is nearer
_LEAST_GAIN = 50.0  # in χ², for which one more source is added
_STEPS = 8


class Departures(NamedTuple):
    """What one frame shows above the steady sky, at all of its pixels."""

    table: PsfTable
    values: Float64
    weights: Float64


def _whitened(frame: Departures, positions: Float64, middle: Float64, radius: int) -> tuple[Float64, Float64]:
    pixels, stars = frame.table.stars(middle[0], middle[1], radius, positions)
    roots = np.sqrt(frame.weights[pixels])
    return stars * roots, frame.values[pixels] * roots


def _without(stars: Float64, images: Float64) -> Float64:
    """Return what some stars, with free fluxes, leave of each of some images."""
    return images - np.linalg.lstsq(stars.T, images.T, rcond=1e-6)[0].T @ stars if stars.size else images


def _gains(frames: Sequence[Departures], found: Float64, tried: Float64, middle: Float64, radius: int) -> Float64:
    """Return the χ² by which a further source at each position changes, without the frame in which it changes most.

    A cosmic ray so gains nothing. Nor does its imprint on the steady sky, which all the other frames lack alike.
    """
    pulls = np.zeros((len(frames), tried.shape[1]))
    weights = np.zeros_like(pulls)
    for number, frame in enumerate(frames):
        stars, values = _whitened(frame, np.hstack([found, tried]), middle, radius)
        trials = _without(stars[: found.shape[1]], stars[found.shape[1] :])
        pulls[number] = trials @ values
        weights[number] = (trials**2).sum(1) + 1e-3 * (stars**2).sum(1).max(initial=0) + 1e-30
    powers = pulls**2 / weights
    of_others = (powers.sum(0) - powers) - (pulls.sum(0) - pulls) ** 2 / (weights.sum(0) - weights + 1e-30)
    return np.asarray(of_others.min(0))


def _refined(frames: Sequence[Departures], positions: Float64, middle: Float64, radius: int) -> Float64:
    """Take steps of Gauss and Newton in the positions, with every flux free in every frame."""
    small = 0.05
    count = positions.shape[1]
    for _ in range(_STEPS):
        matrix = np.zeros((2 * count, 2 * count))
        right_side = np.zeros(2 * count)
        stepped = np.hstack([positions, positions + [[small], [0]], positions + [[0], [small]]])
        for frame in frames:
            drawn, values = _whitened(frame, stepped, middle, radius)
            if values.size > 3 * count:
                stars = drawn[:count]
                fluxes = np.linalg.lstsq(stars.T, values, rcond=1e-6)[0]
                slopes = (drawn[count:] - np.tile(stars, (2, 1))) / small * np.tile(fluxes, 2)[:, None]
                slopes = _without(stars, slopes)
                matrix += slopes @ slopes.T
                right_side += slopes @ values
        step = np.linalg.solve(matrix + (1e-4 * np.trace(matrix) + 1e-30) * np.eye(len(matrix)), right_side)
        moved = positions + np.clip(step.reshape(2, count), -0.4, 0.4)
        apart = np.hypot(*(moved[:, :, None] - moved[:, None]))[np.triu_indices(count, 1)]
        if (apart < _LEAST_APART).any() or np.abs(moved - middle[:, None]).max() > radius:
            break
        positions = moved
    return positions


def blended_sources(frames: Sequence[Departures], middle: Float64, radius: int) -> Float64:
    """Return (2, source), within `radius` of a point."""
    steps = np.arange(-radius + 1, radius - 1 + 1e-9, _GRID_STEP)
    grid = middle[:, None] + np.reshape(np.meshgrid(steps, steps), (2, -1))
    found = np.zeros((2, 0))
    first_gain = 0.0
    while found.shape[1] < _MOST_SOURCES:
        tried = grid[:, (np.hypot(*(grid[:, :, None] - found[:, None])) > 2 * _LEAST_APART).all(1)]
        gains = _gains(frames, found, tried, middle, radius)
        first_gain = first_gain or float(gains.max())
        if gains.max() < max(_LEAST_GAIN, 0.01 * first_gain):
            break
        found = _refined(frames, np.hstack([found, tried[:, [gains.argmax()]]]), middle, radius)
    return found
