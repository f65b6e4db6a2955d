"""What a raw exposure has that a clean simulation lacks."""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from mpimcom.instruments.roman.quality_flags import SATURATED
from mpimcom.simulation.scene import Frame

_HITS_PER_PIXEL = 1.2e-3
_CHANNEL, _BORDER = 128, 4  # columns
_FULL_WELL = 1500.0
_DO_NOT_USE = 1

Fault = Callable[[Frame, float, np.random.Generator], Frame]  # the number is a pixel's rms


def _stripes(frame: Frame, noise: float, rng: np.random.Generator) -> Frame:
    return replace(frame, science=frame.science + rng.normal(0, 1.5 * noise, (len(frame.science), 1)))


def _cosmic_rays(frame: Frame, noise: float, rng: np.random.Generator) -> Frame:
    science, (rows, columns) = frame.science.copy(), frame.window.shape
    for _ in range(rng.poisson(_HITS_PER_PIXEL * science.size)):
        angle, steps = rng.uniform(0, np.pi), np.arange(rng.integers(1, 9))
        y, x = rng.uniform(0, rows) + steps * np.sin(angle), rng.uniform(0, columns) + steps * np.cos(angle)
        science[y.astype(int) % rows, x.astype(int) % columns] += noise * 10 ** rng.uniform(1.5, 2.7)
    return replace(frame, science=science)


def _channels(frame: Frame, noise: float, rng: np.random.Generator) -> Frame:
    """Each amplifier has its own level, stripes and alternating columns."""
    channel = (frame.window.columns + _BORDER) // _CHANNEL
    levels, alternations = rng.normal(0, 0.5 * noise, (2, 32))[:, channel]
    rows = rng.normal(0, 0.5 * noise, (len(frame.science), 32))[:, channel]
    return replace(frame, science=frame.science + levels + alternations * (-1) ** frame.window.columns + rows)


def _saturation(frame: Frame, noise: float, rng: np.random.Generator) -> Frame:
    flags = (frame.science > _FULL_WELL) * (SATURATED | _DO_NOT_USE)
    return replace(frame, science=np.minimum(frame.science, _FULL_WELL), flags=flags)


def _dead_rows(frame: Frame, noise: float, rng: np.random.Generator) -> Frame:
    is_live = np.abs(frame.window.rows - frame.window.middle[0])[:, None] > 4
    return replace(frame, science=frame.science * is_live, stated_errors=np.full(frame.window.shape, noise) * is_live)


def _guide_window(frame: Frame, noise: float, rng: np.random.Generator) -> Frame:
    extra = 4 * noise * (np.abs(frame.window.rows - frame.window.middle[0]) < 8)[:, None] * np.ones(frame.window.shape)
    return replace(frame, science=frame.science + rng.normal(0, extra), stated_errors=np.hypot(noise, extra))


def _glow(frame: Frame, noise: float, rng: np.random.Generator) -> Frame:
    y, x = np.indices(frame.window.shape) - np.reshape(frame.window.shape, (2, 1, 1)) * 0.45
    return replace(frame, science=frame.science + 3 * noise * np.exp(-0.5 * (x**2 + y**2) / 40**2))


def _offset(frame: Frame, noise: float, rng: np.random.Generator) -> Frame:
    header = frame.header.copy()
    header["CRVAL2"] -= np.sign(header["CRVAL2"]) * 2 / 3600
    return replace(frame, header=header)


def _wrong_errors(frame: Frame, noise: float, rng: np.random.Generator) -> Frame:
    return replace(frame, stated_errors=np.full(frame.window.shape, 5 * noise))


def _zeros(frame: Frame, noise: float, rng: np.random.Generator) -> Frame:
    return replace(frame, science=0 * frame.science, stated_errors=0 * frame.science)


_IN_ALL: dict[str, Fault] = {
    "stripes": _stripes, "cosmic-rays": _cosmic_rays, "channels": _channels, "saturation": _saturation,
    "wrong-errors": _wrong_errors,
}  # fmt: skip
_IN_THE_FIRST: dict[str, Fault] = {
    "dead-rows": _dead_rows, "guide-window": _guide_window, "glow": _glow, "offset": _offset, "zeros": _zeros,
}  # fmt: skip
TRAITS = ("variables", "moving", "crowded", "filament", "defocus", *_IN_ALL, *_IN_THE_FIRST)  # the scene draws five


def with_faults(
    frame: Frame, noise: float, seed: int = 0, traits: Collection[str] = ("stripes", "cosmic-rays")
) -> Frame:
    """`noise` is a pixel's rms."""
    rng = np.random.default_rng([seed, frame.obsid])
    for name, fault in (_IN_ALL | (_IN_THE_FIRST if frame.obsid == 0 else {})).items():
        frame = fault(frame, noise, rng) if name in traits else frame
    return frame
