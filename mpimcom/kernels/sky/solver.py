"""Preconditioned conjugate gradients for (GᵀG + κ) s = rhs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mpimcom.arrays import Complexes, Reals
from mpimcom.kernels.sky.modes import make_real
from mpimcom.kernels.sky.operator import SkyOperator
from mpimcom.simd import compiled

_EXHAUSTED = 1e-26


@compiled("f8(REAL[:, ::1], REAL[:, ::1])", reorder=True)
def _dot(a: Reals, b: Reals) -> float:
    """On real views of the modes."""
    total = 0.0
    for row in range(len(a)):
        for k in range(a.shape[1]):
            total += 2 * np.float64(a[row, k] * b[row, k])
        total -= np.float64(a[row, 0] * b[row, 0] + a[row, 1] * b[row, 1])
    return total


def dot(a: Complexes, b: Complexes) -> float:
    return _dot(a.view(a.real.dtype), b.view(a.real.dtype))


def _norm(a: Complexes) -> float:
    return math.sqrt(dot(a, a))


def remaining_error(steps: Sequence[float]) -> float:
    """Extrapolate the sizes of the steps so far to the sum of those still to come."""
    span = max(2, len(steps) // 5)
    recent, earlier = sum(steps[-span:]), sum(steps[-2 * span : -span])
    if len(steps) < 2 * span or not recent < earlier:
        return math.inf
    return recent * recent / (earlier - recent)


@dataclass(frozen=True)
class Solved:
    sky: Complexes
    iterations: int
    residual: float  # preconditioned, over that of the right-hand side
    error: float  # estimated, over the tolerance: the solve converged if this is at most 1


@dataclass(frozen=True)
class Stop:
    """Stop once the error of gauge × s is under `tolerance`: as a norm, or over that product's own if `relative`."""

    gauge: Reals | Complexes
    tolerance: float
    relative: bool
    most_steps: int


def solve(
    operator: SkyOperator, kappa: float, precondition: Callable[[Complexes], Complexes], rhs: Complexes, stop: Stop
) -> Solved:
    residual = make_real(np.array(rhs, operator.complex, order="C"))
    gauge = np.abs(stop.gauge).astype(operator.dtype)
    sky, direction = np.zeros_like(residual), make_real(precondition(residual))
    first = rho = dot(residual, direction)
    steps: list[float] = []
    error = math.inf if first else 0.0
    while error > 1 and len(steps) < stop.most_steps:
        product = make_real(operator.normal(direction))
        product += kappa * direction
        alpha = rho / dot(direction, product)
        sky += alpha * direction
        residual -= alpha * product
        steps.append(alpha * _norm(gauge * direction))
        smoothed = make_real(precondition(residual))
        previous, rho = rho, dot(residual, smoothed)
        if rho <= _EXHAUSTED * first:  # going on would divide by nothing
            error = 0.0
        else:
            error = remaining_error(steps) / (stop.tolerance * (_norm(gauge * sky) if stop.relative else 1))
        direction *= rho / previous
        direction += smoothed
    return Solved(sky, len(steps), math.sqrt(rho / first) if first else 0.0, error)
